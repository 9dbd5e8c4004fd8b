//! The queues of bundles that wait for keys: one for each peer and direction.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering;
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Now;

use super::queued::Queued;
use super::stage::Stage;
use super::{Node, Wake};
use crate::status::{Wait, Waiting};

/// New keys cause a retry at once. This interval is for an SA that becomes valid as time passes.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);

pub(super) type QueueKey = (Wait, NodeId);

pub(super) struct Held {
    pub(super) queued: Queued,
    pub(super) stage: Stage,
    pub(super) tag: Vec<u8>,
    /// It had passed a stage when store format 1 recorded it.
    pub(super) lacks_evidence: bool,
}

#[derive(Default)]
struct Queue {
    /// By receipt number, which is the order of arrival.
    bundles: BTreeMap<u64, Held>,
    /// While the queue is being retried: bundles from this number on have not been tried yet.
    cursor: Option<u64>,
}

impl Queue {
    /// The number of the bundle that is to be tried next.
    fn next(&self) -> Option<u64> {
        self.bundles.range(self.cursor?..).next().map(|(id, _)| *id)
    }
}

#[derive(Default)]
pub(super) struct Hold {
    /// Ordered, so that the same input always has queues retried in the same order.
    queues: BTreeMap<QueueKey, Queue>,
    /// The queues that have a cursor.
    due: VecDeque<QueueKey>,
    expiries: BTreeMap<(Duration, u64), QueueKey>,
    next_retry: Option<Duration>,
}

impl Hold {
    pub(super) fn is_empty(&self) -> bool {
        self.expiries.is_empty()
    }

    pub(super) fn is_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Whether a bundle that is older than number `id` is about to be tried again.
    pub(super) fn retries_before(&self, key: &QueueKey, id: u64) -> bool {
        (self.queues.get(key).and_then(Queue::next)).is_some_and(|next| next < id)
    }

    pub(super) fn insert(&mut self, now: Now, key: QueueKey, held: Held) {
        if key.0 == Wait::Sa {
            self.next_retry
                .get_or_insert(now.elapsed.saturating_add(RETRY_INTERVAL));
        }
        let id = held.queued.receipt.id;
        self.expiries
            .insert((held.queued.life.expires, id), key.clone());
        self.queues.entry(key).or_default().bundles.insert(id, held);
    }

    /// Has the queue tried again from its start.
    pub(super) fn retry(&mut self, key: &QueueKey) {
        if let Some(queue) = self.queues.get_mut(key)
            && queue.cursor.replace(0).is_none()
        {
            self.due.push_back(key.clone());
        }
    }

    pub(super) fn retry_all(&mut self, reasons: &[Wait]) {
        let keys: Vec<_> = self
            .queues
            .keys()
            .filter(|key| reasons.contains(&key.0))
            .cloned()
            .collect();
        keys.iter().for_each(|key| self.retry(key));
    }

    /// Takes out the next bundle to try. Queues take turns, so a long one delays no other.
    pub(super) fn next_due(&mut self) -> Option<(QueueKey, Held)> {
        while let Some(key) = self.due.pop_front() {
            let Some(queue) = self.queues.get_mut(&key) else {
                continue;
            };
            let next = queue.next();
            queue.cursor = next.map(|id| id + 1);
            if let Some(id) = next {
                self.due.push_back(key.clone());
                return self.remove(&key, id).map(|held| (key, held));
            }
            if queue.bundles.is_empty() {
                self.queues.remove(&key);
            }
        }
        None
    }

    pub(super) fn take_oldest(&mut self, key: &QueueKey) -> Option<Held> {
        let id = *self.queues.get(key)?.bundles.keys().next()?;
        self.remove(key, id)
    }

    /// Takes out the bundles whose lifetime has ended, and starts the periodic retry if it is due.
    pub(super) fn advance(&mut self, now: Now) -> Vec<Held> {
        let mut expired = Vec::new();
        while let Some(entry) = self.expiries.first_entry()
            && entry.key().0 <= now.elapsed
        {
            let ((_, id), key) = entry.remove_entry();
            expired.extend(self.remove(&key, id));
        }
        if self.next_retry.take_if(|at| *at <= now.elapsed).is_some() {
            self.retry_all(&[Wait::Sa]);
        }
        expired
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        let (expiry, _) = self.expiries.keys().next()?;
        Some(self.next_retry.map_or(*expiry, |retry| retry.min(*expiry)))
    }

    pub(super) fn waiting(&self, now: Now) -> impl Iterator<Item = Waiting> {
        self.queues
            .iter()
            .filter_map(move |((reason, peer), queue)| {
                let bundles = queue.bundles.values().map(|held| &held.queued);
                Waiting::of(
                    *reason,
                    peer,
                    bundles.map(|queued| (queued.len(), queued.life.since.waited(now))),
                )
            })
    }

    pub(super) fn lacking_evidence(&mut self) -> impl Iterator<Item = (&NodeId, &mut Held)> {
        self.queues.iter_mut().flat_map(|((_, peer), queue)| {
            let lacking = queue.bundles.values_mut().filter(|it| it.lacks_evidence);
            lacking.map(move |held| (peer, held))
        })
    }

    /// The bundles that wait for an SA.
    #[cfg(feature = "sim")]
    pub(super) fn outbound(&self) -> impl Iterator<Item = &Held> {
        let queues = self.queues.iter().filter(|(key, _)| key.0 == Wait::Sa);
        queues.flat_map(|(_, queue)| queue.bundles.values())
    }

    fn remove(&mut self, key: &QueueKey, id: u64) -> Option<Held> {
        let queue = self.queues.get_mut(key)?;
        let held = queue.bundles.remove(&id)?;
        self.expiries.remove(&(held.queued.life.expires, id));
        if queue.bundles.is_empty() && queue.cursor.is_none() {
            self.queues.remove(key);
        }
        Some(held)
    }
}

impl Node {
    /// Changes the hold queues, and wakes whoever has something to do as a result.
    pub(super) fn edit_hold<T>(&self, edit: impl FnOnce(&mut Hold) -> T) -> T {
        let mut hold = self.hold.lock();
        let before = hold.deadline();
        let result = edit(&mut hold);
        let sooner = hold
            .deadline()
            .is_some_and(|after| before.is_none_or(|before| after < before));
        self.holding.store(!hold.is_empty(), Ordering::Release);
        let newly_due = !self.due.swap(hold.is_due(), Ordering::AcqRel) && hold.is_due();
        drop(hold);
        if sooner {
            self.waker.wake(Wake::Work);
        }
        if newly_due {
            self.waker.wake(Wake::Released);
        }
        result
    }
}
