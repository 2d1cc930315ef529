//! Runs the filter with little memory, so that keeping what it should drop ends it.

use crate::common::filter::EX_CONFIG;
use crate::common::process::Process;
use crate::common::random::Random;
use crate::common::scratch::Scratch;
use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::attacks;
use crate::common::RLOCKOUT;
use std::fs;
use std::io::{self, BufWriter, Write};
use std::process::{Command, Stdio};

/// Data, not address space, of which glibc reserves 64 MB for each thread without using it.
pub const MEMORY_LIMIT: &str = "-d 65536";

/// `limit` is as `ulimit` takes it.
pub fn with_limit(limit: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-ec", &format!(r#"ulimit {limit}; exec "$0" "$@""#)]);
    shell.arg(command.get_program()).args(command.get_args());
    shell.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    shell
}

/// Sends what `flood` writes and then an attack by `CLIENT`, who must end up blocked.
#[track_caller]
pub fn assert_blocks_after(
    setup: &Setup,
    limit: &str,
    flood: impl FnOnce(&mut dyn Write) -> io::Result<()> + Send + 'static,
) {
    let mut filter = Process::spawn(with_limit(limit, &setup.command("")).stdin(Stdio::piped()));
    let mut input = BufWriter::with_capacity(1 << 16, filter.0.stdin.take().unwrap());
    // On a thread, so that a filter which has slowed to a crawl fails the wait below.
    let writer = std::thread::spawn(move || {
        flood(&mut input)?;
        input.write_all(attacks(&[CLIENT]).as_bytes())?;
        input.flush()
    });
    let status = filter.wait();
    assert!(status.success(), "{status}");
    writer.join().unwrap().unwrap();
    assert!(setup.table().contains(&CLIENT.to_owned()));
    assert_eq!(setup.log.blocked(), setup.table());
}

/// Gives the exit status, the rows and the messages of `-explain` under this limit.
fn explain(limit: &str, configuration: &str, log: &str) -> (Option<i32>, String, String) {
    let scratch = Scratch::new();
    fs::write(scratch.path("conf"), configuration).unwrap();
    fs::write(scratch.path("log"), log).unwrap();
    let mut command = Command::new(RLOCKOUT);
    command.args(["-explain", "-c"]).arg(scratch.path("conf"));
    let log = fs::File::open(scratch.path("log")).unwrap();
    let output = with_limit(limit, &command).stdin(log).output().unwrap();
    let [rows, messages] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    (output.status.code(), rows, messages)
}

/// Eight sets, each full of rules.
fn with_512_rules(rule: impl Fn(usize) -> String) -> String {
    let begin =
        |n| if n % 64 == 0 { format!("RULESET s{}\nPROGRAM app\n", n / 64) } else { String::new() };
    (0..512).map(|n| begin(n) + &rule(n) + "\n").collect()
}

#[test]
fn rules_that_are_too_large_together_are_refused_at_their_line() {
    let regexes = with_512_rules(|n| format!(r#"FAILURE r{n} regex "^x{{15000}} {n} <HOST>$""#));
    let lockouts: String =
        (0..128).map(|n| format!("RULE \"r{n}:3:(x{{200}}){{75}} {n} \"\n")).collect();
    // Each field is a short line, and a large pattern once its definition is put in.
    let definition = format!("DEFINE d \"{}{}\"\n", "{a|b}".repeat(30), "x".repeat(3000));
    let fields = with_512_rules(|n| {
        let definition = if n % 64 == 0 { &definition } else { "" };
        format!(
            "{definition}FAILURE r{n} json\nFIELD a \"<addr>\"{}",
            "\nFIELD b \"<d>\"".repeat(63)
        )
    });
    for configuration in [regexes, lockouts, fields] {
        let (status, _, message) = explain("-d 204800", &configuration, "");
        assert_eq!(status, Some(EX_CONFIG), "{message}");
        let (_, after_path) = message.split_once("conf:").unwrap();
        let (line, cause) = after_path.split_once(':').unwrap();
        assert!(line.parse::<usize>().unwrap() > 10 && cause.contains("64 MiB"), "{message}");
    }
}

#[test]
fn many_regexes_of_the_usual_size_are_accepted() {
    let configuration = with_512_rules(|n| {
        let refusal = r"(?:error: )?[Ll]ogin (?:failed|refused) for (?:user )?<F-USER>\S+</F-USER>";
        format!(
            r#"FAILURE r{n} regex "^%(__prefix_line)s{refusal} from <HOST>(?: port \d+)? code {n}$""#
        )
    });
    let log = format!("Mar  5 01:02:03 gate app[7]: login failed for bob from {CLIENT} code 511\n");
    let (status, rows, messages) = explain(MEMORY_LIMIT, &configuration, &log);
    assert_eq!((status, rows), (Some(0), format!("1\t{CLIENT}\t1\ts7.r511\n")), "{messages}");
}

#[test]
#[ignore = "slow"]
fn a_client_cannot_fill_the_memory_with_regexes_caches() {
    // To follow one of these, an automaton needs a state for each run of twenty letters.
    let rules: String =
        (0..128).map(|n| format!("RULE \"r{n}:3:a[ab]{{20}}[c-e]{{{}}}=\"\n", n + 1)).collect();
    let mut random = Random::new(1);
    let letters: String = (0..15_000).map(|_| *random.pick(&['a', 'b'])).collect();
    let log = format!("{letters}=\n{}c={CLIENT} x\n", "a".repeat(21));
    let (status, rows, messages) = explain(MEMORY_LIMIT, &rules, &log);
    assert_eq!((status, rows), (Some(0), format!("2\t{CLIENT}\t1\tr0\n")), "{messages}");
}
