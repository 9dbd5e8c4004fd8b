//! Keys, ready for use.

use bp_safe_crypto::{AeadAlg, AeadKey, HashAlg, MacKey};
use zeroize::Zeroizing;

use crate::Algorithm;
use crate::algorithm::NONCE_LEN;

/// A key whose schedule has been computed.
pub(crate) struct ScheduledKey {
    pub(super) cipher: Cipher,
    /// All zero where the context has none.
    base_iv: Zeroizing<[u8; NONCE_LEN]>,
}

pub(super) enum Cipher {
    Aead(AeadKey),
    Mac(MacKey),
}

impl ScheduledKey {
    /// None if the cipher does not take `key`, or the Base IV has the wrong length.
    pub(crate) fn new(algorithm: Algorithm, key: &[u8], base_iv: &[u8]) -> Option<Self> {
        let cipher = match algorithm.code() {
            5 => Cipher::Mac(MacKey::new(HashAlg::Sha256, key)),
            6 => Cipher::Mac(MacKey::new(HashAlg::Sha384, key)),
            7 => Cipher::Mac(MacKey::new(HashAlg::Sha512, key)),
            code => Cipher::Aead(AeadKey::new(AeadAlg::from_cose_id(code)?, key).ok()?),
        };
        let mut scheduled = Self {
            cipher,
            base_iv: Zeroizing::default(),
        };
        (base_iv.len() == algorithm.base_iv_len()).then(|| {
            scheduled.base_iv[..base_iv.len()].copy_from_slice(base_iv);
            scheduled
        })
    }

    /// The nonce for an IV, or for a Partial IV padded on its left (RFC 9052 section 3.1).
    #[inline]
    pub(super) fn nonce(&self, iv: &[u8; NONCE_LEN]) -> [u8; NONCE_LEN] {
        std::array::from_fn(|at| iv[at] ^ self.base_iv[at])
    }
}

/// An IV of four bytes of `prefix` and eight of `counter`.
#[inline]
pub(super) fn join_iv(prefix: u32, counter: u64) -> [u8; NONCE_LEN] {
    let mut iv = [0; NONCE_LEN];
    iv[..4].copy_from_slice(&prefix.to_be_bytes());
    iv[4..].copy_from_slice(&counter.to_be_bytes());
    iv
}

/// The reverse of [`join_iv`].
#[inline]
pub(super) fn split_iv(&[a, b, c, d, ref counter @ ..]: &[u8; NONCE_LEN]) -> (u32, u64) {
    (
        u32::from_be_bytes([a, b, c, d]),
        u64::from_be_bytes(*counter),
    )
}
