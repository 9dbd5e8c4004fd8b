//! Where each path leads at present: by its route, by a host name, or by where its peer was heard.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use foldhash::{HashMap, HashSet};

use super::contacts::{Contacts, Created, Origin};
use super::names::{Name, Names};
use super::routes::{Path, Routes};
use crate::link::{Hop, Ports};
use crate::queue::Recent;
use crate::settings::Transport;

/// For how many addresses the latest ICMP error is remembered, and for how long it is shown.
const REFUSALS: usize = 1 << 12;
const REFUSAL_SHOWN: Duration = Duration::from_secs(60);

/// What a path that leads nowhere at present is waiting for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Awaited {
    /// This node's link to come up, or the node to be heard from.
    Node(NodeId),
    /// A lookup to succeed.
    Name(Name),
}

pub(super) struct Addresses {
    pub(super) ports: Arc<Ports>,
    pub(super) routes: Arc<Routes>,
    pub(super) contacts: Contacts,
    pub(super) names: Names,
    /// The nodes whose links the operator has taken down.
    pub(super) down: HashSet<NodeId>,
    /// The paths of the peers that a reload has removed, so that they can be told.
    former: HashMap<NodeId, Path>,
    refusals: Recent<SocketAddr, (String, Duration)>,
}

impl Addresses {
    pub(super) fn new(routes: Arc<Routes>, contacts: Contacts, ports: Arc<Ports>) -> Self {
        let mut names = Names::new(ports.udp_addresses());
        names.set(routes.names());
        Self {
            ports,
            routes,
            contacts,
            names,
            down: HashSet::default(),
            former: HashMap::default(),
            refusals: Recent::new(REFUSALS),
        }
    }

    pub(super) fn set_routes(&mut self, routes: Arc<Routes>) {
        for peer in self.contacts.peers() {
            if routes.is_peer(peer) {
                self.former.remove(peer);
            } else if self.routes.is_peer(peer) {
                let path = self
                    .routes
                    .path(peer)
                    .map(|path| Path { name: None, ..path });
                self.former.extend(path.map(|path| (peer.clone(), path)));
            }
        }
        self.names.set(routes.names());
        for name in routes.names() {
            if let Some(address) = self.names.address(name) {
                routes.locate(name, address);
            }
        }
        self.routes = routes;
    }

    /// The path for a PDU. One that tells a removed peer so goes where that peer was last heard,
    /// unless its route is still known.
    pub(super) fn path_of_pdu(&self, peer: &NodeId) -> Path {
        let former = self.former.get(peer).cloned();
        let path = former.or_else(|| self.routes.path(peer));
        path.unwrap_or_else(|| Path::learnt(peer))
    }

    /// Where `path` leads, whether or not its link is up.
    pub(super) fn hop(&self, path: &Path) -> Option<Hop> {
        let contacts = [&path.next_hop, &path.destination].map(|node| self.contacts.get(node));
        // A name says more than what an earlier run remembers, or than a relay's sending port.
        let learnt = contacts[0]
            .filter(|it| path.name.is_none() || (it.heard.is_some() && !it.origin.relayed));
        let Some(remote) = path.address else {
            return learnt.map(|it| it.origin.hop);
        };
        // A firewall or NAT lets an answer in only from the address and port that were called.
        let mut hops = contacts.into_iter().flatten().map(|it| it.origin.hop);
        let is_udp = path.transport == Transport::Udp && path.link.is_none();
        let called = hops.find(|hop| {
            is_udp && hop.link.transport == Transport::Udp && hop.remote.ip() == remote.ip()
        });
        let chosen = || {
            path.link
                .or_else(|| self.ports.choose(path.transport, remote))
        };
        match called {
            Some(hop) => Some(Hop { remote, ..hop }),
            None => Some(Hop::new(chosen()?, remote)),
        }
    }

    /// What was noted of the latest unverified traffic in `peer`'s name from `remote`. A flood of
    /// datagrams can displace that, and then only the address is known.
    pub(super) fn claimed(&self, peer: &NodeId, remote: SocketAddr) -> Option<(Origin, Created)> {
        self.contacts.claimed(peer, remote).or_else(|| {
            let hop = Hop::new(self.ports.choose(Transport::Udp, remote)?, remote);
            let relayed = false;
            Some((Origin { hop, relayed }, Created::default()))
        })
    }

    /// Where `path` leads, if it can be used now.
    pub(super) fn open(&self, mut path: Path) -> Result<(Hop, Path), Awaited> {
        if let Some(node) = self.down_on(&path) {
            return Err(Awaited::Node(node.clone()));
        }
        let hop = self.hop(&path).ok_or_else(|| match &path.name {
            Some(name) => Awaited::Name(Name::clone(name)),
            None => Awaited::Node(path.next_hop.clone()),
        })?;
        // The config need not say that an address is a relay's, but the relay's bundles do.
        let contact = self.contacts.get(&path.next_hop);
        path.is_direct &= contact.is_none_or(|it| !it.origin.relayed);
        Ok((hop, path))
    }

    pub(super) fn reach(&self, destination: &NodeId) -> Result<(Hop, Path), Awaited> {
        let path = self.routes.path(destination);
        self.open(path.ok_or_else(|| Awaited::Node(destination.clone()))?)
    }

    /// The node on `path` whose link the operator has taken down, if there is one.
    pub(super) fn down_on<'a>(&self, path: &'a Path) -> Option<&'a NodeId> {
        let nodes = [&path.destination, &path.next_hop];
        nodes.into_iter().find(|node| self.down.contains(node))
    }

    pub(super) fn refused(&mut self, remote: SocketAddr, why: String, now: Duration) {
        self.refusals.insert(remote, (why, now));
    }

    /// What the network has lately said about `remote`, unless the peer has been `heard` since.
    pub(super) fn refusal(
        &self,
        remote: SocketAddr,
        heard: Option<Duration>,
        now: Duration,
    ) -> Option<&str> {
        let (why, at) = self.refusals.get(&remote)?;
        (heard < Some(*at) && now < *at + REFUSAL_SHOWN).then_some(why)
    }
}
