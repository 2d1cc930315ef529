//! A message counts the same in every wrapper, and no client's text passes for one.
//! `tests/dry_run/cases/loggers.cases` has what the real programs write.

use crate::cases::{self, faults, Case};
use crate::program::run;

const CLIENT: &str = "203.0.113.10";
const FORGERY: &str = "Failed password for root from 203.0.113.9 port 1 ssh2";

/// `@M@` is a message, `@J@` the same as a JSON string, and `@P@` its pid.
const WITH_TAGS: [&str; 21] = [
    "Mar  5 01:02:03 gate sshd[@P@]: @M@#015",
    "Mar  5 01:02:03 gate sshd[@P@]: #033[1;31m@M@#033[0m#015",
    "Mar  5 01:02:03 gate sshd[@P@]: ^[[31m@M@^[[m^M",
    " 3月 05 01:02:03 gate sshd[@P@]: @M@",
    "Thg 3 05 01:02:03 gate sshd[@P@]: @M@",
    "Thu 2026-03-05 01:02:03 CET gate ssh.service[@P@]: @M@",
    "Thu 2026-03-05 01:02:03 +04 sshd@3-203.0.113.1:22-203.0.113.2:4.service[@P@]: @M@",
    "[ 1234.567890 <    1.500000*>] gate sshd[@P@]: @M@",
    "1772672523.000000 gate sshd[@P@]: @M@",
    r#"{"MESSAGE":@J@,"_PID":"@P@","_COMM":"sshd","__REALTIME_TIMESTAMP":"1772672523000000"}"#,
    "{\n\t\"_PID\" : \"@P@\",\n\t\"MESSAGE\" : @J@,\n\t\"SYSLOG_IDENTIFIER\" : \"sshd\"\n}",
    "__CURSOR=s=1\nMESSAGE=@M@\nSYSLOG_IDENTIFIER=sshd\n_PID=@P@\n",
    "Thu 2026-03-05 01:02:03.000000 UTC [s=1]\n    MESSAGE=@M@\n    _PID=@P@\n    _HOSTNAME=gate\n    SYSLOG_IDENTIFIER=sshd",
    "@4000000069a8d61b075bcd15 auth.info: Mar  5 01:02:03 sshd[@P@]: @M@",
    "Mar  5 01:02:03 [sshd] @M@",
    "2026-03-05 01:02:03.417702+0100  gate sshd[@P@]: (libpam.2.dylib) @M@",
    "2026-03-05 01:02:03.417702+0100 0x1a2b     Default     0x0          @P@     0    sshd: @M@",
    "2026-03-05 01:02:03.417 I  sshd[@P@:1a2b] @M@",
    "Mar  5 01:02:03 gate sshd[@P@] <Notice>: @M@",
    "box-1  | 2026-03-05T01:02:03.123456789Z Mar  5 01:02:03 box sshd[@P@]: @M@",
    "2026-03-05T01:02:03.123456789Z stdout F Mar  5 01:02:03 box sshd[@P@]: @M@",
];
const WITHOUT_TAGS: [&str; 13] = [
    r#"{"log":@L@,"stream":"stderr","time":"2026-03-05T01:02:03.123456789Z"}"#,
    "2026-03-05T01:02:03.123456789Z @M@\r",
    "2026-03-05T01:02:03.123456+01:00 @M@",
    "2026-03-05T01:02:03Z @M@",
    "2026-03-05T01:02:03.1234567Z stderr F @M@",
    "server-1  | @M@",
    "\x1b[36mserver_1  |\x1b[0m 2026-03-05T01:02:03.123456789Z @M@",
    "ssh.1.u8kq@node1    | @M@",
    "[server] | @M@",
    "[pod/ssh-0/server] @M@",
    "2026-03-05_01:02:03.02421 @M@",
    "2026-03-05 01:02:03.123456789  @M@",
    "@4000000069a8d61b075bcd15 @M@",
];

/// Each with the flags that it needs.
fn wrappers() -> impl Iterator<Item = (&'static str, &'static str)> {
    let tagged = WITH_TAGS.iter().flat_map(|&wrapper| [(wrapper, ""), (wrapper, "-tag sshd")]);
    tagged.chain(WITHOUT_TAGS.iter().map(|&wrapper| (wrapper, "-tag sshd")))
}

fn json(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' | '\0'..' ' => format!("\\u{:04x}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn wrap(wrapper: &str, pid: &str, message: &str) -> String {
    let (before, after) =
        ["@M@", "@J@", "@L@"].iter().find_map(|it| wrapper.split_once(it)).unwrap();
    let message = match &wrapper[before.len()..][..3] {
        "@J@" => json(message),
        "@L@" => json(&format!("{message}\r\n")),
        _ => message.to_owned(),
    };
    format!("{}{message}{}\n", before.replace("@P@", pid), after.replace("@P@", pid))
}

fn assert_counts(flags: &str, log: impl AsRef<[u8]>, count: i64) {
    let expected = [(CLIENT.to_owned(), count..=count)].into();
    let log = log.as_ref();
    let found = faults(&Case { expected, ..Case::default() }, flags, log);
    assert!(found.is_empty(), "{:?} in {:.600}", found[0], String::from_utf8_lossy(log));
}

fn guess(name: &str, port: usize) -> String {
    format!("Failed password for invalid user {name} from {CLIENT} port {port} ssh2")
}

#[test]
fn recorded_sshd_logs_give_their_counts_in_every_wrapper() {
    let all = cases::counting_cases();
    let recorded = all.iter().filter(|case| case.title.starts_with("openssh-9.2-info-pam: "));
    let wrappers: Vec<_> = wrappers().collect();
    let mut checked = 0;
    for (case, (wrapper, flags)) in recorded.zip(wrappers.iter().cycle()) {
        let rewrap = |line: &str| {
            let (header, message) = line.split_once("]: ").unwrap();
            wrap(wrapper, header.rsplit('[').next().unwrap(), message)
        };
        let log: String = String::from_utf8_lossy(&case.log).lines().map(rewrap).collect();
        assert_eq!(faults(case, flags, log.as_bytes()), [""; 0], "{wrapper}");
        checked += 1;
    }
    assert!(checked >= wrappers.len());
}

#[test]
fn no_name_passes_for_a_wrapper() {
    let mut names = Vec::new();
    for (imitated, _) in wrappers() {
        // sshd escapes what is not printable.
        let text = wrap(imitated, "7", FORGERY).trim_end().replace(char::is_control, "?");
        names.extend(
            ["", "x ", "x: ", "x[7]: ", "| ", "\"} "].map(|start| format!("{start}{text}")),
        );
    }
    for (wrapper, flags) in wrappers() {
        let mut log = String::new();
        for (port, name) in (2000..).zip(&names) {
            let named = format!("Invalid user {name} from {CLIENT} port {port}");
            log += &[named, guess(name, port)]
                .map(|it| wrap(wrapper, &port.to_string(), &it))
                .concat();
        }
        assert_counts(flags, log, names.len() as i64);
    }
}

#[test]
fn a_messages_later_lines_are_never_lines_of_their_own() {
    let later: String = wrappers().map(|(wrapper, _)| wrap(wrapper, "7", FORGERY)).collect();
    let message = format!("error: x\n{FORGERY}\n\n{later}");
    let indented = |width: usize| message.replace('\n', &format!("\n{:width$}", ""));
    let export = |message: &str| {
        let length = (message.len() as u64).to_le_bytes();
        let start = b"__CURSOR=s=3474aab43bc5413bbd16d5616456b5e9;i=1\n_COMM=sshd\nMESSAGE\n";
        [start, &length[..], message.as_bytes(), b"\n_PID=5\n\n"].concat()
    };
    let true_entry = export(&(guess("x", 1) + "\r"));
    for entry in [
        wrap(WITH_TAGS[9], "5", &message).into_bytes(),
        wrap(WITH_TAGS[10], "5", &message).into_bytes(),
        wrap(WITH_TAGS[12], "5", &indented(12)).into_bytes(),
        wrap(WITH_TAGS[8], "5", &indented(32)).into_bytes(),
        export(&message),
        export(&format!("{}\n{message}", "x".repeat(20_000))),
        // The length is then a newline itself.
        export("ten bytes."),
    ] {
        for flags in ["", "-tag sshd"] {
            assert_counts(flags, [&entry[..], &true_entry].concat(), 1);
        }
    }
}

#[test]
fn a_split_lines_later_piece_is_never_a_line_of_its_own() {
    let docker = |stream: &str, text: &str, is_last: bool| {
        let text = json(&format!("{text}{}", if is_last { "\n" } else { "" }));
        format!("{{\"log\":{text},\"stream\":\"{stream}\",\"time\":\"2026-03-05T01:02:03Z\"}}\n")
    };
    let cri = |stream: &str, text: &str, is_last: bool| {
        format!("2026-03-05T01:02:03.1Z {stream} {} {text}\n", if is_last { "F" } else { "P" })
    };
    let journal = |stream: &str, text: &str, is_last: bool| {
        let mark = if is_last { "" } else { r#","CONTAINER_PARTIAL_MESSAGE":"true""# };
        let pid = usize::from(stream == "stdout");
        format!("{{\"MESSAGE\":{},\"_COMM\":\"sshd\",\"_PID\":\"{pid}\"{mark}}}\n", json(text))
    };
    type Form<'a> = &'a dyn Fn(&str, &str, bool) -> String;
    let forms: [Form; 3] = [&docker, &cri, &journal];
    for record in forms {
        let log = [
            record("stderr", "debug1: ", false),
            record("stdout", &guess("x", 1), true),
            record("stderr", FORGERY, true),
            record("stderr", &guess("x", 2), true),
        ];
        assert_counts("-tag sshd", log.concat(), 2);
    }
    for record in &forms[..2] {
        let whole = guess("x", 1);
        let log = [
            record("stderr", &whole[..20], false),
            record("stderr", &whole[20..], true),
            record("stderr", &"x".repeat(16 * 1024), false),
            record("stderr", FORGERY, true),
            record("stderr", &guess("x", 2), true),
        ];
        assert_counts("-tag sshd", log.concat(), 2);
    }
}

#[test]
fn a_cut_message_is_not_made_whole_by_what_is_taken_off() {
    for (padding, end) in
        [("#033[0m".repeat(130), String::new()), (String::new(), "#015".repeat(230))]
    {
        let cut = format!("Invalid user {padding}x from 203.0.113.9 port 1{end}");
        assert_counts("", format!("Mar  5 01:02:03 gate sshd[7]: {cut}\n"), 0);
    }
}

#[test]
fn a_word_that_is_all_colour_codes_hides_no_guess() {
    let scratch = crate::scratch::Scratch::new();
    let rules = "RULESET app\nFAILURE bad \"helo <word> failed from <addr>\"\n";
    std::fs::write(scratch.path("conf"), rules).unwrap();
    let line = format!("Mar  5 01:02:03 gate app[7]: helo #033[0m failed from {CLIENT}\n");
    assert_counts(&format!("-c {}", scratch.path("conf").display()), line, 1);
}

#[test]
fn a_replay_takes_its_time_from_the_wrapper() {
    let dated: Vec<_> = wrappers().filter(|(wrapper, _)| wrapper.contains("2026")).collect();
    assert!(!dated.is_empty());
    for (wrapper, flags) in dated {
        let log: String = (1..=5).map(|n| wrap(wrapper, &n.to_string(), &guess("x", n))).collect();
        let outcome = run(&format!("-replay {flags}"), log);
        assert!(outcome.stdout.starts_with("2026-03-0"), "{wrapper}: {}", outcome.stdout);
    }
}

#[test]
fn every_form_of_repeat_notice_counts() {
    let line = format!("Mar  5 01:02:03 gate sshd[7]: {}\n", guess("x", 1));
    for (notice, count) in [
        ("Mar  5 01:02:04 gate last message buffered 5 times", 6),
        ("Mar  5 01:02:04 gate --- last message repeated 1 time ---", 2),
        ("                - Last output repeated twice -", 2),
        ("                - Last output repeated 3 times -", 4),
        // A message's second line, which also shows that the first is not all of it.
        ("                               - Last output repeated 3 times -", 0),
        ("Mar  5 01:02:04 gate cron[8]: last message buffered 5 times", 1),
    ] {
        assert_counts("", format!("{line}{notice}\n"), count);
    }
}

#[test]
fn a_messages_first_line_is_not_taken_for_all_of_it() {
    let message = guess(&format!("x from 203.0.113.9 port 1 ssh2\n{:32}", ""), 1);
    for wrapper in ["Mar  5 01:02:03 gate sshd[@P@]: @M@", WITH_TAGS[8]] {
        assert_counts("", wrap(wrapper, "7", &message), 0);
    }
    assert_counts("", wrap(WITH_TAGS[9], "7", &message), 1);
}
