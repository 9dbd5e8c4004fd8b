//! Recognises bytes that were seen before, without keeping them.

use bp_safe_crypto::HashAlg;

/// The first half of a SHA-256 hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Digest(pub(crate) [u8; 16]);

impl Digest {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let hash = HashAlg::Sha256.digest(&[bytes]);
        Self(std::array::from_fn(|position| hash[position]))
    }

    /// Enough to tell apart things that no adversary chooses.
    pub(crate) fn short(self) -> u64 {
        u128::from_le_bytes(self.0) as u64
    }
}
