//! The canonical CBOR of section 3.4.

use ciborium::Value;

use crate::Error;

/// The largest item that is read: the header fields, a certificate chain or validity data.
pub(super) const MAX_SIZE: usize = 512 << 10;
const MAX_DEPTH: usize = 8;

pub(super) fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    // Writing to memory cannot fail.
    let _ = ciborium::into_writer(value, &mut bytes);
    bytes
}

/// A map with its keys in canonical order.
pub(super) fn map(entries: impl IntoIterator<Item = (impl Into<Value>, Value)>) -> Value {
    let entries = entries.into_iter().map(|(key, value)| (key.into(), value));
    let mut entries: Vec<(Value, Value)> = entries.collect();
    entries.sort_by_cached_key(|(key, _)| encode(key));
    Value::Map(entries)
}

/// Reads one item in any encoding. `fault` is the error for anything else.
pub(super) fn decode(mut bytes: &[u8], fault: &Error) -> Result<Value, Error> {
    if bytes.len() > MAX_SIZE {
        return Err(Error::Unsupported("a CBOR item is over 512 KiB"));
    }
    let value = ciborium::de::from_reader_with_recursion_limit(&mut bytes, MAX_DEPTH).ok();
    let whole = value.filter(|_| bytes.is_empty());
    whole.ok_or_else(|| fault.clone())
}

/// Like [`decode`], for an item that must be canonical.
pub(super) fn decode_canonical(bytes: &[u8], fault: &Error) -> Result<Value, Error> {
    let value = decode(bytes, fault)?;
    let is_canonical = is_sorted(&value) && encode(&value) == bytes;
    is_canonical.then_some(value).ok_or_else(|| fault.clone())
}

/// Whether the keys of every map ascend, so that none is repeated.
fn is_sorted(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().all(is_sorted),
        Value::Map(entries) => {
            let keys = entries.iter().map(|(key, _)| encode(key));
            keys.is_sorted_by(|a, b| a < b) && entries.iter().all(|(_, value)| is_sorted(value))
        }
        _ => true,
    }
}

/// The value that `map` has under a text key.
pub(super) fn get<'a>(map: &'a Value, key: &str) -> Option<&'a Value> {
    let mut entries = map.as_map()?.iter();
    Some(&entries.find(|(it, _)| it.as_text() == Some(key))?.1)
}
