//! From an application or a previous hop to an outbox (RFC 9171 sections 5.2 to 5.4).

use bp_safe_bpsec::{Bundle, NodeId};
use bp_safe_core::Now;

use super::routes::Path;
use super::sender::{self, PDU_TAG};
use super::{Dropped, Shared};
use crate::Stage;
use crate::error::Discard;
use crate::node::queued::{Carried, Custody, Parcel};

impl Shared {
    /// Takes a bundle from a local application.
    pub(super) fn originate(&self, now: Now, parcel: Parcel) -> Result<(), Dropped> {
        let plane = &self.driver.node().plane;
        // One that will be refused need not wait for its turn to learn so.
        let view = Bundle::parse(&parcel.bundle).ok();
        let covered = view.filter(|view| plane.may_send(view.source(), view.destination()));
        let destination = covered.and_then(|view| view.destination().node());
        match destination.filter(|destination| !self.links.lock().wants(destination)) {
            Some(destination) => self.defer(destination, parcel),
            None => self.protect(now, parcel),
        }
    }

    /// Takes a bundle that has yet to pass `Forward`. It is protected if its turn is near, and
    /// otherwise waits with no protection.
    pub(super) fn relay(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        mut carried: Carried,
    ) -> Result<(), Dropped> {
        if self.links.lock().wants(&destination) {
            return self.forward(now, destination, path, carried);
        }
        carried.trail.start_over(now, &mut carried.bundle);
        self.defer(destination, self.take_on(now, path, carried)?)
    }

    /// Takes a bundle whose turn is near through the outbound stages.
    pub(super) fn protect(&self, now: Now, mut parcel: Parcel) -> Result<(), Dropped> {
        let node = self.driver.node();
        parcel.life.age(&mut parcel.bundle, now);
        let mut carried = Carried::from(parcel);
        if Bundle::parse(&carried.bundle).is_ok_and(|view| node.id().contains(view.source())) {
            match node.offer(now, Stage::Transmit, carried, &[])? {
                Some(passed) => carried = passed,
                None => return Ok(()),
            }
        }
        let (destination, path, carried) = self.route(carried)?;
        self.forward(now, destination, &path, carried)
    }

    /// Carries on with a bundle that was held at `Transmit` or `Forward`.
    pub(super) fn resume(
        &self,
        now: Now,
        stage: &Stage,
        carried: Carried,
        tag: &[u8],
    ) -> Result<(), Dropped> {
        let (destination, path, carried) = self.route(carried)?;
        if tag == PDU_TAG {
            sender::queue_pdu(self, &path, carried.bundle, None);
            self.links_changed.notify_one();
            return Ok(());
        }
        match stage {
            Stage::Transmit => self.relay(now, destination, &path, carried),
            _ => self.enqueue(now, destination, &path, carried),
        }
    }

    pub(super) fn path_of(&self, bundle: &Bundle<'_>) -> Result<(NodeId, Path), Discard> {
        let destination = bundle.destination().node().ok_or(Discard::NoRoute)?;
        let path = self.routes().path(&destination).ok_or(Discard::NoRoute)?;
        Ok((destination, path))
    }

    fn route(&self, carried: Carried) -> Result<(NodeId, Path, Carried), Dropped> {
        let node = self.driver.node();
        match Bundle::parse(&carried.bundle)
            .map_err(Discard::from)
            .and_then(|view| self.path_of(&view))
        {
            Ok((destination, path)) => Ok((destination, path, carried)),
            Err(discard) => Err(node.abandon(discard, &carried.bundle, carried.custody)),
        }
    }

    fn forward(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        carried: Carried,
    ) -> Result<(), Dropped> {
        let stage = Stage::Forward(path.next_hop.clone());
        let Some(mut carried) = self.driver.node().offer(now, stage, carried, &[])? else {
            return Ok(());
        };
        // It is about to leave, so it is not worth a record.
        if !matches!(carried.custody, Custody::Taken(_)) {
            carried.custody = Custody::Volatile;
        }
        self.enqueue(now, destination, path, carried)
    }

    fn enqueue(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        carried: Carried,
    ) -> Result<(), Dropped> {
        let parcel = self.take_on(now, path, carried)?;
        self.links.lock().push(destination, parcel);
        self.links_changed.notify_one();
        Ok(())
    }

    fn defer(&self, destination: NodeId, parcel: Parcel) -> Result<(), Dropped> {
        self.links.lock().defer(destination, parcel);
        self.links_changed.notify_one();
        Ok(())
    }

    fn take_on(&self, now: Now, path: &Path, carried: Carried) -> Result<Parcel, Dropped> {
        let (node, stage) = (self.driver.node(), Stage::Forward(path.next_hop.clone()));
        node.take_on(now, &stage, &path.next_hop, carried, &[])
    }
}
