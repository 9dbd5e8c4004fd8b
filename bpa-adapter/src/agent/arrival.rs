//! What the link hands to the agent, and what the agent learns from where it came.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use bp_safe_bpsec::{Buffer, Bundle, NodeId};
use bp_safe_core::Now;

use super::Shared;
use super::addresses::Awaited;
use super::contacts::{self, Created, Origin, Proof};
use crate::error::Discard;
use crate::link::stream::Ack;
use crate::link::{Hop, Receiver};

/// The bytes of datagrams that may wait for the worker: five seconds at the default rate.
pub(super) const INGRESS_QUEUE: usize = 64 << 20;

impl Receiver for Shared {
    fn arrived(&self, hop: Hop, bundle: Buffer) {
        let len = bundle.len();
        let dropped = self.ingress.lock().push(hop.remote, (hop, bundle), len);
        let overruns = &self.traffic.datagrams_overrun;
        if dropped > 0 {
            overruns.fetch_add(dropped, Ordering::Relaxed);
        }
    }

    fn work(&self) -> bool {
        super::worker::take_datagrams(self)
    }

    fn transferred(&self, hop: Hop, bundle: Vec<u8>, ack: Ack) {
        let len = bundle.len();
        self.transferred
            .lock()
            .push(hop.way(), (hop, bundle, ack), len);
        self.work.notify_one();
    }

    fn progressed(&self, hop: Hop) {
        self.news.lock().entry(hop).or_default();
        self.links_changed.notify_one();
    }

    fn changed(&self, hop: Hop) {
        self.news.lock().insert(hop, true);
        self.links_changed.notify_one();
    }

    fn unreadable(&self, why: Discard, bytes: &[u8]) {
        self.driver.node().discard(why, bytes);
    }

    fn refused(&self, remote: SocketAddr, error: &io::Error) {
        let why = match error.kind() {
            io::ErrorKind::ConnectionRefused => format!("nothing listens at {remote}"),
            _ => format!("the network refused a datagram for {remote}: {error}"),
        };
        tracing::info!(reason = "refused", "{why}");
        let now = self.driver.now().elapsed;
        self.links.lock().addresses.refused(remote, why, now);
    }
}

impl Shared {
    /// Notes where a bundle came from before it is verified, since the engine may have to answer:
    /// if it is a PDU, or if it is under keys that this node has lost.
    pub(super) fn claim(&self, bundle: &Bundle<'_>, hop: Hop) {
        let node = self.driver.node();
        let is_pdu = *bundle.destination() == node.endpoint();
        let source = bundle.source().node();
        let neighbour = contacts::previous_node(bundle).filter(|it| Some(it) != source.as_ref());
        let source = source.filter(|_| node.id().contains(bundle.destination()));
        let mut links = self.links.lock();
        for peer in source.into_iter().chain(neighbour) {
            let (addresses, origin) = (&mut links.addresses, Origin::of(bundle, &peer, hop));
            let is_new = addresses
                .contacts
                .get(&peer)
                .is_none_or(|it| it.origin != origin);
            if !(is_pdu || is_new) || !addresses.routes.is_peer(&peer) {
                continue;
            }
            let created = contacts::created(bundle);
            addresses.contacts.claim(peer.clone(), origin, created);
            // The engine says which PDUs deserve an answer.
            if !is_pdu {
                node.claim_origin(peer.clone(), hop.remote);
                if links.release_pdu(&Awaited::Node(peer.clone()), &peer) {
                    self.links_changed.notify_one();
                }
            }
        }
    }

    /// Notes a bundle that `peer` has protected.
    pub(super) fn verified(
        &self,
        now: Now,
        peer: &NodeId,
        bundle: &Bundle<'_>,
        hop: Hop,
        proof: Proof,
    ) {
        let traffic = (Origin::of(bundle, peer, hop), contacts::created(bundle));
        self.heard(now, peer, traffic, proof);
    }

    /// Notes authentic traffic, and follows the peer to where it came from if it is the newest.
    pub(super) fn heard(&self, now: Now, peer: &NodeId, traffic: (Origin, Created), proof: Proof) {
        let journal = &self.driver.node().journal;
        let mut links = self.links.lock();
        let addresses = &mut links.addresses;
        let Some(path) = addresses.routes.path(peer) else {
            return;
        };
        let hop = traffic.0.hop;
        let before = addresses.contacts.get(peer).map(|it| it.origin.hop);
        if !addresses.contacts.heard(journal, now, peer, traffic, proof) {
            return;
        }
        if hop.link.transport.has_sessions() {
            self.ports.streams.prove(hop);
        }
        let mut has_work = before != Some(hop);
        if has_work {
            self.moved(&mut links, peer, before.unwrap_or(hop));
        }
        let addresses = &mut links.addresses;
        if let Some(name) = path.name {
            let before = addresses.names.deadline();
            addresses.names.heard(&name, hop.remote, now.elapsed);
            has_work |= addresses.names.deadline() != before;
            has_work |= path.address.is_none() && links.unpark(&Awaited::Name(name));
        }
        let is_up = !links.addresses.down.contains(peer);
        if (is_up && links.unpark(&Awaited::Node(peer.clone()))) || has_work {
            self.links_changed.notify_one();
        }
    }
}
