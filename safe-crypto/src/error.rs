use crate::KeyType;

/// Why a cryptographic operation failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A key, nonce or point has the wrong size for its algorithm.
    #[error("the {what} has {actual} bytes, but the algorithm takes {expected}")]
    Length {
        /// The input at fault.
        what: &'static str,
        /// The size that the algorithm takes.
        expected: usize,
        /// The size given.
        actual: usize,
    },
    /// More was asked of an algorithm than it can do in one operation.
    #[error("{actual} bytes of {what} are more than the algorithm's limit of {limit}")]
    TooLong {
        /// The input or output at fault.
        what: &'static str,
        /// The most that the algorithm allows.
        limit: u64,
        /// The size asked for.
        actual: usize,
    },
    /// An AEAD tag or a MAC does not verify.
    #[error("the authentication tag does not match: the key is wrong or the data was changed")]
    BadTag,
    /// A signature does not verify.
    #[error("the signature does not verify")]
    BadSignature,
    /// A public key is badly encoded, off its curve, or of small order.
    #[error("the public key is not a valid {0} point")]
    InvalidPublicKey(KeyType),
    /// A private scalar is zero or not below the group order.
    #[error("the private key is out of range for {0}")]
    InvalidPrivateKey(KeyType),
    /// The key's type cannot sign.
    #[error("an {0} key cannot make or verify signatures")]
    CannotSign(KeyType),
    /// The key's type cannot take part in this key agreement.
    #[error("a key of type {0} cannot take part in this key agreement")]
    CannotAgree(KeyType),
    /// The random source gave nothing but unusable scalars.
    #[error("the random source is broken: it gives no usable private key")]
    BrokenRandomSource,
    /// The device or library behind a key failed. For implementers of
    /// [`IdentityKey`](crate::IdentityKey).
    #[error("the key provider failed: {}", .0.escape_debug())]
    Provider(String),
    /// An ML-KEM encapsulation key fails the check of FIPS 203 section 7.2.
    #[error("the ML-KEM encapsulation key has a coefficient that is out of range")]
    InvalidEncapsulationKey,
}

pub(crate) fn check_len(what: &'static str, bytes: &[u8], expected: usize) -> Result<(), Error> {
    if bytes.len() == expected {
        return Ok(());
    }
    Err(wrong_len(what, bytes, expected))
}

pub(crate) fn wrong_len(what: &'static str, bytes: &[u8], expected: usize) -> Error {
    Error::Length {
        what,
        expected,
        actual: bytes.len(),
    }
}
