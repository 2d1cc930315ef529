//! Settings that cannot be used together.

/// Settings that cannot stand together, or without another.
pub struct Conflict {
    /// By their flags' names.
    pub settings: &'static [&'static str],
    pub cause: String,
}

impl Conflict {
    pub fn new(settings: &'static [&'static str], cause: impl Into<String>) -> Self {
        Self { settings, cause: cause.into() }
    }
}
