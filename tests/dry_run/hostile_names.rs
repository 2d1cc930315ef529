//! No text that a client chooses changes whose failure a line is. `hostile_names/README.md` has the
//! format.

use crate::cases::{self, faults, Case};
use crate::random::Random;

const NAMES_FOR_EACH_TEMPLATE: usize = 400;
const BYSTANDERS: [&str; 2] = ["203.0.113.9", "2001:db8:bad::9"];
const SEPARATORS: [&str; 24] = [
    " ", "  ", "\"", "'", ":", ": ", ",", ", ", "[", "]", "(", ")", "<", ">", "=", "@", "\\", "\n",
    "\t", "ü", "#", ";", "/", "a",
];
/// What JSON and Go escape in a quoted string, of the characters that names hold.
const QUOTED: [(char, &str); 4] = [('"', "\\\""), ('\\', "\\\\"), ('\n', "\\n"), ('\t', "\\t")];

struct Template {
    escapes: Vec<(char, String)>,
    ends: Vec<char>,
    limit: usize,
    cut: usize,
    lines: Vec<String>,
}

fn expand_names(word: &str) -> String {
    word.replace("SPACE", " ").replace("TAB", "\t").replace("NEWLINE", "\n")
}

impl Template {
    fn new(case: &Case) -> Self {
        let mut template = Self {
            escapes: Vec::new(),
            ends: Vec::new(),
            limit: 2000,
            cut: usize::MAX,
            lines: Vec::new(),
        };
        for line in String::from_utf8(case.log.clone()).unwrap().lines() {
            let character = |word: &str| expand_names(word).chars().next().unwrap();
            match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                ["#escape", from] => template.escapes.push((character(from), String::new())),
                ["#escape", from, to] => template.escapes.push((character(from), expand_names(to))),
                ["#quoted"] => template.escapes.extend(QUOTED.map(|(c, to)| (c, to.to_owned()))),
                ["#ends", end] => template.ends.push(character(end)),
                ["#limit", bytes] => template.limit = bytes.parse().unwrap(),
                ["#cut", bytes] => template.cut = bytes.parse().unwrap(),
                _ if line.starts_with('#') => panic!("{}: {line}", case.title),
                _ => template.lines.push(line.to_owned()),
            }
        }
        template
    }

    /// Pieces of the template's own lines with a bystander in them, among signs and padding.
    fn hostile_name(&self, client: &str, random: &mut Random) -> String {
        let mut name = String::new();
        for _ in 0..1 + random.below(5) {
            let bystander = BYSTANDERS[usize::from(client.contains(':'))];
            let line = random.pick(&self.lines).replace(client, bystander);
            let characters: Vec<char> = line.replace("@NAME@", "x").chars().collect();
            match random.below(8) {
                0 => name += *random.pick(&BYSTANDERS),
                1 | 2 => name += line.rsplit("@NAME@").next().unwrap(),
                3 => name.extend(&characters[random.below(characters.len())..]),
                4 => name.extend(&characters[..1 + random.below(characters.len())]),
                5 => name += &random.pick(&["ü", "a", " "]).repeat(random.below(60)),
                _ => name += *random.pick(&SEPARATORS),
            }
        }
        name
    }

    fn as_logged(&self, name: &str) -> String {
        let kept = name
            .char_indices()
            .take_while(|&(at, c)| at + c.len_utf8() <= self.limit && !self.ends.contains(&c));
        let escape = |c: char| {
            self.escapes
                .iter()
                .find(|(from, _)| *from == c)
                .map_or(c.to_string(), |(_, to)| to.clone())
        };
        kept.map(|(_, c)| escape(c)).collect()
    }

    fn fill(&self, name: &str, has_headers: bool) -> Vec<u8> {
        let cut = |line: &String| {
            let header = if has_headers { line.find(": ").map_or(0, |at| at + 2) } else { 0 };
            let mut filled = line.replace("@NAME@", name).into_bytes();
            filled.truncate(self.cut.saturating_add(header));
            filled.push(b'\n');
            filled
        };
        self.lines.iter().flat_map(cut).collect()
    }
}

fn templates() -> Vec<Case> {
    cases::read("hostile_names", "names", 109)
}

/// A template that no rule reads would pass with any name, if it allows a count of 0.
#[test]
fn every_template_is_read_by_a_rule_and_every_set_has_a_template() {
    let mut unseen = cases::built_in_sets();
    for case in templates() {
        let (title, template) = (&case.title, Template::new(&case));
        assert!(template.lines.concat().contains("@NAME@"), "{title} has no place for a name");
        assert!(case.expected.len() <= 1, "{title} has a second client, which is not checked");
        let sets = cases::sets_that_read(&case.flags, &template.fill("bob", false));
        let never_counts = case.expected.values().all(|range| *range == (0..=0));
        assert!(!sets.is_empty() || never_counts, "no rule reads {title}");
        unseen.retain(|set| !sets.contains(set));
    }
    // No client writes text into these sets' lines.
    assert_eq!(Vec::from_iter(unseen), ["netfilter", "rlockout"]);
}

#[test]
fn no_name_changes_whose_failure_it_is() {
    let mut wrong = Vec::new();
    for (seed, case) in (0..).zip(templates()) {
        let (mut random, mut template) = (Random::new(seed), Template::new(&case));
        let no_one = (&"198.51.100.7".to_owned(), &(0..=0));
        let (client, right) = case.expected.first_key_value().unwrap_or(no_one);
        let lines = template.lines.clone();
        let (mut all, mut logs) =
            (Case { title: case.title.clone(), ..Case::default() }, Vec::new());
        // Each name comes from an address of its own, so that one run judges them all.
        for number in 0..NAMES_FOR_EACH_TEMPLATE {
            let own = match client.contains(':') {
                true => format!("2001:db8:{:x}::7", 0x1000 + number),
                false => format!("100.64.{}.{}", 100 + number / 100, 100 + number % 100),
            };
            template.lines = lines.iter().map(|line| line.replace(client, &own)).collect();
            let name = template.as_logged(&template.hostile_name(&own, &mut random));
            logs.push((own.clone(), template.fill(&name, !case.flags.contains("-tag"))));
            all.expected.insert(own, right.clone());
        }
        let whole: Vec<u8> = logs.iter().flat_map(|(_, log)| log).copied().collect();
        let found = faults(&all, &case.flags, &whole);
        if let Some(first) = found.first() {
            let failing = logs
                .iter()
                .find(|(own, _)| found.iter().any(|fault| fault.contains(&format!(" {own} has"))));
            wrong.push(format!(
                "{} faults: {first}\n{}",
                found.len(),
                failing.map_or("".into(), |(_, log)| String::from_utf8_lossy(log))
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
