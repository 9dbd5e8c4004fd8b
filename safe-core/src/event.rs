//! What the engine hands back to its host.

use std::fmt;

use bp_safe_bpsec::{Eid, Generation, NodeId, Sa, Sai};
use bp_safe_crypto::Secret;
use bp_safe_edhoc::Role;

use crate::error::Failure;

/// A PDU to send as the payload of a bundle from [`Config::endpoint`](crate::Config::endpoint).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transmit {
    /// The peer.
    pub peer: NodeId,
    /// The peer's SAFE endpoint.
    pub destination: Eid,
    /// The encoded PDU.
    pub pdu: Vec<u8>,
    /// What the PDU carries.
    pub summary: Summary,
}

/// What the engine made of a PDU that it accepted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Received {
    /// The node that the PDU came from, or claims to.
    pub peer: NodeId,
    /// The PDU is authentic, and newer than anything heard from this peer before, so where it came
    /// from says where the peer is. A copy never counts, nor does a PDU that a later one overtook.
    pub authenticated: bool,
    /// What the PDU carried.
    pub summary: Summary,
}

/// The activity types of the draft's Table 22.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ActivityKind {
    /// Initial Authentication.
    Ia,
    /// Capability Indication.
    Ci,
    /// SA Creation.
    Sc,
    /// SA Rekey.
    Sr,
    /// SA Teardown.
    St,
    /// Event Notification.
    En,
    /// A type that this implementation does not know.
    Other(i16),
}

impl ActivityKind {
    pub(crate) fn from_code(code: i16) -> Self {
        match code {
            0 => Self::Ia,
            1 => Self::Ci,
            2 => Self::Sc,
            3 => Self::Sr,
            4 => Self::St,
            5 => Self::En,
            other => Self::Other(other),
        }
    }

    pub(crate) fn code(self) -> i16 {
        match self {
            Self::Ia => 0,
            Self::Ci => 1,
            Self::Sc => 2,
            Self::Sr => 3,
            Self::St => 4,
            Self::En => 5,
            Self::Other(code) => code,
        }
    }
}

impl fmt::Display for ActivityKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ia => "IA",
            Self::Ci => "CI",
            Self::Sc => "SC",
            Self::Sr => "SR",
            Self::St => "ST",
            Self::En => "EN",
            Self::Other(code) => return write!(f, "type {code}"),
        })
    }
}

/// One step of one activity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// The activity's type; unknown for a late acknowledgement, which does not name one.
    pub kind: Option<ActivityKind>,
    /// The activity's index among those of its initiator.
    pub index: u64,
    /// The step number: even from the activity's initiator, odd from its responder.
    pub step: u16,
    /// The step reports an error.
    pub error: bool,
}

impl Step {
    /// The acknowledgement that ends an activity.
    pub(crate) fn last(kind: Option<ActivityKind>, index: u64, step: u16) -> Self {
        Self {
            kind,
            index,
            step,
            error: false,
        }
    }

    /// A keepalive repeats the identity of its sender's last step of IA.
    pub(crate) fn keepalive(sender: Role) -> Self {
        Self::last(None, 0, if sender == Role::Initiator { 2 } else { 3 })
    }

    pub(crate) fn ia(step: u16) -> Self {
        Self {
            kind: Some(ActivityKind::Ia),
            index: 0,
            step,
            error: false,
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Some(ActivityKind::Ia) => f.write_str("IA")?,
            Some(kind) => write!(f, "{kind}#{}", self.index)?,
            None if self.index == 0 => return f.write_str("keepalive"),
            None => write!(f, "ack#{}", self.index)?,
        }
        write!(
            f,
            " step {}{}",
            self.step,
            if self.error { " (error)" } else { "" }
        )
    }
}

/// The steps in one PDU, in wire order. Displays as `IA step 2, SC#1 step 0, CI#1 step 1`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The steps.
    pub steps: Vec<Step>,
}

impl Summary {
    pub(crate) fn of(step: Step) -> Self {
        Self { steps: vec![step] }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 8;
        for (position, step) in self.steps.iter().take(SHOWN).enumerate() {
            write!(f, "{}{step}", if position == 0 { "" } else { ", " })?;
        }
        match self.steps.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}

/// One change to the durable state. Keys and values are opaque, and values hold secret keys.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Write {
    /// The record's key.
    pub key: Vec<u8>,
    /// The record's new value, or `None` to erase it.
    pub value: Option<Secret>,
}

/// Names an operator's request until its [`Event::Done`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(crate) u64);

/// Something that the host must act on, or may report.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// Pass this to [`DataPlane::install`](bp_safe_bpsec::DataPlane::install): a new SA, or the
    /// whole new state of a known one.
    Install(Box<Sa>),
    /// Pass this to [`DataPlane::retire`](bp_safe_bpsec::DataPlane::retire): the SA's keys are gone.
    Retire(Sai),
    /// An operator's request has ended.
    Done {
        /// The request.
        request: RequestId,
        /// How it ended.
        outcome: Result<(), Failure>,
    },
    /// Something for the log.
    Notice {
        /// The peer concerned.
        peer: NodeId,
        /// What happened.
        notice: Notice,
    },
}

/// A change worth a line in the log. Text from the peer is escaped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Notice {
    /// The peer has authenticated, and a primary SA exists.
    #[error("primary SA {sai} established in suite {suite}")]
    Authenticated {
        /// The local SAI.
        sai: Sai,
        /// The EDHOC cipher suite.
        suite: i64,
    },
    /// A secondary SA can send.
    #[error("SA {name:?} ({sai}) established")]
    Created {
        /// The policy's name.
        name: String,
        /// The local SAI.
        sai: Sai,
    },
    /// An SA sends under new keys.
    #[error("{} rekeyed to generation {}", Named(name), generation.0)]
    Rekeyed {
        /// The policy's name, or `None` for the primary SA.
        name: Option<String>,
        /// The new generation.
        generation: Generation,
    },
    /// An SA has stopped sending for good.
    #[error("{} ({sai}) closed: {reason}", Named(name))]
    Closed {
        /// The policy's name, or `None` for the primary SA.
        name: Option<String>,
        /// The local SAI.
        sai: Sai,
        /// Why, in words.
        reason: &'static str,
    },
    /// The peer sent an Event Notification.
    #[error("the peer sent an event notification")]
    Notified,
    /// The two ends may hold different keys, so a new handshake begins. The SAs stay in use.
    #[error("authenticating again: {0}")]
    Reauthenticating(&'static str),
    /// Something went wrong.
    #[error(transparent)]
    Failed(Failure),
}

struct Named<'a>(&'a Option<String>);

impl fmt::Display for Named<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(name) => write!(f, "SA {name:?}"),
            None => f.write_str("primary SA"),
        }
    }
}
