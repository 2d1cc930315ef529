//! A step of confinement that the system refused, in a form that fits a fixed-size record.

use std::{fmt, io};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    ChangeRoot,
    ChangeUser,
    DropCapabilities,
    ForbidPrivileges,
    ForbidTracing,
    LimitResources,
    LimitDescriptors,
    LimitSystemCalls,
}

/// Each step, with what it does.
const STEPS: [(Step, &str); 8] = [
    (Step::ChangeRoot, "change to an empty root directory"),
    (Step::ChangeUser, "change user"),
    (Step::DropCapabilities, "drop capabilities"),
    (Step::ForbidPrivileges, "forbid new privileges"),
    (Step::ForbidTracing, "forbid tracing"),
    (Step::LimitResources, "set resource limits"),
    (Step::LimitDescriptors, "limit the rights of descriptors"),
    (Step::LimitSystemCalls, "limit system calls"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SandboxError {
    step: Step,
    errno: u16,
}

impl SandboxError {
    /// Keeps the steps that failed.
    pub(super) fn among(steps: impl IntoIterator<Item = (Step, io::Result<()>)>) -> Vec<Self> {
        let refused = |(step, outcome): (Step, io::Result<()>)| {
            let errno = outcome.err()?.raw_os_error().unwrap_or(libc::EINVAL) as u16;
            Some(Self { step, errno })
        };
        steps.into_iter().filter_map(refused).collect()
    }

    pub fn to_bytes(self) -> [u8; 4] {
        let [low, high] = self.errno.to_le_bytes();
        [self.step as u8, 0, low, high]
    }

    pub fn from_bytes(bytes: [u8; 4]) -> Option<Self> {
        let [number, 0, low, high] = bytes else { return None };
        let (step, _) = STEPS.into_iter().find(|(step, _)| *step as u8 == number)?;
        Some(Self { step, errno: u16::from_le_bytes([low, high]) })
    }
}

impl fmt::Display for SandboxError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = STEPS.iter().find(|(step, _)| *step == self.step).map_or("", |(_, it)| it);
        let cause = io::Error::from_raw_os_error(self.errno.into()).to_string();
        write!(out, "cannot {action}: {}", cause.split(" (os error").next().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_survive_as_bytes_and_name_their_cause() {
        let denied = || Err(io::Error::from_raw_os_error(libc::EPERM));
        for refused in SandboxError::among(STEPS.map(|(step, _)| (step, denied()))) {
            assert_eq!(SandboxError::from_bytes(refused.to_bytes()), Some(refused));
        }
        let refused =
            SandboxError::among([(Step::ChangeRoot, Ok(())), (Step::ChangeUser, denied())]);
        let words: Vec<String> = refused.iter().map(SandboxError::to_string).collect();
        assert_eq!(words, ["cannot change user: Operation not permitted"]);
        assert_eq!(SandboxError::from_bytes([STEPS.len() as u8, 0, 1, 0]), None);
        assert_eq!(SandboxError::from_bytes([0, 1, 1, 0]), None);
    }
}
