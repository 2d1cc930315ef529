//! A message, with what its headers and wrappers said of it.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Line<'a> {
    pub stamp: &'a [u8],
    pub host: &'a [u8],
    pub tag: &'a [u8],
    pub pid: &'a [u8],
    pub message: &'a [u8],
    /// A syslog daemon may have cut the message.
    pub cut: bool,
    /// The time is in a form that daemons use in their own files, so this may be no header at all.
    pub doubtful: bool,
    /// The bytes of colour codes and line ends that have been taken out of the message.
    pub removed: usize,
}

impl Line<'_> {
    /// The message's length when it was logged, which tells whether it may have been cut.
    pub fn logged_length(&self) -> usize {
        self.message.len() + self.removed
    }
}
