//! Why a credential, key or revocation list is refused.

use super::CredentialKind;
use super::time::date;

/// Why a credential is not trusted, or a file cannot be used.
///
/// Text that came from a credential is already quoted, escaped and shortened.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CredentialError {
    /// ID_CRED names a credential that the store does not hold. This is EDHOC's error 3.
    #[error("unknown credential {0}: it is not the pinned one, nor any other that is held here")]
    Unknown(String),
    /// The peer used a kind that is not accepted from it.
    #[error("credential type {0} is not accepted from this peer")]
    KindNotAccepted(CredentialKind),
    /// The clock is not set, so a validity period cannot be checked.
    #[error(
        "the clock is not set, so the credential's validity cannot be checked: \
         set the clock, or turn the time check off"
    )]
    NoClock,
    /// The credential, or a certificate on its path, has expired.
    #[error("{subject} expired at {}", date(*not_after))]
    Expired {
        /// Which one.
        subject: String,
        /// The end of its validity, in seconds since 1970.
        not_after: u64,
    },
    /// The credential, or a certificate on its path, is not valid yet.
    #[error("{subject} is not valid until {}: check the clock", date(*not_before))]
    NotYetValid {
        /// Which one.
        subject: String,
        /// The start of its validity, in seconds since 1970.
        not_before: u64,
    },
    /// A revocation list names the certificate, or one on its path.
    #[error("{0} is revoked")]
    Revoked(String),
    /// The credential does not hold the expected name. This has the names that it does hold.
    #[error("the credential is for another node: it names {0}")]
    WrongName(String),
    /// The certificate is not pinned, and no path leads from it to a trust anchor.
    #[error(
        "unknown issuer: {subject} is not pinned, and no chain leads from its issuer {issuer} \
         to a trusted CA"
    )]
    UnknownIssuer {
        /// The certificate.
        subject: String,
        /// The name of its issuer.
        issuer: String,
    },
    /// A signature on the path is wrong.
    #[error(
        "bad signature in the chain of {0}: it is damaged, or from another CA of the same name"
    )]
    BadSignature(String),
    /// The key usage or extended key usage forbids this use.
    #[error("wrong key usage: {0}")]
    WrongKeyUsage(String),
    /// The path breaks a rule of RFC 5280 that has no variant of its own.
    #[error("invalid certificate chain: {0}")]
    InvalidPath(String),
    /// A revocation list was not signed by the CA that it names.
    #[error(
        "the CRL of {0} was not signed by that CA, or the CA may not sign CRLs: \
         if that CA has several keys, trust the certificate of each"
    )]
    BadCrl(String),
    /// The private key is not the one that the credential holds the public half of.
    #[error("the private key does not match the credential's public key")]
    KeyMismatch,
    /// The private key is protected by a passphrase.
    #[error(
        "the private key is encrypted: write a plain copy with `openssl pkey -in FILE -out NEW`, \
         and let only its owner read it"
    )]
    EncryptedKey,
    /// The input is well formed, but is not what was asked for.
    #[error("expected {expected}, but found {found}")]
    Unexpected {
        /// What was asked for.
        expected: &'static str,
        /// What is there instead.
        found: String,
    },
    /// The input cannot be decoded.
    #[error("malformed {0}")]
    Malformed(String),
    /// The input uses something that is not implemented, or is past a limit.
    #[error("unsupported {0}")]
    Unsupported(String),
}

/// An error inside a codec. It keeps other crates' error types out of the public interface.
#[derive(Debug)]
pub(super) enum Fault {
    Malformed(String),
    Unsupported(String),
}

impl Fault {
    pub(super) fn malformed(why: &str) -> Self {
        Self::Malformed(why.to_owned())
    }

    /// `what` names the thing that was being decoded or encoded.
    pub(super) fn within(self, what: &str) -> CredentialError {
        match self {
            Self::Malformed(why) => CredentialError::Malformed(format!("{what}: {why}")),
            Self::Unsupported(why) => CredentialError::Unsupported(format!("{what}: {why}")),
        }
    }
}

impl From<der::Error> for Fault {
    fn from(error: der::Error) -> Self {
        Self::Malformed(error.to_string())
    }
}

impl From<minicbor::decode::Error> for Fault {
    fn from(error: minicbor::decode::Error) -> Self {
        Self::Malformed(error.to_string())
    }
}

/// Refuses input of more than `limit` bytes, which is a whole number of KiB or MiB.
pub(super) fn check_size(bytes: &[u8], limit: usize) -> Result<(), Fault> {
    let why = match limit >> 20 {
        _ if bytes.len() <= limit => return Ok(()),
        0 => format!("it is larger than {} KiB", limit >> 10),
        mebibytes => format!("it is larger than {mebibytes} MiB"),
    };
    Err(Fault::Unsupported(why))
}

/// The characters of foreign text, or the bytes of a foreign identifier, that a message shows.
const MAX_SHOWN: usize = 80;

/// Makes foreign text safe to show.
pub(super) fn quote(text: &str) -> String {
    let shown: String = text.chars().take(MAX_SHOWN).collect();
    let more = if shown.len() < text.len() { "..." } else { "" };
    format!("{shown:?}{more}")
}

/// Shows a foreign identifier.
pub(super) fn show_hex(bytes: &[u8]) -> String {
    base16ct::lower::encode_string(&bytes[..bytes.len().min(MAX_SHOWN)])
}
