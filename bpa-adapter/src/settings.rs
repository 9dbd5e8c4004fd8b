//! The built-in agent's settings. They are plain data, and need no feature.

use std::net::SocketAddr;
use std::time::Duration;

use bp_safe_bpsec::{Eid, NodeId, Peers};
use bp_safe_core::Config;

use crate::options::Options;

pub(crate) const DEFAULT_DATAGRAM: usize = 65_000;

/// Everything that a `udp::Agent` is told. A [`Node`](crate::Node) takes `safe` and `options`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The node, its peers and their policies.
    pub safe: Config,
    /// How bundles are treated.
    pub options: Options,
    /// Where bundles go. A route for one node goes before any pattern, and patterns are tried in
    /// order. A peer without a route is reached where its PDUs come from.
    pub routes: Vec<Route>,
    /// Whether bundles for other nodes are relayed, if there is a route. Default true.
    pub forward: bool,
    /// The lifetime of the bundles that applications send. By default 7 days, or 32 round trips
    /// if that is longer.
    pub lifetime: Option<Duration>,
    /// An endpoint of this node that sends each payload back to its source. Default none.
    pub echo: Option<Eid>,
}

impl Settings {
    /// Default settings, with no routes.
    pub fn new(safe: Config) -> Self {
        Self {
            safe,
            options: Options::default(),
            routes: Vec::new(),
            forward: true,
            lifetime: None,
            echo: None,
        }
    }
}

/// The way to one node, or to every node that matches a pattern.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The destinations.
    pub to: Peers,
    /// The next hop's address. Without one, that of the route to `via` is used or, failing that,
    /// the origin of the next hop's newest authentic traffic.
    pub address: Option<SocketAddr>,
    /// The next hop as `HOST:PORT`, in place of `address`. The agent looks it up in the background,
    /// and again whenever the host falls silent or is heard from elsewhere.
    pub name: Option<String>,
    /// The next hop, which selects the one-hop policy. By default it is the peer at `address` that
    /// has a one-hop policy or, if there is none, the destination itself.
    pub via: Option<NodeId>,
    /// The bytes per second that may go to the address, IP and UDP headers included. By default
    /// 12.5 MB/s and at most about 10,000 datagrams, or a fifth of that to a relay.
    pub rate: Option<u64>,
    /// Larger bundles are fragmented. From 512 to 65,507; default 65,000.
    pub max_datagram: usize,
    /// Where the next hop is the peer itself, also fragment what the path's MTU cannot carry. Relays
    /// get whole datagrams in any case, since some drop all fragments. Default true.
    pub fit_path: bool,
}

impl Route {
    /// A route with default settings.
    pub fn new(to: Peers, address: Option<SocketAddr>) -> Self {
        Self {
            to,
            address,
            name: None,
            via: None,
            rate: None,
            max_datagram: DEFAULT_DATAGRAM,
            fit_path: true,
        }
    }

    pub(crate) fn has_place(&self) -> bool {
        self.address.is_some() || self.name.is_some()
    }
}
