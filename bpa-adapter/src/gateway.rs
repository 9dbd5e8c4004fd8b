//! The settings and the status of a gateway. They are plain data, and need no feature.

use std::net::SocketAddr;
use std::time::Duration;

use bp_safe_bpsec::{Eid, NodeId};

use crate::settings::{Route, Transport};

/// Makes the built-in agent a gateway: it stands on the link of another agent that has the same
/// node ID, protects what that agent sends, and verifies what it receives.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gateway {
    /// Where the other agent receives. Its `to` and `via` are ignored.
    pub agent: Route,
    /// Where the other agent sends. Whatever arrives there is protected in this node's name.
    pub ports: Vec<GatewayPort>,
    /// The node ID that the other agent is given in a TCPCL session, unless the port has a next hop.
    /// By default it is this node's own.
    pub neighbour: Option<NodeId>,
    /// The endpoints whose payloads wait for a reader here, and do not go to the other agent.
    pub kept: Vec<Eid>,
    /// Whether that agent's address and the ports may be other than loopback. Default false.
    pub allow_remote: bool,
}

impl Gateway {
    /// The most ports that one gateway has.
    pub const MAX_PORTS: usize = 256;

    /// A gateway with no ports yet.
    pub fn new(agent: Route) -> Self {
        Self {
            agent,
            ports: Vec::new(),
            neighbour: None,
            kept: Vec::new(),
            allow_remote: false,
        }
    }
}

/// An address on which a [`Gateway`] listens for its agent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GatewayPort {
    /// The convergence layer.
    pub transport: Transport,
    /// The address.
    pub address: SocketAddr,
    /// The next hop of all that arrives here. Without one, the routes choose by destination.
    pub next_hop: Option<NodeId>,
}

impl GatewayPort {
    /// A port that leaves the next hop to the routes.
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self {
            transport,
            address,
            next_hop: None,
        }
    }
}

/// The agent's side of a [`Gateway`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GatewayStatus {
    /// The ports, with the addresses to which they are bound.
    pub ports: Vec<GatewayPort>,
    /// The convergence layer by which bundles go to the agent.
    pub transport: Transport,
    /// Where they go, unless that is a host name which has not been found.
    pub address: Option<SocketAddr>,
    /// How long ago a bundle came from the agent, if that was since the node started.
    pub last_heard: Option<Duration>,
    /// Why bundles do not reach the agent, if that is so.
    pub failure: Option<String>,
}
