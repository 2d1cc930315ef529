//! Where a filter's lines come from, and which rule sets read each source.

use crate::base::text::{shown, unknown};
use crate::firewall::tool::Tool;
use std::fmt;
use std::path::PathBuf;

pub const SOURCE_LIMIT: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Stdin,
    /// lockout's `PIPE`, in place of stdin.
    Pipe(PathBuf),
    File(PathBuf),
    /// A systemd unit's full name.
    Unit(String),
    Command(Tool),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub origin: Origin,
    /// The rule sets that read it: one bit for each of `Selection::sets`.
    pub sets: u64,
}

impl Origin {
    /// Parses the words of a `FOLLOW` that come after its services.
    pub fn parse(kind: &str, values: &[&str]) -> Result<Self, String> {
        match (kind.to_ascii_uppercase().as_str(), values) {
            ("COMMAND", [_, ..]) => Tool::parse(&values.join(" ")).map(Self::Command),
            ("FILE", [path]) if !path.starts_with('/') => {
                Err(format!("{} is not an absolute path", shown(path)))
            }
            ("FILE", [path]) if path.contains('*') => {
                Err("FILE takes no wildcard: give a FOLLOW for each file".to_owned())
            }
            ("FILE", [path]) => Ok(Self::File(path.into())),
            ("UNIT", [name]) => {
                let is_allowed =
                    |byte: u8| byte.is_ascii_alphanumeric() || b":_.@-\\".contains(&byte);
                if name.is_empty() || !name.bytes().all(is_allowed) {
                    return Err(format!("{} is not the name of a unit", shown(name)));
                }
                let has_suffix = name.ends_with(".service") || name.ends_with(".scope");
                Ok(Self::Unit(format!("{name}{}", if has_suffix { "" } else { ".service" })))
            }
            ("COMMAND" | "FILE" | "UNIT", _) => {
                Err(format!("{kind} takes one value; quote one that holds spaces"))
            }
            _ => Err(unknown("source", kind, ["FILE", "UNIT", "COMMAND"])),
        }
    }

    pub fn is_followed(&self) -> bool {
        !matches!(self, Self::Stdin | Self::Pipe(_))
    }

    /// Warns of a source that is allowed, but is probably a mistake.
    pub fn warning(&self) -> Option<String> {
        let advice = match self {
            Self::File(path) if path.ends_with("log/syslog") || path.ends_with("log/messages") => {
                "every program that logs there is taken for the service, \
                 and could have any address blocked; give the service a file of its own"
            }
            Self::Command(tool) if prints_old_lines(tool.arguments()) => {
                "each start would count the container's old lines again; add --tail 0"
            }
            _ => return None,
        };
        Some(format!("{self}: {advice}"))
    }
}

/// `docker logs` and its like start from the container's first line unless a flag says otherwise.
fn prints_old_lines(arguments: &[String]) -> bool {
    let sets_start =
        |word: &String| ["--tail", "-n", "--since"].iter().any(|it| word.starts_with(it));
    arguments.iter().any(|word| word == "logs") && !arguments.iter().any(sets_start)
}

/// Writes the source as a `FOLLOW` names it.
impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => write!(out, "stdin"),
            Self::Pipe(path) => write!(out, "PIPE {}", path.display()),
            Self::File(path) => write!(out, "FILE {}", path.display()),
            Self::Unit(name) => write!(out, "UNIT {name}"),
            Self::Command(tool) => {
                write!(out, "COMMAND {}", tool.program.display())?;
                tool.arguments().iter().try_for_each(|word| write!(out, " {word}"))
            }
        }
    }
}
