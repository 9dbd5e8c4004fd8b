//! The bundles that have been delivered, so that none is delivered twice.
//!
//! The data plane catches a copy of a protected bundle, until it restarts. This memory is stored in
//! the same write as each payload, and also catches a bundle that its source has protected afresh.

use std::collections::{BTreeMap, HashMap};

use bp_safe_bpsec::{Bundle, DtnTime, NodeId};
use crc_fast::{CrcAlgorithm, Digest};

use crate::error::Discard;
use crate::node::journal::Batch;
use crate::node::record::{self, Kind, Records};
use crate::queue::Shares;
use crate::store::StoreError;

/// How many bundles are remembered in all. Past it the source with the most loses its oldest.
const MAX_SEEN: usize = 1 << 19;

/// The peer that verifiably made the bundles, if one did, and whether they have creation times.
type Stream = (Option<NodeId>, bool);

/// Creation time, sequence number, and a checksum of EIDs and payload. The checksum lets through
/// a new bundle from a source that has lost its clock and its count.
type Id = (u64, u64, u64);

/// One bundle, as it is remembered.
pub(super) struct Sighting {
    stream: Stream,
    id: Id,
    /// From this DTN time on, a copy would be dropped as expired.
    expires: u64,
}

impl Sighting {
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
    streams: HashMap<Stream, BTreeMap<Id, u64>>,
    counts: Shares<Stream>,
    /// For each peer, the newest bundle that was forgotten before it had expired.
    floors: HashMap<NodeId, Id>,
    limit: usize,
}

impl Seen {
    pub(super) fn restore(records: &mut Records) -> Result<Self, StoreError> {
        let mut seen = Self {
            streams: HashMap::new(),
            counts: Shares::default(),
            floors: HashMap::new(),
            limit: MAX_SEEN,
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
            seen.remember(&Sighting {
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

    pub(super) fn check(&self, sighting: &Sighting) -> Result<(), Discard> {
        if self
            .streams
            .get(&sighting.stream)
            .is_some_and(|ids| ids.contains_key(&sighting.id))
        {
            return Err(Discard::Duplicate);
        }
        match &sighting.stream {
            (Some(peer), true)
                if self
                    .floors
                    .get(peer)
                    .is_some_and(|floor| sighting.id <= *floor) =>
            {
                Err(Discard::TooOld)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn insert(&mut self, sighting: &Sighting, now: Option<DtnTime>, batch: &mut Batch) {
        let has_expired = |expires| now.is_some_and(|DtnTime(now)| expires < now);
        // More leave than arrive, so expired ones drain away without a timer.
        for _ in 0..2 {
            let oldest = self
                .streams
                .get(&sighting.stream)
                .and_then(BTreeMap::first_key_value);
            if oldest.is_some_and(|(_, expires)| has_expired(*expires)) {
                self.forget_oldest(&sighting.stream, batch);
            }
        }
        self.remember(sighting);
        batch.put(
            key(&sighting.stream, sighting.id),
            record::encode(&sighting.expires),
        );

        if self.counts.total() > self.limit
            && let Some(stream) = self.counts.largest().cloned()
            && let Some((id, expires)) = self.forget_oldest(&stream, batch)
            && let (Some(peer), true) = stream
            && !has_expired(expires)
        {
            batch.put(Kind::Floor.key(&peer.to_cbor()), record::encode(&id));
            self.floors.insert(peer, id);
        }
    }

    fn remember(&mut self, sighting: &Sighting) {
        self.streams
            .entry(sighting.stream.clone())
            .or_default()
            .insert(sighting.id, sighting.expires);
        self.counts.add(&sighting.stream, 1);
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
    use crate::node::journal::Journal;
    use crate::store::MemoryStore;

    fn sighting(peer: &str, time: u64) -> Sighting {
        Sighting {
            stream: (peer.parse().ok(), time != 0),
            id: (time, 0, 0),
            expires: time + 1000,
        }
    }

    fn stored(sightings: &[(Sighting, u64)]) -> Seen {
        let mut store = MemoryStore::new();
        let journal = Journal::new(Box::new(store.clone()), 0, Default::default());
        let mut seen = Seen {
            limit: 4,
            ..Seen::restore(&mut Records::default()).unwrap()
        };
        for (sighting, now) in sightings {
            journal.write(|batch| seen.insert(sighting, Some(DtnTime(*now)), batch));
        }
        journal.flush().unwrap();
        Seen::restore(&mut Records::load(&mut store).unwrap()).unwrap()
    }

    #[test]
    fn a_forgotten_bundle_is_still_refused_and_costs_no_other_peer() {
        let mut sightings = vec![(sighting("ipn:2.0", 5), 10)];
        sightings.extend((10..20).map(|time| (sighting("ipn:1.0", time), 20)));
        let seen = stored(&sightings);
        assert_eq!(seen.counts.total(), 4);
        assert!(matches!(
            seen.check(&sighting("ipn:1.0", 10)),
            Err(Discard::TooOld)
        ));
        assert!(matches!(
            seen.check(&sighting("ipn:1.0", 19)),
            Err(Discard::Duplicate)
        ));
        assert!(matches!(
            seen.check(&sighting("ipn:2.0", 5)),
            Err(Discard::Duplicate)
        ));
        assert!(seen.check(&sighting("ipn:2.0", 4)).is_ok());
        assert!(seen.check(&sighting("ipn:1.0", 0)).is_ok());
    }

    #[test]
    fn unverified_bundles_raise_no_floor() {
        let seen = stored(
            &(10..20)
                .map(|time| (sighting("", time), 20))
                .collect::<Vec<_>>(),
        );
        assert!(seen.floors.is_empty() && seen.check(&sighting("", 5)).is_ok());
    }

    #[test]
    fn expired_bundles_are_forgotten() {
        let seen = stored(&[
            (sighting("ipn:1.0", 1), 1),
            (sighting("ipn:1.0", 2), 2),
            (sighting("ipn:1.0", 5000), 5000),
        ]);
        assert_eq!((seen.counts.total(), seen.floors.len()), (1, 0));
    }
}
