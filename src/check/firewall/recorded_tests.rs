//! Holds the reading of pf's and ipfw's rules to what real kernels did with packets. The records are
//! in `tests/bsd/rulesets`, whose README has their format.

use super::arrivals::Host;
use super::coverage::{Match, NewConnection};
use super::pf::{self, Listings};
use super::{first_match, ipfw, Inspection};
use crate::check::Grade;

struct Case<'a>(&'a str);

impl Case<'_> {
    fn values(&self, key: &str) -> Vec<&str> {
        self.0.lines().filter_map(|line| line.strip_prefix(key)?.strip_prefix("| ")).collect()
    }

    fn listing(&self, key: &str, suffix: &str) -> String {
        self.values(key).iter().map(|line| format!("{line}{suffix}\n")).collect()
    }
}

fn on_freebsd() -> Host {
    Host::made_up("epair0a", ["192.0.2.1", "2001:db8::1"], &["epair"])
}

fn inspect_pf(case: &Case, is_dragonfly: bool, inspection: &mut Inspection) {
    let listings = Listings {
        rules: case.listing("rule", ""),
        interfaces: case.listing("skip", " (skip)"),
        translations: case.listing("nat", ""),
        is_dragonfly,
    };
    let has_own_table = |anchor: &str| Match::from(case.values("own table").contains(&anchor));
    pf::inspect_rules(&listings, "lockout", &has_own_table, inspection);
}

fn assert_records(file: &str, count: usize, host: Host, inspect: impl Fn(&Case, &mut Inspection)) {
    let path = format!("{}/tests/bsd/rulesets/{file}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).unwrap();
    let cases: Vec<Case> = text.split("\n### ").skip(1).map(Case).collect();
    assert_eq!(cases.len(), count);
    let mut wrong = String::new();
    for case in cases {
        let mut inspection =
            Inspection { connections: host.connections_to_ssh(), ..Default::default() };
        inspect(&case, &mut inspection);
        let findings = inspection.findings;
        let says = |start: &str, words: &str| {
            findings.iter().any(|it| it.text.starts_with(start) && it.text.contains(words))
        };
        let is_right_for = |family: &str| match case.values(family)[..] {
            _ if !case.values("client").is_empty() => true,
            ["out"] => says("rules cover", family),
            ["in"] => {
                says("no rule covers", family)
                    || says("no rule blocks", "")
                    || says("no rule denies", "")
            }
            [] => family == "IPv6",
            _ => false,
        };
        let is_further_warning = |text: &&str| !text.contains("rule covers");
        let warnings = findings.iter().filter(|it| it.grade == Grade::Warning);
        let warnings: Vec<&str> = warnings.map(|it| &*it.text).filter(is_further_warning).collect();
        let wanted = case.values("warns");
        let is_right = ["IPv4", "IPv6"].into_iter().all(is_right_for)
            && warnings.len() == wanted.len()
            && warnings.iter().zip(wanted).all(|(found, words)| found.contains(words))
            && case.values("advises").iter().all(|words| says("no rule", words));
        if !is_right {
            wrong += &format!("{}{findings:#?}\n\n", case.0);
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}

#[test]
fn pf_on_freebsd() {
    assert_records("freebsd-pf.txt", 48, on_freebsd(), |case, it| inspect_pf(case, false, it));
}

#[test]
fn pf_on_dragonfly() {
    let host = Host::made_up("vtnet0", ["192.0.2.2", "2001:db8::2"], &[]);
    assert_records("dragonfly-pf.txt", 23, host, |case, it| inspect_pf(case, true, it));
}

#[test]
fn ipfw_on_freebsd() {
    assert_records("freebsd-ipfw.txt", 19, on_freebsd(), |case, inspection| {
        let listing = case.listing("rule", "");
        let rules = |connection: NewConnection| ipfw::rules_for(&listing, "lockout", connection);
        first_match::inspect(&rules, "denies the table lockout", &|_| String::new(), inspection);
    });
}
