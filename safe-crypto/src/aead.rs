use std::fmt;

use crate::backend::Cipher;
use crate::error::check_len;
use crate::{Error, Tag};

/// An authenticated cipher of RFC 9053 section 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AeadAlg {
    /// AES-GCM with a 128-bit key.
    A128Gcm,
    /// AES-GCM with a 256-bit key.
    A256Gcm,
    /// ChaCha20/Poly1305.
    ChaCha20Poly1305,
    /// AES-CCM with a 128-bit key, a 13-byte nonce and a 64-bit tag.
    AesCcm16_64_128,
    /// AES-CCM with a 128-bit key, a 13-byte nonce and a 128-bit tag.
    AesCcm16_128_128,
}

impl AeadAlg {
    pub(crate) const ALL: [Self; 5] = [
        Self::A128Gcm,
        Self::A256Gcm,
        Self::ChaCha20Poly1305,
        Self::AesCcm16_64_128,
        Self::AesCcm16_128_128,
    ];

    /// The COSE algorithm id.
    pub const fn cose_id(self) -> i64 {
        match self {
            Self::A128Gcm => 1,
            Self::A256Gcm => 3,
            Self::AesCcm16_64_128 => 10,
            Self::ChaCha20Poly1305 => 24,
            Self::AesCcm16_128_128 => 30,
        }
    }

    /// The cipher with this COSE algorithm id.
    pub fn from_cose_id(id: i64) -> Option<Self> {
        Self::ALL.into_iter().find(|alg| alg.cose_id() == id)
    }

    /// The size of a key in bytes.
    pub const fn key_len(self) -> usize {
        match self {
            Self::A256Gcm | Self::ChaCha20Poly1305 => 32,
            Self::A128Gcm | Self::AesCcm16_64_128 | Self::AesCcm16_128_128 => 16,
        }
    }

    /// The size of a nonce in bytes.
    pub const fn nonce_len(self) -> usize {
        match self {
            Self::A128Gcm | Self::A256Gcm | Self::ChaCha20Poly1305 => 12,
            Self::AesCcm16_64_128 | Self::AesCcm16_128_128 => 13,
        }
    }

    /// The size of a tag in bytes.
    pub const fn tag_len(self) -> usize {
        match self {
            Self::AesCcm16_64_128 => 8,
            _ => 16,
        }
    }

    /// The longest plaintext of one operation, in bytes. For AES-CCM that is only 65,535.
    pub const fn max_text_len(self) -> u64 {
        match self {
            Self::A128Gcm | Self::A256Gcm => (1 << 36) - 32,
            Self::ChaCha20Poly1305 => (1 << 38) - 64,
            Self::AesCcm16_64_128 | Self::AesCcm16_128_128 => (1 << 16) - 1,
        }
    }
}

/// A cipher key with its schedule computed once. It works in place and does not allocate.
pub struct AeadKey {
    alg: AeadAlg,
    cipher: Cipher,
}

impl AeadKey {
    /// Prepares `key`, which has [`AeadAlg::key_len`] bytes.
    pub fn new(alg: AeadAlg, key: &[u8]) -> Result<Self, Error> {
        check_len("key", key, alg.key_len())?;
        let cipher =
            Cipher::new(alg, key).ok_or_else(|| Error::Provider("key set-up failed".into()))?;
        Ok(Self { alg, cipher })
    }

    /// The cipher that this key is for.
    pub fn alg(&self) -> AeadAlg {
        self.alg
    }

    /// Encrypts `text` and returns its tag. A nonce must never be used twice under one key.
    #[inline]
    pub fn seal(&self, nonce: &[u8], aad: &[u8], text: &mut [u8]) -> Result<Tag, Error> {
        check_len("nonce", nonce, self.alg.nonce_len())?;
        self.cipher
            .seal(nonce, aad, text)
            .ok_or_else(|| Error::TooLong {
                what: "plaintext",
                limit: self.alg.max_text_len(),
                actual: text.len(),
            })
    }

    /// Checks `tag` and decrypts `text`.
    ///
    /// On [`Error::BadTag`] `text` is left zeroed. To try several keys, use [`open_into`](Self::open_into).
    #[inline]
    pub fn open(&self, nonce: &[u8], aad: &[u8], text: &mut [u8], tag: &[u8]) -> Result<(), Error> {
        self.open_from(nonce, aad, None, tag, text)
    }

    /// Checks `tag` and decrypts `ciphertext` into `out`, which has the same length.
    ///
    /// On [`Error::BadTag`] `out` is left zeroed.
    #[inline]
    pub fn open_into(
        &self,
        nonce: &[u8],
        aad: &[u8],
        ciphertext: &[u8],
        tag: &[u8],
        out: &mut [u8],
    ) -> Result<(), Error> {
        check_len("output buffer", out, ciphertext.len())?;
        self.open_from(nonce, aad, Some(ciphertext), tag, out)
    }

    #[inline]
    fn open_from(
        &self,
        nonce: &[u8],
        aad: &[u8],
        source: Option<&[u8]>,
        tag: &[u8],
        out: &mut [u8],
    ) -> Result<(), Error> {
        check_len("nonce", nonce, self.alg.nonce_len())?;
        if tag.len() == self.alg.tag_len()
            && self.cipher.open(nonce, aad, source, tag, out).is_some()
        {
            return Ok(());
        }
        // Some ciphers decrypt before they verify. Callers get one behaviour from all of them.
        out.fill(0);
        Err(Error::BadTag)
    }
}

impl fmt::Debug for AeadKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AeadKey")
            .field("alg", &self.alg)
            .finish_non_exhaustive()
    }
}
