//! From a datagram to the engine, the inbox or the next hop (RFC 9171 sections 5.6 to 5.9).

use std::sync::MutexGuard;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bp_safe_bpsec::{
    Buffer, Bundle, Mode, NodeId, Point, Reassembler, check_carried, check_received,
    prepare_forward,
};
use bp_safe_core::Now;

use super::contacts::Proof;
use super::fragments::{self, Fragments};
use super::gateway::Verified;
use super::loops::Transits;
use super::routes::Path;
use super::seen::{BundleId, Seen};
use super::{Dropped, Shared};
use crate::error::Discard;
use crate::link::Hop;
use crate::node::Node;
use crate::node::history::History;
use crate::node::queued::{Staged, Storage};
use crate::{Pdu, Stage};

/// The most by which a bundle grows between its arrival and its record.
const MAX_GROWTH: usize = 2048;

/// How a bundle is kept that nobody is known to have made.
fn storage(is_promised: bool) -> Storage {
    match is_promised {
        true => Storage::Promised,
        false => Storage::Unverified,
    }
}

/// The room that a bundle takes, or that a fragment's bundle will take.
pub(super) fn room_for(bundle: &Bundle<'_>) -> usize {
    let whole = bundle.fragment().map_or(0, |it| it.total_len);
    // A fragment that states more than that is dropped for good, and need not wait for room.
    let whole = usize::try_from(whole).ok();
    let whole = whole.filter(|it| *it <= Reassembler::MAX_PAYLOAD);
    bundle.as_bytes().len() + whole.unwrap_or(0)
}

/// What is remembered from one bundle to the next. Whichever thread holds it is the worker.
pub(super) struct State {
    pub(super) seen: Seen,
    fragments: Fragments,
    pub(super) agents_fragments: Fragments,
    transits: Transits,
    /// The bundles that a gateway is about to hand to its agent.
    pub(super) for_agent: Vec<Verified>,
    overruns_logged: u64,
    /// When the worker's thread will look again by itself.
    pub(super) wakes_at: Duration,
}

impl State {
    pub(super) fn new(node: &Node, seen: Seen) -> Self {
        Self {
            seen,
            fragments: Fragments::new(&node.journal, fragments::NETWORK),
            agents_fragments: Fragments::new(&node.journal, fragments::AGENT),
            transits: Transits::default(),
            for_agent: Vec::new(),
            overruns_logged: 0,
            wakes_at: Duration::ZERO,
        }
    }

    /// The bytes of the bundles that lack some of their fragments.
    pub(super) fn unfinished(&self) -> usize {
        self.fragments.reassembler.memory() + self.agents_fragments.reassembler.memory()
    }
}

pub(super) struct Inbound<'a> {
    pub(super) shared: &'a Shared,
    pub(super) node: &'a Node,
    pub(super) state: MutexGuard<'a, State>,
}

impl<'a> Inbound<'a> {
    pub(super) fn new(shared: &'a Shared, state: MutexGuard<'a, State>) -> Self {
        let node = shared.driver.node();
        Self {
            shared,
            node,
            state,
        }
    }

    /// When there are next fragments to give up on, or delivered bundles to write down.
    pub(super) fn deadline(&self) -> Option<Duration> {
        let expiries =
            [&self.state.fragments, &self.state.agents_fragments].map(Fragments::next_expiry);
        expiries
            .into_iter()
            .flatten()
            .chain(self.state.seen.deadline())
            .min()
    }

    pub(super) fn note_losses(&mut self, now: Duration) {
        let traffic = &self.shared.traffic;
        let expired =
            (self.state.fragments.expire(now) + self.state.agents_fragments.expire(now)) as u64;
        let [one, other] =
            [&self.state.fragments, &self.state.agents_fragments].map(|it| &it.reassembler);
        let evicted = one.evicted() + other.evicted();
        let evicted = evicted - traffic.reassembly_evicted.swap(evicted, Ordering::Relaxed);
        traffic
            .reassembly_expired
            .fetch_add(expired, Ordering::Relaxed);
        if expired + evicted > 0 {
            tracing::warn!(
                reason = "incomplete",
                "gave up on {} bundles whose fragments did not all come",
                expired + evicted
            );
        }
        let unfinished = (one.len() + other.len(), one.memory() + other.memory());
        *self.shared.reassembling.lock() = unfinished;
        let overruns = traffic.datagrams_overrun.load(Ordering::Relaxed);
        if std::mem::replace(&mut self.state.overruns_logged, overruns) != overruns {
            tracing::warn!(
                reason = "overrun",
                "datagrams come faster than they are handled; {overruns} dropped so far"
            );
        }
    }

    /// Takes what a link has brought. If it `is_promised`, its sender is told after the next flush
    /// that we have it, unless this gives [`Discard::Full`].
    pub(super) fn receive(
        &mut self,
        now: Now,
        origin: Option<Hop>,
        datagram: Buffer,
        is_promised: bool,
    ) -> Result<(), Dropped> {
        let Ok(view) = datagram.parse() else {
            // The data plane counts it under its exact fault.
            return self.receive_whole(now, origin, datagram, is_promised);
        };
        (self.judge(now, &view)).map_err(|discard| self.node.discard(discard, &datagram))?;
        if let Some(hop) = origin {
            if is_promised && !self.has_room(&view) {
                return Err(Discard::Full);
            }
            self.shared.claim(&view, hop);
        }
        if view.fragment().is_none() {
            return self.receive_whole(now, origin, datagram, is_promised);
        }
        let is_transit = !self.node.id().contains(view.destination());
        if is_transit && self.shared.is_gateway() {
            (self.admit_transit(&view)).map_err(|discard| self.node.discard(discard, &datagram))?;
        } else if is_transit {
            let (_, path) = self
                .transit_path(&view)
                .map_err(|discard| self.node.discard(discard, &datagram))?;
            // Nothing can be verified in a fragment or added to one (RFC 9172 section 5.2).
            let (plane, source, destination) =
                (&self.node.plane, view.source(), view.destination());
            if !plane.covers_inbound(Point::OneHop(None), source, destination)
                && !plane.covers_outbound(Point::OneHop(Some(&path.next_hop)), source, destination)
            {
                return self.receive_whole(now, origin, datagram, is_promised);
            }
        }
        let joined = (self.state.fragments.insert(now, &view, is_promised))
            .map_err(|error| self.node.discard(error.into(), &datagram))?;
        for bundle in joined.versions {
            let _: Result<(), Dropped> =
                self.receive_whole(now, origin, bundle, joined.is_promised);
        }
        joined.records.erase(&self.node.journal);
        Ok(())
    }

    /// Whether the bundle could be kept if it passed. This is asked before the data plane sees the
    /// bundle, since that would take its sender's next attempt for a replay.
    fn has_room(&self, bundle: &Bundle<'_>) -> bool {
        let (node, source, destination) = (self.node, bundle.source(), bundle.destination());
        let len = room_for(bundle);
        if *destination == node.endpoint() {
            return true;
        }
        if node.journal.failure().is_some() {
            return false;
        }
        if !node.id().contains(destination) {
            if self.shared.is_gateway() {
                return node.budgets.transit.charge(node.id(), len).is_some();
            }
            // Forwarding can add a Previous Node block.
            let len = len + MAX_GROWTH;
            let fits = |(_, path): (_, Path)| node.budgets.transit.charge(&path.next_hop, len);
            return self
                .transit_path(bundle)
                .ok()
                .is_none_or(|it| fits(it).is_some());
        }
        let is_covered = node
            .plane
            .covers_inbound(Point::EndToEnd, source, destination);
        let peer = source.node().filter(|_| is_covered);
        let peer = peer.as_ref().unwrap_or(node.id());
        node.budgets.undelivered.charge(peer, len).is_some()
    }

    fn receive_whole(
        &mut self,
        now: Now,
        origin: Option<Hop>,
        bundle: Buffer,
        is_promised: bool,
    ) -> Result<(), Dropped> {
        let staged = Staged::new(bundle, storage(is_promised));
        match self.node.offer(now, Stage::Receive(None), staged, &[])? {
            Some(it) => self.dispatch(now, it.bundle, it.history, origin, is_promised),
            None => Ok(()),
        }
    }

    fn judge(&self, now: Now, bundle: &Bundle<'_>) -> Result<(), Discard> {
        Ok(match self.shared.is_gateway() {
            true => check_carried(bundle, now.dtn),
            false => check_received(bundle, now.dtn),
        }?)
    }

    fn check<'b>(&self, now: Now, bundle: &'b Buffer) -> Result<Bundle<'b>, Dropped> {
        let checked = || {
            let view = bundle.parse()?;
            self.judge(now, &view)?;
            Ok(view)
        };
        checked().map_err(|discard| self.node.discard(discard, bundle))
    }

    /// Routes a bundle that has passed `Receive`.
    pub(super) fn dispatch(
        &mut self,
        now: Now,
        mut bundle: Buffer,
        history: History,
        origin: Option<Hop>,
        is_promised: bool,
    ) -> Result<(), Dropped> {
        let node = self.node;
        // Again, since blocks that were encrypted can now be read.
        let view = self.check(now, &bundle)?;
        if node.is_pdu(&view) {
            return node.handle_pdu(Pdu {
                origin: origin.map(|hop| hop.remote),
                ..Pdu::from_bundle(&view)
            });
        }
        let neighbour = history.evidence.verified_peer(Mode::OneHop);
        if let Some((peer, hop)) = neighbour.zip(origin) {
            self.shared.verified(now, peer, &view, hop, Proof::OneHop);
        }
        if node.id().contains(view.destination()) {
            let staged = Staged::with(bundle, history, storage(is_promised));
            return match node.offer(now, Stage::Deliver, staged, &[])? {
                Some(it) => self.deliver(now, it.bundle, it.history, origin, is_promised),
                None => Ok(()),
            };
        }

        let storage = match neighbour {
            Some(_) if !is_promised => Storage::Durable,
            _ => storage(is_promised),
        };
        if self.shared.is_gateway() {
            let admitted = self
                .admit_transit(&view)
                .and_then(|()| self.state.transits.count(&view));
            admitted.map_err(|discard| node.discard(discard, &bundle))?;
            return self.relay_to_agent(now, Staged::with(bundle, history, storage));
        }
        let route = self
            .transit_path(&view)
            .and_then(|route| self.state.transits.count(&view).map(|()| route));
        let (destination, path) = route.map_err(|discard| node.discard(discard, &bundle))?;
        prepare_forward(&mut bundle, node.id())
            .map_err(|error| node.discard(error.into(), &bundle))?;
        let staged = Staged::with(bundle, history, storage);
        self.shared.relay(now, destination, &path, staged)
    }

    /// Stores the payload of a bundle that has passed `Deliver`, or gives a gateway's agent all of it.
    pub(super) fn deliver(
        &mut self,
        now: Now,
        bundle: Buffer,
        history: History,
        origin: Option<Hop>,
        is_promised: bool,
    ) -> Result<(), Dropped> {
        let (node, view) = (self.node, self.check(now, &bundle)?);
        let drop = |discard| node.discard(discard, &bundle);
        if view.is_encrypted(1) {
            return Err(drop(Discard::Encrypted));
        }
        let verified_peer = history.evidence.verified_peer(Mode::EndToEnd).cloned();
        let bundle_id = BundleId::of(&view, verified_peer.clone());
        self.state.seen.check(&bundle_id).map_err(drop)?;
        if let Some((peer, hop)) = verified_peer.as_ref().zip(origin) {
            self.shared
                .verified(now, peer, &view, hop, Proof::Delivered);
        }
        if self.shared.answers(view.destination()) {
            node.journal
                .write(|batch| self.state.seen.insert(&bundle_id, now.dtn, batch));
            return self.shared.answer(now, &view).map_err(drop);
        }
        // Sources that nothing vouches for share one part of the limit, under our own name.
        let peer = verified_peer.unwrap_or_else(|| node.id().clone());
        if self.shared.is_agents(view.destination()) {
            // What replaces a record, or is acknowledged, must be safe when this returns.
            let may_wait = origin.is_some() && !is_promised;
            return self.deliver_to_agent(
                now,
                Verified::new(bundle, history, peer, bundle_id),
                may_wait,
            );
        }
        let charge = node
            .budgets
            .undelivered
            .charge(&peer, view.payload().len())
            .ok_or_else(|| drop(Discard::Full))?;
        let put = self.shared.inbox.put(now, &view, peer, charge);
        node.journal.write(|batch| {
            self.state.seen.insert(&bundle_id, now.dtn, batch);
            put(batch);
        });
        self.shared
            .traffic
            .bundles_delivered
            .fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn transit_path(&self, bundle: &Bundle<'_>) -> Result<(NodeId, Path), Discard> {
        // Relaying it would also send a bundle in our name that our policy has never seen.
        if self.node.id().contains(bundle.source()) {
            return Err(Discard::Looping);
        }
        self.shared.path_of(bundle).and_then(|route| {
            self.shared
                .routes()
                .forward
                .then_some(route)
                .ok_or(Discard::NoRoute)
        })
    }
}
