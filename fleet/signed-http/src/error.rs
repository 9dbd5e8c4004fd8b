/// Why a message is refused, or cannot be signed. No variant repeats text from the message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no signature of a kind that this crate knows.
    #[error("it is not signed: it has no signature headers, and is no signed exchange")]
    Unsigned,
    /// The bytes do not begin as a signed exchange does.
    #[error("it is not a signed exchange, or its first bytes are damaged")]
    NotAnExchange,
    /// Every signature is by a key other than the trusted one. This describes one of them.
    #[error("it is signed by another key, {0}")]
    OtherKey(String),
    /// A signature names the trusted key, which did not make it.
    #[error("its signature does not verify, so it is damaged or forged")]
    BadSignature,
    /// The payload is not the one that was signed.
    #[error("its content does not match the signed digest, so it is damaged")]
    BadDigest,
    /// The message ends early.
    #[error("it is truncated")]
    Truncated,
    /// The signature's first second, which is yet to come.
    #[error("its signature is not valid until Unix time {0}")]
    NotYetValid(u64),
    /// The signature's last second, which has passed.
    #[error("its signature expired at Unix time {0}")]
    Expired(u64),
    /// The message breaks a rule of its format.
    #[error("it is malformed: {0}")]
    Malformed(&'static str),
    /// The message may be valid, but is past a limit or uses something that is not implemented.
    #[error("it is not supported: {0}")]
    Unsupported(&'static str),
    /// A key, certificate or URL cannot serve.
    #[error("{0}")]
    Unusable(&'static str),
    /// The private key failed to sign.
    #[error("{0}")]
    Signing(String),
}
