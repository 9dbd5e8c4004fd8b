//! The gateway: this agent on the link of another one, which has the same node ID.
//!
//! In this module "the agent" is that other one. Its side has links of its own, which no route
//! chooses. What comes on them takes the place of `send`, and the bundles that would go to the inbox
//! or be relayed go to the agent instead, through an outbox under this node's own ID.

mod from_agent;
mod to_agent;

use std::net::SocketAddr;
use std::time::Duration;

use bp_safe_bpsec::{Eid, NodeId, Peers};
use bp_safe_core::Now;
use foldhash::HashMap;

pub(super) use self::to_agent::Verified;
use super::Shared;
use super::links::Links;
use super::snapshot::path_status;
use crate::error::Error;
use crate::gateway::{Gateway, GatewayPort, GatewayStatus};
use crate::link::udp::MAX_DATAGRAM;
use crate::link::{Hop, LinkId, Listener, Ports};
use crate::settings::{Route, Settings, Transport};
use crate::status::{Status, Wait};
use crate::sync::Lock;

/// The links of the agent's side. Only a restart can add one.
pub(super) struct AgentLinks {
    /// Each listener, with the address that it was asked to bind.
    listeners: Vec<(LinkId, SocketAddr)>,
    /// For each transport, the link that leads to the agent.
    callers: Vec<LinkId>,
    last_heard: Lock<Option<Duration>>,
}

/// What the settings of the moment make of those links.
pub(super) struct AgentSide {
    /// The way to the agent.
    pub(super) route: Route,
    pub(super) caller: LinkId,
    /// The same, if a bundle can be handed over without waiting for an answer or for its turn.
    direct: Option<Hop>,
    /// The listeners that are in use, in the order of the settings.
    ports: Vec<(LinkId, GatewayPort)>,
    /// For each link on which bundles are taken, their next hop unless the routes choose it.
    next_hops: HashMap<LinkId, Option<NodeId>>,
    neighbour: NodeId,
    kept: Vec<Eid>,
}

impl AgentLinks {
    /// Binds the gateway's ports, and adds its links to `all`.
    pub(super) fn bind(gateway: &Gateway, all: &mut Vec<Listener>) -> Result<Self, Error> {
        check(gateway)?;
        let mut add = |transport, listener: Listener| {
            let index = all.len();
            all.push(listener.reserved());
            LinkId { index, transport }
        };
        let mut listeners = Vec::new();
        for port in &gateway.ports {
            let listener = Listener::bind(port.transport, port.address).map_err(|error| {
                let address = port.transport.address(port.address);
                Error::Io(format!("cannot listen for the agent on {address}: {error}"))
            })?;
            listeners.push((add(port.transport, listener), port.address));
        }
        let callers = Transport::ALL.iter();
        Ok(Self {
            listeners,
            callers: callers.map(|it| add(*it, Listener::caller(*it))).collect(),
            last_heard: Lock::default(),
        })
    }
}

impl AgentSide {
    /// Gives each port of the settings a listener. Those that are left over take nothing more.
    pub(super) fn new(
        settings: &Settings,
        links: Option<&AgentLinks>,
    ) -> Result<Option<Self>, Error> {
        let restart = |what: &str| {
            Error::Setting(format!(
                "{what} cannot change in a reload; restart the daemon"
            ))
        };
        let (gateway, links) = match (&settings.gateway, links) {
            (None, None) => return Ok(None),
            (Some(gateway), Some(links)) => (gateway, links),
            _ => return Err(restart("whether there is an `agent`")),
        };
        check(gateway)?;
        let (mut unused, mut ports) = (links.listeners.clone(), Vec::new());
        for port in &gateway.ports {
            let wanted = (port.transport, port.address);
            let Some(found) = unused
                .iter()
                .position(|(id, at)| (id.transport, *at) == wanted)
            else {
                let key = port
                    .next_hop
                    .as_ref()
                    .map_or("agent.listen", |_| "intercept");
                let address = port.transport.address(port.address);
                return Err(restart(&format!("{address} is a new port, and `{key}`")));
            };
            ports.push((unused.remove(found).0, port.clone()));
        }

        let mut route = gateway.agent.clone();
        (route.to, route.via) = (Peers::Node(settings.safe.node.clone()), None);
        if route.fit_path {
            route.max_datagram = MAX_DATAGRAM;
        }
        let caller = links
            .callers
            .iter()
            .find(|it| it.transport == route.transport);
        let caller = *caller.ok_or_else(|| restart("`agent.address`"))?;
        // On loopback the link itself sees to it that the agent is not overrun.
        let is_unpaced =
            route.transport == Transport::Udp && route.rate.is_none_or(|rate| rate == u64::MAX);
        let direct = route
            .address
            .filter(|it| is_unpaced && it.ip().is_loopback());
        route.rate = route.rate.or(direct.map(|_| u64::MAX));

        let neighbour = gateway.neighbour.as_ref().unwrap_or(&settings.safe.node);
        let mut next_hops: HashMap<_, _> = (ports.iter())
            .map(|(id, port)| (*id, port.next_hop.clone()))
            .collect();
        // The agent may answer on our session, and then means the neighbour that it was told of.
        let intercepted = next_hops.values().flatten().find(|it| *it == neighbour);
        let intercepted = intercepted.cloned();
        next_hops.extend(links.callers.iter().map(|id| (*id, intercepted.clone())));
        Ok(Some(Self {
            route,
            caller,
            direct: direct.map(|address| Hop::new(caller, address)),
            ports,
            next_hops,
            neighbour: neighbour.clone(),
            kept: gateway.kept.clone(),
        }))
    }

    /// Has each link give the agent the ID of the node for which it stands.
    pub(super) fn announce(&self, ports: &Ports) {
        for (id, next_hop) in &self.next_hops {
            (ports.get(*id)).announce(next_hop.as_ref().unwrap_or(&self.neighbour));
        }
    }
}

fn check(gateway: &Gateway) -> Result<(), Error> {
    let ports = gateway.ports.iter().map(|port| Some(port.address));
    let mut addresses = ports.chain([gateway.agent.address]);
    let is_local = addresses.all(|it| it.is_some_and(|it| it.ip().is_loopback()));
    let fault = if !gateway.agent.has_place() {
        "the agent needs an address".into()
    } else if !is_local && !gateway.allow_remote {
        "the agent's side must be on loopback, unless `allow_remote` is set".into()
    } else if gateway.ports.len() > Gateway::MAX_PORTS {
        format!("it has at most {} ports", Gateway::MAX_PORTS)
    } else {
        return Ok(());
    };
    Err(Error::Setting(format!("gateway: {fault}")))
}

impl Shared {
    pub(super) fn is_gateway(&self) -> bool {
        self.agent_links.is_some()
    }

    /// Whether the bundles for an endpoint of this node go to the agent, and not to the inbox.
    pub(super) fn is_agents(&self, endpoint: &Eid) -> bool {
        self.is_gateway()
            && (self.routes().agent.as_ref()).is_some_and(|it| !it.kept.contains(endpoint))
    }

    /// The session to keep open with the agent, which may know its neighbour only by that.
    pub(super) fn agent_session(&self, links: &Links) -> Option<Hop> {
        self.agent_links.as_ref()?;
        let path = links.addresses.routes.path(self.driver.node().id())?;
        links
            .addresses
            .hop(&path)
            .filter(|it| it.link.transport.has_sessions())
    }

    /// Adds the agent's side to a status whose `waiting` has the outboxes.
    pub(super) fn gateway_status(&self, links: &Links, now: Now, status: &mut Status) {
        let (Some(bound), Some(side)) = (&self.agent_links, &links.addresses.routes.agent) else {
            return;
        };
        let id = self.driver.node().id();
        for queue in &mut status.waiting {
            if queue.reason == Wait::Link && queue.peer == *id {
                queue.reason = Wait::Agent;
            }
        }
        // No other counter of these links is summed with the network's, but a loss must show.
        let counters = side
            .ports
            .iter()
            .flat_map(|(id, _)| self.ports.get(*id).counters());
        for (name, count) in counters.filter(|(name, _)| name.contains("dropped")) {
            *status.counters.entry(name.to_owned()).or_default() += count;
        }
        let as_bound = |(id, port): &(LinkId, GatewayPort)| GatewayPort {
            address: self.ports.local(*id).unwrap_or(port.address),
            ..port.clone()
        };
        let path = path_status(links, &self.bridge, now, id);
        status.gateway = Some(GatewayStatus {
            ports: side.ports.iter().map(as_bound).collect(),
            transport: path.transport,
            address: path.address,
            last_heard: (bound.last_heard.lock()).map(|at| now.elapsed.saturating_sub(at)),
            failure: path.failure,
        });
    }
}
