//! Secondary security associations, as the control plane hands them over and hears back of them.

use std::borrow::Borrow;
use std::fmt;

use bp_safe_crypto::Secret;
use smallvec::SmallVec;

use crate::{DtnTime, Eid, Interval, Mode, NodeId, PolicyError, Protection, Selector};

/// Why an SA, or its identifier, cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SaError {
    /// The identifier is too long.
    #[error("an SA identifier of {0} bytes is past the limit of {max}", max = Sai::MAX_LEN)]
    LongSai(usize),
    /// The terms ask for what RFC 9172 forbids.
    #[error("the SA's terms are invalid: {0}")]
    Terms(#[from] PolicyError),
    /// A key or Base IV does not suit the algorithm.
    #[error("the key or Base IV of generation {0} has the wrong length for the SA's algorithm")]
    KeyLength(Generation),
    /// There are too many receiving keys, or two have one generation.
    #[error(
        "an SA has at most {} receiving keys, each of its own generation",
        Sa::MAX_RX_KEYS
    )]
    RxKeys,
}

/// A security association identifier. Each side chooses its own. Clones are cheap.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sai(SmallVec<[u8; 16]>);

impl Sai {
    /// The longest identifier, in bytes.
    pub const MAX_LEN: usize = 64;

    /// An identifier, which may be empty.
    pub fn new(bytes: &[u8]) -> Result<Self, SaError> {
        match bytes.len() {
            0..=Self::MAX_LEN => Ok(Self(bytes.into())),
            len => Err(SaError::LongSai(len)),
        }
    }

    /// The identifier's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Every verdict has one, and the derived form would copy it byte by byte.
impl Clone for Sai {
    #[inline]
    fn clone(&self) -> Self {
        Self(SmallVec::from_slice(&self.0))
    }
}

impl Borrow<[u8]> for Sai {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// Lower-case hex.
impl fmt::Display for Sai {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Sai {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "h'{self}'")
    }
}

/// How many times an SA had been rekeyed when a key was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Generation(pub u32);

impl fmt::Display for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What two nodes agreed that an SA is for, as this node sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// Where protection is added and removed.
    pub mode: Mode,
    /// The sources of outbound bundles, and the destinations of inbound ones.
    pub local: Selector,
    /// The destinations of outbound bundles, and the sources of inbound ones.
    pub remote: Selector,
    /// The block types to protect; 0 is the primary block.
    pub targets: Vec<u64>,
    /// The algorithm and scope.
    pub protection: Protection,
    /// When the SA applies; always, if none.
    pub validity: Option<Interval>,
}

impl Terms {
    /// Terms from all their parts.
    pub fn new(
        mode: Mode,
        local: Selector,
        remote: Selector,
        targets: Vec<u64>,
        protection: Protection,
        validity: Option<Interval>,
    ) -> Self {
        Self {
            mode,
            local,
            remote,
            targets,
            protection,
            validity,
        }
    }
}

/// The key of one direction and generation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Key {
    /// The key's generation.
    pub generation: Generation,
    /// As long as [`Algorithm::key_len`](crate::Algorithm::key_len).
    pub key: Secret,
    /// As long as [`Algorithm::base_iv_len`](crate::Algorithm::base_iv_len), so perhaps empty.
    pub base_iv: Secret,
}

impl Key {
    /// A key from all its parts.
    pub fn new(generation: Generation, key: Secret, base_iv: Secret) -> Self {
        Self {
            generation,
            key,
            base_iv,
        }
    }
}

/// An amount of work under one key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Usage {
    /// Security operations, one for each target.
    pub operations: u64,
    /// Bytes of target data.
    pub bytes: u64,
}

/// A sending key, with the use that the control plane has set aside for it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TxKey {
    /// The key.
    pub key: Key,
    /// Use so far. The data plane counts on from here, or from its own count if that is higher.
    pub used: Usage,
    /// The data plane never goes past either figure, so a restart may carry on from them.
    pub allowed: Usage,
    /// Reaching either figure raises [`Feedback::Used`].
    pub report_at: Usage,
    /// An operation's IV counter is its number, from 1, plus this. It keeps the IVs of two runs
    /// from one copy of the state apart. [`TxKey::new`] leaves it 0.
    pub counter_offset: u64,
}

impl TxKey {
    /// A sending key from all its parts.
    pub fn new(key: Key, used: Usage, allowed: Usage, report_at: Usage) -> Self {
        Self {
            key,
            used,
            allowed,
            report_at,
            counter_offset: 0,
        }
    }
}

/// The whole state of a secondary SA that the data plane needs.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sa {
    /// The node at the other end.
    pub peer: NodeId,
    /// The name of the policy that the SA was made for. It plays no part in selection.
    pub policy: String,
    /// Identifies the SA on this node.
    pub local_sai: Sai,
    /// Identifies the SA on the peer.
    pub peer_sai: Sai,
    /// What the SA is for.
    pub terms: Terms,
    /// None while the SA may only receive.
    pub tx: Option<TxKey>,
    /// Every generation that is still accepted.
    pub rx: Vec<Key>,
    /// The keys go to an agent that runs BPSec itself. The data plane never uses them, so that
    /// the two cannot share an IV. [`Sa::new`] leaves this false.
    pub exported: bool,
}

impl Sa {
    /// The most receiving keys in an SA.
    pub const MAX_RX_KEYS: usize = 128;

    /// An SA from all its parts.
    pub fn new(
        peer: NodeId,
        policy: impl Into<String>,
        local_sai: Sai,
        peer_sai: Sai,
        terms: Terms,
        tx: Option<TxKey>,
        rx: Vec<Key>,
    ) -> Self {
        Self {
            peer,
            policy: policy.into(),
            local_sai,
            peer_sai,
            terms,
            tx,
            rx,
            exported: false,
        }
    }
}

/// What the data plane tells the control plane.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Feedback {
    /// A sending key has reached [`TxKey::report_at`], or a bundle did not fit what is allowed.
    Used {
        /// The SA's local identifier.
        sai: Sai,
        /// The key's generation.
        generation: Generation,
        /// Its use so far.
        usage: Usage,
    },
    /// A bundle has verified under a receiving key for the first time, so the peer has that key.
    Verified {
        /// The SA's local identifier.
        sai: Sai,
        /// The key's generation.
        generation: Generation,
    },
    /// An outbound bundle found no usable SA.
    NeedSa {
        /// The node to negotiate with.
        peer: NodeId,
        /// The name of the policy that covers the bundle.
        policy: String,
        /// The bundle's source.
        local: Eid,
        /// The bundle's destination.
        remote: Eid,
        /// The earliest time at which such a bundle needed the SA to be valid, if it is known.
        time: Option<DtnTime>,
    },
    /// An inbound bundle claims a key that this node lacks. Anyone can forge the claim.
    UnknownKey {
        /// The node that the bundle claims to be from.
        peer: NodeId,
    },
}
