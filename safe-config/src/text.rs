//! Turns the bytes of users' files into text, and makes any text fit for a message.

use std::fmt::Display;

/// Why bytes are not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}: save the file as UTF-8")]
pub struct NotText {
    /// The line of the first fault, counted from 1.
    pub line: usize,
    problem: String,
}

/// How a file stores its characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// Goes by the byte-order mark, or by the zero byte of a first character that is ASCII.
    pub fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }

    /// Encodes text that is to be appended to a file, so without a byte-order mark.
    pub fn encode(self, text: &str) -> Vec<u8> {
        match self {
            Self::Utf8 => text.as_bytes().to_vec(),
            Self::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }
}

/// Decodes UTF-8 or UTF-16, drops the byte-order mark, and makes every line end in `\n`.
///
/// A legacy code page is refused, since nothing in the file says which one it is.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let text = decode_verbatim(bytes)?;
    Ok(unix_lines(text.trim_start_matches('\u{feff}')))
}

/// Like [`decode`], but keeps the byte-order mark and the line endings.
pub fn decode_verbatim(bytes: &[u8]) -> Result<String, NotText> {
    let text = match Encoding::of(bytes) {
        Encoding::Utf8 => utf8(bytes),
        Encoding::Utf16Le => utf16(bytes, u16::from_le_bytes),
        Encoding::Utf16Be => utf16(bytes, u16::from_be_bytes),
    }?;
    match text.split_once('\0') {
        Some((before, _)) => Err(fault(before, "a NUL character is not text")),
        None => Ok(text),
    }
}

fn unix_lines(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn fault(text_before: &str, problem: impl Into<String>) -> NotText {
    NotText {
        line: unix_lines(text_before).matches('\n').count() + 1,
        problem: problem.into(),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, NotText> {
    let Some(chunk) = bytes.utf8_chunks().next() else {
        return Ok(String::new());
    };
    match chunk.invalid() {
        [] => Ok(chunk.valid().to_owned()),
        [byte, ..] => Err(fault(
            chunk.valid(),
            format!("byte {byte:#04x} is not UTF-8, and may be of a legacy code page"),
        )),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(c) => text.push(c),
            Err(_) => return Err(fault(&text, "the UTF-16 has an unpaired surrogate")),
        }
    }
    if !rest.is_empty() {
        return Err(fault(&text, "the UTF-16 ends within a character"));
    }
    Ok(text)
}

/// Makes text from a peer or a file safe to show within one line.
pub fn escape(text: &str) -> String {
    escape_with(text, &[], char::escape_default)
}

/// Replaces with `spell` the control characters, and the separators and direction overrides that
/// rearrange a line, except those in `keep`.
pub fn escape_with<S: Display>(text: &str, keep: &[char], spell: impl Fn(char) -> S) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        let rearranges = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if (c.is_control() || rearranges) && !keep.contains(&c) {
            escaped += &spell(c).to_string();
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Items with commas between them, or `none`.
pub fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() {
        return "none".into();
    }
    items.join(", ")
}

/// `1 bundle`, `2 bundles`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        for encoding in [Encoding::Utf8, Encoding::Utf16Le, Encoding::Utf16Be] {
            for mark in ["", "\u{feff}"] {
                for end in ["\n", "\r\n", "\r"] {
                    let bytes = encoding.encode(&format!("{mark}a = 1{end}# é 🛰{end}"));
                    assert_eq!(decode(&bytes).unwrap(), "a = 1\n# é 🛰\n");
                }
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a\r\nb\r\n# caf\xe9\n").unwrap_err();
        assert_eq!(error.line, 3);
        assert!(error.to_string().contains("0xe9"));
    }

    #[test]
    fn broken_utf16_is_refused() {
        assert!(decode(b"\xff\xfea\0b").is_err());
        assert!(decode(b"\xff\xfe\x00\xd8a\0").is_err());
        assert!(decode(b"\xff\xfe\0\0a\0\0\0").is_err());
    }
}
