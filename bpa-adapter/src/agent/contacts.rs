//! Where each peer's newest authentic traffic came from.
//!
//! No signature covers an IP header, so anyone can copy a bundle and send it from elsewhere. A peer
//! is therefore followed only on traffic that is both authentic and newer than all that came before.

use std::net::SocketAddr;
use std::time::Duration;

use bp_safe_bpsec::{Bundle, DtnTime, Eid, NodeId, block_type};
use bp_safe_core::Now;
use foldhash::HashMap;

use crate::link::{Hop, Ports};
use crate::node::journal::Journal;
use crate::node::record::{self, Kind, Table};
use crate::queue::Recent;
use crate::settings::Transport;
use crate::store::StoreError;

/// For how many pairs of peer and address the origin of unverified traffic is remembered.
const CLAIMS: usize = 1 << 14;

/// A bundle's creation time and sequence number, which order the bundles of one source.
pub(super) type Created = (DtnTime, u64);

/// How a bundle came to us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Origin {
    pub(super) hop: Hop,
    /// Its Previous Node block named a node other than the peer.
    pub(super) relayed: bool,
}

impl Origin {
    pub(super) fn of(bundle: &Bundle<'_>, peer: &NodeId, hop: Hop) -> Self {
        let relayed = previous_node(bundle).is_some_and(|node| node != *peer);
        Self { hop, relayed }
    }

    /// The stored form: the peer's address with its scheme, then ours and the word `relayed` where they apply.
    fn encode(self) -> Vec<u8> {
        let words = [
            Some(self.hop.link.transport.address(self.hop.remote)),
            self.hop.local.map(|ip| ip.to_string()),
            self.relayed.then(|| "relayed".into()),
        ];
        let words: Vec<_> = words.into_iter().flatten().collect();
        words.join(" ").into_bytes()
    }

    /// `None` if the agent has no link for it any more.
    fn decode(value: &[u8], ports: &Ports) -> Result<Option<Self>, std::net::AddrParseError> {
        let text = String::from_utf8_lossy(value);
        let after_scheme = |it: &Transport| Some((*it, text.strip_prefix(&it.address(""))?));
        let found = Transport::ALL.iter().rev().find_map(after_scheme);
        let (transport, text) = found.unwrap_or((Transport::Udp, &text));
        let addresses = text.strip_suffix(" relayed").unwrap_or(text);
        let (remote, local) = addresses.split_once(' ').unzip();
        let remote = remote.unwrap_or(addresses).parse()?;
        let local = local.map(str::parse).transpose()?;
        Ok(ports.choose(transport, remote).map(|link| Self {
            hop: Hop {
                link,
                remote,
                local,
            },
            relayed: addresses.len() < text.len(),
        }))
    }
}

pub(super) fn previous_node(bundle: &Bundle<'_>) -> Option<NodeId> {
    let block = bundle.block_of_type(block_type::PREVIOUS_NODE)?;
    Eid::from_cbor(block.data()).ok()?.node()
}

pub(super) fn created(bundle: &Bundle<'_>) -> Created {
    (bundle.timestamp().time, bundle.timestamp().sequence)
}

/// Why some traffic is known to be no copy of earlier traffic.
#[derive(Clone, Copy, Debug)]
pub(super) enum Proof {
    /// It is a PDU, and the engine has seen none that is as new. Its bundle's timestamp is not
    /// authenticated.
    Pdu,
    /// It is a bundle that the durable record of deliveries does not hold.
    Delivered,
    /// It is a bundle that the data plane has not seen since this node started.
    OneHop,
}

pub(super) struct Contact {
    pub(super) origin: Origin,
    /// When the peer was last heard, if that was in this run.
    pub(super) heard: Option<Duration>,
    /// Only a bundle that was created later moves the peer.
    newest: Created,
}

pub(super) struct Contacts {
    known: HashMap<NodeId, Contact>,
    claims: Recent<(NodeId, SocketAddr), (Origin, Created)>,
    started: Option<DtnTime>,
}

impl Contacts {
    pub(super) fn restore(now: Now, table: &Table, ports: &Ports) -> Result<Self, StoreError> {
        let mut known = HashMap::default();
        for (name, value) in table {
            if let Some(origin) = Origin::decode(value, ports).map_err(record::corrupt)? {
                let (heard, newest) = (None, Created::default());
                known.insert(
                    record::node(name)?,
                    Contact {
                        origin,
                        heard,
                        newest,
                    },
                );
            }
        }
        Ok(Self {
            known,
            claims: Recent::new(CLAIMS),
            started: now.dtn,
        })
    }

    pub(super) fn get(&self, peer: &NodeId) -> Option<&Contact> {
        self.known.get(peer)
    }

    pub(super) fn peers(&self) -> impl Iterator<Item = &NodeId> {
        self.known.keys()
    }

    /// Notes traffic in a peer's name that is yet to be verified.
    pub(super) fn claim(&mut self, peer: NodeId, origin: Origin, created: Created) {
        self.claims
            .insert((peer, origin.hop.remote), (origin, created));
    }

    /// What was noted of the latest such traffic from `remote`.
    pub(super) fn claimed(&self, peer: &NodeId, remote: SocketAddr) -> Option<(Origin, Created)> {
        self.claims.get(&(peer.clone(), remote)).copied()
    }

    /// Notes that a peer has opened a session in place of the one on which it was last heard.
    pub(super) fn rejoin(&mut self, peer: &NodeId, hop: Hop) {
        if let Some(contact) = self.known.get_mut(peer) {
            let relayed = false;
            contact.origin = Origin { hop, relayed };
        }
    }

    /// Notes authentic traffic, and says whether it was the peer's newest.
    pub(super) fn heard(
        &mut self,
        journal: &Journal,
        now: Now,
        peer: &NodeId,
        (origin, mut created): (Origin, Created),
        proof: Proof,
    ) -> bool {
        let before = self.known.get(peer).map(|it| (it.origin, it.newest));
        let newest = before.map(|(_, newest)| newest).unwrap_or_default();
        let is_newest = match proof {
            Proof::Pdu => {
                // A forged time in the future must not stop later bundles from counting.
                created = created.min((now.dtn.unwrap_or_default(), 0));
                true
            }
            Proof::Delivered => created > newest,
            Proof::OneHop => created > newest && self.started.is_some_and(|at| created.0 > at),
        };
        if !is_newest {
            if let Some(contact) = self.known.get_mut(peer) {
                contact.heard = Some(now.elapsed);
            }
            return false;
        }
        if before.is_none_or(|(before, _)| before != origin) {
            let address = origin.hop.link.transport.address(origin.hop.remote);
            tracing::info!(%peer, "the peer is heard from {address}");
            journal.write(|batch| batch.put(key(peer), origin.encode()));
        }
        let contact = Contact {
            origin,
            heard: Some(now.elapsed),
            newest: newest.max(created),
        };
        self.known.insert(peer.clone(), contact);
        true
    }
}

pub(super) fn key(peer: &NodeId) -> Vec<u8> {
    Kind::Address.key(&peer.to_cbor())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::MemoryStore;

    fn ports() -> Ports {
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let node = "ipn:1.0".parse().unwrap();
        Ports::open(vec![socket.into()], &node, None).unwrap().0
    }

    #[test]
    fn every_stored_form_of_an_origin_reads_back() {
        for text in [
            "192.0.2.1:4556",
            "[fe80::1%2]:1 fe80::2",
            "192.0.2.1:1 relayed",
            "192.0.2.1:1 192.0.2.9 relayed",
            "tcpcl://192.0.2.1:1 relayed",
            "mtcp://[::1]:1",
        ] {
            let origin = Origin::decode(text.as_bytes(), &ports()).unwrap().unwrap();
            assert_eq!(origin.encode(), text.as_bytes());
        }
        assert!(Origin::decode(b"192.0.2.1:1 other", &ports()).is_err());
    }

    #[test]
    fn only_the_newest_traffic_moves_a_peer() {
        let journal = Journal::new(Box::new(MemoryStore::new()), 0, Default::default());
        let at = |time| Now::new(Duration::ZERO, Some(DtnTime(time)));
        let mut contacts = Contacts::restore(at(100), &Table::new(), &ports()).unwrap();
        let peer: NodeId = "ipn:2.0".parse().unwrap();
        let steps = [
            (Proof::OneHop, 99, false),
            (Proof::Delivered, 99, true),
            (Proof::OneHop, 120, true),
            (Proof::Delivered, 110, false),
            (Proof::OneHop, 120, false),
            (Proof::Pdu, u64::MAX, true),
            (Proof::Delivered, 150, false),
            (Proof::Delivered, 201, true),
        ];
        for ((proof, time, moves), port) in steps.into_iter().zip(1..) {
            let text = format!("192.0.2.1:{port}");
            let origin = Origin::decode(text.as_bytes(), &ports()).unwrap().unwrap();
            contacts.heard(
                &journal,
                at(200),
                &peer,
                (origin, (DtnTime(time), 0)),
                proof,
            );
            let moved = contacts.get(&peer).is_some_and(|it| it.origin == origin);
            assert_eq!(moved, moves, "step {port}");
        }
    }
}
