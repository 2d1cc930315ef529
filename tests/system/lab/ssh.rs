//! Debian's OpenSSH server, with its stock configuration, and the client.

use super::rsyslog::AUTH_LOG;
use super::Host;
use crate::common::process::Process;
use crate::common::wait::{scaled, scaled_seconds, wait_until};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

pub const PORT: u16 = 22;
const USER: &str = "labuser";
const PASSWORD: &str = "right-password";
/// A guesser waits for one file to go before its first password, and for another before the rest.
const ASKPASS: &str = r#"#!/bin/sh
echo >>/run/prompts
if [ "$GUESSER" ]; then
    if mkdir "/run/guesser-$GUESSER"; then hold=/run/hold-first; else hold=/run/hold-rest; fi
    while [ -e $hold ]; do sleep 0.2; done
fi
echo "$PASSWORD"
"#;
const ECHO_TIMEOUT: Duration = Duration::from_secs(10);

/// Needs a syslog daemon that writes `AUTH_LOG`.
pub fn start_server(host: &Host) {
    host.sh(&format!(
        "useradd --no-create-home --home-dir / --shell /bin/sh {USER}
         echo {USER}:{PASSWORD} | chpasswd
         rm -f /etc/ssh/ssh_host_*
         ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
         mkdir /run/sshd
         /usr/sbin/sshd -h /etc/ssh/ssh_host_ed25519_key"
    ));
    host.wait_for_text(AUTH_LOG, "Server listening on :: port 22");
}

fn ssh(client: &Host, address: &str, password: &str) -> Command {
    ssh_with(client, address, password, &[])
}

/// ssh takes the first value that it is given for an option.
fn ssh_with(client: &Host, address: &str, password: &str, options: &[&str]) -> Command {
    if !client.succeeds("test -x /run/askpass") {
        client.write("/run/askpass", ASKPASS);
        client.sh("chmod +x /run/askpass");
    }
    let mut command = client.command("timeout");
    command.args([&scaled_seconds(120), "ssh", "-F", "none", "-l", USER]);
    for option in options.iter().chain(&[
        "PreferredAuthentications=password",
        "NumberOfPasswordPrompts=1",
        "StrictHostKeyChecking=no",
        "UserKnownHostsFile=/dev/null",
        "ConnectTimeout=10",
    ]) {
        command.args(["-o", option]);
    }
    command
        .arg(address)
        .env("SSH_ASKPASS", "/run/askpass")
        .env("SSH_ASKPASS_REQUIRE", "force")
        .env("PASSWORD", password);
    command
}

pub fn logs_in(client: &Host, address: &str) -> bool {
    ssh(client, address, PASSWORD).arg("true").output().unwrap().status.success()
}

/// Sends one wrong password on each of `count` connections, and waits until sshd has logged them.
#[track_caller]
pub fn guess(client: &Host, server: &Host, address: &str, count: usize) {
    let failures =
        || server.read(AUTH_LOG).matches(&format!("Failed password for {USER} ")).count();
    for _ in 0..count {
        let before = failures();
        // The client is not waited for, since a block may cut it off before it hears the reply.
        let mut command = ssh(client, address, "wrong-password");
        let _client = Process::spawn(command.arg("true").stderr(Stdio::null()));
        wait_until("sshd to log a wrong password", || failures() > before);
    }
}

/// Connections that each try six wrong passwords, when they are told to.
pub struct Guessers<'a> {
    client: &'a Host,
    connections: Vec<Process>,
}

impl<'a> Guessers<'a> {
    /// One after another, each up to its first prompt. `method` is ssh's name for a way to log in.
    pub fn connect(client: &'a Host, address: &str, method: &str, count: usize) -> Self {
        let method = format!("PreferredAuthentications={method}");
        client.sh("touch /run/hold-first /run/hold-rest; : >/run/prompts");
        let connect = |number: usize| {
            let options = [&method, "NumberOfPasswordPrompts=6"];
            let mut command = ssh_with(client, address, "wrong-password", &options);
            command.arg("true").env("GUESSER", number.to_string()).stderr(Stdio::null());
            let process = Process::spawn(&mut command);
            wait_until("a prompt", || client.read("/run/prompts").len() > number);
            process
        };
        Self { client, connections: (0..count).map(connect).collect() }
    }

    pub fn guess_once(&self) {
        self.client.sh(": >/run/prompts; rm /run/hold-first");
    }

    /// Lets them make their other guesses and end, and gives how many were answered in all: a
    /// password is asked for again after each answer but a connection's last.
    pub fn finish(mut self) -> usize {
        self.client.sh("rm /run/hold-rest");
        self.connections.iter_mut().for_each(|it| assert!(!it.wait().success()));
        self.client.read("/run/prompts").len()
    }
}

/// A logged-in connection that echoes what it is sent.
pub struct Session {
    client: Process,
    echoes: Receiver<String>,
}

impl Session {
    #[track_caller]
    pub fn open(client: &Host, address: &str) -> Self {
        let mut command = ssh(client, address, PASSWORD);
        command.arg("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut client = Process::spawn(&mut command);
        let output = BufReader::new(client.0.stdout.take().unwrap());
        let (sender, echoes) = mpsc::channel();
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let mut session = Self { client, echoes };
        assert!(session.is_alive(), "cannot log in to {address}");
        session
    }

    /// Whether a line makes the round trip. A reset and a silent drop both say no.
    pub fn is_alive(&mut self) -> bool {
        let input = self.client.0.stdin.as_mut().unwrap();
        input.write_all(b"ping\n").is_ok() && self.echoes.recv_timeout(scaled(ECHO_TIMEOUT)).is_ok()
    }
}
