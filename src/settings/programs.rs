//! Checks the programs that the settings name, before any is run.

use super::conflict::Conflict;
use super::sources::{Origin, Source};
use crate::firewall::tool::Tool;
use std::os::unix::fs::PermissionsExt;

/// A missing tool is no error, since it is looked up and checked again at each call.
pub fn check_tool(tool: &Tool) -> Result<(), Conflict> {
    let checked = tool.path().map_or(Ok(()), |path| tool.check_permissions(&path));
    checked.map_err(|cause| Conflict::new(&["tool"], cause))
}

pub fn check_helper(tool: &Tool) -> Result<(), String> {
    let name = tool.program.display();
    let path = tool.path().ok_or_else(|| format!("{name}: there is no such helper"))?;
    let metadata = path.metadata().map_err(|cause| format!("{name}: {cause}"))?;
    if metadata.permissions().mode() & 0o111 == 0 {
        return Err(format!("{name}: it is not executable: chmod +x {name}"));
    }
    tool.check_permissions(&path)
}

/// Checks the programs of `NOTIFY` and `FOLLOW`. A missing one is only a warning: blocking goes on
/// without it, and it is looked up again each time that it is started.
pub fn check_programs(
    notify: Option<&Tool>,
    sources: &[Source],
    warnings: &mut Vec<String>,
) -> Result<(), Conflict> {
    let followed = sources.iter().filter_map(|source| match &source.origin {
        Origin::Command(tool) => Some((&["follow"], tool)),
        _ => None,
    });
    for (setting, tool) in notify.map(|tool| (&["notify"], tool)).into_iter().chain(followed) {
        match tool.path() {
            Some(path) => {
                tool.check_permissions(&path).map_err(|cause| Conflict::new(setting, cause))?
            }
            None => warnings.push(format!(
                "{}: {} is not installed",
                setting[0].to_ascii_uppercase(),
                tool.program.display()
            )),
        }
    }
    Ok(())
}
