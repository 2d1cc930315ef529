//! A site that has a configuration file, and scripts beside it.

use super::process::run;
use super::site::Site;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

impl Site {
    /// In the text, `@` stands for the site's folder.
    pub fn configured(text: &str) -> Self {
        let mut site = Self::new("");
        site.flags = format!("-c {}", site.scratch.path("conf").display());
        site.configure(text);
        site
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

    /// The script runs in the site's folder. It is copied by another process: a file that this one
    /// held open for writing might not run.
    pub fn write_script(&self, name: &str, body: &str) {
        let text = format!("{name}.text");
        self.append(&text, &format!("#!/bin/sh\ncd \"${{0%/*}}\"\n{body}\n"));
        run(Command::new("install")
            .args(["-m", "755"])
            .args([text.as_str(), name].map(|it| self.scratch.path(it))));
    }
}
