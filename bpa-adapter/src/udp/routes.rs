//! The agent's settings, and the way from it to each node.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use bp_safe_bpsec::{Mode, NodeId, Peers};
use bp_safe_core::Config;

use crate::error::Error;
use crate::node::pdu::ByPeer;
use crate::options::Options;

/// From what holds the blocks of a first fragment to what IPv4 can carry.
const DATAGRAM_SIZES: RangeInclusive<usize> = 512..=65_507;

/// Everything that an [`Agent`](super::Agent) is told.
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
    /// the origin of the next hop's latest authenticated PDU.
    pub address: Option<SocketAddr>,
    /// The next hop, which selects the one-hop policy. By default it is the peer at `address` that
    /// has a one-hop policy or, if there is none, the destination itself.
    pub via: Option<NodeId>,
    /// The bytes per second that may go to the address, IP and UDP headers included. By default
    /// 12.5 MB/s, and at most about 10,000 datagrams.
    pub rate: Option<u64>,
    /// Larger bundles are fragmented. From 512 to 65,507; default 65,000.
    pub max_datagram: usize,
}

impl Route {
    /// A route with default settings.
    pub fn new(to: Peers, address: Option<SocketAddr>) -> Self {
        Self {
            to,
            address,
            via: None,
            rate: None,
            max_datagram: 65_000,
        }
    }
}

/// A route, as it applies to one destination.
#[derive(Clone, Debug)]
pub(super) struct Path {
    pub(super) next_hop: NodeId,
    pub(super) address: Option<SocketAddr>,
    pub(super) rate: Option<u64>,
    pub(super) max_datagram: usize,
}

/// The settings, in the form in which traffic looks them up.
pub(super) struct Routes {
    routes: ByPeer<Route>,
    peers: ByPeer<Peer>,
    /// For each address, the first peer there that has a one-hop policy.
    neighbours: HashMap<SocketAddr, NodeId>,
    pub(super) forward: bool,
    lifetime: Option<Duration>,
}

struct Peer {
    rtt: Duration,
    has_one_hop_policy: bool,
}

impl Routes {
    pub(super) fn new(settings: &Settings) -> Result<Self, Error> {
        if settings
            .lifetime
            .is_some_and(|lifetime| lifetime < Duration::from_millis(1))
        {
            return Err(Error::Setting(
                "the lifetime of bundles must be at least 1 ms".into(),
            ));
        }
        let peers: ByPeer<_> = (settings.safe.peers.iter())
            .map(|peer| {
                let has_one_hop_policy = peer
                    .policies
                    .iter()
                    .any(|policy| policy.traffic.mode == Mode::OneHop);
                (
                    peer.nodes.clone(),
                    Peer {
                        rtt: peer.rtt,
                        has_one_hop_policy,
                    },
                )
            })
            .collect();
        let mut neighbours = HashMap::new();
        for route in &settings.routes {
            check(route)?;
            if let (Peers::Node(node), Some(address), None) = (&route.to, route.address, &route.via)
                && peers.get(node).is_some_and(|peer| peer.has_one_hop_policy)
            {
                neighbours.entry(address).or_insert_with(|| node.clone());
            }
        }
        let routes = settings
            .routes
            .iter()
            .map(|route| (route.to.clone(), route.clone()))
            .collect();
        Ok(Self {
            routes,
            peers,
            neighbours,
            forward: settings.forward,
            lifetime: settings.lifetime,
        })
    }

    pub(super) fn path(&self, destination: &NodeId) -> Option<Path> {
        let peer = self.peers.get(destination);
        let implied = Route::new(Peers::Node(destination.clone()), None);
        let route = self.routes.get(destination).or(peer.map(|_| &implied))?;
        let is_neighbour = peer.is_some_and(|peer| peer.has_one_hop_policy);
        let at_address = || {
            self.neighbours
                .get(&route.address?)
                .filter(|_| !is_neighbour)
        };
        let next_hop = route
            .via
            .as_ref()
            .or_else(at_address)
            .unwrap_or(destination);
        // What limits the link to a relay limits all that goes through it.
        let relay = self.routes.get(next_hop).unwrap_or(route);
        Some(Path {
            next_hop: next_hop.clone(),
            address: route.address.or(relay.address),
            rate: route.rate.or(relay.rate),
            max_datagram: route.max_datagram.min(relay.max_datagram),
        })
    }

    pub(super) fn lifetime(&self, destination: &NodeId) -> Duration {
        const WEEK: Duration = Duration::from_secs(7 * 86_400);
        let round_trips = self
            .peers
            .get(destination)
            .map(|peer| peer.rtt.saturating_mul(32));
        self.lifetime
            .unwrap_or(round_trips.unwrap_or_default().max(WEEK))
    }
}

fn check(route: &Route) -> Result<(), Error> {
    let fault = if !DATAGRAM_SIZES.contains(&route.max_datagram) {
        format!(
            "the datagram size must be from {} to {}",
            DATAGRAM_SIZES.start(),
            DATAGRAM_SIZES.end()
        )
    } else if route.rate == Some(0) {
        "the rate must not be zero".into()
    } else if route.address.is_some_and(|address| address.port() == 0) {
        "the port must not be zero".into()
    } else {
        return Ok(());
    };
    Err(Error::Setting(format!("route to {}: {fault}", route.to)))
}
