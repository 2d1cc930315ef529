//! A BSD firewall played by a script from `tests/common/stand-ins`, where `common.sh` explains the files.

use super::scratch::Scratch;
use super::wait::wait_until;
use super::PROJECT;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

/// Fails the test when dropped, if the tool was ever called wrongly.
pub struct StandIn {
    kernel: Scratch,
    tool: &'static str,
}

impl StandIn {
    pub fn pf() -> Self {
        Self::new("pfctl")
    }

    pub fn freebsd_ipfw() -> Self {
        Self::new("ipfw")
    }

    pub fn dragonfly_ipfw() -> Self {
        let firewall = Self::new("ipfw");
        firewall.write("dragonfly", "");
        firewall
    }

    pub fn npf() -> Self {
        Self::new("npfctl")
    }

    fn new(tool: &'static str) -> Self {
        let firewall = Self { kernel: Scratch::new(), tool };
        for name in [tool, "common.sh", "address.awk", "tcpdrop", "procstat"] {
            firewall.link(name, name);
        }
        for name in ["ifconfig", "ip", "route", "sockstat", "ss", "sysctl"] {
            firewall.link("host-tool", name);
        }
        firewall.write("sockets", "");
        firewall
    }

    /// A link, because running a fresh copy fails with ETXTBSY when another thread has just forked.
    fn link(&self, script: &str, name: &str) {
        symlink(format!("{PROJECT}/tests/common/stand-ins/{script}"), self.kernel.path(name))
            .unwrap();
    }

    /// The variable that has the program run these stand-ins in place of the machine's own tools.
    pub fn environment(&self) -> [(&'static str, PathBuf); 1] {
        [("RLOCKOUT_TOOL_DIRECTORY", self.kernel.path(""))]
    }

    pub fn path(&self) -> PathBuf {
        self.kernel.path(self.tool)
    }

    pub fn write(&self, file: &str, text: &str) {
        fs::write(self.kernel.path(file), text).unwrap();
    }

    pub fn remove(&self, file: &str) {
        fs::remove_file(self.kernel.path(file)).unwrap();
    }

    pub fn sorted(&self, file: &str) -> Vec<String> {
        let mut lines = self.kernel.lines(file);
        lines.sort();
        lines
    }

    pub fn create_table(&self, name: &str, entries: &[&str]) {
        let text: String = entries.iter().map(|entry| format!("{entry}\n")).collect();
        // Renamed, so that a tool which is running never lists half of it.
        self.write("new-table", &text);
        fs::rename(self.kernel.path("new-table"), self.kernel.path(&format!("table.{name}")))
            .unwrap();
    }

    pub fn table(&self, name: &str) -> Vec<String> {
        self.sorted(&format!("table.{name}"))
    }

    /// Makes changes hang until `release`.
    pub fn hold(&self) {
        self.write("hold", "");
    }

    #[track_caller]
    pub fn wait_until_held(&self) {
        wait_until("the tool to be called", || self.kernel.path("held").exists());
    }

    pub fn release(&self) {
        self.remove("hold");
    }

    /// A zombie still takes signals, so this waits until every call has been reaped.
    #[track_caller]
    pub fn wait_until_reaped(&self) {
        let any_is_left = r#"for pid; do kill -0 "$pid" 2>/dev/null && exit; done"#;
        wait_until("every call of the tool to be reaped", || {
            let pids = self.kernel.lines("pids");
            assert!(!pids.is_empty(), "the tool was never called");
            !Command::new("sh")
                .args(["-c", any_is_left, "sh"])
                .args(pids)
                .status()
                .unwrap()
                .success()
        });
    }

    /// Every command line, in order.
    pub fn calls(&self) -> Vec<String> {
        self.kernel.lines("calls")
    }

    /// How many times the tool was asked to add something.
    pub fn add_calls(&self) -> usize {
        self.calls().iter().filter(|call| call.contains("add")).count()
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        let misuse = self.kernel.lines("misuse");
        if std::thread::panicking() {
            println!("calls: {:#?}\nmisuse: {misuse:#?}", self.kernel.lines("calls"));
        } else {
            assert!(misuse.is_empty(), "{} was misused: {misuse:#?}", self.tool);
        }
    }
}
