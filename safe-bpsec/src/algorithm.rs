//! The algorithms of the three security contexts.

use std::fmt;
use std::str::FromStr;

use crate::PolicyError;
use crate::eid::text;

/// BIB-HMAC-SHA2 (RFC 9173 section 3).
pub(crate) const HMAC_CONTEXT: i64 = 1;
/// BCB-AES-GCM (RFC 9173 section 4).
pub(crate) const GCM_CONTEXT: i64 = 2;
/// The COSE context (draft-ietf-dtn-bpsec-cose).
pub(crate) const COSE_CONTEXT: i64 = 3;
/// The nonce length of every cipher here.
pub(crate) const NONCE_LEN: usize = 12;

/// A security service of RFC 9172.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Service {
    /// Carried by a BIB.
    Integrity,
    /// Carried by a BCB.
    Confidentiality,
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Integrity => "integrity",
            Self::Confidentiality => "confidentiality",
        })
    }
}

/// A security context with one of its algorithms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// `bib-hmac256`: context 1, HMAC 256/256.
    BibHmac256,
    /// `bib-hmac384`: context 1, HMAC 384/384.
    BibHmac384,
    /// `bib-hmac512`: context 1, HMAC 512/512.
    BibHmac512,
    /// `bcb-aes128gcm`: context 2, A128GCM.
    BcbAes128Gcm,
    /// `bcb-aes256gcm`: context 2, A256GCM.
    BcbAes256Gcm,
    /// `cose-a128gcm`: context 3, Encrypt0 with A128GCM.
    CoseA128Gcm,
    /// `cose-a256gcm`: context 3, Encrypt0 with A256GCM.
    CoseA256Gcm,
    /// `cose-chacha20poly1305`: context 3, Encrypt0 with ChaCha20/Poly1305.
    CoseChaCha20Poly1305,
    /// `cose-hmac256`: context 3, Mac0 with HMAC 256/256.
    CoseHmac256,
    /// `cose-hmac384`: context 3, Mac0 with HMAC 384/384.
    CoseHmac384,
    /// `cose-hmac512`: context 3, Mac0 with HMAC 512/512.
    CoseHmac512,
}

impl Algorithm {
    /// Every algorithm.
    pub const ALL: &'static [Self] = &[
        Self::BibHmac256,
        Self::BibHmac384,
        Self::BibHmac512,
        Self::BcbAes128Gcm,
        Self::BcbAes256Gcm,
        Self::CoseA128Gcm,
        Self::CoseA256Gcm,
        Self::CoseChaCha20Poly1305,
        Self::CoseHmac256,
        Self::CoseHmac384,
        Self::CoseHmac512,
    ];

    /// The name, context id, code and key length.
    const fn row(self) -> (&'static str, i64, i64, usize) {
        match self {
            Self::BibHmac256 => ("bib-hmac256", HMAC_CONTEXT, 5, 32),
            Self::BibHmac384 => ("bib-hmac384", HMAC_CONTEXT, 6, 48),
            Self::BibHmac512 => ("bib-hmac512", HMAC_CONTEXT, 7, 64),
            Self::BcbAes128Gcm => ("bcb-aes128gcm", GCM_CONTEXT, 1, 16),
            Self::BcbAes256Gcm => ("bcb-aes256gcm", GCM_CONTEXT, 3, 32),
            Self::CoseA128Gcm => ("cose-a128gcm", COSE_CONTEXT, 1, 16),
            Self::CoseA256Gcm => ("cose-a256gcm", COSE_CONTEXT, 3, 32),
            Self::CoseChaCha20Poly1305 => ("cose-chacha20poly1305", COSE_CONTEXT, 24, 32),
            Self::CoseHmac256 => ("cose-hmac256", COSE_CONTEXT, 5, 32),
            Self::CoseHmac384 => ("cose-hmac384", COSE_CONTEXT, 6, 48),
            Self::CoseHmac512 => ("cose-hmac512", COSE_CONTEXT, 7, 64),
        }
    }

    /// The BPSec security context id.
    pub const fn context(self) -> i64 {
        self.row().1
    }

    /// The SHA variant, AES variant or COSE algorithm id. The variants are COSE ids too.
    pub const fn code(self) -> i64 {
        self.row().2
    }

    /// The algorithm that `code` names in `context`.
    pub fn from_code(context: i64, code: i64) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|algorithm| algorithm.context() == context && algorithm.code() == code)
    }

    /// The service that the algorithm gives.
    pub const fn service(self) -> Service {
        match self.code() {
            5..=7 => Service::Integrity,
            _ => Service::Confidentiality,
        }
    }

    /// The size of a key in bytes.
    pub const fn key_len(self) -> usize {
        self.row().3
    }

    /// The size of the Base IV in bytes; 0 if the algorithm takes none.
    pub const fn base_iv_len(self) -> usize {
        match (self.context(), self.service()) {
            (COSE_CONTEXT, Service::Confidentiality) => NONCE_LEN,
            _ => 0,
        }
    }

    /// The most operations under one key. The ciphers' figure is that of RFC 9173 section 4.5.
    pub const fn max_operations(self) -> u64 {
        match self.service() {
            Service::Integrity => 1 << 48,
            Service::Confidentiality => 1 << 32,
        }
    }

    /// The most bytes under one key. For AES-GCM that is 2^36 blocks, which keeps the birthday
    /// bound near 2^-57.
    pub const fn max_bytes(self) -> u64 {
        match self.code() {
            1 | 3 => 1 << 40,
            _ => 1 << 60,
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.row().0)
    }
}

/// Case and surrounding spaces are ignored, and `_` stands for `-`.
impl FromStr for Algorithm {
    type Err = PolicyError;

    fn from_str(input: &str) -> Result<Self, PolicyError> {
        let name = text::trim(input).replace('_', "-");
        let known = Self::ALL
            .iter()
            .find(|algorithm| algorithm.row().0.eq_ignore_ascii_case(&name));
        known
            .copied()
            .ok_or_else(|| PolicyError::UnknownAlgorithm(text::excerpt(input)))
    }
}
