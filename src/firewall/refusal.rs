//! The error of a firewall's tool, how to tell a harmless one by its words, and its likely fix.

use super::Backend;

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

const NEEDS_PRIVILEGE: &str =
    "it needs root (on Linux, CAP_NET_ADMIN): see PRIVILEGE in rlockout(8)";
const NEEDS_DOAS_RULE: &str = "give the tool a nopass rule in doas.conf";
const GENERAL_FIXES: [(&str, &str); 18] = [
    // These come first, since the later advice to use -tool does not apply to them.
    ("conntrack is not installed", "install conntrack"),
    ("ss is not installed", "install iproute2"),
    ("tcpdrop is not installed", "install it in /usr/sbin"),
    (
        "procstat is not installed",
        "turn off sshd's KbdInteractiveAuthentication, which logs no port",
    ),
    ("leaves sockets open", "it needs CAP_NET_ADMIN, and a kernel with CONFIG_INET_DIAG_DESTROY"),
    ("cannot see the sockets", "it needs CAP_SYS_PTRACE"),
    ("cannot try ss", "bring the interface up"),
    // Without privilege pfctl cannot even open /dev/pf.
    ("pfctl: operation not permitted", "the table must not be const, nor the securelevel high"),
    ("doas: operation not permitted", NEEDS_DOAS_RULE),
    ("permission denied", NEEDS_PRIVILEGE),
    ("not permitted", NEEDS_PRIVILEGE),
    ("must be root", NEEDS_PRIVILEGE),
    ("address family not supported", NEEDS_PRIVILEGE),
    ("password is required", "let sudo run the tool without a password"),
    ("doas: auth", NEEDS_DOAS_RULE),
    ("is not installed", "install it, or name it with -tool"),
    ("no answer", "run it by hand to see what it waits for"),
    ("tcpdrop: ", "run tcpdrop by hand to see why"),
];

/// Gives the refusal's words, followed by the likely fix.
pub fn explain(backend: &dyn Backend, refusal: &Refusal, default_fix: &str) -> String {
    let mut fixes = GENERAL_FIXES.iter().chain(backend.fixes());
    let fix = fixes.find(|(phrase, _)| refusal.mentions(&[phrase]));
    format!("{}; {}", refusal.words, fix.map_or(default_fix, |(_, fix)| fix))
}
