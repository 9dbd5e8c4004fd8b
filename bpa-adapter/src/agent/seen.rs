//! The bundles that have been delivered, so that none is delivered twice.
//!
//! The data plane catches a copy of a protected bundle, until it restarts. This memory is stored in
//! the same write as each payload, and also catches a bundle that its source has protected afresh. For
//! the bundles that a gateway hands on without storing them, it is written twice a second.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Bundle, DtnTime, NodeId};
use bp_safe_core::Now;
use crc_fast::{CrcAlgorithm, Digest};
use foldhash::HashMap;

use crate::error::Discard;
use crate::node::journal::{Batch, Journal};
use crate::node::record::{self, Kind, Records};
use crate::queue::Shares;
use crate::store::StoreError;
use crate::sync::Lock;

/// How many bundles are remembered in all. Past it the source with the most loses its oldest.
const MAX_SEEN: usize = 1 << 19;

/// How many are remembered however full the disk is.
const MIN_SEEN: usize = 1 << 12;

/// About how many bytes of the disk one of them takes.
const STORED_SIZE: usize = 64;

/// A bundle that is not stored itself is remembered on disk after this long, or sooner if so many
/// are waiting for that.
const WRITE_DELAY: Duration = Duration::from_millis(500);
const MAX_UNWRITTEN: usize = 4096;

/// The peer that verifiably made the bundles, if one did, and whether they have creation times.
type Stream = (Option<NodeId>, bool);

/// Creation time, sequence number, and a checksum of EIDs and payload. The checksum lets through
/// a new bundle from a source that has lost its clock and its count.
type Id = (u64, u64, u64);

/// One bundle, as it is remembered.
#[derive(PartialEq, Eq)]
pub(super) struct BundleId {
    stream: Stream,
    id: Id,
    /// From this DTN time on, a copy would be dropped as expired.
    expires: u64,
}

impl BundleId {
    pub(super) fn of(bundle: &Bundle<'_>, verified_peer: Option<NodeId>) -> Self {
        let (DtnTime(time), sequence) = (bundle.timestamp().time, bundle.timestamp().sequence);
        let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
        digest.update(&bundle.source().to_cbor());
        digest.update(&bundle.destination().to_cbor());
        digest.update(bundle.payload());
        let expires = if time == 0 {
            u64::MAX
        } else {
            time.saturating_add(bundle.lifetime())
        };
        Self {
            stream: (verified_peer, time != 0),
            id: (time, sequence, digest.finalize()),
            expires,
        }
    }
}

pub(super) struct Seen {
    /// Shared with the journal, which has it forget when the disk is full.
    memory: Arc<Lock<Memory>>,
    unwritten: Option<Unwritten>,
}

struct Unwritten {
    batch: Batch,
    bundles: Vec<(Stream, Id)>,
    due: Duration,
}

impl Seen {
    pub(super) fn restore(journal: &Journal, records: &mut Records) -> Result<Self, StoreError> {
        let memory = Arc::new(Lock::new(Memory::restore(records)?));
        let shared = Arc::clone(&memory);
        journal.on_full(move |size, batch| shared.lock().make_room(size, batch));
        Ok(Self {
            memory,
            unwritten: None,
        })
    }

    pub(super) fn check(&self, bundle_id: &BundleId) -> Result<(), Discard> {
        self.memory.lock().check(bundle_id)
    }

    pub(super) fn insert(&mut self, bundle_id: &BundleId, now: Option<DtnTime>, batch: &mut Batch) {
        self.memory.lock().insert(bundle_id, now, batch);
    }

    /// Remembers a bundle that has been handed on, so that no write has to wait for this one.
    pub(super) fn insert_soon(&mut self, bundle_id: &BundleId, now: Now) {
        let unwritten = self.unwritten.get_or_insert_with(|| Unwritten {
            batch: Batch::default(),
            bundles: Vec::new(),
            due: now.elapsed + WRITE_DELAY,
        });
        (self.memory.lock()).admit(bundle_id, false, now.dtn, &mut unwritten.batch);
        unwritten
            .bundles
            .push((bundle_id.stream.clone(), bundle_id.id));
    }

    /// When [`write_due`](Self::write_due) next has work.
    pub(super) fn deadline(&self) -> Option<Duration> {
        self.unwritten.as_ref().map(|it| it.due)
    }

    pub(super) fn write_due(&mut self, journal: &Journal, now: Duration) {
        let is_due = |it: &mut Unwritten| it.due <= now || it.bundles.len() >= MAX_UNWRITTEN;
        if let Some(mut unwritten) = self.unwritten.take_if(is_due) {
            self.memory
                .lock()
                .put_together(unwritten.bundles, &mut unwritten.batch);
            journal.write(|batch| *batch = unwritten.batch);
        }
    }
}

#[derive(Clone, Copy)]
struct Entry {
    expires: u64,
    /// If not, a later bundle's record has it. That one is forgotten later too.
    has_record: bool,
}

struct Memory {
    streams: HashMap<Stream, BTreeMap<Id, Entry>>,
    counts: Shares<Stream>,
    /// For each peer, the newest bundle that was forgotten before it had expired.
    floors: HashMap<NodeId, Id>,
    limit: usize,
    /// The time of the latest delivery.
    now: Option<DtnTime>,
}

impl Memory {
    fn restore(records: &mut Records) -> Result<Self, StoreError> {
        let mut seen = Self {
            streams: HashMap::default(),
            counts: Shares::default(),
            floors: HashMap::default(),
            limit: MAX_SEEN,
            now: None,
        };
        for (name, value) in records.take(Kind::Seen) {
            let (peer, id) = name
                .split_last_chunk::<24>()
                .ok_or_else(|| record::corrupt("a short key"))?;
            let id = (
                record::number(&id[..8])?,
                record::number(&id[8..16])?,
                record::number(&id[16..])?,
            );
            let peer = (!peer.is_empty()).then(|| record::node(peer)).transpose()?;
            let members: Vec<(Id, u64)> = match minicbor::decode(&value) {
                Ok(expires) => vec![(id, expires)],
                Err(_) => record::decode(&value)?,
            };
            let stream = (peer, id.0 != 0);
            for (member, expires) in members {
                let bundle_id = BundleId {
                    stream: stream.clone(),
                    id: member,
                    expires,
                };
                seen.remember(&bundle_id, member == id);
            }
        }
        for (name, value) in records.take(Kind::Floor) {
            seen.floors
                .insert(record::node(&name)?, record::decode(&value)?);
        }
        Ok(seen)
    }

    fn check(&self, bundle_id: &BundleId) -> Result<(), Discard> {
        if self
            .streams
            .get(&bundle_id.stream)
            .is_some_and(|ids| ids.contains_key(&bundle_id.id))
        {
            return Err(Discard::Duplicate);
        }
        match &bundle_id.stream {
            (Some(peer), true)
                if self
                    .floors
                    .get(peer)
                    .is_some_and(|floor| bundle_id.id <= *floor) =>
            {
                Err(Discard::TooOld)
            }
            _ => Ok(()),
        }
    }

    fn insert(&mut self, bundle_id: &BundleId, now: Option<DtnTime>, batch: &mut Batch) {
        batch.put(
            key(&bundle_id.stream, bundle_id.id),
            record::encode(&bundle_id.expires),
        );
        self.admit(bundle_id, true, now, batch);
    }

    /// Writes one record for each stream's part of `bundles`.
    fn put_together(&mut self, mut bundles: Vec<(Stream, Id)>, batch: &mut Batch) {
        bundles.sort();
        for run in bundles.chunk_by(|one, next| one.0 == next.0) {
            let stream = &run[0].0;
            let Some(ids) = self.streams.get_mut(stream) else {
                continue;
            };
            let held = run
                .iter()
                .filter_map(|(_, id)| Some((*id, ids.get(id)?.expires)));
            let members: Vec<_> = held.collect();
            if let Some((latest, _)) = members.last() {
                ids.entry(*latest).and_modify(|it| it.has_record = true);
                batch.put(key(stream, *latest), record::encode(&members));
            }
        }
    }

    fn admit(
        &mut self,
        bundle_id: &BundleId,
        has_record: bool,
        now: Option<DtnTime>,
        batch: &mut Batch,
    ) {
        self.now = now;
        // More leave than arrive, so expired ones drain away without a timer.
        for _ in 0..2 {
            let oldest = self
                .streams
                .get(&bundle_id.stream)
                .and_then(BTreeMap::first_key_value);
            if oldest.is_some_and(|(_, it)| self.has_expired(it.expires)) {
                self.forget_oldest(&bundle_id.stream, batch);
            }
        }
        self.remember(bundle_id, has_record);
        if self.counts.total() > self.limit {
            // Many at once, since a new floor costs a write of its own.
            self.shrink_to(self.limit - self.limit / 64, batch);
        }
    }

    /// Forgets half of the bundles, if that is enough for a record of `size` bytes. Otherwise
    /// these records alone could fill a small disk, and no reader could free it.
    fn make_room(&mut self, size: usize, batch: &mut Batch) {
        let total = self.counts.total();
        let kept = MIN_SEEN.max(total / 2);
        // A few at a time would not be worth the write of a floor.
        if total.saturating_sub(kept) >= (size / STORED_SIZE).max(MIN_SEEN / 4) {
            self.shrink_to(kept, batch);
        }
    }

    /// Forgets the oldest bundles of the sources with the most, and raises their floors.
    fn shrink_to(&mut self, count: usize, batch: &mut Batch) {
        let mut raised = BTreeMap::new();
        while self.counts.total() > count
            && let Some(stream) = self.counts.largest().cloned()
            && let Some((id, expires)) = self.forget_oldest(&stream, batch)
        {
            if let (Some(peer), true) = stream
                && !self.has_expired(expires)
                && self.floors.get(&peer).is_none_or(|floor| *floor < id)
            {
                raised.insert(peer.clone(), id);
                self.floors.insert(peer, id);
            }
        }
        for (peer, id) in raised {
            batch.put(Kind::Floor.key(&peer.to_cbor()), record::encode(&id));
        }
    }

    fn has_expired(&self, expires: u64) -> bool {
        self.now.is_some_and(|DtnTime(now)| expires < now)
    }

    fn remember(&mut self, bundle_id: &BundleId, has_record: bool) {
        let ids = self.streams.entry(bundle_id.stream.clone()).or_default();
        let expires = bundle_id.expires;
        match ids.insert(
            bundle_id.id,
            Entry {
                expires,
                has_record,
            },
        ) {
            None => self.counts.add(&bundle_id.stream, 1),
            // It was forgotten while a record still had it, and came again.
            Some(earlier) if earlier.has_record => drop(ids.insert(bundle_id.id, earlier)),
            Some(_) => {}
        }
    }

    fn forget_oldest(&mut self, stream: &Stream, batch: &mut Batch) -> Option<(Id, u64)> {
        let (id, entry) = self.streams.get_mut(stream)?.pop_first()?;
        self.counts.subtract(stream, 1);
        if entry.has_record {
            batch.erase(key(stream, id));
        }
        Some((id, entry.expires))
    }
}

fn key((peer, _): &Stream, (time, sequence, checksum): Id) -> Vec<u8> {
    let mut key = Kind::Seen.key(&peer.as_ref().map(NodeId::to_cbor).unwrap_or_default());
    key.extend(
        [time, sequence, checksum]
            .map(u64::to_be_bytes)
            .as_flattened(),
    );
    key
}

#[cfg(test)]
mod tests;
