//! `-status` for programs.

use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::{attacks, harmless_lines, wrong_passwords};

fn busy_site() -> Setup {
    let setup = Setup::new("-ban 1h");
    setup.filter(&(attacks(&[CLIENT]) + &wrong_passwords("2001:db8:f::1", 2)));
    setup
}

#[test]
fn json_has_every_member() {
    let text = busy_site().run_command("-status -json");
    let timeless: Vec<&str> =
        text.split('"').map(|it| if it.ends_with('Z') { "T" } else { it }).collect();
    let compact: String = timeless.join("'").split_whitespace().collect();
    let (before_hours, rest) = compact.split_once("'failures_by_hour':{'T':").unwrap();
    assert_eq!(
        before_hours,
        "{'time':'T','running':0,'totals':{'lines':7,'forgiven':0,'blocks':1,'unblocks':0,\
         'firewall_errors':0,'evictions':0,'not_protecting':0,'failures':7},'failures_by_rule':{'sshd.password':7},"
    );
    assert_eq!(
        rest.split_once('}').unwrap().1,
        ",'blocked':[{'address':'203.0.113.5','rule':'sshd.password','failures':5,'since':'T','until':'T',\
         'ban_seconds':3600,'in_firewall':true,'for_ever':false}],\
         'pending':[{'address':'2001:db8:f::/64','rule':'sshd.password','failures':2,'last_seen':'T','until':'T'}],'trusted':[],\
         'firewall_listed':true,'unrecorded':[],'faults':[]}"
    );
}

#[test]
fn prometheus_counters_go_on_across_a_restart() {
    let setup = busy_site();
    setup.filter(&wrong_passwords("203.0.113.6", 1));
    let text = setup.run_command("-status -prometheus");
    let samples: Vec<&str> =
        text.lines().filter_map(|line| line.strip_prefix("rlockout_")).collect();
    assert_eq!(
        samples.join(", "),
        "failures_total{rule=\"sshd.password\"} 8, lines_total 8, forgiven_total 0, blocks_total 1, unblocks_total 0, \
         firewall_errors_total 0, evictions_total 0, not_protecting_total 0, \
         running 0, faults 0, blocked 1, pending 2, unapplied 0, trusted 0, firewall_listed 1, missing 0, unrecorded 0"
    );
    assert_eq!(text.matches("# TYPE rlockout_").count(), samples.len() + 1);
}

#[test]
fn the_line_total_does_not_fall_at_a_clean_exit() {
    for is_second in [false, true] {
        let setup = busy_site();
        let owner = is_second.then(|| setup.join(""));
        let mut filter = setup.join("");
        setup.feed(&mut filter, &harmless_lines(1000));
        let lines = setup.status().number("lines");
        for filter in [filter].into_iter().chain(owner) {
            assert_eq!(filter.finish(), 0);
            assert_eq!(setup.status().number("lines"), lines);
        }
    }
}
