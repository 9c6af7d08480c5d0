//! The errors of timers.

use std::{fmt, io};

/// A [`Timeout`](crate::time::Timeout) reached its deadline before its future finished.
#[derive(Debug, PartialEq, Eq)]
pub struct Elapsed(());

impl Elapsed {
    pub(crate) fn new() -> Self {
        Self(())
    }
}

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad("deadline has elapsed")
    }
}

impl std::error::Error for Elapsed {}

impl From<Elapsed> for io::Error {
    fn from(_: Elapsed) -> Self {
        io::ErrorKind::TimedOut.into()
    }
}

/// A failure of a timer. Flyball returns none; the type serves code written for tokio's.
#[derive(Debug, Clone, Copy)]
pub struct Error(Cause);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Cause {
    Shutdown,
    AtCapacity,
    Invalid,
}

impl Error {
    /// The error for a timer whose runtime has shut down.
    pub fn shutdown() -> Error {
        Self(Cause::Shutdown)
    }

    /// Whether this is [`Error::shutdown`].
    pub fn is_shutdown(&self) -> bool {
        self.0 == Cause::Shutdown
    }

    /// The error for one timer too many.
    pub fn at_capacity() -> Error {
        Self(Cause::AtCapacity)
    }

    /// Whether this is [`Error::at_capacity`].
    pub fn is_at_capacity(&self) -> bool {
        self.0 == Cause::AtCapacity
    }

    /// The error for a delay that is too long.
    pub fn invalid() -> Error {
        Self(Cause::Invalid)
    }

    /// Whether this is [`Error::invalid`].
    pub fn is_invalid(&self) -> bool {
        self.0 == Cause::Invalid
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Cause::Shutdown => "the timer's runtime has shut down",
            Cause::AtCapacity => "there is no room for another timer",
            Cause::Invalid => "the timer's delay is too long",
        })
    }
}

impl std::error::Error for Error {}
