//! Why a step fails.

use std::fmt;

use bp_safe_crypto::KeyType;

use crate::credential::CredentialError;
use crate::{ConnectionId, ErrorMessage, KeyUse, Method, Role, Suite};

/// Why a step of EDHOC failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A field is not encoded as RFC 9528 demands.
    #[error("{field} {problem}")]
    Malformed {
        /// The field, by its name in the RFC.
        field: &'static str,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// A size or count is past what the cipher suite or [`limits`](crate::limits) allows.
    #[error("{what} is {actual}, above the limit of {limit}")]
    TooLarge {
        /// What was measured.
        what: &'static str,
        /// Its size.
        actual: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// METHOD is not one of 0 to 3.
    #[error("EDHOC method {0} is not defined")]
    UnknownMethod(i64),
    /// The selected suite is not the first in SUITES_I that the responder supports.
    #[error(
        "the initiator listed cipher suites {offered:?} and selected the last, but the responder supports {supported:?}"
    )]
    WrongSuite {
        /// SUITES_I.
        offered: Vec<i64>,
        /// The responder's suites.
        supported: Vec<i64>,
    },
    /// The initiator was told to select a suite that is not in its own list.
    #[error("cipher suite {0} is selected but is not in the list of preferences")]
    SuiteNotListed(Suite),
    /// An authentication key does not suit the method and the suite.
    #[error(
        "with this method and cipher suite {suite} the {role} needs a key of type {expected}, but has {actual}"
    )]
    WrongKeyType {
        /// Whose key it is.
        role: Role,
        /// The selected suite.
        suite: Suite,
        /// The type that is needed.
        expected: KeyType,
        /// The type in the credential.
        actual: KeyType,
    },
    /// A credential does not allow its key the use that the method makes of it.
    #[error(
        "the method uses the {role}'s key for {needed}, which its certificate's key usage does not allow"
    )]
    WrongKeyUse {
        /// Whose key it is.
        role: Role,
        /// What the method does with the key.
        needed: KeyUse,
    },
    /// A critical EAD item has a label that the application does not know.
    #[error("critical EAD item {0} is not understood")]
    CriticalEad(i64),
    /// The application does not trust the peer's credential.
    #[error(transparent)]
    Credential(#[from] CredentialError),
    /// The message with this number does not decrypt: it is damaged, or of another session.
    #[error("message_{0} does not decrypt: it is damaged or belongs to another session")]
    Decryption(u8),
    /// The signature or MAC of the party in this role is wrong.
    #[error(
        "the {0}'s signature or MAC does not verify: the message was changed, or the two sides hold different credentials"
    )]
    Authentication(Role),
    /// An error message came in place of the expected one. Anyone could have sent it.
    #[error("the peer reports: {0}")]
    Peer(ErrorMessage),
    /// A saved state is of a format that this release does not know.
    #[error("the saved EDHOC state has format version {0}, which this release cannot read")]
    UnknownVersion(i64),
    /// A primitive refused its input, such as an invalid point, or a key provider failed.
    #[error(transparent)]
    Crypto(#[from] bp_safe_crypto::Error),
    /// A hybrid suite is selected with a method that has a static Diffie-Hellman key.
    #[error("cipher suite {suite} allows only method 0, and not method {method}")]
    WrongMethod {
        /// The method in message_1.
        method: Method,
        /// The selected suite.
        suite: Suite,
    },
}

impl Error {
    /// What to tell the peer, or `None` if the failure was its own error message (section 6).
    ///
    /// Error messages travel in clear, so this never quotes a credential (section 9.5).
    pub fn to_message(&self) -> Option<ErrorMessage> {
        let text = match self {
            Self::Peer(_) => return None,
            Self::WrongSuite { supported, .. } => {
                return Some(ErrorMessage::WrongSuite(supported.clone()));
            }
            Self::Credential(CredentialError::Unknown(_)) => {
                return Some(ErrorMessage::UnknownCredential);
            }
            Self::Credential(cause) => format!("the credential {}", public_reason(cause)),
            Self::Crypto(bp_safe_crypto::Error::Provider(_)) => "internal error".into(),
            _ => self.to_string(),
        };
        Some(ErrorMessage::Unspecified(text))
    }

    pub(crate) const fn malformed(field: &'static str, problem: &'static str) -> Self {
        Self::Malformed { field, problem }
    }

    pub(crate) fn check_limit(what: &'static str, actual: usize, limit: usize) -> Result<(), Self> {
        if actual > limit {
            return Err(Self::TooLarge {
                what,
                actual,
                limit,
            });
        }
        Ok(())
    }
}

/// The kind of fault in a credential, as a TLS alert would give it: with no name or date.
fn public_reason(cause: &CredentialError) -> &'static str {
    match cause {
        CredentialError::KindNotAccepted(_) => "is of a type that is not accepted",
        CredentialError::Expired { .. } => "has expired",
        CredentialError::NotYetValid { .. } => "is not valid yet",
        CredentialError::Revoked(_) => "is revoked",
        CredentialError::WrongName(_) => "names another party",
        CredentialError::UnknownIssuer { .. } => "has an unknown issuer",
        CredentialError::WrongKeyUsage(_) => "has the wrong key usage",
        _ => "is not trusted",
    }
}

/// A message was refused, and the state that was waiting for it is unchanged.
///
/// The message may be a forgery, so the caller can go on waiting (RFC 9528 section 9.7). If it
/// sends [`Error::to_message`] instead, it must drop the state (section 6).
#[derive(Debug)]
#[non_exhaustive]
pub struct Rejected<S> {
    /// The state, still usable.
    pub state: S,
    /// Why the message was refused.
    pub error: Error,
    /// C_R, if a message_2 decoded that far, to address an error message. It is not authenticated.
    pub c_r: Option<ConnectionId>,
}

impl<S> Rejected<S> {
    pub(crate) fn new(state: S, error: Error) -> Self {
        Self {
            state,
            error,
            c_r: None,
        }
    }
}

impl<S> fmt::Display for Rejected<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<S: fmt::Debug> std::error::Error for Rejected<S> {}

impl<S> From<Rejected<S>> for Error {
    fn from(rejected: Rejected<S>) -> Self {
        rejected.error
    }
}
