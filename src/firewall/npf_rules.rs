//! Which connections NPF's rules apply to.

use super::inspection::{keeps_out, Inspection};
use super::pf_rules::pf_covers;

pub fn inspect(rules: &str, table: &str, found: &mut Inspection) {
    found.judge(
        keeps_out(rules, table),
        format!("a rule blocks <{table}>"),
        format!("no rule blocks <{table}>; add to npf.conf: block in final from <{table}>"),
    );
    found.coverage(
        &|probe| keeps_out(rules, table).then(|| pf_covers(rules, table, probe)),
        &|probe| {
            format!(
                "add to npf.conf: block in final proto tcp flags S/SA from <{table}> to any{}",
                probe.port_after(" port ")
            )
        },
    );
}
