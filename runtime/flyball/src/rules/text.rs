//! A file's bytes as text, however an editor saved them.

use std::fmt;

/// What is wrong with a file, and where.
#[derive(Debug, PartialEq)]
pub struct Fault {
    /// The first is 1.
    pub line: usize,
    /// What is wrong.
    pub cause: String,
}

impl Fault {
    /// A fault on the line where `text_before` ends.
    pub fn after(text_before: &[u8], cause: impl Into<String>) -> Self {
        Self {
            line: 1 + text_before.iter().filter(|&&byte| byte == b'\n').count(),
            cause: cause.into(),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.cause)
    }
}

/// The text has `\n` for every line ending, and no byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, Fault> {
    // TOML starts with an ASCII character, so a zero byte there gives UTF-16 away.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => Err(unreadable_after(&[])),
        [0xff, 0xfe, ..] | [_, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec())
            .map_err(|error| unreadable_after(&bytes[..error.utf8_error().valid_up_to()])),
    }?;
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    /// Half of a pair, which stands for an odd last byte so that it is refused.
    const LONE_SURROGATE: u16 = 0xd800;
    let units = (bytes.chunks(2)).map(|pair| pair.try_into().map_or(LONE_SURROGATE, unit));
    char::decode_utf16(units).try_fold(String::new(), |mut text, character| {
        text.push(character.map_err(|_| unreadable_after(text.as_bytes()))?);
        Ok(text)
    })
}

fn unreadable_after(text: &[u8]) -> Fault {
    Fault::after(
        text,
        "the text is neither UTF-8 nor UTF-16; save the file as UTF-8",
    )
}
