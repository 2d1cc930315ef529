//! `-status` for programs.

use crate::common::site::{Site, CLIENT};
use crate::common::sshd_log::{attacks, chatter, wrong_passwords};

fn busy_site() -> Site {
    let site = Site::new("-ban 1h");
    site.filter(&(attacks(&[CLIENT]) + &wrong_passwords("2001:db8::1", 2)));
    site
}

#[test]
fn json_has_every_member() {
    let text = busy_site().operate("-status -json");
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
         'pending':[{'address':'2001:db8::/64','rule':'sshd.password','failures':2,'last_seen':'T','until':'T'}],'trusted':[],\
         'firewall_listed':true,'unrecorded':[]}"
    );
}

#[test]
fn prometheus_counters_go_on_across_a_restart() {
    let site = busy_site();
    site.filter(&wrong_passwords("203.0.113.6", 1));
    let text = site.operate("-status -prometheus");
    let samples: Vec<&str> =
        text.lines().filter_map(|line| line.strip_prefix("rlockout_")).collect();
    assert_eq!(
        samples.join(", "),
        "failures_total{rule=\"sshd.password\"} 8, lines_total 8, forgiven_total 0, blocks_total 1, unblocks_total 0, \
         firewall_errors_total 0, evictions_total 0, not_protecting_total 0, \
         running 0, blocked 1, pending 2, unapplied 0, trusted 0, firewall_listed 1, missing 0, unrecorded 0"
    );
    assert_eq!(text.matches("# TYPE rlockout_").count(), samples.len());
}

#[test]
fn the_line_total_does_not_fall_at_a_clean_exit() {
    for is_second in [false, true] {
        let site = busy_site();
        let owner = is_second.then(|| site.join(""));
        let mut filter = site.join("");
        site.feed(&mut filter, &chatter(1000));
        let lines = site.status().number("lines");
        for filter in [filter].into_iter().chain(owner) {
            assert_eq!(filter.finish(), 0);
            assert_eq!(site.status().number("lines"), lines);
        }
    }
}
