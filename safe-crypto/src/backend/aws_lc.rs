//! The AWS-LC backend. What AWS-LC's safe interface lacks comes from the portable one.
//!
//! Only a hedged signer draws on AWS-LC's own random source.

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, ParsedPublicKey, VerificationAlgorithm,
};
use aws_lc_rs::{agreement, hmac, kem};

use super::portable;
use crate::{AeadAlg, Curve, HashAlg, KeyType, PublicKey, Secret, Tag};

pub(crate) const NAME: &str = "aws-lc";

/// A keyed AEAD.
pub(crate) enum Cipher {
    Native(LessSafeKey),
    Ccm(portable::Cipher),
}

impl Cipher {
    pub(crate) fn new(alg: AeadAlg, key: &[u8]) -> Option<Self> {
        let native = match alg {
            AeadAlg::A128Gcm => &aead::AES_128_GCM,
            AeadAlg::A256Gcm => &aead::AES_256_GCM,
            AeadAlg::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
            AeadAlg::AesCcm16_64_128 | AeadAlg::AesCcm16_128_128 => {
                return portable::Cipher::new(alg, key).map(Self::Ccm);
            }
        };
        Some(Self::Native(LessSafeKey::new(
            UnboundKey::new(native, key).ok()?,
        )))
    }

    #[inline]
    pub(crate) fn seal(&self, nonce: &[u8], aad: &[u8], text: &mut [u8]) -> Option<Tag> {
        let key = match self {
            Self::Native(key) => key,
            Self::Ccm(cipher) => return cipher.seal(nonce, aad, text),
        };
        let nonce = Nonce::assume_unique_for_key(nonce.try_into().ok()?);
        let tag = key
            .seal_in_place_separate_tag(nonce, Aad::from(aad), text)
            .ok()?;
        // A length known at compile time turns the copy into one move.
        Some(Tag::new(
            tag.as_ref().first_chunk::<{ aead::MAX_TAG_LEN }>()?,
        ))
    }

    /// Decrypts `source` into `out`, or `out` in place if there is no source.
    #[inline]
    pub(crate) fn open(
        &self,
        nonce: &[u8],
        aad: &[u8],
        source: Option<&[u8]>,
        tag: &[u8],
        out: &mut [u8],
    ) -> Option<()> {
        let key = match self {
            Self::Native(key) => key,
            Self::Ccm(cipher) => return cipher.open(nonce, aad, source, tag, out),
        };
        let (nonce, aad) = (
            Nonce::assume_unique_for_key(nonce.try_into().ok()?),
            Aad::from(aad),
        );
        match source {
            Some(source) => key.open_separate_gather(nonce, aad, source, tag, out).ok(),
            None => key
                .open_in_place_separate_tag(nonce, aad, tag, out)
                .ok()
                .map(drop),
        }
    }
}

/// A keyed HMAC. The portable one has a far smaller key and is as fast, except for SHA-256 on a
/// CPU without instructions for it. There AWS-LC's vector code takes about half the time.
#[derive(Clone)]
pub(crate) enum Mac {
    Native(hmac::Key),
    Portable(portable::Mac),
}

impl Mac {
    pub(crate) fn new(hash: HashAlg, key: &[u8]) -> Self {
        match hash {
            HashAlg::Sha256 if !has_sha256_instructions() => Self::native_sha256(key),
            _ => Self::Portable(portable::Mac::new(hash, key)),
        }
    }

    pub(super) fn native_sha256(key: &[u8]) -> Self {
        Self::Native(hmac::Key::new(hmac::HMAC_SHA256, key))
    }

    pub(crate) fn sign(&self, parts: &[&[u8]]) -> Tag {
        let mut context = match self {
            Self::Native(key) => hmac::Context::with_key(key),
            Self::Portable(mac) => return mac.sign(parts),
        };
        parts.iter().for_each(|part| context.update(part));
        Tag::new(context.sign().as_ref())
    }
}

fn has_sha256_instructions() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return std::arch::is_x86_feature_detected!("sha");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("sha2");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    false
}

/// A Diffie-Hellman private key. Points are raw for X25519 and SEC 1 otherwise.
pub(crate) struct Agreement(agreement::PrivateKey);

impl Agreement {
    /// The key and its uncompressed public point.
    pub(crate) fn new(curve: Curve, secret: &[u8]) -> Option<(Self, Vec<u8>)> {
        let algorithm = match curve {
            Curve::X25519 => &agreement::X25519,
            Curve::P256 => &agreement::ECDH_P256,
            Curve::P384 => &agreement::ECDH_P384,
        };
        let key = agreement::PrivateKey::from_private_key(algorithm, secret).ok()?;
        let point = key.compute_public_key().ok()?.as_ref().to_vec();
        Some((Self(key), point))
    }

    pub(crate) fn agree(&self, point: &[u8]) -> Option<Secret> {
        let peer = agreement::UnparsedPublicKey::new(self.0.algorithm(), point);
        agreement::agree(&self.0, peer, (), |shared| Ok(shared.into())).ok()
    }
}

/// An ML-KEM-768 decapsulation key.
pub(crate) struct Decapsulator(kem::DecapsulationKey);

impl Decapsulator {
    /// The key that follows from a seed, and its encapsulation key. AWS-LC takes no seed.
    pub(crate) fn new(seed: &[u8]) -> Option<(Self, Vec<u8>)> {
        let (key, public) = portable::Decapsulator::new(seed)?;
        let key = kem::DecapsulationKey::new(&kem::ML_KEM_768, key.expanded().expose()).ok()?;
        Some((Self(key), public))
    }

    pub(crate) fn decapsulate(&self, ciphertext: &[u8]) -> Option<Secret> {
        Some(self.0.decapsulate(ciphertext.into()).ok()?.as_ref().into())
    }
}

/// A signing key.
pub(crate) enum Signer {
    Ed25519(Ed25519KeyPair),
    /// AWS-LC would sign with a random nonce, not that of RFC 6979.
    Ecdsa(Box<portable::Signer>),
    Hedged(EcdsaKeyPair),
}

impl Signer {
    /// The key and its uncompressed public point.
    pub(crate) fn new(key_type: KeyType, secret: &[u8]) -> Option<(Self, Vec<u8>)> {
        if key_type != KeyType::Ed25519 {
            let (signer, point) = portable::Signer::new(key_type, secret)?;
            return Some((Self::Ecdsa(Box::new(signer)), point));
        }
        let pair = Ed25519KeyPair::from_seed_unchecked(secret).ok()?;
        let point = pair.public_key().as_ref().to_vec();
        Some((Self::Ed25519(pair), point))
    }

    pub(crate) fn hedged(self, secret: &Secret, public: &PublicKey) -> Self {
        let algorithm = match public.key_type() {
            KeyType::P256 => &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
            KeyType::P384 => &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
            KeyType::Ed25519 | KeyType::X25519 => return self,
        };
        EcdsaKeyPair::from_private_key_and_public_key(algorithm, secret.expose(), public.as_bytes())
            .map_or(self, Self::Hedged)
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Ed25519(pair) => Some(pair.try_sign(message).ok()?.as_ref().to_vec()),
            Self::Ecdsa(signer) => signer.sign(message),
            Self::Hedged(pair) => Some(
                pair.sign(&SystemRandom::new(), message)
                    .ok()?
                    .as_ref()
                    .to_vec(),
            ),
        }
    }
}

/// A parsed key that checks signatures.
pub(crate) struct Verifier {
    key_type: KeyType,
    key: ParsedPublicKey,
}

impl Verifier {
    pub(crate) fn new(key_type: KeyType, point: &[u8]) -> Option<Self> {
        let algorithm: &dyn VerificationAlgorithm = match key_type {
            KeyType::P256 => &signature::ECDSA_P256_SHA256_FIXED,
            KeyType::P384 => &signature::ECDSA_P384_SHA384_FIXED,
            KeyType::Ed25519 => &signature::ED25519,
            KeyType::X25519 => return None,
        };
        Some(Self {
            key_type,
            key: ParsedPublicKey::new(algorithm, point).ok()?,
        })
    }

    pub(crate) fn verify(&self, hash: HashAlg, message: &[u8], signature: &[u8]) -> Option<()> {
        match (self.key_type, hash) {
            (KeyType::P256, HashAlg::Sha256)
            | (KeyType::P384, HashAlg::Sha384)
            | (KeyType::Ed25519, _) => self.key.verify_sig(message, signature).ok(),
            // AWS-LC takes `r | s` only with the curve's own hash. Other pairs occur only in certificates.
            _ => portable::Verifier::new(self.key_type, self.key.as_ref())?
                .verify(hash, message, signature),
        }
    }
}
