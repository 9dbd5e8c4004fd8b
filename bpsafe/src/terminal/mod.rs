//! Writing to the terminal. `println!` panics when the reader has gone, so nothing uses it.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};

use crate::failure::{Failure, Outcome};

/// Writes a result and a newline to standard output. Control characters other than newline and
/// tab are escaped.
pub(crate) fn line(text: impl Display) -> Outcome {
    bytes(printable_lines(text).as_bytes())
}

/// Writes bytes to standard output as they are, and flushes them.
pub(crate) fn bytes(data: &[u8]) -> Outcome {
    let mut out = io::stdout().lock();
    out.write_all(data)
        .and_then(|()| out.flush())
        .map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::OutputClosed,
            _ => Failure::failed(format_args!("cannot write to standard output: {error}")),
        })
}

/// Writes a line for the operator to standard error.
pub(crate) fn note(text: impl Display) {
    // There is nowhere left to report a failure of standard error.
    let _ = io::stderr().write_all(printable_lines(text).as_bytes());
}

/// Makes text from a peer or a file safe to show within one line.
pub(crate) fn escape(text: &str) -> Cow<'_, str> {
    escape_where(text, is_unprintable)
}

/// Escapes, in JSON's own way, what JSON lets through and a terminal would act on.
pub(crate) fn escape_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        if c != '\n' && is_unprintable(c) {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

fn printable_lines(text: impl Display) -> String {
    let text = format!("{text}\n");
    escape_where(&text, |c| is_unprintable(c) && !matches!(c, '\n' | '\t')).into_owned()
}

/// Control characters, and the separators and direction overrides that rearrange a line.
fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape_where(text: &str, unsafe_char: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.chars().any(&unsafe_char) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if unsafe_char(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_controls_become_text() {
        assert_eq!(escape("a\x1b[2J\nb\u{202e}é"), "a\\u{1b}[2J\\nb\\u{202e}é");
        assert_eq!(printable_lines("a\n\tb\r"), "a\n\tb\\r\n");
    }
}
