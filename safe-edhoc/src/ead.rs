//! External authorization data (RFC 9528 section 3.8).

use std::fmt;

use bp_safe_cbor::{WriteCbor, bytes_len, int_len};

use crate::Error;
use crate::cbor::{Major, Reader};

const PADDING: i64 = 0;

/// One item of application data in an EDHOC message.
///
/// Every function that reads a message takes `known`, the labels that the application understands,
/// as positive numbers. It returns the items with those labels, of either sign, in order. It drops
/// padding and other non-critical items, and refuses the message for any other critical item.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ead {
    /// The registered label, negated if the item is critical.
    pub label: i64,
    /// The content, if there is any.
    pub value: Option<Vec<u8>>,
}

impl Ead {
    /// An item. A negative label makes it critical.
    pub fn new(label: i64, value: Option<Vec<u8>>) -> Self {
        Self { label, value }
    }

    /// Padding that encodes to exactly `len` bytes. A few lengths take two items (section 3.8.1).
    pub fn padding(len: usize) -> Vec<Self> {
        let mut items = Vec::new();
        let mut left = len;
        while left > 0 {
            let fits = |value_len: &usize| bytes_len(*value_len) < left;
            let value = (0..left)
                .rev()
                .find(fits)
                .map(|value_len| vec![0; value_len]);
            let item = Self::new(PADDING, value);
            left -= item.encoded_len();
            items.push(item);
        }
        items
    }

    /// The bytes that this item adds to a message.
    pub fn encoded_len(&self) -> usize {
        int_len(self.label)
            + self
                .value
                .as_ref()
                .map_or(0, |value| bytes_len(value.len()))
    }
}

impl fmt::Debug for Ead {
    // The value may be confidential.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = self.value.as_ref().map(Vec::len);
        f.debug_struct("Ead")
            .field("label", &self.label)
            .field("len", &len)
            .finish()
    }
}

pub(crate) fn encode(items: &[Ead]) -> Vec<u8> {
    let mut out = Vec::with_capacity(items.iter().map(Ead::encoded_len).sum());
    for item in items {
        out.int(item.label);
        if let Some(value) = &item.value {
            out.bytes(value);
        }
    }
    out
}

pub(crate) fn decode(encoded: &[u8], known: &[i64]) -> Result<Vec<Ead>, Error> {
    let mut reader = Reader::new(encoded);
    let mut items = Vec::new();
    while reader.peek().is_some() {
        let label = reader.int("ead_label")?;
        let has_value = reader.peek() == Some(Major::Bytes);
        let value = has_value.then(|| reader.bytes("ead_value")).transpose()?;
        if label != PADDING
            && known
                .iter()
                .any(|known| known.unsigned_abs() == label.unsigned_abs())
        {
            items.push(Ead::new(label, value.map(<[u8]>::to_vec)));
        } else if label < 0 {
            return Err(Error::CriticalEad(label));
        }
    }
    Ok(items)
}
