//! Payloads that have been accepted, and wait for a reader.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use bp_safe_bpsec::{Bundle, Eid, NodeId};
use bp_safe_core::Now;
use foldhash::HashMap;
use minicbor::{Decode, Encode};
use tokio::sync::{Notify, oneshot};

use crate::node::Node;
use crate::node::journal::{Batch, Journal};
use crate::node::queued::Since;
use crate::node::record::{self, Kind, Records};
use crate::queue::Charge;
use crate::status::{Wait, Waiting};
use crate::store::StoreError;
use crate::sync::Lock;

#[derive(Encode, Decode)]
struct UndeliveredRecord<'a> {
    #[cbor(b(0), with = "minicbor::bytes")]
    source: &'a [u8],
    #[cbor(b(1), with = "minicbor::bytes")]
    destination: &'a [u8],
    #[cbor(b(2), with = "minicbor::bytes")]
    peer: &'a [u8],
    #[n(3)]
    stored_at: Option<u64>,
    #[cbor(b(4), with = "minicbor::bytes")]
    payload: &'a [u8],
}

struct Item {
    id: u64,
    source: Eid,
    destination: Eid,
    /// Whose share of the limit it takes.
    peer: NodeId,
    /// The stored form, unless it has been left to the store.
    record: Option<Arc<Vec<u8>>>,
    /// Where the payload is in that.
    payload: Range<usize>,
    since: Since,
    charge: Charge,
}

impl UndeliveredRecord<'_> {
    /// The payload is the last field, so it ends the encoding.
    fn payload_in(&self, value: &[u8]) -> Range<usize> {
        value.len() - self.payload.len()..value.len()
    }
}

pub(super) struct Inbox {
    endpoints: Lock<HashMap<Eid, BTreeMap<u64, Item>>>,
    arrived: Notify,
    journal: Arc<Journal>,
}

impl Inbox {
    pub(super) fn restore(
        node: &Node,
        now: Now,
        records: &mut Records,
    ) -> Result<Arc<Self>, StoreError> {
        let inbox = Self {
            endpoints: Lock::default(),
            arrived: Notify::new(),
            journal: Arc::clone(&node.journal),
        };
        for stored in records.take_bundles(Kind::Undelivered, &node.journal) {
            let (id, value, reads_back) = stored?;
            let record: UndeliveredRecord<'_> = record::decode(&value)?;
            let peer = record::node(record.peer)?;
            let item = Item {
                id,
                source: record::eid(record.source)?,
                destination: record::eid(record.destination)?,
                payload: record.payload_in(&value),
                since: Since::stored(now, record.stored_at),
                charge: node
                    .budgets
                    .undelivered
                    .charge_past_limit(&peer, record.payload.len()),
                peer,
                record: Some(Arc::new(value)),
            };
            inbox.admit(item, reads_back);
        }
        Ok(Arc::new(inbox))
    }

    /// Readies a payload for a [`Journal::write`]. Readers see it only once it is on disk, so that
    /// a crash cannot make a replay of it look new.
    pub(super) fn put(
        self: &Arc<Self>,
        now: Now,
        bundle: &Bundle<'_>,
        peer: NodeId,
        charge: Charge,
    ) -> impl FnOnce(&mut Batch) + use<> {
        let record = UndeliveredRecord {
            source: &bundle.source().to_cbor(),
            destination: &bundle.destination().to_cbor(),
            peer: &peer.to_cbor(),
            stored_at: now.dtn.map(|time| time.0),
            payload: bundle.payload(),
        };
        let value = Arc::new(record::encode_long(&record, record.payload.len()));
        let item = Item {
            id: self.journal.next_id(),
            source: bundle.source().clone(),
            destination: bundle.destination().clone(),
            payload: record.payload_in(&value),
            record: Some(Arc::clone(&value)),
            peer,
            since: Since::now(now),
            charge,
        };
        let inbox = Arc::clone(self);
        move |batch| {
            batch.put(Kind::Undelivered.numbered(item.id), value);
            batch.on_success(move || inbox.admit(item, inbox.journal.reads_back()));
        }
    }

    /// A payload that cannot be read keeps its place, unless it is damaged for good.
    pub(super) fn take(self: &Arc<Self>, endpoint: &Eid) -> Result<Option<Delivery>, StoreError> {
        let Some(mut item) = self.pop(endpoint) else {
            return Ok(None);
        };
        if item.record.is_none() {
            match self.journal.read(&Kind::Undelivered.numbered(item.id)) {
                Ok(value) => item.record = Some(Arc::new(value)),
                Err(error) => {
                    tracing::error!(reason = "store_failed", "cannot read a payload: {error}");
                    if !matches!(error, StoreError::Corrupt { .. }) {
                        self.insert(item);
                    }
                    return Err(error);
                }
            }
        }
        Ok(Some(Delivery {
            source: item.source.clone(),
            item: Some(item),
            inbox: Arc::clone(self),
        }))
    }

    fn pop(&self, endpoint: &Eid) -> Option<Item> {
        let mut endpoints = self.endpoints.lock();
        let items = endpoints.get_mut(endpoint)?;
        let (_, item) = items.pop_first()?;
        if items.is_empty() {
            endpoints.remove(endpoint);
        }
        Some(item)
    }

    pub(super) async fn next(self: &Arc<Self>, endpoint: &Eid) -> Result<Delivery, StoreError> {
        loop {
            let mut arrived = pin!(self.arrived.notified());
            arrived.as_mut().enable();
            if let Some(delivery) = self.take(endpoint)? {
                return Ok(delivery);
            }
            arrived.await;
        }
    }

    pub(super) fn waiting(&self, now: Now) -> Vec<Waiting> {
        let mut by_peer: HashMap<NodeId, Vec<_>> = HashMap::default();
        for item in self.endpoints.lock().values().flat_map(BTreeMap::values) {
            let peer = item.source.node().unwrap_or_else(|| item.peer.clone());
            by_peer
                .entry(peer)
                .or_default()
                .push((item.payload.len(), item.since.waited(now)));
        }
        by_peer
            .into_iter()
            .filter_map(|(peer, items)| Waiting::of(Wait::Reader, &peer, items.into_iter()))
            .collect()
    }

    /// Takes in a payload that is on disk.
    fn admit(&self, mut item: Item, reads_back: bool) {
        item.record
            .take_if(|_| reads_back && item.charge.is_backlog());
        self.insert(item);
    }

    fn insert(&self, item: Item) {
        self.endpoints
            .lock()
            .entry(item.destination.clone())
            .or_default()
            .insert(item.id, item);
        self.arrived.notify_waiters();
    }
}

/// A payload in the hands of a reader. Dropped without [`ack`](Self::ack), it goes back to its
/// place in the queue.
#[must_use = "call ack() once the payload is safe, or it is delivered again"]
pub struct Delivery {
    source: Eid,
    /// `None` only once acknowledged.
    item: Option<Item>,
    inbox: Arc<Inbox>,
}

impl Delivery {
    /// The payload.
    pub fn payload(&self) -> &[u8] {
        let item = self.item.as_ref();
        let payload = item.and_then(|item| item.record.as_ref()?.get(item.payload.clone()));
        payload.unwrap_or_default()
    }

    /// The endpoint that sent it.
    pub fn source(&self) -> &Eid {
        &self.source
    }

    /// Erases the payload, at once. The future says when that is on disk, and so is every earlier
    /// acknowledgement; until then a crash brings the payload back. It need not be awaited.
    pub fn ack(mut self) -> impl Future<Output = Result<(), StoreError>> + Send + Sync + use<> {
        let (stored, outcome) = oneshot::channel();
        if let Some(item) = self.item.take() {
            self.inbox.journal.write(|batch| {
                batch.erase_for_good(Kind::Undelivered.numbered(item.id));
                batch.on_outcome(|outcome| drop(stored.send(outcome)));
            });
        }
        async {
            outcome
                .await
                .unwrap_or_else(|_| Err(StoreError::Failed("the node is closed".into())))
        }
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some(item) = self.item.take() {
            self.inbox.insert(item);
        }
    }
}

impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Delivery({} bytes from {})",
            self.payload().len(),
            self.source
        )
    }
}
