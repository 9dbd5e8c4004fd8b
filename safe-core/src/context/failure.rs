//! The failure that a peer's status shows: which one it is, and when it stops holding.

use std::time::Duration;

use bp_safe_edhoc::ErrorMessage;

use super::{Goal, Intent};
use crate::config::Plan;
use crate::context::Context;
use crate::error::Failure;
use crate::event::Notice;
use crate::time::Tick;
use crate::wire::fault::printable;
use crate::wire::step::ActivityKind;

/// A failure that repeats within this many milliseconds is reported once.
const REPEAT_MS: u64 = 10_000;
/// In this many retransmission intervals a node that is refused presents its credential in every
/// form, also at the slowest pace. A cause that has not come up again by then is gone.
const ROUND: u64 = 600;

const UNKNOWN_CREDENTIAL: &str = "it does not know our credential";
/// How the text of an EDHOC error starts that is about the credential of its receiver.
const ABOUT_CREDENTIAL: &str = "the credential ";

impl Failure {
    /// The peer has sent this EDHOC error.
    pub(crate) fn refusal(error: &ErrorMessage) -> Self {
        Self::HandshakeRefused(match error {
            ErrorMessage::Unspecified(text) if text.starts_with(ABOUT_CREDENTIAL) => {
                format!("{} (it means ours)", printable(text))
            }
            ErrorMessage::Unspecified(text) => printable(text),
            ErrorMessage::WrongSuite(suites) => {
                printable(&format!("it supports only suites {suites:?}"))
            }
            ErrorMessage::UnknownCredential => UNKNOWN_CREDENTIAL.to_owned(),
            other => printable(&other.to_string()),
        })
    }

    pub(crate) fn is_of_handshake(&self) -> bool {
        matches!(
            self,
            Self::Credential(_) | Self::Handshake(_) | Self::HandshakeRefused(_)
        )
    }

    /// It is about the form in which a credential was named, and not about the credential.
    fn is_of_form(&self) -> bool {
        match self {
            Self::Credential(cause) => {
                cause.starts_with("unknown credential") || cause.starts_with("credential type")
            }
            Self::HandshakeRefused(cause) => {
                cause == UNKNOWN_CREDENTIAL || cause.contains("of a type that is not accepted")
            }
            _ => false,
        }
    }

    /// A node whose credential is refused for this reason tries it in another form, with `later`
    /// as the result.
    fn explains(&self, later: &Self) -> bool {
        let same_credential = match (self, later) {
            (Self::Credential(_), Self::Credential(_)) => true,
            (Self::HandshakeRefused(cause), Self::HandshakeRefused(_)) => {
                cause.starts_with(ABOUT_CREDENTIAL)
            }
            _ => false,
        };
        same_credential && later.is_of_form() && !self.is_of_form()
    }

    /// The policy that it is about, if it names one.
    pub(crate) fn policy(&self) -> Option<&str> {
        match self {
            Self::RefusedByPeer { name, .. } => name.as_deref(),
            Self::CannotPropose { name, .. } => Some(name),
            _ => None,
        }
    }
}

impl Intent {
    /// Forgets the failure if it is one that `is_over` picks.
    pub(crate) fn resolve(&mut self, is_over: impl FnOnce(&Failure) -> bool) {
        self.last_failure.take_if(|(failure, _)| is_over(failure));
    }

    /// Forgets a failure that `notice` shows to be over.
    pub(crate) fn resolve_by(&mut self, notice: &Notice) {
        let (kind, about) = match notice {
            Notice::Created { name, .. } => (ActivityKind::Sc, Some(name.as_str())),
            Notice::Rekeyed { name, .. } => (ActivityKind::Sr, name.as_deref()),
            _ => return,
        };
        self.resolve(|failure| match failure {
            Failure::RefusedByPeer { activity, name, .. } => {
                *activity == kind && name.as_deref().is_none_or(|name| Some(name) == about)
            }
            // A peer with the default algorithms offers the COSE context second.
            Failure::Refused { reason, .. } if kind == ActivityKind::Sc => {
                reason.starts_with("protection (KUS): offered b") && reason.contains("cose-")
            }
            other => about.is_some() && other.policy() == about,
        });
    }

    /// Forgets a failure that new settings may have mended. If they have not, it comes again.
    pub(crate) fn resolve_by_settings(&mut self, before: &Plan, plan: &Plan) {
        let policies =
            |plan: &Plan| -> Vec<_> { plan.rules.iter().map(|rule| rule.fingerprint).collect() };
        self.resolve(|failure| match failure {
            Failure::NoAnswer | Failure::Unanswered(_) => false,
            other => other.is_of_handshake() || policies(before) != policies(plan),
        });
    }

    /// The failure to show, and its age. Anyone can make a handshake fail, so beside a working
    /// primary SA such a failure is shown only while it recurs.
    pub(crate) fn failure(
        &self,
        now: Tick,
        plan: &Plan,
        is_established: bool,
    ) -> Option<(Failure, Duration)> {
        let (failure, at) = self.last_failure.as_ref()?;
        let is_over = is_established && failure.is_of_handshake() && now >= end_of_round(*at, plan);
        (!is_over).then(|| (failure.clone(), now.since(*at)))
    }
}

fn end_of_round(start: Tick, plan: &Plan) -> Tick {
    start.plus(plan.timeout.saturating_mul(ROUND))
}

impl Context<'_> {
    /// Logs a failure, and keeps it for the status, unless the one before is its true cause.
    pub(crate) fn fail(&mut self, failure: Failure) {
        let now = self.clock.now;
        let is_known = |(last, at): &(Failure, Tick)| {
            (*last == failure && now < at.plus(REPEAT_MS))
                || (last.explains(&failure) && now < end_of_round(*at, self.plan))
        };
        if !self.intent.last_failure.as_ref().is_some_and(is_known) {
            self.intent.last_failure = Some((failure.clone(), now));
            self.notify(Notice::Failed(failure));
        }
    }

    /// Logs a failure that also ends the requests that `concerns` picks.
    pub(crate) fn fail_requests(&mut self, failure: Failure, concerns: impl Fn(&Goal) -> bool) {
        self.fail(failure);
        if let Some((cause, _)) = self.intent.last_failure.clone() {
            self.settle_requests(|goal| concerns(goal).then(|| Err(cause.clone())));
        }
    }

    /// Whether the failure, if there is one, has not recurred for `time` milliseconds.
    pub(crate) fn has_not_failed_for(&self, time: u64) -> bool {
        let last = self.intent.last_failure.as_ref();
        last.is_none_or(|(_, at)| self.clock.now >= at.plus(REPEAT_MS.saturating_add(time)))
    }
}
