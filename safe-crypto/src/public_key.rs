use std::fmt;
use std::sync::Arc;

use p256::elliptic_curve::sec1::ToSec1Point;

use crate::backend::Verifier;
use crate::{Curve, Error, HashAlg};

/// The kind of a long-term key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum KeyType {
    /// NIST P-256, for ES256 and for ECDH.
    P256,
    /// NIST P-384, for ES384 and for ECDH.
    P384,
    /// Ed25519, for signatures only.
    Ed25519,
    /// X25519, for key agreement only.
    X25519,
}

impl KeyType {
    /// The size of a signature in bytes, if this type signs.
    pub const fn signature_len(self) -> Option<usize> {
        match self {
            Self::X25519 => None,
            _ => Some(2 * self.secret_len()),
        }
    }

    pub(crate) const fn secret_len(self) -> usize {
        match self {
            Self::P384 => 48,
            Self::P256 | Self::Ed25519 | Self::X25519 => 32,
        }
    }

    pub(crate) const fn curve(self) -> Option<Curve> {
        match self {
            Self::P256 => Some(Curve::P256),
            Self::P384 => Some(Curve::P384),
            Self::X25519 => Some(Curve::X25519),
            Self::Ed25519 => None,
        }
    }
}

impl fmt::Display for KeyType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            Self::Ed25519 => "Ed25519",
            Self::X25519 => "X25519",
        })
    }
}

/// A long-term public key, parsed and validated once. Cheap to clone.
#[derive(Clone)]
pub struct PublicKey(Arc<Parsed>);

struct Parsed {
    key_type: KeyType,
    bytes: Vec<u8>,
    verifier: Option<Verifier>,
}

impl PublicKey {
    /// Reads a raw Ed25519 or X25519 key, or a SEC 1 point, compressed or not.
    ///
    /// Every 32-byte string is an X25519 key: those of small order are refused at key agreement.
    pub fn new(key_type: KeyType, bytes: &[u8]) -> Result<Self, Error> {
        let invalid = || Error::InvalidPublicKey(key_type);
        let bytes = validate(key_type, bytes).ok_or_else(invalid)?;
        let verifier = match key_type {
            KeyType::X25519 => None,
            _ => Some(Verifier::new(key_type, &bytes).ok_or_else(invalid)?),
        };
        Ok(Self(Arc::new(Parsed {
            key_type,
            bytes,
            verifier,
        })))
    }

    /// The kind of key.
    pub fn key_type(&self) -> KeyType {
        self.0.key_type
    }

    /// The raw key, or the uncompressed SEC 1 point, however the key was given.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// Checks an ES256, ES384 or EdDSA signature. An ECDSA signature is `r | s`, with any `s`.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> Result<(), Error> {
        let hash = match self.0.key_type {
            KeyType::P384 => HashAlg::Sha384,
            _ => HashAlg::Sha256,
        };
        self.verify_with(hash, message, signature)
    }

    /// Like [`verify`](Self::verify), for certificates, which pair any hash with any curve.
    /// Ed25519 has its own hash and ignores `hash`.
    pub fn verify_with(
        &self,
        hash: HashAlg,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), Error> {
        let verifier = self
            .0
            .verifier
            .as_ref()
            .ok_or(Error::CannotSign(self.0.key_type))?;
        verifier
            .verify(hash, message, signature)
            .ok_or(Error::BadSignature)
    }
}

/// The one encoding of a valid key. This stands outside the backends so that they cannot differ.
fn validate(key_type: KeyType, bytes: &[u8]) -> Option<Vec<u8>> {
    let is_sec1 = matches!(bytes.first(), Some(2..=4));
    match key_type {
        KeyType::P256 if is_sec1 => {
            let key = p256::PublicKey::from_sec1_bytes(bytes).ok()?;
            Some(key.to_sec1_point(false).as_bytes().to_vec())
        }
        KeyType::P384 if is_sec1 => {
            let key = p384::PublicKey::from_sec1_bytes(bytes).ok()?;
            Some(key.to_sec1_point(false).as_bytes().to_vec())
        }
        KeyType::P256 | KeyType::P384 => None,
        KeyType::Ed25519 => {
            // Anyone can sign for a key of small order.
            let key = ed25519_dalek::VerifyingKey::try_from(bytes).ok()?;
            let is_canonical = key.to_edwards().compress().as_bytes() == bytes;
            (is_canonical && !key.is_weak()).then(|| bytes.to_vec())
        }
        KeyType::X25519 => (bytes.len() == key_type.secret_len()).then(|| bytes.to_vec()),
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.key_type() == other.key_type() && self.as_bytes() == other.as_bytes()
    }
}

impl Eq for PublicKey {}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({} ", self.key_type())?;
        self.as_bytes()
            .iter()
            .try_for_each(|byte| write!(f, "{byte:02x}"))?;
        f.write_str(")")
    }
}
