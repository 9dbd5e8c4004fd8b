//! What goes with a bundle from one stage to the next.

use std::time::Duration;

use bp_safe_bpsec::{Buffer, Evidence, NodeId, add_age};
use bp_safe_core::Now;

use super::Node;
use super::queued::Queued;

/// What this node has done to a bundle, and the way to take back the protection that it has added.
#[derive(Default)]
pub(crate) struct History {
    /// Boxed, since a bundle moves many times on its way.
    pub(crate) evidence: Box<Evidence>,
    original: Option<Box<Original>>,
    /// Set if it has passed its last stage at a gateway, and is on its way to the agent.
    pub(crate) for_agent: Option<ForAgent>,
}

/// Why a gateway's agent gets a bundle.
#[derive(Clone, Copy)]
pub(crate) enum ForAgent {
    /// It is for this node. Like a payload in the inbox, it stays whatever becomes of policy.
    Delivered,
    /// It is for another node. Like a bundle at a relay, it must meet the policy of the moment.
    InTransit,
}

/// A bundle before any protection was added. The keys cannot undo that, as a change of policy
/// erases them.
struct Original {
    bundle: Buffer,
    evidence: Evidence,
    kept_at: Duration,
}

impl From<Evidence> for History {
    fn from(evidence: Evidence) -> Self {
        Self {
            evidence: Box::new(evidence),
            original: None,
            for_agent: None,
        }
    }
}

impl History {
    /// Keeps a copy of a bundle that is about to be protected, unless an earlier one is kept.
    pub(super) fn keep(&mut self, now: Now, bundle: &Buffer) {
        self.original.get_or_insert_with(|| {
            Box::new(Original {
                bundle: bundle.clone(),
                evidence: Evidence::clone(&self.evidence),
                kept_at: now.elapsed,
            })
        });
    }

    /// Lets go of the copy of a bundle that has to wait, if nothing has been added to it.
    pub(super) fn trim(&mut self) {
        self.original.take_if(|_| !self.evidence.has_added());
    }

    pub(crate) fn has_original(&self) -> bool {
        self.original.is_some()
    }

    /// Puts back the copy, older by the time since it was made. False if none is kept.
    pub(crate) fn start_over(&mut self, now: Now, bundle: &mut Buffer) -> bool {
        let Some(original) = self.original.take() else {
            return false;
        };
        (*bundle, *self.evidence) = (original.bundle, original.evidence);
        let waited = now.elapsed.saturating_sub(original.kept_at);
        if waited >= Duration::from_millis(1) {
            // A Bundle Age block that cannot be read is left as it is.
            let _ = add_age(bundle, waited);
        }
        true
    }
}

impl Queued {
    /// Takes off the protection that has been added, so that the bundle can pass its stages again.
    pub(crate) fn start_over(&mut self, now: Now) {
        if self.history.start_over(now, &mut self.bundle) {
            self.life.mark_aged(now);
        }
    }
}

impl Node {
    /// Whether a bundle that has passed `Forward` may go to `next_hop` at this moment. An agent
    /// that queues such bundles asks before each write, and starts over with those that may not.
    pub(crate) fn may_leave(
        &self,
        next_hop: &NodeId,
        bundle: &[u8],
        history: &mut History,
    ) -> bool {
        let evidence = &mut history.evidence;
        match (history.for_agent, &history.original) {
            (Some(ForAgent::Delivered), _) => true,
            (Some(ForAgent::InTransit), _) => self.plane.is_current(evidence),
            // A PDU protects itself.
            _ if evidence.is_of_own_pdu() => true,
            (None, Some(original)) => self.plane.may_leave(next_hop, &original.bundle, evidence),
            (None, None) => {
                !evidence.has_added() && self.plane.may_leave(next_hop, bundle, evidence)
            }
        }
    }
}
