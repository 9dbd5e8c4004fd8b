//! From an application or a previous hop to an outbox (RFC 9171 sections 5.2 to 5.4).

use bp_safe_bpsec::{Bundle, NodeId, set_previous_node};
use bp_safe_core::Now;

use super::outbox::Deferred;
use super::routes::Path;
use super::sender::{self, PDU_TAG};
use super::{Dropped, Shared};
use crate::Stage;
use crate::error::Discard;
use crate::node::parcel::{Parcel, edit};
use crate::node::stage::Passed;
use crate::node::traffic::Custody;

impl Shared {
    /// Takes a bundle from a local application.
    pub(super) fn originate(&self, now: Now, parcel: Parcel) -> Result<(), Dropped> {
        let plane = &self.driver.node().plane;
        // One that will be refused need not wait for its turn to learn so.
        let view = Bundle::parse(&parcel.bundle).ok();
        let covered = view.filter(|view| plane.may_send(view.source(), view.destination()));
        let destination = covered.and_then(|view| view.destination().node());
        let deferred = Deferred {
            parcel,
            needs_transmit: true,
        };
        match destination.filter(|destination| !self.links.lock().wants(destination)) {
            Some(destination) => self.defer(destination, deferred),
            None => self.protect(now, deferred),
        }
    }

    /// Takes a bundle that has yet to pass `Forward`, and needs nothing else.
    pub(super) fn relay(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        bundle: Vec<u8>,
        custody: Custody,
    ) -> Result<(), Dropped> {
        if self.links.lock().wants(&destination) {
            return self.forward(now, destination, path, bundle, custody);
        }
        let parcel = self.take_on(now, path, bundle, custody)?;
        self.defer(
            destination,
            Deferred {
                parcel,
                needs_transmit: false,
            },
        )
    }

    /// Takes a bundle whose turn is near through the stages that it has yet to pass.
    pub(super) fn protect(&self, now: Now, deferred: Deferred) -> Result<(), Dropped> {
        let Deferred {
            mut parcel,
            needs_transmit,
        } = deferred;
        parcel.life.age(&mut parcel.bundle, now);
        let (mut bundle, mut custody) = (parcel.bundle, Custody::Taken(parcel.receipt));
        if needs_transmit {
            match self.offer(now, Stage::Transmit, bundle, &[], custody)? {
                Some(passed) => (bundle, custody) = passed,
                None => return Ok(()),
            }
        }
        let (destination, path, custody) = self.route(&bundle, custody)?;
        self.forward(now, destination, &path, bundle, custody)
    }

    /// Carries on with a bundle that was held at `Transmit` or `Forward`.
    pub(super) fn resume(
        &self,
        now: Now,
        stage: &Stage,
        bundle: Vec<u8>,
        tag: &[u8],
        passed: &Passed,
        custody: Custody,
    ) -> Result<(), Dropped> {
        if *passed == Passed::Exported {
            return Err(self
                .driver
                .node()
                .abandon(Discard::Exported, &bundle, custody));
        }
        let (destination, path, custody) = self.route(&bundle, custody)?;
        if tag == PDU_TAG {
            sender::queue_pdu(self, &path, bundle, None);
            self.links_changed.notify_one();
            return Ok(());
        }
        // A stage that changed nothing is passed again in turn, as policy and routes are then.
        let is_secured = *passed != Passed::Untouched;
        if is_secured && *stage != Stage::Transmit {
            return self.enqueue(now, destination, &path, bundle, custody);
        }
        let parcel = self.take_on(now, &path, bundle, custody)?;
        self.defer(
            destination,
            Deferred {
                parcel,
                needs_transmit: !is_secured && *stage == Stage::Transmit,
            },
        )
    }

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
        self.offer(now, stage, bundle, tag, custody)
    }

    pub(super) fn path_of(&self, bundle: &Bundle<'_>) -> Result<(NodeId, Path), Discard> {
        let destination = bundle.destination().node().ok_or(Discard::NoRoute)?;
        let path = self.routes().path(&destination).ok_or(Discard::NoRoute)?;
        Ok((destination, path))
    }

    fn route(&self, bundle: &[u8], custody: Custody) -> Result<(NodeId, Path, Custody), Dropped> {
        match Bundle::parse(bundle)
            .map_err(Discard::from)
            .and_then(|view| self.path_of(&view))
        {
            Ok((destination, path)) => Ok((destination, path, custody)),
            Err(discard) => Err(self.driver.node().abandon(discard, bundle, custody)),
        }
    }

    /// This agent runs no BPSec of its own, so what policy leaves to the agent must not leave.
    fn offer(
        &self,
        now: Now,
        stage: Stage,
        bundle: Vec<u8>,
        tag: &[u8],
        custody: Custody,
    ) -> Result<Option<(Vec<u8>, Custody)>, Dropped> {
        let node = self.driver.node();
        match node.offer(now, stage, bundle, tag, custody)? {
            Some((bundle, Passed::Exported, custody)) => {
                Err(node.abandon(Discard::Exported, &bundle, custody))
            }
            passed => Ok(passed.map(|(bundle, _, custody)| (bundle, custody))),
        }
    }

    fn forward(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        bundle: Vec<u8>,
        custody: Custody,
    ) -> Result<(), Dropped> {
        match self.secure_hop(now, path, bundle, &[], custody)? {
            Some((bundle, custody @ Custody::Taken(_))) => {
                self.enqueue(now, destination, path, bundle, custody)
            }
            // It is about to leave, so it is not worth a record.
            Some((bundle, _)) => self.enqueue(now, destination, path, bundle, Custody::Volatile),
            None => Ok(()),
        }
    }

    fn enqueue(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        bundle: Vec<u8>,
        custody: Custody,
    ) -> Result<(), Dropped> {
        let parcel = self.take_on(now, path, bundle, custody)?;
        self.links.lock().push(destination, parcel);
        self.links_changed.notify_one();
        Ok(())
    }

    fn defer(&self, destination: NodeId, deferred: Deferred) -> Result<(), Dropped> {
        self.links.lock().defer(destination, deferred);
        self.links_changed.notify_one();
        Ok(())
    }

    fn take_on(
        &self,
        now: Now,
        path: &Path,
        bundle: Vec<u8>,
        custody: Custody,
    ) -> Result<Parcel, Dropped> {
        let stage = Stage::Forward(path.next_hop.clone());
        self.driver
            .node()
            .take_on(now, &stage, &path.next_hop, bundle, &[], custody)
    }
}
