//! Reading the CBOR of messages, within their limit on items. A reader gives `None` for anything else.

use bp_safe_bpsec::Sai;
use bp_safe_cbor::{Items, is_small_int};
use minicbor::Decoder;
use minicbor::data::Type;

/// The most items in any array or map of a message.
pub(crate) const MAX_ITEMS: usize = 256;

/// Reads an SAI. A byte string that should have been compressed is refused, so that each SAI has
/// one encoding.
pub(crate) fn read_sai(d: &mut Decoder<'_>) -> Option<Sai> {
    let first = *d.input().get(d.position())?;
    if is_small_int(first) {
        d.set_position(d.position() + 1);
        return Sai::new(&[first]).ok();
    }
    match d.bytes().ok()? {
        &[byte] if is_small_int(byte) => None,
        bytes => Sai::new(bytes).ok(),
    }
}

/// Whether an integer comes next. A failed read would cost an error message.
pub(crate) fn is_int(d: &Decoder<'_>) -> bool {
    matches!(d.input().get(d.position()), Some(..0x40)) && d.clone().i64().is_ok()
}

/// Skips one item of any depth, without recursion, and returns its encoding.
pub(crate) fn read_raw<'a>(d: &mut Decoder<'a>) -> Option<&'a [u8]> {
    bp_safe_cbor::read_raw(d, usize::MAX).ok()
}

/// Reads the `len` entries of a container, or those up to its break, at most [`MAX_ITEMS`].
pub(crate) fn read_entries<'a, T>(
    d: &mut Decoder<'a>,
    len: Option<u64>,
    mut read: impl FnMut(&mut Decoder<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let mut entries = Vec::with_capacity(len.unwrap_or(0).min(MAX_ITEMS as u64) as usize);
    let mut items = Items::of(len);
    while items.next(d).ok()? {
        if entries.len() == MAX_ITEMS {
            return None;
        }
        entries.push(read(d)?);
    }
    Some(entries)
}

pub(crate) fn read_array<'a, T>(
    d: &mut Decoder<'a>,
    read: impl FnMut(&mut Decoder<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let len = d.array().ok()?;
    read_entries(d, len, read)
}

/// Reads `[+ item]`.
pub(crate) fn read_nonempty<'a, T>(
    d: &mut Decoder<'a>,
    read: impl FnMut(&mut Decoder<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    read_array(d, read).filter(|items| !items.is_empty())
}

/// Reads `item / [+ item]`, the form of a list of proposals.
pub(crate) fn read_alternatives<'a, T>(
    d: &mut Decoder<'a>,
    mut read: impl FnMut(&mut Decoder<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    match d.datatype().ok()? {
        Type::Array | Type::ArrayIndef => read_nonempty(d, read),
        _ => Some(vec![read(d)?]),
    }
}

/// Reads an array of exactly two items, and returns a decoder for each.
pub(crate) fn read_pair<'a>(d: &mut Decoder<'a>) -> Option<[Decoder<'a>; 2]> {
    read_array(d, |d| read_raw(d).map(Decoder::new))?
        .try_into()
        .ok()
}
