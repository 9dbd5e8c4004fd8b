//! The ways in which a PDU, a request or a negotiation can fail.

use bp_safe_bpsec::NodeId;

use crate::config::ConfigError;
use crate::wire::pdu::PduError;
use crate::wire::step::ActivityKind;

/// Why a PDU was dropped. A dropped PDU changes nothing that is established.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// Its source is no singleton endpoint of a configured peer.
    #[error("the source is not a configured peer")]
    UnknownPeer,
    /// It is no SAFE PDU.
    #[error(transparent)]
    Malformed(#[from] PduError),
    /// It names no SA or handshake that this node holds.
    #[error("it names no SA or handshake that this node holds")]
    UnknownSa,
    /// It repeats an EDHOC message that was already handled.
    #[error("it repeats a handshake message")]
    Duplicate,
    /// It did not decrypt under any key of its primary SA.
    #[error("it does not authenticate")]
    Unauthentic,
    /// EDHOC refused it.
    #[error("handshake message refused: {0}")]
    Handshake(String),
    /// The peer, or somebody using its name, starts handshakes too quickly.
    #[error("too many handshake messages")]
    RateLimited,
}

impl Dropped {
    /// A stable name for counters.
    pub fn label(&self) -> &'static str {
        match self {
            Self::UnknownPeer => "unknown_peer",
            Self::Malformed(_) => "malformed",
            Self::UnknownSa => "unknown_sa",
            Self::Duplicate => "duplicate",
            Self::Unauthentic => "unauthentic",
            Self::Handshake(_) => "handshake",
            Self::RateLimited => "rate_limited",
        }
    }
}

/// Why a negotiation, or a request that waited for it, failed. Text from the peer is escaped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The peer's credential is not acceptable, or no longer.
    #[error("the peer's credential is refused: {0}")]
    Credential(String),
    /// This node could not take part in a handshake.
    #[error("handshake failed: {0}")]
    Handshake(String),
    /// An EDHOC error arrived. Anyone can send one.
    #[error("the peer refused the handshake (unauthenticated): {0}")]
    HandshakeRefused(String),
    /// The peer answered a step with an error.
    #[error("the peer refused {activity}{} with error {code}: {reason}", of(name))]
    RefusedByPeer {
        /// The activity.
        activity: ActivityKind,
        /// The policy concerned, if any.
        name: Option<String>,
        /// The error code (draft Table 24).
        code: i16,
        /// The peer's explanation.
        reason: String,
    },
    /// This node answered a step with an error.
    #[error("refused the peer's {activity} with error {code}: {reason}")]
    Refused {
        /// The activity.
        activity: ActivityKind,
        /// The error code (draft Table 24).
        code: i16,
        /// Which item failed, what was offered and what is allowed.
        reason: String,
    },
    /// A policy cannot be proposed to this peer.
    #[error("cannot propose SA {name:?}: {reason}")]
    CannotPropose {
        /// The policy.
        name: String,
        /// Why.
        reason: String,
    },
    /// The peer stayed silent through every retransmission.
    #[error("no answer from the peer")]
    NoAnswer,
    /// The peer is heard, but has left a step 0 of this type unanswered. It goes on being sent.
    #[error("the peer is heard, but does not answer our {0}")]
    Unanswered(ActivityKind),
    /// The policy of this name was proposed in vain, and so was another after it.
    #[error("SA {0:?} was not agreed; the log says why")]
    NotAgreed(String),
    /// The SA that a request was about has gone, or newer requests displaced this one.
    #[error("the request was overtaken: its SA is gone or was torn down")]
    Overtaken,
}

fn of(name: &Option<String>) -> String {
    name.as_ref()
        .map(|name| format!(" of SA {name:?}"))
        .unwrap_or_default()
}

/// Why an operator's request was not started.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// No peer entry admits the node.
    #[error("{0} is not a configured peer")]
    UnknownPeer(NodeId),
    /// The peer has no policy of that name.
    #[error("this peer has no SA named {0:?}")]
    UnknownPolicy(String),
    /// There is nothing to rekey or tear down.
    #[error("there is no such SA at present; connect first")]
    NoSa,
}

/// Why an engine could not be restored from its records.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RestoreError {
    /// The configuration is invalid.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A later release wrote the records.
    #[error("the state has format version {0}, which is newer than this release reads")]
    Newer(u64),
    /// A record cannot be decoded.
    #[error("the state is corrupt: {0}")]
    Corrupt(String),
    /// The records belong to another node.
    #[error("the state belongs to node {0}; give this node a state folder of its own")]
    OtherNode(NodeId),
}
