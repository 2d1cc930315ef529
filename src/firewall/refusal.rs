//! The error of a firewall's tool, and how to tell a harmless one by its words.

/// Why a call to the firewall failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The tool's name and its own words, on one line.
    pub words: String,
    /// The tool could not start or did not finish, so no one entry is to blame.
    pub is_general: bool,
    /// Trying this entry again is useless, as with an IPv6 address and DragonFly's ipfw.
    pub is_final: bool,
}

impl Refusal {
    /// A refusal for which one of the call's entries may be to blame.
    pub fn new(words: impl Into<String>) -> Self {
        Self { words: words.into(), is_general: false, is_final: false }
    }

    pub fn general(words: impl Into<String>) -> Self {
        Self { is_general: true, ..Self::new(words) }
    }

    pub fn timed_out(&self) -> bool {
        self.is_general && self.mentions(&["no answer in"])
    }

    pub fn mentions(&self, phrases: &[&str]) -> bool {
        let words = self.words.to_ascii_lowercase();
        phrases.iter().any(|phrase| words.contains(phrase))
    }
}

pub type Outcome<T = ()> = Result<T, Refusal>;

/// Gives None in place of a refusal that has one of these phrases, which are in lower case.
pub fn optional<T>(outcome: Outcome<T>, phrases: &[&str]) -> Outcome<Option<T>> {
    match outcome {
        Err(refusal) if !refusal.is_general && refusal.mentions(phrases) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Counts a refusal that has one of these phrases as a success.
pub fn tolerate<T>(outcome: Outcome<T>, phrases: &[&str]) -> Outcome {
    optional(outcome, phrases).map(drop)
}
