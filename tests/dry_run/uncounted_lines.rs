//! Lines that count nothing do not pass in silence.

use crate::program::{failures, line, run};

fn remarks_with(flags: &str, log: &str, text: &str) -> usize {
    run(flags, log).stderr.lines().filter(|remark| remark.contains(text)).count()
}

#[test]
fn many_lines_that_no_rule_knows_are_named_once() {
    let unknown = line(1, "Echec du mot de passe").repeat(300);
    let foreign = unknown.replace("sshd", "cron");
    let renamed = failures("203.0.113.7", 1..6).replace("sshd", "app_1_ssh");
    let bare = "Echec du mot de passe\n".repeat(300);
    for (flags, log, text) in [
        ("", &unknown, "sshd: many of its lines have come, and no rule has known one"),
        ("-tag sshd", &bare, "sshd: many of its lines have come"),
        ("", &foreign, "none from a selected program"),
        ("", &renamed, "if it is a container's name"),
    ] {
        for mode in ["-n", "-replay"] {
            assert_eq!(remarks_with(&format!("{mode} {flags}"), log, text), 1, "{text}");
        }
        let understood = failures("203.0.113.8", [0]) + log;
        assert_eq!(run(&format!("-n {flags}"), understood).stderr, "");
    }
}

#[test]
fn failures_under_host_names_are_named_once() {
    let failure =
        |second| line(second, "error: PAM: Authentication failure for root from a.example");
    let log = |count: u64| (0..count).map(failure).collect::<String>();
    assert_eq!(remarks_with("-n", &log(3), "UseDNS no"), 0);
    assert_eq!(remarks_with("-n", &log(50), "UseDNS no"), 1);
}

#[test]
fn explain_v_says_why_a_line_counted_nothing() {
    let failure = failures("203.0.113.7", [1]);
    let log = [
        failure.clone(),
        "Failed password for root\n".to_owned(),
        line(2, "session opened").replace("sshd", "cron"),
        failure.replace("sshd", "box"),
        line(3, "Failed password for root from 203.0.113.7 at port 1 ssh2"),
        "x".repeat(20_000) + "\n",
    ]
    .concat();
    let outcome = run("-explain -v", &log);
    assert_eq!(outcome.stdout, run("-explain", &log).stdout);
    let reasons: Vec<&str> =
        outcome.stderr.lines().filter_map(|it| it.strip_prefix("rlockout: line ")).collect();
    assert_eq!(
        reasons,
        [
            "2: no header; for a daemon's own file, give -tag",
            "3: another program",
            "4: another program; under its daemon's tag, sshd.password would count it",
            "5: no rule matches; the nearest is sshd.password",
            "6: not a whole message",
        ]
    );
}
