//! The checked settings, as every command is given them.

use super::services::Cautions;
use super::sources::{Origin, Source};
use crate::base::error::Error;
use crate::base::network::Network;
use crate::base::text::shown;
use crate::firewall::target::Firewall;
use crate::firewall::tool::Tool;
use crate::host::lookup;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::Policy;
use crate::rules::scanner::Selection;
use crate::sys;
use std::path::PathBuf;

/// Who reads the log if no user is named: the first of these that /etc/passwd has.
const DEFAULT_USERS: [&str; 2] = ["_rlockout", "nobody"];

/// The usual ids of `nobody`, for a system without that account.
const NOBODY: sys::User = sys::User { uid: 65534, gid: 65534 };

/// The file that settings were read from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Configuration {
    pub path: PathBuf,
    /// A hash of its directives, without comments and spacing.
    pub digest: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub firewall: Option<Firewall>,
    pub policy: Policy,
    pub selection: Selection,
    pub verbose: bool,
    /// Other hosts follow a collector's log, so it logs renewed blocks too.
    pub is_collector: bool,
    pub state: Option<PathBuf>,
    /// The user that was named, if any. See `reader_user`.
    pub user: Option<sys::User>,
    /// The first is stdin, or the named pipe in its place.
    pub sources: Vec<Source>,
    pub notify: Option<Tool>,
    pub configuration: Option<Configuration>,
    pub log_file: Option<PathBuf>,
    /// What a dry run reads in place of stdin.
    pub replayed_files: Vec<PathBuf>,
    /// Warnings of settings that are allowed, but are probably mistakes.
    pub warnings: Vec<String>,
    pub cautions: Cautions,
    pub(super) recipe: super::recipe::Recipe,
}

impl Settings {
    /// What these settings were made from, for `from_parent`.
    #[allow(dead_code)]
    pub fn to_bytes(&self) -> Vec<u8> {
        self.recipe.to_bytes()
    }

    /// Like `exempt`, and keeps the warnings.
    pub fn look_up_exempt(&mut self) -> Exempt {
        let (exempt, warnings) = self.exempt();
        self.warnings.extend(warnings);
        exempt
    }

    /// Looks up who is never blocked, with a warning for each name that has no address. This is for a
    /// short command, since an owner refreshes its own list.
    pub fn exempt(&self) -> (Exempt, Vec<String>) {
        let (mut ignored, mut warnings) = (self.policy.ignored.clone(), Vec::new());
        for name in &self.policy.ignored_names {
            match lookup::addresses_of(name) {
                Ok(addresses) => ignored.extend(addresses.into_iter().map(Network::host)),
                Err(warning) => warnings.push(warning),
            }
        }
        let own_addresses = sys::own_addresses().unwrap_or_default();
        (Exempt { ignored, own_addresses, gateways: lookup::default_gateways() }, warnings)
    }

    /// The selection for one source's reader. A dry run uses `selection` itself, which excludes no
    /// set.
    pub fn selection_for(&self, source: &Source) -> Selection {
        let selection = Selection { excluded: !source.sets, ..self.selection.clone() };
        if !source.origin.is_followed() {
            return selection;
        }
        let followed = Selection { regex_rules: Vec::new(), reads_any_tag: true, ..selection };
        match source.origin {
            // Every entry of the journal has a tag.
            Origin::Unit(_) => Selection { tag: None, ..followed },
            _ => Selection { reads_bare_lines: true, ..followed },
        }
    }

    pub fn firewall(&self) -> Result<&Firewall, Error> {
        let advice = "no firewall is named: give one such as -pf TABLE or -nft TABLE, \
                      or -n to touch none (-h lists them)";
        self.firewall.as_ref().ok_or_else(|| Error::usage(advice))
    }

    /// Who reads the log when we are root. Each call looks the default up anew.
    pub fn reader_user(&self) -> sys::User {
        // Asking for a user who is not there would load every name service's library for good.
        let accounts = std::fs::read("/etc/passwd").unwrap_or_default();
        let is_local = |name: &&str| {
            let mut lines = accounts.split(|&byte| byte == b'\n');
            lines.any(|line| line.split(|&byte| byte == b':').next() == Some(name.as_bytes()))
        };
        let mut local = DEFAULT_USERS.into_iter().filter(is_local);
        let default = || local.find_map(|name| unprivileged_user(name).ok());
        self.user.or_else(default).unwrap_or(NOBODY)
    }
}

pub fn unprivileged_user(name: &str) -> Result<sys::User, String> {
    match sys::find_user(name) {
        None => Err(format!("there is no user {}", shown(name))),
        Some(user) if user.uid == 0 => {
            Err(format!("{} has user id 0: name a user without privileges", shown(name)))
        }
        Some(user) => Ok(user),
    }
}
