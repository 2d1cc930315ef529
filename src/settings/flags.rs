//! Parses the command line.

use super::builder::Builder;
use super::command::{Command, DryRun, Form};
use crate::base::text::{nearest, shown};
use crate::base::time::parse_positive_length;
use crate::firewall::target;
use crate::ledger::block::FOR_EVER;
use getopts::{Fail, HasArg, Occur, Options};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

pub const USAGE: &str = "\
usage: rlockout FIREWALL [OPTION...]            block by the log lines on stdin
       rlockout -n|-replay|-explain [OPTION...] [LOG...]  only print
       rlockout -check|-status|-block ADDR|-unblock ADDR|-expire

Firewalls
  -pf TABLE, -npf TABLE     a pf or NPF table
  -ipfwtbl TABLE            an ipfw table
  -ipfw RULE                an ipfw rule of this number for each address
  -ipset SET                the ipsets SET and SET6, created if missing
  -nft TABLE                the table inet TABLE, created if missing
  -recent LIST              an xt_recent list
  -collector                log decisions for other hosts; needs no firewall
  -tool \"COMMAND\"           run this in place of the firewall's program
  -kill                     a block ends all of the address's connections
  -spare                    it ends none; by default, those that failed to log in

Counting
  -limit COUNT/WINDOW[:BAN] block at this many failures; repeatable (5/1h)
  -ban TIME[,TIME...]       end blocks after this long; several are a ladder
  -trust TIME               four times the limits, this long after a login
  -ignore ADDR[/LEN]        never block; repeatable
  -prefix4 LEN, -prefix6 LEN  count and block by network (32, 64)
  -service NAME[,NAME...]   rule sets: names, all or list (sshd)
  -tag NAME                 the program that wrote lines without a header
  -max N                    addresses tracked at once (65536)
  -v                        log every counted failure

Files
  -c FILE                   configuration file; a flag overrides it
  -state FILE|none          where counts and bans outlive a restart
  -user NAME                who reads the log (_rlockout, or else nobody)

Trying it out
  -n                        print decisions and touch nothing
  -replay                   -n on the lines' own time stamps, with a summary
  -explain                  print what each recognised line counts for
  LOG...                    read these, oldest first; they may be compressed

Operating; these find the installation, or list the flags of several
  -check                    whether this installation really protects
  -status [-json|-prometheus]  who is pending and blocked, why and until when
  -block ADDR[/LEN] [-for TIME|ever]  block by hand
  -unblock ADDR[/LEN]       free an address
  -expire                   end the bans that are over, if no filter is running

  -h, -V                    this text; the version

Times are whole numbers with s, m, h, d or w. See rlockout(8).
";

/// The settings that take one value, other than the firewalls. Those of `LISTS` add up when
/// repeated.
pub const VALUES: [&str; 9] =
    ["tool", "ban", "trust", "prefix4", "prefix6", "tag", "max", "state", "user"];
const LISTS: [&str; 3] = ["limit", "ignore", "service"];
const SWITCHES: [&str; 4] = ["kill", "spare", "collector", "v"];
const DRY_RUNS: [&str; 3] = ["n", "replay", "explain"];
const OPERATIONS: [&str; 5] = ["check", "status", "expire", "block", "unblock"];
const OTHERS: [&str; 8] = ["h", "help", "V", "version", "c", "for", "json", "prometheus"];

/// The flags that take a value and are no settings.
const OTHER_VALUES: [&str; 4] = ["c", "block", "for", "unblock"];

/// The settings that take a value.
pub fn settings() -> impl Iterator<Item = &'static str> {
    target::FLAGS.into_iter().chain(VALUES).chain(LISTS)
}

fn all_flags() -> impl Iterator<Item = &'static str> {
    settings().chain(SWITCHES).chain(DRY_RUNS).chain(OPERATIONS).chain(OTHERS)
}

/// False for a command that changes nothing. This does not parse, since even an error in such a
/// command line must stay out of syslog.
pub fn may_use_syslog(arguments: &[OsString]) -> bool {
    let mut flags = arguments.iter().filter_map(|argument| argument.to_str()?.strip_prefix('-'));
    let is_quiet = |name: &str| DRY_RUNS.contains(&name) || ["check", "status"].contains(&name);
    !flags.any(|flag| is_quiet(flag.trim_start_matches('-')))
}

#[derive(Clone)]
pub struct Flags {
    /// Each flag's name, with its value unless it is a switch.
    given: Vec<(&'static str, Option<String>)>,
    /// The logs that a dry run is to read.
    pub files: Vec<PathBuf>,
}

fn takes_value(name: &str) -> bool {
    settings().chain(OTHER_VALUES).any(|it| it == name)
}

impl Flags {
    pub fn parse(arguments: &[OsString]) -> Result<Self, String> {
        let mut options = Options::new();
        options.long_only(true);
        for name in all_flags() {
            let has_value = if takes_value(name) { HasArg::Yes } else { HasArg::No };
            let (short, long) = if name.len() == 1 { (name, "") } else { ("", name) };
            options.opt(short, long, "", "", has_value, Occur::Multi);
        }
        // getopts takes only UTF-8, which the name of a file need not be.
        let words = arguments.iter().map(|it| it.to_string_lossy().into_owned());
        let matches = options.parse(words).map_err(|fail| match fail {
            Fail::UnrecognizedOption(name) => {
                let likely = nearest(&name, all_flags()).unwrap_or("h");
                format!("unknown flag -{} (-{likely}?)", shown(&name))
            }
            Fail::ArgumentMissing(name) => format!("-{name} needs a value"),
            Fail::UnexpectedArgument(name) => format!("-{name} takes no value"),
            Fail::OptionMissing(_) | Fail::OptionDuplicated(_) => fail.to_string(),
        })?;
        let mut rest = arguments.iter();
        let original = |word: &String| rest.find(|it| it.to_string_lossy() == **word);
        let files: Vec<PathBuf> =
            matches.free.iter().filter_map(original).map(Into::into).collect();
        let is_garbled = |it: &&OsString| it.to_str().is_none() && !files.contains(&it.into());
        if let Some(argument) = arguments.iter().find(is_garbled) {
            return Err(not_utf8(argument));
        }
        let takes_files = DRY_RUNS.iter().any(|name| matches.opt_present(name));
        if let Some(word) = matches.free.first().filter(|_| !takes_files) {
            return Err(unexpected_argument(word));
        }
        let mut given = Vec::new();
        for name in all_flags().filter(|name| matches.opt_present(name)) {
            given.extend(matches.opt_strs(name).into_iter().map(|value| (name, Some(value))));
            given.extend((!takes_value(name)).then_some((name, None)));
        }
        Ok(Self { given, files })
    }

    fn has(&self, name: &str) -> bool {
        self.given.iter().any(|(given, _)| *given == name)
    }

    fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.given.iter().filter(move |(given, _)| *given == name).filter_map(|it| it.1.as_deref())
    }

    pub fn has_setting(&self, name: &str) -> bool {
        // The flag -block is not the directive BLOCK.
        self.has(name) && !OPERATIONS.contains(&name)
    }

    pub fn names_an_installation(&self) -> bool {
        target::FLAGS.iter().chain(&["collector", "c", "state"]).any(|name| self.has(name))
    }

    /// A command line that means the same, with `-c` first and the other flags in a fixed order.
    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = Vec::new();
        for name in ["c"].into_iter().chain(all_flags().filter(|name| *name != "c")) {
            for (_, value) in self.given.iter().filter(|(given, _)| *given == name) {
                arguments.push(format!("-{name}"));
                arguments.extend(value.clone());
            }
        }
        arguments
    }

    /// The same flags, with each relative path made to start from `directory`.
    pub fn with_paths_from(&self, directory: &Path) -> Result<Self, String> {
        let mut flags = self.clone();
        for (name, value) in &mut flags.given {
            let Some(value) = value else { continue };
            let is_path = match *name {
                "c" => true,
                "state" => !value.is_empty() && !value.eq_ignore_ascii_case("none"),
                "tool" => value.split(' ').next().is_some_and(|it| it.contains('/')),
                _ => false,
            };
            if is_path {
                let path = directory.join(&value).into_os_string();
                *value = path.into_string().map_err(|path| not_utf8(&path))?;
            }
        }
        Ok(flags)
    }

    /// Joins two command lines. Lists add up, and where flags conflict those of `other` stay.
    pub fn overridden_by(&self, other: &Self) -> Self {
        let is_overridden = |name: &str| match name {
            "kill" | "spare" => other.has("kill") || other.has("spare"),
            _ if target::FLAGS.contains(&name) => target::FLAGS.iter().any(|it| other.has(it)),
            _ => !LISTS.contains(&name) && other.has(name),
        };
        let mut joined = other.clone();
        joined.given.extend(self.given.iter().filter(|(name, _)| !is_overridden(name)).cloned());
        joined
    }

    pub fn configuration_file(&self) -> Option<PathBuf> {
        self.values("c").next().map(PathBuf::from)
    }

    pub fn command(&self) -> Result<Command, String> {
        let is_repeated = |name: &&str| self.values(name).count() > 1;
        if let Some(name) = VALUES.into_iter().chain(OTHER_VALUES).find(is_repeated) {
            return Err(format!("-{name} is given twice"));
        }
        let dry_run = DRY_RUNS.into_iter().find(|name| self.has(name));
        let mut commands = OPERATIONS.into_iter().filter(|name| self.has(name)).chain(dry_run);
        if let (Some(first), Some(second)) = (commands.next(), commands.next()) {
            return Err(format!("-{first} and -{second} cannot be combined"));
        }
        let form = match (self.has("status"), self.has("json"), self.has("prometheus")) {
            (_, false, false) => Form::Text,
            (true, true, false) => Form::Json,
            (true, false, true) => Form::Prometheus,
            _ => {
                return Err("-json and -prometheus are forms of -status: give it, with one of them"
                    .to_owned())
            }
        };
        let length = match self.values("for").next() {
            Some(_) if !self.has("block") => return Err("-for goes with -block".to_owned()),
            Some(time) if time.eq_ignore_ascii_case("ever") => Some(FOR_EVER),
            Some(time) => Some(parse_positive_length(time).map_err(|it| format!("-for: {it}"))?),
            None => None,
        };
        Ok(if self.has("h") || self.has("help") {
            Command::Help
        } else if self.has("V") || self.has("version") {
            Command::Version
        } else if self.values("service").any(|name| name.eq_ignore_ascii_case("list")) {
            Command::ListServices
        } else if self.has("check") {
            Command::Check
        } else if self.has("status") {
            Command::Status(form)
        } else if self.has("expire") {
            Command::Expire
        } else if let Some(address) = self.values("block").next() {
            Command::Block(address.parse().map_err(|cause| format!("-block: {cause}"))?, length)
        } else if let Some(address) = self.values("unblock").next() {
            Command::Unblock(address.parse().map_err(|cause| format!("-unblock: {cause}"))?)
        } else if dry_run.is_some() {
            Command::DryRun(DryRun {
                on_own_stamps: self.has("replay"),
                explains: self.has("explain"),
            })
        } else {
            Command::Filter
        })
    }

    pub fn apply(&self, builder: &mut Builder) -> Result<(), String> {
        if target::FLAGS.iter().map(|name| self.values(name).count()).sum::<usize>() > 1 {
            return Err("only one firewall can be named".to_owned());
        }
        for name in settings().filter(|name| self.has(name)) {
            builder.clear_for_flag(name);
            for value in self.values(name) {
                builder.set(name, value).map_err(|cause| format!("-{name}: {cause}"))?;
            }
        }
        let switches = || SWITCHES.iter().filter(|name| self.has(name));
        switches().for_each(|name| builder.clear_for_flag(name));
        switches().try_for_each(|name| builder.set(name, "yes"))
    }
}

fn not_utf8(argument: &OsStr) -> String {
    format!("{} is not UTF-8", shown(&argument.to_string_lossy()))
}

fn unexpected_argument(word: &str) -> String {
    if OPERATIONS.contains(&word) || ["help", "version", "replay", "explain"].contains(&word) {
        return format!("unexpected argument {word} (-{word}?)");
    }
    format!(
        "unexpected argument {0}; a filter reads its log from stdin; to try a file: -replay {0}",
        shown(word)
    )
}
