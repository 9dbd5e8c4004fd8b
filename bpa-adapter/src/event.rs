//! What a node tells its host, and what an operator can ask of it.

use std::net::SocketAddr;

use bp_safe_bpsec::{NodeId, Sai};
use bp_safe_core::{Failure, Notice, Received, RequestId, Transmit};

/// Something from the control plane. Only [`Event::Transmit`] needs action; the node has already
/// logged the rest. No event holds a secret.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A PDU to send, as the payload of a bundle such as [`Node::wrap`](crate::Node::wrap) makes.
    Transmit(Transmit),
    /// The engine has accepted a PDU.
    #[non_exhaustive]
    Received {
        /// Who sent it, and what it carried.
        received: Received,
        /// Its size in bytes.
        size: usize,
        /// Its [`Pdu::origin`](crate::Pdu::origin).
        origin: Option<SocketAddr>,
    },
    /// A secondary SA is new, or its keys or its IV reservation have changed.
    #[non_exhaustive]
    Installed {
        /// The peer.
        peer: NodeId,
        /// The name of the SA's policy.
        name: String,
        /// The SA's local identifier.
        sai: Sai,
    },
    /// A secondary SA's keys have been erased.
    #[non_exhaustive]
    Retired {
        /// The SA's local identifier.
        sai: Sai,
    },
    /// A [`Node::request`](crate::Node::request) has ended.
    Done {
        /// The request.
        request: RequestId,
        /// How it ended.
        outcome: Result<(), Failure>,
    },
    /// An SA was created, rekeyed or closed, or a negotiation failed.
    Notice {
        /// The peer.
        peer: NodeId,
        /// What happened.
        notice: Notice,
    },
}

/// An operator's request. `sa` names a policy; without it the request is about the primary SA.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Establish the SA, if it does not exist.
    Connect {
        /// The peer.
        peer: NodeId,
        /// The policy.
        sa: Option<String>,
    },
    /// Replace the SA's keys.
    Rekey {
        /// The peer.
        peer: NodeId,
        /// The policy.
        sa: Option<String>,
    },
    /// Erase the SA on both sides.
    Teardown {
        /// The peer.
        peer: NodeId,
        /// The policy.
        sa: Option<String>,
    },
    /// Replace the primary SA by a new handshake.
    Reauthenticate {
        /// The peer.
        peer: NodeId,
    },
}
