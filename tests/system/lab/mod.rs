//! A private network of hosts joined by a bridge. Each test builds its own.

pub mod filter;
pub mod firewall;
pub mod fleet;
mod host;
pub mod rsyslog;
pub mod sender;
pub mod ssh;
pub mod syslog_ng;
pub mod ulogd;

pub use host::{Connection, Family, Host, TIMED_OUT};

use crate::common::process::{run, Process};
use crate::common::scratch::Scratch;
use crate::common::PROJECT;
use std::cell::Cell;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

pub struct Lab {
    switch: Process,
    hosts: Cell<u8>,
    /// Every host sees this folder under the same path.
    pub scratch: Scratch,
}

impl Lab {
    pub fn new() -> Self {
        let script = "ip link add bridge0 up type bridge mcast_snooping 0; echo ready; exec cat";
        Self {
            switch: hold_namespaces(Command::new("unshare").args(["--net", "sh", "-ec", script])),
            hosts: Cell::new(0),
            scratch: Scratch::new(),
        }
    }

    /// The Nth host has the addresses 198.51.100.N and 2001:db8:N::1, so each is in a /64 of its own.
    pub fn host(&self, name: &str) -> Host {
        let number = self.hosts.get() + 1;
        self.hosts.set(number);
        let host = Host::boot(name, number, &self.scratch.path(name));
        self.on_switch(&format!(
            "ip link add port{number} up master bridge0 type veth peer name eth0 netns {}",
            host.holder_pid()
        ));
        host.join_network();
        host
    }

    /// Runs a script where the bridge is. The Nth host is plugged into `portN`.
    pub fn on_switch(&self, script: &str) -> String {
        run(Command::new("nsenter").args([
            "--target",
            &self.switch.pid(),
            "--net",
            "sh",
            "-ec",
            script,
        ]))
    }
}

/// The text of a file in `examples/`.
pub fn example(name: &str) -> String {
    std::fs::read_to_string(format!("{PROJECT}/examples/{name}")).expect(name)
}

/// Copies the files of a folder in `examples/` to /etc/rlockout, as root's own.
pub fn install_example(host: &Host, folder: &str) {
    host.sh(&format!(
        "mkdir /etc/rlockout; cp '{PROJECT}/examples/{folder}'/* /etc/rlockout; chmod -R go-w /etc/rlockout"
    ));
}

/// Starts a command that prints `ready` and then reads its input, so that it ends even if the
/// test is killed.
fn hold_namespaces(command: &mut Command) -> Process {
    let mut holder = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let mut greeting = String::new();
    BufReader::new(holder.0.stdout.as_mut().unwrap()).read_line(&mut greeting).unwrap();
    assert_eq!(greeting, "ready\n", "cannot make namespaces (not root?): {command:?}");
    holder
}

/// Sets up a folder of `examples/timed-bans` that counts packets. `load_rules` is a script.
pub fn start_packet_example(server: &Host, name: &str, load_rules: &str, more_flags: &str) {
    let folder = format!("timed-bans/{name}");
    install_example(server, &folder);
    server.sh(load_rules);
    let snippet = rsyslog::example_with_flags(&format!("{folder}/rsyslog.conf"), more_flags);
    rsyslog::start(server, &snippet);
    ulogd::start(server);
}
