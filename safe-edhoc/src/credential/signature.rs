//! The signatures of CAs, checked by `bp-safe-crypto` on behalf of `webpki`.

use bp_safe_crypto::HashAlg::{self, Sha256, Sha384, Sha512};
use bp_safe_crypto::KeyType::{self, Ed25519, P256, P384};
use bp_safe_crypto::PublicKey;
use bp_safe_crypto::pkix::{RsaKey, RsaPadding};
use der::asn1::UintRef;
use der::{Decode, Encode, Tag};
use pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id};

use super::asn1::{self, IntegerPair, KeyInfo, Signed};
use super::certificate::Certificate;
use super::error::Fault;
use super::key;
use super::stand_in::StandIn;

/// What [`ALGORITHMS`] holds, in words.
pub(super) const SUPPORTED: &str =
    "ECDSA on P-256 or P-384, Ed25519, or RSA of 2048 to 8192 bits, with SHA-256, -384 or -512";

#[derive(Clone, Copy, Debug)]
enum Scheme {
    Ecdsa(KeyType, HashAlg),
    Ed25519,
    Rsa(RsaPadding, HashAlg),
}

/// A signature algorithm with a type of key.
#[derive(Debug)]
struct Algorithm(AlgorithmIdentifier, Scheme);

const ALGORITHMS: &[Algorithm] = &[
    Algorithm(alg_id::ECDSA_SHA256, Scheme::Ecdsa(P256, Sha256)),
    Algorithm(alg_id::ECDSA_SHA384, Scheme::Ecdsa(P256, Sha384)),
    Algorithm(alg_id::ECDSA_SHA512, Scheme::Ecdsa(P256, Sha512)),
    Algorithm(alg_id::ECDSA_SHA256, Scheme::Ecdsa(P384, Sha256)),
    Algorithm(alg_id::ECDSA_SHA384, Scheme::Ecdsa(P384, Sha384)),
    Algorithm(alg_id::ECDSA_SHA512, Scheme::Ecdsa(P384, Sha512)),
    Algorithm(alg_id::ED25519, Scheme::Ed25519),
    Algorithm(
        alg_id::RSA_PKCS1_SHA256,
        Scheme::Rsa(RsaPadding::Pkcs1, Sha256),
    ),
    Algorithm(
        alg_id::RSA_PKCS1_SHA384,
        Scheme::Rsa(RsaPadding::Pkcs1, Sha384),
    ),
    Algorithm(
        alg_id::RSA_PKCS1_SHA512,
        Scheme::Rsa(RsaPadding::Pkcs1, Sha512),
    ),
    Algorithm(alg_id::RSA_PSS_SHA256, Scheme::Rsa(RsaPadding::Pss, Sha256)),
    Algorithm(alg_id::RSA_PSS_SHA384, Scheme::Rsa(RsaPadding::Pss, Sha384)),
    Algorithm(alg_id::RSA_PSS_SHA512, Scheme::Rsa(RsaPadding::Pss, Sha512)),
];

impl Scheme {
    fn key_algorithm(self) -> AlgorithmIdentifier {
        match self {
            Self::Ecdsa(P384, _) => alg_id::ECDSA_P384,
            Self::Ecdsa(..) => alg_id::ECDSA_P256,
            Self::Ed25519 => alg_id::ED25519,
            Self::Rsa(..) => alg_id::RSA_ENCRYPTION,
        }
    }

    fn verify(self, key: &[u8], message: &[u8], signature: &[u8]) -> Option<()> {
        match self {
            Self::Ecdsa(key_type, hash) => {
                let key = PublicKey::new(key_type, key).ok()?;
                let signature = ecdsa_to_raw(signature, key.as_bytes().len() / 2)?;
                key.verify_with(hash, message, &signature)
            }
            Self::Ed25519 => PublicKey::new(Ed25519, key)
                .ok()?
                .verify(message, signature),
            Self::Rsa(padding, hash) => rsa_key(key)?.verify(padding, hash, message, signature),
        }
        .ok()
    }
}

fn rsa_key(der: &[u8]) -> Option<RsaKey> {
    let pair = IntegerPair::from_der(der).ok()?;
    RsaKey::new(pair.first.as_bytes(), pair.second.as_bytes())
}

/// Whether the content of an AlgorithmIdentifier names a signature that can be checked.
pub(super) fn is_supported(algorithm: &[u8]) -> bool {
    ALGORITHMS.iter().any(|Algorithm(id, _)| **id == *algorithm)
}

/// Refuses a CA whose signatures could never be checked.
pub(super) fn check_ca_key(ca: &Certificate) -> Result<(), Fault> {
    let info = KeyInfo::from_der(&ca.key_info)?;
    let algorithm = info.algorithm.value();
    let what = if *algorithm == *alg_id::RSA_ENCRYPTION {
        if rsa_key(asn1::octets(info.key)?).is_some() {
            return Ok(());
        }
        "RSA of another size".to_owned()
    } else if ALGORITHMS
        .iter()
        .any(|Algorithm(_, scheme)| *scheme.key_algorithm() == *algorithm)
    {
        return Ok(());
    } else {
        key::describe(algorithm)
    };
    Err(Fault::Unsupported(format!(
        "a CA must use {SUPPORTED}, and this key is {what}"
    )))
}

/// Whether `signer` made `signature`. `algorithm` is the content of an AlgorithmIdentifier.
pub(super) fn is_valid(
    signer: &Certificate,
    algorithm: &[u8],
    message: &[u8],
    signature: &[u8],
) -> bool {
    KeyInfo::from_der(&signer.key_info)
        .is_ok_and(|info| is_valid_under(&info, algorithm, message, signature))
}

/// Like [`is_valid`], for a key that has no certificate.
pub(super) fn is_valid_under(
    info: &KeyInfo<'_>,
    algorithm: &[u8],
    message: &[u8],
    signature: &[u8],
) -> bool {
    ALGORITHMS.iter().any(|Algorithm(id, scheme)| {
        **id == *algorithm
            && *scheme.key_algorithm() == *info.algorithm.value()
            && scheme
                .verify(info.key.raw_bytes(), message, signature)
                .is_some()
    })
}

/// Whether `signer` signed `certificate`; `None` if its algorithm cannot be checked.
pub(super) fn has_signed(signer: &Certificate, certificate: &Certificate) -> Option<bool> {
    let signed = Signed::from_der(&certificate.der).ok()?;
    let (algorithm, der_body) = (signed.algorithm.value(), signed.body.to_der().ok()?);
    let body = certificate.native_body().unwrap_or(&der_body);
    let signature = asn1::octets(signed.signature).ok()?;
    is_supported(algorithm).then(|| is_valid(signer, algorithm, body, signature))
}

/// One algorithm, for the validation of one path.
#[derive(Debug)]
pub(super) struct Verifier<'a> {
    algorithm: &'static Algorithm,
    certificates: &'a [StandIn<'a>],
}

impl<'a> Verifier<'a> {
    /// Every algorithm, for a path among `certificates`.
    pub(super) fn all(certificates: &'a [StandIn<'a>]) -> Vec<Self> {
        ALGORITHMS
            .iter()
            .map(|algorithm| Self {
                algorithm,
                certificates,
            })
            .collect()
    }
}

impl SignatureVerificationAlgorithm for Verifier<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let mut certificates = self.certificates.iter();
        let message = certificates
            .find_map(|c| c.signed_for(message, signature))
            .ok_or(InvalidSignature)?;
        self.algorithm
            .1
            .verify(key, message, signature)
            .ok_or(InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.1.key_algorithm()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.0
    }
}

/// Turns an ECDSA-Sig-Value into r and s of `width` bytes each, if they fit.
pub(super) fn ecdsa_to_raw(der: &[u8], width: usize) -> Option<Vec<u8>> {
    let pair = IntegerPair::from_der(der).ok()?;
    let mut raw = Vec::with_capacity(2 * width);
    for number in [pair.first.as_bytes(), pair.second.as_bytes()] {
        raw.resize(raw.len() + width.checked_sub(number.len())?, 0);
        raw.extend_from_slice(number);
    }
    Some(raw)
}

/// Reverses [`ecdsa_to_raw`].
pub(super) fn ecdsa_to_der(raw: &[u8]) -> der::Result<Vec<u8>> {
    if raw.is_empty() || !raw.len().is_multiple_of(2) {
        return Err(Tag::Integer.length_error().into());
    }
    let (r, s) = raw.split_at(raw.len() / 2);
    IntegerPair {
        first: UintRef::new(r)?,
        second: UintRef::new(s)?,
    }
    .to_der()
}
