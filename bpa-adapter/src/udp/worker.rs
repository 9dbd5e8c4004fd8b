//! The thread that takes each bundle through the interaction points (RFC 9171 section 5).

use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use bp_safe_bpsec::{
    Bundle, NodeId, Point, Reassembler, block_type, check_received, prepare_forward,
    set_previous_node,
};
use bp_safe_core::Now;
use crc_fast::{CrcAlgorithm, Digest};

use super::routes::Path;
use super::seen::{Seen, Sighting};
use super::sender::{self, MAX_SLEEP, PDU_TAG};
use super::{Direction, Shared};
use crate::driver::RETRIES_PER_TURN;
use crate::error::Discard;
use crate::node::Node;
use crate::node::parcel::edit;
use crate::node::stage::Passed;
use crate::node::traffic::Custody;
use crate::queue::Recent;
use crate::{Pdu, Released, Stage};

/// How many bundles of one kind are handled before the others get a turn.
const TURN: usize = 32;

/// A bundle without a Hop Count block would follow a loop in the routes until it expired. So among
/// the latest `RECENT_TRANSITS` forwarded bundles, no one may come more than `MAX_TRANSITS` times.
const RECENT_TRANSITS: usize = 1 << 16;
const MAX_TRANSITS: u8 = 32;

/// The bundle has been dropped, counted and logged.
type Dropped = Discard;

pub(super) struct Worker<'a> {
    shared: &'a Shared,
    node: &'a Node,
    seen: Seen,
    reassembler: Reassembler,
    transits: Recent<u64, u8>,
    overruns_logged: u64,
}

impl<'a> Worker<'a> {
    pub(super) fn new(shared: &'a Shared, seen: Seen) -> Self {
        Self {
            shared,
            node: shared.driver.node(),
            seen,
            reassembler: Reassembler::new(Reassembler::DEFAULT_MEMORY),
            transits: Recent::new(RECENT_TRANSITS),
            overruns_logged: 0,
        }
    }

    pub(super) async fn run(&mut self) {
        loop {
            if self.turn() {
                tokio::task::yield_now().await;
                continue;
            }
            let elapsed = self.shared.driver.now().elapsed;
            let wait = self
                .reassembler
                .next_expiry()
                .map_or(MAX_SLEEP, |at| at.saturating_sub(elapsed));
            tokio::select! {
                released = self.shared.driver.next_released() => match released {
                    Some(released) => self.resume(self.shared.driver.now(), released),
                    None => return,
                },
                () = self.shared.work.notified() => {}
                () = tokio::time::sleep(wait.min(MAX_SLEEP)) => {}
            }
        }
    }

    /// Does some of each kind of work, and says whether there was any.
    pub(super) fn turn(&mut self) -> bool {
        let (shared, mut busy) = (self.shared, false);
        for _ in 0..TURN {
            let now = shared.driver.now();
            let Some(released) = self.node.retry_some(now, RETRIES_PER_TURN) else {
                break;
            };
            self.resume(now, released);
            busy = true;
        }
        for _ in 0..TURN {
            let Some((mut parcel, admitted)) = shared.fresh.lock().pop_front() else {
                break;
            };
            let now = shared.driver.now();
            parcel.life.age(&mut parcel.bundle, now);
            let _ = admitted.send(self.offer(
                now,
                Stage::Transmit,
                parcel.bundle,
                Custody::Taken(parcel.receipt),
            ));
            busy = true;
        }
        for _ in 0..TURN {
            let Some((origin, datagram)) = shared.ingress.lock().pop() else {
                break;
            };
            shared.tap(Direction::In, origin, &datagram);
            let _: Result<(), Dropped> = self.receive(shared.driver.now(), origin, datagram);
            busy = true;
        }
        self.note_losses();
        busy
    }

    fn note_losses(&mut self) {
        let tally = &self.shared.tally;
        let expired = self.reassembler.expire(self.shared.driver.now().elapsed) as u64;
        let evicted = self.reassembler.evicted()
            - tally
                .reassembly_evicted
                .swap(self.reassembler.evicted(), Ordering::Relaxed);
        tally
            .reassembly_expired
            .fetch_add(expired, Ordering::Relaxed);
        if expired + evicted > 0 {
            tracing::warn!(
                reason = "incomplete",
                "gave up on {} bundles whose fragments did not all come",
                expired + evicted
            );
        }
        let overruns = tally.datagrams_overrun.load(Ordering::Relaxed);
        if std::mem::replace(&mut self.overruns_logged, overruns) != overruns {
            tracing::warn!(
                reason = "overrun",
                "datagrams come faster than they are handled; {overruns} dropped so far"
            );
        }
    }

    fn receive(
        &mut self,
        now: Now,
        origin: SocketAddr,
        mut datagram: Vec<u8>,
    ) -> Result<(), Dropped> {
        // A bundle ends with 0xff. Zeros are padding or a keepalive (draft-ietf-dtn-udpcl section 3.4).
        datagram.truncate(
            datagram
                .iter()
                .rposition(|byte| *byte != 0)
                .map_or(0, |last| last + 1),
        );
        if datagram.is_empty() {
            return Ok(());
        }
        let Ok(view) = Bundle::parse(&datagram) else {
            // The data plane counts it under its exact fault.
            return self.receive_whole(now, origin, datagram);
        };
        check_received(&view, now.dtn)
            .map_err(|error| self.node.discard(error.into(), &datagram))?;
        if view.fragment().is_none() {
            return self.receive_whole(now, origin, datagram);
        }
        if !self.node.id().contains(view.destination()) {
            let (_, path) = self
                .transit_path(&view)
                .map_err(|discard| self.node.discard(discard, &datagram))?;
            // Nothing can be verified in a fragment or added to one (RFC 9172 section 5.2).
            let (plane, source, destination) =
                (&self.node.plane, view.source(), view.destination());
            if !plane.covers_inbound(Point::OneHop(None), source, destination)
                && !plane.covers_outbound(Point::OneHop(Some(&path.next_hop)), source, destination)
            {
                return self.receive_whole(now, origin, datagram);
            }
        }
        let versions = self
            .reassembler
            .insert(&view, now.elapsed)
            .map_err(|error| self.node.discard(error.into(), &datagram))?;
        for bundle in versions {
            let _: Result<(), Dropped> = self.receive_whole(now, origin, bundle.into_vec());
        }
        Ok(())
    }

    fn receive_whole(
        &mut self,
        now: Now,
        origin: SocketAddr,
        bundle: Vec<u8>,
    ) -> Result<(), Dropped> {
        match self
            .node
            .offer(now, Stage::Receive(None), bundle, &[], Custody::Unverified)?
        {
            Some((bundle, passed, _)) => self.dispatch(now, bundle, &passed, Some(origin)),
            None => Ok(()),
        }
    }

    fn check<'b>(&self, now: Now, bundle: &'b [u8]) -> Result<Bundle<'b>, Dropped> {
        let checked = || {
            let view = Bundle::parse(bundle)?;
            check_received(&view, now.dtn)?;
            Ok(view)
        };
        checked().map_err(|discard| self.node.discard(discard, bundle))
    }

    /// Takes a bundle through `Transmit` or `Deliver`, and on from there unless it is held.
    fn offer(
        &mut self,
        now: Now,
        stage: Stage,
        bundle: Vec<u8>,
        custody: Custody,
    ) -> Result<(), Dropped> {
        match self.node.offer(now, stage.clone(), bundle, &[], custody)? {
            Some((bundle, passed, custody)) if stage == Stage::Transmit => {
                self.originate(now, bundle, &passed, custody)
            }
            Some((bundle, passed, _)) => self.deliver(now, &bundle, passed),
            None => Ok(()),
        }
    }

    /// Carries on with a bundle that was held.
    fn resume(&mut self, now: Now, released: Released) {
        let Released {
            stage,
            bundle,
            tag,
            receipt,
            passed,
        } = released;
        let _: Result<(), Dropped> = match stage {
            Stage::Transmit => self.originate(now, bundle, &passed, Custody::Taken(receipt)),
            Stage::Forward(_) if passed == Passed::Exported => {
                Err(self
                    .node
                    .abandon(Discard::Exported, &bundle, Custody::Taken(receipt)))
            }
            Stage::Forward(_) if tag == PDU_TAG => {
                receipt.done();
                self.path(&bundle).map(|(_, path)| {
                    sender::queue_pdu(self.shared, &path, bundle, None);
                    self.shared.links_changed.notify_one();
                })
            }
            Stage::Forward(_) => self.enqueue(now, bundle, Custody::Taken(receipt)),
            // The record goes only after what takes its place has been noted.
            Stage::Receive(_) => (self.dispatch(now, bundle, &passed, None), receipt.done()).0,
            Stage::Deliver => (self.deliver(now, &bundle, passed), receipt.done()).0,
        };
    }

    /// Sends on its way a bundle that has passed `Transmit`.
    fn originate(
        &self,
        now: Now,
        bundle: Vec<u8>,
        passed: &Passed,
        custody: Custody,
    ) -> Result<(), Dropped> {
        let path = if *passed == Passed::Exported {
            Err(Discard::Exported)
        } else {
            self.path(&bundle)
        };
        match path {
            Ok((_, path)) => self.send_on(now, &path, bundle, custody),
            Err(discard) => Err(self.node.abandon(discard, &bundle, custody)),
        }
    }

    /// Routes a bundle that has passed `Receive`.
    fn dispatch(
        &mut self,
        now: Now,
        mut bundle: Vec<u8>,
        passed: &Passed,
        origin: Option<SocketAddr>,
    ) -> Result<(), Dropped> {
        let node = self.node;
        // Again, since blocks that were encrypted can now be read.
        let view = self.check(now, &bundle)?;
        if *view.destination() == node.endpoint() && !view.is_encrypted(1) {
            return node.handle_pdu(Pdu {
                origin,
                ..Pdu::from_bundle(&view)
            });
        }
        if *passed == Passed::Exported {
            return Err(node.discard(Discard::Exported, &bundle));
        }
        if node.id().contains(view.destination()) {
            return self.offer(now, Stage::Deliver, bundle, Custody::Unverified);
        }

        let route = self
            .transit_path(&view)
            .and_then(|route| self.count_transit(&view).map(|()| route));
        let (destination, path) = route.map_err(|discard| node.discard(discard, &bundle))?;
        edit(&mut bundle, |buffer| prepare_forward(buffer, node.id()))
            .map_err(|error| node.discard(error.into(), &bundle))?;
        let mut custody = if *passed == Passed::Untouched {
            Custody::Unverified
        } else {
            Custody::Durable
        };
        if self.shared.links.lock().reach(&destination).is_err() {
            let parcel = node.take_on(
                now,
                &Stage::Forward(path.next_hop.clone()),
                &path.next_hop,
                bundle,
                &[],
                custody,
            )?;
            (bundle, custody) = (parcel.bundle, Custody::Taken(parcel.receipt));
        }
        self.shared
            .tally
            .bundles_forwarded
            .fetch_add(1, Ordering::Relaxed);
        self.send_on(now, &path, bundle, custody)
    }

    fn send_on(
        &self,
        now: Now,
        path: &Path,
        bundle: Vec<u8>,
        custody: Custody,
    ) -> Result<(), Dropped> {
        match self.shared.secure_hop(now, path, bundle, &[], custody)? {
            Some((bundle, custody @ Custody::Taken(_))) => self.enqueue(now, bundle, custody),
            // It can leave soon, so it is not worth a record.
            Some((bundle, _)) => self.enqueue(now, bundle, Custody::Volatile),
            None => Ok(()),
        }
    }

    /// Queues a bundle that has passed `Forward`.
    fn enqueue(&self, now: Now, bundle: Vec<u8>, custody: Custody) -> Result<(), Dropped> {
        let (destination, path) = match self.path(&bundle) {
            Ok(route) => route,
            Err(discard) => return Err(self.node.abandon(discard, &bundle, custody)),
        };
        let parcel = self.node.take_on(
            now,
            &Stage::Forward(path.next_hop.clone()),
            &path.next_hop,
            bundle,
            &[],
            custody,
        )?;
        self.shared.links.lock().push(destination, parcel);
        self.shared.links_changed.notify_one();
        Ok(())
    }

    /// Stores the payload of a bundle that has passed `Deliver`.
    fn deliver(&mut self, now: Now, bundle: &[u8], passed: Passed) -> Result<(), Dropped> {
        let (node, view) = (self.node, self.check(now, bundle)?);
        let drop = |discard| node.discard(discard, bundle);
        let verified_peer = match passed {
            Passed::Exported => return Err(drop(Discard::Exported)),
            _ if view.is_encrypted(1) => return Err(drop(Discard::Encrypted)),
            Passed::Secured(peer) => Some(peer),
            Passed::Untouched => None,
        };
        let sighting = Sighting::of(&view, verified_peer.clone());
        self.seen.check(&sighting).map_err(drop)?;
        // Sources that nothing vouches for share one part of the limit, under our own name.
        let peer = verified_peer.unwrap_or_else(|| node.id().clone());
        let charge = node
            .budgets
            .undelivered
            .charge(&peer, view.payload().len())
            .ok_or_else(|| drop(Discard::Full))?;
        let put = self.shared.inbox.put(now, &view, peer, charge);
        node.journal.write(|batch| {
            self.seen.insert(&sighting, now.dtn, batch);
            put(batch);
        });
        self.shared
            .tally
            .bundles_delivered
            .fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn path(&self, bundle: &[u8]) -> Result<(NodeId, Path), Discard> {
        self.path_of(&Bundle::parse(bundle)?)
    }

    fn path_of(&self, bundle: &Bundle<'_>) -> Result<(NodeId, Path), Discard> {
        let destination = bundle.destination().node().ok_or(Discard::NoRoute)?;
        let path = self
            .shared
            .routes()
            .path(&destination)
            .ok_or(Discard::NoRoute)?;
        Ok((destination, path))
    }

    fn transit_path(&self, bundle: &Bundle<'_>) -> Result<(NodeId, Path), Discard> {
        // Relaying it would also send a bundle in our name that our policy has never seen.
        if self.node.id().contains(bundle.source()) {
            return Err(Discard::Looping);
        }
        self.path_of(bundle).and_then(|route| {
            self.shared
                .routes()
                .forward
                .then_some(route)
                .ok_or(Discard::NoRoute)
        })
    }

    fn count_transit(&mut self, bundle: &Bundle<'_>) -> Result<(), Discard> {
        const CHANGED_EN_ROUTE: [u64; 3] = [
            block_type::PREVIOUS_NODE,
            block_type::BUNDLE_AGE,
            block_type::HOP_COUNT,
        ];
        let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
        digest.update(bundle.primary_block());
        let lasting = bundle
            .blocks()
            .filter(|block| !CHANGED_EN_ROUTE.contains(&block.block_type()));
        lasting.for_each(|block| digest.update(block.data()));
        let count = self.transits.get(&digest.finalize()).copied().unwrap_or(0);
        if count == MAX_TRANSITS {
            return Err(Discard::Looping);
        }
        self.transits.insert(digest.finalize(), count + 1);
        Ok(())
    }
}

impl Shared {
    /// Takes a bundle through `Forward`. `None` if it is held.
    pub(super) fn secure_hop(
        &self,
        now: Now,
        path: &Path,
        mut bundle: Vec<u8>,
        tag: &[u8],
        custody: Custody,
    ) -> Result<Option<(Vec<u8>, Custody)>, Dropped> {
        let (node, stage) = (self.driver.node(), Stage::Forward(path.next_hop.clone()));
        // A source adds no Previous Node block, unless a one-hop policy needs it as a target.
        let needs_block = Bundle::parse(&bundle).is_ok_and(|view| {
            let is_exempt = tag == PDU_TAG && path.next_hop.contains(view.destination());
            !is_exempt
                && node.id().contains(view.source())
                && node
                    .plane
                    .covers_outbound(stage.point(), view.source(), view.destination())
        });
        if needs_block
            && let Err(error) = edit(&mut bundle, |buffer| set_previous_node(buffer, node.id()))
        {
            return Err(node.abandon(error.into(), &bundle, custody));
        }
        match node.offer(now, stage, bundle, tag, custody)? {
            Some((bundle, Passed::Exported, custody)) => {
                Err(node.abandon(Discard::Exported, &bundle, custody))
            }
            passed => Ok(passed.map(|(bundle, _, custody)| (bundle, custody))),
        }
    }
}
