//! Keys, ready for use.

use std::sync::OnceLock;

use bp_safe_crypto::{AeadAlg, AeadKey, HashAlg, MacKey, Secret, open_gcm, unwrap_key};
use zeroize::Zeroizing;

use crate::Algorithm;
use crate::algorithm::NONCE_LEN;

/// A key whose schedule is computed once, when a bundle first needs it. A schedule takes some 600
/// bytes, and most keys only wait: for their interval, for traffic, or for a late bundle.
pub(crate) struct ScheduledKey {
    algorithm: Algorithm,
    key: Secret,
    cipher: OnceLock<Option<Cipher>>,
    /// All zero where the context has none.
    base_iv: Zeroizing<[u8; NONCE_LEN]>,
}

pub(super) enum Cipher {
    Aead(AeadKey),
    Mac(MacKey),
}

impl Cipher {
    fn new(algorithm: Algorithm, key: &[u8]) -> Option<Self> {
        Some(match algorithm.code() {
            5 => Self::Mac(MacKey::new(HashAlg::Sha256, key)),
            6 => Self::Mac(MacKey::new(HashAlg::Sha384, key)),
            7 => Self::Mac(MacKey::new(HashAlg::Sha512, key)),
            code => Self::Aead(AeadKey::new(AeadAlg::from_cose_id(code)?, key).ok()?),
        })
    }
}

impl ScheduledKey {
    /// None if the Base IV has the wrong length.
    pub(crate) fn new(algorithm: Algorithm, key: &[u8], base_iv: &[u8]) -> Option<Self> {
        (base_iv.len() == algorithm.base_iv_len()).then(|| {
            let mut scheduled = Self {
                algorithm,
                key: key.into(),
                cipher: OnceLock::new(),
                base_iv: Zeroizing::default(),
            };
            scheduled.base_iv[..base_iv.len()].copy_from_slice(base_iv);
            scheduled
        })
    }

    /// None if the cipher does not take the key.
    #[inline]
    pub(super) fn cipher(&self) -> Option<&Cipher> {
        self.cipher
            .get_or_init(|| Cipher::new(self.algorithm, self.key.expose()))
            .as_ref()
    }

    pub(crate) fn secret(&self) -> &Secret {
        &self.key
    }

    /// The key that `wrapped` holds, if this one wrapped it.
    ///
    /// A key that wraps itself is refused. Nothing authenticates the parameter, so a copy of the
    /// bundle without it would verify too, and be recorded by its counter instead of by its tag.
    pub(crate) fn unwrapped(&self, wrapped: &[u8]) -> Option<Self> {
        let key = unwrap_key(self.key.expose(), wrapped)
            .ok()
            .filter(|key| *key != self.key)?;
        Self::new(self.algorithm, key.expose(), &[])
    }

    /// Decrypts `text` under an IV that is not 12 bytes long, and says whether `tag` verified.
    pub(super) fn open_gcm(&self, iv: &[u8], aad: &[u8], text: &mut [u8], tag: &[u8]) -> bool {
        open_gcm(self.key.expose(), iv, aad, text, tag).is_ok()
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
