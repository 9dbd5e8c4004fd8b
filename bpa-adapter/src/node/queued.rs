//! A bundle that a node has taken on, and its record in the store.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bp_safe_bpsec::{
    Buffer, Bundle, DtnTime, Evidence, NodeId, add_age, block_type, remaining_lifetime,
};
use bp_safe_core::Now;
use minicbor::{Decode, Encode};

use super::history::History;
use super::journal::{Batch, Journal};
use super::record::{self, Kind};
use super::stage::Stage;
use crate::error::Discard;
use crate::queue::Charge;
use crate::store::StoreError;

/// How far a bundle from a local application has come.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Progress {
    /// It waits for an SA, for the link, or for its turn.
    Waiting,
    /// Some of its fragments have left.
    Sending {
        /// About how many bytes have left.
        sent: u64,
        /// The size of the protected bundle.
        total: u64,
    },
    /// All of it has left.
    Sent,
    /// It will not be sent.
    Dropped(Discard),
}

/// Stands for a bundle's record in the store, and for its place within the node's limits.
///
/// If this is dropped without [`done`](Self::done), the bundle comes again after a restart.
#[must_use = "call done() once the bundle has been taken over"]
pub struct Receipt {
    pub(crate) id: u64,
    /// Set if the bundle has a record.
    journal: Option<Arc<Journal>>,
    /// The record's value, until it is on disk.
    pub(super) unwritten: Weak<Vec<u8>>,
    /// The bundle's length, while its bytes are left to the record.
    pub(super) unloaded: Option<usize>,
    pub(super) charge: Charge,
    kind: Kind,
    pub(crate) watcher: Option<Box<dyn Fn(Progress) + Send + Sync>>,
}

impl Receipt {
    pub(crate) fn new(id: u64, charge: Charge, journal: Option<Arc<Journal>>) -> Self {
        Self {
            id,
            journal,
            unwritten: Weak::new(),
            unloaded: None,
            charge,
            kind: Kind::Held,
            watcher: None,
        }
    }

    /// For a bundle whose record is not that of a held one.
    pub(super) fn of_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    pub(super) fn key(&self) -> Vec<u8> {
        self.kind.numbered(self.id)
    }

    pub(crate) fn has_record(&self) -> bool {
        self.journal.is_some()
    }

    /// Erases the bundle from the store, at the next flush.
    pub fn done(self) {
        if let Some(journal) = &self.journal {
            journal.write(|batch| batch.erase(self.key()));
        }
    }

    /// Like [`done`](Self::done), for a bundle that has left or is dropped. Tells its sender which.
    pub(crate) fn finish(mut self, progress: Progress) {
        let watcher = self.watcher.take();
        if let Some(journal) = &self.journal {
            journal.write(|batch| batch.erase_for_good(self.key()));
        }
        drop(self);
        watcher.inspect(|watcher| watcher(progress));
    }

    pub(crate) fn report(&self, progress: Progress) {
        if let Some(watcher) = &self.watcher {
            watcher(progress);
        }
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Receipt").field(&self.id).finish()
    }
}

/// When a wait began, which may have been in an earlier run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Since {
    at: Duration,
    earlier: Duration,
}

impl Since {
    pub(crate) fn now(now: Now) -> Self {
        Self::stored(now, None)
    }

    /// Without a clock, then and now, the time before this run is unknown and counts as none.
    pub(crate) fn stored(now: Now, then: Option<u64>) -> Self {
        let earlier = now
            .dtn
            .zip(then)
            .map_or(0, |(DtnTime(now), then)| now.saturating_sub(then));
        Self {
            at: now.elapsed,
            earlier: Duration::from_millis(earlier),
        }
    }

    pub(crate) fn waited(self, now: Now) -> Duration {
        now.elapsed
            .saturating_sub(self.at)
            .saturating_add(self.earlier)
    }
}

/// How long a bundle has waited, and how long it may.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Life {
    pub(crate) since: Since,
    /// On the monotonic clock, so that a step of the other clock drops nothing that waits.
    pub(crate) expires: Duration,
    /// How much of the wait is in the Bundle Age block, if there is such a block.
    aged: Option<Duration>,
}

impl Life {
    pub(crate) fn of(bundle: &Bundle<'_>, now: Now) -> Self {
        let lifetime = Duration::from_millis(bundle.lifetime());
        Self {
            since: Since::now(now),
            expires: now
                .elapsed
                .saturating_add(remaining_lifetime(bundle, now.dtn).unwrap_or(lifetime)),
            aged: bundle
                .block_of_type(block_type::BUNDLE_AGE)
                .map(|_| Duration::ZERO),
        }
    }

    /// Notes that the bundle's age includes all of the wait so far.
    pub(super) fn mark_aged(&mut self, now: Now) {
        self.aged = self.aged.and(Some(self.since.waited(now)));
    }

    /// Adds the wait so far to the bundle's age (RFC 9171 section 4.4.2).
    pub(crate) fn age(&mut self, bundle: &mut Buffer, now: Now) {
        let waited = self.since.waited(now);
        if let Some(aged) = self.aged
            && waited.saturating_sub(aged) >= Duration::from_millis(1)
            && add_age(bundle, waited - aged).is_ok()
        {
            self.aged = Some(waited);
        }
    }
}

/// Lends a bundle to a function of the data plane.
pub(crate) fn edit<T>(bundle: &mut Vec<u8>, edit: impl FnOnce(&mut Buffer) -> T) -> T {
    let mut buffer = Buffer::from(std::mem::take(bundle));
    let result = edit(&mut buffer);
    *bundle = buffer.into_vec();
    result
}

/// A bundle in a queue.
pub(crate) struct Queued {
    /// Empty while the bundle is [unloaded](super::Node::unload).
    pub(crate) bundle: Buffer,
    pub(crate) life: Life,
    pub(crate) receipt: Receipt,
    pub(crate) history: History,
}

impl Queued {
    pub(crate) fn len(&self) -> usize {
        self.receipt.unloaded.unwrap_or(self.bundle.len())
    }

    /// Writes the record of a bundle that has none, and has yet to pass `Forward`.
    pub(crate) fn store(&mut self, journal: &Arc<Journal>, now: Now, next_hop: &NodeId) {
        self.life.age(&mut self.bundle, now);
        let stage = Stage::Forward(next_hop.clone());
        let record = HeldRecord::new(now, &stage, next_hop, &[], &self.bundle);
        self.receipt.journal = Some(Arc::clone(journal));
        journal.write(record.with(&self.history.evidence).put(&mut self.receipt));
    }
}

/// Whether a bundle that has to wait gets a record in the store.
pub(crate) enum Storage {
    /// It has a receipt already.
    Taken(Receipt),
    Durable,
    /// Its sender is told that we have it, so it gets a record even if it is about to leave.
    Promised,
    /// Anyone could have made it, so it gets a record only within its peer's rate of writes.
    Unverified,
    /// Its sender will send it again.
    Volatile,
}

/// A bundle between two stages, with all that goes with it.
pub(crate) struct Staged {
    pub(crate) bundle: Buffer,
    pub(crate) history: History,
    pub(crate) storage: Storage,
}

impl Staged {
    /// A bundle to which nothing has been done yet.
    pub(crate) fn new(bundle: Buffer, storage: Storage) -> Self {
        Self::with(bundle, History::default(), storage)
    }

    pub(crate) fn with(bundle: Buffer, history: History, storage: Storage) -> Self {
        Self {
            bundle,
            history,
            storage,
        }
    }
}

impl From<Queued> for Staged {
    fn from(queued: Queued) -> Self {
        Self::with(
            queued.bundle,
            queued.history,
            Storage::Taken(queued.receipt),
        )
    }
}

/// The stored form of a bundle that has yet to pass `stage`.
#[derive(Encode, Decode)]
pub(crate) struct HeldRecord<'a> {
    #[n(0)]
    stage: u8,
    #[cbor(b(1), with = "minicbor::bytes")]
    neighbour: Option<Vec<u8>>,
    #[cbor(b(2), with = "minicbor::bytes")]
    peer: Vec<u8>,
    #[n(3)]
    stored_at: Option<u64>,
    #[cbor(b(4), with = "minicbor::bytes")]
    pub(super) tag: &'a [u8],
    #[cbor(b(5), with = "minicbor::bytes")]
    pub(super) bundle: &'a [u8],
    /// What had been done to the bundle by then. Store format 1 does not have it.
    #[cbor(n(6), with = "minicbor::bytes")]
    evidence: Option<Vec<u8>>,
}

impl<'a> HeldRecord<'a> {
    pub(crate) fn new(
        now: Now,
        stage: &Stage,
        peer: &NodeId,
        tag: &'a [u8],
        bundle: &'a [u8],
    ) -> Self {
        let (stage, neighbour) = match stage {
            Stage::Transmit => (0, None),
            Stage::Forward(next_hop) => (1, Some(next_hop)),
            Stage::Receive(neighbour) => (2, neighbour.as_ref()),
            Stage::Deliver => (3, None),
        };
        let (neighbour, stored_at) = (neighbour.map(NodeId::to_cbor), now.dtn.map(|time| time.0));
        Self {
            stage,
            neighbour,
            peer: peer.to_cbor(),
            stored_at,
            tag,
            bundle,
            evidence: None,
        }
    }

    pub(super) fn with(mut self, evidence: &Evidence) -> Self {
        self.evidence = Some(evidence.to_cbor());
        self
    }

    /// Dates the record back by the time for which the bundle has waited already.
    pub(super) fn waited(mut self, time: Duration) -> Self {
        let millis = time.as_millis().try_into().unwrap_or(u64::MAX);
        self.stored_at = self.stored_at.map(|at| at.saturating_sub(millis));
        self
    }

    pub(super) fn lacks_evidence(&self) -> bool {
        self.evidence.is_none()
    }

    pub(super) fn evidence(&self) -> Result<Evidence, StoreError> {
        let stored = self.evidence.as_deref();
        let evidence = stored.map_or(Some(Evidence::default()), Evidence::from_cbor);
        evidence.ok_or_else(|| record::corrupt("its evidence is invalid"))
    }

    /// Encodes the record, outside the journal's lock, for a later [`Journal::write`].
    pub(crate) fn put(&self, receipt: &mut Receipt) -> impl FnOnce(&mut Batch) + use<> {
        let value = Arc::new(record::encode_long(self, self.bundle.len()));
        receipt.unwritten = Arc::downgrade(&value);
        let key = receipt.key();
        move |batch| batch.put(key, value)
    }

    /// The bundle, with the time for which it has waited and with its evidence. In a long queue its
    /// bytes are left to the store, if that `reads_back`.
    pub(super) fn queued(
        &self,
        now: Now,
        mut receipt: Receipt,
        reads_back: bool,
    ) -> Result<Queued, StoreError> {
        let mut life = Life::of(&Bundle::parse(self.bundle).map_err(record::corrupt)?, now);
        life.since = Since::stored(now, self.stored_at);
        let stays_on_disk = reads_back && receipt.charge.is_backlog();
        receipt.unloaded = stays_on_disk.then_some(self.bundle.len());
        Ok(Queued {
            bundle: if stays_on_disk {
                Buffer::default()
            } else {
                self.bundle.into()
            },
            life,
            receipt,
            history: self.evidence()?.into(),
        })
    }

    pub(super) fn peer(&self) -> Result<NodeId, StoreError> {
        record::node(&self.peer)
    }

    pub(super) fn stage(&self) -> Result<Stage, StoreError> {
        match (
            self.stage,
            self.neighbour.as_deref().map(record::node).transpose()?,
        ) {
            (0, None) => Ok(Stage::Transmit),
            (1, Some(next_hop)) => Ok(Stage::Forward(next_hop)),
            (2, neighbour) => Ok(Stage::Receive(neighbour)),
            (3, None) => Ok(Stage::Deliver),
            _ => Err(record::corrupt("unknown stage")),
        }
    }
}
