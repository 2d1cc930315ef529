//! Runs the filter with little memory, so that keeping what it should drop ends it.

use crate::common::process::Process;
use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::attacks;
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
