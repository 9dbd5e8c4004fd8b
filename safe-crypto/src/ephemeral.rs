use std::fmt;
use std::sync::Arc;

use rand_core::CryptoRng;
use subtle::ConstantTimeEq;

use crate::backend::Agreement;
use crate::error::check_len;
use crate::{Error, KeyType, PublicKey, Secret};

/// A random P-256 scalar is out of range once in 2^32 draws, so this many mean a broken source.
const MAX_DRAWS: usize = 8;

/// The SEC 1 prefix of a compressed point with even y.
const SEC1_EVEN: u8 = 2;

/// A Diffie-Hellman group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Curve {
    /// X25519 (RFC 7748).
    X25519,
    /// NIST P-256.
    P256,
    /// NIST P-384.
    P384,
}

impl Curve {
    /// The size in bytes of a scalar, of a public x-coordinate, and of a shared secret.
    pub const fn key_len(self) -> usize {
        self.key_type().secret_len()
    }

    /// The type of a static key in this group.
    pub const fn key_type(self) -> KeyType {
        match self {
            Self::X25519 => KeyType::X25519,
            Self::P256 => KeyType::P256,
            Self::P384 => KeyType::P384,
        }
    }
}

/// A Diffie-Hellman key pair for one exchange. Clones share the key, and the last one erases it.
#[derive(Clone)]
pub struct EphemeralKey(Arc<Pair>);

struct Pair {
    curve: Curve,
    secret: Secret,
    /// Raw, or an uncompressed SEC 1 point.
    point: Vec<u8>,
    agreement: Agreement,
}

impl EphemeralKey {
    /// Makes a key whose scalar is one `fill_bytes` of [`Curve::key_len`] bytes, drawn again only
    /// if it is out of range.
    pub fn generate(curve: Curve, rng: &mut dyn CryptoRng) -> Result<Self, Error> {
        draw(curve.key_len(), rng, |secret| {
            Self::from_secret(curve, secret)
        })
    }

    /// Rebuilds a key from its [`secret`](Self::secret).
    pub fn from_secret(curve: Curve, secret: &Secret) -> Result<Self, Error> {
        check_len("private key", secret.expose(), curve.key_len())?;
        let (agreement, point) = Agreement::new(curve, secret.expose())
            .ok_or(Error::InvalidPrivateKey(curve.key_type()))?;
        Ok(Self(Arc::new(Pair {
            curve,
            secret: secret.clone(),
            point,
            agreement,
        })))
    }

    /// The group that the key is in.
    pub fn curve(&self) -> Curve {
        self.0.curve
    }

    /// The private scalar, for storing an exchange that is under way.
    pub fn secret(&self) -> &Secret {
        &self.0.secret
    }

    /// The public key as its x-coordinate alone (RFC 9528 section 3.7).
    pub fn public(&self) -> &[u8] {
        match self.0.curve {
            Curve::X25519 => &self.0.point,
            curve => &self.0.point[1..=curve.key_len()],
        }
    }

    /// The secret shared with the holder of `peer`, which has the form of [`public`](Self::public).
    ///
    /// A point that is off the curve or of small order is refused.
    pub fn agree(&self, peer: &[u8]) -> Result<Secret, Error> {
        let curve = self.0.curve;
        check_len("public key", peer, curve.key_len())?;
        match curve {
            Curve::X25519 => self.agree_with_point(peer),
            // Either y gives the same shared x-coordinate (RFC 9528 appendix B).
            _ => self.agree_with_point(&[&[SEC1_EVEN], peer].concat()),
        }
    }

    /// The secret shared with the holder of a static key in the same group.
    pub fn agree_static(&self, peer: &PublicKey) -> Result<Secret, Error> {
        if peer.key_type() != self.0.curve.key_type() {
            return Err(Error::CannotAgree(peer.key_type()));
        }
        self.agree_with_point(peer.as_bytes())
    }

    pub(crate) fn point(&self) -> &[u8] {
        &self.0.point
    }

    fn agree_with_point(&self, point: &[u8]) -> Result<Secret, Error> {
        let curve = self.0.curve;
        // An X25519 point of small order gives all zeros (RFC 7748 section 6.1).
        let is_contributory = |shared: &Secret| {
            curve != Curve::X25519 || !bool::from(shared.expose().ct_eq(&[0; 32]))
        };
        let shared = self.0.agreement.agree(point).filter(is_contributory);
        shared.ok_or(Error::InvalidPublicKey(curve.key_type()))
    }
}

/// Builds a key from `len` random bytes, by rejection sampling.
pub(crate) fn draw<K>(
    len: usize,
    rng: &mut dyn CryptoRng,
    build: impl Fn(&Secret) -> Result<K, Error>,
) -> Result<K, Error> {
    let mut secret = Secret::zeroed(len);
    for _ in 0..MAX_DRAWS {
        rng.fill_bytes(secret.expose_mut());
        match build(&secret) {
            Err(Error::InvalidPrivateKey(_)) => {}
            outcome => return outcome,
        }
    }
    Err(Error::BrokenRandomSource)
}

impl fmt::Debug for EphemeralKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EphemeralKey")
            .field("curve", &self.0.curve)
            .finish_non_exhaustive()
    }
}
