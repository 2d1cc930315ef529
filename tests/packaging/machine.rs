//! A throw-away Debian host: systemd and journald in namespaces, with the package to hand.

use crate::common::process::{run, Process};
use crate::common::scratch::Scratch;
use crate::common::wait::wait_until;
use crate::common::PROJECT;
use crate::installed::find;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

/// The path of the package, which the documented command builds at first use.
pub static PACKAGE: LazyLock<String> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("debian");
    let _ = fs::remove_dir_all(&folder);
    run(Command::new(format!("{PROJECT}/examples/packaging/debian/build")).arg(&folder));
    let [package] = find(&folder, &["-type", "f"]).try_into().unwrap();
    package
});

pub struct Machine {
    holder: Process,
    systemd_pid: String,
    _scratch: Scratch,
}

impl Machine {
    /// The package is installed from /tmp/rlockout.deb, and not enabled.
    pub fn with_package() -> Self {
        let package = File::open(&*PACKAGE).unwrap();
        let machine = Self::boot();
        run(machine.shell("cat >/tmp/rlockout.deb; dpkg -i /tmp/rlockout.deb").stdin(package));
        machine
    }

    fn boot() -> Self {
        let scratch = Scratch::new();
        let mut holder = Process::spawn(
            Command::new("bash")
                .arg(format!("{PROJECT}/tests/packaging/boot.sh"))
                .arg(scratch.path("machine"))
                .stdin(Stdio::piped())
                .stdout(Stdio::piped()),
        );
        let mut pid = String::new();
        BufReader::new(holder.0.stdout.as_mut().unwrap()).read_line(&mut pid).unwrap();
        assert!(!pid.is_empty(), "cannot start systemd in namespaces (not root?)");
        let machine = Self { holder, systemd_pid: pid.trim().into(), _scratch: scratch };
        machine
            .wait_for("systemctl is-active multi-user.target systemd-journald; test -S /dev/log");
        machine
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command
            .args(["--target", &self.systemd_pid, "--all", "sh", "-ec", script])
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        command
    }

    /// Runs a script that has to succeed, and returns its trimmed output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        run(&mut self.shell(script)).trim().into()
    }

    pub fn succeeds(&self, script: &str) -> bool {
        self.shell(script).output().unwrap().status.success()
    }

    #[track_caller]
    pub fn wait_for(&self, script: &str) {
        wait_until(script, || self.succeeds(script));
    }

    pub fn property(&self, name: &str) -> String {
        self.sh(&format!("systemctl show --value --property {name} rlockout"))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            if let Ok(output) =
                self.shell("journalctl -a -n 60; rlockout -status; rlockout -check").output()
            {
                println!("--- journal\n{}", String::from_utf8_lossy(&output.stdout));
            }
        }
        // Not killed: the script has a control group to remove.
        drop(self.holder.0.stdin.take());
        let _ = self.holder.0.wait();
    }
}
