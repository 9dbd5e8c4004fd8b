//! What a security operation authenticates besides its target's data.

use std::borrow::Cow;
use std::fmt;

use bp_safe_cbor::{Items, WriteCbor, read_whole};
use minicbor::Decoder;
use minicbor::decode::Error;

use crate::algorithm::COSE_CONTEXT;
use crate::{Algorithm, PolicyError};

/// The scope flags of RFC 9173 sections 3.3.3 and 4.3.4.
pub(crate) mod flag {
    pub(crate) const PRIMARY: u8 = 1;
    pub(crate) const TARGET_HEADER: u8 = 2;
    pub(crate) const SECURITY_HEADER: u8 = 4;
    pub(crate) const ALL: u8 = 7;
}

/// The AAD scope of the COSE context (section 2.2.2 of its draft): blocks, each with its metadata,
/// its data or both. The default, `{0: 1, -1: 1, -2: 1}`, is the primary block and the headers of
/// the target and the security block.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CoseScope(Cow<'static, [(i64, u64)]>);

impl CoseScope {
    pub(crate) const TARGET: i64 = -1;
    pub(crate) const SECURITY_BLOCK: i64 = -2;
    pub(crate) const METADATA: u64 = 1;
    pub(crate) const DATA: u64 = 2;
    const ASSIGNED: u64 = Self::METADATA | Self::DATA;
    /// The most blocks in a scope.
    const MAX_ENTRIES: usize = 32;
    const DEFAULT: &'static [(i64, u64)] = &[(0, 1), (Self::TARGET, 1), (Self::SECURITY_BLOCK, 1)];
    const ENCODED_DEFAULT: &'static [u8] = &[0xa3, 0x00, 0x01, 0x20, 0x01, 0x21, 0x01];

    /// The deterministic CBOR encoding.
    pub fn to_cbor(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }

    /// Reads a scope that a security source may use.
    pub fn from_cbor(bytes: &[u8]) -> Result<Self, PolicyError> {
        let scope = Self::received(bytes).map_err(|error| PolicyError::Scope(error.to_string()))?;
        let is_allowed = |&(key, flags): &(i64, u64)| match key {
            Self::SECURITY_BLOCK..=0 => flags == Self::METADATA,
            _ => key > 0 && (1..=Self::ASSIGNED).contains(&flags),
        };
        match scope.0.iter().find(|entry| !is_allowed(entry)) {
            Some((key, flags)) => Err(PolicyError::Scope(format!(
                "{key}: {flags} is not allowed; keys -2, -1 and 0 take 1, and block numbers 1, 2 or 3"
            ))),
            None => Ok(scope),
        }
    }

    /// Reads a scope as an acceptor does: flags that are not assigned stay, since they are
    /// authenticated.
    pub(crate) fn received(bytes: &[u8]) -> Result<Self, Error> {
        if bytes == Self::ENCODED_DEFAULT {
            return Ok(Self::default());
        }
        read_whole(bytes, Self::decode)
    }

    fn decode(d: &mut Decoder<'_>) -> Result<Self, Error> {
        let mut entries = Vec::new();
        let mut map = Items::open_map(d)?;
        while map.next(d)? {
            let (key, flags) = (d.i64()?, d.u64()?);
            if entries.len() == Self::MAX_ENTRIES || entries.iter().any(|&(other, _)| other == key)
            {
                return Err(Error::message(
                    "a key is repeated, or there are more than 32",
                ));
            }
            entries.push((key, flags));
        }
        // The order of deterministic CBOR: block numbers upward, then the special keys downward.
        entries.sort_unstable_by_key(|&(key, _)| (key < 0, key.unsigned_abs()));
        Ok(Self(entries.into()))
    }

    /// Keys and their flags, in the order of the AAD.
    pub(crate) fn entries(&self) -> &[(i64, u64)] {
        &self.0
    }

    /// The numbers of the blocks whose data is in the scope.
    pub(crate) fn blocks_with_data(&self) -> impl Iterator<Item = u64> {
        let with_data = self.0.iter().filter(|(_, flags)| flags & Self::DATA != 0);
        with_data.filter_map(|&(key, _)| key.try_into().ok())
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.map(self.0.len());
        for &(key, flags) in self.0.iter() {
            out.int(key).uint(flags);
        }
    }
}

impl Default for CoseScope {
    fn default() -> Self {
        Self(Cow::Borrowed(Self::DEFAULT))
    }
}

impl fmt::Display for CoseScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.0.iter().copied()).finish()
    }
}

/// What is authenticated besides the target's data.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scope {
    /// For contexts 1 and 2, the sum of: 1, the primary block; 2, the target's header; 4, the
    /// security block's header.
    Flags(u8),
    /// For the COSE context.
    Cose(CoseScope),
}

impl Scope {
    /// Whether a received scope is this one. An acceptor ignores the flags that the COSE context
    /// has not assigned.
    #[inline]
    pub(crate) fn admits(&self, received: &Self) -> bool {
        match (self, received) {
            (Self::Cose(ours), Self::Cose(theirs)) => {
                let assigned = theirs
                    .0
                    .iter()
                    .map(|&(key, flags)| (key, flags & CoseScope::ASSIGNED));
                assigned.eq(ours.0.iter().copied())
            }
            _ => self == received,
        }
    }

    /// Whether the primary block is authenticated.
    pub(crate) fn binds_primary(&self) -> bool {
        match self {
            Self::Flags(flags) => flags & flag::PRIMARY != 0,
            Self::Cose(scope) => scope.0.iter().any(|&(key, _)| key == 0),
        }
    }

    /// Whether the header of the security block, which has this number, is authenticated.
    pub(crate) fn binds_security_block(&self, number: u64) -> bool {
        match self {
            Self::Flags(flags) => flags & flag::SECURITY_HEADER != 0,
            Self::Cose(scope) => scope
                .0
                .iter()
                .any(|&(key, _)| key == CoseScope::SECURITY_BLOCK || key.try_into() == Ok(number)),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flags(flags) => flags.fmt(f),
            Self::Cose(scope) => scope.fmt(f),
        }
    }
}

/// An algorithm and its scope: the key use that two nodes agree on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Protection {
    /// The security context and its algorithm.
    pub algorithm: Algorithm,
    /// Of the kind that the context takes.
    pub scope: Scope,
}

impl Protection {
    /// `algorithm` with the default scope: the primary block, and the headers of the target and
    /// the security block.
    pub fn new(algorithm: Algorithm) -> Self {
        let scope = match algorithm.context() {
            COSE_CONTEXT => Scope::Cose(CoseScope::default()),
            _ => Scope::Flags(flag::ALL),
        };
        Self { algorithm, scope }
    }

    /// Whether a received security block has this protection.
    #[inline]
    pub(crate) fn admits(&self, received: &Self) -> bool {
        self.algorithm == received.algorithm && self.scope.admits(&received.scope)
    }

    pub(crate) fn validate(&self) -> Result<(), PolicyError> {
        match (&self.scope, self.algorithm.context() == COSE_CONTEXT) {
            (Scope::Cose(_), true) | (Scope::Flags(0..=flag::ALL), false) => Ok(()),
            (_, true) => Err(PolicyError::Scope(format!(
                "{} takes a map, not flags",
                self.algorithm
            ))),
            (_, false) => Err(PolicyError::Scope(format!(
                "{} takes flags from 0 to 7",
                self.algorithm
            ))),
        }
    }
}

impl From<Algorithm> for Protection {
    fn from(algorithm: Algorithm) -> Self {
        Self::new(algorithm)
    }
}

/// Names the scope only if it is not the default.
impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self == Self::new(self.algorithm) {
            true => self.algorithm.fmt(f),
            false => write!(f, "{} (scope {})", self.algorithm, self.scope),
        }
    }
}
