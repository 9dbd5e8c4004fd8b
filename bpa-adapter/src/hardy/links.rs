//! Which CLA reaches which neighbour, and the bundles that SAFE has to send to them itself.
//!
//! Hardy takes a bundle only once. So one that it gave to a CLA before the one-hop SA existed goes
//! from the node's queue straight to the link.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Bundle, NodeId, remaining_lifetime};
use hardy_bpa::Bytes;
use hardy_bpa::cla::{Cla, ClaAddress, ForwardBundleResult};
use tokio::sync::Notify;

use super::bridge::Bridge;
use crate::node::history::History;
use crate::node::queued::{Staged, Storage};
use crate::sync::Lock;
use crate::{Discard, Receipt, Stage};

/// How often a neighbour that did not take a bundle is tried. A new link causes a try at once.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// A host's CLA, with the neighbours that it has announced.
pub(super) struct Link {
    pub(super) cla: Arc<dyn Cla>,
    neighbours: Lock<Neighbours>,
}

#[derive(Default)]
struct Neighbours {
    by_address: HashMap<ClaAddress, Option<NodeId>>,
    by_id: HashMap<NodeId, Vec<ClaAddress>>,
}

impl Link {
    pub(super) fn new(cla: Arc<dyn Cla>) -> Self {
        Self {
            cla,
            neighbours: Lock::default(),
        }
    }

    /// As in Hardy, the first announcement for an address stands until it is withdrawn.
    pub(super) fn add_neighbour(&self, address: &ClaAddress, id: Option<NodeId>) {
        let mut neighbours = self.neighbours.lock();
        if !neighbours.by_address.contains_key(address) {
            neighbours.by_address.insert(address.clone(), id.clone());
            if let Some(id) = id {
                neighbours
                    .by_id
                    .entry(id)
                    .or_default()
                    .push(address.clone());
            }
        }
    }

    pub(super) fn remove_neighbour(&self, address: &ClaAddress) {
        let mut neighbours = self.neighbours.lock();
        if let Some(id) = neighbours.by_address.remove(address).flatten()
            && let Some(addresses) = neighbours.by_id.get_mut(&id)
        {
            addresses.retain(|other| other != address);
            if addresses.is_empty() {
                neighbours.by_id.remove(&id);
            }
        }
    }

    pub(super) fn neighbour_at(&self, address: &ClaAddress) -> Option<NodeId> {
        self.neighbours.lock().by_address.get(address)?.clone()
    }

    fn addresses_of(&self, id: &NodeId) -> Vec<ClaAddress> {
        self.neighbours
            .lock()
            .by_id
            .get(id)
            .cloned()
            .unwrap_or_default()
    }
}

/// A protected bundle. Its receipt keeps it in the store, and counts it against the node's limits.
type Outgoing = (Vec<u8>, History, Receipt);

#[derive(Default)]
pub(super) struct Links {
    links: Lock<Vec<Arc<Link>>>,
    /// A neighbour has an entry exactly while a task is sending to it.
    outgoing: Lock<HashMap<NodeId, VecDeque<Outgoing>>>,
    changed: Notify,
}

impl Links {
    pub(super) fn add(&self, link: &Arc<Link>) {
        self.links.lock().push(Arc::clone(link));
    }

    pub(super) fn remove(&self, link: &Arc<Link>) {
        self.links.lock().retain(|other| !Arc::ptr_eq(other, link));
    }

    pub(super) fn changed(&self) {
        self.changed.notify_waiters();
    }

    fn next(&self, neighbour: &NodeId) -> Option<Outgoing> {
        let mut outgoing = self.outgoing.lock();
        let next = outgoing.get_mut(neighbour)?.pop_front();
        if next.is_none() {
            outgoing.remove(neighbour);
        }
        next
    }

    async fn try_send(&self, neighbour: &NodeId, bundle: &Bytes) -> bool {
        let links = self.links.lock().clone();
        for link in links {
            for address in link.addresses_of(neighbour) {
                let result = link.cla.forward(None, &address, bundle.clone()).await;
                if matches!(result, Ok(ForwardBundleResult::Sent)) {
                    return true;
                }
            }
        }
        false
    }
}

impl Bridge {
    /// Sends a bundle that has passed `Forward`, as soon as a link to `neighbour` takes it.
    pub(super) fn send_to(self: &Arc<Self>, neighbour: NodeId, next: Outgoing) {
        let mut outgoing = self.links.outgoing.lock();
        let queue = outgoing.entry(neighbour).or_insert_with_key(|neighbour| {
            let (bridge, neighbour) = (Arc::clone(self), neighbour.clone());
            tokio::spawn(async move {
                tokio::select! {
                    () = bridge.drain(&neighbour) => {}
                    () = bridge.stopped() => {}
                }
            });
            VecDeque::new()
        });
        queue.push_back(next);
    }

    async fn drain(&self, neighbour: &NodeId) {
        while let Some((bundle, mut history, receipt)) = self.links.next(neighbour) {
            let bundle = Bytes::from(bundle);
            if self.persist(neighbour, &bundle, &mut history).await {
                receipt.done();
            } else if let Some(again) =
                self.protect_again(neighbour, (bundle.into(), history, receipt))
                && let Some(queue) = self.links.outgoing.lock().get_mut(neighbour)
            {
                queue.push_front(again);
            }
        }
    }

    /// Takes a bundle through the outbound stages from the start. `None` if it is held or refused.
    fn protect_again(&self, neighbour: &NodeId, outgoing: Outgoing) -> Option<Outgoing> {
        let (now, (bundle, mut history, receipt)) = (self.driver.now(), outgoing);
        let mut bundle = bundle.into();
        history.start_over(now, &mut bundle);
        let staged = Staged::with(bundle, history, Storage::Taken(receipt));
        let stage = Stage::Forward(neighbour.clone());
        let passed = self.node().offer(now, stage, staged, &[]).ok()??;
        match passed.storage {
            Storage::Taken(receipt) => Some((passed.bundle.into_vec(), passed.history, receipt)),
            _ => None,
        }
    }

    /// Tries until the bundle has left or expired. False if its protection is out of date first.
    async fn persist(&self, neighbour: &NodeId, bundle: &Bytes, history: &mut History) -> bool {
        let now = self.driver.now();
        let left = Bundle::parse(bundle).map(|view| {
            remaining_lifetime(&view, now.dtn).unwrap_or(Duration::from_millis(view.lifetime()))
        });
        let expires = now.elapsed.saturating_add(left.unwrap_or_default());
        while self.driver.now().elapsed < expires {
            let mut changed = pin!(self.links.changed.notified());
            changed.as_mut().enable();
            if !self.node().may_leave(neighbour, bundle, history) {
                return false;
            }
            if self.links.try_send(neighbour, bundle).await {
                return true;
            }
            let _ = tokio::time::timeout(RETRY_INTERVAL, changed).await;
        }
        self.node().discard(Discard::Expired, bundle);
        true
    }
}
