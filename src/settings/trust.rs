//! What must hold of the programs that the settings name, before anything is run.

use super::Conflict;
use crate::firewall::tool::Tool;
use std::os::unix::fs::PermissionsExt;

/// A missing tool is no error, since it is looked up and checked again at each call.
pub fn check_tool(tool: &Tool) -> Result<(), Conflict> {
    let checked = tool.path().map_or(Ok(()), |path| tool.check_trust(&path));
    checked.map_err(|cause| Conflict::new(&["tool"], cause))
}

pub fn check_helper(tool: &Tool) -> Result<(), String> {
    let name = tool.program.display();
    let path = tool.path().ok_or_else(|| format!("{name}: there is no such helper"))?;
    let facts = path.metadata().map_err(|cause| format!("{name}: {cause}"))?;
    if facts.permissions().mode() & 0o111 == 0 {
        return Err(format!("{name}: it is not executable: chmod +x {name}"));
    }
    tool.check_trust(&path)
}
