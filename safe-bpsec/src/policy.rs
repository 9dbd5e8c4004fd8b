//! Which traffic must be protected, and how.

use std::fmt;
use std::str::FromStr;

use crate::eid::text;
use crate::{Algorithm, EidPattern, NodeId, Protection, Selector, Service, block_type};

/// Why a policy, or a part of one, cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// The text names no algorithm.
    #[error("unknown algorithm {0:?}; use one of {known}", known = algorithm_names())]
    UnknownAlgorithm(String),
    /// The text names no mode.
    #[error("unknown mode {0:?}; use end-to-end or one-hop")]
    UnknownMode(String),
    /// The scope is malformed, or of the wrong kind for its context.
    #[error("invalid scope: {0}")]
    Scope(String),
    /// No algorithm is given.
    #[error("no algorithm is listed")]
    NoProtection,
    /// The algorithms give different services.
    #[error(
        "{0} and {1} give different services; use one policy for integrity and one for confidentiality"
    )]
    MixedServices(Algorithm, Algorithm),
    /// There are no targets, or too many.
    #[error("a policy needs from 1 to {} targets", Policy::MAX_TARGETS)]
    TargetCount,
    /// A block type is listed twice.
    #[error("block type {0} is listed twice as a target")]
    RepeatedTarget(u64),
    /// Confidentiality is asked for the primary block.
    #[error(
        "the primary block cannot be encrypted (RFC 9172 section 3.8); give it an integrity policy"
    )]
    EncryptedPrimary,
    /// A security block is named as a target.
    #[error(
        "block type {0} is a security block and cannot be a target; a BIB is encrypted along with its targets"
    )]
    SecurityTarget(u64),
}

fn algorithm_names() -> String {
    let names: Vec<_> = Algorithm::ALL.iter().map(Algorithm::to_string).collect();
    names.join(", ")
}

/// Where protection is added and removed (draft section 9.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Added when an application sends, removed on delivery.
    EndToEnd,
    /// Added on forwarding, removed by the next node on reception.
    OneHop,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::EndToEnd => "end-to-end",
            Self::OneHop => "one-hop",
        })
    }
}

/// Case and surrounding spaces are ignored, and `_` or a space stands for `-`.
impl FromStr for Mode {
    type Err = PolicyError;

    fn from_str(input: &str) -> Result<Self, PolicyError> {
        let name = text::trim(input)
            .replace(['_', ' '], "-")
            .to_ascii_lowercase();
        let known = [Self::EndToEnd, Self::OneHop]
            .into_iter()
            .find(|mode| mode.to_string() == name);
        known.ok_or_else(|| PolicyError::UnknownMode(text::excerpt(input)))
    }
}

/// The nodes that a list of policies is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peers {
    /// One node.
    Node(NodeId),
    /// Every node whose ID matches, each for its own endpoints only. A node that has an entry of
    /// its own, or matches an earlier pattern, is left to that.
    Pattern(EidPattern),
}

impl Peers {
    /// Whether `node` is one of these.
    pub fn contains(&self, node: &NodeId) -> bool {
        match self {
            Self::Node(own) => own == node,
            Self::Pattern(pattern) => pattern.matches(&node.eid()),
        }
    }
}

impl fmt::Display for Peers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(node) => node.fmt(f),
            Self::Pattern(pattern) => pattern.fmt(f),
        }
    }
}

/// A demand that traffic between two sets of endpoints be protected, in both directions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// Names the policy, and the SAs made for it, to the operator.
    pub name: String,
    /// Where protection is added and removed.
    pub mode: Mode,
    /// The sources of outbound bundles, and the destinations of inbound ones.
    pub local: Selector,
    /// The destinations of outbound bundles, and the sources of inbound ones.
    pub remote: Selector,
    /// The [`block_type`]s to protect; 0 is the primary block.
    pub targets: Vec<u64>,
    /// What an SA may use, in order of preference. All give the same service.
    pub protect: Vec<Protection>,
    /// The host's agent runs BPSec for this policy, and the data plane leaves it alone.
    pub exported: bool,
    /// The engine demands hybrid keys of this peer, which a bundle that was protected under earlier
    /// policies may not have had.
    #[doc(hidden)]
    pub needs_hybrid_keys: bool,
}

impl Policy {
    /// The most block types in a policy.
    pub const MAX_TARGETS: usize = 32;

    /// The default algorithms end to end. A context of RFC 9173 comes first, since some relays
    /// drop a bundle that has any other.
    pub const DEFAULT_PROTECT: &[Algorithm] = &[
        Algorithm::BcbAes256Gcm,
        Algorithm::CoseA256Gcm,
        Algorithm::CoseA128Gcm,
    ];

    /// The default algorithms for integrity in one hop.
    pub const DEFAULT_HOP_PROTECT: &[Algorithm] = &[Algorithm::BibHmac256, Algorithm::CoseHmac256];

    /// End-to-end encryption of the payload, with [`Self::DEFAULT_PROTECT`].
    pub fn new(name: impl Into<String>, local: Selector, remote: Selector) -> Self {
        Self {
            name: name.into(),
            mode: Mode::EndToEnd,
            local,
            remote,
            targets: vec![block_type::PAYLOAD],
            protect: Self::DEFAULT_PROTECT
                .iter()
                .copied()
                .map(Protection::new)
                .collect(),
            exported: false,
            needs_hybrid_keys: false,
        }
    }

    /// If the policy lists the default algorithms: the form of that default which prefers the COSE
    /// context. End to end it holds no other context.
    pub fn cose_default(&self) -> Option<Vec<Protection>> {
        let listed = self.protect.iter().map(|protection| &protection.algorithm);
        if listed.clone().eq(Self::DEFAULT_PROTECT) {
            return Some(self.protect[1..].to_vec());
        }
        (self.mode == Mode::OneHop && listed.eq(Self::DEFAULT_HOP_PROTECT))
            .then(|| self.protect.iter().rev().cloned().collect())
    }

    /// The service that the policy demands; none if it lists no algorithm.
    pub fn service(&self) -> Option<Service> {
        self.protect
            .first()
            .map(|protection| protection.algorithm.service())
    }

    /// Refuses what RFC 9172 forbids, and what could protect nothing.
    pub fn validate(&self) -> Result<(), PolicyError> {
        let first = self
            .protect
            .first()
            .ok_or(PolicyError::NoProtection)?
            .algorithm;
        for protection in &self.protect {
            protection.validate()?;
            if protection.algorithm.service() != first.service() {
                return Err(PolicyError::MixedServices(first, protection.algorithm));
            }
        }
        validate_targets(&self.targets, first.service())
    }
}

pub(crate) fn validate_targets(targets: &[u64], service: Service) -> Result<(), PolicyError> {
    if !(1..=Policy::MAX_TARGETS).contains(&targets.len()) {
        return Err(PolicyError::TargetCount);
    }
    targets
        .iter()
        .enumerate()
        .try_for_each(|(at, &target)| match target {
            block_type::PRIMARY if service == Service::Confidentiality => {
                Err(PolicyError::EncryptedPrimary)
            }
            block_type::BIB | block_type::BCB => Err(PolicyError::SecurityTarget(target)),
            _ if targets[..at].contains(&target) => Err(PolicyError::RepeatedTarget(target)),
            _ => Ok(()),
        })
}
