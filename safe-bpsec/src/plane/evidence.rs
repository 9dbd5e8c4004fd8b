//! The record of what this node has done to one bundle.

use minicbor::{Decode, Encode};
use smallvec::SmallVec;

use super::policies::Demand;
use crate::{Algorithm, CoseScope, Mode, NodeId, Protection, Refusal, Scope, block_type};

/// How a bundle came to this node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Origin {
    /// Only its source tells whether it is this node's own.
    #[default]
    Unknown,
    Application,
    /// It holds a PDU, which protects itself from end to end.
    Engine,
    /// From this neighbour, if the convergence layer has authenticated it.
    Link(Option<NodeId>),
    /// From a link, in the name of this neighbour, whose policy the agent is to verify.
    Claimed(NodeId),
    /// From the agent behind a gateway, which has chosen this next hop or left the choice open. If
    /// the agent only relays the bundle, the checks on receiving it were made before the agent had it.
    Agent(Option<NodeId>),
}

/// One of the four interaction points.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) mode: Mode,
    pub(super) is_outbound: bool,
}

/// Protection that was added to, or verified on, every block of one type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Applied {
    pub(super) place: Place,
    pub(super) peer: NodeId,
    pub(super) protection: Protection,
    pub(super) block_type: u64,
}

/// The security operations that this node has added to one bundle, or has verified on it. It is
/// kept beside the bundle and never in it, so nothing that arrives can bring its own.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Evidence {
    pub(super) origin: Origin,
    pub(super) applied: SmallVec<[Applied; 1]>,
    /// The version of the policies under which the bundle last came to a point. This and the
    /// fields below describe that attempt only, and are not stored.
    pub(super) version: Option<u64>,
    /// The next hop for which it has passed the last outbound point.
    pub(super) next_hop: Option<NodeId>,
    pub(super) is_exported: bool,
    pub(super) missing: Option<Refusal>,
}

/// The stored form of [`Evidence`]. Nodes and COSE scopes are in their own CBOR encodings.
#[derive(Encode, Decode)]
struct Stored {
    #[n(0)]
    origin: u8,
    #[cbor(n(1), with = "minicbor::bytes")]
    neighbour: Option<Vec<u8>>,
    #[n(2)]
    applied: Vec<StoredApplied>,
}

#[derive(Encode, Decode)]
struct StoredApplied {
    #[n(0)]
    is_outbound: bool,
    #[n(1)]
    is_one_hop: bool,
    #[cbor(n(2), with = "minicbor::bytes")]
    peer: Vec<u8>,
    #[n(3)]
    block_type: u64,
    #[n(4)]
    algorithm: (i64, i64),
    #[n(5)]
    flags: Option<u8>,
    #[cbor(n(6), with = "minicbor::bytes")]
    cose_scope: Option<Vec<u8>>,
}

impl Evidence {
    /// For a bundle that holds a PDU of this node's engine. End-to-end policy does not apply to it.
    pub fn of_own_pdu() -> Self {
        Self {
            origin: Origin::Engine,
            ..Self::default()
        }
    }

    /// Whether this began as [`of_own_pdu`](Self::of_own_pdu).
    pub fn is_of_own_pdu(&self) -> bool {
        self.origin == Origin::Engine
    }

    /// For a bundle that a gateway has taken from its agent, with the next hop if the agent chose one.
    pub fn of_agent(next_hop: Option<NodeId>) -> Self {
        Self {
            origin: Origin::Agent(next_hop),
            ..Self::default()
        }
    }

    /// Whether this began as [`of_agent`](Self::of_agent).
    pub fn is_of_agent(&self) -> bool {
        matches!(self.origin, Origin::Agent(_))
    }

    /// The next hop that was given to [`of_agent`](Self::of_agent).
    pub fn agents_next_hop(&self) -> Option<&NodeId> {
        match &self.origin {
            Origin::Agent(next_hop) => next_hop.as_ref(),
            _ => None,
        }
    }

    /// The peers whose SAs have been used.
    pub fn peers(&self) -> impl Iterator<Item = &NodeId> {
        self.applied.iter().map(|applied| &applied.peer)
    }

    /// The peer whose protection of this mode has verified; of several, the payload's.
    pub fn verified_peer(&self, mode: Mode) -> Option<&NodeId> {
        let mut verified = self.at(Place {
            mode,
            is_outbound: false,
        });
        let payload = (verified.clone()).find(|it| it.block_type == block_type::PAYLOAD);
        payload.or(verified.next()).map(|applied| &applied.peer)
    }

    /// Whether protection has been verified on the blocks of this type.
    pub fn has_verified(&self, block_type: u64) -> bool {
        (self.applied.iter()).any(|it| !it.place.is_outbound && it.block_type == block_type)
    }

    /// Whether any protection has been added.
    pub fn has_added(&self) -> bool {
        self.applied.iter().any(|it| it.place.is_outbound)
    }

    /// Identifies the policies that were in force at the latest attempt.
    pub fn policy_version(&self) -> Option<u64> {
        self.version
    }

    /// Whether, at the latest attempt, an exported policy covered the bundle.
    pub fn is_exported(&self) -> bool {
        self.is_exported
    }

    /// A security block that an exported policy demanded at the latest attempt, and that the
    /// bundle did not have.
    pub fn missing(&self) -> Option<&Refusal> {
        self.missing.as_ref()
    }

    /// The form in which the evidence is stored.
    pub fn to_cbor(&self) -> Vec<u8> {
        let (origin, neighbour) = match &self.origin {
            Origin::Unknown => (0, None),
            Origin::Application => (1, None),
            Origin::Engine => (2, None),
            Origin::Link(neighbour) => (3, neighbour.as_ref().map(NodeId::to_cbor)),
            Origin::Claimed(neighbour) => (4, Some(neighbour.to_cbor())),
            Origin::Agent(next_hop) => (5, next_hop.as_ref().map(NodeId::to_cbor)),
        };
        let applied = self.applied.iter().map(StoredApplied::of).collect();
        let stored = Stored {
            origin,
            neighbour,
            applied,
        };
        // Writing to a vector cannot fail.
        minicbor::to_vec(stored).unwrap_or_default()
    }

    /// Reads what [`to_cbor`](Self::to_cbor) wrote.
    pub fn from_cbor(bytes: &[u8]) -> Option<Self> {
        let stored: Stored = minicbor::decode(bytes).ok()?;
        let origin = match (stored.origin, stored.neighbour) {
            (0, None) => Origin::Unknown,
            (1, None) => Origin::Application,
            (2, None) => Origin::Engine,
            (3, None) => Origin::Link(None),
            (3, Some(node)) => Origin::Link(Some(NodeId::from_cbor(&node).ok()?)),
            (4, Some(node)) => Origin::Claimed(NodeId::from_cbor(&node).ok()?),
            (5, None) => Origin::Agent(None),
            (5, Some(node)) => Origin::Agent(Some(NodeId::from_cbor(&node).ok()?)),
            _ => return None,
        };
        let applied = stored.applied.into_iter().map(StoredApplied::read);
        Some(Self {
            origin,
            applied: applied.collect::<Option<_>>()?,
            ..Self::default()
        })
    }

    /// The neighbour whose one-hop policy the bundle has been accepted under, or left to the agent.
    pub(super) fn neighbour(&self) -> Option<&NodeId> {
        match &self.origin {
            Origin::Claimed(neighbour) => Some(neighbour),
            _ => self.verified_peer(Mode::OneHop),
        }
    }

    pub(super) fn at(&self, place: Place) -> impl Iterator<Item = &Applied> + Clone {
        self.applied.iter().filter(move |it| it.place == place)
    }

    /// Whether the blocks of this type have had what `demand` asks for them.
    pub(super) fn meets(&self, place: Place, demand: &Demand<'_>, block_type: u64) -> bool {
        self.at(place).any(|applied| {
            applied.block_type == block_type
                && applied.peer == demand.peer
                && demand.policy.protect.contains(&applied.protection)
        })
    }

    /// Notes that `demand` has been met for one type. A type that the bundle lacks counts too,
    /// since a block that this node adds later, such as Previous Node, is not the sender's.
    pub(super) fn note(
        &mut self,
        place: Place,
        demand: &Demand<'_>,
        protection: &Protection,
        block_type: u64,
    ) {
        self.applied.push(Applied {
            place,
            peer: demand.peer.clone(),
            protection: protection.clone(),
            block_type,
        });
    }
}

impl StoredApplied {
    fn of(applied: &Applied) -> Self {
        let Protection { algorithm, scope } = &applied.protection;
        let (flags, cose_scope) = match scope {
            Scope::Flags(flags) => (Some(*flags), None),
            Scope::Cose(scope) => (None, Some(scope.to_cbor())),
        };
        Self {
            is_outbound: applied.place.is_outbound,
            is_one_hop: applied.place.mode == Mode::OneHop,
            peer: applied.peer.to_cbor(),
            block_type: applied.block_type,
            algorithm: (algorithm.context(), algorithm.code()),
            flags,
            cose_scope,
        }
    }

    fn read(self) -> Option<Applied> {
        let scope = match (self.flags, self.cose_scope) {
            (Some(flags), None) => Scope::Flags(flags),
            (None, Some(scope)) => Scope::Cose(CoseScope::from_cbor(&scope).ok()?),
            _ => return None,
        };
        let algorithm = Algorithm::from_code(self.algorithm.0, self.algorithm.1)?;
        let mode = match self.is_one_hop {
            true => Mode::OneHop,
            false => Mode::EndToEnd,
        };
        Some(Applied {
            place: Place {
                mode,
                is_outbound: self.is_outbound,
            },
            peer: NodeId::from_cbor(&self.peer).ok()?,
            protection: Protection { algorithm, scope },
            block_type: self.block_type,
        })
    }
}
