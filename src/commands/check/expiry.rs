//! Whether anything ends blocks: rlockout, the kernel, or a cron job that would work.

use crate::firewall::inspection::{Expiry, Finding};
use crate::firewall::tool::Tool;
use crate::ledger::policy::Policy;
use crate::settings::invocations::{Invocation, Kind};
use crate::sys;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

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
enum Job {
    Works(String),
    Broken(String),
    /// A file that may have it cannot be read.
    Unreadable(String),
    Missing,
}

fn cron_job(table: &str, command: &str) -> Finding {
    let (tool, arguments) = command.split_once(' ').unwrap_or((command, ""));
    let job = format!("3 3 * * * {} {arguments}", full_path(tool));
    match find_job(&|line| is_expiry_job(line, table)) {
        Job::Works(path) => Finding::ok(format!("a job in {path} ends blocks")),
        Job::Broken(fault) => Finding::failure(fault),
        Job::Unreadable(path) => Finding::warning(format!(
            "cannot tell whether anything ends blocks, since {path} cannot be read; \
             as root, look for a job like: {job}"
        )),
        Job::Missing => {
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
        Job::Works(path) => {
            let text = format!("rlockout ends bans, and a job in {path} does while no filter runs");
            return Finding::ok(text);
        }
        Job::Broken(fault) => return Finding::warning(fault),
        Job::Unreadable(path) => format!("{path} cannot be read; as root, look for a job like"),
        Job::Missing => "add to root's crontab".to_owned(),
    };
    let text = format!(
        "after a rotation syslogd starts no filter until the next line, and no ban ends without one; \
         {fix}: */5 * * * * {} -expire",
        full_path("rlockout")
    );
    Finding::warning(text)
}

fn find_job(is_job: &dyn Fn(&str) -> bool) -> Job {
    let (mut broken, mut unreadable) = (None, None);
    for (place, layout) in CRON_PLACES {
        let files = match fs::read_dir(place) {
            Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
            Err(_) => vec![PathBuf::from(place)],
        };
        for path in files {
            let shown = path.display().to_string();
            let is_in_a_folder = path != Path::new(place);
            let text = read(&path);
            if text.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::PermissionDenied) {
                unreadable = Some(shown.clone());
            }
            let Some(job) = job_in(&text.unwrap_or_default(), layout, is_job) else { continue };
            let would_run = |()| if is_in_a_folder { check_file(&path, layout) } else { Ok(()) };
            match job.and_then(would_run) {
                Ok(()) => return Job::Works(shown),
                Err(fault) => {
                    broken = Some(format!("the job in {shown} cannot end blocks: {fault}"))
                }
            }
        }
    }
    broken.map(Job::Broken).or(unreadable.map(Job::Unreadable)).unwrap_or(Job::Missing)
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

/// Opening a named pipe would wait for ever.
fn read(path: &Path) -> std::io::Result<String> {
    let metadata = fs::metadata(path)?;
    let is_special = !metadata.is_file() && !metadata.is_dir();
    let bytes = if is_special { Vec::new() } else { fs::read(path)? };
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn full_path(tool: &str) -> String {
    let own = std::env::current_exe().ok().filter(|_| tool == "rlockout");
    own.or_else(|| Tool::named(tool).path())
        .map_or(format!("/sbin/{tool}"), |path| path.display().to_string())
}

/// Checks the job in a file, or gives None if it has none. An error is a fault and its fix.
fn job_in(text: &str, layout: Layout, is_job: &dyn Fn(&str) -> bool) -> Option<Result<(), String>> {
    let mut search_path = sys::CRON_PATH;
    let mut outcome = None;
    for line in text.lines() {
        match line.split_once('=') {
            Some((name, value)) if name.trim() == "PATH" => {
                search_path = value.trim().trim_matches(['"', '\''])
            }
            _ if is_job(line) && outcome != Some(Ok(())) => {
                outcome = Some(check_job(line, layout, search_path))
            }
            _ => {}
        }
    }
    outcome
}

fn check_job(line: &str, layout: Layout, search_path: &str) -> Result<(), String> {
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
        return Ok(());
    };
    if name == "ipfw" && !sys::IS_DRAGONFLY && words.any(|word| word == "expire") {
        return Err("only DragonFly's ipfw has expire; write flush, or give -ban 1d".to_owned());
    }
    // A script gets its PATH from the system's own crontab or periodic(8), which include sbin.
    let sets_own_path = layout == Layout::Script || line.contains("PATH=");
    let is_found = |directory: &str| Path::new(directory).join(program).is_file();
    let fault = match program.starts_with('/') {
        true if !is_found("/") => format!("there is no {program}"),
        false if program == name && !sets_own_path && !search_path.split(':').any(is_found) => {
            format!("{name} is not in cron's PATH, {search_path}")
        }
        _ => return Ok(()),
    };
    Err(format!("{fault}; write {}", full_path(name)))
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split('#').next().unwrap_or_default().split([' ', '\t', '"', '\'', ';'])
}

fn is_expiry_job(line: &str, table: &str) -> bool {
    // pfctl takes `-tlockout -Texpire` too.
    let words = || {
        words(line).map(|word| word.strip_prefix("-t").or(word.strip_prefix("-T")).unwrap_or(word))
    };
    let mut command = words().skip_while(|word| !TOOLS.iter().any(|tool| word.ends_with(tool)));
    command.any(|word| word == table)
        && words().any(|word| ["expire", "flush", "delete"].contains(&word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_must_name_the_table_and_empty_it() {
        for (line, table, expected) in [
            ("3 3 * * * /sbin/pfctl -q -t lockout -T expire 86400", "lockout", true),
            ("3 3 * * * pfctl -tlockout -Texpire 86400", "lockout", true),
            ("0 3 * * * ipfw -fq table 0 expire 86400", "0", true),
            ("0 3 * * * ipfw -fq table 1 expire 86400", "0", false),
            ("# 3 3 * * * pfctl -t lockout -T expire 86400", "lockout", false),
            ("3 3 * * * pfctl -t lockuot -T expire 86400", "lockout", false),
            ("3 3 * * * pfctl -t lockout -T show", "lockout", false),
        ] {
            assert_eq!(is_expiry_job(line, table), expected, "{line}");
        }
    }
}
