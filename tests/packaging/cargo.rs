//! `cargo install`, from git and from the packaged crate.

use crate::common::process::run;
use crate::common::scratch::Scratch;
use crate::common::PROJECT;
use crate::installed::assert_finds_a_guesser;
use std::fs;
use std::process::Command;

/// The tests share a folder, so that the dependencies are compiled once.
const TARGET: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/cargo-install");

fn cargo(subcommand: &str) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command
        .args([subcommand, "--locked", "--target-dir", TARGET])
        .env("CARGO_PROFILE_DEV_OPT_LEVEL", "0")
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .env("CARGO_INCREMENTAL", "0");
    command
}

/// One test for both, since each build replaces the program in the shared folder.
#[test]
#[ignore = "needs a git checkout, and compiles the program twice"]
fn git_and_the_crate_each_give_a_working_program() {
    let scratch = Scratch::new();
    // The name is needed because the fuzz targets are a second package in the repository.
    run(cargo("install")
        .args(["--debug", "--git", &format!("file://{PROJECT}"), "--root"])
        .arg(scratch.path("from-git")));
    assert_finds_a_guesser(&scratch.path("from-git/bin/rlockout"));

    let name = concat!("rlockout-", env!("CARGO_PKG_VERSION"));
    run(cargo("package").args(["--no-verify", "--allow-dirty"]).current_dir(PROJECT));
    run(Command::new("tar")
        .args(["-xmf", &format!("{TARGET}/package/{name}.crate"), "-C"])
        .arg(scratch.path("")));
    // `cargo install` takes only the program, so the rest must be there for `make install`.
    for file in ["LICENSE", "Makefile", "man/rlockout.8", "examples/auth.log"] {
        assert!(scratch.path(name).join(file).exists(), "the crate lacks {file}");
    }
    run(cargo("install")
        .args(["--debug", "--path", name, "--root", "from-crate"])
        .current_dir(scratch.path("")));
    fs::remove_dir_all(scratch.path(name)).unwrap();
    assert_finds_a_guesser(&scratch.path("from-crate/bin/rlockout"));
}
