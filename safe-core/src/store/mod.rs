//! The engine's durable records: one for the node, one for each peer, one for each secondary SA.
//!
//! A record is a CBOR sequence that starts with [`VERSION`]. `layout.rs` lists the fields.

mod layout;

use std::collections::BTreeMap;

use bp_safe_bpsec::{NodeId, Sai};
use bp_safe_cbor::{WriteCbor, Writer};
use bp_safe_crypto::Secret;
use minicbor::Decoder;

use crate::agenda::Agenda;
use crate::calendar::Calendar;
use crate::codec::Stored;
use crate::digest::Digest;
use crate::error::RestoreError;
use crate::event::Write;
use crate::peer::{Link, Peer, Restarts, Saved, State};
use crate::sa::Secondary;
use crate::time::Tick;

/// The format version. A change to `layout.rs` or `../codec.rs` needs a new one, and a reader for
/// every older one.
const VERSION: u64 = 4;

/// The first byte of a record's key.
const NODE: u8 = 0;
const PEER: u8 = 1;
const SECONDARY: u8 = 2;

fn record(key: Vec<u8>, fill: impl FnOnce(&mut Writer)) -> Write {
    // Most records fit, which saves growing the buffer and wiping the old one.
    let mut w = Writer::with_capacity(match key.first() {
        Some(&PEER) => 1024,
        Some(&SECONDARY) => 384,
        _ => 96,
    });
    fill(w.uint(VERSION));
    let value = Some(Secret::new(w.finish()));
    Write { key, value }
}

pub(crate) fn node_record(
    node: &NodeId,
    clock: Tick,
    calendar: &Calendar,
    restarts: &Restarts,
) -> Write {
    record(vec![NODE], |w| {
        node.put(w);
        clock.put(w);
        calendar.put(w);
        restarts.put(w);
    })
}

fn peer_key(peer: &NodeId) -> Vec<u8> {
    [&[PEER], &peer.to_cbor()[..]].concat()
}

fn secondary_key(sai: &Sai) -> Vec<u8> {
    [&[SECONDARY], sai.as_bytes()].concat()
}

/// The writes that erase a peer with these secondary SAs.
pub(crate) fn erasures<'a>(
    peer: &NodeId,
    sais: impl Iterator<Item = &'a Sai>,
) -> impl Iterator<Item = Write> {
    sais.map(secondary_key)
        .chain([peer_key(peer)])
        .map(|key| Write { key, value: None })
}

/// The record of `peer` after so many restarts, and what the store holds once that is written.
pub(crate) fn peer_record(peer: &Peer, restarts: u64) -> (Write, Saved) {
    let key = peer_key(&peer.node);
    let write = match peer.state.is_empty() {
        true => Write { key, value: None },
        false => record(key, |w| {
            peer.link.put(w);
            layout::put_peer(&peer.state, &peer.agenda, w);
            (peer.plan.service, peer.plan.timeout).put(w);
            restarts.put(w);
        }),
    };
    let digest = |value: &Secret| Saved::As(Digest::of(value.expose()));
    let saved = write.value.as_ref().map_or(Saved::Absent, digest);
    (write, saved)
}

/// Adds what has changed of `peer` to `writes`. If that includes its own record, returns what the
/// store then holds.
///
/// Records that do not show the latest restart are written all together or not at all. They must
/// be written before a PDU is sent, since the restart does not say how its counters have jumped.
pub(crate) fn changes(peer: &Peer, restarts: u64, writes: &mut Vec<Write>) -> Option<Saved> {
    let (sas, (write, saved)) = (&peer.state.sas, peer_record(peer, restarts));
    let is_active = !sas.changed.is_empty() || peer.intent.last_sent.is_some();
    let is_behind = peer.restarts != restarts && peer.saved != Saved::Absent;
    let is_written = saved != peer.saved || (is_behind && is_active);
    let catching_up = (is_behind && is_written).then(|| sas.iter());
    let unchanged = catching_up.into_iter().flatten().map(|sa| &sa.local_sai);
    let unchanged = unchanged.filter(|sai| !sas.changed.contains(*sai));
    for sai in sas.changed.iter().chain(unchanged) {
        let key = secondary_key(sai);
        writes.push(match sas.get(sai) {
            Some(sa) => record(key, |w| {
                peer.node.put(w);
                sa.put(w);
            }),
            None => Write { key, value: None },
        });
    }
    writes.extend(is_written.then_some(write));
    is_written.then_some(saved)
}

/// The node's own record.
#[derive(Default)]
pub(crate) struct NodeRecord {
    /// The engine's clock.
    pub(crate) clock: Tick,
    /// The date at that time.
    pub(crate) calendar: Calendar,
    /// What is yet to be applied to the peers' records.
    pub(crate) restarts: Restarts,
}

/// One peer as it was last committed.
pub(crate) struct PeerRecord {
    /// The clock of its retransmission timers.
    pub(crate) link: Link,
    /// What had been proposed or paused.
    pub(crate) agenda: Agenda,
    /// Its handshakes and SAs.
    pub(crate) state: State,
    /// The service of its SAFE endpoint and its retransmission interval, which a node needs to tell
    /// a peer that its settings have lost.
    pub(crate) contact: Option<(u32, u64)>,
    /// How many restarts it and its SAs show.
    pub(crate) restarts: u64,
}

/// Reads what version `since` has added to the end of a record.
fn added<T: Stored + Default>(since: u64, version: u64, d: &mut Decoder<'_>) -> Option<T> {
    match version < since {
        true => Some(T::default()),
        false => T::take(d),
    }
}

/// Decodes every record of `node`, and returns its own and those of its peers.
pub(crate) fn load(
    node: &NodeId,
    records: impl IntoIterator<Item = (Vec<u8>, Secret)>,
) -> Result<(NodeRecord, BTreeMap<NodeId, PeerRecord>), RestoreError> {
    let corrupt = |what: &str| RestoreError::Corrupt(what.to_owned());
    let (mut header, mut peers, mut secondaries) = (None, BTreeMap::new(), Vec::new());
    for (key, value) in records {
        let d = &mut Decoder::new(value.expose());
        let version = match d.u64() {
            Ok(version @ 1..=VERSION) => version,
            Ok(version) if version > VERSION => return Err(RestoreError::Newer(version)),
            _ => return Err(corrupt("a record has no format version")),
        };
        let decoded = match key.split_first() {
            Some((&NODE, [])) => NodeId::take(d).and_then(|owner| {
                let record = NodeRecord {
                    clock: Stored::take(d)?,
                    calendar: added(2, version, d)?,
                    restarts: added(4, version, d)?,
                };
                header = Some((owner, record));
                Some(())
            }),
            Some((&PEER, peer)) => NodeId::from_cbor(peer).ok().and_then(|peer| {
                let link = Stored::take(d)?;
                let (state, agenda) = layout::take_peer(d)?;
                peers.insert(
                    peer,
                    PeerRecord {
                        link,
                        agenda,
                        state,
                        contact: added(2, version, d)?,
                        restarts: added(4, version, d)?,
                    },
                );
                Some(())
            }),
            Some((&SECONDARY, sai)) => NodeId::take(d)
                .zip(
                    <Box<Secondary> as Stored>::take(d).filter(|sa| sa.local_sai.as_bytes() == sai),
                )
                .map(|read| secondaries.push(read)),
            _ => None,
        };
        if decoded.is_none() || d.position() != value.len() {
            return Err(RestoreError::Corrupt(format!(
                "record {key:02x?} is faulty at byte {}",
                d.position()
            )));
        }
    }
    for (peer, sa) in secondaries {
        let peer = peers
            .get_mut(&peer)
            .ok_or_else(|| corrupt("an SA's peer has no record"))?;
        peer.state.sas.load(sa);
    }
    match header {
        Some((owner, _)) if owner != *node => Err(RestoreError::OtherNode(owner)),
        Some((_, record)) => Ok((record, peers)),
        None if peers.is_empty() => Ok((NodeRecord::default(), peers)),
        None => Err(corrupt("the node's own record is missing")),
    }
}
