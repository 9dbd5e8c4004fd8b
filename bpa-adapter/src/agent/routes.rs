//! The way from the agent to each node.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use bp_safe_bpsec::{Eid, Mode, NodeId, Peers};
use foldhash::HashMap;

use super::gateway::AgentSide;
use super::names::Name;
use crate::error::Error;
use crate::link::LinkId;
use crate::link::udp::{MAX_DATAGRAM, canonical};
use crate::node::pdu::ByPeer;
use crate::settings::{DEFAULT_DATAGRAM, Route, Settings, Transport};
use crate::sync::Lock;

/// From what holds the blocks of a first fragment to what IPv4 can carry.
const DATAGRAM_SIZES: RangeInclusive<usize> = 512..=MAX_DATAGRAM;

/// A route, as it applies to one destination.
#[derive(Clone, Debug)]
pub(super) struct Path {
    pub(super) destination: NodeId,
    pub(super) next_hop: NodeId,
    /// The configured address, or the latest that `name` had.
    pub(super) address: Option<SocketAddr>,
    pub(super) name: Option<Name>,
    pub(super) transport: Transport,
    /// The link to `address`, if it is not the one that its transport would choose.
    pub(super) link: Option<LinkId>,
    pub(super) rate: Option<u64>,
    pub(super) max_datagram: usize,
    pub(super) fit_path: bool,
    /// Whether the next hop is the peer itself, as opposed to an agent that may be anyone's.
    pub(super) is_direct: bool,
}

impl Path {
    /// The path to a peer that has no route.
    pub(super) fn learnt(peer: &NodeId) -> Self {
        Self {
            destination: peer.clone(),
            next_hop: peer.clone(),
            address: None,
            name: None,
            transport: Transport::Udp,
            link: None,
            rate: None,
            max_datagram: DEFAULT_DATAGRAM,
            fit_path: true,
            is_direct: true,
        }
    }

    /// Whether it leads to wherever its destination is heard from.
    pub(super) fn is_learnt(&self) -> bool {
        self.address.is_none() && self.next_hop == self.destination
    }
}

/// The settings, in the form in which traffic looks them up.
pub(super) struct Routes {
    routes: ByPeer<Route>,
    peers: ByPeer<Peer>,
    named_peers: Vec<NodeId>,
    /// The routes whose own address is on TCP.
    called: Vec<Route>,
    /// Each host name, and the first peer there that has a one-hop policy.
    names: HashMap<Name, Option<NodeId>>,
    located: Lock<Located>,
    /// Set in a gateway. The route to this node then leads to its agent.
    pub(super) agent: Option<AgentSide>,
    pub(super) forward: bool,
    pub(super) echo: Option<Eid>,
    lifetime: Option<Duration>,
}

/// What changes with each lookup of a host name.
#[derive(Default)]
struct Located {
    names: HashMap<Name, SocketAddr>,
    /// For each address, the first peer there that has a one-hop policy.
    neighbours: HashMap<SocketAddr, NodeId>,
}

struct Peer {
    rtt: Duration,
    service: u32,
    is_pattern: bool,
    has_one_hop_policy: bool,
}

impl Routes {
    pub(super) fn new(
        settings: &Settings,
        has_udp: bool,
        agent: Option<AgentSide>,
    ) -> Result<Self, Error> {
        if settings
            .lifetime
            .is_some_and(|lifetime| lifetime < Duration::from_millis(1))
        {
            return Err(Error::Setting(
                "the lifetime of bundles must be at least 1 ms".into(),
            ));
        }
        let safe = &settings.safe;
        if let Some(echo) = &settings.echo
            && (!safe.node.contains(echo) || *echo == safe.endpoint())
        {
            return Err(Error::Setting(format!(
                "echo: {echo} must be an endpoint of this node other than the SAFE endpoint"
            )));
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
                        service: peer.service.unwrap_or(safe.service),
                        is_pattern: matches!(peer.nodes, Peers::Pattern(_)),
                        has_one_hop_policy,
                    },
                )
            })
            .collect();
        let (mut names, mut located) = (HashMap::default(), Located::default());
        let mut routes = Vec::from_iter(agent.iter().map(|side| side.route.clone()));
        let of_agent = routes.len();
        routes.extend_from_slice(&settings.routes);
        for (index, route) in routes.iter_mut().enumerate() {
            check(route, has_udp || index < of_agent)?;
            route.name = route.name.take().map(|it| route.transport.address(it));
            let neighbour = match (&route.to, &route.via) {
                (Peers::Node(node), None) => Some(node),
                _ => None,
            };
            let neighbour =
                neighbour.filter(|it| peers.get(it).is_some_and(|it| it.has_one_hop_policy));
            if let Some(name) = &route.name {
                let first: &mut Option<_> = names.entry(name.as_str().into()).or_default();
                *first = first.take().or(neighbour.cloned());
            } else if let (Some(address), Some(node)) = (route.address, neighbour) {
                let first = located.neighbours.entry(canonical(address));
                first.or_insert_with(|| node.clone());
            }
        }
        let called = routes[of_agent..]
            .iter()
            .filter(|it| it.transport.has_sessions());
        let named_peers = safe.peers.iter().filter_map(|peer| match &peer.nodes {
            Peers::Node(node) => Some(node.clone()),
            Peers::Pattern(_) => None,
        });
        Ok(Self {
            called: called.cloned().collect(),
            routes: routes.into_iter().map(|it| (it.to.clone(), it)).collect(),
            named_peers: named_peers.collect(),
            peers,
            names,
            located: Lock::new(located),
            agent,
            forward: settings.forward,
            echo: settings.echo.clone(),
            lifetime: settings.lifetime,
        })
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &Name> {
        self.names.keys()
    }

    pub(super) fn named_peers(&self) -> impl Iterator<Item = &NodeId> {
        self.named_peers.iter()
    }

    /// The addresses to which sessions are kept open, each with the node that a route expects there.
    pub(super) fn calls(&self) -> impl Iterator<Item = (Transport, SocketAddr, Option<NodeId>)> {
        self.called.iter().filter_map(|route| {
            let located = |name: &str| self.located.lock().names.get(name).copied();
            let named = route.name.as_deref().and_then(located);
            let node = match &route.to {
                Peers::Node(node) => self.path(node).map(|path| path.next_hop),
                Peers::Pattern(_) => route.via.clone(),
            };
            let address = named.or(route.address.map(canonical))?;
            Some((route.transport, address, node))
        })
    }

    /// Gives a host name its address.
    pub(super) fn locate(&self, name: &Name, address: SocketAddr) {
        let mut located = self.located.lock();
        let before = located.names.insert(Name::clone(name), address);
        if let Some(Some(node)) = self.names.get(name) {
            if let Some(before) = before.filter(|it| located.neighbours.get(it) == Some(node)) {
                located.neighbours.remove(&before);
            }
            let first = located.neighbours.entry(address);
            first.or_insert_with(|| node.clone());
        }
    }

    pub(super) fn is_peer(&self, node: &NodeId) -> bool {
        self.peers.get(node).is_some()
    }

    pub(super) fn is_named_peer(&self, node: &NodeId) -> bool {
        self.peers.get(node).is_some_and(|peer| !peer.is_pattern)
    }

    /// The SAFE endpoint of `node`, if that is a peer.
    pub(super) fn safe_endpoint(&self, node: &NodeId) -> Option<Eid> {
        Some(node.endpoint(self.peers.get(node)?.service, "safe"))
    }

    pub(super) fn path(&self, destination: &NodeId) -> Option<Path> {
        let peer = self.peers.get(destination);
        let Some(route) = self.routes.get(destination) else {
            return peer.map(|_| Path::learnt(destination));
        };
        let located = self.located.lock();
        let name = |route: &Route| Some(self.names.get_key_value(route.name.as_deref()?)?.0);
        let address = |route: &Route| match name(route) {
            Some(name) => located.names.get(name).copied(),
            None => route.address.map(canonical),
        };
        let is_neighbour = peer.is_some_and(|peer| peer.has_one_hop_policy);
        let at_address = || {
            let neighbour = located.neighbours.get(&address(route)?);
            neighbour.filter(|_| !is_neighbour)
        };
        let next_hop = route
            .via
            .as_ref()
            .or_else(at_address)
            .unwrap_or(destination);
        // What limits the link to a relay limits all that goes through it.
        let relay = self.routes.get(next_hop).unwrap_or(route);
        let placed = if route.has_place() { route } else { relay };
        // One address for a whole pattern of nodes is a relay's.
        let is_shared = matches!(route.to, Peers::Pattern(_)) && route.has_place();
        Some(Path {
            destination: destination.clone(),
            next_hop: next_hop.clone(),
            address: address(placed),
            name: name(placed).cloned(),
            transport: placed.transport,
            link: (self.agent.as_ref().filter(|side| side.route.to == route.to))
                .map(|side| side.caller),
            rate: route.rate.or(relay.rate),
            max_datagram: route.max_datagram.min(relay.max_datagram),
            fit_path: route.fit_path,
            is_direct: peer.is_some() && next_hop == destination && !is_shared,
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

fn check(route: &Route, has_udp: bool) -> Result<(), Error> {
    let fault = if !DATAGRAM_SIZES.contains(&route.max_datagram) {
        format!(
            "the datagram size must be from {} to {}",
            DATAGRAM_SIZES.start(),
            DATAGRAM_SIZES.end()
        )
    } else if route.address.is_some() && route.name.is_some() {
        "give an address or a name, not both".into()
    } else if route.has_place() && route.transport == Transport::Udp && !has_udp {
        "its address is on UDP, and the node listens on no UDP address".into()
    } else if route.rate == Some(0) {
        "the rate must not be zero".into()
    } else if route.address.is_some_and(|address| address.port() == 0) {
        "the port must not be zero".into()
    } else {
        return Ok(());
    };
    Err(Error::Setting(format!("route to {}: {fault}", route.to)))
}
