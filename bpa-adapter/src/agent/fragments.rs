//! Reassembly that survives a crash, for the fragments that have been acknowledged to their sender.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Buffer, Bundle, Eid, Reassembler, ReassemblyError};
use bp_safe_core::Now;
use minicbor::{Decode, Encode};

use super::contacts::{self, Created};
use crate::node::journal::Journal;
use crate::node::queued::Life;
use crate::node::record::{self, Kind, Table};
use crate::queue::cost;
use crate::store::StoreError;

/// The bytes of fragments that may be on disk. Past it the bundle that began first loses its records.
const MAX_STORED: usize = Reassembler::DEFAULT_MEMORY;

/// The tag of the fragments that come from the network.
pub(super) const NETWORK: u8 = 0;

/// That of those from a gateway's agent. Joined with the others, they would vouch for them.
pub(super) const AGENT: u8 = 1;

#[derive(Encode, Decode)]
struct FragmentRecord<'a> {
    #[n(0)]
    tag: u8,
    #[cbor(b(1), with = "minicbor::bytes")]
    fragment: &'a [u8],
}

/// A fragment from an earlier run. It is received once more, and then its record is erased.
pub(super) struct Stored {
    pub(super) tag: u8,
    pub(super) fragment: Vec<u8>,
    pub(super) record: Records,
}

pub(super) fn restore(table: Table) -> Result<Vec<Stored>, StoreError> {
    let read = |(name, value): (Vec<u8>, Vec<u8>)| {
        let record: FragmentRecord<'_> = record::decode(&value)?;
        Ok(Stored {
            tag: record.tag,
            fragment: record.fragment.to_vec(),
            record: Records(vec![record::number(&name)?]),
        })
    };
    table.into_iter().map(read).collect()
}

/// The numbers of some fragments' records.
#[derive(Default)]
#[must_use = "erase them once what takes their place has been noted"]
pub(super) struct Records(Vec<u64>);

impl Records {
    pub(super) fn erase(self, journal: &Journal) {
        if !self.0.is_empty() {
            let keys = self.0.into_iter().map(|id| Kind::Fragment.numbered(id));
            journal.write(|batch| keys.for_each(|key| batch.erase(key)));
        }
    }
}

/// What a fragment has completed.
pub(super) struct Joined {
    /// See [`Reassembler::insert`].
    pub(super) versions: Vec<Buffer>,
    /// Whether any of its fragments is or was to be acknowledged.
    pub(super) is_promised: bool,
    pub(super) records: Records,
}

/// Source, destination, creation timestamp and total length.
type Identity = (Eid, Eid, Created, u64);

fn identity(fragment: &Bundle<'_>) -> Identity {
    let total = fragment.fragment().map_or(0, |it| it.total_len);
    let (source, destination) = (fragment.source().clone(), fragment.destination().clone());
    (source, destination, contacts::created(fragment), total)
}

/// The first bytes of the whole payload, if this fragment has them.
fn start<'a>(fragment: &Bundle<'a>) -> Option<&'a [u8]> {
    let payload = fragment.payload();
    (fragment.fragment()?.offset == 0).then(|| &payload[..payload.len().min(16)])
}

/// The stored fragments of one bundle.
struct Set {
    identity: Identity,
    /// Empty until the first fragment has come.
    start: Vec<u8>,
    records: Records,
    cost: usize,
    expires: Duration,
}

pub(super) struct Fragments {
    pub(super) reassembler: Reassembler,
    journal: Arc<Journal>,
    /// Tells these fragments from those of another reassembler after a restart.
    tag: u8,
    /// Each set has the number of its first record.
    numbers: HashMap<Identity, u64>,
    sets: BTreeMap<u64, Set>,
    expiries: BTreeSet<(Duration, u64)>,
    cost: usize,
}

impl Fragments {
    pub(super) fn new(journal: &Arc<Journal>, tag: u8) -> Self {
        Self {
            reassembler: Reassembler::new(Reassembler::DEFAULT_MEMORY),
            journal: Arc::clone(journal),
            tag,
            numbers: HashMap::new(),
            sets: BTreeMap::new(),
            expiries: BTreeSet::new(),
            cost: 0,
        }
    }

    /// Takes a fragment. If it `is_promised` and completes nothing, it gets a record.
    pub(super) fn insert(
        &mut self,
        now: Now,
        fragment: &Bundle<'_>,
        is_promised: bool,
    ) -> Result<Joined, ReassemblyError> {
        if is_promised && let Some(number) = self.superseded_by(fragment) {
            self.reassembler.forget(fragment);
            self.remove(number).erase(&self.journal);
        }
        let versions = self.reassembler.insert(fragment, now.elapsed)?;
        let mut records = Records::default();
        if versions.is_empty() {
            if is_promised {
                self.store(now, fragment);
            }
        } else if let Some(&number) = self.numbers.get(&identity(fragment)) {
            records = self.remove(number);
        }
        Ok(Joined {
            versions,
            is_promised: is_promised || !records.0.is_empty(),
            records,
        })
    }

    /// The set that holds an earlier attempt at this fragment's bundle. A source that restarts
    /// encrypts its bundle afresh and sends all of it again, and the two must not be mixed.
    fn superseded_by(&self, fragment: &Bundle<'_>) -> Option<u64> {
        let start = start(fragment)?;
        let number = *self.numbers.get(&identity(fragment))?;
        let earlier = &self.sets.get(&number)?.start;
        let differs = earlier.iter().zip(start).any(|(old, new)| old != new);
        differs.then_some(number)
    }

    /// When [`expire`](Self::expire) next has work.
    pub(super) fn next_expiry(&self) -> Option<Duration> {
        let stored = self.expiries.first().map(|(at, _)| *at);
        stored
            .into_iter()
            .chain(self.reassembler.next_expiry())
            .min()
    }

    /// Drops the bundles whose lifetime has ended, and counts them.
    pub(super) fn expire(&mut self, now: Duration) -> usize {
        while let Some(&(_, number)) = self.expiries.first().filter(|(at, _)| *at <= now) {
            self.remove(number).erase(&self.journal);
        }
        self.reassembler.expire(now)
    }

    fn store(&mut self, now: Now, fragment: &Bundle<'_>) {
        let (id, tag, bytes) = (self.journal.next_id(), self.tag, fragment.as_bytes());
        let value = record::encode(&FragmentRecord {
            tag,
            fragment: bytes,
        });
        self.journal
            .write(|batch| batch.put(Kind::Fragment.numbered(id), value));
        let identity = identity(fragment);
        let number = *self.numbers.entry(identity.clone()).or_insert(id);
        let set = self.sets.entry(number).or_insert_with(|| {
            let longest = now.elapsed + Reassembler::MAX_WAIT;
            let expires = Life::of(fragment, now).expires.min(longest);
            self.expiries.insert((expires, number));
            Set {
                identity,
                start: Vec::new(),
                records: Records::default(),
                cost: 0,
                expires,
            }
        });
        if let Some(start) = start(fragment) {
            set.start = start.to_vec();
        }
        set.records.0.push(id);
        set.cost += cost(bytes.len());
        self.cost += cost(bytes.len());
        while self.cost > MAX_STORED
            && let Some(&oldest) = self.sets.keys().next()
        {
            self.remove(oldest).erase(&self.journal);
        }
    }

    fn remove(&mut self, number: u64) -> Records {
        let Some(set) = self.sets.remove(&number) else {
            return Records::default();
        };
        self.numbers.remove(&set.identity);
        self.expiries.remove(&(set.expires, number));
        self.cost -= set.cost;
        set.records
    }
}
