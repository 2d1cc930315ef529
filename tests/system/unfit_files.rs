//! A state file that cannot be written, and a configuration file that anyone can.

use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::rsyslog;
use crate::lab::{Family, Knock, Lab};

const EX_CONFIG: i32 = 78;
const SYSLOG: &str = "/var/log/syslog";

/// `spoil` is a script that makes /run/state unfit for writing.
fn warns_once_and_still_blocks(spoil: &str, cause: &str) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    server.sh(&format!("mkdir /run/state; {spoil}"));
    rsyslog::start(&server, "");
    let mut filter = Filter::start(&server, "-nft lockout -ban 1h -state /run/state/lockout.state");

    // Each ban tries to save, and so does the exit.
    for address in ["203.0.113.7", "203.0.113.8", &guesser.address(Family::V4)] {
        filter.block(address);
    }
    assert_eq!(guesser.knock(&server.address(Family::V4), 22), Knock::Dropped);
    filter.finish();

    server.sh("logger the filter has exited");
    server.wait_for_text(SYSLOG, "the filter has exited");
    let log = server.read(SYSLOG);
    let warnings: Vec<&str> = log.lines().filter(|line| line.contains("rlockout[")).collect();
    assert!(matches!(warnings[..], [only] if only.contains(cause)), "{warnings:#?}");
}

#[test]
#[ignore = "needs root"]
fn a_full_disk() {
    warns_once_and_still_blocks(
        "mount -t tmpfs -o size=16k,mode=755 tmpfs /run/state; head -c 16k /dev/zero >/run/state/filler",
        "No space left on device",
    );
}

#[test]
#[ignore = "needs root"]
fn a_read_only_state_directory() {
    warns_once_and_still_blocks(
        "mount -t tmpfs -o ro,mode=755 tmpfs /run/state",
        "Read-only file system",
    );
}

#[test]
#[ignore = "needs root"]
fn root_refuses_a_configuration_that_others_can_write() {
    const FILE: &str = "/etc/rlockout.conf";
    let lab = Lab::new();
    let server = lab.host("server");
    server.write(FILE, "NFT lockout\n");
    let run_after = |change: &str| {
        server.sh(&format!("chown root {FILE}; chmod 644 {FILE}; {change} {FILE}"));
        server.command("rlockout").args(["-c", FILE]).output().unwrap()
    };

    for change in ["chmod o+w", "chmod g+w", "chown nobody"] {
        let output = run_after(change);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(EX_CONFIG), "{change}: {complaint}");
        assert!(complaint.contains(FILE) && complaint.contains("can write it"), "{complaint}");
        assert_eq!(Firewall::Nft.listing(&server), "");
    }
    assert!(run_after("chmod go-w").status.success());
    assert!(Firewall::Nft.listing(&server).contains("table inet lockout"));
}

#[test]
#[ignore = "needs root"]
fn root_can_operate_on_the_state_of_a_filter_that_is_not_root() {
    let lab = Lab::new();
    let host = lab.host("server");
    let flags = "-pf lockout -tool true -state /var/lib/guard/state";
    let guess = format!("echo 'Mar  5 01:02:03 gate sshd[1]: Invalid user a from 203.0.113.5' | setpriv --reuid nobody rlockout {flags}");
    host.sh(&format!(
        "install -d -o nobody /var/lib/guard; rlockout {flags} -unblock 203.0.113.9; {guess}"
    ));
    host.sh(&format!("rlockout {flags} -unblock 203.0.113.9; {guess}"));
    assert!(host.sh(&format!("rlockout {flags} -status")).contains("2 lines, 2 failures"));
    assert_eq!(host.sh("stat -c %U:%a /var/lib/guard/state").trim(), "nobody:600");
}
