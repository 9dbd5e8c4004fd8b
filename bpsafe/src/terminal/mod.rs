//! Writing to the terminal. `println!` panics when the reader has gone, so nothing uses it.

pub(crate) mod progress;
pub(crate) mod sheet;

use std::fmt::Display;
use std::io::{self, Write};

use bp_safe_config::text;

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

/// Tells the operator of something that does not stop the command.
pub(crate) fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// `text` as one word of a command that the operator may paste into a shell.
#[cfg(feature = "fleet")]
pub(crate) fn word(text: impl Display) -> String {
    let text = text.to_string();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-+./:@,".contains(c);
    match text.chars().all(is_plain) {
        true => text,
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

/// Escapes, in JSON's own way, what JSON lets through and a terminal would act on.
pub(crate) fn escape_json(json: &str) -> String {
    text::escape_with(json, &['\n'], |c| format!("\\u{:04x}", u32::from(c)))
}

fn printable_lines(text: impl Display) -> String {
    text::escape_with(&format!("{text}\n"), &['\n', '\t'], char::escape_default)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_controls_become_text() {
        assert_eq!(
            text::escape("a\x1b[2J\nb\u{202e}é"),
            "a\\u{1b}[2J\\nb\\u{202e}é"
        );
        assert_eq!(printable_lines("a\n\tb\r"), "a\n\tb\\r\n");
    }
}
