//! A setup that has a configuration file, and scripts beside it.

use super::process::run;
use super::setup::Setup;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

impl Setup {
    /// In the text, `@` stands for the setup's folder.
    pub fn configured(text: &str) -> Self {
        let mut setup = Self::new("");
        setup.flags = format!("-c {}", setup.scratch.path("conf").display());
        setup.configure(text);
        setup
    }

    pub fn configure(&self, text: &str) {
        let _ = fs::remove_file(self.scratch.path("conf"));
        self.append("conf", &text.replace('@', self.scratch.path("").to_str().unwrap()));
    }

    pub fn append(&self, name: &str, text: &str) {
        let file =
            OpenOptions::new().append(true).create(true).mode(0o644).open(self.scratch.path(name));
        file.unwrap().write_all(text.as_bytes()).unwrap();
    }

    /// The script runs in the setup's folder. It is copied by another process: a file that this one
    /// held open for writing might not run.
    pub fn write_script(&self, name: &str, body: &str) {
        let text = format!("{name}.text");
        self.append(&text, &format!("#!/bin/sh\ncd \"${{0%/*}}\"\n{body}\n"));
        run(Command::new("install")
            .args(["-m", "755"])
            .args([text.as_str(), name].map(|it| self.scratch.path(it))));
    }
}
