//! Runs the program on some input, and writes sshd's lines to give it.

use std::io::Write;
use std::process::{Command, Stdio};

pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// The chosen columns of each row, joined by spaces.
    pub fn columns(&self, wanted: &[usize]) -> Vec<String> {
        assert_eq!(self.status, 0, "{}", self.stderr);
        let pick = |row: &str| {
            let cells: Vec<&str> = row.split('\t').collect();
            wanted.iter().map(|&column| cells[column]).collect::<Vec<_>>().join(" ")
        };
        self.stdout.lines().map(pick).collect()
    }
}

pub fn command(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rlockout"));
    command
        .args(flags.split_whitespace())
        .env("TZ", "UTC")
        .env("RLOCKOUT_LOG_SOCKET", "/nonexistent");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub fn feed(mut command: Command, input: impl AsRef<[u8]>) -> Outcome {
    let mut child = command.spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
    let writer = std::thread::spawn(move || stdin.write_all(&input));
    let output = child.wait_with_output().unwrap();
    let _ = writer.join();
    Outcome {
        status: output.status.code().expect("killed by a signal"),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

pub fn run(flags: &str, input: impl AsRef<[u8]>) -> Outcome {
    feed(command(flags), input)
}

/// An sshd line so many seconds after 2026-01-01, with a pid of its own.
pub fn line(second: u64, message: &str) -> String {
    let (mut day, mut month) = (second / 86_400, 0);
    while day >= [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month % 12] {
        day -= [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month % 12];
        month += 1;
    }
    let date = format!("{}-{:02}-{:02}", 2026 + month / 12, month % 12 + 1, day + 1);
    let time = format!("{:02}:{:02}:{:02}", second / 3600 % 24, second / 60 % 60, second % 60);
    format!("{date}T{time}Z gate sshd[{}]: {message}\n", second + 1)
}

/// One wrong password at each of these seconds.
pub fn failures(address: &str, seconds: impl IntoIterator<Item = u64>) -> String {
    let message = format!("Failed password for root from {address} port 40001 ssh2");
    seconds.into_iter().map(|second| line(second, &message)).collect()
}
