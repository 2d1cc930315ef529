//! `FOLLOW`: files and commands as further sources of lines. Units need systemd; see `packaging`.

use crate::common::process::run;
use crate::common::setup::{Running, Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

/// A named pipe, `held`, that a script keeps open. It tells the end of processes that nobody reaps.
pub struct Held(File);

impl Held {
    pub fn new(setup: &Setup) -> Self {
        let path = setup.scratch.path("held");
        run(Command::new("mkfifo").arg(&path));
        Self(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).unwrap())
    }

    pub fn wait_for_a_line(&self) {
        wait_until("the script to start", || matches!((&self.0).read(&mut [0; 64]), Ok(1..)));
    }

    pub fn wait_for_its_writers_to_end(&self) {
        wait_until("the script to end", || matches!((&self.0).read(&mut [0; 64]), Ok(0)));
    }
}

fn web_guesses(address: &str, count: usize) -> String {
    let line = |number| {
        format!(
            "2026/03/05 01:02:03 [error] 57#57: *{number} user \"alice\": password mismatch, client: {address}, \
             server: www.example.org, request: \"GET / HTTP/1.1\", host: \"www.example.org\"\n"
        )
    };
    (0..count).map(line).collect()
}

fn stop(mut filter: Running) {
    filter.0.signal("TERM");
    assert!(filter.0.wait().success());
}

#[test]
fn a_source_is_read_only_by_its_own_services_and_stdin_by_the_others() {
    let setup = Setup::configured("FOLLOW nginx FILE @web.log\n");
    setup.append("web.log", &web_guesses("203.0.113.1", 5));
    let mut filter = setup.join("");
    setup.append("web.log", &(attacks(&["203.0.113.2"]) + &web_guesses(CLIENT, 5)));
    let forged = web_guesses("203.0.113.3", 1)
        .replace("2026/03/05 01:02:03", "Mar  5 01:02:03 gate nginx: 2026/03/05 01:02:03");
    filter.feed(&(forged.repeat(5) + &attacks(&[OTHER])));
    setup.wait_for_number("lines", 20);
    stop(filter);
    assert_eq!(setup.table(), [CLIENT, OTHER]);
}

#[test]
fn a_file_may_come_later_be_rotated_and_be_truncated_after_stdin_has_ended() {
    let setup = Setup::configured("FOLLOW nginx FILE @web.log\n");
    let mut filter = setup.join("");
    drop(filter.0 .0.stdin.take());
    setup.log.wait_for("web.log: No such file or directory");
    setup.log.wait_for("stdin has ended, and no FOLLOW gives the lines of sshd");
    setup.append("web.log", &web_guesses(CLIENT, 1));
    setup.wait_for_number("failures", 1);
    fs::rename(setup.scratch.path("web.log"), setup.scratch.path("web.log.1")).unwrap();
    setup.append("web.log", &web_guesses(CLIENT, 3));
    setup.wait_for_number("failures", 4);
    fs::write(setup.scratch.path("web.log"), "").unwrap();
    // A BSD's tail skips what is written before it notices.
    wait_until("tail to read the truncated file", || {
        setup.append("web.log", "-\n");
        setup.status().number("lines") > 4
    });
    setup.append("web.log", &web_guesses(CLIENT, 1));
    setup.wait_for_table(&[CLIENT]);
    stop(filter);
    assert_eq!(setup.status().number("failures"), 5);
}

#[test]
fn a_command_is_started_again_and_ends_with_the_filter() {
    let setup = Setup::configured("FOLLOW sshd COMMAND \"@logs now\"\n");
    let line = format!("Failed password for root from {CLIENT} port 1 ssh2");
    setup.write_script(
        "logs",
        &format!("echo \"$1\" >>starts; echo '{0}'; echo '{0}' >&2\n[ \"$(wc -l <starts)\" -lt 3 ] || {{ echo $$ >pid; exec sleep 600; }}", line),
    );
    let filter = setup.start();
    setup.wait_for_table(&[CLIENT]);
    wait_until("the third run", || !setup.scratch.lines("pid").is_empty());
    setup.log.wait_for("its program has ended");
    stop(filter);
    assert_eq!(setup.scratch.lines("starts"), ["now"; 3]);
    let probe =
        Command::new("sh").args(["-c", "kill -0 \"$0\"", &setup.scratch.lines("pid")[0]]).output();
    assert!(!probe.unwrap().status.success(), "the command lives on");
}

#[test]
fn a_command_and_what_it_started_end_with_a_killed_filter() {
    let setup = Setup::configured("FOLLOW sshd COMMAND @logs\n");
    let held = Held::new(&setup);
    setup.write_script("logs", "exec 3>held; sleep 600 & sleep 1; echo started >&3; wait");
    let filter = setup.start();
    held.wait_for_a_line();
    filter.kill();
    held.wait_for_its_writers_to_end();
}

#[test]
fn a_line_that_two_sources_or_two_filters_carry_counts_once() {
    let setup = Setup::configured("FOLLOW sshd FILE @auth.log\n");
    setup.append("auth.log", "");
    let (mut first, second) = (setup.join(""), setup.join(""));
    let lines = wrong_passwords(CLIENT, 1).repeat(2) + &wrong_passwords(CLIENT, 2);
    setup.append("auth.log", &lines);
    first.feed(&lines);
    setup.wait_for_number("lines", 12);
    assert_eq!(setup.status().number("failures"), 4);

    stop(first);
    setup.wait_for_number("running", 1);
    setup.append("auth.log", &wrong_passwords(CLIENT, 1));
    setup.wait_for_table(&[CLIENT]);
    stop(second);
}

#[test]
fn a_source_belongs_to_its_service_whatever_the_tag() {
    let setup = Setup::configured("FOLLOW sshd,rlockout FILE @box.log\n");
    setup.append("box.log", "");
    let mut filter = setup.join("");
    let tagged =
        |tag: &str, address: &str| attacks(&[address]).replace(" sshd[", &format!(" {tag}["));
    let header = "Mar  5 01:02:03 gate app_1[7]:";
    // Docker's log drivers give each 16 KiB of a line a header of its own.
    let split = |piece: &str| format!("{header} {}\n{piece}\n", "x".repeat(16 * 1024));
    setup.append("box.log", &tagged("app_1", "203.0.113.1").lines().map(split).collect::<String>());
    setup.append("box.log", &format!("{header} blocked 203.0.113.2 for 60 seconds by x\n"));
    setup.append("box.log", &tagged("app_1", CLIENT));
    setup.append("box.log", &tagged("compose", OTHER).replace("]: ", "]: ssh-1  | "));
    filter.feed(&tagged("app_1", "203.0.113.3"));
    setup.wait_for_number("lines", 26);
    stop(filter);
    assert_eq!(setup.table(), [CLIENT, OTHER]);
}

#[test]
fn a_filter_that_knows_no_line_says_so_once() {
    let setup = Setup::new("");
    let unknown = "Mar  5 01:02:03 gate sshd[7]: Echec du mot de passe\n".repeat(5000);
    setup.filter(&(attacks(&[CLIENT]).replace("sshd[", "app_1[") + &unknown));
    assert_eq!(
        setup.messages_with("not protecting: stdin: failed logins are coming under a tag"),
        1
    );
    assert_eq!(setup.messages_with("sshd: many of its lines have come"), 1);
    let named = "error: PAM: Authentication error for root from a.example";
    setup.filter(&unknown.replace("Echec du mot de passe", named));
    assert_eq!(setup.messages_with("failures keep coming without an address"), 1);
}

#[track_caller]
fn wait_for_fault(setup: &Setup, words: &str, is_listed: bool) {
    wait_until(words, || {
        let json = setup.status().0;
        json.lines().any(|it| it.contains(r#""kind": "source""#) && it.contains(words)) == is_listed
    });
}

#[test]
fn what_is_wrong_with_a_source_is_a_fault_until_it_is_mended() {
    let setup = Setup::configured("FOLLOW nginx FILE @web.log\n");
    let mut filter = setup.join("");
    wait_for_fault(&setup, "web.log gives no lines: No such file", true);
    setup.append("web.log", "");
    wait_for_fault(&setup, "web.log", false);

    filter.feed(&attacks(&[CLIENT]).replace("sshd[", "app_1["));
    wait_for_fault(&setup, "stdin: failed logins are coming under a tag", true);
    filter.feed(&wrong_passwords(CLIENT, 1));
    wait_for_fault(&setup, "stdin", false);

    drop(filter.0 .0.stdin.take());
    wait_for_fault(&setup, "no line of sshd can come", true);
    setup.configure("FOLLOW nginx,sshd FILE @web.log\n");
    filter.0.signal("HUP");
    wait_for_fault(&setup, "stdin", false);
    stop(filter);
}
