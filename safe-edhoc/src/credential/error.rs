//! Why a credential is refused.

use super::CredentialKind;

/// Why a peer's credential is not trusted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CredentialError {
    /// ID_CRED names a credential that the store does not hold: EDHOC error 3.
    #[error("unknown credential {0}")]
    Unknown(String),
    /// The peer used a kind that is not accepted from it.
    #[error("credential type {0} is not accepted from this peer")]
    KindNotAccepted(CredentialKind),
    /// The credential or ID_CRED cannot be decoded.
    #[error("malformed credential: {0}")]
    Malformed(String),
    /// The clock is not set, so validity cannot be checked.
    #[error("the clock is not set, so the certificate's validity cannot be checked")]
    NoClock,
}
