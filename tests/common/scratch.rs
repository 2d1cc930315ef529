//! A folder that lasts as long as one test.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

pub struct Scratch(PathBuf);

impl Scratch {
    /// Not under `target/`: socket paths must be short, and `-tool` splits at spaces.
    pub fn new() -> Self {
        for serial in 0.. {
            let name = format!("rlockout-{}-{serial}", std::process::id());
            let path = std::env::temp_dir().join(name);
            match fs::create_dir(&path) {
                Ok(()) => return Self(path),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => panic!("{}: {error}", path.display()),
            }
        }
        unreachable!()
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
        let _ = fs::remove_dir_all(&self.0);
    }
}
