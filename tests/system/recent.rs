//! `-recent`: an xt_recent list, which iptables and ip6tables share.

use crate::lab::filter::Filter;
use crate::lab::{rsyslog, Connection, Family, Lab};

#[test]
#[ignore = "needs root"]
fn both_families_are_dropped_until_their_bans_end() {
    let lab = Lab::new();
    let [server, guesser, bystander] =
        ["server", "guesser", "bystander"].map(|name| lab.host(name));
    server.sh("for tool in iptables ip6tables; do
                   $tool -A INPUT -p tcp --syn -m recent --name lockout --rcheck -j DROP
               done");
    rsyslog::start(&server, "");
    let mut filter = Filter::start(&server, "-recent lockout -ban 8");

    for family in [Family::V4, Family::V6] {
        filter.block(&guesser.address(family));
        assert_eq!(guesser.connect(&server.address(family), 22), Connection::Dropped);
        assert_eq!(bystander.connect(&server.address(family), 22), Connection::Refused);
    }
    for family in [Family::V4, Family::V6] {
        rsyslog::wait_for_unblock(&server, &guesser.address(family));
        assert_eq!(guesser.connect(&server.address(family), 22), Connection::Refused);
    }
}
