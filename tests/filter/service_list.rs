//! The `FOLLOW` lines that `-service list` gives.

use crate::common::process::run;
use crate::common::scratch::Scratch;
use crate::common::{PROJECT, RLOCKOUT};
use std::fs;
use std::process::{Command, Stdio};

fn listing() -> String {
    run(Command::new(RLOCKOUT).args(["-service", "list"]))
}

fn follow_lines(listing: &str) -> Vec<&str> {
    listing.lines().map(str::trim).filter(|line| line.starts_with("FOLLOW ")).collect()
}

#[test]
fn each_daemons_set_has_one_that_can_be_pasted() {
    let listing = listing();
    let lines = follow_lines(&listing);
    let followed: Vec<_> = lines.iter().filter_map(|line| line.split(' ').nth(1)).collect();
    let mut sets: Vec<_> = listing.lines().filter_map(|line| line.split(' ').next()).collect();
    // A collector's decisions have no usual place, and only an authenticated channel is safe.
    sets.retain(|name| !["", "rlockout"].contains(name));
    assert_eq!(followed, sets);

    let scratch = Scratch::new();
    // There are more sets than one file may have sources.
    for some in lines.chunks(16) {
        fs::write(scratch.path("conf"), some.join("\n") + "\n").unwrap();
        run(Command::new(RLOCKOUT)
            .args(["-n", "-c"])
            .arg(scratch.path("conf"))
            .stdin(Stdio::null()));
    }
}

#[test]
fn the_shipped_configuration_suggests_the_same() {
    let shipped =
        fs::read_to_string(format!("{PROJECT}/examples/linux/systemd/rlockout.conf")).unwrap();
    let (shipped, listing) = (shipped.replace("#FOLLOW", "FOLLOW"), listing());
    let suggested = follow_lines(&shipped);
    assert_eq!(suggested.len(), 3);
    assert!(suggested.iter().all(|line| follow_lines(&listing).contains(line)), "{suggested:?}");
}
