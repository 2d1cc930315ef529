//! One command line that starts a filter: the settings that it gives, or why it would be refused.

use super::command::Command;
use super::flags::Flags;
use super::merge;
use super::values::Settings;
use crate::base::error::{Error, Status};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Only syslog.conf has a selector, such as `auth.info;authpriv.info`.
    Syslog {
        selector: Option<String>,
    },
    /// `name` ends in `.service`, and `command` is its `ExecStart`. It need not be enabled.
    Unit {
        name: String,
        command: String,
    },
    /// The FreeBSD port's rc.d script, if rc.conf enables it. The path is where its flags are set.
    RcService {
        follows_auth_log: bool,
    },
    Script,
}

#[derive(Clone, Debug)]
pub struct Invocation {
    pub path: PathBuf,
    /// The path of rlockout, as the file writes it.
    pub program: PathBuf,
    /// The arguments, without the program's name and without those that the program would refuse.
    pub arguments: Vec<OsString>,
    /// The error that those would cause.
    pub flag_fault: Option<String>,
    pub kind: Kind,
    pub settings: Option<Settings>,
    pub refusal: Option<String>,
}

impl Invocation {
    /// None if the flags are not those of a filter.
    pub(super) fn new(path: &Path, word: &str, flags: &[String], kind: &Kind) -> Option<Self> {
        let mut arguments: Vec<OsString> = flags.iter().map(OsString::from).collect();
        let flag_fault = flag_fault(&arguments);
        if flag_fault.is_some() {
            arguments = without_faulty_flags(&arguments);
        }
        let command = Flags::parse(&arguments).and_then(|it| it.command());
        let program = word.rsplit('=').next().unwrap_or(word).into();
        let (path, kind) = (path.to_owned(), kind.clone());
        let mut new =
            Self { path, program, arguments, flag_fault, kind, settings: None, refusal: None };
        (command == Ok(Command::Filter) && !flags.is_empty()).then(|| {
            (new.settings, new.refusal) = (new.settings(), new.refusal());
            new
        })
    }

    /// Whether the filter would use this state file.
    #[allow(dead_code)]
    pub fn uses(&self, state: Option<&Path>) -> bool {
        self.settings_for(state).is_some()
    }

    /// The settings that the filter would have, once its faulty flags were taken out. None if they
    /// cannot be read, or name no firewall.
    pub fn settings(&self) -> Option<Settings> {
        merge::preview(&Flags::parse(&self.arguments).ok()?).filter(|it| it.firewall.is_some())
    }

    /// The same, if the filter would use this state file.
    pub fn settings_for(&self, state: Option<&Path>) -> Option<Settings> {
        let state = state.map(|it| std::path::absolute(it).unwrap_or_else(|_| it.to_owned()));
        self.settings().filter(|it| it.state == state)
    }

    /// Says why a filter of this user's would refuse to start, if it would.
    pub fn refusal(&self) -> Option<String> {
        let cause = self.flag_fault.clone().or_else(|| {
            let settings = merge::predict(&Flags::parse(&self.arguments).ok()?, true)?;
            Some(settings.and_then(|it| it.firewall().map(drop)).err()?.message)
        })?;
        Some(format!("the filter of {} would not start: {cause}", self.path.display()))
    }
}

/// What is wrong with a filter's flags. A fault in its configuration file is not counted.
fn flag_fault(arguments: &[OsString]) -> Option<String> {
    match Flags::parse(arguments).and_then(|flags| flags.command().map(|_| flags)) {
        Err(cause) => Some(cause),
        Ok(flags) => match merge::predict(&flags, false)? {
            Err(Error { status: Status::Usage, message }) => Some(message),
            _ => None,
        },
    }
}

/// Leaves out each flag that is at fault, so that the others can tell which installation is meant.
fn without_faulty_flags(arguments: &[OsString]) -> Vec<OsString> {
    let mut kept = Vec::new();
    for words in arguments.chunk_by(|_, next| !next.as_encoded_bytes().starts_with(b"-")) {
        // Stray words may follow a flag's value, or a flag that takes none.
        let tries = [2, 1].into_iter().filter_map(|length| words.get(..length));
        let mut joined = tries.map(|flag| [&kept, flag].concat());
        kept = joined.find(|it| flag_fault(it).is_none()).unwrap_or(kept);
    }
    kept
}
