//! What the Linux back ends share.

use super::tool::Tool;
use super::{tolerate, Outcome};
use crate::network::Network;

/// Forgetting a connection makes the firewall judge its next packet afresh, but a packet going out
/// first would have it tracked again. So the local socket is closed too, where ss can do that.
pub fn kill(network: Network) -> Outcome {
    let source = network.to_string();
    let family = if network.is_ipv6() { "ipv6" } else { "ipv4" };
    let forgotten = Tool::named("conntrack").run(&["-D", "-f", family, "-s", &source], "");
    let peer = match network.is_ipv6() {
        true => format!("[{}]/{}", network.address(), network.length()),
        false => source,
    };
    let _ = Tool::named("ss").run(&["-K", "-n", "-t", "dst", &peer], "");
    tolerate(forgotten, &[" 0 flow entries"])
}
