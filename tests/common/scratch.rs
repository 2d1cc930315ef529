//! A folder that lasts as long as one test.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

pub struct Scratch(PathBuf);

impl Scratch {
    /// Not under `target/`: socket paths must be short, and `-tool` splits at spaces.
    /// No name is used twice, since a process that a failed test has left may still write there.
    pub fn new() -> Self {
        static NEXT_SERIAL: AtomicU32 = AtomicU32::new(0);
        loop {
            let serial = NEXT_SERIAL.fetch_add(1, Ordering::Relaxed);
            let name = format!("rlockout-{}-{serial}", std::process::id());
            let path = std::env::temp_dir().join(name);
            match fs::create_dir(&path) {
                Ok(()) => return Self(path),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => panic!("{}: {error}", path.display()),
            }
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// A file that is not there yet has no lines.
    pub fn lines(&self, name: &str) -> Vec<String> {
        match fs::read_to_string(self.path(name)) {
            Ok(text) => text.lines().map(String::from).collect(),
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            Err(error) => panic!("{name}: {error}"),
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Moved first, so that such a process cannot add a file while the folder is being emptied.
        let aside = self.0.with_extension("old");
        let _ = fs::remove_dir_all(fs::rename(&self.0, &aside).map_or(&self.0, |()| &aside));
    }
}
