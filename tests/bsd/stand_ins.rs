//! The stand-ins are strict: a lenient one would let the other tests pass for nothing.

use crate::common::stand_in::StandIn;
use std::process::Command;

fn status(firewall: &StandIn, arguments: &str) -> i32 {
    let output = Command::new(firewall.path()).args(arguments.split(' ')).output().unwrap();
    output.status.code().unwrap()
}

#[test]
fn wrong_calls_are_refused_and_noted() {
    let pf: fn() -> StandIn = StandIn::pf;
    for (stand_in, arguments) in [
        (pf, "-t lockout -T add 192.0.2.1 host.example"),
        (pf, "-t lockout -T add !192.0.2.1"),
        (pf, "-t lockout -T add 192.0.2.256"),
        (pf, "-t lockout -T add 192.0.2.65/28"),
        (pf, "-t lockout -T add 2001:db8::1/64"),
        (pf, "-t lockout -T add 2001:db8:0:18::/60"),
        (pf, "-t lockout -T add 2001:db8::1::"),
        (pf, "-t a_name_of_thirty_two_characters_ -T add 192.0.2.1"),
        (pf, "-k 192.0.2.1 -k 192.0.2.2"),
        (pf, "-k [2001:db8::1]"),
        (StandIn::freebsd_ipfw, "-q table lockout add 192.0.2.1 192.0.2.2"),
        (StandIn::freebsd_ipfw, "-q add 0 deny tcp from 192.0.2.1 to me 22"),
        (StandIn::npf, "table lockout add 192.0.2.1 192.0.2.2"),
    ] {
        let firewall = stand_in();
        firewall.create_table("lockout", &[]);
        assert_ne!(status(&firewall, arguments), 0, "{arguments}");
        assert!(firewall.table("lockout").is_empty(), "{arguments}");
        assert_eq!(firewall.sorted("misuse").len(), 1, "{arguments}");
        firewall.remove("misuse");
    }
}

#[test]
fn duplicates_and_missing_tables_get_the_real_tools_statuses() {
    for (firewall, arguments, expected) in [
        (StandIn::pf(), "-t 1 -T add 192.0.2.1", 0),
        (StandIn::pf(), "-t 1 -T delete 192.0.2.2", 0),
        (StandIn::pf(), "-t 2 -T add 192.0.2.1", 0),
        (StandIn::pf(), "-t 2 -T delete 192.0.2.1", 255),
        (StandIn::freebsd_ipfw(), "table 1 add 192.0.2.1", 71),
        (StandIn::freebsd_ipfw(), "-q table 1 add 192.0.2.1", 0),
        (StandIn::freebsd_ipfw(), "table 2 add 192.0.2.1", 0),
        (StandIn::dragonfly_ipfw(), "table 1 add 192.0.2.1", 0),
        (StandIn::dragonfly_ipfw(), "table 2 add 192.0.2.1", 69),
        (StandIn::npf(), "table 1 add 192.0.2.1", 1),
        (StandIn::npf(), "table 2 add 192.0.2.1", 1),
    ] {
        firewall.create_table("1", &["192.0.2.1"]);
        assert_eq!(status(&firewall, arguments), expected, "{arguments}");
    }
}
