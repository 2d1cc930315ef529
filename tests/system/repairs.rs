//! Someone else changes the firewall. A ban always comes back. A block without a ban time comes
//! back if its table was lost, and stays out if it was taken out.

use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::scaled;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::{example, rsyslog, Connection, Family, Host, Lab};
use std::time::{Duration, Instant, SystemTime};

const HOUR: Duration = Duration::from_secs(3600);
/// Far more than a repair takes, yet too short for the periodic look at the firewall to do it.
const AFTER_A_FAILURE: Duration = Duration::from_secs(25);
/// The promised minute, and some more for a busy machine.
const WITHOUT_INPUT: Duration = Duration::from_secs(75);

/// Blocked without a ban time.
const UNTIMED: &str = "203.0.113.1";
const BANNED: &str = "203.0.113.2";
/// Blocked too, and the only one to fail again.
const PERSISTENT: &str = "203.0.113.3";
const BLOCKED_LATER: &str = "203.0.113.4";

#[derive(Clone, Copy)]
enum Damage {
    FlushRuleset,
    FlushTable,
    /// What `systemctl reload nftables` does where the administrator has a table of their own.
    Reload,
    FlushSet,
    DeleteElements,
    DestroyIpsets,
    RemakeIpsets,
    FlushIpsets,
    DeleteIpsetEntries,
}

impl Damage {
    fn firewall(self) -> Firewall {
        match self {
            Self::FlushRuleset | Self::FlushTable | Self::FlushSet | Self::DeleteElements => {
                Firewall::Nft
            }
            Self::Reload => Firewall::OwnNftTable,
            Self::DestroyIpsets
            | Self::RemakeIpsets
            | Self::FlushIpsets
            | Self::DeleteIpsetEntries => Firewall::Ipset,
        }
    }

    fn apply(self, host: &Host) {
        let destroy = "iptables -F; ip6tables -F; iptables -t mangle -F; ip6tables -t mangle -F; ipset destroy";
        host.sh(&match self {
            Self::FlushRuleset => "nft flush ruleset".into(),
            Self::FlushTable => "nft flush table inet lockout".into(),
            Self::Reload => "{ echo flush ruleset; cat /etc/lockout.nft; } | nft -f -".into(),
            Self::FlushSet => "nft flush set inet lockout host4".into(),
            Self::DeleteElements => {
                format!("nft delete element inet lockout host4 '{{ {UNTIMED}, {BANNED} }}'")
            }
            Self::DestroyIpsets => destroy.into(),
            Self::RemakeIpsets => format!("{destroy}\n{}", example("linux/ipset/lockout.sh")),
            Self::FlushIpsets => "ipset flush".into(),
            Self::DeleteIpsetEntries => {
                format!("ipset del lockout {UNTIMED}; ipset del lockout {BANNED}")
            }
        });
    }

    /// The iptables rules are the administrator's to put back.
    fn add_lost_rules(self, host: &Host) {
        if let Self::DestroyIpsets = self {
            host.sh("iptables -I INPUT -p tcp -m set --match-set lockout src -j DROP
                     ip6tables -I INPUT -p tcp -m set --match-set lockout6 src -j DROP");
        }
    }
}

fn boot(lab: &Lab, firewall: Firewall) -> Host {
    let server = lab.host("server");
    firewall.load_rules(&server);
    rsyslog::start(&server, "");
    server
}

/// Waits until the sets hold the addresses, and a rule drops from them if that is the filter's job.
#[track_caller]
fn wait_for_repair(firewall: Firewall, host: &Host, addresses: &[&str], timeout: Duration) {
    let deadline = Instant::now() + scaled(timeout);
    let wanted = addresses.iter().map(|address| address.parse().unwrap()).collect();
    let has_rules =
        || matches!(firewall, Firewall::Ipset) || firewall.listing(host).contains(" drop");
    while !(firewall.members(host).is_superset(&wanted) && has_rules()) {
        assert!(Instant::now() < deadline, "not all of {addresses:?}:\n{}", firewall.listing(host));
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// `ban` is the filter's flag, if any.
fn assert_a_lost_table_returns(damage: Damage, ban: &str) {
    let (lab, firewall) = (Lab::new(), damage.firewall());
    let server = boot(&lab, firewall);
    let [guesser, bystander] = ["guesser", "bystander"].map(|name| lab.host(name));
    let mut filter = Filter::start(&server, &firewall.flags(ban));
    for family in [Family::V4, Family::V6] {
        filter.feed(&attacks(&[guesser.address(family)]));
        rsyslog::wait_for_block(&server, &guesser.network(family));
    }
    filter.block(PERSISTENT);

    damage.apply(&server);
    filter.feed(&wrong_passwords(PERSISTENT, 1));
    let blocked = [&guesser.address(Family::V4), PERSISTENT];
    wait_for_repair(firewall, &server, &blocked, AFTER_A_FAILURE);
    // Changes are made in order, so the repair is whole once this is in.
    filter.block(BLOCKED_LATER);
    damage.add_lost_rules(&server);
    for family in [Family::V4, Family::V6] {
        assert_eq!(guesser.connect(&server.address(family), 22), Connection::Dropped);
        assert_eq!(bystander.connect(&server.address(family), 22), Connection::Refused);
    }
    filter.finish();
    assert_eq!(server.read(rsyslog::AUTH_LOG).matches("]: blocked ").count(), 4);
}

fn assert_a_lost_table_returns_with_and_without_a_ban_time(damage: Damage) {
    assert_a_lost_table_returns(damage, "");
    assert_a_lost_table_returns(damage, "-ban 1h");
}

#[test]
#[ignore = "needs root"]
fn blocks_return_after_nft_flush_ruleset() {
    assert_a_lost_table_returns_with_and_without_a_ban_time(Damage::FlushRuleset);
}

#[test]
#[ignore = "needs root"]
fn blocks_return_after_nft_flush_table() {
    assert_a_lost_table_returns_with_and_without_a_ban_time(Damage::FlushTable);
}

#[test]
#[ignore = "needs root"]
fn blocks_return_after_a_reload_of_nftables() {
    assert_a_lost_table_returns_with_and_without_a_ban_time(Damage::Reload);
}

#[test]
#[ignore = "needs root"]
fn blocks_return_after_the_ipsets_are_destroyed() {
    assert_a_lost_table_returns_with_and_without_a_ban_time(Damage::DestroyIpsets);
}

#[test]
#[ignore = "needs root"]
fn blocks_return_after_the_ipsets_are_destroyed_and_made_again() {
    assert_a_lost_table_returns_with_and_without_a_ban_time(Damage::RemakeIpsets);
}

/// Starts a filter that knows both kinds of block.
fn block_all_three(firewall: Firewall, server: &Host) -> Filter<'_> {
    let mut filter = Filter::start(server, &firewall.flags(""));
    filter.block(UNTIMED);
    filter.finish();
    let mut filter = Filter::start(server, &firewall.flags("-ban 1h"));
    filter.block(BANNED);
    filter.block(PERSISTENT);
    assert!(firewall.holds(server, UNTIMED));
    filter
}

/// `loss` then takes the whole table, first under the filter and then between two runs.
fn assert_only_the_bans_return(removal: Damage, loss: Damage) {
    let (lab, firewall) = (Lab::new(), removal.firewall());
    let server = boot(&lab, firewall);
    let mut filter = block_all_three(firewall, &server);

    for (damage, latecomer) in [(removal, BLOCKED_LATER), (loss, "203.0.113.5")] {
        damage.apply(&server);
        filter.feed(&wrong_passwords(PERSISTENT, 1));
        wait_for_repair(firewall, &server, &[BANNED, PERSISTENT], AFTER_A_FAILURE);
        filter.block(latecomer);
        assert!(!firewall.holds(&server, UNTIMED));
        assert!(firewall.time_left(&server, BANNED) <= HOUR);
    }
    filter.finish();

    loss.apply(&server);
    Filter::start(&server, &firewall.flags("-ban 1h")).finish();
    assert!(firewall.holds(&server, BANNED) && !firewall.holds(&server, UNTIMED));
}

#[test]
#[ignore = "needs root"]
fn only_bans_return_after_nft_flush_set() {
    assert_only_the_bans_return(Damage::FlushSet, Damage::FlushRuleset);
}

#[test]
#[ignore = "needs root"]
fn only_bans_return_after_nft_delete_element() {
    assert_only_the_bans_return(Damage::DeleteElements, Damage::FlushRuleset);
}

#[test]
#[ignore = "needs root"]
fn only_bans_return_after_ipset_flush() {
    assert_only_the_bans_return(Damage::FlushIpsets, Damage::DestroyIpsets);
}

#[test]
#[ignore = "needs root"]
fn only_bans_return_after_ipset_del() {
    assert_only_the_bans_return(Damage::DeleteIpsetEntries, Damage::RemakeIpsets);
}

#[test]
#[ignore = "needs root"]
fn a_block_taken_out_between_two_runs_stays_out() {
    for (removal, loss) in
        [(Damage::FlushSet, Damage::FlushRuleset), (Damage::FlushIpsets, Damage::DestroyIpsets)]
    {
        let (lab, firewall) = (Lab::new(), removal.firewall());
        let server = boot(&lab, firewall);
        let mut filter = Filter::start(&server, &firewall.flags(""));
        filter.block(UNTIMED);
        filter.finish();

        removal.apply(&server);
        let mut filter = Filter::start(&server, &firewall.flags(""));
        filter.block(BLOCKED_LATER);
        filter.finish();
        assert!(!firewall.holds(&server, UNTIMED));

        loss.apply(&server);
        Filter::start(&server, &firewall.flags("")).finish();
        assert!(firewall.holds(&server, BLOCKED_LATER) && !firewall.holds(&server, UNTIMED));
    }
}

/// A state file with blocks that have no ban time, each of the given age.
fn state_with_old_blocks(blocks: &[(&str, Duration)]) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let mut state = format!("rlockout state 1\nsaved {} 0 -\nkey 1 2\n", now.as_millis());
    for &(address, age) in blocks {
        let [since, until] = [now - age, now - age + 24 * HOUR].map(|it| it.as_millis());
        state += &format!(
            "block {address} untimed {since} {until} {since} {since} 0 0 5 0 sshd.password\n"
        );
    }
    state + "end\n"
}

/// The table is lost under the filter, after a clean exit, and after a kill.
fn assert_the_rest_of_the_day_returns(damage: Damage) {
    const YESTERDAYS: &str = "203.0.113.9";
    let (lab, firewall) = (Lab::new(), damage.firewall());
    let server = boot(&lab, firewall);
    let state = state_with_old_blocks(&[(UNTIMED, 20 * HOUR), (YESTERDAYS, 25 * HOUR)]);
    server.write("/run/state", &state);
    let flags = firewall.flags("-state /run/state");
    server.sh(&format!("rlockout {}", firewall.flags("-state none")));
    server.sh(&match firewall {
        Firewall::Ipset => format!("ipset add lockout {UNTIMED} timeout 14400"),
        _ => format!("nft add element inet lockout host4 '{{ {UNTIMED} timeout 4h }}'"),
    });
    let see_it_return = || {
        wait_for_repair(firewall, &server, &[UNTIMED, PERSISTENT], AFTER_A_FAILURE);
        let left = firewall.time_left(&server, UNTIMED);
        assert!(3 * HOUR < left && left <= 4 * HOUR, "{left:?}");
        assert!(firewall.time_left(&server, PERSISTENT) > 23 * HOUR);
        assert!(!firewall.holds(&server, YESTERDAYS));
    };

    let mut filter = Filter::start(&server, &flags);
    filter.block(PERSISTENT);
    damage.apply(&server);
    filter.feed(&wrong_passwords(PERSISTENT, 1));
    see_it_return();
    filter.finish();

    damage.apply(&server);
    let mut filter = Filter::start(&server, &flags);
    see_it_return();
    filter.block(BLOCKED_LATER);
    filter.kill();

    damage.apply(&server);
    let _filter = Filter::start(&server, &flags);
    see_it_return();
}

#[test]
#[ignore = "needs root"]
fn the_rest_of_the_day_returns_after_nft_flush_ruleset() {
    assert_the_rest_of_the_day_returns(Damage::FlushRuleset);
}

#[test]
#[ignore = "needs root"]
fn the_rest_of_the_day_returns_after_nft_flush_table() {
    assert_the_rest_of_the_day_returns(Damage::FlushTable);
}

#[test]
#[ignore = "needs root"]
fn the_rest_of_the_day_returns_after_a_reload_of_nftables() {
    assert_the_rest_of_the_day_returns(Damage::Reload);
}

#[test]
#[ignore = "needs root"]
fn the_rest_of_the_day_returns_after_the_ipsets_are_destroyed() {
    assert_the_rest_of_the_day_returns(Damage::DestroyIpsets);
}

#[test]
#[ignore = "needs root"]
fn the_rest_of_the_day_returns_after_the_ipsets_are_destroyed_and_made_again() {
    assert_the_rest_of_the_day_returns(Damage::RemakeIpsets);
}

/// One test with a host for each case, so that they all wait out the same minute.
#[test]
#[ignore = "needs root"]
fn the_firewall_is_repaired_without_any_input() {
    let lab = Lab::new();
    let guesser = lab.host("guesser");
    let address = guesser.address(Family::V4);
    let cases = [
        (Damage::FlushRuleset, ""),
        (Damage::FlushTable, "-ban 1h"),
        (Damage::FlushSet, "-ban 1h"),
        (Damage::Reload, ""),
        (Damage::RemakeIpsets, ""),
        (Damage::FlushIpsets, "-ban 1h"),
    ];
    let servers: Vec<Host> = (0..cases.len()).map(|n| lab.host(&format!("server{n}"))).collect();
    let mut filters = Vec::new();
    for (server, (damage, ban)) in servers.iter().zip(cases) {
        damage.firewall().load_rules(server);
        rsyslog::start(server, "");
        let mut filter = Filter::start(server, &damage.firewall().flags(ban));
        filter.block(&address);
        damage.apply(server);
        filters.push((filter, Instant::now()));
    }

    for ((server, (damage, _)), (_, damaged)) in servers.iter().zip(cases).zip(&filters) {
        let timeout = WITHOUT_INPUT.saturating_sub(damaged.elapsed());
        wait_for_repair(damage.firewall(), server, &[&address], timeout);
    }
    std::thread::scope(|scope| {
        for target in servers.iter().map(|server| server.address(Family::V4)) {
            let guesser = &guesser;
            scope.spawn(move || assert_eq!(guesser.connect(&target, 22), Connection::Dropped));
        }
    });
}
