//! From an application or a previous hop to an outbox (RFC 9171 sections 5.2 to 5.4).

use bp_safe_bpsec::{Bundle, NodeId};
use bp_safe_core::Now;

use super::routes::Path;
use super::sender::{self, PDU_TAG};
use super::{Dropped, Shared};
use crate::Stage;
use crate::error::Discard;
use crate::node::queued::{Queued, Staged, Storage};

impl Shared {
    /// Takes a bundle from a local application.
    pub(super) fn originate(&self, now: Now, queued: Queued) -> Result<(), Dropped> {
        let plane = &self.driver.node().plane;
        // One that will be refused need not wait for its turn to learn so.
        let view = queued.bundle.parse().ok();
        let covered = view.filter(|view| plane.may_send(view.source(), view.destination()));
        let destination = covered.and_then(|view| view.destination().node());
        match destination.filter(|destination| !self.links.lock().wants(destination)) {
            Some(destination) => self.defer(destination, queued),
            None => self.protect(now, queued),
        }
    }

    /// Takes a bundle that has yet to pass `Forward`. It is protected if its turn is near, and
    /// otherwise waits with no protection.
    pub(super) fn relay(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        mut staged: Staged,
    ) -> Result<(), Dropped> {
        let is_wanted = self.links.lock().wants_on(path);
        if is_wanted && !matches!(staged.storage, Storage::Promised) {
            return self.forward(now, destination, path, staged);
        }
        staged.history.start_over(now, &mut staged.bundle);
        let queued = self.take_on(now, path, staged)?;
        match is_wanted {
            true => self.protect(now, queued),
            false => self.defer(destination, queued),
        }
    }

    /// Takes a bundle whose turn is near through the outbound stages.
    pub(super) fn protect(&self, now: Now, queued: Queued) -> Result<(), Dropped> {
        let node = self.driver.node();
        let mut queued = node.load(queued).ok_or(Discard::Stopped)?;
        if queued.history.for_agent.is_some() {
            return self.ready_for_agent(now, queued);
        }
        queued.life.age(&mut queued.bundle, now);
        let mut staged = Staged::from(queued);
        let is_own = |view: Bundle<'_>| node.id().contains(view.source());
        if !staged.history.evidence.is_of_agent() && staged.bundle.parse().is_ok_and(is_own) {
            match node.offer(now, Stage::Transmit, staged, &[])? {
                Some(passed) => staged = passed,
                None => return Ok(()),
            }
        }
        let (destination, path, staged) = self.route(staged)?;
        self.forward(now, destination, &path, staged)
    }

    /// Carries on with a bundle that was held at `Transmit` or `Forward`.
    pub(super) fn resume(
        &self,
        now: Now,
        stage: &Stage,
        staged: Staged,
        tag: &[u8],
    ) -> Result<(), Dropped> {
        let (destination, path, staged) = self.route(staged)?;
        if tag == PDU_TAG {
            sender::queue_pdu(self, &path, staged.bundle, None);
            self.links_changed.notify_one();
            return Ok(());
        }
        // What a gateway's agent sends skips `Transmit`, so its whole backlog comes this way.
        let is_early =
            || staged.history.evidence.is_of_agent() && !self.links.lock().wants(&destination);
        match *stage == Stage::Transmit || is_early() {
            true => self.relay(now, destination, &path, staged),
            false => self.enqueue(now, destination, &path, staged),
        }
    }

    pub(super) fn path_of(&self, bundle: &Bundle<'_>) -> Result<(NodeId, Path), Discard> {
        let destination = bundle.destination().node().ok_or(Discard::NoRoute)?;
        let path = self.routes().path(&destination).ok_or(Discard::NoRoute)?;
        Ok((destination, path))
    }

    fn route(&self, staged: Staged) -> Result<(NodeId, Path, Staged), Dropped> {
        let node = self.driver.node();
        let chosen = staged.history.evidence.agents_next_hop();
        let route = match chosen.map(|hop| (hop.clone(), self.routes().path(hop))) {
            Some((hop, path)) => path.map(|path| (hop, path)).ok_or(Discard::NoRoute),
            None => {
                (staged.bundle.parse().map_err(Discard::from)).and_then(|view| self.path_of(&view))
            }
        };
        match route {
            Ok((destination, path)) => Ok((destination, path, staged)),
            Err(discard) => Err(node.abandon(discard, &staged.bundle, staged.storage)),
        }
    }

    fn forward(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        staged: Staged,
    ) -> Result<(), Dropped> {
        let stage = Stage::Forward(path.next_hop.clone());
        let Some(mut staged) = self.driver.node().offer(now, stage, staged, &[])? else {
            return Ok(());
        };
        // It is about to leave, so it is not worth a record.
        if !matches!(staged.storage, Storage::Taken(_)) {
            staged.storage = Storage::Volatile;
        }
        self.enqueue(now, destination, path, staged)
    }

    fn enqueue(
        &self,
        now: Now,
        destination: NodeId,
        path: &Path,
        staged: Staged,
    ) -> Result<(), Dropped> {
        self.push(destination, self.take_on(now, path, staged)?)
    }

    /// Like all of these, for the worker only, which ends its turn by sending.
    pub(super) fn push(&self, destination: NodeId, queued: Queued) -> Result<(), Dropped> {
        self.links.lock().push(destination, queued);
        Ok(())
    }

    pub(super) fn defer(&self, destination: NodeId, mut queued: Queued) -> Result<(), Dropped> {
        self.driver.node().unload(&mut queued);
        self.links.lock().defer(destination, queued);
        Ok(())
    }

    fn take_on(&self, now: Now, path: &Path, staged: Staged) -> Result<Queued, Dropped> {
        let (node, stage) = (self.driver.node(), Stage::Forward(path.next_hop.clone()));
        node.take_on(now, &stage, &path.next_hop, staged, &[])
    }
}
