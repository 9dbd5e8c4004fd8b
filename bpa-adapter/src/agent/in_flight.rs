//! The bundles that a session has taken. Each stays ours until the session says how it has ended.

use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Now;

use super::links::Links;
use super::outbox::Transfer;
use crate::error::Discard;
use crate::link::Way;
use crate::link::stream::Ending;
use crate::node::Node;

/// How often the bundles in flight are checked against their lifetimes and the policy.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

impl Links {
    /// Lets go of the bundles that have arrived, and takes back those that have not.
    pub(super) fn settle(&mut self, node: &Node, now: Now, way: Way) {
        let Some(wire) = self.wires.get_mut(&way) else {
            return;
        };
        let is_review = wire.next_review <= now.elapsed;
        if is_review {
            wire.next_review = now.elapsed + REVIEW_INTERVAL;
        }
        let (mut sent, mut kept) = (std::mem::take(&mut wire.sent), Vec::new());
        let mut failed = Vec::new();
        while let Some((destination, mut transfer)) = sent.pop_front() {
            let ending = match transfer.datagrams.ending() {
                Some(ending) => ending,
                // Neighbours answer in order, so the rest need no look until the next review.
                None if !is_review => {
                    sent.push_front((destination, transfer));
                    break;
                }
                None if transfer.life.expires <= now.elapsed => {
                    transfer.abandon(node, Discard::Expired);
                    continue;
                }
                None if self.may_go_on(node, &destination, &mut transfer) => {
                    transfer.report();
                    kept.push((destination, transfer));
                    continue;
                }
                None => Ending::Cut,
            };
            match ending {
                Ending::Done => {
                    self.forget_refusals(&destination);
                    transfer.finish(node);
                }
                Ending::Unacceptable => transfer.abandon(node, Discard::Unacceptable),
                Ending::Cut | Ending::Postponed => failed.push((destination, transfer, ending)),
            }
        }
        // Each goes to the front of its outbox.
        for (destination, transfer, ending) in failed.into_iter().rev() {
            let outbox = self.outboxes.entry(destination.clone()).or_default();
            let retry = (ending == Ending::Postponed).then(|| outbox.postpone(now.elapsed));
            let sweep_at = transfer.life.expires.min(retry.unwrap_or(Duration::MAX));
            self.add(destination, sweep_at, |it| {
                it.take_back_afresh(now, transfer)
            });
        }
        sent.extend(kept);
        if let Some(wire) = self.wires.get_mut(&way) {
            wire.sent = sent;
        }
    }

    /// Stores the bundles from a gateway's agent that were about to leave, once nothing more does.
    pub(super) fn store_unwritten(&mut self, node: &Node, now: Now) {
        for (destination, transfer) in self.wires.drain().flat_map(|(_, wire)| wire.sent) {
            (self.outboxes.entry(destination).or_default()).take_back(transfer);
        }
        for (destination, outbox) in &mut self.outboxes {
            let path = self.addresses.routes.path(destination);
            let next_hop = path.as_ref().map_or(destination, |path| &path.next_hop);
            outbox.store_unwritten(node, now, next_hop);
        }
    }

    fn may_go_on(&self, node: &Node, destination: &NodeId, transfer: &mut Transfer) -> bool {
        let path = self.addresses.routes.path(destination);
        path.is_none_or(|path| transfer.may_leave(node, &path.next_hop))
    }
}
