//! The FreeBSD port, as far as it can be checked without a ports tree.

use crate::common::process::run;
use crate::common::scratch::Scratch;
use crate::common::{PROJECT, RLOCKOUT};
use crate::installed::find;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

fn port(name: &str) -> PathBuf {
    Path::new(PROJECT).join("examples/packaging/freebsd-port").join(name)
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
        assert_eq!(kept, fresh, "run examples/packaging/freebsd-port/regenerate");
    }
    let lock = fs::read_to_string(format!("{PROJECT}/Cargo.lock")).unwrap();
    assert_eq!(scratch.lines("Makefile.crates").len(), lock.matches("\nchecksum = ").count());
}

#[test]
fn the_version_is_the_crates() {
    let version = concat!("DISTVERSION=\t", env!("CARGO_PKG_VERSION"));
    assert!(lines(port("Makefile")).contains(&version.to_owned()));
}

/// Runs bmake in the port's folder, with `bsd.port.mk` from this one.
fn make(work: &Scratch, arguments: &[&str]) -> String {
    fs::write(work.path("sys.mk"), "").unwrap();
    run(Command::new("bmake")
        .args(["-m", &format!("{PROJECT}/tests/packaging"), "-m"])
        .arg(work.path(""))
        .arg(format!("WRKDIR={}", work.path("").display()))
        .args(arguments)
        .current_dir(port("")))
}

fn words_of(variable: &str) -> Vec<String> {
    let value = make(&Scratch::new(), &["-V", &format!("${{{variable}}}")]);
    value.split_whitespace().map(String::from).collect()
}

/// Patches and stages a copy of the sources, in which only `profile` has been built.
fn stage(profile: &str, prefix: &str, variables: &[&str]) -> (Scratch, PathBuf) {
    let work = Scratch::new();
    let staged = work.path(&format!("stage{prefix}"));
    let built = work.path("target").join(profile);
    for folder in ["sbin", "share/man/man5", "share/man/man8"] {
        fs::create_dir_all(staged.join(folder)).unwrap();
    }
    fs::create_dir_all(&built).unwrap();
    fs::write(built.join("rlockout"), profile).unwrap();
    fs::create_dir(work.path("source")).unwrap();
    run(Command::new("cp")
        .args(["-R", "man", "examples"])
        .arg(work.path("source"))
        .current_dir(PROJECT));
    let prefix = format!("PREFIX={prefix}");
    let goals = [&prefix, "post-patch", "do-install", "do-install-EXAMPLES-on"];
    make(&work, &[variables, &goals].concat());
    (work, staged)
}

#[test]
#[ignore = "needs bmake"]
fn the_ports_own_tarball_is_fetched_with_the_crates() {
    let files = words_of("DISTFILES");
    assert_eq!(files[0], concat!("rlockout-", env!("CARGO_PKG_VERSION"), ".tar.gz"));
    assert_eq!(files.len(), 1 + lines(port("Makefile.crates")).len());
}

#[test]
#[ignore = "needs bmake"]
fn the_packing_list_names_what_is_staged_and_the_examples_serve_a_bsd() {
    let (_work, staged) = stage("release", "/opt", &[]);
    let files = find(&staged, &["-type", "f", "-printf", "%P\n"]);
    let (examples, others): (Vec<_>, Vec<_>) =
        files.iter().map(String::as_str).partition(|name| name.starts_with("share/examples/"));
    let listed = lines(port("pkg-plist"));
    assert_eq!(others, Vec::from_iter(listed.iter().map(|name| name.trim_end_matches(".gz"))));
    assert!(examples.contains(&"share/examples/rlockout/bsd/pf.conf"));

    for name in &files {
        let text = fs::read_to_string(staged.join(name)).unwrap();
        // The framework's checks refuse an interpreter that the base system lacks.
        assert!(!text.starts_with("#!") || text.starts_with("#!/bin/sh\n"), "{name}");
        if examples.contains(&name.as_str()) && !name.ends_with(".md") {
            for word in ["iptables", "nft", "rsyslog", "journalctl", "/usr/local/s"] {
                assert!(!text.contains(word), "{name} has {word}");
            }
        }
    }
}

#[test]
#[ignore = "needs bmake"]
fn a_debug_build_is_staged() {
    let (_work, staged) = stage("debug", "/usr/local", &["WITH_DEBUG=yes"]);
    assert_eq!(fs::read_to_string(staged.join("sbin/rlockout")).unwrap(), "debug");
}

#[test]
#[ignore = "needs bmake"]
fn the_readers_user_and_group_are_created() {
    let usage = run(Command::new(RLOCKOUT).arg("-h"));
    let [user, group] = [("USERS", "UID_FILES"), ("GROUPS", "GID_FILES")].map(|(names, files)| {
        let [name] = <[String; 1]>::try_from(words_of(names)).expect(names);
        assert!(usage.contains(&format!("({name}, or else nobody)")), "{name}");
        let entry = lines(words_of(files).pop().unwrap().into()).remove(0);
        assert!(entry.starts_with(&format!("{name}:*:")), "{entry}");
        Vec::from_iter(entry.split(':').map(String::from))
    });
    assert_eq!((user.len(), group.len(), &user[3]), (10, 4, &group[2]));
}

#[test]
#[ignore = "needs bmake"]
fn every_template_is_filled_in() {
    let mut named = [words_of("SUB_FILES"), words_of("USE_RC_SUBR")].concat();
    named.iter_mut().for_each(|name| name.push_str(".in"));
    named.sort();
    assert_eq!(find(&port("files"), &["-name", "*.in", "-printf", "%P\n"]), named);
}

/// A block must not freeze the open shell of whoever could undo it. So a rule has the flags, or in
/// DragonFly's form is followed by one that gives sessions a state.
#[test]
fn every_example_rule_for_pf_spares_open_sessions() {
    let search = ["-rhE", "^[[:space:]]*(block|pass) in .*port 22", "examples", "README.md", "man"];
    let found = run(Command::new("grep").args(search).current_dir(PROJECT));
    let rules: Vec<&str> = found.lines().map(str::trim).collect();
    assert!(rules.len() > 8, "{found}");
    for (index, rule) in rules.iter().enumerate().filter(|it| it.1.starts_with("block")) {
        let has_state = rules.get(index + 1).is_some_and(|it| it.starts_with("pass in proto tcp"));
        assert!(rule.contains(" flags S/SA") != has_state, "{rule}");
    }
}
