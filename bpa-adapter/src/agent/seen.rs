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
    bundles: usize,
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
            bundles: 0,
            due: now.elapsed + WRITE_DELAY,
        });
        (self.memory.lock()).insert(bundle_id, now.dtn, &mut unwritten.batch);
        unwritten.bundles += 1;
    }

    /// When [`write_due`](Self::write_due) next has work.
    pub(super) fn deadline(&self) -> Option<Duration> {
        self.unwritten.as_ref().map(|it| it.due)
    }

    pub(super) fn write_due(&mut self, journal: &Journal, now: Duration) {
        let is_due = |it: &mut Unwritten| it.due <= now || it.bundles >= MAX_UNWRITTEN;
        if let Some(unwritten) = self.unwritten.take_if(is_due) {
            journal.write(|batch| *batch = unwritten.batch);
        }
    }
}

struct Memory {
    streams: HashMap<Stream, BTreeMap<Id, u64>>,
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
            seen.remember(&BundleId {
                stream: (peer, id.0 != 0),
                id,
                expires: record::decode(&value)?,
            });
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
        self.now = now;
        // More leave than arrive, so expired ones drain away without a timer.
        for _ in 0..2 {
            let oldest = self
                .streams
                .get(&bundle_id.stream)
                .and_then(BTreeMap::first_key_value);
            if oldest.is_some_and(|(_, expires)| self.has_expired(*expires)) {
                self.forget_oldest(&bundle_id.stream, batch);
            }
        }
        self.remember(bundle_id);
        batch.put(
            key(&bundle_id.stream, bundle_id.id),
            record::encode(&bundle_id.expires),
        );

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
        while self.counts.total() > count
            && let Some(stream) = self.counts.largest().cloned()
            && let Some((id, expires)) = self.forget_oldest(&stream, batch)
        {
            if let (Some(peer), true) = stream
                && !self.has_expired(expires)
                && self.floors.get(&peer).is_none_or(|floor| *floor < id)
            {
                batch.put(Kind::Floor.key(&peer.to_cbor()), record::encode(&id));
                self.floors.insert(peer, id);
            }
        }
    }

    fn has_expired(&self, expires: u64) -> bool {
        self.now.is_some_and(|DtnTime(now)| expires < now)
    }

    fn remember(&mut self, bundle_id: &BundleId) {
        self.streams
            .entry(bundle_id.stream.clone())
            .or_default()
            .insert(bundle_id.id, bundle_id.expires);
        self.counts.add(&bundle_id.stream, 1);
    }

    fn forget_oldest(&mut self, stream: &Stream, batch: &mut Batch) -> Option<(Id, u64)> {
        let (id, expires) = self.streams.get_mut(stream)?.pop_first()?;
        self.counts.subtract(stream, 1);
        batch.erase(key(stream, id));
        Some((id, expires))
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
mod tests {
    use super::*;
    use crate::store::MemoryStore;

    fn bundle_id(peer: &str, time: u64) -> BundleId {
        BundleId {
            stream: (peer.parse().ok(), time != 0),
            id: (time, 0, 0),
            expires: time + 1000,
        }
    }

    fn stored(deliveries: &[(BundleId, u64)]) -> Memory {
        let mut store = MemoryStore::new();
        let journal = Journal::new(Box::new(store.clone()), 0, Default::default());
        let mut seen = Memory {
            limit: 4,
            ..Memory::restore(&mut Records::default()).unwrap()
        };
        for (bundle_id, now) in deliveries {
            journal.write(|batch| seen.insert(bundle_id, Some(DtnTime(*now)), batch));
        }
        journal.flush().unwrap();
        Memory::restore(&mut Records::load(&mut store).unwrap()).unwrap()
    }

    #[test]
    fn a_forgotten_bundle_is_still_refused_and_costs_no_other_peer() {
        let mut deliveries = vec![(bundle_id("ipn:2.0", 5), 10)];
        deliveries.extend((10..20).map(|time| (bundle_id("ipn:1.0", time), 20)));
        let seen = stored(&deliveries);
        assert_eq!(seen.counts.total(), 4);
        assert!(matches!(
            seen.check(&bundle_id("ipn:1.0", 10)),
            Err(Discard::TooOld)
        ));
        assert!(matches!(
            seen.check(&bundle_id("ipn:1.0", 19)),
            Err(Discard::Duplicate)
        ));
        assert!(matches!(
            seen.check(&bundle_id("ipn:2.0", 5)),
            Err(Discard::Duplicate)
        ));
        assert!(seen.check(&bundle_id("ipn:2.0", 4)).is_ok());
        assert!(seen.check(&bundle_id("ipn:1.0", 0)).is_ok());
    }

    #[test]
    fn unverified_bundles_raise_no_floor() {
        let seen = stored(
            &(10..20)
                .map(|time| (bundle_id("", time), 20))
                .collect::<Vec<_>>(),
        );
        assert!(seen.floors.is_empty() && seen.check(&bundle_id("", 5)).is_ok());
    }

    #[test]
    fn expired_bundles_are_forgotten() {
        let seen = stored(&[
            (bundle_id("ipn:1.0", 1), 1),
            (bundle_id("ipn:1.0", 2), 2),
            (bundle_id("ipn:1.0", 5000), 5000),
        ]);
        assert_eq!((seen.counts.total(), seen.floors.len()), (1, 0));
    }

    #[test]
    fn a_full_disk_makes_it_forget_only_what_helps_and_never_the_latest() {
        let mut seen = Memory::restore(&mut Records::default()).unwrap();
        let batch = &mut Batch::default();
        for time in 1..=3 * MIN_SEEN as u64 {
            seen.insert(&bundle_id("ipn:1.0", time), None, batch);
        }
        seen.make_room(1 << 20, batch);
        assert_eq!(seen.counts.total(), 3 * MIN_SEEN);
        (0..5).for_each(|_| seen.make_room(100, batch));
        assert_eq!(seen.counts.total(), MIN_SEEN);
        assert!(matches!(
            seen.check(&bundle_id("ipn:1.0", 1)),
            Err(Discard::TooOld)
        ));
    }
}
