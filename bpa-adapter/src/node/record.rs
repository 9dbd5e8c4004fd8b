//! The records that a node keeps. docs/store-format.md lists them. They must stay readable.

use std::collections::BTreeMap;

use bp_safe_bpsec::{Eid, NodeId};
use bp_safe_crypto::Secret;
use minicbor::{Decode, Encode};

use super::journal::Journal;
use crate::store::{Store, StoreError};

/// The first byte of a record's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub(crate) enum Kind {
    Address = b'a',
    Engine = b'e',
    Floor = b'f',
    ForAgent = b'g',
    Held = b'h',
    Node = b'n',
    Fragment = b'p',
    Seen = b's',
    Undelivered = b'u',
    Evidence = b'v',
}

impl Kind {
    const ALL: [Self; 10] = [
        Self::Address,
        Self::Engine,
        Self::Floor,
        Self::ForAgent,
        Self::Held,
        Self::Node,
        Self::Fragment,
        Self::Seen,
        Self::Undelivered,
        Self::Evidence,
    ];

    /// Bundles and their evidence. Each such record is written once, under a number that no other has.
    const NUMBERED: [Self; 5] = [
        Self::ForAgent,
        Self::Held,
        Self::Fragment,
        Self::Undelivered,
        Self::Evidence,
    ];

    pub(super) fn of(key: &[u8]) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| key.first() == Some(&(*kind as u8)))
    }

    /// Whether such records come and go with traffic, and so can fill a disk.
    pub(super) fn is_queued(self) -> bool {
        matches!(
            self,
            Self::ForAgent
                | Self::Held
                | Self::Fragment
                | Self::Seen
                | Self::Undelivered
                | Self::Evidence
        )
    }

    pub(crate) fn key(self, name: &[u8]) -> Vec<u8> {
        [&[self as u8], name].concat()
    }

    /// The key of a numbered record. Such keys sort as their numbers do.
    pub(crate) fn numbered(self, id: u64) -> Vec<u8> {
        self.key(&id.to_be_bytes())
    }
}

/// Values by name, which is a key without its first byte.
pub(crate) type Table = BTreeMap<Vec<u8>, Vec<u8>>;

/// All that a store held when the node opened.
#[derive(Default)]
pub(crate) struct Records {
    pub(crate) engine: Vec<(Vec<u8>, Secret)>,
    tables: BTreeMap<Kind, Table>,
    /// Whether some record is of no kind that this release knows.
    pub(crate) has_strays: bool,
}

impl Records {
    pub(crate) fn load(store: &mut dyn Store) -> Result<Self, StoreError> {
        let mut records = Self::default();
        let read_back = store.read_back();
        store.load(&mut |key, value| match Kind::of(key) {
            // These are read again one at a time, so that they are never all in memory.
            Some(kind @ (Kind::ForAgent | Kind::Held | Kind::Undelivered))
                if read_back.as_ref().is_some_and(|it| it.holds(key)) =>
            {
                let table = records.tables.entry(kind).or_default();
                table.insert(key[1..].to_vec(), Vec::new());
            }
            Some(Kind::Engine) => records.engine.push((key[1..].to_vec(), value.into())),
            Some(kind) => drop(
                records
                    .tables
                    .entry(kind)
                    .or_default()
                    .insert(key[1..].to_vec(), value.to_vec()),
            ),
            None => records.has_strays = true,
        })?;
        Ok(records)
    }

    pub(crate) fn take(&mut self, kind: Kind) -> Table {
        self.tables.remove(&kind).unwrap_or_default()
    }

    /// The number and the value of each held bundle or undelivered payload, and whether the store
    /// can read it back.
    pub(crate) fn take_bundles<'j>(
        &mut self,
        kind: Kind,
        journal: &'j Journal,
    ) -> impl Iterator<Item = Result<(u64, Vec<u8>, bool), StoreError>> + use<'j> {
        self.take(kind)
            .into_iter()
            .map(move |(name, value)| match value.is_empty() {
                true => Ok((number(&name)?, journal.read(&kind.key(&name))?, true)),
                false => Ok((number(&name)?, value, false)),
            })
    }

    /// A number above that of every numbered record.
    pub(crate) fn next_id(&self) -> Result<u64, StoreError> {
        let mut next = 0;
        for kind in Kind::NUMBERED {
            if let Some((name, _)) = self.tables.get(&kind).and_then(Table::last_key_value) {
                next = next.max(number(name)?.saturating_add(1));
            }
        }
        Ok(next)
    }
}

pub(crate) fn encode(record: &impl Encode<()>) -> Vec<u8> {
    // Writing to a vector cannot fail.
    minicbor::to_vec(record).unwrap_or_default()
}

/// Like [`encode`], for a record that holds a bundle of `len` bytes, which is then copied only once.
pub(crate) fn encode_long(record: &impl Encode<()>, len: usize) -> Vec<u8> {
    let mut value = Vec::with_capacity(len + 256);
    let _ = minicbor::encode(record, &mut value);
    value
}

pub(crate) fn decode<'a, T: Decode<'a, ()>>(value: &'a [u8]) -> Result<T, StoreError> {
    minicbor::decode(value).map_err(corrupt)
}

pub(crate) fn number(name: &[u8]) -> Result<u64, StoreError> {
    name.try_into().map(u64::from_be_bytes).map_err(corrupt)
}

pub(crate) fn node(encoded: &[u8]) -> Result<NodeId, StoreError> {
    NodeId::from_cbor(encoded).map_err(corrupt)
}

pub(crate) fn eid(encoded: &[u8]) -> Result<Eid, StoreError> {
    Eid::from_cbor(encoded).map_err(corrupt)
}

pub(crate) fn corrupt(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Corrupt {
        store: "the store".into(),
        reason: format!("a record cannot be read: {cause}"),
    }
}
