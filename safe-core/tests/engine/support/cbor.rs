//! CBOR as a tree, so that tests can write and read messages without the engine's codec.

use minicbor::data::Type;
use minicbor::{Decoder, Encoder};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Cbor {
    Int(i64),
    Bytes(Vec<u8>),
    Text(String),
    Bool(bool),
    Null,
    Array(Vec<Cbor>),
    /// In wire order, and with any duplicates.
    Map(Vec<(Cbor, Cbor)>),
}

/// Builds a [`Cbor`] from `[..]`, `{label: value, ..}` or anything that converts.
macro_rules! cbor {
    (null) => { $crate::support::cbor::Cbor::Null };
    ([$($item:tt),*]) => { $crate::support::cbor::Cbor::Array(vec![$(cbor!($item)),*]) };
    ({$($label:literal: $value:tt),*}) => {
        $crate::support::cbor::Cbor::Map(vec![$((cbor!(($label)), cbor!($value))),*])
    };
    (($value:expr)) => { $crate::support::cbor::Cbor::from($value) };
    ($value:expr) => { $crate::support::cbor::Cbor::from($value) };
}
pub(crate) use cbor;

impl From<i64> for Cbor {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<bool> for Cbor {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<&str> for Cbor {
    fn from(value: &str) -> Self {
        Self::Text(value.into())
    }
}

impl From<&[u8]> for Cbor {
    fn from(value: &[u8]) -> Self {
        Self::Bytes(value.into())
    }
}

impl<const N: usize> From<&[u8; N]> for Cbor {
    fn from(value: &[u8; N]) -> Self {
        Self::Bytes(value.into())
    }
}

/// Encodes a CBOR sequence.
pub(crate) fn encode(items: &[Cbor]) -> Vec<u8> {
    let mut encoder = Encoder::new(Vec::new());
    items.iter().for_each(|item| item.write(&mut encoder));
    encoder.into_writer()
}

/// Decodes a CBOR sequence, which must have definite lengths and shortest heads.
pub(crate) fn decode(bytes: &[u8]) -> Vec<Cbor> {
    let mut decoder = Decoder::new(bytes);
    let items =
        std::iter::from_fn(|| (decoder.position() < bytes.len()).then(|| Cbor::read(&mut decoder)));
    let items: Vec<Cbor> = items.collect();
    assert_eq!(encode(&items), bytes, "not in the preferred encoding");
    items
}

impl Cbor {
    fn write(&self, e: &mut Encoder<Vec<u8>>) {
        match self {
            Self::Int(value) => e.i64(*value),
            Self::Bytes(value) => e.bytes(value),
            Self::Text(value) => e.str(value),
            Self::Bool(value) => e.bool(*value),
            Self::Null => e.null(),
            Self::Array(items) => e.array(items.len() as u64),
            Self::Map(pairs) => e.map(pairs.len() as u64),
        }
        .unwrap();
        match self {
            Self::Array(items) => items.iter().for_each(|item| item.write(e)),
            Self::Map(pairs) => pairs
                .iter()
                .flat_map(|(k, v)| [k, v])
                .for_each(|item| item.write(e)),
            _ => {}
        }
    }

    fn read(d: &mut Decoder<'_>) -> Self {
        match d.datatype().unwrap() {
            Type::Bytes => d.bytes().unwrap().into(),
            Type::String => d.str().unwrap().into(),
            Type::Bool => d.bool().unwrap().into(),
            Type::Null => d.null().map(|()| Self::Null).unwrap(),
            Type::Array => Self::Array(
                (0..d.array().unwrap().unwrap())
                    .map(|_| Self::read(d))
                    .collect(),
            ),
            Type::Map => Self::Map(
                (0..d.map().unwrap().unwrap())
                    .map(|_| (Self::read(d), Self::read(d)))
                    .collect(),
            ),
            _ => d.i64().unwrap().into(),
        }
    }

    pub(crate) fn int(&self) -> i64 {
        let Self::Int(value) = self else {
            panic!("{self:?} is no integer")
        };
        *value
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        let Self::Bytes(value) = self else {
            panic!("{self:?} is no byte string")
        };
        value
    }

    pub(crate) fn pairs(&mut self) -> &mut Vec<(Self, Self)> {
        let Self::Map(pairs) = self else {
            panic!("{self:?} is no map")
        };
        pairs
    }

    pub(crate) fn labels(&self) -> Vec<i64> {
        self.clone()
            .pairs()
            .iter()
            .map(|(label, _)| label.int())
            .collect()
    }

    pub(crate) fn get(&self, label: i64) -> Option<&Self> {
        let Self::Map(pairs) = self else { return None };
        pairs
            .iter()
            .find(|(key, _)| *key == Self::Int(label))
            .map(|(_, value)| value)
    }

    pub(crate) fn without(mut self, label: i64) -> Self {
        self.pairs().retain(|(key, _)| *key != Self::Int(label));
        self
    }

    /// The map with the pairs of `changes` at its end, in place of any with their labels.
    pub(crate) fn with(self, mut changes: Self) -> Self {
        let mut map = changes.labels().into_iter().fold(self, Self::without);
        map.pairs().append(changes.pairs());
        map
    }
}

impl std::ops::Index<i64> for Cbor {
    type Output = Self;

    #[track_caller]
    fn index(&self, label: i64) -> &Self {
        self.get(label)
            .unwrap_or_else(|| panic!("label {label} is missing from {self:?}"))
    }
}
