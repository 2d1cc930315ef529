//! Ends all of a network's connections on Linux, for `-kill`.

use crate::base::network::Network;
use crate::firewall::refusal::{tolerate, Outcome};
use crate::firewall::tool::Tool;

/// Deleting the conntrack entry makes the rules apply to the connection's next packet, but a rule
/// that drops only SYNs would let that pass. So the local socket is closed too.
pub fn kill(network: Network) -> Outcome {
    let source = network.to_string();
    let (family, peer) =
        if network.is_ipv6() { ("ipv6", format!("[{source}]")) } else { ("ipv4", source.clone()) };
    let forgotten = Tool::named("conntrack").run(&["-D", "-f", family, "-s", &source], "");
    let closed = Tool::named("ss").run(&["-K", "-n", "-t", "dst", &peer], "");
    super::both(tolerate(forgotten, &[" 0 flow entries"]), closed.map(drop))
}
