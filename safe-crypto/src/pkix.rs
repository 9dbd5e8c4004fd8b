//! What only other people's certificates call for: RSA verification, and SHA-512/256.
//!
//! Both work on public data alone, so one implementation serves every backend.

use rsa::{BoxedUint, PublicKey};
use sha2::{Digest, Sha256, Sha384, Sha512, Sha512_256};

use crate::{Error, HashAlg};

/// The sizes of modulus that are accepted, in bits.
const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;

/// How an RSA signature is padded (RFC 8017).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RsaPadding {
    /// RSASSA-PKCS1-v1_5.
    Pkcs1,
    /// RSASSA-PSS, with MGF1 on the same hash and a salt as long as that hash.
    Pss,
}

/// The public key of a CA that signs with RSA.
#[derive(Clone, Debug)]
pub struct RsaKey(PublicKey);

impl RsaKey {
    /// Takes big-endian numbers. `None` unless they make a key of 2048 to 8192 bits.
    pub fn new(modulus: &[u8], exponent: &[u8]) -> Option<Self> {
        if !(1..=RSA_BITS.end() / 8).contains(&modulus.len()) || !(1..=8).contains(&exponent.len())
        {
            return None;
        }
        let [modulus, exponent] = [modulus, exponent].map(BoxedUint::from_be_slice_vartime);
        PublicKey::new_with_size_limits(modulus, exponent, RSA_BITS)
            .ok()
            .map(Self)
    }

    /// Checks a signature over `message`.
    pub fn verify(
        &self,
        padding: RsaPadding,
        hash: HashAlg,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), Error> {
        let verify = match (padding, hash) {
            (RsaPadding::Pkcs1, HashAlg::Sha256) => PublicKey::pkcs1v15_verify::<Sha256>,
            (RsaPadding::Pkcs1, HashAlg::Sha384) => PublicKey::pkcs1v15_verify::<Sha384>,
            (RsaPadding::Pkcs1, HashAlg::Sha512) => PublicKey::pkcs1v15_verify::<Sha512>,
            (RsaPadding::Pss, HashAlg::Sha256) => PublicKey::pss_verify::<Sha256>,
            (RsaPadding::Pss, HashAlg::Sha384) => PublicKey::pss_verify::<Sha384>,
            (RsaPadding::Pss, HashAlg::Sha512) => PublicKey::pss_verify::<Sha512>,
        };
        verify(&self.0, message, signature).map_err(|_| Error::BadSignature)
    }
}

/// SHA-512/256, which RFC 9054 allows for a certificate's thumbprint.
pub fn sha512_256(data: &[u8]) -> [u8; 32] {
    Sha512_256::digest(data).into()
}
