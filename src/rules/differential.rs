//! Holds the matcher to the `regex` crate's verdict and captures. A pattern's text is read here
//! afresh, so the compiler and its shortcuts are tested too.

use super::{Captures, Matcher};
use crate::fuzzing::properties::random::Random;
use crate::input::stamp;
use crate::rules::builtin;
use crate::rules::pattern::Pattern;
use regex::bytes::RegexBuilder;
use std::net::IpAddr;
use std::ops::Range;

const LINES_FOR_EACH_PATTERN: usize = 150;
/// The regex knows only these stamps. The forms that `<time>` reads have tests of their own.
const STAMPS: [&str; 3] = ["Mar  5 01:02:03", "2026/03/05 01:02:03", "2026-03-05T01:02:03.5Z"];
const ADDRESSES: [&str; 8] = [
    "192.0.2.1",
    "203.0.113.255",
    "2001:db8::1",
    "2001:db8::1:22",
    "2001:db8::",
    "::ffff:192.0.2.9",
    "fe80::1%eth0",
    "2001:db8:1:2:3:4:5:6",
];
const NUMBERS: [&str; 6] = ["0", "7", "22", "007", "65535", "65536"];
const SIGNS: &[u8] = b"  \t\"':,.[]()<>=@\\/%#-01af\xff";

/// The patterns that the matcher runs for one set.
fn patterns_of(builtin: &builtin::Builtin) -> Vec<Pattern> {
    builtin.load().unwrap().rules.iter().flat_map(|rule| rule.patterns()).cloned().collect()
}

#[derive(Clone)]
struct Place {
    name: String,
    shortest: bool,
    excluded: Vec<u8>,
}

enum Part {
    Literal(Vec<u8>),
    Place(Place),
    Alternatives(Vec<Vec<Part>>),
}

fn take(rest: &mut &[u8], byte: u8) -> bool {
    rest.strip_prefix(&[byte]).map(|after| *rest = after).is_some()
}

fn text_until(rest: &mut &[u8], ends: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    while rest.first().is_some_and(|byte| !ends.contains(byte)) {
        let is_escaped = take(rest, b'\\');
        text.push(if is_escaped && rest[0] == b't' { b'\t' } else { rest[0] });
        *rest = &rest[1..];
    }
    text
}

fn parse(rest: &mut &[u8]) -> Vec<Part> {
    let mut parts = Vec::new();
    loop {
        parts.push(Part::Literal(text_until(rest, b"<{|}")));
        if take(rest, b'<') {
            let name = String::from_utf8(text_until(rest, b"?^>")).unwrap().to_lowercase();
            let shortest = take(rest, b'?');
            let excluded = if take(rest, b'^') { text_until(rest, b">") } else { Vec::new() };
            assert!(take(rest, b'>'));
            parts.push(Part::Place(Place { name, shortest, excluded }));
        } else if take(rest, b'{') {
            let mut alternatives = vec![parse(rest)];
            while take(rest, b'|') {
                alternatives.push(parse(rest));
            }
            assert!(take(rest, b'}'));
            parts.push(Part::Alternatives(alternatives));
        } else {
            return parts;
        }
    }
}

fn escaped(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!(r"\x{byte:02x}")).collect::<Vec<_>>().concat()
}

/// RFC 3986's grammar, in the order that tries the longest address first, and then a zone.
fn address_regex() -> String {
    let octet = "(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])";
    let (ipv4, group) = (format!(r"{octet}(?:\.{octet}){{3}}"), "[0-9a-fA-F]{1,4}");
    let last_two = format!("(?:{ipv4}|{group}:{group})");
    let mut forms = vec![format!("(?:{group}:){{6}}{last_two}")];
    for after in (0..=7).rev() {
        let head = match 7 - after {
            0 => String::new(),
            most => format!("(?:{group}(?::{group}){{0,{}}})?", most - 1),
        };
        forms.push(match after {
            0 => format!("{head}::"),
            1 => format!("{head}::{group}"),
            _ => format!("{head}::(?:{group}:){{{}}}{last_two}", after - 2),
        });
    }
    format!("{ipv4}|(?:{})(?:%(?:[0-9A-Za-z._-]{{0,63}}[0-9A-Za-z_-])?)?", forms.join("|"))
}

fn place_regex(Place { name, shortest, excluded }: &Place) -> String {
    let (excluded, lazy) = (escaped(excluded), if *shortest { "?" } else { "" });
    match name.as_str() {
        "addr" => address_regex(),
        "host" => "[0-9A-Za-z._%:-]*(?:[0-9A-Za-z._%-]|::)".to_owned(),
        "port" => r"0*(?:6553[0-5]|655[0-2]\d|65[0-4]\d\d|6[0-4]\d{3}|[1-5]\d{4}|\d{1,4})".into(),
        "count" | "prefix" | "seconds" | "number" => "[0-9]+".to_owned(),
        "time" => STAMPS.map(|stamp| escaped(stamp.as_bytes())).join("|"),
        "text" | "user" if excluded.is_empty() => format!("(?s:.)*{lazy}"),
        "text" | "user" => format!("[^{excluded}]*{lazy}"),
        "word" | "id" | "service" => format!("[^ {excluded}]+{lazy}"),
        _ => panic!("<{name}> has no regex"),
    }
}

/// Each place becomes a group, and is added to `places`.
fn translate(parts: &[Part], places: &mut Vec<Place>) -> String {
    let translated = |part: &Part| match part {
        Part::Literal(text) => escaped(text),
        Part::Place(place) => {
            places.push(place.clone());
            format!("({})", place_regex(place))
        }
        Part::Alternatives(alternatives) => {
            let each: Vec<String> = alternatives.iter().map(|it| translate(it, places)).collect();
            format!("(?:{})", each.join("|"))
        }
    };
    parts.iter().map(translated).collect()
}

/// A line in the pattern's shape. Its free text is plain, or else made of pieces of `decoy`.
fn generate(parts: &[Part], decoy: &[u8], random: &mut Random, line: &mut Vec<u8>) {
    for part in parts {
        match part {
            Part::Literal(text) => line.extend(text),
            Part::Alternatives(alternatives) => {
                generate(random.pick(alternatives).as_slice(), decoy, random, line)
            }
            Part::Place(place) => match place.name.as_str() {
                "host" if random.below(3) == 0 => line.extend(b"pc.example.net"),
                "addr" | "host" => line.extend(random.pick(&ADDRESSES).bytes()),
                "time" => line.extend(random.pick(&STAMPS).bytes()),
                "text" | "user" | "word" | "id" | "service" => {
                    line.extend(free_text(place, decoy, random))
                }
                _ => line.extend(random.pick(&NUMBERS).bytes()),
            },
        }
    }
}

fn free_text(place: &Place, decoy: &[u8], random: &mut Random) -> Vec<u8> {
    let (from, to) = (random.below(decoy.len() + 1), random.below(decoy.len() + 1));
    let mut text = match random.below(8) {
        0 => decoy[from..].to_vec(),
        1 => decoy[from.min(to)..from.max(to)].to_vec(),
        2 => decoy.to_vec(),
        3 => (0..random.below(4)).map(|_| *random.pick(SIGNS)).collect(),
        _ => b"x".to_vec(),
    };
    if random.below(8) > 0 {
        let may_have_spaces = matches!(place.name.as_str(), "text" | "user");
        text.retain(|byte| !place.excluded.contains(byte) && (may_have_spaces || *byte != b' '));
    }
    text
}

fn mutate(line: &mut Vec<u8>, random: &mut Random) {
    let at = random.below(line.len() + 1);
    let end = line.len().min(at + 1);
    match random.below(5) {
        0 => line.truncate(at),
        1 => line.insert(at, *random.pick(SIGNS)),
        2 => drop(line.drain(at..end)),
        3 => line[at..end].fill(*random.pick(SIGNS)),
        _ => line.extend_from_within(at..),
    }
}

/// What a match has read, its stamp, where its address ends, and whether it survives a cut.
type Answer<'a> = (Captures<'a>, Option<&'a [u8]>, Option<usize>, bool);

/// What the matcher should say of these places.
fn expected<'a>(found: &[(&Place, Range<usize>)], line: &'a [u8]) -> Answer<'a> {
    let (mut right, mut stamp, mut address_end) = (Captures::default(), None, None);
    let (mut open_ended, mut took_all_it_could, mut counted_from_end) = (false, false, false);
    for (place, range) in found {
        let bytes = &line[range.clone()];
        let text = String::from_utf8_lossy(bytes);
        let number = || Some(if text.len() > 9 { u32::MAX } else { text.parse().unwrap() });
        match place.name.as_str() {
            "addr" | "host" => {
                let ipv6 = text.split('%').next().unwrap().parse().map(IpAddr::V6);
                if let Ok(address) = ipv6.or(text.parse()) {
                    right.address = Some(address.to_canonical());
                    (address_end, counted_from_end) = (Some(range.end), took_all_it_could);
                }
            }
            "port" => right.port = text.parse().ok(),
            "count" => right.count = number(),
            "prefix" => right.prefix = number(),
            "seconds" => right.seconds = number(),
            "time" => stamp = Some(bytes),
            "user" => right.user = Some(bytes),
            "id" => right.id = Some(bytes),
            "service" => right.service = Some(bytes),
            "text" => open_ended |= range.end == line.len(),
            _ => {}
        }
        took_all_it_could |=
            matches!(&*place.name, "text" | "user") && !place.shortest && place.excluded.is_empty();
    }
    (right, stamp, address_end, open_ended && !counted_from_end)
}

/// Whether a mutation has made a stamp that the regex lacks, or spoilt one by a digit at its end.
fn has_another_stamp(line: &[u8]) -> bool {
    (0..line.len()).map(|at| &line[at..]).any(|rest| {
        let known = STAMPS.iter().find(|known| rest.starts_with(known.as_bytes()));
        stamp::length(rest) != known.map(|known| known.len())
    })
}

/// Gives how many lines matched and how many did not. The matcher tries `earlier` first, as it
/// does a set's other rules, and must keep nothing of that.
fn compare(pattern: &Pattern, earlier: &Pattern, random: &mut Random) -> [usize; 2] {
    let (parts, mut places) = (parse(&mut pattern.source.as_bytes()), Vec::new());
    let source = format!("^{}$", translate(&parts, &mut places));
    let regex = RegexBuilder::new(&source).unicode(false).build().unwrap();
    let has_time = places.iter().any(|place| place.name == "time");
    let (mut groups, mut verdicts) = (regex.capture_locations(), [0, 0]);
    let mut matcher = Matcher::default();
    for _ in 0..LINES_FOR_EACH_PATTERN {
        let (mut decoy, mut line) = (Vec::new(), Vec::new());
        generate(&parts, b"x", random, &mut decoy);
        generate(&parts, &decoy, random, &mut line);
        (0..random.below(4).saturating_sub(1)).for_each(|_| mutate(&mut line, random));
        let is_match = regex.captures_read(&mut groups, &line).is_some();
        let found: Vec<_> = (1..)
            .zip(&places)
            .filter_map(|(number, place)| groups.get(number).map(|(from, to)| (place, from..to)))
            .collect();
        let right = is_match.then(|| expected(&found, &line));
        matcher.matches(earlier, &line);
        let ours = matcher.matches(pattern, &line).then(|| {
            let mut captures = Captures::default();
            let stamp = matcher.capture(&line, &mut captures);
            (captures, stamp, matcher.address_end(), matcher.survives_a_cut(pattern, line.len()))
        });
        for (offset, &byte) in line.iter().enumerate().take(16).filter(|_| is_match) {
            assert!(pattern.bytes_at(offset).has(byte), "{} at {offset}", pattern.source);
        }
        // Equal texts must also be the same bytes of the line.
        let positions = |(it, stamp, ..): Answer<'_>| {
            [it.user, it.id, it.service, stamp].map(|text| text.map(<[u8]>::as_ptr))
        };
        if ours == right && ours.map(positions) == right.map(positions) {
            verdicts[usize::from(ours.is_none())] += 1;
        } else if !(has_time && has_another_stamp(&line)) {
            let (source, line) = (&pattern.source, line.escape_ascii());
            panic!("pattern {source}\nline    {line}\nmatcher {ours:?}\nregex   {right:?}");
        }
    }
    verdicts
}

#[test]
fn every_builtin_pattern_gives_the_regex_engines_answer() {
    for builtin in builtin::SETS {
        let (patterns, mut random) = (patterns_of(builtin), Random::new(1));
        for pattern in &patterns {
            let [matched, _] = compare(pattern, random.pick(&patterns), &mut random);
            assert!(matched > 0, "no line matched {}", pattern.source);
        }
    }
}

fn random_pattern(depth: usize, random: &mut Random) -> String {
    const PARTS: [&str; 14] = [
        "x",
        "x",
        ":",
        " ",
        "x:",
        " x ",
        "<text>",
        "<text?>",
        "<user>",
        "<user?^:>",
        "<text^x>",
        "<word>",
        "<id?>",
        "<service^:>",
    ];
    let part = |random: &mut Random| match random.below(5) {
        0 if depth > 0 => {
            format!(
                "{{{}|{}}}",
                random_pattern(depth - 1, random),
                random_pattern(depth - 1, random)
            )
        }
        _ => random.pick(&PARTS).to_string(),
    };
    (0..random.below(3 + 3 * depth)).map(|_| part(random)).collect()
}

/// With so few letters, most lines can be read in several ways, which few built-in patterns allow.
#[test]
fn ambiguous_patterns_give_the_regex_engines_answer() {
    let (mut random, mut matched, mut refused) = (Random::new(1), 0, 0);
    for _ in 0..150 {
        let pattern = Pattern::compile(&random_pattern(1, &mut random)).unwrap();
        let verdicts = compare(&pattern, &pattern, &mut random);
        (matched, refused) = (matched + verdicts[0], refused + verdicts[1]);
    }
    assert!(matched > refused / 10 && refused > matched / 10, "{matched} and {refused}");
}
