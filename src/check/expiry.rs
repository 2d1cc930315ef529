//! Whether anything ends blocks: rlockout, the kernel, or a cron job that would work.

use super::installations::invocations::{Invocation, Kind};
use super::installations::shell;
use super::{read_text, Finding};
use crate::firewall::tool::Tool;
use crate::ledger::policy::Policy;
use crate::sys;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// What takes out a block that has no ban time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Expiry {
    /// The kernel does, by the setting that is named here.
    Kernel(&'static str),
    /// A cron job must. Such a job has `word` in it, and `command` is the one to advise.
    Cron { word: String, command: String },
    #[default]
    Unknown,
}

impl Expiry {
    pub fn cron(word: &str, command: String) -> Self {
        Self::Cron { word: word.to_owned(), command }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    /// Five fields of time, then the command.
    Crontab,
    /// A user's name comes between the two.
    SystemCrontab,
    Script,
}

/// Files and directories that hold root's jobs, on the BSDs and on Linux.
const CRON_PLACES: [(&str, Layout); 11] = [
    ("/var/cron/tabs/root", Layout::Crontab),
    ("/var/spool/cron/crontabs/root", Layout::Crontab),
    ("/var/spool/cron/root", Layout::Crontab),
    ("/etc/crontab", Layout::SystemCrontab),
    ("/etc/cron.d", Layout::SystemCrontab),
    ("/usr/local/etc/cron.d", Layout::SystemCrontab),
    ("/etc/cron.hourly", Layout::Script),
    ("/etc/cron.daily", Layout::Script),
    ("/etc/daily.local", Layout::Script),
    ("/etc/periodic/daily", Layout::Script),
    ("/usr/local/etc/periodic/daily", Layout::Script),
];
const TOOLS: [&str; 6] = ["pfctl", "ipfw", "npfctl", "ipset", "nft", "rlockout"];

pub fn finding(policy: &Policy, expiry: &Expiry, invocations: &[Invocation]) -> Finding {
    let by_syslogd = |it: &Invocation| matches!(it.kind, Kind::Syslog { selector: Some(_) });
    let is_only_syslogd = !invocations.is_empty() && invocations.iter().all(by_syslogd);
    match expiry {
        _ if policy.times_every_block() && is_only_syslogd => expire_job(),
        _ if policy.times_every_block() => {
            Finding::ok("rlockout ends blocks when their ban time is over")
        }
        Expiry::Kernel(setting) => Finding::ok(format!("{setting} ends blocks")),
        Expiry::Unknown => {
            Finding::warning("cannot tell whether anything ends blocks; to be sure, give -ban 1d")
        }
        Expiry::Cron { word, command } => cron_job(word, command),
    }
}

/// The result of searching the crontabs for a job.
enum Search {
    Works(String),
    Broken(String),
    /// Whether cron finds its program is not known.
    Doubtful(String),
    /// A file that may have it cannot be read.
    Unreadable(String),
    Missing,
}

fn cron_job(table: &str, command: &str) -> Finding {
    let (tool, arguments) = command.split_once(' ').unwrap_or((command, ""));
    let job = format!("3 3 * * * {} {arguments}", full_path(tool));
    match find_job(&|line| is_expiry_job(line, command, table, sys::IS_DRAGONFLY)) {
        Search::Works(path) => Finding::ok(format!("a job in {path} ends blocks")),
        Search::Broken(fault) => Finding::failure(fault),
        Search::Doubtful(doubt) => Finding::warning(doubt),
        Search::Unreadable(path) => Finding::warning(format!(
            "cannot tell whether anything ends blocks, since {path} cannot be read; \
             as root, look for a job like: {job}"
        )),
        Search::Missing => {
            Finding::failure(format!("nothing ends blocks; add to root's crontab: {job}"))
        }
    }
}

fn expire_job() -> Finding {
    let is_job = |line: &str| {
        let mut words = words(line).skip_while(|word| !word.ends_with("rlockout"));
        words.any(|word| word == "-expire" || word == "--expire")
    };
    let fix = match find_job(&is_job) {
        Search::Works(path) => {
            let text = format!("rlockout ends bans, and a job in {path} does while no filter runs");
            return Finding::ok(text);
        }
        Search::Broken(fault) | Search::Doubtful(fault) => return Finding::warning(fault),
        Search::Unreadable(path) => format!("{path} cannot be read; as root, look for a job like"),
        Search::Missing => "add to root's crontab".to_owned(),
    };
    let text = format!(
        "after a rotation syslogd starts no filter until the next line, and no ban ends without one; \
         {fix}: */5 * * * * {} -expire",
        full_path("rlockout")
    );
    Finding::warning(text)
}

fn find_job(is_job: &dyn Fn(&str) -> bool) -> Search {
    let (mut doubtful, mut broken, mut unreadable) = (None, None, None);
    for (place, layout) in CRON_PLACES {
        let files = match fs::read_dir(place) {
            Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
            Err(_) => vec![PathBuf::from(place)],
        };
        for path in files {
            let shown = path.display().to_string();
            let is_in_a_folder = path != Path::new(place);
            let text = read_text(&path);
            if text.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::PermissionDenied) {
                unreadable = Some(shown.clone());
            }
            let Some(job) = job_in(&text.unwrap_or_default(), layout, is_job) else { continue };
            let would_run = if is_in_a_folder { check_file(&path, layout) } else { Ok(()) };
            match job.and_then(|doubt| would_run.map(|()| doubt)) {
                Ok(None) => return Search::Works(shown),
                Ok(Some(doubt)) => {
                    doubtful = Some(format!("the job in {shown} may not end blocks: {doubt}"))
                }
                Err(fault) => {
                    broken = Some(format!("the job in {shown} cannot end blocks: {fault}"))
                }
            }
        }
    }
    let found = doubtful.map(Search::Doubtful).or(broken.map(Search::Broken));
    found.or(unreadable.map(Search::Unreadable)).unwrap_or(Search::Missing)
}

/// Checks that cron would run a file in one of its folders, since it skips some silently.
fn check_file(path: &Path, layout: Layout) -> Result<(), String> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    if Path::new("/etc/debian_version").exists() && !name.iter().all(is_plain) {
        return Err("cron skips a file with a dot or the like in its name; rename it".to_owned());
    }
    if layout == Layout::Script && fs::metadata(path).is_ok_and(|it| it.mode() & 0o111 == 0) {
        return Err("it is not executable; run chmod +x on it".to_owned());
    }
    Ok(())
}

fn full_path(tool: &str) -> String {
    let own = std::env::current_exe().ok().filter(|_| tool == "rlockout");
    own.or_else(|| Tool::named(tool).path())
        .map_or(format!("/sbin/{tool}"), |path| path.display().to_string())
}

/// A fault and its fix, or else the doubt, if any, that remains about a job.
type Prospect = Result<Option<String>, String>;

/// Checks the job in a file, or gives None if it has none.
fn job_in(text: &str, layout: Layout, is_job: &dyn Fn(&str) -> bool) -> Option<Prospect> {
    let mut search_path = sys::CRON_PATH;
    let mut outcome = None;
    for line in text.lines() {
        match line.split_once('=') {
            Some((name, value)) if name.trim() == "PATH" => {
                search_path = Some(value.trim().trim_matches(['"', '\'']))
            }
            _ if is_job(line) && outcome != Some(Ok(None)) => {
                outcome = Some(check_job(line, layout, search_path))
            }
            _ => {}
        }
    }
    outcome
}

fn check_job(line: &str, layout: Layout, search_path: Option<&str>) -> Prospect {
    let times = if line.trim_start().starts_with('@') { 1 } else { 5 };
    let after_times = line.split_whitespace().nth(times).unwrap_or_default();
    // FreeBSD allows user:group/class.
    let user = after_times.split([':', '/']).next().unwrap_or_default();
    match layout {
        Layout::SystemCrontab if sys::find_user(user).is_none() => {
            return Err("it names no user; put root before the command".to_owned())
        }
        Layout::Crontab if user == "root" => {
            return Err("this crontab has no field for a user; take out the word root".to_owned())
        }
        _ => {}
    }
    let mut words = line.split([' ', '\t', '"', '\'', ';', '&', '(']);
    let name_of = |word: &str| TOOLS.into_iter().find(|tool| word.rsplit('/').next() == Some(tool));
    let Some((program, name)) = words.find_map(|word| Some((word, name_of(word)?))) else {
        return Ok(None);
    };
    if name == "ipfw" && !sys::IS_DRAGONFLY && words.any(|word| word == "expire") {
        return Err("only DragonFly's ipfw has expire; write flush, or give -ban 1d".to_owned());
    }
    // A script gets its PATH from the system's own crontab or periodic(8), which include sbin.
    let sets_own_path = layout == Layout::Script || line.contains("PATH=");
    let is_found = |directory: &str| Path::new(directory).join(program).is_file();
    let needs_path = program == name && !sets_own_path;
    let fix = format!("write {}", full_path(name));
    match search_path {
        _ if program.starts_with('/') && !is_found("/") => {
            Err(format!("there is no {program}; {fix}"))
        }
        Some(path) if needs_path && !path.split(':').any(is_found) => {
            Err(format!("{name} is not in cron's PATH, {path}; {fix}"))
        }
        None if needs_path => Ok(Some(format!("cron's PATH is not known here; {fix}"))),
        _ => Ok(None),
    }
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split('#').next().unwrap_or_default().split([' ', '\t', '"', '\'', ';'])
}

/// Whether the line does what the `advised` command would do to the table, or to ipfw's rule.
fn is_expiry_job(line: &str, advised: &str, table: &str, is_dragonfly: bool) -> bool {
    let tool = advised.split(' ').next().unwrap_or(advised);
    // Without its quotes, a command that is given to `sh -c` is read like any other.
    shell::commands(&line.replace(['"', '\''], " ")).iter().any(|command| {
        let words = command.iter().map(String::as_str);
        let arguments: Vec<&str> = words.skip_while(|word| !word.ends_with(tool)).collect();
        if advised.starts_with("ipfw") && advised.contains(" table ") {
            let after_table = arguments.splitn(2, |word| *word == "table").nth(1);
            return after_table.is_some_and(|it| empties_ipfw_table(it, table, is_dragonfly));
        }
        // pfctl takes `-tlockout -Texpire` too.
        let has = |wanted: &str| {
            let mut values = arguments
                .iter()
                .map(|word| word.strip_prefix("-t").or(word.strip_prefix("-T")).unwrap_or(word));
            values.any(|value| value == wanted)
        };
        let is_about_a_rule = tool == "ipfw";
        has(table)
            && ["expire", "flush", "delete"].into_iter().any(has)
            && !(is_about_a_rule && has("table"))
    })
}

/// `words` follow `ipfw table`. DragonFly takes the number on either side of the verb, and means
/// every table if there is none. FreeBSD calls every table `all`.
fn empties_ipfw_table(words: &[&str], table: &str, is_dragonfly: bool) -> bool {
    match *words {
        ["flush"] | ["expire", _] => is_dragonfly,
        ["flush", number] | ["expire", number, _] => is_dragonfly && number == table,
        ["all", "flush"] => !is_dragonfly,
        [name, "expire" | "flush" | "delete", ..] => name == table,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_must_name_the_table_and_empty_it() {
        let (pf, rule) = ("pfctl -q -t lockout -T expire 86400", "ipfw -q delete 40");
        for (line, advised, table, expected) in [
            ("3 3 * * * /sbin/pfctl -q -t lockout -T expire 86400", pf, "lockout", true),
            ("3 3 * * * pfctl -tlockout -Texpire 86400", pf, "lockout", true),
            ("3 3 * * * sh -c 'pfctl -t lockout -T flush'>/dev/null", pf, "lockout", true),
            ("# 3 3 * * * pfctl -t lockout -T expire 86400", pf, "lockout", false),
            ("3 3 * * * pfctl -t lockuot -T expire 86400", pf, "lockout", false),
            ("3 3 * * * pfctl -t lockout -T show; pfctl -t web -T flush", pf, "lockout", false),
            ("3 3 * * * ipfw table lockout flush", pf, "lockout", false),
            ("3 3 * * * ipfw -q delete 40", rule, "40", true),
            ("3 3 * * * ipfw table expire 40", rule, "40", false),
        ] {
            assert_eq!(is_expiry_job(line, advised, table, false), expected, "{line}");
        }
    }

    #[test]
    fn each_systems_ipfw_has_its_own_way_to_name_every_table() {
        for (arguments, on_dragonfly, on_freebsd) in [
            ("table 5 flush", true, true),
            ("table 5 expire 86400", true, true),
            ("table 1 expire 5", false, false),
            ("table expire 86400", true, false),
            ("table expire 5", true, false),
            ("table expire 86400 >/dev/null 2>&1", true, false),
            ("table expire 5 86400", true, false),
            ("table expire 1 5", false, false),
            ("table expire", false, false),
            ("table flush 2>/dev/null", true, false),
            ("table flush 1", false, false),
            ("table all flush", false, true),
            ("table all list", false, false),
            ("delete 5", false, false),
        ] {
            let line = format!("3 3 * * * /sbin/ipfw -fq {arguments}");
            let is_job = |it| is_expiry_job(&line, "ipfw -fq table 5 flush", "5", it);
            assert_eq!([true, false].map(is_job), [on_dragonfly, on_freebsd], "{line}");
        }
    }

    #[test]
    fn a_bare_name_fails_only_where_crons_path_is_known() {
        let check = |path| check_job("3 3 * * * npfctl table lockout flush", Layout::Crontab, path);
        assert!(check(Some("/nonexistent")).is_err_and(|it| it.contains("not in cron's PATH")));
        assert!(check(None).is_ok_and(|doubt| doubt.is_some()));
    }

    #[test]
    #[cfg(any(target_os = "dragonfly", target_os = "freebsd", target_os = "openbsd"))]
    fn cron_finds_pfctl() {
        let directories: Vec<&str> = sys::CRON_PATH.unwrap().split(':').collect();
        assert!(directories.contains(&"/sbin") && directories.contains(&"/usr/sbin"));
    }
}
