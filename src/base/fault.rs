//! Something that is wrong with a running filter now.

use std::fmt;

/// The kinds of fault that an inspection of the firewall finds. All but the last keep blocks from
/// working.
pub const INSPECTED: [&str; 3] = ["rules", "table", "size"];

/// One entry of the list that `-check`, `-status`, the metrics and the log all show.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// One lower-case word, such as `reader`. The metrics use it as a label.
    pub kind: String,
    /// What is wrong. It is one line, and holds no log text.
    pub cause: String,
    /// What the administrator should do.
    pub fix: String,
}

impl Fault {
    /// The first `; ` of the message ends the cause, and the rest is the fix.
    pub fn new(kind: &str, message: &str) -> Self {
        let (cause, fix) = message.split_once("; ").unwrap_or((message, "run -check"));
        Self { kind: kind.to_owned(), cause: cause.to_owned(), fix: fix.to_owned() }
    }

    /// The form in which a fault goes from one process to another.
    pub fn to_line(&self) -> String {
        [&self.kind, &self.cause, &self.fix].map(|it| it.replace(['\t', '\n'], " ")).join("\t")
    }

    pub fn from_line(line: &str) -> Option<Self> {
        let mut parts = line.split('\t').map(str::to_owned);
        let kind = parts.next().filter(|it| it.bytes().all(|byte| byte.is_ascii_lowercase()))?;
        Some(Self { kind, cause: parts.next()?, fix: parts.next()? })
    }

    /// Whether guessers are blocked all the same, so that `-check` only warns.
    pub fn is_warning(&self) -> bool {
        ["size", "cuts", "kill", "names", "routes", "addresses", "clients"].contains(&&*self.kind)
    }
}

/// A message without the words that hold digits, so that those about two addresses are alike.
pub fn gist(message: &str) -> String {
    message.split(' ').filter(|word| !word.contains(|it: char| it.is_ascii_digit())).collect()
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}; {}", self.cause, self.fix)
    }
}
