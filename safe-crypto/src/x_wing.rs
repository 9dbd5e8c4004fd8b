//! X-Wing (draft-connolly-cfrg-xwing-kem-10, section 5), which joins ML-KEM-768 and X25519.

use std::fmt;
use std::sync::Arc;

use rand_core::CryptoRng;
use sha3::{Digest, Sha3_256};
use shake::{ExtendableOutput, Shake256};
use zeroize::Zeroize;

use crate::backend::{Decapsulator, encapsulate};
use crate::ephemeral::draw;
use crate::error::check_len;
use crate::{Curve, EphemeralKey, Error, Secret};

const SEED_LEN: usize = 32;
const X25519_LEN: usize = Curve::X25519.key_len();
/// The values `d` and `z` of FIPS 203, from which an ML-KEM key pair is derived.
const ML_KEM_SEED_LEN: usize = 64;
/// The value `m` of FIPS 203, from which an ML-KEM ciphertext is derived.
const ML_KEM_MESSAGE_LEN: usize = 32;
const LABEL: &[u8] = br"\.//^\";

/// An X-Wing key pair. What it shares stays secret unless both ML-KEM-768 and X25519 are broken.
///
/// Clones share the key, and the last one erases it.
#[derive(Clone)]
pub struct XWingKey(Arc<Pair>);

struct Pair {
    seed: Secret,
    ml_kem: Decapsulator,
    x25519: EphemeralKey,
    public: Vec<u8>,
}

impl XWingKey {
    /// The size of an encapsulation key in bytes: 1,184 of ML-KEM-768, then 32 of X25519.
    pub const PUBLIC_LEN: usize = 1216;
    /// The size of a ciphertext in bytes: 1,088 of ML-KEM-768, then 32 of X25519.
    pub const CIPHERTEXT_LEN: usize = 1120;

    /// Makes a key whose seed is one `fill_bytes` of 32 bytes.
    pub fn generate(rng: &mut dyn CryptoRng) -> Result<Self, Error> {
        draw(SEED_LEN, rng, Self::from_secret)
    }

    /// Rebuilds a key from its [`secret`](Self::secret).
    pub fn from_secret(seed: &Secret) -> Result<Self, Error> {
        check_len("decapsulation key", seed.expose(), SEED_LEN)?;
        let mut expanded = Secret::zeroed(ML_KEM_SEED_LEN + X25519_LEN);
        Shake256::digest_xof(seed.expose(), expanded.expose_mut());
        let (for_ml_kem, for_x25519) = expanded.expose().split_at(ML_KEM_SEED_LEN);
        let (ml_kem, public) = Decapsulator::new(for_ml_kem).ok_or_else(ml_kem_failed)?;
        let x25519 = EphemeralKey::from_secret(Curve::X25519, &for_x25519.into())?;
        Ok(Self(Arc::new(Pair {
            seed: seed.clone(),
            public: [&public, x25519.public()].concat(),
            ml_kem,
            x25519,
        })))
    }

    /// The decapsulation key, which is a seed of 32 bytes, for storing an exchange that is under way.
    pub fn secret(&self) -> &Secret {
        &self.0.seed
    }

    /// The encapsulation key.
    pub fn public(&self) -> &[u8] {
        &self.0.public
    }

    /// Gives a ciphertext for the holder of the encapsulation key `public`, and the secret in it.
    /// Both follow from one `fill_bytes` of 64 bytes.
    ///
    /// A key is refused if its ML-KEM part is out of range, or its X25519 part is of small order.
    pub fn encapsulate(public: &[u8], rng: &mut dyn CryptoRng) -> Result<(Vec<u8>, Secret), Error> {
        check_len("encapsulation key", public, Self::PUBLIC_LEN)?;
        let (pk_m, pk_x) = public.split_at(Self::PUBLIC_LEN - X25519_LEN);
        let mut random = Secret::zeroed(ML_KEM_MESSAGE_LEN + X25519_LEN);
        rng.fill_bytes(random.expose_mut());
        let (message, scalar) = random.expose().split_at(ML_KEM_MESSAGE_LEN);

        let (ct_m, ss_m) = encapsulate(pk_m, message).ok_or(Error::InvalidEncapsulationKey)?;
        let x25519 = EphemeralKey::from_secret(Curve::X25519, &scalar.into())?;
        let shared = combine(&ss_m, &x25519.agree(pk_x)?, x25519.public(), pk_x);
        Ok(([&ct_m, x25519.public()].concat(), shared))
    }

    /// The secret in `ciphertext`.
    ///
    /// A ciphertext is refused if its X25519 part is of small order. Any other change to it gives
    /// an unrelated secret, and no error.
    pub fn decapsulate(&self, ciphertext: &[u8]) -> Result<Secret, Error> {
        check_len("ciphertext", ciphertext, Self::CIPHERTEXT_LEN)?;
        let (ct_m, ct_x) = ciphertext.split_at(Self::CIPHERTEXT_LEN - X25519_LEN);
        let Pair { ml_kem, x25519, .. } = &*self.0;
        let ss_m = ml_kem.decapsulate(ct_m).ok_or_else(ml_kem_failed)?;
        Ok(combine(&ss_m, &x25519.agree(ct_x)?, ct_x, x25519.public()))
    }
}

/// The combiner of section 5.3.
fn combine(ss_m: &Secret, ss_x: &Secret, ct_x: &[u8], pk_x: &[u8]) -> Secret {
    let mut hash = Sha3_256::new();
    for part in [ss_m.expose(), ss_x.expose(), ct_x, pk_x, LABEL] {
        hash.update(part);
    }
    let mut digest = hash.finalize();
    let shared = Secret::from(digest.as_slice());
    digest.as_mut_slice().zeroize();
    shared
}

/// No input of the right length causes this.
fn ml_kem_failed() -> Error {
    Error::Provider("ML-KEM failed".into())
}

impl fmt::Debug for XWingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("XWingKey").finish_non_exhaustive()
    }
}
