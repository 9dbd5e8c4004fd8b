//! From the last inbound stage to the agent.

use std::sync::Arc;

use bp_safe_bpsec::{Buffer, Bundle, Mode, NodeId, Point};
use bp_safe_core::Now;

use crate::Stage;
use crate::agent::inbound::Inbound;
use crate::agent::seen::BundleId;
use crate::agent::{Dropped, Shared};
use crate::error::Discard;
use crate::node::history::{ForAgent, History};
use crate::node::queued::{Queued, Staged, Storage};

impl Inbound<'_> {
    /// Whether the agent may have a bundle for another node.
    pub(in crate::agent) fn admit_transit(&self, bundle: &Bundle<'_>) -> Result<(), Discard> {
        let (node, source) = (self.node, bundle.source());
        // The agent would send it back to us, and we would protect it as this node's own.
        let is_covered =
            || (node.plane).covers_outbound(Point::EndToEnd, source, bundle.destination());
        if node.id().contains(source) || (source.is_null() && is_covered()) {
            return Err(Discard::Looping);
        }
        // The agent may deliver what names no node, or decode `%62` in a name and find its own.
        let is_plain = |name: NodeId| !name.to_string().contains('%');
        match self.shared.routes().forward && bundle.destination().node().is_some_and(is_plain) {
            true => Ok(()),
            false => Err(Discard::NoRoute),
        }
    }

    /// Gives the agent a bundle for this node that has passed `Deliver` and is no replay.
    pub(in crate::agent) fn deliver_to_agent(
        &mut self,
        now: Now,
        bundle: Buffer,
        mut history: History,
        (peer, id): (NodeId, BundleId),
    ) -> Result<(), Dropped> {
        let Some(bundle) = self.shared.hand_over(bundle) else {
            self.state.seen.insert_soon(&id, now);
            return Ok(());
        };
        let node = self.node;
        let charge = node.budgets.undelivered.charge(&peer, bundle.len());
        let charge = charge.ok_or_else(|| node.discard(Discard::Full, &bundle))?;
        history.for_agent = Some(ForAgent::Delivered);
        let staged = Staged::with(bundle, history, Storage::Durable);
        // In one write, so that a crash cannot leave it known and not kept.
        let remember = |batch: &mut _| self.state.seen.insert(&id, now.dtn, batch);
        let queued = node.keep_for_agent(now, &peer, staged, charge, remember)?;
        self.shared.queue_for_agent(queued)
    }

    /// Gives the agent a bundle for another node that has passed `Receive`.
    pub(in crate::agent) fn relay_to_agent(&self, now: Now, staged: Staged) -> Result<(), Dropped> {
        let (node, mut history) = (self.node, staged.history);
        let Some(bundle) = self.shared.hand_over(staged.bundle) else {
            return Ok(());
        };
        let neighbour = history.evidence.verified_peer(Mode::OneHop);
        let (peer, transit) = (
            neighbour.unwrap_or(node.id()).clone(),
            &node.budgets.transit,
        );
        let charge = match staged.storage {
            // Room was found before it was known whose share it takes.
            Storage::Promised => Some(transit.charge_past_limit(&peer, bundle.len())),
            _ => transit.charge(&peer, bundle.len()),
        };
        let charge = charge.ok_or_else(|| node.discard(Discard::Full, &bundle))?;
        history.for_agent = Some(ForAgent::InTransit);
        let staged = Staged::with(bundle, history, staged.storage);
        let queued = node.keep_for_agent(now, &peer, staged, charge, |_| ())?;
        self.shared.queue_for_agent(queued)
    }
}

impl Shared {
    /// Sends a bundle to the agent from this thread, or gives it back if it has to wait.
    fn hand_over(&self, bundle: Buffer) -> Option<Buffer> {
        let node = self.driver.node();
        let direct = self.routes().agent.as_ref().and_then(|side| side.direct);
        let is_first = |_: &_| !self.links.lock().outboxes.contains_key(node.id());
        let Some(hop) = direct.filter(is_first) else {
            return Some(bundle);
        };
        let (link, bundle) = (self.ports.get(hop.link), Arc::new(bundle));
        if bundle.len() > link.max_len() || link.send(hop, Arc::clone(&bundle)).is_err() {
            return Some(Arc::unwrap_or_clone(bundle));
        }
        node.counters.add(["bundles", "to_agent"], 1);
        None
    }

    /// Takes up the bundles that an earlier run has kept for the agent.
    pub(in crate::agent) fn resume_for_agent(&self, stored: Vec<Queued>) {
        let (id, count) = (self.driver.node().id(), stored.len());
        if self.is_gateway() {
            let mut links = self.links.lock();
            stored
                .into_iter()
                .for_each(|it| links.defer(id.clone(), it));
        } else if count > 0 {
            tracing::warn!("{count} bundles stay in the store until this node is a gateway again");
        }
    }

    fn queue_for_agent(&self, queued: Queued) -> Result<(), Dropped> {
        let id = self.driver.node().id();
        let is_wanted = self.links.lock().wants(id);
        match is_wanted {
            true => self.push(id.clone(), queued),
            false => self.defer(id.clone(), queued),
        }
    }

    /// Readies a bundle for the agent whose turn is near. If it is in transit and policy has
    /// changed, it passes `Receive` again, as it would at a relay's last stage.
    pub(in crate::agent) fn ready_for_agent(
        &self,
        now: Now,
        mut queued: Queued,
    ) -> Result<(), Dropped> {
        let node = self.driver.node();
        if !node.may_leave(node.id(), &mut queued.history) {
            queued.life.age(&mut queued.bundle, now);
            let stage = Stage::Receive(None);
            let Some(passed) = node.offer(now, stage.clone(), queued.into(), &[])? else {
                return Ok(());
            };
            queued = node.take_on(now, &stage, node.id(), passed, &[])?;
        }
        self.push(node.id().clone(), queued)
    }
}
