//! The record of what a program did.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;

/// Panic messages on Flyball open with tokio's words, and then give their own advice.
const GIST: usize = 36;

#[derive(Clone, Default)]
pub struct Journal(Arc<Mutex<Vec<String>>>);

impl Journal {
    pub fn write(&self, line: String) {
        self.0.lock().push(line);
    }

    pub fn sorted(&self) -> Vec<String> {
        let mut lines = self.0.lock().clone();
        lines.sort();
        lines
    }
}

/// The opening words of a panic.
pub fn gist(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied());
    text.unwrap_or("no message").chars().take(GIST).collect()
}
