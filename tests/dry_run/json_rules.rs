//! Rules that read the fields of a JSON message.

use crate::configuration::run_with;

const SHOP: &str = r#"RULESET shop
SKIP    monitor json
FIELD   request.headers.Monitor.0 "<text>"
FAILURE password json
FIELD   status "40{1|3}"
FIELD   request.ip "<addr>"
FIELD   request.uri "/login<text>"
FIELD   user "<user>"
FIELD   ts "<time>"
FAILURE plain "bad login from <addr>"
FAILURE token json
FIELD   msg "bad token <user> from <addr>"
FAILURE key json
FIELD   msg "bad key <user^ > from <addr> by <text>"
LOGIN   welcome json
FIELD   ok "true"
FIELD   request.ip "<addr>"
FIELD   user "<user>"
"#;

/// A wrong password from 203.0.113.5. The arguments are inserted as they are.
fn guess(time: &str, user: &str, agent: &str) -> String {
    format!(
        r#"{{"ts":{time},"user":"{user}","request":{{"headers":{{"User-Agent":["{agent}"]}},"uri":"\/login?{agent}","ip":"203.0.113.5"}},"status":401}}"#
    ) + "\n"
}

fn explained(log: &str) -> Vec<String> {
    run_with(SHOP, "-explain -tag shop", log).columns(&[1, 2, 3])
}

#[test]
fn no_text_of_the_clients_hides_a_guess_or_moves_it() {
    let forged = r#"\",\"ip\":\"198.51.100.9\"},\"status\":200,\"x\":{\""#;
    let long = r"\ufffd".repeat(200_000);
    let texts = ["", forged, r"\\", r"\ud800\u0000\n", r"\x22", &long];
    let log: String = texts.iter().map(|text| guess("1772672523", text, text)).collect();
    assert_eq!(explained(&log), ["203.0.113.5 1 shop.password"; 6]);
}

#[test]
fn every_field_must_match_in_a_whole_object() {
    let line = guess("1772672523", "bob", "curl");
    let log = [
        line.replace("401", "4010"),
        line.replace(r#""user":"bob""#, r#""user":null"#),
        line.replace(r#""ip""#, r#""ip":"198.51.100.9","ip""#),
        line.replace("User-Agent", "Monitor"),
        line.replace("401}", "401"),
        format!("said {line}"),
        "bad login from 203.0.113.6\n".to_owned(),
        format!("Mar  5 01:02:03 gate shop[7]: {line}"),
    ];
    assert_eq!(
        explained(&log.concat()),
        ["203.0.113.6 1 shop.plain", "203.0.113.5 1 shop.password"]
    );
}

#[test]
fn a_long_value_gives_only_an_address_that_is_certain() {
    let long = "x".repeat(70_000);
    let log = format!(
        "{{\"msg\":\"bad token {long} from 203.0.113.5\"}}\n\
         {{\"msg\":\"bad key {long} from 203.0.113.5 by {long} from 198.51.100.9 by x\"}}\n\
         bad login from {long}}}\n"
    );
    assert_eq!(explained(&log), ["203.0.113.5 1 shop.token", "- 0 shop.key"]);
}

#[test]
fn a_replay_goes_by_the_time_field_and_a_login_forgives() {
    let blocks = |log: &str| run_with(SHOP, "-replay -tag shop -limit 2/1m", log).columns(&[0, 2]);
    let first = guess("1772672523.25", "bob", "");
    for time in ["1772672533", "1772672533000", "\"2026-03-05T02:02:13+01:00\""] {
        let log = first.clone() + &guess(time, "bob", "");
        assert_eq!(blocks(&log), ["2026-03-05T01:02:13Z 203.0.113.5"]);
    }
    assert!(blocks(&(first.clone() + &guess("1772672623", "bob", ""))).is_empty());
    let login = "{\"ok\":true,\"user\":\"b\\u006fb\",\"request\":{\"ip\":\"203.0.113.5\"}}\n";
    assert!(blocks(&format!("{first}{login}{first}")).is_empty());
}

#[test]
fn the_prefilter_passes_escaped_text() {
    let line = format!("Mar  5 01:02:03 gate any[7]: {}", guess("1772672523", "bob", ""));
    let rows = run_with(format!("{SHOP}PROGRAM *"), "-explain", &line.repeat(3)).columns(&[0]);
    assert_eq!(rows, ["1", "2", "3"]);
}

#[test]
fn mistakes_are_named() {
    for (rules, status, complaint) in [
        (r#"FAILURE a "{"ip":"<addr>"}""#, 0, "x.a: {...} is a list of alternatives"),
        ("FAILURE a \"<addr>\"\nFAILURE b json", 0, "x.b: no FIELD follows it"),
        ("FAILURE a \"<addr>\"\nFIELD b \"c\"", 78, "conf:3: FIELD belongs to a JSON rule"),
        ("FAILURE a json\nFIELD \"<addr>\"", 78, "conf:3: FIELD takes a path"),
        ("FAILURE a json\nFIELD .ip \"<addr>\"", 78, "conf:3: .ip is not a path"),
        ("FAILURE a json\nFIELD ip[0] \"<addr>\"", 78, "conf:3: ip[0] is not a path"),
        ("FAILURE a json\nFIELD ip \"<text>\"", 78, "no rule of the set x has an <addr>"),
    ] {
        let outcome = run_with(format!("RULESET x\n{rules}"), "-explain", "");
        assert!(outcome.stderr.contains(complaint), "{rules}: {}", outcome.stderr);
        assert_eq!(outcome.status, status, "{rules}");
    }
}
