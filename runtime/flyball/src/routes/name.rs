//! What a request is called. Only text that the program has written, or answers to, is kept.

/// The requests that matched no route.
pub(super) const UNMATCHED: &str = "(unmatched)";

/// The requests of the routes for which there was no room.
pub(super) const OTHER: &str = "(other)";

/// A client can make up any other method.
const METHODS: [&str; 9] = [
    "GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS", "CONNECT", "TRACE",
];
const OTHER_METHOD: &str = "OTHER";

/// In bytes. It bounds the memory of a name that a client has made up.
const LONGEST: usize = 256;

#[derive(Clone, Copy)]
pub(crate) enum Name<'a> {
    /// A request's method, and the pattern that the program's router has matched it with.
    Matched(&'a str, Option<&'a str>),
    /// A path as the client has sent it.
    Claimed(&'a str),
}

impl Name<'_> {
    pub(super) fn write_over(self, text: &mut String) {
        text.clear();
        match self {
            Self::Matched(_, None) => text.push_str(UNMATCHED),
            Self::Matched(method, Some(pattern)) => {
                let is_known = METHODS.contains(&method);
                text.extend([
                    if is_known { method } else { OTHER_METHOD },
                    " ",
                    cut(pattern),
                ]);
            }
            Self::Claimed(path) => text.push_str(cut(path)),
        }
    }
}

fn cut(text: &str) -> &str {
    (0..=LONGEST.min(text.len()))
        .rev()
        .find_map(|end| text.get(..end))
        .unwrap_or_default()
}
