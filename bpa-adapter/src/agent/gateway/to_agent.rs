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

/// A bundle for this node that has passed `Deliver`.
pub(in crate::agent) struct Verified {
    bundle: Arc<Buffer>,
    history: History,
    /// Whose share of the limit it takes, if it has to wait.
    peer: NodeId,
    id: BundleId,
}

impl Verified {
    pub(in crate::agent) fn new(
        bundle: Buffer,
        history: History,
        peer: NodeId,
        id: BundleId,
    ) -> Self {
        Self {
            bundle: Arc::new(bundle),
            history,
            peer,
            id,
        }
    }
}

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

    /// Gives the agent a bundle that is no replay. If it `may_wait`, that is left to the next
    /// [`flush_to_agent`](Self::flush_to_agent), so that the agent is woken once for several.
    pub(in crate::agent) fn deliver_to_agent(
        &mut self,
        now: Now,
        verified: Verified,
        may_wait: bool,
    ) -> Result<(), Dropped> {
        if self.state.for_agent.iter().any(|it| it.id == verified.id) {
            // The first copy must be safe before the second is let go of.
            let _: Result<(), Dropped> = self.flush_to_agent(now);
            return Err(self.node.discard(Discard::Duplicate, &verified.bundle));
        }
        self.state.for_agent.push(verified);
        match may_wait {
            true => Ok(()),
            false => self.flush_to_agent(now),
        }
    }

    /// Hands over the bundles that wait for this, or else stores them. Returns the last one's fate.
    pub(in crate::agent) fn flush_to_agent(&mut self, now: Now) -> Result<(), Dropped> {
        let (all, mut outcome) = (std::mem::take(&mut self.state.for_agent), Ok(()));
        let bundles: Vec<_> = all.iter().map(|it| Arc::clone(&it.bundle)).collect();
        let taken = self.shared.hand_over(&bundles);
        drop(bundles);
        for (at, verified) in all.into_iter().enumerate() {
            match at < taken {
                true => self.state.seen.insert_soon(&verified.id, now),
                false => outcome = self.keep_for_agent(now, verified),
            }
        }
        outcome
    }

    fn keep_for_agent(&mut self, now: Now, verified: Verified) -> Result<(), Dropped> {
        let Verified {
            bundle,
            mut history,
            peer,
            id,
        } = verified;
        let (node, bundle) = (self.node, Arc::unwrap_or_clone(bundle));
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
    pub(in crate::agent) fn relay_to_agent(
        &mut self,
        now: Now,
        staged: Staged,
    ) -> Result<(), Dropped> {
        let _: Result<(), Dropped> = self.flush_to_agent(now);
        let (node, mut history, bundle) = (self.node, staged.history, Arc::new(staged.bundle));
        if self.shared.hand_over(std::slice::from_ref(&bundle)) == 1 {
            return Ok(());
        }
        let bundle = Arc::unwrap_or_clone(bundle);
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
    /// Sends bundles to the agent from this thread, and says how many. The others have to wait.
    fn hand_over(&self, bundles: &[Arc<Buffer>]) -> usize {
        if bundles.is_empty() {
            return 0;
        }
        let node = self.driver.node();
        let direct = self.routes().agent.as_ref().and_then(|side| side.direct);
        let is_first = |_: &_| !self.links.lock().outboxes.contains_key(node.id());
        let Some(hop) = direct.filter(is_first) else {
            return 0;
        };
        let (link, mut count) = (self.ports.get(hop.link), 0);
        let send = |it: &&Arc<Buffer>| {
            it.len() <= link.max_len() && link.send(hop, Arc::clone(it)).is_ok()
        };
        for run in bundles.chunk_by(|one, next| one.len() == next.len()) {
            let sent = match run.len() > 1 && link.send_together(hop, run).is_ok() {
                true => run.len(),
                false => run.iter().take_while(send).count(),
            };
            count += sent;
            if sent < run.len() {
                break;
            }
        }
        if count > 0 {
            node.counters.add(["bundles", "to_agent"], count as u64);
        }
        count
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
        if !node.may_leave(node.id(), &queued.bundle, &mut queued.history) {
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
