//! What is wanted of a peer, and what the status says of it. None of it is stored.

use std::collections::BTreeMap;

use bp_safe_bpsec::{Generation, Sai};

use super::Context;
use crate::agenda::Agenda;
use crate::error::Failure;
use crate::event::RequestId;
use crate::time::{Moment, Tick};

/// The most requests that wait, per peer. Past it the oldest fails.
const MAX_REQUESTS: usize = 64;

/// The part of a peer's state that every handler may read and change.
#[derive(Debug, Default)]
pub(crate) struct Intent {
    /// A primary SA should exist.
    pub(crate) wanted: bool,
    /// The peer seems to hold an SA that we have lost, so one handshake is due.
    pub(crate) lost_state: bool,

    /// The operator's requests that wait, oldest first.
    pub(crate) requests: Vec<(RequestId, Goal)>,
    /// The failure that the status shows, and when it was last reported.
    pub(crate) last_failure: Option<(Failure, Tick)>,
    /// When this process last sent the peer a PDU.
    pub(crate) last_sent: Option<Tick>,
    /// A PDU that was dropped has nevertheless left something for the next commit to do.
    pub(crate) has_work: bool,
}

/// What a request waits for.
#[derive(Clone, Debug)]
pub(crate) enum Goal {
    /// A primary SA with its secondary SAs, or the named one; and perhaps, first, a handshake
    /// begun after some moment.
    Connect {
        /// A handshake that begins after this moment must complete first.
        after: Option<Moment>,
        /// The one policy that is waited for, if not all are.
        name: Option<String>,
    },
    /// These SAs, by local SAI, send under these generations.
    Rekey(BTreeMap<Sai, Generation>),
    /// These SAs, by local SAI, are gone.
    Teardown(Vec<Sai>),
}

impl Goal {
    pub(crate) fn is_connect(&self) -> bool {
        matches!(self, Self::Connect { .. })
    }
}

impl Intent {
    /// Whether nobody wants a primary SA: not the settings, nor an operator, nor a flow on `agenda`.
    pub(crate) fn is_idle(&self, agenda: &Agenda) -> bool {
        !self.wanted
            && agenda.demands().next().is_none()
            && !self.requests.iter().any(|(_, goal)| goal.is_connect())
    }

    pub(crate) fn wanted_generation(&self, sai: &Sai) -> Option<Generation> {
        let wanted = self.requests.iter().filter_map(|(_, goal)| match goal {
            Goal::Rekey(wanted) => wanted.get(sai).copied(),
            _ => None,
        });
        wanted.max()
    }

    pub(crate) fn wants_rekey(&self, sai: &Sai, current: Generation) -> bool {
        self.wanted_generation(sai) > Some(current)
    }
}

impl Context<'_> {
    pub(crate) fn await_goal(&mut self, request: RequestId, goal: Goal) {
        if self.intent.requests.len() == MAX_REQUESTS {
            let (request, _) = self.intent.requests.remove(0);
            self.shared.end_request(request, Err(Failure::Overtaken));
        }
        self.intent.requests.push((request, goal));
    }

    /// Ends each request for which `outcome` has one.
    pub(crate) fn settle_requests(
        &mut self,
        outcome: impl Fn(&Goal) -> Option<Result<(), Failure>>,
    ) {
        self.intent.requests.retain(|(request, goal)| {
            let ended = outcome(goal).map(|outcome| self.shared.end_request(*request, outcome));
            ended.is_none()
        });
    }
}
