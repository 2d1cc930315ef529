//! A set whose lines a client can forge says so once: at start if it is named, else when it counts.

use crate::common::setup::Setup;
use crate::common::RLOCKOUT;
use std::fs::File;
use std::process::Command;

const CAUTION: &str = "gitea: a user name can forge a line";
const GUESS: &str =
    "Mar  5 01:02:03 gate gitea[7]: Failed authentication attempt for bob from 203.0.113.9:0: x\n";
/// A line of sshd that counts, and one of nginx that is known and counts nothing.
const OTHERS: &str = "Mar  5 01:02:03 gate sshd[9]: Failed password for bob from 203.0.113.8 port 9 ssh2\n\
    Mar  5 01:02:03 gate nginx: [info] 7#7: *1 client logged in, client: 203.0.113.8, server: 0.0.0.0:143, login: \"bob\"\n";

#[test]
fn a_dry_run_gives_it_once() {
    let setup = Setup::new("");
    let (input, conf) = (setup.scratch.path("input"), setup.scratch.path("conf"));
    std::fs::write(
        &conf,
        "SERVICE all\nRULESET mine\nCAUTION \"forged\"\nFAILURE a \"a <addr>\"\n",
    )
    .unwrap();
    for (flags, guesses, cautions) in [
        ("-n -service all", 0, &[][..]),
        ("-n -service all", 2, &[CAUTION]),
        ("-replay -service all", 2, &[CAUTION]),
        ("-explain -service all", 2, &[CAUTION]),
        ("-n -service all,gitea", 0, &[CAUTION]),
        ("-n -service all,gitea", 2, &[CAUTION]),
        (&format!("-n -c {}", conf.display()), 0, &["mine: forged"]),
    ] {
        std::fs::write(&input, OTHERS.to_owned() + &GUESS.repeat(guesses)).unwrap();
        let mut command = Command::new(RLOCKOUT);
        command.args(flags.split(' ')).stdin(File::open(&input).unwrap());
        let stderr = String::from_utf8(command.output().unwrap().stderr).unwrap();
        assert_eq!(stderr.matches("forge").count(), cautions.len(), "{flags}: {stderr}");
        assert!(cautions.iter().all(|it| stderr.contains(it)), "{flags}: {stderr}");
    }
}

#[test]
fn the_owner_logs_it_once_for_a_filter_that_has_joined() {
    let setup = Setup::new("-spare");
    setup.empty_the_table();
    let owner = setup.join("-service dovecot");
    let mut filter = setup.join("-service all");
    setup.feed(&mut filter, &(OTHERS.to_owned() + GUESS));
    setup.log.wait_for(CAUTION);
    setup.feed(&mut filter, &GUESS.repeat(4));
    setup.log.wait_for("blocked 203.0.113.9");
    assert_eq!(setup.messages_with("forge"), 1);
    assert_eq!((filter.finish(), owner.finish()), (0, 0));
}

#[test]
fn the_check_names_every_such_set_and_quotes_those_in_use() {
    let setup = Setup::new("-spare -service all");
    setup.empty_the_table();
    let warnings = || {
        let output = String::from_utf8(setup.command("-check").output().unwrap().stdout).unwrap();
        let is_caution = |line: &&str| line.starts_with("warn") && line.contains("forge");
        output.lines().filter(is_caution).map(String::from).collect::<Vec<_>>()
    };
    let before = warnings();
    assert!(before.len() == 1 && before[0].contains(" gitea,"), "{before:?}");
    assert!(!before[0].contains("sshd"));
    setup.filter(GUESS);
    setup.log.wait_for(CAUTION);
    let after = warnings();
    assert!(after.len() == 2 && after[0].contains(CAUTION), "{after:?}");
    assert!(after[1].contains(" nginx,") && !after[1].contains("gitea"), "{after:?}");
}
