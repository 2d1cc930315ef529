//! Rules and tables as the firewalls list them, and the command lines in which `-check` looks for a filter.

use crate::check::firewall::coverage::{Match, NewConnection};
use crate::check::firewall::{first_match, ipfw, iptables, nft, pf_rules};
use crate::check::installations::shell;
use crate::firewall::nft::listing;

/// No rules keep the table out unless one of them blocks.
pub fn firewalls(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    let pf = pf_rules::Ruleset::parse(&text, "lockout", &|_| Match::No);
    for (port, is_ipv6) in [(Some(22), false), (None, true)] {
        let connection = NewConnection::new(port, is_ipv6);
        let is_blocked = |rules: Vec<_>| first_match::is_blocked(&rules) == Match::Yes;
        let has_any = |words: &[&str]| words.iter().any(|word| text.contains(word));
        let blocks = is_blocked(pf.rules_for(pf_rules::Packet::syn(connection)));
        assert!(!blocks || has_any(&["block"]));
        let denies = is_blocked(ipfw::rules_for(&text, "lockout", connection));
        assert!(!denies || has_any(&["deny", "drop", "reject", "reset", "unreach", "abort"]));
        nft::verdict(&text, "host4", connection);
        iptables::verdict_in(&text, " lockout ", connection);
    }
    listing::contents(listing::table(&text, "lockout"));
    shell::commands(&text);
}
