//! What the host tells the engine: who this node is, and what it may agree with whom.

mod authentication;
mod defaults;
mod plan;
mod validate;

use std::borrow::Cow;
use std::time::Duration;

use bp_safe_bpsec::{Eid, Interval, NodeId, Peers, Policy, Selector};

pub use authentication::Authentication;
pub(crate) use authentication::method_for;
pub(crate) use plan::{Fingerprint, Plan, Rule, selector_digest};
pub use validate::ConfigError;

use crate::wire::proposal::Wire;

/// The service name of a SAFE endpoint in the dtn scheme.
const DTN_SERVICE: &str = "safe";

/// The SAFE endpoint of `node`, with `service` as its number in the ipn scheme.
pub(crate) fn safe_endpoint(node: &NodeId, service: u32) -> Eid {
    node.endpoint(service, DTN_SERVICE)
}

/// The settings of one node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// This node.
    pub node: NodeId,
    /// The ipn service number of this node's SAFE endpoint. Default 99.
    pub service: u32,
    /// What this node announces in Capability Indication.
    pub capabilities: Capabilities,
    /// The lengths of the identifiers and nonces that this node draws.
    pub identifier_lengths: IdentifierLengths,
    /// The most operations that are reserved in the store ahead of use, per SA. A restart counts
    /// what is left of them as used. Default 2^20.
    pub counter_reserve: u64,
    /// The peers. An entry for one node goes before any pattern, and patterns are tried in order.
    pub peers: Vec<PeerConfig>,
}

impl Config {
    /// Default settings, with no peers.
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            service: 99,
            capabilities: Capabilities::default(),
            identifier_lengths: IdentifierLengths::default(),
            counter_reserve: 1 << 20,
            peers: Vec::new(),
        }
    }

    /// This node's SAFE endpoint: the source of every PDU that it sends.
    pub fn endpoint(&self) -> Eid {
        safe_endpoint(&self.node, self.service)
    }

    /// The policies to give to [`DataPlane::set_policies`](bp_safe_bpsec::DataPlane::set_policies).
    pub fn policies(&self) -> Vec<(Peers, Vec<Policy>)> {
        self.peers
            .iter()
            .map(|peer| {
                let policies = self.policies_of(peer);
                let mut traffic: Vec<_> = policies.iter().map(|p| p.traffic.clone()).collect();
                let is_demanded = peer.auth.demands_hybrid();
                (traffic.iter_mut()).for_each(|policy| policy.needs_hybrid_keys = is_demanded);
                (peer.nodes.clone(), traffic)
            })
            .collect()
    }
}

/// The items of Capability Indication (draft §5.2).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// Concurrent activities (CAS), 2 to 1024. Default 1024.
    pub concurrent_activities: u16,
    /// EID scheme code points (ESS). Default dtn and ipn.
    pub schemes: Vec<u64>,
    /// BPSec context ids (BCS). Default 1, 2 and 3.
    pub contexts: Vec<i64>,
}

impl Default for Capabilities {
    fn default() -> Self {
        Self {
            concurrent_activities: 1024,
            schemes: vec![1, 2],
            contexts: vec![1, 2, 3],
        }
    }
}

/// Lengths in bytes. Short identifiers save bytes, but are easier to guess and run out sooner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IdentifierLengths {
    /// EDHOC connection identifiers, which are also the primary SAIs: 1 to 64. Default 8.
    pub connection: usize,
    /// Secondary SAIs: 1 to 64. Default 8.
    pub sai: usize,
    /// Additional random nonces (ARN): 1 to 256. Default 16.
    pub nonce: usize,
}

impl Default for IdentifierLengths {
    fn default() -> Self {
        Self {
            connection: 8,
            sai: 8,
            nonce: 16,
        }
    }
}

/// The settings for one peer, or for every node that matches a pattern.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerConfig {
    /// Whom this entry admits.
    pub nodes: Peers,
    /// How both sides prove who they are.
    pub auth: Authentication,
    /// The ipn service number of the peer's SAFE endpoint. By default the same as ours.
    pub service: Option<u32>,
    /// The expected round-trip time, queueing included. Default 2 s.
    pub rtt: Duration,
    /// When this node starts the handshake. Nodes admitted by a pattern are always on demand.
    pub start: Start,
    /// How many copies of each PDU are sent, 1 to 16. Default 1.
    pub repeat: u8,
    /// Pads what a PDU encrypts to a multiple of this many bytes. Default none.
    pub padding: Option<usize>,
    /// The largest PDU to send, 256 to 65,000 bytes. A single message that is larger still goes,
    /// alone. Default 32,768.
    pub max_pdu: usize,
    /// The form in which SAs are proposed.
    pub wire: Wire,
    /// How long old receive keys are kept once the peer has stopped using them. Default 7 days.
    pub retain: Duration,
    /// When the primary SA is rekeyed; operations are PDUs sent. Default 7 days.
    pub rekey: Lifetime,
    /// The age at which a primary SA is replaced by a new handshake. Default never.
    pub reauthenticate: Option<Duration>,
    /// Unanswered retransmissions after which the primary SA is given up, 1 to 1000. Default 16.
    pub patience: u32,
    /// While a primary SA is usable, a small PDU is sent whenever none has been for this long, at
    /// least 100 ms. It keeps a NAT open, shows the peer our address, and makes a peer that has lost
    /// its state call back. Default none.
    pub keepalive: Option<Duration>,
    /// The secondary SAs to hold. When empty, see [`effective_policies`](Self::effective_policies).
    pub policies: Vec<SaPolicy>,
}

impl PeerConfig {
    /// Default settings.
    pub fn new(nodes: Peers, auth: Authentication) -> Self {
        const WEEK: Duration = Duration::from_secs(7 * 86_400);
        Self {
            nodes,
            auth,
            service: None,
            rtt: Duration::from_secs(2),
            start: Start::Boot,
            repeat: 1,
            padding: None,
            max_pdu: 32_768,
            wire: Wire::Standard,
            retain: WEEK,
            rekey: Lifetime::of_age(WEEK),
            reauthenticate: None,
            patience: 16,
            keepalive: None,
            policies: Vec::new(),
        }
    }

    /// The configured policies or, if there are none, one named `default` that encrypts payloads
    /// end to end, from the whole of `local` to the whole peer. [`Config::policies_of`] also fits
    /// their default algorithms to the other settings.
    pub fn effective_policies(&self, local: &NodeId) -> Cow<'_, [SaPolicy]> {
        if !self.policies.is_empty() {
            return Cow::Borrowed(&self.policies);
        }
        let remote = match &self.nodes {
            Peers::Node(node) => Selector::Node(node.clone()),
            Peers::Pattern(pattern) => Selector::Pattern(pattern.clone()),
        };
        let traffic = Policy::new("default", Selector::Node(local.clone()), remote);
        Cow::Owned(vec![SaPolicy::new(traffic)])
    }
}

/// When a node starts Initial Authentication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// As soon as the engine runs.
    Boot,
    /// At the first bundle that needs an SA, or on the peer's move.
    OnDemand,
}

/// One secondary SA, or a chain of them, that this node wants with a peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SaPolicy {
    /// Which bundles are protected, and how.
    pub traffic: Policy,
    /// When the SA is rekeyed. Default 24 hours.
    pub rekey: Lifetime,
    /// When the SA is valid. Default always.
    pub validity: Validity,
    /// The algorithms are a default, which [`Config::policies_of`] may fit to the other settings.
    /// True if they are those of [`Policy::new`].
    pub default_protect: bool,
}

impl SaPolicy {
    /// Default lifetime and validity.
    pub fn new(traffic: Policy) -> Self {
        let algorithms = traffic.protect.iter().map(|p| &p.algorithm);
        Self {
            default_protect: algorithms.eq(Policy::DEFAULT_PROTECT),
            traffic,
            rekey: Lifetime::of_age(Duration::from_secs(86_400)),
            validity: Validity::Always,
        }
    }
}

/// Rekey triggers: the first one reached starts a rekey, and the key stays in use until that ends.
/// Half of the algorithm's hard limit is always a trigger too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lifetime {
    /// The age by which the key should have been replaced.
    pub age: Option<Duration>,
    /// Operations under the sending key.
    pub operations: Option<u64>,
    /// Bytes under the sending key.
    pub bytes: Option<u64>,
}

impl Lifetime {
    /// Rekeys by age alone.
    pub fn of_age(age: Duration) -> Self {
        Self {
            age: Some(age),
            ..Self::default()
        }
    }
}

/// The validity intervals (draft §6.9) that a policy asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Validity {
    /// One SA, for all time.
    Always,
    /// One SA, for this interval.
    Interval(Interval),
    /// One SA for each period, counted from the DTN epoch, so that keys change with no exchange.
    Chain {
        /// The length of each SA's interval, at least one second.
        period: Duration,
        /// How many future SAs are held beside the current one, 1 to 1000.
        ahead: u32,
    },
}
