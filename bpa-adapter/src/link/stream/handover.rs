//! One transfer, as the agent and a session both see it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use bp_safe_bpsec::Buffer;

use super::session::Session;
use crate::queue::cost;

/// How a transfer to a neighbour has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// The link has done all that it can: on TCPCL, the neighbour has acknowledged the last byte.
    Done,
    /// The session ended first.
    Cut,
    /// The neighbour refused it, and may take it later.
    Postponed,
    /// The neighbour will never take it.
    Unacceptable,
}

/// A bundle that has been given to a session.
pub(crate) struct Handover {
    pub(super) bundle: Arc<Buffer>,
    pub(super) progress: AtomicUsize,
    pub(super) ending: OnceLock<Ending>,
    is_withdrawn: AtomicBool,
}

impl Handover {
    pub(super) fn new(bundle: Arc<Buffer>) -> Arc<Self> {
        Arc::new(Self {
            bundle,
            progress: AtomicUsize::new(0),
            ending: OnceLock::new(),
            is_withdrawn: AtomicBool::new(false),
        })
    }

    pub(crate) fn ending(&self) -> Option<Ending> {
        self.ending.get().copied()
    }

    /// How many bytes the neighbour is known, or on MTCP taken, to have.
    pub(crate) fn progress(&self) -> usize {
        self.progress.load(Ordering::Relaxed)
    }

    /// Stops what has not been written yet. Neither protocol lets a sender give up a transfer that
    /// has begun, so that ends the session.
    pub(crate) fn withdraw(&self) {
        self.is_withdrawn.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_withdrawn(&self) -> bool {
        self.is_withdrawn.load(Ordering::Relaxed)
    }
}

/// Whether the agent has taken a bundle over, once it has said.
pub(super) type Verdict = Arc<OnceLock<bool>>;

/// The agent's answer to a bundle that came on a session. A session reads on only while few of
/// these are outstanding. One that is dropped asks the sender to try again later.
pub(crate) struct Ack {
    session: Arc<Session>,
    cost: usize,
    /// `None` if the protocol has no acknowledgements.
    verdict: Option<Verdict>,
}

impl Ack {
    pub(super) fn new(session: &Arc<Session>, len: usize, verdict: Option<Verdict>) -> Self {
        let (session, cost) = (Arc::clone(session), cost(len));
        session.unanswered.add(cost);
        Self {
            session,
            cost,
            verdict,
        }
    }

    /// Whether the sender keeps the bundle until it is answered, and no longer.
    pub(crate) fn is_awaited(&self) -> bool {
        self.verdict.is_some()
    }

    /// Lets the sender forget the bundle.
    pub(crate) fn accept(self) {
        if let Some(verdict) = &self.verdict {
            let _ = verdict.set(true);
        }
    }
}

impl Drop for Ack {
    fn drop(&mut self) {
        if let Some(verdict) = &self.verdict {
            let _ = verdict.set(false);
        }
        self.session.unanswered.subtract(self.cost);
        self.session.wake.notify_one();
    }
}
