//! The keys and certificates that sign, and their written forms.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use bp_safe_crypto::{HashAlg, IdentityKey, KeyType, PublicKey};
use der::asn1::{AnyRef, BitStringRef, UintRef};
use der::{Decode, Encode};

use crate::Error;

/// Writes padding, and reads Base64 with or without it.
pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The content of the AlgorithmIdentifier of a P-256 key (RFC 5480 section 2.1.1).
const P256: &[u8] = b"\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";
const SCALAR_LEN: usize = 32;

/// Whose signature makes a message trusted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Trust {
    /// An Ed25519 key.
    Key(PublicKey),
    /// This very certificate, whoever issued it and whatever its dates. It signs only exchanges.
    Certificate(Certificate),
}

/// What signing needs of an X.509 certificate: its hash and its P-256 key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    pub(crate) sha256: [u8; 32],
    pub(crate) key: PublicKey,
}

impl Certificate {
    /// Takes the SHA-256 hash of a certificate's DER encoding, and the key in it.
    pub fn new(sha256: [u8; 32], key: PublicKey) -> Result<Self, Error> {
        match key.key_type() {
            KeyType::P256 => Ok(Self { sha256, key }),
            _ => Err(NOT_P256),
        }
    }

    /// Reads a certificate in DER.
    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        let malformed = Error::Malformed("the certificate is not X.509 version 3");
        let (algorithm, point) = key_info(der).ok_or(malformed)?;
        let key = PublicKey::new(KeyType::P256, point).ok();
        let key = key.filter(|_| algorithm == P256).ok_or(NOT_P256)?;
        Self::new(sha256(&[der]), key)
    }
}

const NOT_P256: Error = Error::Unusable("the certificate's key must be a P-256 key");

/// The algorithm and the key of a certificate's SubjectPublicKeyInfo (RFC 5280 section 4.1).
fn key_info(der: &[u8]) -> Option<(&[u8], &[u8])> {
    fn fields(sequence: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
        sequence.decode_as().ok()
    }
    let body = *fields(AnyRef::from_der(der).ok()?)?.first()?;
    let [algorithm, key] = fields(*fields(body)?.get(6)?)?[..] else {
        return None;
    };
    let key: BitStringRef<'_> = key.decode_as().ok()?;
    Some((algorithm.value(), key.as_bytes()?))
}

/// Reads a key as an `integrity` attribute has it: `ed25519-BASE64`.
pub fn parse_key(text: &str) -> Result<PublicKey, Error> {
    let bytes = text.trim().strip_prefix("ed25519-");
    let bytes = bytes.and_then(|base64| BASE64.decode(base64).ok());
    let key = bytes.and_then(|bytes| PublicKey::new(KeyType::Ed25519, &bytes).ok());
    key.ok_or(Error::Unusable(
        "a key is \"ed25519-\" and then an Ed25519 public key of 32 bytes, in Base64",
    ))
}

/// Writes an Ed25519 key in the form that [`parse_key`] reads.
pub fn format_key(key: &PublicKey) -> String {
    format!("ed25519-{}", BASE64.encode(key.as_bytes()))
}

/// The refusal of a signature whose key is `offered`.
pub(crate) fn other_key(offered: &[u8]) -> Error {
    let key = PublicKey::new(KeyType::Ed25519, offered);
    Error::OtherKey(key.map_or("which is no Ed25519 key".into(), |key| format_key(&key)))
}

pub(crate) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(&HashAlg::Sha256.digest(parts));
    hash
}

/// Signs as TLS 1.3 does, so an ECDSA signature is in DER.
pub(crate) fn sign(key: &dyn IdentityKey, message: &[u8]) -> Result<Vec<u8>, Error> {
    let signature = key.sign(message);
    let signature = signature.map_err(|error| Error::Signing(error.to_string()))?;
    if key.public_key().key_type() == KeyType::Ed25519 {
        return Ok(signature);
    }
    let numbers: der::Result<Vec<_>> = signature.chunks(SCALAR_LEN).map(UintRef::new).collect();
    let encoded = numbers.and_then(|numbers| numbers.to_der());
    encoded.map_err(|error| Error::Signing(error.to_string()))
}

/// Checks what [`sign`] makes.
pub(crate) fn verify(key: &PublicKey, message: &[u8], signature: &[u8]) -> Result<(), Error> {
    let signature = match key.key_type() {
        KeyType::Ed25519 => signature.to_vec(),
        _ => scalars(signature).ok_or(Error::BadSignature)?,
    };
    let verdict = key.verify(message, &signature);
    verdict.map_err(|_| Error::BadSignature)
}

/// `r | s` of an ECDSA signature in DER.
fn scalars(der: &[u8]) -> Option<Vec<u8>> {
    let [r, s] = Vec::<UintRef<'_>>::from_der(der).ok()?[..] else {
        return None;
    };
    let mut both = Vec::new();
    for number in [r.as_bytes(), s.as_bytes()] {
        both.resize(both.len() + SCALAR_LEN.checked_sub(number.len())?, 0);
        both.extend(number);
    }
    Some(both)
}
