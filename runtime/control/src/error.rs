use std::fmt;

/// A setting whose value is not allowed.
#[derive(Clone, PartialEq, Eq)]
pub struct OutOfRange {
    setting: &'static str,
    value: String,
    allowed: String,
}

impl OutOfRange {
    /// Reports that `setting` is `value`. `allowed` completes the words "it must be".
    pub fn new(setting: &'static str, value: impl fmt::Debug, allowed: impl Into<String>) -> Self {
        Self {
            setting,
            value: format!("{value:?}"),
            allowed: allowed.into(),
        }
    }

    /// The name of the setting.
    pub fn setting(&self) -> &'static str {
        self.setting
    }
}

impl fmt::Display for OutOfRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            setting,
            value,
            allowed,
        } = self;
        write!(f, "{setting} is {value}, but it must be {allowed}")
    }
}

// `expect` and a `main` that returns an error print this form, as does `#[tokio::main]`.
impl fmt::Debug for OutOfRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for OutOfRange {}

impl From<OutOfRange> for std::io::Error {
    fn from(error: OutOfRange) -> Self {
        Self::new(std::io::ErrorKind::InvalidInput, error)
    }
}
