//! The configuration file.

use crate::program::{command, failures, feed, Outcome};
use crate::scratch::Scratch;

const CLIENT: &str = "203.0.113.5";

pub fn run_with(configuration: impl AsRef<[u8]>, flags: &str, log: &str) -> Outcome {
    let scratch = Scratch::new();
    std::fs::write(scratch.path("conf"), configuration).unwrap();
    let mut command = command(flags);
    command.args(["-c", "conf"]).current_dir(scratch.path(""));
    feed(command, log)
}

#[test]
fn files_are_read_as_people_save_them() {
    let clean =
        "# for the café\nLIMIT 2/1m\nBAN 1h\nRULE \"app:1:user #[0-9]+ from \" # a \"comment\"\n";
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let windows = clean.chars().map(|c| if c == '"' { 0x93 } else { c as u8 }).collect::<Vec<u8>>();
    for form in [
        clean.into(),
        clean.to_lowercase().into(),
        format!("\u{feff}{}", clean.replace('\n', "\r\n")).into(),
        clean.replace('\n', "\r").into(),
        clean.replace("T 2", "T\t2").replace("E \"", "E\u{a0}“").replace("\" #", "” #").into(),
        utf16(&format!("\u{feff}{clean}")),
        windows,
    ] {
        let form: Vec<u8> = form;
        assert_eq!(
            run_with(form, "-n", "user #7 from 203.0.113.5\n").columns(&[2, 3, 4]),
            ["203.0.113.5 3600 app"]
        );
    }
}

#[test]
fn an_error_names_file_line_and_cause() {
    for (text, complaint) in [
        ("LIMT 5/1h", "conf:2: unknown directive LIMT (LIMIT?)"),
        ("LIMIT 5/1y", "conf:2: 1y is not a time"),
        ("LIMIT shd 5/1h", "conf:2: unknown service shd (sshd?)"),
        ("BAN 2h,1h", "conf:2: each time must be longer"),
        ("FOLLOW nginx", "conf:2: FOLLOW takes SERVICE"),
        ("FOLLOW sshd, ngnix FILE /a", "conf:2: unknown service ngnix (nginx?)"),
        ("FOLLOW nginx FIEL /a", "conf:2: unknown source FIEL (FILE?)"),
        ("FOLLOW nginx FILE error.log", "conf:2: error.log is not an absolute path"),
        ("FOLLOW nginx FILE /var/log/*.log", "conf:2: FILE takes no wildcard"),
        ("FOLLOW sshd UNIT a+b", "conf:2: a+b is not the name of a unit"),
        ("IGNORE", "conf:2: IGNORE needs a value"),
        ("IGNORE 203.0.113.256", "conf:2: 203.0.113.256 is not an address"),
        ("KILL maybe", "conf:2: maybe is not yes or no"),
        ("MAX 1\nMAX 2", "conf:3: MAX is already set on line 2"),
        ("PF a\nNFT b", "conf:3: only one firewall"),
        ("BAN 1h\nIPFW 5", "conf:3: a ban time cannot work with -ipfw RULE"),
        ("BLOCK \"/bin/true\"\nBAN 1h", "conf:2: a ban time cannot work without an UNBLOCK"),
        ("RECENT a\nPREFIX6 64", "conf:2: a prefix cannot work with -recent"),
        ("STATE \"/a", "conf:2: the closing quote is missing"),
        ("RULE \"a:0:x\"", "conf:2: the count must be 1 to 255"),
        ("RULE \"a:1:(x\"", "conf:2: bad regex: unclosed group"),
        ("RULE \"a:1:((x{99}){99}){99}\"", "conf:2: the regex compiles to more than the limit"),
        ("RULE \"a x\"", "conf:2: RULE takes"),
        ("FAILURE a \"<addr>\"", "conf:2: FAILURE belongs to a rule set"),
        ("RULESET a\nFAILURE a \"from <adr>\"", "conf:3: unknown place adr (addr?)"),
        ("RULESET a\nFAILURE a \"no address\"", "conf:2: no rule of the set a has an <addr>"),
        (&"#".repeat(5000), "conf:2: the line is longer than the limit"),
        (&"#\n".repeat(600_000), "conf: the file is larger than the limit"),
    ] {
        let outcome = run_with(format!("# first\n{text}\n"), "-n", &failures(CLIENT, 0..5));
        assert_eq!((outcome.status, outcome.stdout.as_str()), (78, ""), "{complaint}");
        assert!(
            outcome.stderr.starts_with(&format!("rlockout: {complaint}")),
            "{}",
            outcome.stderr
        );
    }
}

#[test]
fn a_flag_overrides_the_file_but_ignored_addresses_add_up() {
    let log =
        failures(CLIENT, 0..3) + &failures("203.0.113.6", 3..6) + &failures("203.0.113.7", 6..9);
    let outcome = run_with(
        "LIMIT 1/1h\nBAN 1d\nLOCKOUT_JITTER 1w\nIGNORE 203.0.113.6 localhost\n",
        "-replay -limit 3/1h -ban 1m -ignore 203.0.113.7",
        &log,
    );
    assert_eq!(outcome.columns(&[0, 2, 3]), ["2026-01-01T00:00:02Z 203.0.113.5 60"]);
}

const RULES: &str = "RULE \"slow:4:app: slow \"\nRULE \"quick:2:app: quick \"\n";

fn matching_lines(kinds: &[(&str, u64)]) -> String {
    kinds
        .iter()
        .map(|(kind, minute)| {
            format!("Mar  5 {:02}:{:02}:00 gate app: {kind} {CLIENT}\n", minute / 60, minute % 60)
        })
        .collect()
}

#[test]
fn hits_of_all_rules_add_up_and_the_rule_that_hits_gives_the_threshold() {
    let blocks =
        |kinds: &[(&str, u64)]| run_with(RULES, "-replay", &matching_lines(kinds)).columns(&[4]);
    assert_eq!(blocks(&[("slow", 0), ("quick", 1)]), ["quick"]);
    assert!(blocks(&[("quick", 0), ("slow", 1), ("slow", 2)]).is_empty());
    assert_eq!(blocks(&[("slow", 0), ("slow", 50), ("slow", 100), ("slow", 150)]), ["slow"]);
    assert!(blocks(&[("quick", 0), ("quick", 61)]).is_empty());
}

#[test]
fn rules_count_folded_lines_but_never_our_own() {
    let folded = format!("Mar  5 01:02:03 gate app: message repeated 2 times: [ quick {CLIENT}]\n");
    assert_eq!(
        run_with(RULES, "-explain", &(matching_lines(&[("other", 0)]) + &folded)).columns(&[2]),
        ["2"]
    );
    let own = format!("Mar  5 01:02:03 gate rlockout[7]: blocked {CLIENT} by any\n");
    assert!(run_with("RULE \"any:1:[a-z] [a-z]* \"", "-explain", &own).stdout.is_empty());
}

#[test]
fn a_file_with_rules_loads_no_built_in_set_unless_it_asks() {
    assert!(run_with(RULES, "-explain", &failures(CLIENT, [0])).stdout.is_empty());
    assert_eq!(
        run_with(format!("{RULES}SERVICE sshd"), "-explain", &failures(CLIENT, [0])).columns(&[3]),
        ["sshd.password"]
    );
}

#[test]
fn jitter_spreads_bans_over_its_range() {
    let log: String = (1..=40).map(|host| failures(&format!("203.0.113.{host}"), [host])).collect();
    let mut bans =
        run_with("LIMIT 1/1h\nLOCKOUT_MIN 1000\nLOCKOUT_JITTER 1000\n", "-n", &log).columns(&[3]);
    assert!(bans.iter().all(|ban| (1000..=2000).contains(&ban.parse::<u32>().unwrap())));
    bans.sort();
    bans.dedup();
    assert!(bans.len() > 20);
}

#[test]
fn a_set_of_ones_own_with_a_limit_of_its_own() {
    let text = "SERVICE sshd\nLIMIT app 2/1h:1d\nRULESET app\nFAILURE denied \"quick <addr>\"\n";
    let one_of_each = matching_lines(&[("quick", 0)]) + &failures(CLIENT, 0..4);
    assert!(run_with(text, "-n", &one_of_each).stdout.is_empty());
    assert_eq!(
        run_with(text, "-n", &matching_lines(&[("quick", 0), ("quick", 1)])).columns(&[3, 4]),
        ["86400 app.denied"]
    );
}

#[test]
fn a_set_can_give_a_built_in_one_another_tag() {
    let log = failures(CLIENT, [0]).replace("sshd[", "sshd-inner[");
    assert_eq!(
        run_with("RULESET inner\nEXTENDS sshd\nPROGRAM sshd-inner\n", "-explain", &log)
            .columns(&[3]),
        ["sshd.password"]
    );
}
