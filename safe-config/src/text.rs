//! The one place that reads users' files, and turns their bytes into text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::units;

/// Why bytes are not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}: save the file as UTF-8")]
pub(crate) struct NotText {
    /// The line of the first fault, counted from 1.
    pub(crate) line: usize,
    problem: String,
}

/// Reads a whole file, or standard input when `path` is absent or `-`. More than `limit` bytes
/// are an error. The error does not name the file.
pub(crate) fn read_input(path: Option<&Path>, limit: u64) -> io::Result<Vec<u8>> {
    match path {
        Some(path) if path != Path::new("-") => read_file(path, limit),
        _ => read_limited(io::stdin().lock(), 0, limit),
    }
}

/// Reads a whole file. More than `limit` bytes are an error. The error does not name the file.
pub(crate) fn read_file(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    read_limited(file, size.min(limit), limit)
}

fn read_limited(source: impl Read, expected: u64, limit: u64) -> io::Result<Vec<u8>> {
    // A buffer that never grows leaves no stray copy of a key file in freed memory.
    let mut data = Vec::with_capacity(usize::try_from(expected).unwrap_or(0) + 1);
    source.take(limit + 1).read_to_end(&mut data)?;
    if data.len() as u64 > limit {
        let message = format!("larger than the limit of {}", units::format_size(limit));
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(data)
}

/// How a file stores its characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// Goes by the byte-order mark, or by the zero byte of a first character that is ASCII.
    pub(crate) fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }

    /// Encodes text that is to be appended to a file, so without a byte-order mark.
    pub(crate) fn encode(self, text: &str) -> Vec<u8> {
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
pub(crate) fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let text = decode_verbatim(bytes)?;
    Ok(unix_lines(text.trim_start_matches('\u{feff}')))
}

/// Like [`decode`], but keeps the byte-order mark and the line endings.
pub(crate) fn decode_verbatim(bytes: &[u8]) -> Result<String, NotText> {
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

    #[test]
    fn input_past_the_limit_is_refused() {
        assert_eq!(read_limited(&[7; 4][..], 0, 4).unwrap(), [7; 4]);
        assert!(read_limited(&[7; 5][..], 0, 4).is_err());
    }
}
