//! What the Linux back ends share.

use super::tool::Tool;
use super::{tolerate, Outcome};
use crate::network::Network;

/// Forgetting a connection makes the firewall judge its next packet afresh, but a rule that drops
/// only SYNs would let that pass. So the local socket is closed too.
pub fn kill(network: Network) -> Outcome {
    let source = network.to_string();
    let (family, peer) =
        if network.is_ipv6() { ("ipv6", format!("[{source}]")) } else { ("ipv4", source.clone()) };
    let forgotten = Tool::named("conntrack").run(&["-D", "-f", family, "-s", &source], "");
    let closed = Tool::named("ss").run(&["-K", "-n", "-t", "dst", &peer], "");
    tolerate(forgotten, &[" 0 flow entries"]).and(closed.map(drop))
}
