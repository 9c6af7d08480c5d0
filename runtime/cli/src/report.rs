//! Messages for the user, laid out like Cargo's. Standard output belongs to the user's program.

use std::fmt::Display;

pub fn status(verb: &str, message: impl Display) {
    eprintln!("{verb:>12} {message}");
}

pub fn note(message: impl Display) {
    eprintln!("note: {message}");
}

pub fn warning(message: impl Display) {
    eprintln!("warning: {message}");
}

pub fn error(error: &anyhow::Error) {
    eprintln!("error: {error:#}");
}

/// An error that says what is wrong, then what to do about it.
pub fn problem(cause: impl Display, fix: impl Display) -> anyhow::Error {
    anyhow::anyhow!("{cause}\nhelp: {fix}")
}
