//! Why the data plane refuses a bundle.

use crate::{BundleError, NodeId, Service};

/// Why a bundle was not protected, or not accepted. Its bytes are as they were.
///
/// Hold the bundle if [`may_succeed_later`](Self::may_succeed_later), and drop it otherwise.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The bytes are not a bundle.
    #[error("not a valid bundle: {0}")]
    Malformed(BundleError),
    /// A block's CRC is wrong.
    #[error("the bundle is damaged: {0}")]
    BadCrc(BundleError),
    /// A security block cannot be read, or breaks the rules of its context.
    #[error("a security block is invalid: {0}")]
    MalformedSecurity(&'static str),
    /// No policy covers the bundle, and that is not allowed.
    #[error("no policy covers the bundle's source and destination")]
    Uncovered,
    /// A one-hop policy covers the bundle, and the host named no next hop.
    #[error("a one-hop policy covers the bundle, but its next hop is not known")]
    UnknownNextHop,
    /// A policy covers the bundle, and it is a fragment: reassemble it first.
    #[error("security is added to whole bundles and accepted on them, not on fragments")]
    Fragment,
    /// The bundle has none of the blocks that a policy names.
    #[error("the bundle has no block of a type that its policy targets")]
    NoTarget,
    /// The policy asks, or the bundle holds, what RFC 9172 forbids.
    #[error("security operations conflict: {0}")]
    Conflict(&'static str),
    /// No SA may send the bundle yet.
    #[error("there is no usable SA with {0} yet")]
    NoSa(NodeId),
    /// The SAs have validity intervals, and the time is not known.
    #[error("the SAs with {0} have validity intervals, and the clock is not set")]
    NoClock(NodeId),
    /// The sending key has used what was set aside for it.
    #[error("the sending key for {0} has used its allowance")]
    KeyExhausted(NodeId),
    /// A block lacks the protection that policy demands.
    #[error("block {1} lacks the {0} protection that its policy demands")]
    MissingProtection(Service, u64),
    /// The protection was added by another node than the policy's peer.
    #[error("the security source is not the peer that the policy names")]
    WrongSource,
    /// The security block uses a feature that no SA can have.
    #[error("the security block uses {0}, which is not supported")]
    Unsupported(&'static str),
    /// The context or algorithm is not the one agreed.
    #[error("the security context or algorithm is not that of the SA")]
    WrongAlgorithm,
    /// The scope is not the one agreed.
    #[error("the scope is not that of the SA")]
    WrongScope,
    /// The security block names an SA that is for other traffic.
    #[error("the security block names an SA that is not for this traffic")]
    WrongSa,
    /// The bundle was created when its SA was not valid.
    #[error("the creation time is outside the SA's validity interval")]
    OutsideValidity,
    /// The key is of a generation that is no longer kept.
    #[error("the key's generation is no longer retained")]
    ExpiredKey,
    /// The key is one that this node does not have, or not yet.
    #[error("the bundle from {0} is under a key that this node does not have")]
    UnknownKey(NodeId),
    /// The key that the security block names does not verify it: the bundle was changed.
    #[error("the bundle fails verification under the key that it names")]
    BadTag,
    /// No key verifies a security block that does not name its SA. The bundle was changed, or its
    /// key has yet to come.
    #[error("no key shared with {0} verifies the bundle: it was changed, or its key has not come")]
    Unverified(NodeId),
    /// The payload is encrypted in a way that no policy accepts.
    #[error("the payload is still encrypted at its destination")]
    Undecryptable,
    /// The bundle has been accepted before.
    #[error("the bundle has been accepted before")]
    Replay,
}

/// Defines `LABELS` and `Refusal::index` from one table, so that the two cannot fall out of step.
macro_rules! labels {
    ($($variant:ident => $label:literal,)*) => {
        /// The label of each variant, in the order of [`Refusal::index`].
        pub(crate) const LABELS: [&str; [$($label),*].len()] = [$($label),*];

        impl Refusal {
            pub(crate) fn index(&self) -> usize {
                enum Index { $($variant),* }
                match self {
                    $(Self::$variant { .. } => Index::$variant as usize,)*
                }
            }
        }
    };
}

labels! {
    Malformed => "malformed",
    BadCrc => "bad_crc",
    MalformedSecurity => "malformed_security",
    Uncovered => "uncovered",
    UnknownNextHop => "unknown_next_hop",
    Fragment => "fragment",
    NoTarget => "no_target",
    Conflict => "conflict",
    NoSa => "no_sa",
    NoClock => "no_clock",
    KeyExhausted => "key_exhausted",
    MissingProtection => "missing_protection",
    WrongSource => "wrong_source",
    Unsupported => "unsupported",
    WrongAlgorithm => "wrong_algorithm",
    WrongScope => "wrong_scope",
    WrongSa => "wrong_sa",
    OutsideValidity => "outside_validity",
    ExpiredKey => "expired_key",
    UnknownKey => "unknown_key",
    BadTag => "bad_tag",
    Unverified => "unverified",
    Undecryptable => "undecryptable",
    Replay => "replay",
}

impl Refusal {
    /// The reason's stable name, which is also that of its counter.
    pub fn label(&self) -> &'static str {
        LABELS[self.index()]
    }

    /// Whether an SA, a key or the time may yet come that lets the same bundle pass.
    pub fn may_succeed_later(&self) -> bool {
        self.peer().is_some()
    }

    /// The peer whose SAs the bundle waits for, if it may succeed later.
    pub fn peer(&self) -> Option<&NodeId> {
        match self {
            Self::NoSa(peer)
            | Self::NoClock(peer)
            | Self::KeyExhausted(peer)
            | Self::UnknownKey(peer)
            | Self::Unverified(peer) => Some(peer),
            _ => None,
        }
    }
}

impl From<BundleError> for Refusal {
    fn from(error: BundleError) -> Self {
        match error.is_crc() {
            true => Self::BadCrc(error),
            false => Self::Malformed(error),
        }
    }
}
