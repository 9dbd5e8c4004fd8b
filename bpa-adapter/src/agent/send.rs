//! Taking a payload from a local application.

use std::sync::Arc;

use bp_safe_bpsec::{Buffer, Crc, Eid, Refusal};
use bp_safe_core::Now;
use tokio::sync::{oneshot, watch};

use super::Shared;
use crate::error::Discard;
use crate::node::Node;
use crate::node::journal::{Batch, Journal};
use crate::node::queued::{HeldRecord, Life, Progress, Queued, Receipt};
use crate::node::stage::Stage;
use crate::queue::Charge;
use crate::store::StoreError;

/// The largest payload that can be sent: 64 MiB.
pub const MAX_PAYLOAD: usize = 64 << 20;

/// Why a payload was not taken. Nothing of it is sent or kept.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The source is not on this node.
    #[error("{0} is not an endpoint of this node")]
    NotLocal(Eid),
    /// The source is the SAFE endpoint.
    #[error("{0} is the SAFE endpoint, which only the engine may use; choose another")]
    Reserved(Eid),
    /// The payload is larger than [`MAX_PAYLOAD`].
    #[error("a payload of {0} bytes is past the limit of 64 MiB")]
    TooLarge(usize),
    /// The destination is on this node, or on none.
    #[error("{0} is not an endpoint of another node")]
    NotRemote(Eid),
    /// The destination is on no peer, and no route leads to it.
    #[error("there is no route to {0}; add its node as a peer")]
    NoRoute(Eid),
    /// The data plane refused the bundle, for instance because no policy covers it.
    #[error(transparent)]
    Refused(Refusal),
    /// No policy covers bundles from the first endpoint to the second, so a ping would prove nothing.
    #[error(
        "no policy covers {0} to {1}; widen one to them, or ping an `echo` endpoint that one covers"
    )]
    Unprotected(Eid, Eid),
    /// The bundle was dropped for another reason.
    #[error("the bundle was dropped: {0}")]
    Dropped(Discard),
    /// Too much is waiting already.
    #[error("too much is waiting to be sent; try again once some of it has left")]
    Full,
    /// The bundle could not be stored.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The agent has been shut down.
    #[error("the node has stopped")]
    Stopped,
}

/// Follows a bundle that has been queued. Dropping this does not affect the bundle.
#[derive(Debug)]
pub struct Sending(pub(super) watch::Receiver<Progress>);

impl Sending {
    /// Waits for news. Once the bundle has been sent or dropped, returns that at once. If the
    /// agent stops first, the news is [`Discard::Stopped`], and the next run sends the bundle.
    pub async fn changed(&mut self) -> Progress {
        let is_open = self.0.changed().await.is_ok();
        match self.0.borrow_and_update().clone() {
            Progress::Waiting | Progress::Sending { .. } if !is_open => {
                Progress::Dropped(Discard::Stopped)
            }
            progress => progress,
        }
    }

    /// Waits until the bundle has left, or else says why it never will.
    pub(super) async fn refusal(mut self) -> Option<Discard> {
        loop {
            match self.changed().await {
                Progress::Sent => return None,
                Progress::Dropped(why) => return Some(why),
                _ => {}
            }
        }
    }
}

/// A bundle that is on disk, with the way to tell its sender whether policy lets it go.
pub(super) type Fresh = (Queued, oneshot::Sender<Result<(), Discard>>);

impl Shared {
    pub(crate) async fn send(
        self: &Arc<Self>,
        from: Eid,
        to: Eid,
        payload: Vec<u8>,
    ) -> Result<Sending, SendError> {
        let (stored, is_stored) = oneshot::channel();
        let (admitted, is_admitted) = oneshot::channel();
        let (progress, sending) = watch::channel(Progress::Waiting);
        let (mut queued, put) = prepare(self, &from, &to, payload)?;
        queued.receipt.watcher = Some(Box::new(move |news| drop(progress.send(news))));
        let agent = Arc::clone(self);
        self.driver.node().journal.write(|batch| {
            put(batch);
            batch.on_outcome(move |outcome| {
                if outcome.is_ok() {
                    agent.fresh.lock().push_back((queued, admitted));
                    agent.work.notify_one();
                } else {
                    queued.receipt.done();
                }
                let _ = stored.send(outcome);
            });
        });
        // The verdict comes later, so this task is woken only once. A bundle that is stored when
        // the agent stops is left to its next run.
        let verdict = tokio::select! {
            biased;
            verdict = is_admitted => verdict.unwrap_or(Ok(())),
            _ = self.driver.stopped() => Ok(()),
        };
        is_stored.await.map_err(|_| SendError::Stopped)??;
        match verdict {
            Ok(()) => Ok(Sending(sending)),
            Err(Discard::Refused(refusal)) => Err(SendError::Refused(refusal)),
            Err(discard) => Err(SendError::Dropped(discard)),
        }
    }
}

fn prepare(
    shared: &Shared,
    from: &Eid,
    to: &Eid,
    payload: Vec<u8>,
) -> Result<(Queued, impl FnOnce(&mut Batch) + use<>), SendError> {
    let (node, now, routes) = (shared.driver.node(), shared.driver.now(), shared.routes());
    if !node.id().contains(from) {
        return Err(SendError::NotLocal(from.clone()));
    }
    if *from == node.endpoint() {
        return Err(SendError::Reserved(from.clone()));
    }
    if payload.len() > MAX_PAYLOAD {
        return Err(SendError::TooLarge(payload.len()));
    }
    let peer = to.node().filter(|peer| peer != node.id());
    let peer = peer.ok_or_else(|| SendError::NotRemote(to.clone()))?;
    let path = routes.path(&peer);
    let path = path.ok_or_else(|| SendError::NoRoute(to.clone()))?;
    let charge = node
        .budgets
        .outbound
        .charge(&peer, payload.len())
        .ok_or(SendError::Full)?;
    let mut builder = node.builder(now, from, to, routes.lifetime(&peer))?;
    if node.plane.removes_payload_crc(&path.next_hop, from, to) {
        builder = builder.payload_crc(Crc::None);
    }
    let bundle = builder.build(&payload);
    drop(payload);
    let mut queued = own(node, now, bundle, charge, Some(Arc::clone(&node.journal)))?;
    let record = HeldRecord::new(now, &Stage::Transmit, &peer, &[], &queued.bundle);
    let put = record.put(&mut queued.receipt);
    Ok((queued, put))
}

/// Takes on a bundle that this node has just built. `journal` is set if it is to have a record.
pub(super) fn own(
    node: &Node,
    now: Now,
    bundle: Buffer,
    charge: Charge,
    journal: Option<Arc<Journal>>,
) -> Result<Queued, SendError> {
    let view = bundle
        .parse()
        .map_err(|error| SendError::Dropped(error.into()))?;
    Ok(Queued {
        life: Life::of(&view, now),
        bundle,
        receipt: Receipt::new(node.journal.next_id(), charge, journal),
        history: Default::default(),
    })
}
