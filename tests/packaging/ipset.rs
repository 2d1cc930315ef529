//! `examples/linux/ipset/lockout.sh`, in whatever order it and the filter run.

use crate::common::process::run;
use crate::common::{PROJECT, RLOCKOUT};
use std::process::Command;

/// The sets and rules that `steps` leave in new namespaces.
fn firewall_after(steps: &str) -> String {
    let script = format!(
        r#"mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /var/lib
           script() {{ sh '{PROJECT}/examples/linux/ipset/lockout.sh'; }}
           filter() {{
               for n in 1 2 3 4 5; do
                   echo "Mar  5 01:02:03 gate sshd[$n]: Failed password for root from 203.0.113.7 port 400$n ssh2"
               done | '{RLOCKOUT}' -ipset lockout -state none
           }}
           {steps}
           ipset save | sed 's/ initval .*//; /^add/s/ timeout .*//'
           {{ iptables-save; ip6tables-save; }} | grep ^-A"#
    );
    run(Command::new("unshare").args(["--net", "--mount", "sh", "-ec", &script]))
}

#[test]
#[ignore = "needs root, ipset and iptables"]
fn the_script_gives_the_same_firewall_before_the_filter_after_it_and_twice() {
    let firewall = firewall_after("script; filter");
    assert!(firewall.contains("add lockout 203.0.113.7\n"), "{firewall}");
    assert_eq!(firewall.matches("-j DROP").count(), 4, "{firewall}");
    assert_eq!(firewall_after("filter; script; script"), firewall);
}
