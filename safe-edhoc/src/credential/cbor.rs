//! The part of CBOR that credentials use.

use std::collections::BTreeMap;

use bp_safe_cbor::WriteCbor;
use minicbor::Decoder;
use minicbor::data::Type;

use super::error::Fault;

/// How deep arrays and tags may nest. The deepest C509 extension has five levels.
const MAX_DEPTH: usize = 8;

/// A CBOR data item. Maps are only ever written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Item {
    Int(i64),
    Bytes(Vec<u8>),
    Text(String),
    Array(Vec<Item>),
    Map(Vec<(i64, Item)>),
    Tagged(u64, Box<Item>),
    Null,
}

impl Item {
    /// Decodes a CBOR sequence.
    pub(super) fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, Fault> {
        let mut decoder = Decoder::new(bytes);
        let mut items = Vec::new();
        while decoder.position() < bytes.len() {
            items.push(Self::read(&mut decoder, MAX_DEPTH)?);
        }
        Ok(items)
    }

    /// Decodes the item that `bytes` start with.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        Self::read(&mut Decoder::new(bytes), MAX_DEPTH)
    }

    fn read(decoder: &mut Decoder<'_>, depth: usize) -> Result<Self, Fault> {
        let depth = depth
            .checked_sub(1)
            .ok_or_else(|| Fault::malformed("nested too deeply"))?;
        Ok(match decoder.datatype()? {
            Type::Bytes => decoder.bytes()?.into(),
            Type::String => Self::Text(decoder.str()?.to_owned()),
            Type::Null => decoder.null().map(|()| Self::Null)?,
            Type::Tag => Self::Tagged(decoder.tag()?.as_u64(), Self::read(decoder, depth)?.into()),
            Type::Array => {
                let items = (0..definite(decoder.array()?)?).map(|_| Self::read(decoder, depth));
                Self::Array(items.collect::<Result<_, _>>()?)
            }
            _ => Self::Int(decoder.i64()?),
        })
    }

    pub(super) fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }

    fn write<'w>(&self, out: &'w mut Vec<u8>) -> &'w mut Vec<u8> {
        match self {
            Self::Int(value) => out.int(*value),
            Self::Bytes(bytes) => out.bytes(bytes),
            Self::Text(text) => out.text(text),
            Self::Array(items) => out.list(items, |out, item| item.write(out)),
            Self::Map(entries) => (entries.iter())
                .fold(out.map(entries.len()), |out, (label, value)| {
                    value.write(out.int(*label))
                }),
            Self::Tagged(tag, item) => item.write(out.tag(*tag)),
            Self::Null => out.null(),
        }
    }

    pub(super) fn int<T: TryFrom<i64>>(&self) -> Result<T, Fault> {
        match self {
            Self::Int(value) => T::try_from(*value).ok(),
            _ => None,
        }
        .ok_or_else(|| Fault::malformed("an integer is missing or out of range"))
    }

    pub(super) fn bytes(&self) -> Result<&[u8], Fault> {
        match self {
            Self::Bytes(bytes) => Ok(bytes),
            _ => Err(Fault::malformed("expected a byte string")),
        }
    }

    pub(super) fn text(&self) -> Result<&str, Fault> {
        match self {
            Self::Text(text) => Ok(text),
            _ => Err(Fault::malformed("expected a text string")),
        }
    }

    pub(super) fn array(&self) -> Result<&[Self], Fault> {
        match self {
            Self::Array(items) => Ok(items),
            _ => Err(Fault::malformed("expected an array")),
        }
    }

    /// The elements of an array of exactly `N`.
    pub(super) fn tuple<const N: usize>(&self) -> Result<&[Self; N], Fault> {
        let items = self.array()?.try_into();
        items.map_err(|_| Fault::Malformed(format!("expected an array of {N}")))
    }

    /// The elements of an array, two at a time.
    pub(super) fn pairs(&self) -> Result<&[[Self; 2]], Fault> {
        match self.array()?.as_chunks() {
            (pairs, []) => Ok(pairs),
            _ => Err(Fault::malformed("expected an array of pairs")),
        }
    }

    /// The CDDL `x / [2* x]`.
    pub(super) fn one_or_many(items: Vec<Self>) -> Self {
        match <[Self; 1]>::try_from(items) {
            Ok([item]) => item,
            Err(items) => Self::Array(items),
        }
    }

    /// Reverses [`Self::one_or_many`].
    pub(super) fn each(&self) -> &[Self] {
        self.array().unwrap_or(std::slice::from_ref(self))
    }
}

impl From<&[u8]> for Item {
    fn from(bytes: &[u8]) -> Self {
        Self::Bytes(bytes.to_vec())
    }
}

/// Splits a map into the encoded values of its integer labels. Text labels are passed over.
pub(super) fn entries(bytes: &[u8]) -> Result<BTreeMap<i64, &[u8]>, Fault> {
    let mut decoder = Decoder::new(bytes);
    let mut entries = BTreeMap::new();
    for _ in 0..definite(decoder.map()?)? {
        let label = Item::read(&mut decoder, 1)?;
        let start = decoder.position();
        decoder.skip()?;
        if let Item::Int(label) = label
            && entries
                .insert(label, &bytes[start..decoder.position()])
                .is_some()
        {
            return Err(Fault::Malformed(format!("label {label} is repeated")));
        }
    }
    if decoder.position() < bytes.len() {
        return Err(Fault::malformed("bytes follow the map"));
    }
    Ok(entries)
}

fn definite(length: Option<u64>) -> Result<u64, Fault> {
    length.ok_or_else(|| Fault::malformed("a length is indefinite"))
}
