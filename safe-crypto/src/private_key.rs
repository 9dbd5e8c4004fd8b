use std::fmt;

use rand_core::CryptoRng;

use crate::backend::Signer;
use crate::ephemeral::draw;
use crate::error::check_len;
use crate::{EphemeralKey, Error, KeyType, PublicKey, Secret};

/// The private operations of a long-term key. Implement it to keep the key in an HSM.
pub trait IdentityKey: fmt::Debug + Send + Sync {
    /// The public half.
    fn public_key(&self) -> &PublicKey;

    /// Signs `message` with ES256, ES384 or EdDSA, by the key's type. ECDSA gives `r | s`.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error>;

    /// Diffie-Hellman with `peer`, which has the form of [`EphemeralKey::public`].
    ///
    /// `peer` is not trusted: a point that is off the curve or of small order must be refused.
    fn agree(&self, peer: &[u8]) -> Result<Secret, Error>;
}

/// An [`IdentityKey`] in memory. Its ECDSA signatures are deterministic (RFC 6979), unless it is
/// [`hedged`](Self::hedged).
pub struct PrivateKey {
    secret: Secret,
    public: PublicKey,
    signer: Option<Signer>,
    agreement: Option<EphemeralKey>,
}

impl PrivateKey {
    /// Makes a fresh key.
    pub fn generate(key_type: KeyType, rng: &mut dyn CryptoRng) -> Result<Self, Error> {
        draw(key_type.secret_len(), rng, |secret| {
            Self::from_secret(key_type, secret)
        })
    }

    /// Builds a key from a big-endian NIST scalar, an Ed25519 seed or a raw X25519 key.
    pub fn from_secret(key_type: KeyType, secret: &Secret) -> Result<Self, Error> {
        check_len("private key", secret.expose(), key_type.secret_len())?;
        let agreement = key_type
            .curve()
            .map(|curve| EphemeralKey::from_secret(curve, secret));
        let agreement = agreement.transpose()?;
        let (signer, point) = match &agreement {
            Some(pair) if key_type == KeyType::X25519 => (None, pair.point().to_vec()),
            _ => Signer::new(key_type, secret.expose())
                .map(|(signer, point)| (Some(signer), point))
                .ok_or(Error::InvalidPrivateKey(key_type))?,
        };
        let public = PublicKey::new(key_type, &point)?;
        Ok(Self {
            secret: secret.clone(),
            public,
            signer,
            agreement,
        })
    }

    /// Lets the `aws-lc` backend sign P-256 and P-384 several times faster, with a nonce that
    /// mixes the key, the message and the system's randomness. Signatures then differ from run to
    /// run. Without that backend nothing changes.
    #[must_use]
    pub fn hedged(mut self) -> Self {
        self.signer = self
            .signer
            .map(|signer| signer.hedged(&self.secret, &self.public));
        self
    }

    /// What [`from_secret`](Self::from_secret) takes, for writing a key file.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }
}

impl IdentityKey for PrivateKey {
    fn public_key(&self) -> &PublicKey {
        &self.public
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let signer = self
            .signer
            .as_ref()
            .ok_or(Error::CannotSign(self.public.key_type()))?;
        signer
            .sign(message)
            .ok_or_else(|| Error::Provider("signing failed".into()))
    }

    fn agree(&self, peer: &[u8]) -> Result<Secret, Error> {
        self.agreement
            .as_ref()
            .ok_or(Error::CannotAgree(self.public.key_type()))?
            .agree(peer)
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PrivateKey")
            .field("public", &self.public)
            .finish_non_exhaustive()
    }
}
