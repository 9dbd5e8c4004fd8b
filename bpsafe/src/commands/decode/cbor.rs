//! Reading CBOR with offsets, and showing it in diagnostic notation (RFC 8949 section 8).

use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;

use super::report::{Explained, Fault, size};

/// How much of one item is shown: levels of nesting, nested items, and bytes of a string.
const MAX_DEPTH: usize = 16;
const MAX_ITEMS: usize = 64;
const MAX_BYTES: usize = 128;

/// Reads a sequence of items that starts at `base` in the whole input.
pub(super) struct Reader<'a> {
    decoder: Decoder<'a>,
    base: usize,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8], base: usize) -> Self {
        Self {
            decoder: Decoder::new(bytes),
            base,
        }
    }

    pub(super) fn offset(&self) -> usize {
        self.base + self.decoder.position()
    }

    /// The bytes that have not been read.
    pub(super) fn rest(&self) -> &'a [u8] {
        self.decoder
            .input()
            .get(self.decoder.position()..)
            .unwrap_or_default()
    }

    /// Reads an item, and blames its first byte if it is not what is `expected`.
    pub(super) fn read<T, E>(
        &mut self,
        expected: &str,
        read: impl FnOnce(&mut Decoder<'a>) -> Result<T, E>,
    ) -> Result<T, Fault> {
        let offset = self.offset();
        read(&mut self.decoder).map_err(|_| Fault::new(offset, format_args!("expected {expected}")))
    }

    /// Reads an item if it is of the kind that `read` takes.
    pub(super) fn optional<T>(
        &mut self,
        read: impl FnOnce(&mut Decoder<'a>) -> Result<T, Error>,
    ) -> Option<T> {
        let mut trial = self.decoder.clone();
        let value = read(&mut trial).ok()?;
        self.decoder = trial;
        Some(value)
    }

    /// Reads any item, into diagnostic notation.
    pub(super) fn show(&mut self, expected: &str) -> Result<String, Fault> {
        self.read(expected, |d| show(d, 0, &mut { MAX_ITEMS }))
    }

    /// Reads an array or map with `open`, and calls `each` for every element or entry.
    pub(super) fn each(
        &mut self,
        expected: &str,
        open: fn(&mut Decoder<'a>) -> Result<Option<u64>, Error>,
        mut each: impl FnMut(&mut Self) -> Explained,
    ) -> Explained {
        let mut left = self.read(expected, open)?;
        while another(&mut self.decoder, &mut left) {
            each(self)?;
        }
        Ok(())
    }

    pub(super) fn end(&mut self, of: &str) -> Explained {
        match self.rest() {
            [] => Ok(()),
            _ => Err(Fault::new(
                self.offset(),
                format_args!("expected the end of {of}"),
            )),
        }
    }
}

/// Whether an array or map goes on. `left` is `None` for an indefinite length.
fn another(d: &mut Decoder<'_>, left: &mut Option<u64>) -> bool {
    match left {
        Some(0) => return false,
        Some(left) => *left -= 1,
        None if matches!(d.datatype(), Ok(Type::Break)) => {
            d.set_position(d.position() + 1);
            return false;
        }
        None => {}
    }
    true
}

/// Bytes in hex, with their number if not all are shown.
pub(super) fn bytes(bytes: &[u8]) -> String {
    match bytes.len() {
        0..=MAX_BYTES => format!("h'{}'", hex::encode(bytes)),
        _ => format!(
            "h'{}...' ({})",
            hex::encode(&bytes[..MAX_BYTES / 4]),
            size(bytes)
        ),
    }
}

/// Text in quotes, escaped.
pub(super) fn text(text: &str) -> String {
    let shown = &text[..text.floor_char_boundary(MAX_BYTES)];
    format!(
        "{shown:?}{}",
        if shown.len() < text.len() { "..." } else { "" }
    )
}

fn show(d: &mut Decoder<'_>, depth: usize, budget: &mut usize) -> Result<String, Error> {
    let kind = d.datatype()?;
    *budget = budget.saturating_sub(1);
    if d.probe().int().is_ok() {
        return Ok(d.int()?.to_string());
    }
    Ok(match kind {
        Type::Break | Type::Unknown(_) => return Err(Error::type_mismatch(kind)),
        Type::Bool => d.bool()?.to_string(),
        Type::Null => d.null().map(|()| "null")?.into(),
        Type::Bytes => bytes(d.bytes()?),
        Type::String => text(d.str()?),
        _ if depth == MAX_DEPTH => d.skip().map(|()| "...")?.into(),
        Type::Tag => format!("{}({})", d.tag()?.as_u64(), show(d, depth + 1, budget)?),
        Type::Array | Type::ArrayIndef => {
            let len = d.array()?;
            format!("[{}]", entries(d, len, 1, depth, budget)?)
        }
        Type::Map | Type::MapIndef => {
            let len = d.map()?;
            format!("{{{}}}", entries(d, len, 2, depth, budget)?)
        }
        _ => d.skip().map(|()| format!("<{kind}>"))?,
    })
}

/// The entries of an array or map, each of `width` items.
fn entries(
    d: &mut Decoder<'_>,
    mut left: Option<u64>,
    width: usize,
    depth: usize,
    budget: &mut usize,
) -> Result<String, Error> {
    let (mut shown, mut elided) = (Vec::new(), false);
    while another(d, &mut left) {
        if *budget == 0 {
            (0..width).try_for_each(|_| d.skip())?;
            elided = true;
        } else {
            let items = (0..width).map(|_| show(d, depth + 1, budget));
            shown.push(items.collect::<Result<Vec<_>, _>>()?.join(": "));
        }
    }
    shown.extend(elided.then(|| "...".into()));
    Ok(shown.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(encoded: &str) -> Option<String> {
        Reader::new(&hex::decode(encoded).unwrap(), 0)
            .show("an item")
            .ok()
    }

    #[test]
    fn items_are_shown_in_diagnostic_notation() {
        let text = shown("9f20a101f6c241ab621b5bf4ff").unwrap();
        assert_eq!(text, r#"[-1, {1: null}, 2(h'ab'), "\u{1b}[", false]"#);
        assert_eq!(shown("9bffffffffffffffff00"), None);
        assert_eq!(shown("81ff"), None);
    }

    #[test]
    fn deep_and_long_items_are_cut_short() {
        for encoded in [
            "81".repeat(100_000) + "00",
            format!("9f{}ff", "00".repeat(100_000)),
        ] {
            let text = shown(&encoded).unwrap();
            assert!(text.contains("...") && text.len() < 300, "{text}");
        }
    }
}
