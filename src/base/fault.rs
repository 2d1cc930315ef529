//! Something that is wrong with a running filter now.

use std::fmt;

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

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}; {}", self.cause, self.fix)
    }
}
