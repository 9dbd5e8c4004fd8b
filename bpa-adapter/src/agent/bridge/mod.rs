//! The bridge: a program that carries PDUs to and from the SAFE endpoint of another agent.

pub(crate) mod frame;
#[cfg(unix)]
mod run;

use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Transmit;
use tokio::sync::{Notify, watch};

#[cfg(unix)]
pub(super) use self::run::run;
use super::Shared;
use super::routes::Path;
use crate::program::{Fault, Program};
use crate::queue::{FairQueue, Recent};
use crate::status::BridgeStatus;
use crate::sync::Lock;

/// The bytes of PDUs that may wait for the program.
const QUEUE: usize = 16 << 20;

/// For how many peers the time of the latest authentic PDU is remembered.
const HEARD: usize = 1 << 16;

pub(super) struct Bridge {
    program: watch::Sender<Option<Program>>,
    state: Lock<State>,
    queued: Notify,
}

struct State {
    /// Encoded items, each with the time after which the engine will have sent a newer one.
    queue: FairQueue<NodeId, (Vec<u8>, Duration)>,
    heard: Recent<NodeId, Duration>,
    /// Why the program does not run, if it has been tried.
    fault: Option<Fault>,
    status: BridgeStatus,
}

impl Bridge {
    pub(super) fn new(program: Option<Program>) -> Self {
        Self {
            program: watch::Sender::new(program),
            state: Lock::new(State {
                queue: FairQueue::new(QUEUE),
                heard: Recent::new(HEARD),
                fault: None,
                status: BridgeStatus::default(),
            }),
            queued: Notify::new(),
        }
    }

    /// A program that has changed, or does not run, starts at once.
    pub(super) fn set_program(&self, program: Option<Program>) {
        let is_down = self.state.lock().fault.is_some();
        (self.program).send_if_modified(|old| std::mem::replace(old, program) != *old || is_down);
    }

    /// Whether PDUs on `path` go through the bridge: the settings give them no other way.
    pub(super) fn serves(&self, path: &Path) -> bool {
        self.program.borrow().is_some() && path.is_learnt() && path.name.is_none()
    }

    pub(super) fn note_heard(&self, peer: &NodeId, now: Duration) {
        self.state.lock().heard.insert(peer.clone(), now);
    }

    pub(super) fn heard(&self, peer: &NodeId) -> Option<Duration> {
        self.state.lock().heard.get(peer).copied()
    }

    pub(super) fn status(&self) -> Option<BridgeStatus> {
        self.program.borrow().as_ref()?;
        let state = self.state.lock();
        Some(BridgeStatus {
            failure: state.fault.as_ref().map(Fault::to_string),
            ..state.status.clone()
        })
    }
}

impl Shared {
    pub(super) fn send_by_bridge(&self, transmit: &Transmit, kept_until: Duration) {
        let (node, peer) = (self.driver.node(), &transmit.peer);
        let item = frame::encode(
            &transmit.destination,
            &transmit.pdu,
            node.pdu_lifetime(peer),
        );
        let (len, state) = (item.len(), &mut *self.bridge.state.lock());
        let dropped = state.queue.push(peer.clone(), (item, kept_until), len);
        state.status.waiting = state.status.waiting + 1 - dropped;
        if dropped > 0 {
            node.counters.add(["pdus_dropped", "queue_full"], dropped);
            tracing::warn!(
                reason = "queue_full",
                "dropped a PDU: the bridge does not take them"
            );
        }
        self.bridge.queued.notify_one();
    }
}
