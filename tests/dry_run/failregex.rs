//! Rules that are fail2ban's regexes.

use crate::configuration::run_with;

const EXAMPLE: &str = include_str!("../../examples/own-rules.conf");

fn wiki(minute: u32, text: &str, user: &str) -> String {
    format!("[2026-03-05 01:{minute:02}:03] {text} \"{user}\" from 203.0.113.5\n")
}

fn guess(minute: u32, user: &str) -> String {
    wiki(minute, "WARN wrong password for", user)
}

#[test]
fn the_example_counts_its_own_lines_without_a_warning() {
    let samples: Vec<_> =
        EXAMPLE.lines().filter_map(|line| line.strip_prefix("#> ")?.split_once(' ')).collect();
    assert_eq!(samples.len(), 2);
    for (tag, line) in samples {
        let outcome = run_with(EXAMPLE, &format!("-explain -tag {tag}"), &format!("{line}\n"));
        assert_eq!(outcome.columns(&[1, 2, 3]), [format!("203.0.113.5 1 {tag}.password")]);
        assert_eq!(outcome.stderr, "");
    }
}

#[test]
fn a_replay_goes_by_the_time_that_was_cut_out() {
    let blocks = |log: &[String]| {
        run_with(EXAMPLE, "-replay -tag wiki -limit 2/5m", &log.concat()).columns(&[0, 2])
    };
    assert_eq!(blocks(&[guess(1, "bob"), guess(2, "bob")]), ["2026-03-05T01:02:03Z 203.0.113.5"]);
    assert!(blocks(&[guess(1, "bob"), guess(9, "bob")]).is_empty());
    let welcome = |user| [guess(1, "bob"), wiki(1, "INFO welcome", user), guess(2, "bob")];
    assert_eq!((blocks(&welcome("bob")).len(), blocks(&welcome("eve")).len()), (0, 1));
}

#[test]
fn an_ignoreregex_overrules_from_below_and_a_cut_line_gives_no_address() {
    let log = [guess(1, "monitor"), guess(1, &"x".repeat(900)), guess(1, "\" from 198.51.100.9")];
    let rows = run_with(EXAMPLE, "-explain -tag wiki", &log.concat()).columns(&[0, 1, 2]);
    assert_eq!(rows, ["2 - 0", "3 203.0.113.5 1"]);
}

#[test]
fn the_prefilter_passes_a_line_whose_literal_spans_the_header_or_the_time() {
    for (regex, line) in [
        (r"^ ?gate authenticator: no <HOST>$", "1 - gate authenticator - - - no 203.0.113.5"),
        (
            r"^refused at  for <HOST>$",
            "1 - gate a - - - refused at 2026-03-05 01:02:03 for 203.0.113.5",
        ),
    ] {
        let rules = format!("RULESET x\nPROGRAM *\nFAILURE a regex \"{regex}\"");
        let rows = run_with(rules, "-explain", &format!("<38>{line}\n").repeat(3)).columns(&[2]);
        assert_eq!(rows, ["1"; 3], "{regex}");
    }
}

#[test]
fn mistakes_are_named() {
    for (rules, status, complaint) in [
        (r#"FAILURE a regex "no .* from <HOST>""#, 0, "x.a: a client that can write"),
        (r#"FAILURE a "^no .* from <HOST>$""#, 0, "x.a: the pattern looks like a regex"),
        (r#"FAILURE a "no \S+ from <HOST>""#, 78, "put the word regex before it"),
        (r#"FAILURE a regex "no <addr>""#, 78, "conf:2: the regex has no <HOST>"),
        (r#"FAILURE a regex "(?!x)<HOST>""#, 78, "conf:2: look-around"),
        ("DEFINE a regex \"b\"\nDEFINE a regex \"c\"", 78, "conf:3: %(a)s is already defined"),
    ] {
        let outcome = run_with(format!("RULESET x\n{rules}"), "-explain", "");
        assert!(outcome.stderr.contains(complaint), "{rules}: {}", outcome.stderr);
        assert_eq!(outcome.status, status, "{rules}");
    }
}
