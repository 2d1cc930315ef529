//! The Makefile, under GNU make and BSD make.

use crate::common::process::run;
use crate::common::scratch::Scratch;
use crate::common::{PROJECT, RLOCKOUT};
use crate::installed::{assert_finds_a_guesser, find};
use std::fs;
use std::path::Path;
use std::process::Command;

const MAKES: [&str; 2] = ["make", "bmake"];

/// With a strict umask, as root may have, and a cargo that fails if it is run.
fn make(program: &str, goal: &str, scratch: &Scratch) -> Command {
    let mut command = Command::new("sh");
    command
        .args(["-c", r#"umask 077; exec "$0" "$@""#, program, goal, "CARGO=false"])
        .arg(format!("DESTDIR={}", scratch.path("stage area").display()))
        .arg(format!("PROGRAM={RLOCKOUT}"))
        .env_remove("PREFIX")
        .current_dir(PROJECT);
    command
}

#[test]
#[ignore = "needs make and bmake"]
fn the_default_goal_builds_what_install_takes() {
    for program in MAKES {
        let plan = |goals: &[&str]| {
            run(Command::new(program)
                .args(["-n", "CARGO_TARGET_DIR=built"])
                .args(goals)
                .current_dir(PROJECT))
        };
        assert!(plan(&[]).contains(r#"cargo build --release --locked --target-dir "built""#));
        assert!(plan(&["install"]).contains(r#"755 "built/release/rlockout""#));
    }
}

#[test]
#[ignore = "needs make and bmake"]
fn install_places_everything_without_building() {
    for program in MAKES {
        let scratch = Scratch::new();
        run(&mut make(program, "install", &scratch));
        let prefix = scratch.path("stage area/usr/local");
        assert_finds_a_guesser(&prefix.join("sbin/rlockout"));

        let mut expected = vec![
            "644 share/man/man5/rlockout.conf.5".to_owned(),
            "644 share/man/man8/rlockout.8".to_owned(),
            "644 share/bash-completion/completions/rlockout".to_owned(),
            "644 share/zsh/site-functions/_rlockout".to_owned(),
            "755 sbin/rlockout".to_owned(),
        ];
        let examples = Path::new(PROJECT).join("examples");
        for (mode, test) in [("755", &["-perm", "-100"][..]), ("644", &["!", "-perm", "-100"])] {
            let row = format!("{mode} share/examples/rlockout/%P\n");
            expected.extend(find(&examples, &[test, &["-type", "f", "-printf", &row]].concat()));
        }
        expected.sort();
        assert_eq!(find(&prefix, &["-type", "f", "-printf", "%m %P\n"]), expected);
        assert_eq!(find(&prefix, &["-type", "d", "!", "-perm", "755"]), [""; 0]);
    }
}

#[test]
#[ignore = "needs make and bmake"]
fn install_before_a_build_says_what_to_do() {
    for program in MAKES {
        let scratch = Scratch::new();
        let output = make(program, "install", &scratch).arg("PROGRAM=absent").output().unwrap();
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains("run make first"));
        assert!(!scratch.path("stage area").exists());
    }
}

#[test]
#[ignore = "needs make and bmake"]
fn uninstall_removes_all_of_ours_and_nothing_else() {
    for program in MAKES {
        let scratch = Scratch::new();
        let reach = |goal| run(make(program, goal, &scratch).arg("PREFIX=/opt"));
        let prefix = scratch.path("stage area/opt");
        let leftovers = || {
            find(&prefix, &["(", "-type", "f", "-o", "-name", "rlockout*", ")", "-printf", "%f\n"])
        };

        reach("install");
        let foreign = prefix.join("share/examples/rlockout/notes");
        fs::write(&foreign, "").unwrap();
        reach("uninstall");
        assert_eq!(leftovers(), ["notes", "rlockout"]);

        fs::remove_file(foreign).unwrap();
        reach("install");
        reach("uninstall");
        assert_eq!(leftovers(), [""; 0]);
    }
}

#[test]
#[ignore = "needs make and bmake"]
fn the_examples_name_the_installed_program() {
    for (program, prefix) in MAKES.into_iter().zip(["/usr/local", "/opt"]) {
        let scratch = Scratch::new();
        run(make(program, "install", &scratch).arg(format!("PREFIX={prefix}")));
        let examples = scratch.path(&format!("stage area{prefix}/share/examples/rlockout"));
        let paths = run(Command::new("grep")
            .args(["-rhoE", "--exclude=*.md", "--exclude-dir=freebsd-port"])
            .arg("[a-z/]*/(sbin|share/examples)/rlockout")
            .arg(examples));
        let mut paths: Vec<_> = paths.lines().collect();
        paths.sort();
        paths.dedup();
        assert_eq!(paths, ["sbin", "share/examples"].map(|it| format!("{prefix}/{it}/rlockout")));
    }
}
