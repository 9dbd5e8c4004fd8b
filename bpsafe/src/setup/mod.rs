//! The commands that prepare and inspect a node's files. None of them needs a daemon.

pub(crate) mod cert;
pub(crate) mod check;
pub(crate) mod init;
pub(crate) mod peer;

use std::fmt::{Display, Write};

/// A TOML basic string that reads back as `text`, whatever that holds.
fn quoted(text: impl Display) -> String {
    let mut quoted = String::from('"');
    for c in text.to_string().chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            // Writing to a string cannot fail.
            c if c.is_control() => drop(write!(quoted, "\\u{:04X}", u32::from(c))),
            c => quoted.push(c),
        }
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_text_cannot_leave_its_string() {
        let text = "a\"\n[[peer]]\\\u{7f}\té'''";
        let table: toml::Table = format!("key = {}", quoted(text)).parse().unwrap();
        assert_eq!((table.len(), table["key"].as_str()), (1, Some(text)));
    }
}
