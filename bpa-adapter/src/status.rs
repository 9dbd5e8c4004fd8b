//! A snapshot of a node for operators. It holds no secrets.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use bp_safe_bpsec::{NodeId, Sai, Usage};

use crate::gateway::GatewayStatus;
use crate::settings::Transport;
use crate::store::StoreError;

/// The state of both planes, and of what waits between them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Peers, SAs and activities.
    pub engine: bp_safe_core::Status,
    /// What each SA that can send has sent under its present key, by local SAI. After a crash,
    /// what was sent just before it is missing.
    pub usage: BTreeMap<Sai, Usage>,
    /// The bundles that wait, ordered by peer.
    pub waiting: Vec<Waiting>,
    /// The counts of the engine, the data plane and the adapter since the node started.
    pub counters: BTreeMap<String, u64>,
    /// Why the store cannot be written at present, if it cannot.
    pub store_failure: Option<StoreError>,
    /// Why the export hook has not loaded the present keys, if it fails or is slow.
    pub export_hook_failure: Option<String>,
    /// The way to each peer. Only the built-in agent knows it.
    pub paths: BTreeMap<NodeId, PathStatus>,
    /// How many bundles lack some of their fragments, and the bytes of memory that they hold. Only
    /// the built-in agent reports them.
    pub reassembling: (usize, usize),
    /// Where the built-in agent listens.
    pub listening: Vec<(Transport, SocketAddr)>,
    /// Its TCPCL and MTCP sessions, and those that it is trying to open.
    pub sessions: Vec<SessionStatus>,
    /// Its [bridge](crate::Settings::bridge), if it has one.
    pub bridge: Option<BridgeStatus>,
    /// The side of the other agent, if the built-in one is a gateway.
    pub gateway: Option<GatewayStatus>,
}

/// The program that carries PDUs through another agent. The counts are since the node started.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BridgeStatus {
    /// Its process id, while it runs.
    pub pid: Option<u32>,
    /// Why it does not run.
    pub failure: Option<String>,
    /// How often it has been started.
    pub starts: u64,
    /// The PDUs that have been written to it.
    pub sent: u64,
    /// The PDUs that have been read from it.
    pub received: u64,
    /// The PDUs that wait for it.
    pub waiting: u64,
}

/// The way to one peer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PathStatus {
    /// Where its bundles go at present, if that is known.
    pub address: Option<SocketAddr>,
    /// The transport of that address.
    pub transport: Transport,
    /// Whether its PDUs go through the bridge.
    pub is_bridged: bool,
    /// How long ago something authentic came from it, if that was since the node started.
    pub last_heard: Option<Duration>,
    /// Why its bundles do not leave, or what the network has lately said about them.
    pub failure: Option<String>,
}

/// A TCPCL or MTCP session.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionStatus {
    /// Its protocol.
    pub transport: Transport,
    /// The address of the other end.
    pub remote: SocketAddr,
    /// Whether this node opens it, as opposed to having accepted it.
    pub is_active: bool,
    /// Its state.
    pub state: SessionState,
    /// How long it has been in that state.
    pub age: Duration,
    /// The node ID that this end gives.
    pub local_node: NodeId,
    /// The node ID that the other end has given. Only TLS authenticates it.
    pub node: Option<NodeId>,
    /// Whether it uses TLS.
    pub tls: bool,
    /// The bundles that have left on it. The four counts go on when this node reconnects.
    pub bundles_sent: u64,
    /// Their size.
    pub bytes_sent: u64,
    /// The bundles that have come on it.
    pub bundles_received: u64,
    /// Their size.
    pub bytes_received: u64,
    /// Why it is not established, if an attempt has failed or a connection has ended.
    pub failure: Option<String>,
}

/// The state of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionState {
    /// It is being opened, or waits for the next attempt.
    Connecting,
    /// It carries bundles.
    Established,
    /// It finishes the transfers that have begun, and takes no more.
    Ending,
}

impl SessionState {
    /// A stable lower-case name.
    pub fn label(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Established => "established",
            Self::Ending => "ending",
        }
    }
}

/// The bundles of one peer that wait for one thing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Waiting {
    /// What they wait for.
    pub reason: Wait,
    /// The node that they go to or come from.
    pub peer: NodeId,
    /// How many there are.
    pub bundles: usize,
    /// Their size.
    pub bytes: usize,
    /// How long the oldest has waited.
    pub oldest: Duration,
}

impl Waiting {
    /// Sums up bundles, given as size and time waited. `None` if there are none.
    pub(crate) fn of(
        reason: Wait,
        peer: &NodeId,
        bundles: impl Iterator<Item = (usize, Duration)>,
    ) -> Option<Self> {
        let mut sum = Self {
            reason,
            peer: peer.clone(),
            bundles: 0,
            bytes: 0,
            oldest: Duration::ZERO,
        };
        for (len, waited) in bundles {
            sum.bundles += 1;
            sum.bytes += len;
            sum.oldest = sum.oldest.max(waited);
        }
        (sum.bundles > 0).then_some(sum)
    }
}

/// What a bundle waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Wait {
    /// It is outbound, and no SA can protect it yet.
    Sa,
    /// It is inbound, under a key that has not arrived.
    Key,
    /// It is ready to leave, and waits for its turn, for the link or for the peer's address.
    Link,
    /// It has been accepted, and no reader has acknowledged it.
    Reader,
    /// It has been accepted by a gateway, whose agent has yet to take it.
    Agent,
}

impl Wait {
    /// A stable lower-case name.
    pub fn label(self) -> &'static str {
        match self {
            Self::Sa => "sa",
            Self::Key => "key",
            Self::Link => "link",
            Self::Reader => "reader",
            Self::Agent => "agent",
        }
    }
}
