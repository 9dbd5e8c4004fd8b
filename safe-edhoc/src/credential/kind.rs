//! The ways in which a message can name or carry a credential.

use std::fmt;
use std::str::FromStr;

/// How ID_CRED_x names or carries a credential (RFC 9528 section 3.5.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum CredentialKind {
    /// An X.509 certificate named by its hash.
    X5t,
    /// An X.509 certificate sent whole, with its chain.
    X5chain,
    /// An X.509 certificate named by a URL, which is looked up locally and never fetched.
    X5u,
    /// A C509 certificate named by its hash.
    C5t,
    /// A C509 certificate sent whole, with its chain.
    C5c,
    /// A C509 certificate named by a URL, which is looked up locally and never fetched.
    C5u,
    /// A raw public key in a CWT Claims Set, named by its key id.
    Kid,
}

impl CredentialKind {
    /// Every kind.
    pub const ALL: &'static [Self] = &[
        Self::X5t,
        Self::X5chain,
        Self::X5u,
        Self::C5t,
        Self::C5c,
        Self::C5u,
        Self::Kid,
    ];

    /// The label of the COSE header parameter.
    pub(super) fn label(self) -> i64 {
        match self {
            Self::X5t => 34,
            Self::X5chain => 33,
            Self::X5u => 35,
            Self::C5t => 22,
            Self::C5c => 25,
            Self::C5u => 23,
            Self::Kid => 4,
        }
    }

    pub(super) fn is_c509(self) -> bool {
        matches!(self, Self::C5t | Self::C5c | Self::C5u)
    }

    fn name(self) -> &'static str {
        match self {
            Self::X5t => "x5t",
            Self::X5chain => "x5chain",
            Self::X5u => "x5u",
            Self::C5t => "c5t",
            Self::C5c => "c5c",
            Self::C5u => "c5u",
            Self::Kid => "kid",
        }
    }
}

impl fmt::Display for CredentialKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The text names no [`CredentialKind`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a credential type: use x5t, x5chain, x5u, c5t, c5c, c5u or kid")]
pub struct ParseKindError(String);

impl FromStr for CredentialKind {
    type Err = ParseKindError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .iter()
            .copied()
            .find(|kind| kind.name().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| ParseKindError(text.to_owned()))
    }
}
