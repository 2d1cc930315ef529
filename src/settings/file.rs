//! Reads the configuration file: a directive for each flag, lockout's directives, and rule sets.

use super::builder::Builder;
use super::sources::Origin;
use super::values::Configuration;
use super::{flags, lockout};
use crate::base::directive::{self, Directive};
use crate::base::hash::Key;
use crate::base::text::unknown;
use crate::firewall::target;
use crate::rules::set;
use crate::sys;
use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::Read;
use std::path::{Path, PathBuf};

const SIZE_LIMIT: u64 = 1 << 20;
/// The key is fixed, so that two processes get the same digest for one file.
const DIGEST_KEY: Key = Key(0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7344);
/// With the flags that take a value, lockout's keywords and those of a rule set, these are the
/// names suggested for a misspelt directive.
const OTHER_KEYWORDS: [&str; 9] =
    ["KILL", "NOTIFY", "FOLLOW", "SPARE", "COLLECTOR", "VERBOSE", "FORGET", "RULE", "RULESET"];

/// A file that has been read, with the line on which it makes each setting.
pub struct Parsed {
    path: PathBuf,
    lines: BTreeMap<String, usize>,
    digest: u64,
    pub bytes: Vec<u8>,
}

impl Parsed {
    pub fn configuration(self) -> Configuration {
        let path = std::path::absolute(&self.path).unwrap_or(self.path);
        Configuration { path, digest: self.digest }
    }

    pub fn place_of(&self, setting: &str) -> Option<String> {
        self.lines.get(setting).map(|line| format!("{}:{line}", self.path.display()))
    }
}

/// With `is_live`, root refuses a file that another user can write or replace.
pub fn read(path: &Path, is_live: bool, builder: &mut Builder) -> Result<Parsed, String> {
    let name = path.display();
    let (bytes, metadata) = contents(path).map_err(|cause| format!("{name}: {cause}"))?;
    if is_live {
        sys::check_configuration(path, &metadata)?;
    }
    parse(path, &bytes, builder)
}

pub fn parse(path: &Path, bytes: &[u8], builder: &mut Builder) -> Result<Parsed, String> {
    let name = path.display();
    let text = decode(bytes).map_err(|cause| format!("{name}: {cause}"))?;
    builder.lockout.directory = path.parent().map(Path::to_owned).unwrap_or_default();
    let (mut lines, mut digest) = (BTreeMap::new(), 0);
    let located = |(line, cause): directive::Fault| format!("{name}:{line}: {cause}");
    directive::for_each(&text, |line, directive| {
        let setting = directive.keyword.to_ascii_lowercase();
        let words = [setting.as_str()].into_iter().chain(directive.values.iter().copied());
        digest = words.fold(digest, |digest, word| DIGEST_KEY.bytes(digest, word.as_bytes()));
        let is_firewall = |name: &str| target::FLAGS.contains(&name) || name == "block";
        let is_single = flags::VALUES.contains(&&*setting)
            || setting == "notify"
            || lockout::KEYWORDS.contains(&&*directive.keyword);
        let firewall_line = lines.iter().find(|(other, _): &(&String, _)| is_firewall(other));
        if let Some((_, earlier)) = firewall_line.filter(|_| is_firewall(&setting)) {
            return Err(format!("only one firewall can be named, and line {earlier} names one"));
        }
        if let Some(earlier) = lines.insert(setting.clone(), line).filter(|_| is_single) {
            return Err(format!("{} is already set on line {earlier}", directive.keyword));
        }
        apply(builder, &setting, line, directive)
    })
    .map_err(located)?;
    builder.services.check_own_sets().map_err(located)?;
    Ok(Parsed { path: path.to_owned(), lines, digest, bytes: bytes.to_vec() })
}

fn contents(path: &Path) -> std::io::Result<(Vec<u8>, Metadata)> {
    let file = File::open(path)?;
    let mut bytes = Vec::new();
    (&file).take(SIZE_LIMIT + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > SIZE_LIMIT {
        let cause = format!("the file is larger than the limit of {SIZE_LIMIT} bytes");
        return Err(std::io::Error::other(cause));
    }
    Ok((bytes, file.metadata()?))
}

/// Decodes UTF-8, or UTF-16 with a byte order mark. Of other bytes only Windows' quotes and
/// no-break space are understood, and the rest may stand only in comments.
fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        String::from_utf16_lossy(&units)
    };
    let from_windows_1252 = |byte: &u8| match byte {
        0x84 | 0x93 | 0x94 => '"',
        0xa0 => ' ',
        _ => char::REPLACEMENT_CHARACTER,
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => bytes
            .utf8_chunks()
            .flat_map(|chunk| {
                chunk.valid().chars().chain(chunk.invalid().iter().map(from_windows_1252))
            })
            .collect(),
    };
    if text.contains('\0') {
        Err("it is not text in UTF-8: it holds NUL bytes")
    } else {
        Ok(text)
    }
}

fn apply(
    builder: &mut Builder,
    setting: &str,
    line: usize,
    directive: &Directive<'_>,
) -> Result<(), String> {
    let keyword = directive.keyword.as_str();
    if directive.values.iter().any(|value| value.contains(char::REPLACEMENT_CHARACTER)) {
        return Err("the value is not text in UTF-8".to_owned());
    }
    match keyword {
        "KILL" | "SPARE" | "COLLECTOR" | "VERBOSE" | "V" => {
            let value =
                if directive.values.is_empty() { "yes" } else { directive.single_value()? };
            builder.set(if keyword == "VERBOSE" { "v" } else { setting }, value)
        }
        "IGNORE" => directive.list()?.into_iter().try_for_each(|who| builder.ignore(who)),
        "LIMIT" => match directive.list()?.as_slice() {
            [service, limits @ ..] if !limits.is_empty() && !service.contains('/') => limits
                .iter()
                .try_for_each(|limit| builder.services.add_limit(service, limit.parse()?, line)),
            limits => limits.iter().try_for_each(|limit| builder.set(setting, limit)),
        },
        "BAN" | "SERVICE" => builder.set(setting, &directive.list()?.join(",")),
        "FOLLOW" => {
            // The services may have spaces after their commas.
            let last = directive.values.iter().position(|word| !word.ends_with(','));
            let split = last.map(|last| directive.values.split_at(last + 1));
            let Some((services, [kind, values @ ..])) = split else {
                let forms = "FILE path, UNIT name or COMMAND \"command\"";
                return Err(format!("FOLLOW takes SERVICE[,SERVICE] and then {forms}"));
            };
            builder.services.follow(&services.concat(), Origin::parse(kind, values)?, line)
        }
        "TOOL" | "NOTIFY" => builder.set(setting, &directive.values.join(" ")),
        "FORGET" => builder.set(setting, directive.single_value()?),
        "RULE" => builder.services.add_regex_rule(directive.single_value()?),
        "RULESET" => builder.services.begin_own_set(directive.single_value()?, line),
        _ if flags::settings().any(|name| name == setting) => {
            builder.set(setting, directive.single_value()?)
        }
        _ if lockout::KEYWORDS.contains(&keyword) => {
            builder.lockout.set(keyword, directive.single_value()?)
        }
        _ if set::keywords().any(|known| known == keyword) => {
            builder.services.apply_to_own_set(directive)
        }
        _ => {
            let of_flags: Vec<String> = flags::settings().map(str::to_ascii_uppercase).collect();
            let others = OTHER_KEYWORDS.into_iter().chain(lockout::KEYWORDS).chain(set::keywords());
            let known = of_flags.iter().map(String::as_str).chain(others.map(|it| it as &str));
            Err(unknown("directive", keyword, known))
        }
    }
}
