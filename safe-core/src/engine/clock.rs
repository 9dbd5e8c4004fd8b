//! How the engine's clock follows the host's two.

use std::time::Duration;

use bp_safe_bpsec::{DtnTime, NodeId};

use super::Engine;
use crate::calendar::STEP_MS;
use crate::time::{Now, Tick, millis};

impl Engine {
    /// Has the next commit store the engine's clock, and all else that is stored only now and
    /// then, so that a restart loses none of it.
    pub fn checkpoint(&mut self, now: Now) {
        self.observe(now);
        self.clock_unsaved = true;
        for (node, peer) in &mut self.peers {
            for primary in &mut peer.state.primaries {
                if primary.received.settle() {
                    self.unsaved.insert(node.clone());
                }
            }
        }
    }

    /// By how much, at least, the date last given is behind one at which this node has already run.
    /// Bundles that are stamped with such a date may be dropped as expired.
    pub fn clock_behind(&self) -> Option<Duration> {
        self.dtn.and(self.calendar.behind())
    }

    /// Takes the creation time of the bundle that brought an
    /// [`authenticated`](crate::Received::authenticated) PDU. If the peer's date agrees with ours,
    /// ours is not behind: it was the later date that was wrong.
    pub fn handle_peer_date(&mut self, peer: &NodeId, created: DtnTime) {
        if let Some(peer) = self.peers.get(peer) {
            self.clock_unsaved |= self.calendar.compare(created, peer.plan.timeout);
        }
    }

    pub(super) fn tick(&self, now: Now) -> Tick {
        let tick = u64::try_from(i128::from(millis(now.elapsed)) + self.origin);
        self.now.max(Tick(tick.unwrap_or_default()))
    }

    /// Reads the host's clocks. A step in DTN time moves every deadline that depends on it.
    pub(super) fn observe(&mut self, now: Now) {
        let tick = self.tick(now);
        let missed = self.calendar.observe(tick, now.dtn);
        (self.now, self.dtn) = (tick.plus(missed), now.dtn);
        if missed > 0 {
            self.origin += i128::from(missed);
            for peer in self.peers.values_mut() {
                peer.skip_time(missed);
            }
        }
        let offset = now
            .dtn
            .map(|dtn| i128::from(dtn.0) - i128::from(self.now.0));
        let has_stepped = match (offset, self.dtn_offset) {
            (Some(new), Some(old)) => new.abs_diff(old) > STEP_MS.into(),
            (new, old) => new != old,
        };
        if has_stepped || missed > 0 {
            self.clock_unsaved |= missed > 0 || self.dtn_offset.is_some();
            self.dtn_offset = offset;
            self.pending.extend(self.peers.keys().cloned());
        }
    }
}
