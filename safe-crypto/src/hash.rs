use std::ops::Deref;

use hkdf::Hkdf;
use sha2::{Digest, Sha256, Sha384, Sha512};
use zeroize::Zeroize;

use crate::error::wrong_len;
use crate::{Error, Secret, Tag};

/// A hash function, with the HKDF (RFC 5869) built on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HashAlg {
    /// SHA-256.
    Sha256,
    /// SHA-384.
    Sha384,
    /// SHA-512.
    Sha512,
}

/// The output of a hash function, held inline. It dereferences to its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Hashed(Tag);

impl Deref for Hashed {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_ref()
    }
}

/// Evaluates `$body` with `$hash` naming the type that implements `$alg`.
macro_rules! with_hash {
    ($alg:expr, $hash:ident => $body:expr) => {
        match $alg {
            HashAlg::Sha256 => {
                type $hash = Sha256;
                $body
            }
            HashAlg::Sha384 => {
                type $hash = Sha384;
                $body
            }
            HashAlg::Sha512 => {
                type $hash = Sha512;
                $body
            }
        }
    };
}

impl HashAlg {
    /// The COSE algorithm id (RFC 9054).
    pub const fn cose_id(self) -> i64 {
        match self {
            Self::Sha256 => -16,
            Self::Sha384 => -43,
            Self::Sha512 => -44,
        }
    }

    /// The hash with this COSE algorithm id.
    pub fn from_cose_id(id: i64) -> Option<Self> {
        [Self::Sha256, Self::Sha384, Self::Sha512]
            .into_iter()
            .find(|alg| alg.cose_id() == id)
    }

    /// The size of a digest in bytes.
    pub const fn output_len(self) -> usize {
        match self {
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    /// The most bytes that [`expand`](Self::expand) can give (RFC 5869 section 2.3).
    pub const fn max_expand_len(self) -> usize {
        255 * self.output_len()
    }

    /// Hashes the concatenation of `parts`.
    pub fn digest(self, parts: &[&[u8]]) -> Hashed {
        with_hash!(self, H => {
            let mut hash = H::new();
            parts.iter().for_each(|part| hash.update(part));
            Hashed(Tag::new(&hash.finalize()))
        })
    }

    /// HKDF-Extract.
    pub fn extract(self, salt: &[u8], ikm: &[u8]) -> Secret {
        with_hash!(self, H => {
            let (mut prk, _) = Hkdf::<H>::extract(Some(salt), ikm);
            let secret = Secret::from(prk.as_slice());
            prk.as_mut_slice().zeroize();
            secret
        })
    }

    /// HKDF-Expand over the concatenation of `info`. `prk` is at least as long as a digest.
    pub fn expand(self, prk: &Secret, info: &[&[u8]], len: usize) -> Result<Secret, Error> {
        let limit = self.max_expand_len();
        let too_long = || Error::TooLong {
            what: "derived key",
            limit: limit as u64,
            actual: len,
        };
        if len > limit {
            return Err(too_long());
        }
        let mut okm = Secret::zeroed(len);
        with_hash!(self, H => Hkdf::<H>::from_prk(prk.expose())
            .map_err(|_| wrong_len("pseudorandom key", prk.expose(), self.output_len()))?
            .expand_multi_info(info, okm.expose_mut())
            .map_err(|_| too_long())?);
        Ok(okm)
    }
}
