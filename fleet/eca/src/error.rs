//! Why a ceremony fails.

use std::fmt;

/// The Verifier's validation gates (section 4.1), in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Gate {
    /// The MAC of phase 1 is right.
    Mac = 1,
    /// The instance is authorized.
    Authorization,
    /// The Integrity Hash Beacon is the expected one.
    Beacon,
    /// The KEM public key is the expected one.
    KemKey,
    /// The Evidence was made within the time window.
    Time,
    /// The Evidence has all its claims, with their types and encodings.
    Schema,
    /// The identity key signed the Evidence.
    Signature,
    /// The Evidence has the Verifier's nonce.
    Nonce,
    /// The Joint Possession proof and the Attester's id are right.
    JointPossession,
    /// The Proof of Possession is right.
    ProofOfPossession,
    /// The ceremony has not been accepted before.
    Uniqueness,
}

impl Gate {
    /// All gates, in their order.
    pub const ALL: [Self; 11] = [
        Self::Mac,
        Self::Authorization,
        Self::Beacon,
        Self::KemKey,
        Self::Time,
        Self::Schema,
        Self::Signature,
        Self::Nonce,
        Self::JointPossession,
        Self::ProofOfPossession,
        Self::Uniqueness,
    ];

    /// The error code that the Verifier publishes when this gate fails.
    pub const fn code(self) -> &'static str {
        match self {
            Self::Mac => "MAC_INVALID",
            Self::Authorization => "ID_MISMATCH",
            Self::Beacon => "IHB_MISMATCH",
            Self::KemKey => "KEM_MISMATCH",
            Self::Time => "TIME_EXPIRED",
            Self::Schema => "SCHEMA_ERROR",
            Self::Signature => "SIG_INVALID",
            Self::Nonce => "NONCE_MISMATCH",
            Self::JointPossession => "KEY_BINDING_INVALID",
            Self::ProofOfPossession => "POP_INVALID",
            Self::Uniqueness => "IDENTITY_REUSE",
        }
    }

    pub(crate) fn require(self, passes: bool) -> Result<(), Error> {
        passes.then_some(()).ok_or(Error::Gate(self))
    }
}

impl fmt::Display for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "gate {} ({})", *self as u8, self.code())
    }
}

/// Why a step of a ceremony failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The Verifier refuses the Attester at this gate.
    #[error("{0} failed")]
    Gate(Gate),
    /// An artifact that no gate covers is damaged, forged or from another ceremony.
    #[error("{0} does not verify")]
    Artifact(&'static str),
    /// The caller's own input or key cannot be used.
    #[error("{0}")]
    Input(String),
}

impl From<bp_safe_crypto::Error> for Error {
    fn from(error: bp_safe_crypto::Error) -> Self {
        Self::Input(error.to_string())
    }
}
