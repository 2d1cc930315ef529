//! `-check`: would this installation really keep anyone out? It changes nothing.

use crate::error::{Error, Status};
use crate::firewall::inspection::{Expiry, Finding, Grade, Inspection};
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::Policy;
use crate::network::{parse_address, Network};
use crate::settings::Settings;
use crate::state::format::{State, Unreadable};
use crate::state::journal;
use crate::text::counted;
use crate::{state, sys};
use std::fs;
use std::path::{Path, PathBuf};

/// Files and directories that hold root's jobs, on the BSDs and on Linux.
const CRON_PLACES: [&str; 11] = [
    "/var/cron/tabs/root",
    "/var/spool/cron/crontabs/root",
    "/var/spool/cron/root",
    "/etc/crontab",
    "/etc/cron.d",
    "/etc/cron.hourly",
    "/etc/cron.daily",
    "/etc/daily.local",
    "/etc/periodic/daily",
    "/usr/local/etc/cron.d",
    "/usr/local/etc/periodic/daily",
];

pub fn run(mut settings: Settings) -> Result<(), Error> {
    let exempt = settings.look_up_exempt();
    let inspection = Inspection::of(&*settings.firewall()?.backend());
    let mut rules: Vec<&str> =
        settings.selection.sets.iter().map(|set| set.name.as_str()).collect();
    rules.extend(settings.selection.regex_rules.iter().map(|rule| rule.kind.name));
    let mut findings = vec![Finding::new(
        Grade::Ok,
        format!("the configuration parses; rules: {}", rules.join(", ")),
    )];
    findings.extend(settings.warnings.iter().map(|warning| Finding::new(Grade::Warning, warning)));
    findings.extend(inspection.findings);
    findings.push(ending(&settings.policy, &inspection.expiry));
    findings.push(memory(settings.state.as_deref(), &settings.policy));
    findings.extend(own_connection(&exempt));

    let label = |grade: Grade| match grade {
        Grade::Ok => "ok",
        Grade::Warning => "warn",
        Grade::Failure => "FAIL",
    };
    super::print(
        &findings
            .iter()
            .map(|it| format!("{:6}{}\n", label(it.grade), it.text))
            .collect::<String>(),
    )?;
    match findings.iter().filter(|it| it.grade == Grade::Failure).count() {
        0 => Ok(()),
        failed => {
            Err(Error::new(Status::Unavailable, format!("{} failed", counted(failed, "check"))))
        }
    }
}

fn ending(policy: &Policy, expiry: &Expiry) -> Finding {
    match expiry {
        _ if policy.times_every_block() => {
            Finding::new(Grade::Ok, "rlockout ends blocks when their ban time is over")
        }
        Expiry::Kernel(setting) => Finding::new(Grade::Ok, format!("{setting} ends blocks")),
        Expiry::Unknown => Finding::new(
            Grade::Warning,
            "cannot tell whether anything ends blocks; to be sure, give -ban 1d",
        ),
        Expiry::Cron { word, command } => match cron_files().find(|path| ends_blocks(path, word)) {
            Some(path) => {
                Finding::new(Grade::Ok, format!("a job in {} ends blocks", path.display()))
            }
            None => Finding::new(
                Grade::Failure,
                format!("nothing ends blocks; add to root's crontab: 3 3 * * * {command}"),
            ),
        },
    }
}

fn cron_files() -> impl Iterator<Item = PathBuf> {
    CRON_PLACES.iter().flat_map(|place| match fs::read_dir(place) {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
        Err(_) => vec![PathBuf::from(place)],
    })
}

fn ends_blocks(path: &Path, table: &str) -> bool {
    let text = if path.is_file() { fs::read(path).unwrap_or_default() } else { Vec::new() };
    String::from_utf8_lossy(&text).lines().any(|line| is_expiry_job(line, table))
}

fn is_expiry_job(line: &str, table: &str) -> bool {
    let job = line.split('#').next().unwrap_or_default();
    // pfctl takes `-tlockout -Texpire` too.
    let words = || {
        job.split([' ', '\t', '"', '\'', ';'])
            .map(|word| word.strip_prefix("-t").or(word.strip_prefix("-T")).unwrap_or(word))
    };
    let mut command = words().skip_while(|word| {
        !["pfctl", "ipfw", "ipset", "nft"].iter().any(|tool| word.ends_with(tool))
    });
    command.any(|word| word == table)
        && words().any(|word| ["expire", "flush", "delete"].contains(&word))
}

fn memory(state: Option<&Path>, policy: &Policy) -> Finding {
    let Some(state) = state else {
        return Finding::new(Grade::Warning, "with -state none, a restart forgets counts and bans");
    };
    let directory = state::directory_of(state);
    let existing = directory.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    let shown = directory.display();
    if !(existing.is_dir() && sys::can_write(existing)) {
        let fix =
            format!("as root: install -d -o {} {shown}, or give another -state", sys::user_id());
        return Finding::new(
            Grade::Failure,
            format!("the state directory {shown} is not writable; {fix}"),
        );
    }
    let damage = |state: State| state.damaged_line.map(|line| Unreadable::Damaged { line });
    match journal::read(state, policy).and_then(|state| state.and_then(damage).map_or(Ok(()), Err))
    {
        Ok(()) => Finding::new(Grade::Ok, format!("the state directory {shown} is writable")),
        Err(fault @ Unreadable::Damaged { .. }) => Finding::new(
            Grade::Warning,
            format!("{}; the filter will set it aside", journal::explain(state, &fault)),
        ),
        Err(fault) => Finding::new(
            Grade::Failure,
            format!("{}; move it away, or give another -state", journal::explain(state, &fault)),
        ),
    }
}

fn own_connection(exempt: &Exempt) -> Option<Finding> {
    let address =
        parse_address(std::env::var("SSH_CONNECTION").ok()?.split(' ').next()?.as_bytes())?;
    Some(match exempt.protects(&Network::host(address)) {
        true => Finding::new(Grade::Ok, format!("your own address, {address}, is ignored")),
        false => Finding::new(
            Grade::Warning,
            format!("your own address can be blocked; add -ignore {address}"),
        ),
    })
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
