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
            let written = store::changes(peer, self.restarts.count, &mut writes);
            saved.push((node.clone(), written));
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
            writes.push(store::node_record(
                node,
                self.now,
                &self.calendar,
                &self.restarts,
            ));
            if let Err(error) = store(&writes) {
                for (node, _) in saved.into_iter().filter(|(_, it)| it.is_some()) {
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
    fn release(&mut self, node: &NodeId, saved: Option<Saved>) {
        let Some(peer) = self.peers.get_mut(node) else {
            return;
        };
        if let Some(saved) = saved {
            (peer.saved, peer.restarts) = (saved, self.restarts.count);
        }
        let sas = &mut peer.state.sas;
        let (changed, are_all_new) = (
            mem::take(&mut sas.changed),
            mem::take(&mut sas.are_uninstalled),
        );
        for sai in changed.iter().filter(|sai| sas.get(sai).is_none()) {
            self.shared.owners.remove(sai);
        }
        let mut installs: Vec<_> = match are_all_new {
            true => sas.iter().collect(),
            false => changed.iter().filter_map(|sai| sas.get(sai)).collect(),
        };
        // The data plane prefers the SA installed last, which should be the newest.
        installs.sort_by_key(|sa| sa.born);
        for sa in installs
            .iter()
            .filter_map(|sa| sa.for_data_plane(node, &peer.plan))
        {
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
