//! Inspects our nft table for `-check`: whether it has its sets, and rules that drop from them.

use super::listing::{default_timeout, definition, drops, set_name};
use super::{coverage, rules};
use crate::base::network::Network;
use crate::firewall::chains::Verdict;
use crate::firewall::coverage::NewConnection;
use crate::firewall::inspection::{Expiry, Inspection};
use std::collections::BTreeSet;

/// `masks` are those of the sets that the table should have.
pub fn inspect(table: &str, outline: &str, masks: &BTreeSet<Network>, inspection: &mut Inspection) {
    let sets_where = |holds: &dyn Fn(&str) -> bool| -> Vec<String> {
        masks.iter().map(|&mask| set_name(mask)).filter(|set| holds(set)).collect()
    };
    let for_input = rules::without_forward(outline);
    let missing = sets_where(&|set| definition(outline, set).is_none()).join(", ");
    let unused = sets_where(&|set| !drops(&for_input, set)).join(", ");
    let start = format!("rlockout -nft {table} < /dev/null");

    inspection.require(
        !outline.contains("flags dormant"),
        "nftables is on",
        format!("the table inet {table} is dormant; run nft add table inet {table}"),
    );
    inspection.require(
        missing.is_empty(),
        format!("the table inet {table} has its sets"),
        format!("the table inet {table} has no set {missing}; start the filter once: {start}"),
    );
    if missing.is_empty() {
        let chain = format!("nft add chain inet {table} {} '{}'", rules::INPUT, rules::INPUT_HOOK);
        inspection.require(
            unused.is_empty(),
            "rules drop from them",
            format!("no rule drops from {unused}; have the filter add its own: {chain}; {start}"),
        );
    }
    if missing.is_empty() && unused.is_empty() {
        let weakest = |connection: NewConnection| {
            let masks = masks.iter().filter(|mask| mask.is_ipv6() == connection.is_ipv6);
            let verdicts =
                masks.map(|&mask| coverage::verdict(outline, &set_name(mask), connection));
            verdicts.min_by_key(|it| it.drops)
        };
        inspection.coverage(&|connection| Some(weakest(connection)?.drops), &|connection| {
            let cause = weakest(connection).map_or("", Verdict::cause);
            let port = connection.port_after(" tcp dport ");
            format!(
                "{cause}in the table inet {table}, have an input chain drop{port} from each set"
            )
        });
    }
    if rules::our_masks(outline).next().is_some() {
        let ports = "the published ports of containers";
        inspection.require(
            !rules::lacks_forward(outline),
            format!("rules cover {ports}"),
            format!("no rule covers {ports}; have the filter add its own: {start}"),
        );
    }
    let has_no_timeout =
        |set: &str| definition(outline, set).is_some() && default_timeout(outline, set).is_none();
    inspection.expiry = match sets_where(&has_no_timeout).first() {
        Some(set) => Expiry::cron(set, format!("nft flush set inet {table} {set}")),
        None => Expiry::Kernel("the sets' timeout"),
    };
}
