//! SAFE bundles (draft section 4.5): PDUs on their way to and from the engine.

use std::net::SocketAddr;
use std::time::Duration;

use bp_safe_bpsec::{Bundle, BundleBuilder, Eid, NodeId, Peers, Timestamp};
use bp_safe_core::{Config, Now, Transmit};
use bp_safe_crypto::HashAlg;
use foldhash::HashMap;

use super::{Node, Wake};
use crate::error::{Discard, Error};
use crate::store::StoreError;

/// The bytes of PDUs that may wait for the engine.
pub(super) const PDU_QUEUE: usize = 16 << 20;

/// The largest PDU that is queued. The engine's own are at most 65,000 bytes, unless a single
/// message is larger.
pub(crate) const MAX_PDU: usize = 1 << 20;

/// How many of the latest PDUs are recognised as the engine's own.
pub(super) const EMITTED: usize = 1 << 16;

/// For how many peers the origin of an unauthenticated PDU is remembered.
pub(super) const ORIGINS: usize = 1 << 14;

/// A SAFE bundle lives this long at least, so that relays whose clocks are off still carry it.
const MIN_LIFETIME: Duration = Duration::from_secs(86_400);
const LIFETIME_IN_RTTS: u32 = 8;

/// The bundle flag that asks the application for an acknowledgement (RFC 9171 section 4.2.3).
pub(crate) const ACKNOWLEDGEMENT_REQUESTED: u64 = 0x20;

/// The payload of a bundle that was addressed to the SAFE endpoint.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pdu {
    /// The bundle's source.
    pub source: Eid,
    /// The bundle's destination.
    pub destination: Eid,
    /// The bundle's creation timestamp. It is logged, but nothing authenticates it, so the engine
    /// orders messages by their own indexes.
    pub timestamp: Timestamp,
    /// The payload.
    pub data: Vec<u8>,
    /// The address that it came from, if known. Each source and address gets its own share of the
    /// engine's time, so that PDUs forged in a peer's name do not crowd out the peer's own.
    pub origin: Option<SocketAddr>,
}

impl Pdu {
    /// A PDU of unknown origin.
    pub fn new(source: Eid, destination: Eid, timestamp: Timestamp, data: Vec<u8>) -> Self {
        Self {
            source,
            destination,
            timestamp,
            data,
            origin: None,
        }
    }

    /// The PDU in a whole bundle.
    pub fn from_bundle(bundle: &Bundle<'_>) -> Self {
        Self::new(
            bundle.source().clone(),
            bundle.destination().clone(),
            bundle.timestamp(),
            bundle.payload().to_vec(),
        )
    }
}

/// Identifies a PDU together with its destination.
pub(super) type Fingerprint = [u8; 16];

pub(super) fn fingerprint(destination: &Eid, pdu: &[u8]) -> Fingerprint {
    let digest = HashAlg::Sha256.digest(&[&destination.to_cbor(), pdu]);
    std::array::from_fn(|index| digest[index])
}

/// Something for each entry of a configuration: a node's own entry, or else the first pattern's.
pub(crate) struct ByPeer<T> {
    nodes: HashMap<NodeId, T>,
    patterns: Vec<(Peers, T)>,
}

impl<T> ByPeer<T> {
    pub(crate) fn get(&self, node: &NodeId) -> Option<&T> {
        let by_pattern = || self.patterns.iter().find(|(peers, _)| peers.contains(node));
        self.nodes
            .get(node)
            .or_else(|| by_pattern().map(|(_, value)| value))
    }
}

impl<T> FromIterator<(Peers, T)> for ByPeer<T> {
    fn from_iter<I: IntoIterator<Item = (Peers, T)>>(entries: I) -> Self {
        let (mut nodes, mut patterns) = (HashMap::default(), Vec::new());
        for (peers, value) in entries {
            match peers {
                Peers::Node(node) => drop(nodes.entry(node).or_insert(value)),
                Peers::Pattern(_) => patterns.push((peers, value)),
            }
        }
        Self { nodes, patterns }
    }
}

pub(super) fn round_trips(config: &Config) -> ByPeer<Duration> {
    config
        .peers
        .iter()
        .map(|peer| (peer.nodes.clone(), peer.rtt))
        .collect()
}

impl Node {
    /// Queues a PDU for the next [`work`](Self::work). When the queue is full, the source with the
    /// most in it loses its newest.
    pub fn handle_pdu(&self, pdu: Pdu) -> Result<(), Discard> {
        let well_formed = pdu.destination == self.endpoint
            && pdu.source.is_singleton()
            && pdu.data.len() <= MAX_PDU;
        let Some(source) = pdu.source.node().filter(|_| well_formed) else {
            return Err(self.discard(Discard::NotSafe, &[]));
        };
        // Unknown nodes share one line, however many names they use.
        let line = self.round_trip(&source).map(|_| (source, pdu.origin));
        let len = pdu.data.len();
        let dropped = self.pdus.lock().push(line, pdu, len);
        if dropped > 0 {
            self.counters.add(["pdus_dropped", "queue_full"], dropped);
            tracing::warn!(
                reason = "queue_full",
                "dropped a PDU: they come faster than the engine takes them"
            );
        }
        self.waker.wake(Wake::Work);
        Ok(())
    }

    /// The SAFE bundle for a PDU, ready for [`Stage::Forward`](crate::Stage::Forward).
    pub fn wrap(&self, now: Now, transmit: &Transmit) -> Result<Vec<u8>, Error> {
        let lifetime = self.pdu_lifetime(&transmit.peer);
        let builder = self.builder(now, &self.endpoint, &transmit.destination, lifetime)?;
        Ok(builder.build(&transmit.pdu).into_vec())
    }

    /// The lifetime of a SAFE bundle for `peer`.
    pub(crate) fn pdu_lifetime(&self, peer: &NodeId) -> Duration {
        let rtt = self.round_trip(peer).unwrap_or_default();
        rtt.saturating_mul(LIFETIME_IN_RTTS).max(MIN_LIFETIME)
    }

    /// A creation timestamp that this node has not given out, in this run or an earlier one.
    ///
    /// Its time is 0 while the date is unknown or known to be behind. Such a bundle needs a Bundle
    /// Age block, which [`BundleBuilder`] adds.
    pub fn timestamp(&self, now: Now) -> Result<Timestamp, StoreError> {
        let now = self.for_stamping(now);
        let sequence = self.sequence.next(&self.journal, now)?;
        Ok(Timestamp::new(now.dtn.unwrap_or_default(), sequence))
    }

    pub(crate) fn builder(
        &self,
        now: Now,
        source: &Eid,
        destination: &Eid,
        lifetime: Duration,
    ) -> Result<BundleBuilder, StoreError> {
        let builder = BundleBuilder::new(source.clone(), destination.clone(), self.timestamp(now)?);
        Ok(builder.lifetime(lifetime.as_millis().try_into().unwrap_or(u64::MAX)))
    }

    /// The configured round-trip time, if `node` is a peer.
    pub(crate) fn round_trip(&self, node: &NodeId) -> Option<Duration> {
        self.round_trips.lock().get(node).copied()
    }

    /// Notes where a bundle in this peer's name came from.
    pub(crate) fn claim_origin(&self, peer: NodeId, origin: SocketAddr) {
        self.origins.lock().insert(peer, origin);
    }

    /// Where the latest PDU or bundle in this peer's name came from, unless a PDU has
    /// authenticated since.
    pub(crate) fn claimed_origin(&self, peer: &NodeId) -> Option<SocketAddr> {
        self.origins.lock().get(peer).copied()
    }

    /// Whether a received bundle is for the engine. Any other for the SAFE endpoint is ordinary
    /// traffic, under ordinary policy: it asks for an acknowledgement, or is still encrypted.
    pub(crate) fn is_pdu(&self, bundle: &Bundle<'_>) -> bool {
        self.may_be_pdu(bundle) && !bundle.is_encrypted(1)
    }

    /// As [`is_pdu`](Self::is_pdu), before one-hop encryption has come off.
    pub(super) fn may_be_pdu(&self, bundle: &Bundle<'_>) -> bool {
        *bundle.destination() == self.endpoint && bundle.flags() & ACKNOWLEDGEMENT_REQUESTED == 0
    }

    /// Anyone can write our SAFE endpoint as a source, so the payload has to be the engine's too.
    pub(super) fn is_own_pdu(&self, bundle: &Bundle<'_>) -> bool {
        *bundle.source() == self.endpoint && bundle.payload().len() <= MAX_PDU && {
            let fingerprint = fingerprint(bundle.destination(), bundle.payload());
            self.emitted.lock().get(&fingerprint).is_some()
        }
    }
}
