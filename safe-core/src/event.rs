//! What the engine hands back to its host.

use std::fmt;

use bp_safe_bpsec::{Eid, Generation, NodeId, Sa, Sai};
use bp_safe_crypto::Secret;

use crate::error::Failure;
use crate::wire::step::Summary;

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
