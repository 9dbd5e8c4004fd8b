//! Links: what carries whole bundles between this node and its neighbours (RFC 9171 section 7).
//!
//! The agent decides what is sent, when, and in which fragments. A link knows the transport and
//! the operating system, and nothing of routes or policy.

mod tap;
pub(crate) mod udp;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use self::tap::{Direction, Tap};
use crate::error::Discard;

/// The two ends of one hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    /// The neighbour's address.
    pub(crate) remote: SocketAddr,
    /// Our address, if it matters which of them is used. The system chooses otherwise.
    pub(crate) local: Option<IpAddr>,
}

/// What our own host knows about the way to a neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// What was sent has left the host, and more can follow.
    Open(Capacity),
    /// The host knows no way yet, and looks for one when it is given something to send. If it said
    /// otherwise before, it has lost the way, and what was sent.
    Unknown(Capacity),
    /// The host is looking for that device, and holds what was sent until it has found it.
    Searching,
    /// Nothing leaves the host, for this reason.
    Closed(String),
}

/// What a way carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Capacity {
    /// The largest bundle that crosses it without being split by a lower layer.
    pub(crate) fits: usize,
    /// How long it takes the host to learn that something which it sent could not leave.
    pub(crate) settles_in: Duration,
}

/// A transport, as the agent sees it. No call blocks.
pub(crate) trait Link: Send + Sync {
    /// The largest bundle that the transport can carry at all.
    fn max_len(&self) -> usize;

    /// Hands one bundle to the host. After an error the agent offers it again later.
    fn send(&self, hop: Hop, bundle: &[u8]) -> io::Result<()>;

    /// The agent keeps each bundle until this says that it has left.
    fn reach(&self, hop: Hop) -> Reach;

    /// The transport's counters, by their stable names.
    fn counters(&self) -> Vec<(&'static str, u64)>;
}

/// The agent, as a link sees it. No call blocks.
pub(crate) trait Receiver {
    /// A bundle has arrived, or something that may be one.
    fn arrived(&self, hop: Hop, bundle: &[u8]);

    /// Something has arrived that is meant as a bundle, and that the link cannot read.
    fn unreadable(&self, why: Discard, bytes: &[u8]);

    /// The network has reported that something sent to `remote` was lost.
    fn refused(&self, remote: SocketAddr, error: &io::Error);
}
