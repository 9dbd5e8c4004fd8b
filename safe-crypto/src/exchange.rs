use crate::{EphemeralKey, Error, Secret, XWingKey};

/// The key of the party that speaks first in a key exchange of one round trip.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ExchangeKey {
    /// The other party answers with a public key of its own.
    DiffieHellman(EphemeralKey),
    /// The other party answers with a ciphertext.
    XWing(XWingKey),
}

impl ExchangeKey {
    /// What to send to the other party.
    pub fn public(&self) -> &[u8] {
        match self {
            Self::DiffieHellman(key) => key.public(),
            Self::XWing(key) => key.public(),
        }
    }

    /// The private half, for storing an exchange that is under way.
    pub fn secret(&self) -> &Secret {
        match self {
            Self::DiffieHellman(key) => key.secret(),
            Self::XWing(key) => key.secret(),
        }
    }

    /// The secret shared with the party that has sent `answer`.
    pub fn shared_secret(&self, answer: &[u8]) -> Result<Secret, Error> {
        match self {
            Self::DiffieHellman(key) => key.agree(answer),
            Self::XWing(key) => key.decapsulate(answer),
        }
    }
}
