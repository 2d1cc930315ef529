//! Reads the configuration file: the directives of the table, and those of its own rule sets.

use super::builder::Builder;
use super::sources::Origin;
use super::table::{self, Choice, Purpose, Setting, Syntax};
use super::Configuration;
use crate::base::directive::{self, Directive};
use crate::base::hash::Key;
use crate::base::text::unknown;
use crate::ledger::policy::add_limit;
use crate::rules::set;
use crate::sys;
use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::Read;
use std::path::Path;

const SIZE_LIMIT: u64 = 1 << 20;

/// The line on which the file last makes each setting, by the setting's name.
pub type LineNumbers = BTreeMap<&'static str, usize>;

/// For live settings, root refuses a file that another user can write or replace.
pub fn read(path: &Path, builder: &mut Builder) -> Result<LineNumbers, String> {
    let (name, mut absolute) = (path.display(), None);
    let text = if let Some(files) = &mut builder.inherited_files {
        files.next().ok_or_else(|| format!("{name}: the filter has not handed it over"))?
    } else {
        let (bytes, metadata) = contents(path).map_err(|cause| format!("{name}: {cause}"))?;
        if builder.is_live {
            sys::check_configuration(path, &metadata)?;
        }
        absolute = std::path::absolute(path).ok();
        decode(&bytes).map_err(|cause| format!("{name}: {cause}"))?
    };
    builder.settings.recipe += &format!("{text}\0");
    builder.directory = path.parent().map(Path::to_owned).unwrap_or_default();
    let (mut lines, mut digest) = (LineNumbers::new(), 0);
    directive::for_each(&text, |line, directive| {
        let keyword = directive.keyword.to_ascii_lowercase();
        let words = [keyword.as_str()].into_iter().chain(directive.values.iter().copied());
        digest = words.fold(digest, |digest, word| Key::FIXED.bytes(digest, word.as_bytes()));
        let setting = table::find_directive(&keyword);
        setting.iter().try_for_each(|setting| note_line(&mut lines, setting, line))?;
        builder.line = line;
        apply(builder, setting, directive)
    })
    .and_then(|()| builder.services.check_own_sets())
    .map_err(|(line, cause)| format!("{name}:{line}: {cause}"))?;
    let path = absolute.unwrap_or_else(|| path.to_owned());
    builder.settings.configuration = Some(Configuration { path, digest });
    Ok(lines)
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
pub fn decode(bytes: &[u8]) -> Result<String, &'static str> {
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

/// Refuses a second firewall, and a second value of a setting that takes one.
fn note_line(lines: &mut LineNumbers, setting: &Setting, line: usize) -> Result<(), String> {
    if setting.choice == Some(Choice::Firewall) {
        let mut firewalls = table::directives().filter(|it| it.is_rival_of(setting));
        if let Some(earlier) = firewalls.find_map(|it| lines.get(it.name)) {
            return Err(format!("only one firewall can be named, and line {earlier} names one"));
        }
    }
    match (lines.insert(setting.name, line), &setting.purpose) {
        (Some(earlier), Purpose::Value(_)) => {
            Err(format!("{} is already set on line {earlier}", setting.keyword()))
        }
        _ => Ok(()),
    }
}

fn apply(
    builder: &mut Builder,
    setting: Option<&Setting>,
    directive: &Directive<'_>,
) -> Result<(), String> {
    let Directive { keyword, values } = directive;
    if values.iter().any(|value| value.contains(char::REPLACEMENT_CHARACTER)) {
        return Err("the value is not text in UTF-8".to_owned());
    }
    let Some((setting, syntax)) = setting.and_then(|it| Some((it, it.syntax?))) else {
        if set::keywords().any(|known| known == keyword) {
            return builder.services.apply_to_own_set(directive);
        }
        let of_table = table::directives().map(Setting::keyword);
        let known: Vec<String> = of_table.chain(set::keywords().map(str::to_owned)).collect();
        return Err(unknown("directive", keyword, known.iter().map(String::as_str)));
    };
    match syntax {
        Syntax::Word if values.is_empty() && matches!(setting.purpose, Purpose::Switch(_)) => {
            setting.set(builder, "yes")
        }
        Syntax::FilledWord if directive.single_value()?.trim().is_empty() => {
            Err(format!("{keyword} needs a value"))
        }
        Syntax::Word | Syntax::FilledWord => setting.set(builder, directive.single_value()?),
        Syntax::List => setting.set(builder, &directive.list()?.join(",")),
        Syntax::Command => setting.set(builder, &values.join(" ")),
        Syntax::Own(read) => read(builder, directive),
    }
}

/// `IGNORE` takes host names too, which its flag does not.
pub fn read_ignore(builder: &mut Builder, directive: &Directive<'_>) -> Result<(), String> {
    let policy = &mut builder.settings.policy;
    for who in directive.list()? {
        if is_host_name(who) {
            policy.ignored_names.push(who.to_ascii_lowercase());
        } else {
            policy.ignored.push(who.parse()?);
        }
    }
    Ok(())
}

fn is_host_name(who: &str) -> bool {
    let last_label = who.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    who.len() <= 253
        && last_label.starts_with(|first: char| first.is_ascii_alphabetic())
        && who.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

/// `LIMIT` may name a service before its limits, which its flag may not.
pub fn read_limit(builder: &mut Builder, directive: &Directive<'_>) -> Result<(), String> {
    match directive.list()?.as_slice() {
        [service, limits @ ..] if !limits.is_empty() && !service.contains('/') => {
            limits.iter().try_for_each(|limit| {
                builder.services.add_limit(service, limit.parse()?, builder.line)
            })
        }
        limits => limits.iter().try_for_each(|it| add_limit(&mut builder.limits, it.parse()?)),
    }
}

pub fn read_follow(builder: &mut Builder, directive: &Directive<'_>) -> Result<(), String> {
    // The services may have spaces after their commas.
    let last = directive.values.iter().position(|word| !word.ends_with(','));
    let split = last.map(|last| directive.values.split_at(last + 1));
    let Some((services, [kind, values @ ..])) = split else {
        let forms = "FILE path, UNIT name or COMMAND \"command\"";
        return Err(format!("FOLLOW takes SERVICE[,SERVICE] and then {forms}"));
    };
    builder.services.follow(&services.concat(), Origin::parse(kind, values)?, builder.line)
}
