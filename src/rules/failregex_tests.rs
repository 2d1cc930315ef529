use super::*;
use crate::input::header;
use crate::rules::python_regex::interpolate;

fn compiled(source: &str) -> Result<Failregex, String> {
    Failregex::compile(&interpolate(source, &[])?)
}

/// The address, `-` for a match without one, or nothing.
fn outcome(source: &str, text: &str) -> String {
    let bare = Line { message: text.as_bytes(), ..Line::default() };
    let line = header::parse(text.as_bytes()).filter(|line| !line.doubtful).unwrap_or(bare);
    let regex = compiled(source).unwrap_or_else(|error| panic!("{source}: {error}"));
    let subjects = Subjects::new(&line);
    let Some(captures) =
        regex.find(&subjects, CacheSize::shared_by(1)).filter(|_| regex.may_match(&line))
    else {
        return String::new();
    };
    assert!(regex.literals.iter().any(|it| memmem::find(text.as_bytes(), it).is_some()));
    captures.address.map_or("-".to_owned(), |address| address.to_string())
}

#[test]
fn pythons_syntax_and_the_tags_are_understood() {
    for (source, text) in [
        (r"^no (?P<host>\S+(?:x)?)\Z", "no 192.0.2.1"),
        (r#"\<a\>\ \"\'\=\_ <HOST>"#, r#"<a> "'=_ 192.0.2.1"#),
        (r#"{"ip":"<ADDR>",{}x{,2}y{2}}"#, r#"{"ip":"192.0.2.1",{}xyy}"#),
        (r"100%% 5% <IP4>", "100% 5% 192.0.2.1"),
        (r"^[][]+[^]][a&&~~-]+[+--][\w.-]+[\b\d] <HOST>", "[]x&~-,a.b1 192.0.2.1"),
        (r"(?iu)DENIED(?#why) (?-i:x) \b<HOST>\b", "denied x 192.0.2.1"),
        (r"^\w+ é+[äö]+\u00e9\x41\011? <HOST>", "jürgen ééäéA 192.0.2.1"),
        (r"^<F-USER>\S+</F-USER> <F-ID><ADDR></F-ID>:<F-PORT>\d+</F-PORT>$", "bob 192.0.2.1:22"),
        (r"user=<\S*> <DNS> <SUBNET> <CIDR>$", "user=<a> a.example 192.0.2.1/32 8"),
        (r"^(?:4:<F-IP4>\S+</F-IP4>|6:<F-IP6>\S+</F-IP6>)$", "4:192.0.2.1"),
        (r"(?:a <HOST>|b <IP6>|c <ADDR>)$", "c 192.0.2.1"),
    ] {
        assert_eq!(outcome(source, text), "192.0.2.1", "{source}");
    }
}

#[test]
fn the_time_stamp_is_cut_out_and_the_header_may_be_named() {
    for (source, text) in [
        (r"^%(__prefix_line)sno <HOST>$", "Mar  5 01:02:03 gate app[7]: no 192.0.2.1"),
        (r"^%(__prefix_line)sno <HOST>$", "[2026-03-05 01:02:03,500] no 192.0.2.1"),
        (r"^\s*\S+ app\[\d+\]: no <HOST>$", "Mar  5 01:02:03 gate app[7]: no 192.0.2.1"),
        (r"^ gate app: no <HOST>$", "<38>1 2026-03-05T01:02:03Z gate app - - - no 192.0.2.1"),
        (r"^WARN no <HOST>$", "2026/03/05 01:02:03 WARN no 192.0.2.1"),
        (r"^\[\] no <HOST>$", "Mar  5 01:02:03 gate app: [2026-03-05 01:02:03] no 192.0.2.1"),
        (r#"^<HOST> - - \[\] "POST"#, r#"192.0.2.1 - - [05/Mar/2026:01:02:03 +0100] "POST /""#),
        (r"^<HOST> at  failed", "192.0.2.1 at 2026-03-05 01:02:03 failed"),
        (r#""t":"[^"]+","ip":"<HOST>""#, r#"{"t":"2026-03-05T01:02:03Z","ip":"192.0.2.1"}"#),
        (r"^<HOST> .*denied", "Mar  5 01:02:03 198.51.100.9 app: 192.0.2.1 denied"),
    ] {
        assert_eq!(outcome(source, text), "192.0.2.1", "{source}");
    }
}

#[test]
fn an_address_is_whole_or_none() {
    for (source, text, expected) in [
        (".*<HOST>", "from 203.0.113.9", "203.0.113.9"),
        ("from.*<HOST>.*", "from 203.0.113.9 port 22 closed", "203.0.113.9"),
        (".*<ADDR>", "ip:2001:db8::1", "2001:db8::1"),
        (".*<ADDR>", "x2001:db8::1", "-"),
        (".*<ADDR>", "64:ff9b::192.0.2.1", "64:ff9b::c000:201"),
        ("from <HOST>", "from ::ffff:192.0.2.1", "192.0.2.1"),
        ("from ::ffff:<HOST>", "from ::ffff:192.0.2.1", "192.0.2.1"),
        ("from <HOST>", "from 192.0.2.1:22.", "192.0.2.1"),
        ("from <HOST>", "from 2001:db8::1:22", "2001:db8::1:22"),
        (r"from <HOST>:\d+$", "from 2001:db8::1:22", "2001:db8::1"),
        (r"from <HOST>:\d+$", "from [2001:db8::1]:22", "2001:db8::1"),
        (r"from <HOST>: x", "from 2001:db8:1:2:3:4:5:6: x", "2001:db8:1:2:3:4:5:6"),
        (r"\[IPv6:<HOST>\]", "[IPv6:fe80::1%eth0]", "fe80::1"),
        (r"from \d<HOST>", "from 203.0.113.9", "-"),
        (r"from <HOST>\d", "from 203.0.113.99", "-"),
        ("from <HOST>", "from 203.0.113.9999", "-"),
        ("from <HOST>", "from 203.0.113.9.example.org", "-"),
        (".*<HOST>$", "from x-203.0.113.9", "-"),
        ("from <HOST>", "from gate.example.org", "-"),
        ("from <ADDR>", "from gate.example.org", ""),
    ] {
        assert_eq!(outcome(source, text), expected, "{source} on {text}");
    }
}

#[test]
fn a_line_that_can_be_read_two_ways_gives_no_address() {
    let many = format!("no {}from 192.0.2.1", "::1 ".repeat(ADDRESS_LIMIT));
    for (source, text, expected) in [
        ("no .* from <HOST>", "no x from 198.51.100.9 from 192.0.2.1", "-"),
        ("no .*? from <HOST>", "no x from 198.51.100.9 from 192.0.2.1", "-"),
        ("no .* from <HOST>", "no x from 198.51.100.9 from gate", "-"),
        ("no .*from <HOST>$", &many, "-"),
        (
            r#""t":"[^"]+" <HOST>"#,
            r#""t":"2026-03-05T01:02:03Z" 192.0.2.1 "t":"x" 198.51.100.9"#,
            "-",
        ),
        ("no .* from <HOST>", "no x from 192.0.2.1 from 192.0.2.1", "192.0.2.1"),
        ("no .* from <HOST>", "no 198.51.100.9 from 192.0.2.1", "192.0.2.1"),
        ("no .* from <HOST>$", "no x from 198.51.100.9 from 192.0.2.1", "192.0.2.1"),
        ("no .* from <HOST>", "no x from 0\n0 198.51.100.9 from 192.0.2.1", "192.0.2.1"),
    ] {
        assert_eq!(outcome(source, text), expected, "{source} on {text}");
    }
}

#[test]
fn free_text_on_both_sides_of_the_address_is_noticed() {
    for (source, expected) in [
        ("no from <HOST>", true),
        (r"^no \S+ from <HOST>", true),
        (r"^.*no from <HOST> port.*$", true),
        (r"^no <F-USER>\w+</F-USER> from <HOST>(?: \S+)*$", true),
        (r"^a <HOST>$|b <HOST>", true),
        (r"^%(__prefix_line)sno from <HOST>", false),
        (r"^<HOST> - .*", false),
        (r"^no .* (?:from <HOST>|by <ADDR>) port \d+(?: ssh\d*)?\s*$", false),
        (r"^a <HOST>|b <HOST>$", false),
    ] {
        assert_eq!(compiled(source).unwrap().is_forgeable, expected, "{source}");
    }
}

#[test]
fn what_cannot_work_is_refused() {
    for (source, cause) in [
        ("(?!x)<HOST>", "look-around, (?!...), is not supported"),
        ("(?<=x)<HOST>", "look-around"),
        (r"(x)\1 <HOST>", "a back-reference is not"),
        ("(?P<q>x)(?P=q) <HOST>", "a back-reference"),
        ("x*+<HOST>", "possessive"),
        ("a<SKIPLINES><HOST>", "<SKIPLINES>, which joins several lines"),
        ("<F-NOFAIL>a</F-NOFAIL> <HOST>", "<F-NOFAIL>"),
        ("<HOTS>", "unknown tag <HOTS>"),
        ("<F-USER>.* <HOST>", "</F-USER> is missing"),
        ("%(_daemon)s <HOST>", "%(_daemon)s is unknown: put DEFINE _daemon regex"),
        ("<HOST> via <HOST>", "two places"),
        ("(<HOST>", ") is missing"),
        ("<HOST>)", "unopened"),
        ("[<HOST>", "] is missing"),
        (r"\q<HOST>", "unrecognized escape"),
        ("", "matches every line"),
        (&"(".repeat(4000), "nested deeper"),
        ("((x{99}){99}){99}<HOST>", "more than the limit"),
    ] {
        let error = compiled(source).unwrap_err();
        assert!(error.contains(cause), "{source}: {error}");
    }
}
