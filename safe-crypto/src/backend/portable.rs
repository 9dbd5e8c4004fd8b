//! The pure-Rust backend: RustCrypto and dalek.

use aes::{Aes128Enc, Aes256Enc};
use aes_gcm::AesGcm;
use aes_gcm::aead::consts::{U8, U12, U13, U16};
use aes_gcm::aead::inout::InOutBuf;
use aes_gcm::aead::{AeadInOut, KeyInit};
use ccm::Ccm;
use chacha20poly1305::ChaCha20Poly1305;
use hmac::Hmac;
use ml_kem::{Decapsulate, DecapsulationKey768, EncapsulationKey768, KeyExport};
use p256::ecdsa::signature::hazmat::PrehashVerifier;
use p256::ecdsa::signature::{Signer as _, Verifier as _};
use p256::elliptic_curve::sec1::ToSec1Point;
use sha2::{Sha256, Sha384, Sha512};
use zeroize::Zeroize;

use crate::{AeadAlg, Curve, HashAlg, KeyType, PublicKey, Secret, Tag};

pub(crate) const NAME: &str = "pure-rust";

/// A keyed AEAD. Both modes run AES forwards only, so no decryption schedule is kept.
pub(crate) struct Cipher(Box<dyn AnyAead>);

impl Cipher {
    pub(crate) fn new(alg: AeadAlg, key: &[u8]) -> Option<Self> {
        fn keyed<A: AnyAead + KeyInit + 'static>(key: &[u8]) -> Option<Cipher> {
            Some(Cipher(Box::new(A::new_from_slice(key).ok()?)))
        }
        match alg {
            AeadAlg::A128Gcm => keyed::<AesGcm<Aes128Enc, U12>>(key),
            AeadAlg::A256Gcm => keyed::<AesGcm<Aes256Enc, U12>>(key),
            AeadAlg::ChaCha20Poly1305 => keyed::<ChaCha20Poly1305>(key),
            AeadAlg::AesCcm16_64_128 => keyed::<Ccm<Aes128Enc, U8, U13>>(key),
            AeadAlg::AesCcm16_128_128 => keyed::<Ccm<Aes128Enc, U16, U13>>(key),
        }
    }

    pub(crate) fn seal(&self, nonce: &[u8], aad: &[u8], text: &mut [u8]) -> Option<Tag> {
        self.0.seal(nonce, aad, text)
    }

    /// Decrypts `source` into `out`, or `out` in place if there is no source.
    pub(crate) fn open(
        &self,
        nonce: &[u8],
        aad: &[u8],
        source: Option<&[u8]>,
        tag: &[u8],
        out: &mut [u8],
    ) -> Option<()> {
        self.0.open(nonce, aad, source, tag, out)
    }
}

/// [`AeadInOut`] without its associated sizes, so that one pointer can hold any cipher.
trait AnyAead: Send + Sync {
    fn seal(&self, nonce: &[u8], aad: &[u8], text: &mut [u8]) -> Option<Tag>;
    fn open(
        &self,
        nonce: &[u8],
        aad: &[u8],
        source: Option<&[u8]>,
        tag: &[u8],
        out: &mut [u8],
    ) -> Option<()>;
}

impl<A: AeadInOut + Send + Sync> AnyAead for A {
    fn seal(&self, nonce: &[u8], aad: &[u8], text: &mut [u8]) -> Option<Tag> {
        let tag = self
            .encrypt_inout_detached(nonce.try_into().ok()?, aad, text.into())
            .ok()?;
        Some(Tag::new(&tag))
    }

    fn open(
        &self,
        nonce: &[u8],
        aad: &[u8],
        source: Option<&[u8]>,
        tag: &[u8],
        out: &mut [u8],
    ) -> Option<()> {
        let text = match source {
            Some(source) => InOutBuf::new(source, out).ok()?,
            None => out.into(),
        };
        self.decrypt_inout_detached(nonce.try_into().ok()?, aad, text, tag.try_into().ok()?)
            .ok()
    }
}

/// A keyed HMAC.
#[derive(Clone)]
pub(crate) enum Mac {
    Sha256(Box<Hmac<Sha256>>),
    Sha384(Box<Hmac<Sha384>>),
    Sha512(Box<Hmac<Sha512>>),
}

impl Mac {
    pub(crate) fn new(hash: HashAlg, key: &[u8]) -> Self {
        #[expect(
            clippy::expect_used,
            reason = "HMAC is defined for keys of every length (RFC 2104)"
        )]
        fn keyed<M: KeyInit>(key: &[u8]) -> Box<M> {
            Box::new(M::new_from_slice(key).expect("HMAC takes a key of any length"))
        }
        match hash {
            HashAlg::Sha256 => Self::Sha256(keyed(key)),
            HashAlg::Sha384 => Self::Sha384(keyed(key)),
            HashAlg::Sha512 => Self::Sha512(keyed(key)),
        }
    }

    pub(crate) fn sign(&self, parts: &[&[u8]]) -> Tag {
        fn tag<M: hmac::Mac + Clone>(keyed: &M, parts: &[&[u8]]) -> Tag {
            let mut mac = keyed.clone();
            parts.iter().for_each(|part| mac.update(part));
            Tag::new(mac.finalize().as_bytes())
        }
        match self {
            Self::Sha256(mac) => tag(&**mac, parts),
            Self::Sha384(mac) => tag(&**mac, parts),
            Self::Sha512(mac) => tag(&**mac, parts),
        }
    }
}

/// A Diffie-Hellman private key. Points are raw for X25519 and SEC 1 otherwise.
pub(crate) enum Agreement {
    X25519(x25519_dalek::StaticSecret),
    P256(p256::SecretKey),
    P384(p384::SecretKey),
}

impl Agreement {
    /// The key and its uncompressed public point.
    pub(crate) fn new(curve: Curve, secret: &[u8]) -> Option<(Self, Vec<u8>)> {
        Some(match curve {
            Curve::X25519 => {
                let key = x25519_dalek::StaticSecret::from(<[u8; 32]>::try_from(secret).ok()?);
                let point = x25519_dalek::PublicKey::from(&key).as_bytes().to_vec();
                (Self::X25519(key), point)
            }
            Curve::P256 => {
                let key = p256::SecretKey::from_slice(secret).ok()?;
                let point = key.public_key().to_sec1_point(false).as_bytes().to_vec();
                (Self::P256(key), point)
            }
            Curve::P384 => {
                let key = p384::SecretKey::from_slice(secret).ok()?;
                let point = key.public_key().to_sec1_point(false).as_bytes().to_vec();
                (Self::P384(key), point)
            }
        })
    }

    pub(crate) fn agree(&self, point: &[u8]) -> Option<Secret> {
        Some(match self {
            Self::X25519(key) => {
                let peer = <[u8; 32]>::try_from(point).ok()?.into();
                key.diffie_hellman(&peer).as_bytes().as_slice().into()
            }
            Self::P256(key) => {
                let peer = p256::PublicKey::from_sec1_bytes(point).ok()?;
                key.diffie_hellman(&peer)
                    .raw_secret_bytes()
                    .as_slice()
                    .into()
            }
            Self::P384(key) => {
                let peer = p384::PublicKey::from_sec1_bytes(point).ok()?;
                key.diffie_hellman(&peer)
                    .raw_secret_bytes()
                    .as_slice()
                    .into()
            }
        })
    }
}

/// An ML-KEM-768 decapsulation key.
pub(crate) struct Decapsulator(DecapsulationKey768);

impl Decapsulator {
    /// The key that follows from `d | z` (FIPS 203 section 6.1), and its encapsulation key.
    pub(crate) fn new(seed: &[u8]) -> Option<(Self, Vec<u8>)> {
        let key = DecapsulationKey768::from_seed(seed.try_into().ok()?);
        let public = key.encapsulation_key().to_bytes().to_vec();
        Some((Self(key), public))
    }

    pub(crate) fn decapsulate(&self, ciphertext: &[u8]) -> Option<Secret> {
        let mut shared = self.0.decapsulate(ciphertext.try_into().ok()?);
        Some(take_secret(&mut shared))
    }

    /// The key in the form of FIPS 203.
    #[cfg(feature = "aws-lc")]
    #[expect(deprecated, reason = "AWS-LC reads a key in no other form")]
    pub(super) fn expanded(&self) -> Secret {
        take_secret(&mut ml_kem::ExpandedKeyEncoding::to_expanded_bytes(&self.0))
    }
}

/// The ML-KEM-768 ciphertext and secret that follow from the random `message` (FIPS 203 section
/// 6.2), unless `key` fails the check of section 7.2.
pub(crate) fn encapsulate(key: &[u8], message: &[u8]) -> Option<(Vec<u8>, Secret)> {
    let key = EncapsulationKey768::new(key.try_into().ok()?).ok()?;
    let (ciphertext, mut shared) = key.encapsulate_deterministic(message.try_into().ok()?);
    Some((ciphertext.to_vec(), take_secret(&mut shared)))
}

/// Moves `bytes` into a secret, and erases them where they were.
fn take_secret(bytes: &mut [u8]) -> Secret {
    let secret = Secret::from(&*bytes);
    bytes.zeroize();
    secret
}

/// A deterministic signing key.
pub(crate) enum Signer {
    P256(p256::ecdsa::SigningKey),
    P384(p384::ecdsa::SigningKey),
    Ed25519(ed25519_dalek::SigningKey),
}

impl Signer {
    /// The key and its uncompressed public point.
    pub(crate) fn new(key_type: KeyType, secret: &[u8]) -> Option<(Self, Vec<u8>)> {
        let signer = match key_type {
            KeyType::P256 => Self::P256(secret.try_into().ok()?),
            KeyType::P384 => Self::P384(secret.try_into().ok()?),
            KeyType::Ed25519 => Self::Ed25519(secret.try_into().ok()?),
            KeyType::X25519 => return None,
        };
        let point = match &signer {
            Self::P256(key) => key.verifying_key().to_sec1_point(false).as_bytes().to_vec(),
            Self::P384(key) => key.verifying_key().to_sec1_point(false).as_bytes().to_vec(),
            Self::Ed25519(key) => key.verifying_key().as_bytes().to_vec(),
        };
        Some((signer, point))
    }

    /// This backend has no source of randomness, and stays deterministic.
    pub(crate) fn hedged(self, _: &Secret, _: &PublicKey) -> Self {
        self
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        Some(match self {
            Self::P256(key) => {
                let signature: p256::ecdsa::Signature = key.try_sign(message).ok()?;
                signature.to_bytes().to_vec()
            }
            Self::P384(key) => {
                let signature: p384::ecdsa::Signature = key.try_sign(message).ok()?;
                signature.to_bytes().to_vec()
            }
            Self::Ed25519(key) => key.try_sign(message).ok()?.to_bytes().to_vec(),
        })
    }
}

/// A parsed key that checks signatures.
pub(crate) enum Verifier {
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
}

impl Verifier {
    pub(crate) fn new(key_type: KeyType, point: &[u8]) -> Option<Self> {
        match key_type {
            KeyType::P256 => point.try_into().ok().map(Self::P256),
            KeyType::P384 => point.try_into().ok().map(Self::P384),
            KeyType::Ed25519 => point.try_into().ok().map(Self::Ed25519),
            KeyType::X25519 => None,
        }
    }

    pub(crate) fn verify(&self, hash: HashAlg, message: &[u8], signature: &[u8]) -> Option<()> {
        match self {
            Self::P256(key) => {
                let signature = p256::ecdsa::Signature::from_slice(signature).ok()?;
                key.verify_prehash(&hash.digest(&[message]), &signature)
                    .ok()
            }
            Self::P384(key) => {
                let signature = p384::ecdsa::Signature::from_slice(signature).ok()?;
                key.verify_prehash(&hash.digest(&[message]), &signature)
                    .ok()
            }
            Self::Ed25519(key) => key.verify(message, &signature.try_into().ok()?).ok(),
        }
    }
}
