//! The bundles for one destination, from first in line to last.
//!
//! Only the first few are protected. The rest wait as they are, so that however long the link is
//! slow or down, they leave under the keys and the policy of that time. A protected bundle
//! that a change of policy or route overtakes goes back among them, even if it has begun to leave.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Buffer, Bundle, FragmentError, NodeId};
use bp_safe_core::Now;

use super::datagrams::{Datagrams, Sizes};
use crate::error::Discard;
use crate::link::udp::MAX_DATAGRAM;
use crate::node::Node;
use crate::node::history::History;
use crate::node::queued::{Life, Progress, Queued, Receipt, Storage};

/// More bundles are protected while fewer than this many, of fewer than this many bytes, are ready.
const READY_BUNDLES: usize = 64;
const READY_BYTES: usize = 1 << 20;

/// The pause after the next hop has refused a bundle is a second, doubled up to this many times.
const MAX_DOUBLINGS: u32 = 5;

/// A bundle that has begun to leave.
pub(super) struct Transfer {
    pub(super) datagrams: Datagrams,
    pub(super) life: Life,
    receipt: Receipt,
    history: History,
}

#[derive(Default)]
pub(super) struct Outbox {
    /// Only the first is being sent. There are more for a burst, or once the host has lost some.
    transfers: VecDeque<Transfer>,
    ready: VecDeque<Queued>,
    ready_bytes: usize,
    /// The bundles with no protection, by receipt number, which is the order of arrival.
    deferred: BTreeMap<u64, Queued>,
    /// Whether it is in a wire's turns, or parked.
    pub(super) is_placed: bool,
    /// Whether it is among those that want a deferred bundle protected.
    pub(super) awaits_refill: bool,
    /// The next hop has had no room, and nothing is sent until the first sweep after this time.
    pub(super) retry_at: Option<Duration>,
    /// How many such pauses there have been since a bundle was last taken.
    pub(super) refusals: u32,
}

impl Outbox {
    pub(super) fn has_datagram(&self) -> bool {
        !self.transfers.is_empty() || !self.ready.is_empty()
    }

    pub(super) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub(super) fn has_room(&self) -> bool {
        self.transfers.len() + self.ready.len() < READY_BUNDLES && self.ready_bytes < READY_BYTES
    }

    pub(super) fn push(&mut self, queued: Queued) {
        self.ready_bytes += queued.bundle.len();
        self.ready.push_back(queued);
    }

    pub(super) fn defer(&mut self, queued: Queued) {
        self.deferred.insert(queued.receipt.id, queued);
    }

    pub(super) fn take_deferred(&mut self) -> Option<Queued> {
        self.deferred.pop_first().map(|(_, queued)| queued)
    }

    /// Has `send` offer the next datagram to the link, and returns a bundle whose last that was.
    pub(super) fn send(
        &mut self,
        node: &Node,
        now: Now,
        next_hop: &NodeId,
        send: impl FnOnce(&mut Datagrams) -> Result<(), FragmentError>,
    ) -> Option<Transfer> {
        if self.transfers.is_empty() {
            self.begin(node, now)?;
        }
        let transfer = self.transfers.front_mut()?;
        if !transfer.may_leave(node, next_hop) {
            self.start_over(now);
            return None;
        }
        if let Err(error) = send(&mut transfer.datagrams) {
            self.transfers.pop_front()?.abandon(node, error.into());
            return None;
        }
        self.take_if_sent()
    }

    fn begin(&mut self, node: &Node, now: Now) -> Option<()> {
        let queued = self.ready.pop_front()?;
        self.ready_bytes -= queued.bundle.len();
        self.transfers.extend(Transfer::begin(node, now, queued));
        Some(())
    }

    /// The next datagrams, as far as a link can [send them together](crate::link::Link::send_together).
    /// They stay the next until they are [marked](Self::mark_sent).
    pub(super) fn burst(
        &mut self,
        node: &Node,
        now: Now,
        next_hop: &NodeId,
        sizes: Sizes,
        (fits, most): (usize, usize),
    ) -> Vec<Arc<Buffer>> {
        let mut burst: Vec<Arc<Buffer>> = Vec::new();
        for at in 0..most {
            if at == self.transfers.len() {
                self.begin(node, now);
            }
            let Some(transfer) = self.transfers.get_mut(at) else {
                break;
            };
            if !transfer.may_leave(node, next_hop) {
                break;
            }
            let Ok(datagrams) = transfer.datagrams.unsent(sizes) else {
                break;
            };
            for datagram in datagrams {
                let size = burst.first().unwrap_or(&datagram).len();
                let (len, count) = (datagram.len(), burst.len() + 1);
                if len > size.min(fits) || count > most || count * size > MAX_DATAGRAM {
                    return burst;
                }
                burst.push(datagram);
                if len < size {
                    return burst;
                }
            }
        }
        burst
    }

    /// Notes that the next datagram has been sent, and returns a bundle whose last that was.
    pub(super) fn mark_sent(&mut self, now: Duration) -> Option<Transfer> {
        self.transfers.front_mut()?.datagrams.sent(now, None);
        self.take_if_sent()
    }

    /// The bundle that is leaving, if all of it has been sent. Otherwise its sender is told how much.
    fn take_if_sent(&mut self) -> Option<Transfer> {
        let transfer = self.transfers.front()?;
        if transfer.datagrams.is_sent() {
            return self.transfers.pop_front();
        }
        transfer.report();
        None
    }

    /// Repeats the latest fragments of the bundle that is leaving.
    pub(super) fn rewind(&mut self) {
        if let Some(transfer) = self.transfers.front_mut() {
            transfer.datagrams.rewind();
        }
    }

    /// Puts a bundle that the host has lost back at the front.
    pub(super) fn take_back(&mut self, transfer: Transfer) {
        self.transfers.push_front(transfer);
        self.rewind();
    }

    /// Takes back a bundle that a session did not deliver. It may wait for long, so it is protected
    /// again when its turn comes, unless the next hop keeps fragments that would then be useless.
    pub(super) fn take_back_afresh(&mut self, now: Now, transfer: Transfer) {
        self.take_back(transfer);
        if self.transfers.iter().all(|it| it.datagrams.is_whole()) {
            self.start_over(now);
        }
    }

    /// Pauses for a next hop that has no room, unless it is paused already, and says until when.
    pub(super) fn postpone(&mut self, now: Duration) -> Duration {
        *self.retry_at.get_or_insert_with(|| {
            let pause = Duration::from_secs(1 << self.refusals.min(MAX_DOUBLINGS));
            self.refusals = self.refusals.saturating_add(1);
            now + pause
        })
    }

    /// Defers the bundles that are leaving and, to keep their order, those that are ready.
    fn start_over(&mut self, now: Now) {
        let leaving = std::mem::take(&mut self.transfers).into_iter();
        let leaving = leaving.map(|transfer| Queued {
            bundle: match transfer.history.has_original() {
                true => Buffer::default(),
                false => transfer.datagrams.bundle().into(),
            },
            life: transfer.life,
            receipt: transfer.receipt,
            history: transfer.history,
        });
        self.ready_bytes = 0;
        for mut queued in leaving.chain(std::mem::take(&mut self.ready)) {
            queued.start_over(now);
            queued.receipt.report(Progress::Waiting);
            self.defer(queued);
        }
    }

    /// Gives a record to each bundle that has none because it was about to leave, and to each one
    /// from a gateway's agent. This node's own have one already, or are pings.
    pub(super) fn store_unwritten(&mut self, node: &Node, now: Now, next_hop: &NodeId) {
        let leaving = self.transfers.iter().map(|it| it.receipt.id);
        let near: BTreeSet<_> = leaving
            .chain(self.ready.iter().map(|it| it.receipt.id))
            .collect();
        self.start_over(now);
        for (id, queued) in &mut self.deferred {
            let history = &queued.history;
            let is_foreign = |view: Bundle<'_>| !node.id().contains(view.source());
            let is_relayed = near.contains(id)
                && history.for_agent.is_none()
                && queued.bundle.parse().is_ok_and(is_foreign);
            if (is_relayed || history.evidence.is_of_agent()) && !queued.receipt.has_record() {
                queued.store(&node.journal, now, next_hop);
            }
        }
    }

    /// The bytes that each bundle has yet to send, and its life.
    pub(super) fn bundles(&self) -> impl Iterator<Item = (usize, Life)> {
        let left = |it: &Datagrams| it.bundle().len() - it.bytes_sent();
        let leaving = self
            .transfers
            .iter()
            .map(move |it| (left(&it.datagrams), it.life));
        let bundles = self.ready.iter().chain(self.deferred.values());
        leaving.chain(bundles.map(|queued| (queued.len(), queued.life)))
    }

    /// Drops the bundles whose lifetime has ended.
    pub(super) fn expire(&mut self, node: &Node, now: Duration) {
        for transfer in std::mem::take(&mut self.transfers) {
            if transfer.life.expires <= now {
                transfer.abandon(node, Discard::Expired);
            } else {
                self.transfers.push_back(transfer);
            }
        }
        self.ready_bytes = 0;
        for queued in std::mem::take(&mut self.ready) {
            if queued.life.expires <= now {
                node.drop_queued(Discard::Expired, queued);
            } else {
                self.push(queued);
            }
        }
        for (_, queued) in self.deferred.extract_if(.., |_, it| it.life.expires <= now) {
            node.drop_queued(Discard::Expired, queued);
        }
    }
}

impl Transfer {
    fn begin(node: &Node, now: Now, mut queued: Queued) -> Option<Self> {
        if queued.life.expires <= now.elapsed {
            node.drop_queued(Discard::Expired, queued);
            return None;
        }
        queued.life.age(&mut queued.bundle, now);
        Some(Self {
            datagrams: Datagrams::new(queued.bundle),
            life: queued.life,
            receipt: queued.receipt,
            history: queued.history,
        })
    }

    pub(super) fn may_leave(&mut self, node: &Node, next_hop: &NodeId) -> bool {
        node.may_leave(next_hop, self.datagrams.bundle(), &mut self.history)
    }

    /// Tells the bundle's sender how far it has come.
    pub(super) fn report(&self) {
        let (sent, total) = (self.datagrams.bytes_sent(), self.datagrams.bundle().len());
        if sent > 0 {
            let (sent, total) = (sent as u64, total as u64);
            self.receipt.report(Progress::Sending { sent, total });
        }
    }

    /// Lets go of a bundle that has left the host.
    pub(super) fn finish(self, node: &Node) {
        let is_foreign = |view: Bundle<'_>| !node.id().contains(view.source());
        if self.history.for_agent.is_some() {
            node.counters.add(["bundles", "to_agent"], 1);
        } else if self.datagrams.view().is_some_and(is_foreign) {
            node.counters.add(["bundles", "forwarded"], 1);
        }
        self.receipt.finish(Progress::Sent);
    }

    pub(super) fn abandon(self, node: &Node, why: Discard) {
        node.abandon(why, self.datagrams.bundle(), Storage::Taken(self.receipt));
    }
}
