//! Which sessions the routes need, and what their states mean for the engine.
//!
//! A peer whose bundles go by a session has its link down while that session is not established,
//! just as if the operator had said so: its SAFE timers stand still. They also do while a long
//! transfer to or from it is under way, since no PDU can overtake that.

use std::collections::{HashMap, HashSet};

use bp_safe_bpsec::NodeId;

use super::Shared;
use super::links::Links;
use crate::link::Hop;
use crate::settings::Transport;

#[derive(Default)]
pub(super) struct Sessions {
    /// The sessions on which each such peer is reached and heard, and the reverse.
    hops: HashMap<NodeId, Vec<Hop>>,
    peers: HashMap<Hop, HashSet<NodeId>>,
    /// The peers whose timers stand still, and for each whether its session is established.
    pub(super) paused: HashMap<NodeId, bool>,
    /// Set when the routes, or the address of a name in them, have changed.
    pub(super) is_stale: bool,
}

/// The sessions that have something to tell, and for each whether its state has changed.
pub(super) type News = HashMap<Hop, bool>;

impl Shared {
    /// Acts on what has happened to the routes and to the sessions.
    pub(super) fn follow_sessions(&self) {
        let news = std::mem::take(&mut *self.news.lock());
        let links = &mut *self.links.lock();
        if std::mem::take(&mut links.sessions.is_stale) {
            self.plan_sessions(links);
        }
        for (hop, has_changed) in news {
            links.wake(hop);
            if has_changed && !self.ports.is_reserved(hop.link) {
                self.note_change(links, hop);
            }
        }
    }

    /// Opens a session to each address of a route, and keeps it open. The other side may have no
    /// way to call us, and the state of the link should be known before it is needed.
    fn plan_sessions(&self, links: &mut Links) {
        let (addresses, routes) = (&links.addresses, &links.addresses.routes);
        let mut calls: HashMap<_, Vec<_>> = HashMap::new();
        let mut to_any_peer = Vec::new();
        for (transport, remote, node) in routes.calls() {
            if let Some(link) = self.ports.choose(transport, remote) {
                let hop = Hop::new(link, remote);
                to_any_peer.extend(node.is_none().then_some(hop));
                calls.entry(hop).or_default().extend(node);
            }
        }
        calls.extend(to_any_peer.into_iter().map(|hop| (hop, Vec::new())));
        calls.extend(self.agent_session(links).map(|hop| (hop, Vec::new())));
        self.ports.streams.retire(|hop| calls.contains_key(hop));
        for (hop, expected) in calls {
            self.ports.get(hop.link).call(hop, expected);
        }
        let known = routes.named_peers().chain(addresses.contacts.peers());
        let peers: HashSet<_> = known.chain(links.sessions.hops.keys()).cloned().collect();
        peers.iter().for_each(|peer| self.track(links, peer));
    }

    fn note_change(&self, links: &mut Links, hop: Hop) {
        let streams = &self.ports.streams;
        if let Some(node) = streams.session(hop).and_then(|session| session.node) {
            self.rejoin(links, &node, hop);
        }
        for peer in links.sessions.peers.get(&hop).cloned().unwrap_or_default() {
            // It may have called again before we saw that its earlier session was dead.
            if streams.session(hop).is_none() {
                for other in streams.opened_by(&peer) {
                    self.rejoin(links, &peer, other);
                }
            }
            self.track(links, &peer);
        }
    }

    /// Takes `hop` for the session of a peer that has lost its own. Without TLS anyone can give a
    /// node ID, so the session must come from where the peer's authentic traffic last did.
    fn rejoin(&self, links: &mut Links, peer: &NodeId, hop: Hop) {
        let (streams, contacts) = (&self.ports.streams, &mut links.addresses.contacts);
        let Some(before) = contacts.get(peer).map(|contact| contact.origin) else {
            return;
        };
        let is_authentic = streams.session(hop).is_some_and(|session| session.tls);
        let is_plausible = !before.relayed && before.hop.remote.ip() == hop.remote.ip();
        if before.hop.link.transport == Transport::Tcpcl
            && !self.ports.is_reserved(hop.link)
            && (is_authentic || is_plausible)
            && !streams.is_open(before.hop)
            && streams.is_open(hop)
        {
            contacts.rejoin(peer, hop);
            self.moved(links, peer, before.hop);
        }
    }

    /// Notes that `peer` is no longer heard on `before`.
    pub(super) fn moved(&self, links: &mut Links, peer: &NodeId, before: Hop) {
        links.wake(before);
        // Those behind a relay have moved with it.
        let others = links.sessions.peers.get(&before).cloned();
        for peer in others.iter().flatten().chain([peer]) {
            self.track(links, peer);
        }
    }

    /// Tells the engine if the session that `peer` depends on has come or gone, or is held up.
    pub(super) fn track(&self, links: &mut Links, peer: &NodeId) {
        let (addresses, sessions) = (&links.addresses, &mut links.sessions);
        let is_peer = addresses.routes.is_peer(peer);
        let path = addresses.routes.path(peer).filter(|_| is_peer);
        let contact = addresses.contacts.get(peer).filter(|_| is_peer);
        let hops = [
            path.and_then(|path| addresses.hop(&path)),
            contact.map(|contact| contact.origin.hop),
        ];
        let hops = hops.map(|hop| hop.filter(|it| it.link.transport.has_sessions()));
        for before in sessions.hops.remove(peer).unwrap_or_default() {
            if let Some(peers) = sessions.peers.get_mut(&before)
                && peers.remove(peer)
                && peers.is_empty()
            {
                sessions.peers.remove(&before);
            }
        }
        for hop in hops.into_iter().flatten() {
            sessions.hops.entry(peer.clone()).or_default().push(hop);
            sessions.peers.entry(hop).or_default().insert(peer.clone());
        }
        let streams = &self.ports.streams;
        let is_open = hops[0].is_none_or(|hop| streams.is_open(hop));
        let is_up = is_open && !hops.into_iter().flatten().any(|hop| streams.is_busy(hop));
        let has_changed = match is_up {
            true => sessions.paused.remove(peer).is_some(),
            false => sessions.paused.insert(peer.clone(), is_open).is_none(),
        };
        if has_changed && !addresses.down.contains(peer) {
            drop(self.driver.tell_link(peer.clone(), is_up));
        }
    }
}
