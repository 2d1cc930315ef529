//! Whether anyone but root can write or replace a file that root is about to run or obey.

use super::host::{user_id, IS_LINUX};
use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

const GROUP_WRITE: u32 = 0o020;
const OTHER_WRITE: u32 = 0o002;
const STICKY: u32 = 0o1000;
/// As many symbolic links as Linux follows in one path.
const LINK_LIMIT: usize = 40;
/// Debian's group `staff`. Where it may write /usr/local, Debian counts it as equal to root.
const STAFF: u32 = 50;

#[derive(Clone, Copy, PartialEq)]
enum Usage {
    Program,
    Configuration,
}

/// As root, refuses a program that another user can write or replace. Others may run anything.
pub fn check_program(path: &Path) -> Result<(), String> {
    if user_id() != 0 {
        return Ok(());
    }
    check_path(path, Usage::Program).map_err(|weakness| weakness.describe(path))
}

/// As root, refuses a configuration file that another user can write or replace. `opened` is the
/// metadata of the file that was really read.
pub fn check_configuration(path: &Path, opened: &Metadata) -> Result<(), String> {
    if user_id() != 0 {
        return Ok(());
    }
    match check_file(path, opened).and_then(|()| check_path(path, Usage::Configuration)) {
        // /dev/stdin may lead to a pipe or to a deleted file, which is in no folder.
        Err(Weakness::Unreadable(cause)) if cause.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome.map_err(|weakness| weakness.describe(path)),
    }
}

/// Each path is that of the file, folder or link at fault.
enum Weakness {
    Owned(PathBuf),
    Writable(PathBuf),
    InSharedFolder(PathBuf),
    Unreadable(io::Error),
}

impl From<io::Error> for Weakness {
    fn from(cause: io::Error) -> Self {
        Self::Unreadable(cause)
    }
}

impl Weakness {
    fn describe(&self, path: &Path) -> String {
        let name = path.display();
        let (part, cause, fix) = match self {
            Self::Owned(part) => (part, "another user owns it and can write it", "chown root"),
            Self::Writable(part) => (part, "others can write it", "chmod go-w"),
            Self::InSharedFolder(part) => {
                (part, "others can write its folder", "use a folder of root's own for")
            }
            Self::Unreadable(cause) => return format!("{name}: {cause}"),
        };
        let part_name = part.display();
        if part == path {
            format!("{name}: {cause}: {fix} {name}")
        } else {
            format!("{name}: the path leads through {part_name}, and {cause}: {fix} {part_name}")
        }
    }
}

/// Resolves the path as the kernel does, and checks everything on the way. Each step starts in a
/// folder that was checked already, so only root can change the answer afterwards.
fn check_path(path: &Path, usage: Usage) -> Result<(), Weakness> {
    let mut rest = std::path::absolute(path)?;
    let mut reached = PathBuf::new();
    let mut links = 0;
    loop {
        let mut components = rest.components();
        let Some(component) = components.next() else { return Ok(()) };
        rest = match component {
            Component::CurDir => components.as_path().to_owned(),
            Component::ParentDir => {
                reached.pop();
                components.as_path().to_owned()
            }
            _ => {
                let (entry, after) = (reached.join(component), components.as_path());
                let metadata = entry.symlink_metadata()?;
                if component != Component::RootDir && is_shared(&reached, &reached.metadata()?) {
                    let is_program = usage == Usage::Program && after.as_os_str().is_empty();
                    check_in_shared_folder(&entry, &metadata, is_program)?;
                }
                if metadata.is_symlink() {
                    links += 1;
                    if links > LINK_LIMIT {
                        return Err(io::Error::from_raw_os_error(libc::ELOOP).into());
                    }
                    entry.read_link()?.join(after)
                } else {
                    (if metadata.is_dir() { check_folder } else { check_file })(&entry, &metadata)?;
                    reached = entry;
                    after.to_owned()
                }
            }
        };
    }
}

fn check_file(path: &Path, metadata: &Metadata) -> Result<(), Weakness> {
    if metadata.mode() & (GROUP_WRITE | OTHER_WRITE) != 0 {
        return Err(Weakness::Writable(path.to_owned()));
    }
    check_owner(path, metadata)
}

/// Others may write a sticky folder, since they cannot remove or rename what root has there.
fn check_folder(path: &Path, metadata: &Metadata) -> Result<(), Weakness> {
    if is_shared(path, metadata) && metadata.mode() & STICKY == 0 {
        return Err(Weakness::Writable(path.to_owned()));
    }
    check_owner(path, metadata)
}

/// While a name in a sticky folder is free, anyone can give it to a file of root's by a hard link.
/// A program is never safe there: it is looked up at each call, and may load the files beside it.
fn check_in_shared_folder(
    path: &Path,
    metadata: &Metadata,
    is_program: bool,
) -> Result<(), Weakness> {
    let may_be_foreign = !metadata.is_dir() && (metadata.nlink() > 1 || !is_ours(metadata));
    if is_program || may_be_foreign {
        return Err(Weakness::InSharedFolder(path.to_owned()));
    }
    Ok(())
}

fn check_owner(path: &Path, metadata: &Metadata) -> Result<(), Weakness> {
    is_ours(metadata).then_some(()).ok_or_else(|| Weakness::Owned(path.to_owned()))
}

/// The owner of `/` counts as root. In a user namespace, the system's files have another id than 0.
fn is_ours(metadata: &Metadata) -> bool {
    [0, user_id()].contains(&metadata.uid())
        || Path::new("/").metadata().is_ok_and(|root| root.uid() == metadata.uid())
}

/// Whether others than the administrators can add files to a folder.
fn is_shared(folder: &Path, metadata: &Metadata) -> bool {
    let is_staff = IS_LINUX && metadata.gid() == STAFF && folder.starts_with("/usr/local");
    let is_administrators = || (metadata.gid() == 0 || is_staff) && !has_access_list(folder);
    metadata.mode() & OTHER_WRITE != 0
        || (metadata.mode() & GROUP_WRITE != 0 && !is_administrators())
}

/// With an access control list, the group's bits stand for everyone whom the list names.
#[cfg(target_os = "linux")]
fn has_access_list(path: &Path) -> bool {
    use std::os::unix::ffi::OsStrExt;
    let name = c"system.posix_acl_access";
    // SAFETY: both strings end in a NUL, and with a size of 0 the call writes nothing.
    std::ffi::CString::new(path.as_os_str().as_bytes()).is_ok_and(|path| unsafe {
        libc::getxattr(path.as_ptr(), name.as_ptr(), std::ptr::null_mut(), 0) > 0
    })
}

#[cfg(not(target_os = "linux"))]
fn has_access_list(_: &Path) -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::process::Command;

    /// Checks `path` in a new folder that holds `bin/tool`, after a script has changed the folder.
    fn check_after(script: &str, path: &str, usage: Usage) -> Result<(), String> {
        let prepare = "umask 022; cd \"$(mktemp -d)\"; pwd -P; mkdir bin; touch bin/tool";
        let output = Command::new("sh").args(["-ec", &format!("{prepare}; {script}")]).output();
        let output = output.unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        let folder = String::from_utf8(output.stdout).unwrap().trim().to_owned();
        let path = Path::new(&folder).join(path);
        let outcome = check_path(&path, usage).map_err(|weakness| weakness.describe(&path));
        std::fs::remove_dir_all(&folder).unwrap();
        outcome.map_err(|words| words.replace(&format!("{folder}/"), ""))
    }

    #[test]
    fn a_path_that_only_we_can_change_is_accepted() {
        for (script, path) in [
            ("true", "bin/tool"),
            ("true", "bin/./../bin/tool"),
            ("chmod 1777 .", "bin/tool"),
            ("chmod 1777 .; ln -s bin link", "link/tool"),
            ("ln -s \"$PWD/bin/tool\" link", "link"),
            ("mkdir bin/deep; ln -s bin/deep link", "link/../tool"),
        ] {
            assert_eq!(check_after(script, path, Usage::Program), Ok(()), "{script}");
        }
    }

    #[test]
    fn whatever_others_can_write_on_the_way_is_named() {
        for (script, path, ending) in [
            (
                "chmod o+w bin/tool",
                "bin/tool",
                "bin/tool: others can write it: chmod go-w bin/tool",
            ),
            ("chmod g+w bin/tool", "bin/tool", "chmod go-w bin/tool"),
            ("chmod o+w bin", "bin/tool", "through bin, and others can write it: chmod go-w bin"),
            ("mkdir bin/a; touch bin/a/tool; chmod o+w bin", "bin/a/tool", "chmod go-w bin"),
            ("chmod o+w bin/tool; ln -s bin/tool link", "link", "chmod go-w bin/tool"),
            ("chmod o+w bin; ln -s bin/tool link", "link", "chmod go-w bin"),
            ("mkdir -m 777 a; ln -s ../bin/tool a/link; ln -s a/link link", "link", "go-w a"),
            ("mkdir -m 777 a", "a/../bin/tool", "chmod go-w a"),
            ("ln -s link link", "link", &format!("(os error {})", libc::ELOOP)),
        ] {
            for usage in [Usage::Program, Usage::Configuration] {
                let words = check_after(script, path, usage).unwrap_err();
                assert!(words.starts_with(path) && words.ends_with(ending), "{script}: {words}");
            }
        }
    }

    #[test]
    fn a_sticky_folder_may_hold_a_configuration_with_one_name_but_no_program() {
        let refusal =
            Err("bin/tool: others can write its folder: use a folder of root's own for bin/tool"
                .to_owned());
        assert_eq!(check_after("chmod 1777 bin", "bin/tool", Usage::Program), refusal);
        assert_eq!(check_after("chmod 1777 bin", "bin/tool", Usage::Configuration), Ok(()));
        assert_eq!(
            check_after("chmod 1777 bin; ln bin/tool a", "bin/tool", Usage::Configuration),
            refusal
        );
        assert!(check_after("chmod 1777 bin; ln -s bin/tool link", "link", Usage::Program).is_err());
    }
}
