//! The FreeBSD port, as far as it can be checked without a ports tree.

use crate::common::process::run;
use crate::common::scratch::Scratch;
use crate::common::{PROJECT, RLOCKOUT};
use crate::trial::find;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

fn port(name: &str) -> PathBuf {
    Path::new(PROJECT).join("examples/freebsd-port").join(name)
}

fn lines(path: PathBuf) -> Vec<String> {
    fs::read_to_string(path).unwrap().lines().map(String::from).collect()
}

#[test]
fn the_crates_and_checksums_are_those_of_the_lock_file() {
    let scratch = Scratch::new();
    run(Command::new(port("regenerate")).arg(scratch.path("")));
    for name in ["Makefile.crates", "distinfo"] {
        // `make makesum` adds the release's own archive.
        let [kept, fresh] = [port(name), scratch.path(name)].map(|path| {
            let mut lines = lines(path);
            lines.retain(|line| !line.starts_with("TIMESTAMP") && !line.contains("(rlockout-"));
            lines
        });
        assert_eq!(kept, fresh, "run examples/freebsd-port/regenerate");
    }
    let lock = fs::read_to_string(format!("{PROJECT}/Cargo.lock")).unwrap();
    assert_eq!(scratch.lines("Makefile.crates").len(), lock.matches("\nchecksum = ").count());
}

#[test]
fn the_version_is_the_crates() {
    let version = concat!("DISTVERSION=\t", env!("CARGO_PKG_VERSION"));
    assert!(lines(port("Makefile")).contains(&version.to_owned()));
}

/// A few variables stand in for the ports framework.
#[test]
#[ignore = "needs bmake"]
fn the_packing_list_names_what_is_staged() {
    let scratch = Scratch::new();
    let (here, prefix) = (scratch.path(""), scratch.path("stage/usr/local"));
    for folder in ["sbin", "share/man/man5", "share/man/man8"] {
        fs::create_dir_all(prefix.join(folder)).unwrap();
    }
    fs::create_dir(scratch.path("release")).unwrap();
    fs::copy(RLOCKOUT, scratch.path("release/rlockout")).unwrap();
    fs::write(scratch.path("sys.mk"), "").unwrap();
    let framework = format!(
        "WRKSRC={PROJECT}\nCARGO_TARGET_DIR=.\nSTAGEDIR=stage\nPREFIX=/usr/local\n\
         EXAMPLESDIR=/examples\nINSTALL_PROGRAM=install\nINSTALL_MAN=install\n\
         INSTALL_DATA=install\nCP=cp\nMKDIR=mkdir -p\n"
    );
    fs::write(scratch.path("bsd.port.mk"), framework).unwrap();
    run(Command::new("bmake")
        .args(["-m", here.to_str().unwrap(), "-f"])
        .arg(port("Makefile"))
        .args(["do-install", "do-install-EXAMPLES-on"])
        .current_dir(&here));

    let listed = lines(port("pkg-plist"));
    let uncompressed: Vec<_> = listed.iter().map(|name| name.trim_end_matches(".gz")).collect();
    assert_eq!(find(&prefix, &["-type", "f", "-printf", "%P\n"]), uncompressed);
    assert!(scratch.path("stage/examples/auth.log").exists());
}
