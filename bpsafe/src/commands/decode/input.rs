//! Tells binary input from hex, and reads hex as people paste it.

use bp_safe_config::text::{self, Encoding};

/// The bytes that `input` is, or spells out.
pub(super) fn bytes(input: Vec<u8>) -> Result<Vec<u8>, String> {
    // A bundle starts with 0x9f and a PDU with 0x01, and neither can start a text.
    let is_text = match input.as_slice() {
        [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0xc2, 0xa0, ..] => true,
        [0, first, ..] if Encoding::of(&input) == Encoding::Utf16Be => starts_text(*first),
        [first, ..] => starts_text(*first),
        [] => false,
    };
    if !is_text {
        return Ok(input);
    }
    let text = text::decode(&input).map_err(|error| format!("line {}: {error}", error.line))?;
    parse_hex(&text)
}

fn starts_text(byte: u8) -> bool {
    byte.is_ascii_graphic() || byte.is_ascii_whitespace()
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || ",;:-\\'\"[]{}\u{feff}\u{200b}".contains(c)
}

/// Takes groups of digits in either case, each perhaps marked `0x`, `\x` or `h'`, and `#` comments.
fn parse_hex(text: &str) -> Result<Vec<u8>, String> {
    let mut digits = Vec::with_capacity(text.len());
    let mut last_line = 0;
    for (line, number) in text.lines().zip(1..) {
        let line = line.split('#').next().unwrap_or_default();
        let groups = line
            .split(is_separator)
            .filter(|group| !matches!(*group, "" | "h" | "H"));
        for group in groups {
            // A wrapped line may end within a byte. Elsewhere, `1 23` would be a guess.
            if last_line == number && digits.len() % 2 == 1 {
                return Err(half_a_byte(number));
            }
            last_line = number;
            let marked = ["0x", "0X", "x"]
                .iter()
                .find_map(|mark| group.strip_prefix(mark));
            if marked.is_some_and(|rest| rest.len() == 1) {
                digits.push(0);
            }
            for c in marked.unwrap_or(group).chars() {
                let digit = c.to_digit(16).ok_or_else(|| {
                    format!("line {number}: {c:?} is not a hex digit: give plain hex, as `xxd -p` writes it, or the bytes themselves")
                })?;
                digits.push(digit as u8);
            }
        }
    }
    match digits.as_chunks() {
        (pairs, []) => Ok(pairs.iter().map(|[high, low]| high << 4 | low).collect()),
        _ => Err(half_a_byte(last_line)),
    }
}

fn half_a_byte(line: usize) -> String {
    format!("line {line}: an odd number of hex digits: each byte takes two")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_gives_the_same_bytes() {
        for spelling in [
            "01f6f5",
            " 01 F6\tF5 \r\n",
            "0x01F6F5",
            "{0x1, 0xf6, 0XF5};",
            "01:f6:f5",
            "01-F6-F5",
            r#""\x01\xf6\xf5""#,
            "h'01f6f5'",
            "01f\n6f5",
            "# a PDU\n01 # version\nf6\u{a0}f5",
        ] {
            for encoding in [Encoding::Utf8, Encoding::Utf16Le, Encoding::Utf16Be] {
                for mark in ["", "\u{feff}"] {
                    let input = encoding.encode(&format!("{mark}{spelling}"));
                    assert_eq!(bytes(input).unwrap(), [1, 0xf6, 0xf5], "{spelling}");
                }
            }
        }
    }

    #[test]
    fn doubtful_hex_is_refused_with_its_line() {
        for (text, message) in [
            ("01\nf6f\n\n", "line 2: an odd number"),
            ("1 f6 5", "line 1: an odd number"),
            ("01\r\nfO", "line 2: 'O' is not a hex digit"),
        ] {
            assert!(
                bytes(text.into()).unwrap_err().starts_with(message),
                "{text}"
            );
        }
    }
}
