//! Which nodes are peers: those that the settings name, and those that a pattern admits.

use std::collections::BTreeMap;
use std::sync::Arc;

use bp_safe_bpsec::{NodeId, Peers};

use super::Engine;
use crate::config::{PeerConfig, Plan};
use crate::error::{Dropped, Failure};
use crate::peer::{Peer, Saved};
use crate::store;

/// The most nodes that patterns admit at a time.
const MAX_ADMITTED: usize = 65_536;
/// The most of those that have not authenticated. Past it the oldest is forgotten.
const MAX_UNAUTHENTICATED: usize = 4096;
/// All of them together get one handshake each so many milliseconds, and a burst of so many.
const ADMISSION_INTERVAL_MS: u64 = 5;
const ADMISSION_BURST: u64 = 2048;

impl Engine {
    fn pattern_for(&self, node: &NodeId) -> Option<&Arc<Plan>> {
        let mut patterns = self.patterns.iter();
        let plan = patterns.find(|plan| plan.settings.nodes.contains(node));
        plan.filter(|_| *node != self.shared.config.node)
    }

    pub(super) fn is_peer(&self, node: &NodeId) -> bool {
        self.peers.contains_key(node) || self.pattern_for(node).is_some()
    }

    /// The peer `node`, made now if a pattern admits it.
    pub(super) fn admit(&mut self, node: &NodeId) -> Option<&mut Peer> {
        if !self.peers.contains_key(node) && self.admitted < MAX_ADMITTED {
            let peer = Peer::new(node.clone(), self.pattern_for(node)?.clone());
            self.admitted += 1;
            self.peers.insert(node.clone(), Box::new(peer));
            self.pending.insert(node.clone());
        }
        self.peers.get_mut(node).map(|peer| &mut **peer)
    }

    /// Admits `node` on the strength of input that anyone could have sent in any name.
    pub(super) fn admit_unauthenticated(
        &mut self,
        node: &NodeId,
        starts_handshake: bool,
    ) -> Result<(), Dropped> {
        let known = self.peers.get(node);
        if known.is_some_and(|peer| !(starts_handshake && peer.is_unauthenticated())) {
            return Ok(());
        }
        let is_new = known.is_none();
        if !self.is_peer(node) {
            return Err(Dropped::UnknownPeer);
        }
        let limiter = &mut self.admission_limiter;
        if !limiter.allow(self.now, ADMISSION_INTERVAL_MS, ADMISSION_BURST) {
            return Err(Dropped::RateLimited);
        }
        if is_new {
            if self.unauthenticated.len() == MAX_UNAUTHENTICATED
                && let Some(oldest) = self.unauthenticated.pop_front()
                && let Some(peer) = self.peers.get(&oldest)
                && peer.is_unauthenticated()
            {
                self.forget(&oldest);
            }
            self.admit(node).ok_or(Dropped::RateLimited)?;
            self.unauthenticated.push_back(node.clone());
        }
        Ok(())
    }

    /// Replaces the peer entries.
    pub(super) fn set_peers(&mut self, entries: Vec<PeerConfig>) {
        let mut named = BTreeMap::new();
        self.patterns.clear();
        for entry in entries {
            let plan = Arc::new(Plan::new(entry, &self.shared.config));
            match &plan.settings.nodes {
                Peers::Node(node) => drop(named.insert(node.clone(), plan.clone())),
                Peers::Pattern(_) => self.patterns.push(plan),
            }
        }
        for node in self.peers.keys().cloned().collect::<Vec<_>>() {
            let plan = named
                .remove(&node)
                .or_else(|| self.pattern_for(&node).cloned());
            let Some(peer) = self.peers.get_mut(&node) else {
                continue;
            };
            let Some(plan) = plan else {
                let sealed = peer.state.seal_teardowns(Some(&peer.plan));
                let contact = (peer.plan.service, peer.plan.timeout);
                self.queue_teardowns(&node, sealed, contact);
                self.forget(&node);
                continue;
            };
            let before = std::mem::replace(&mut peer.plan, plan);
            peer.intent.resolve_by_settings(&before, &peer.plan);
            peer.boot();
            self.change(&node, |state, cx| state.replan(Some(&before), cx));
        }
        for (node, plan) in named {
            self.pending.insert(node.clone());
            self.peers
                .insert(node.clone(), Box::new(Peer::new(node, plan)));
        }
        self.admitted = self.peers.values().filter(|p| p.plan.is_pattern()).count();
    }

    /// Erases all that concerns `node`.
    pub(super) fn forget(&mut self, node: &NodeId) {
        let Some(peer) = self.peers.remove(node) else {
            return;
        };
        let was_admitted = usize::from(peer.plan.is_pattern());
        self.admitted = self.admitted.saturating_sub(was_admitted);
        if let Some(wake) = peer.wake {
            self.timers.remove(&(wake, node.clone()));
        }
        let state = &peer.state;
        let held = state.sas.iter().map(|sa| &sa.local_sai);
        let sais: Vec<_> = held.chain(&state.sas.changed).collect();
        let offers = state.primaries.iter().flat_map(|p| p.activities.offers());
        for sai in sais.iter().copied().chain(offers.map(|o| &o.share.sai)) {
            self.shared.uninstall(sai);
            self.shared.owners.remove(sai);
        }
        if peer.saved != Saved::Absent {
            self.erasures
                .extend(store::erasures(node, sais.into_iter()));
        }
        for &(request, _) in &peer.intent.requests {
            self.shared.end_request(request, Err(Failure::Overtaken));
        }
    }
}
