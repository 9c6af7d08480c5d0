//! Just enough to write JSON.
//!
//! `cargo flyball` builds this crate into programs that did not ask for serde_json, whose
//! comparisons with numbers can break their type inference merely by being linked.

use std::fmt::{self, Display, Write};

/// Displays a value as a JSON string, with no control character left in it.
pub(super) struct Quoted<T>(pub(super) T);

impl<T: Display> Display for Quoted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        write!(Escaping(f), "{}", self.0)?;
        f.write_char('"')
    }
}

struct Escaping<'a, 'b>(&'a mut fmt::Formatter<'b>);

impl Write for Escaping<'_, '_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| match character {
            '"' => self.0.write_str("\\\""),
            // Perfetto refuses a whole trace if a string in it ends with `\\`.
            _ if character.is_control() || character == '\\' => {
                write!(self.0, "\\u{:04x}", u32::from(character))
            }
            _ => self.0.write_char(character),
        })
    }
}

pub(super) fn or_null(value: Option<impl Display>) -> impl Display {
    value.map_or_else(|| "null".to_owned(), |value| value.to_string())
}
