//! The command line.

use super::draft::Draft;
use super::{Command, DryRun};
use crate::firewall::target;
use crate::text::{nearest, shown};
use getopts::{Fail, HasArg, Matches, Occur, Options};
use std::ffi::OsString;

pub const USAGE: &str = "\
usage: rlockout FIREWALL [OPTION...]            block by the log lines on stdin
       rlockout -n|-replay|-explain [OPTION...]  only print what it would do

Firewalls
  -pf TABLE, -npf TABLE     a pf or NPF table
  -ipfwtbl TABLE            an ipfw table
  -ipfw RULE                an ipfw rule of this number for each address
  -ipset SET                the ipsets SET and SET6, created if missing
  -nft TABLE                the table inet TABLE, created if missing
  -tool \"COMMAND\"           run this in place of the firewall's program
  -kill                     a block also ends open connections

Counting
  -limit COUNT/WINDOW[:BAN] block at this many failures; repeatable (5/1h)
  -ignore ADDR[/LEN]        never block; repeatable
  -prefix4 LEN, -prefix6 LEN  count and block by network (32, 64)
  -service NAME[,NAME...]   rule sets: names, all or list (sshd)
  -tag NAME                 the program that wrote lines without a header
  -max N                    addresses tracked at once (65536)
  -v                        log every counted failure

Trying it out
  -n                        print decisions and touch nothing
  -replay                   -n on the lines' own time stamps, with a summary
  -explain                  print what each recognised line counts for

  -h, -V                    this text; the version

Times are whole numbers with s, m, h, d or w. See rlockout(8).
";

/// The flags that are settings, beside the firewalls. Those of `LISTS` add up when repeated.
const VALUES: [&str; 6] = ["tool", "prefix4", "prefix6", "tag", "max", "state"];
const LISTS: [&str; 3] = ["limit", "ignore", "service"];
const SWITCHES: [&str; 2] = ["kill", "v"];
const DRY_RUNS: [&str; 3] = ["n", "replay", "explain"];
const COMMANDS: [&str; 4] = ["h", "help", "V", "version"];

fn taking_values() -> impl Iterator<Item = &'static str> {
    target::FLAGS.into_iter().chain(VALUES).chain(LISTS)
}

fn taking_none() -> impl Iterator<Item = &'static str> {
    SWITCHES.into_iter().chain(DRY_RUNS).chain(COMMANDS)
}

/// Judged without parsing, since even the complaint about a bad command line must then stay out of syslog.
pub fn is_dry_run(arguments: &[OsString]) -> bool {
    let mut flags = arguments.iter().filter_map(|argument| argument.to_str()?.strip_prefix('-'));
    flags.any(|flag| DRY_RUNS.contains(&flag.trim_start_matches('-')))
}

pub struct Flags(Matches);

impl Flags {
    pub fn parse(arguments: &[OsString]) -> Result<Self, String> {
        let mut options = Options::new();
        options.long_only(true);
        for (name, has_value) in taking_values()
            .map(|name| (name, HasArg::Yes))
            .chain(taking_none().map(|name| (name, HasArg::No)))
        {
            let (short, long) = if name.len() == 1 { (name, "") } else { ("", name) };
            options.opt(short, long, "", "", has_value, Occur::Multi);
        }
        let matches = options.parse(arguments).map_err(|fail| match fail {
            Fail::UnrecognizedOption(name) => {
                let likely = nearest(&name, taking_values().chain(taking_none())).unwrap_or("h");
                format!("unknown flag -{} (-{likely}?)", shown(&name))
            }
            Fail::ArgumentMissing(name) => format!("-{name} needs a value"),
            Fail::UnexpectedArgument(name) => format!("-{name} takes no value"),
            Fail::OptionMissing(_) | Fail::OptionDuplicated(_) => fail.to_string(),
        })?;
        match matches.free.first() {
            Some(word) => Err(format!(
                "unexpected argument {0}; a log is read from stdin: < {0}",
                shown(word)
            )),
            None => Ok(Self(matches)),
        }
    }

    fn has(&self, name: &str) -> bool {
        self.0.opt_present(name)
    }

    pub fn command(&self) -> Result<Command, String> {
        Ok(if self.has("h") || self.has("help") {
            Command::Help
        } else if self.has("V") || self.has("version") {
            Command::Version
        } else if self.0.opt_strs("service").iter().any(|name| name.eq_ignore_ascii_case("list")) {
            Command::ListServices
        } else if DRY_RUNS.iter().any(|name| self.has(name)) {
            Command::DryRun(DryRun {
                on_own_stamps: self.has("replay"),
                explains: self.has("explain"),
            })
        } else {
            Command::Filter
        })
    }

    pub fn apply(&self, draft: &mut Draft) -> Result<(), String> {
        if target::FLAGS.iter().map(|name| self.0.opt_count(name)).sum::<usize>() > 1 {
            return Err("only one firewall can be named".to_owned());
        }
        for name in taking_values() {
            let values = self.0.opt_strs(name);
            if values.len() > 1 && !LISTS.contains(&name) {
                return Err(format!("-{name} is given twice"));
            }
            for value in values {
                draft.set(name, &value).map_err(|cause| format!("-{name}: {cause}"))?;
            }
        }
        SWITCHES.iter().filter(|name| self.has(name)).try_for_each(|name| draft.set(name, "yes"))
    }
}
