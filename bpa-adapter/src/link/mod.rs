//! Links: what carries whole bundles between this node and its neighbours (RFC 9171 section 7).
//!
//! The agent decides what is sent, when, and in which fragments. A link knows the transport and
//! the operating system, and nothing of routes or policy.

mod ports;
pub(crate) mod stream;
mod tap;
pub(crate) mod udp;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Buffer, NodeId};

pub use self::ports::Listener;
pub(crate) use self::ports::Ports;
use self::stream::{Ack, Handover};
pub use self::tap::{Direction, Tap};
use crate::error::Discard;
use crate::settings::Transport;

/// One of an agent's links: a socket on which it listens, or its means of opening sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LinkId {
    /// Its place among the listeners with which the agent was started.
    pub(crate) index: usize,
    pub(crate) transport: Transport,
}

/// A neighbour's address on one link.
pub(crate) type Way = (LinkId, SocketAddr);

/// The two ends of one hop. On TCP it stands for one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Hop {
    pub(crate) link: LinkId,
    /// The neighbour's address.
    pub(crate) remote: SocketAddr,
    /// Our address, if it matters which of them is used. The system chooses otherwise.
    pub(crate) local: Option<IpAddr>,
}

impl Hop {
    pub(crate) fn new(link: LinkId, remote: SocketAddr) -> Self {
        let local = None;
        Self {
            link,
            remote,
            local,
        }
    }

    pub(crate) fn way(self) -> Way {
        (self.link, self.remote)
    }
}

/// What our own host knows about the way to a neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// What was sent has left the host, and more can follow.
    Open(Capacity),
    /// The host knows no way yet, and looks for one when it is given something to send. If it said
    /// otherwise before, it has lost the way, and what was sent.
    Unknown(Capacity),
    /// The host is looking for that device, and holds what was sent until it has found it. Or a
    /// session is being opened.
    Searching,
    /// Nothing leaves the host, for this reason.
    Closed(String),
}

/// What a way carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Capacity {
    /// The largest bundle that crosses it without being split by a lower layer. On a session, the
    /// largest that the neighbour takes.
    pub(crate) fits: usize,
    /// How long it takes the host to learn that something which it sent could not leave.
    pub(crate) settles_in: Duration,
    /// Whether datagrams may be [sent together](Link::send_together), since the host would tell
    /// if it lost any of them.
    pub(crate) takes_bursts: bool,
}

/// A transport, as the agent sees it. No call blocks.
pub(crate) trait Link: Send + Sync {
    /// The largest bundle that the transport can carry at all.
    fn max_len(&self) -> usize;

    /// Hands one bundle to the host. After an error the agent offers it again later. A session
    /// gives a handover, and the agent keeps the bundle until that has an ending.
    fn send(&self, hop: Hop, bundle: Arc<Buffer>) -> io::Result<Option<Arc<Handover>>>;

    /// Hands the host all of these datagrams in one call, or none of them. They fit the way, and
    /// are equally long, except that the last may be shorter.
    fn send_together(&self, hop: Hop, datagrams: &[Arc<Buffer>]) -> io::Result<()> {
        let _ = (hop, datagrams);
        Err(io::ErrorKind::Unsupported.into())
    }

    /// The agent keeps a bundle that has no handover until this says that it has left.
    fn reach(&self, hop: Hop) -> Reach;

    /// Keeps a session open on `hop`. If it uses TLS, the other end must be one of `expected` or,
    /// if there are none, any peer.
    fn call(&self, hop: Hop, expected: Vec<NodeId>) {
        let _ = (hop, expected);
    }

    /// Gives `node` as this end's ID in its sessions, and ends those that have given another.
    fn announce(&self, node: &NodeId) {
        let _ = node;
    }

    /// The link's own counters, by their stable names.
    fn counters(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }
}

/// The agent, as a link sees it. No call blocks.
pub(crate) trait Receiver: Send + Sync {
    /// A datagram has brought a bundle, or something that may be one.
    fn arrived(&self, hop: Hop, bundle: Buffer);

    /// Lends the calling thread, for a short while, to the datagrams that have arrived. Nothing
    /// happens to them without this. True if more of them wait.
    fn work(&self) -> bool {
        false
    }

    /// A session has brought one. It is not dropped for lack of time: the session waits instead.
    fn transferred(&self, hop: Hop, bundle: Vec<u8>, ack: Ack);

    /// A handover on this session has an ending, or the session has room again.
    fn progressed(&self, hop: Hop);

    /// The session has been established, has ended or failed, or has begun or ceased to be busy.
    fn changed(&self, hop: Hop);

    /// Something has arrived that is meant as a bundle, and that the link cannot read.
    fn unreadable(&self, why: Discard, bytes: &[u8]);

    /// The network has reported that something sent to `remote` was lost.
    fn refused(&self, remote: SocketAddr, error: &io::Error);
}
