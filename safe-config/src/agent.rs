//! The `[agent]` block and the peers' `intercept`, which make the node a gateway.

use std::net::{Ipv4Addr, SocketAddr};

use bp_safe_adapter::{Gateway, GatewayPort, Route, Settings, Transport};
use bp_safe_bpsec::{Eid, NodeId, Peers};

use crate::address::{Address, Place};
use crate::source::{ConfigError, Source};
use crate::table::{Result, Table, Value};
use crate::{keys, node, peer, route};

/// A transport and an address on it.
type Socket = (Transport, SocketAddr);

/// The agent's side, as far as it has been read.
pub(crate) struct AgentSide {
    gateway: Option<Gateway>,
    /// Where the node listens for the network.
    network: Vec<Socket>,
    /// Each address of this side, with the error to give if a route leads there.
    taken: Vec<(Socket, ConfigError)>,
}

impl AgentSide {
    pub(crate) fn read(root: Table<'_>, node: &NodeId, listen: &[Address]) -> Result<Self> {
        let mut side = Self {
            gateway: None,
            network: listen.iter().filter_map(socket).collect(),
            taken: Vec::new(),
        };
        let Some(table) = root.block("agent", &keys::AGENT)? else {
            return Ok(side);
        };
        let mut gateway = Gateway::new(Route::new(Peers::Node(node.clone()), None));
        table.set("allow_remote", &mut gateway.allow_remote, Value::flag)?;
        table.set("rate", &mut gateway.agent.rate, route::rate)?;
        let listen = table.require("listen", "\"127.0.0.1:4600\"")?;
        let value = table.require("address", "\"127.0.0.1:4601\"")?;
        let address = on_this_side(value, &gateway)?;
        if let Some(socket) = socket(&address) {
            if socket.1.port() == 0 || socket.1.ip().is_unspecified() {
                let fix = "give the address and the port on which the agent receives";
                return Err(value.error(format_args!("nothing can be sent to {address}; {fix}")));
            }
            if side.network.iter().any(|own| takes(*own, socket)) {
                return Err(value.error(format_args!(
                    "the daemon itself listens on {address}, so bundles would go round in a loop; \
                     move the agent to another port, and give that here"
                )));
            }
            let why = "a peer or a route has this address too, so what the agent sends would come \
                       back to it; give them the address of the other node";
            side.taken.push((socket, value.error(why)));
        }
        address.apply_to(&mut gateway.agent);
        side.gateway = Some(gateway);
        for value in listen.items() {
            side.add_port(value, None)?;
        }
        Ok(side)
    }

    pub(crate) fn add_peer(&mut self, table: Table<'_>, nodes: &Peers) -> Result<()> {
        match (table.get("intercept"), nodes) {
            (None, _) => Ok(()),
            (Some(value), Peers::Node(node)) => self.add_port(value, Some(node.clone())),
            (Some(value), _) => Err(value.error(
                "a pattern names no one next hop; give the neighbour a [[peer]] block of its own",
            )),
        }
    }

    fn add_port(&mut self, value: Value<'_>, next_hop: Option<NodeId>) -> Result<()> {
        let Some(gateway) = &mut self.gateway else {
            return Err(value.error("only a gateway has this; add an [agent] block, or remove it"));
        };
        let address = on_this_side(value, gateway)?;
        let Some(socket) = socket(&address) else {
            return Err(value.error("give an IP address here, such as \"127.0.0.1:4600\""));
        };
        let agent = gateway.agent.address;
        if agent.is_some_and(|it| takes(socket, (gateway.agent.transport, it))) {
            return Err(value.error(format_args!(
                "{address} is also the `address` of the agent, so bundles would go round in a \
                 loop; the agent sends to this port, and receives on another"
            )));
        }
        let others = gateway.ports.iter().map(|it| (it.transport, it.address));
        let mut others = others.chain(self.network.iter().copied());
        if others.any(|other| takes(other, socket) || takes(socket, other)) {
            return Err(value.error(format_args!(
                "the daemon listens on {address} already; give each `listen` and each `intercept` \
                 a port of its own"
            )));
        }
        if gateway.ports.len() == Gateway::MAX_PORTS {
            let most = Gateway::MAX_PORTS;
            return Err(value.error(format_args!(
                "the agent's side has at most {most} ports; leave some next hops to the routes"
            )));
        }
        let why = "a peer or a route has this address too, so bundles would go round in a loop; \
                   give them the address of the other node";
        self.taken.push((socket, value.error(why)));
        let mut port = GatewayPort::new(socket.0, socket.1);
        port.next_hop = next_hop;
        gateway.ports.push(port);
        Ok(())
    }

    /// Checks that no route leads to the agent's side. The peers and routes must be in `settings`.
    pub(crate) fn finish(
        self,
        settings: &Settings,
        for_rosters: Option<Eid>,
    ) -> Result<Option<Gateway>> {
        let Some(mut gateway) = self.gateway else {
            return Ok(None);
        };
        for route in &settings.routes {
            let named = || socket(&route.name.as_ref()?.parse().ok()?).map(|(_, it)| it);
            if let Some(address) = route.address.or_else(named)
                && let Some((_, error)) =
                    (self.taken.iter()).find(|(own, _)| takes(*own, (route.transport, address)))
            {
                return Err(error.clone());
            }
        }
        gateway.kept.extend(for_rosters);
        gateway.neighbour = neighbour(&gateway, settings);
        Ok(Some(gateway))
    }
}

/// Checks the addresses of the agent's side, in a config whose other settings may not be usable yet.
pub fn check_agent_side(source: &Source) -> Result<()> {
    let document = source.parse()?;
    let root = Table::root(source, &document)?;
    let mut side = AgentSide::read(root, &node::id(root)?, &node::listen(root)?)?;
    let mut peers = root.blocks("peer", &keys::PEER)?.into_iter();
    peers.try_for_each(|table| side.add_peer(table, &peer::nodes(table)?))
}

/// The next hop towards the first peer that has no `intercept`, or else towards the first peer.
fn neighbour(gateway: &Gateway, settings: &Settings) -> Option<NodeId> {
    let mut named = settings.safe.peers.iter().filter_map(|it| match &it.nodes {
        Peers::Node(node) => Some(node),
        _ => None,
    });
    let is_open = |node: &&NodeId| {
        let mut ports = gateway.ports.iter();
        ports.all(|port| port.next_hop.as_ref() != Some(node))
    };
    let peer = named.clone().find(is_open).or(named.next())?;
    let route = settings.routes.iter().find(|it| it.to.contains(peer));
    Some(route.and_then(|it| it.via.as_ref()).unwrap_or(peer).clone())
}

/// Reads an address of the agent's side, with `localhost` made into a number.
fn on_this_side(value: Value<'_>, gateway: &Gateway) -> Result<Address> {
    let mut address: Address = value.parsed()?;
    let literal = socket(&address).map(|(_, it)| it);
    if !gateway.allow_remote && !literal.is_some_and(|it| it.ip().is_loopback()) {
        return Err(value.error(format_args!(
            "{address} is not on loopback. The agent's side is in clear, and whatever arrives \
             there is protected in this node's name; use 127.0.0.1, or set allow_remote = true in \
             [agent] if nobody else can reach that network"
        )));
    }
    address.place = literal.map_or(address.place, Place::Literal);
    Ok(address)
}

/// What `address` comes to without a lookup.
fn socket(address: &Address) -> Option<Socket> {
    let literal = match &address.place {
        Place::Literal(literal) => *literal,
        Place::Named(host, port) if host == "localhost" => (Ipv4Addr::LOCALHOST, *port).into(),
        _ => return None,
    };
    Some((address.transport, literal))
}

/// Whether a socket that is bound to `bound` is sure to get what is sent to `to`.
fn takes((transport, bound): Socket, (other, to): Socket) -> bool {
    let is_ours = to.ip().is_loopback() || to.ip().is_unspecified();
    let is_wildcard = bound.ip().is_unspecified() && (bound.is_ipv6() || to.is_ipv4());
    (transport == Transport::Udp) == (other == Transport::Udp)
        && (bound.port() == to.port() && to.port() != 0)
        && (bound.ip() == to.ip() || (is_wildcard && is_ours))
}
