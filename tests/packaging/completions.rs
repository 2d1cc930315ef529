//! The files in `examples/packaging/completions`, typed at in real shells on a terminal.

use crate::common::process::run;
use crate::common::scratch::Scratch;
use crate::common::{PROJECT, RLOCKOUT};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

/// Each shell, and the commands that load its file and make Control-T insert every match.
const SHELLS: [(&str, &str); 2] = [
    ("bash --norc -i", r#". "$FOLDER/rlockout.bash"; bind '"\C-t": insert-completions'"#),
    (
        "zsh -f -i",
        "fpath=($FOLDER $fpath); autoload compinit; compinit -u -D; bindkey -e
         zle -C all complete-word _generic; bindkey '^T' all
         zstyle ':completion:all:*' completer _all_matches _complete
         zstyle ':completion:all:*' insert true",
    ),
];

/// For each of `lines`, the words that stand after `rlockout` once its last word is completed.
fn complete<const N: usize>(shell: (&str, &str), lines: [&str; N]) -> [BTreeSet<String>; N] {
    let scratch = Scratch::new();
    let typed = lines.map(|line| format!("rlockout {line}\x14\x01echo >>words \n")).concat();
    fs::write(scratch.path("keys"), format!("{}\n{typed}exit\n", shell.1)).unwrap();
    fs::write(scratch.path("site.conf"), "").unwrap();
    let programs = Path::new(RLOCKOUT).parent().unwrap().display();
    run(Command::new("script")
        .args(["--quiet", "--return", "--command", shell.0, "/dev/null"])
        .env_clear()
        .env("PATH", format!("{programs}:/usr/bin:/bin"))
        .env("HOME", scratch.path(""))
        .env("TERM", "vt100")
        .env("FOLDER", format!("{PROJECT}/examples/packaging/completions"))
        .current_dir(scratch.path(""))
        .stdin(File::open(scratch.path("keys")).unwrap()));
    let words = |line: &String| line.split(' ').skip(1).map(String::from).collect();
    scratch.lines("words").iter().map(words).collect::<Vec<_>>().try_into().unwrap()
}

#[test]
#[ignore = "needs zsh"]
fn every_flag_of_the_usage_is_offered_and_no_other() {
    let usage = run(Command::new(RLOCKOUT).arg("-h"));
    let flags: BTreeSet<String> = usage
        .split(|it: char| !it.is_ascii_alphanumeric() && it != '-')
        .filter(|word| word.starts_with('-'))
        .map(String::from)
        .collect();
    for shell in SHELLS {
        assert_eq!(complete(shell, ["-"])[0], flags, "{}", shell.0);
    }
}

#[test]
#[ignore = "needs zsh"]
fn values_are_completed_where_they_can_be() {
    let cases = [
        ("-service ssh", "-service sshd sshd-probes"),
        ("-service sshd,dov", "-service sshd,dovecot"),
        ("-service li", "-service list"),
        ("-c si", "-c site.conf"),
        ("-state si", "-state site.conf"),
        ("-state no", "-state none"),
        ("-user nobo", "-user nobody"),
        ("-block 203.0.113.7 -for e", "-block 203.0.113.7 -for ever"),
        ("-nft si", "-nft si"),
        ("-replay -v si", "-replay -v site.conf"),
        ("-check si", "-check si"),
    ];
    let expected = cases.map(|(_, words)| words.split(' ').map(String::from).collect());
    for shell in SHELLS {
        assert_eq!(complete(shell, cases.map(|(line, _)| line)), expected, "{}", shell.0);
    }
}
