//! Why the program stops, as one line and an exit status from sysexits(3).

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Usage = 64,
    BadInput = 65,
    Unavailable = 69,
    System = 71,
    Io = 74,
    Config = 78,
}

#[derive(Debug)]
pub struct Error {
    pub status: Status,
    pub message: String,
}

impl Error {
    pub fn new(status: Status, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { status, message }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Status::Usage, message)
    }

    pub fn system(cause: std::io::Error) -> Self {
        Self::new(Status::System, format!("cannot start: {cause}"))
    }
}
