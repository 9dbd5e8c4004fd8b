//! The one way out of the engine: state reaches the store before anything that depends on it.

use std::mem;

use bp_safe_bpsec::NodeId;

use super::{CHECKPOINT_MS, Engine};
use crate::event::{Event, Write};
use crate::peer::Saved;
use crate::store;
use crate::time::Now;

impl Engine {
    /// Acts on all input since the last call, and has `store` write what changed.
    ///
    /// `store` must apply the writes in order, atomically and durably. It is not called if there
    /// are none. PDUs, [`Event::Install`] and [`Event::Done`] are released only when it succeeds;
    /// after a failure the engine keeps them, and the host calls `commit` again later.
    pub fn commit<E>(
        &mut self,
        now: Now,
        store: impl FnOnce(&[Write]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.handle_timeout(now);
        for node in mem::take(&mut self.pending) {
            self.advance(node);
        }

        self.send_teardowns();

        let mut writes = self.erasures.clone();
        let mut saved = Vec::with_capacity(self.unsaved.len());
        for node in &self.unsaved {
            let Some(peer) = self.peers.get_mut(node) else {
                continue;
            };
            saved.push((node.clone(), store::changes(peer, &mut writes)));
            let sas = &peer.state.sas;
            for sai in &sas.changed {
                if sas.get(sai).is_none_or(|sa| sa.receive.is_empty()) {
                    self.shared.uninstall(sai);
                }
            }
        }
        let is_checkpoint = self.now >= self.checkpoint_at && !self.timers.is_empty();
        if !writes.is_empty() || is_checkpoint || self.clock_unsaved {
            self.checkpoint_at = self.now.plus(CHECKPOINT_MS);
            let node = &self.shared.config.node;
            writes.push(store::node_record(node, self.now, &self.calendar));
            if let Err(error) = store(&writes) {
                for (node, _) in saved {
                    self.peers
                        .entry(node)
                        .and_modify(|peer| peer.saved = Saved::Unknown);
                }
                return Err(error);
            }
        }

        self.clock_unsaved = false;
        self.erasures = Vec::new();
        self.unsaved.clear();
        self.shared
            .transmits
            .extend(self.shared.staged_transmits.drain(..));
        for (node, saved) in saved {
            self.release(&node, saved);
        }
        self.shared
            .events
            .extend(self.shared.staged_events.drain(..));
        Ok(())
    }

    fn advance(&mut self, node: NodeId) {
        let Some(peer) = self.peers.get_mut(&node) else {
            return;
        };
        let (state, mut cx) = peer.enter(&mut self.shared, self.now, self.dtn);
        state.advance(&mut cx);
        let wake = cx.clock.wake;
        if let Some(at) = mem::replace(&mut peer.wake, wake) {
            self.timers.remove(&(at, node.clone()));
        }
        self.timers.extend(wake.map(|at| (at, node.clone())));
        self.unsaved.insert(node);
    }

    /// Gives the data plane the SAs of `node` that have just been stored.
    fn release(&mut self, node: &NodeId, saved: Saved) {
        let Some(peer) = self.peers.get_mut(node) else {
            return;
        };
        peer.saved = saved;
        let mut installs = Vec::new();
        for sai in mem::take(&mut peer.state.sas.changed) {
            let Some(sa) = peer.state.sas.get(&sai) else {
                self.shared.owners.remove(&sai);
                continue;
            };
            installs.extend(
                sa.for_data_plane(node, &peer.plan)
                    .map(|installed| (sa.born, installed)),
            );
        }
        // The data plane prefers the SA installed last, which should be the newest.
        installs.sort_by_key(|(born, _)| *born);
        for (_, sa) in installs {
            if let Some(owner) = self.shared.owners.get_mut(&sa.local_sai) {
                owner.installed = true;
            }
            self.shared.events.push_back(Event::Install(Box::new(sa)));
        }
        if peer.is_unauthenticated() && peer.state.is_empty() {
            self.forget(node);
        }
    }
}
