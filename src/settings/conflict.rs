//! The error of a check that needs several settings.

/// Settings that cannot be used together, or that need another.
pub struct Conflict {
    /// The settings at fault, by their flags' names. The error names the line of one that the file
    /// sets.
    pub settings: &'static [&'static str],
    pub cause: String,
}

impl Conflict {
    pub fn new(settings: &'static [&'static str], cause: impl Into<String>) -> Self {
        Self { settings, cause: cause.into() }
    }
}
