//! Methods and cipher suites (RFC 9528 sections 3.2 and 3.6).

use std::fmt;

use bp_safe_cbor::WriteCbor;
use bp_safe_crypto::AeadAlg::{
    A128Gcm, A256Gcm, AesCcm16_64_128, AesCcm16_128_128, ChaCha20Poly1305,
};
use bp_safe_crypto::HashAlg::{Sha256, Sha384};
use bp_safe_crypto::{
    AeadAlg, CryptoRng, Curve, EphemeralKey, ExchangeKey, HashAlg, KeyType, XWingKey,
};

use crate::cbor::{Major, Reader};
use crate::limits::MAX_SUITES;
use crate::{Error, KeyUse};

/// One of the two parties.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Role {
    /// Sends message_1 and message_3.
    Initiator,
    /// Sends message_2 and message_4.
    Responder,
}

impl Role {
    /// The peer's role.
    pub const fn other(self) -> Self {
        match self {
            Self::Initiator => Self::Responder,
            Self::Responder => Self::Initiator,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Initiator => "initiator",
            Self::Responder => "responder",
        })
    }
}

/// How the initiator, then the responder, authenticates. It displays as its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Method 0: both sign.
    SignSign = 0,
    /// Method 1: the initiator signs, the responder has a static Diffie-Hellman key.
    SignStatic = 1,
    /// Method 2: the initiator has a static Diffie-Hellman key, the responder signs.
    StaticSign = 2,
    /// Method 3: both have static Diffie-Hellman keys.
    StaticStatic = 3,
}

impl Method {
    /// Every method, by number.
    pub const ALL: &'static [Self] = &[
        Self::SignSign,
        Self::SignStatic,
        Self::StaticSign,
        Self::StaticStatic,
    ];

    /// The value of METHOD.
    pub const fn id(self) -> i64 {
        self as i64
    }

    /// The method with this number.
    pub fn from_id(id: i64) -> Option<Self> {
        Self::ALL.iter().copied().find(|method| method.id() == id)
    }

    /// What `role` does with its authentication key.
    pub const fn key_use(self, role: Role) -> KeyUse {
        match (self, role) {
            (Self::SignSign, _)
            | (Self::SignStatic, Role::Initiator)
            | (Self::StaticSign, Role::Responder) => KeyUse::Signature,
            _ => KeyUse::KeyAgreement,
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id().fmt(f)
    }
}

/// A cipher suite that this crate implements: 0 to 6, 24, -23 or -24. It displays as its number.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Suite {
    id: i8,
    pub(crate) aead: AeadAlg,
    pub(crate) hash: HashAlg,
    mac_len: u8,
    curve: Curve,
    signing_key: KeyType,
    app_aead: AeadAlg,
}

impl Suite {
    /// Every registered suite: 6, which is meant for general use, and then the others by number.
    pub const ALL: &'static [Self] = &[
        Self::new(
            6,
            A128Gcm,
            Sha256,
            16,
            Curve::X25519,
            KeyType::P256,
            A128Gcm,
        ),
        Self::new(
            0,
            AesCcm16_64_128,
            Sha256,
            8,
            Curve::X25519,
            KeyType::Ed25519,
            AesCcm16_64_128,
        ),
        Self::new(
            1,
            AesCcm16_128_128,
            Sha256,
            16,
            Curve::X25519,
            KeyType::Ed25519,
            AesCcm16_64_128,
        ),
        Self::new(
            2,
            AesCcm16_64_128,
            Sha256,
            8,
            Curve::P256,
            KeyType::P256,
            AesCcm16_64_128,
        ),
        Self::new(
            3,
            AesCcm16_128_128,
            Sha256,
            16,
            Curve::P256,
            KeyType::P256,
            AesCcm16_64_128,
        ),
        Self::new(
            4,
            ChaCha20Poly1305,
            Sha256,
            16,
            Curve::X25519,
            KeyType::Ed25519,
            ChaCha20Poly1305,
        ),
        Self::new(
            5,
            ChaCha20Poly1305,
            Sha256,
            16,
            Curve::P256,
            KeyType::P256,
            ChaCha20Poly1305,
        ),
        Self::new(24, A256Gcm, Sha384, 16, Curve::P384, KeyType::P384, A256Gcm),
    ];

    /// The private-use suites whose key exchange is X-Wing, which resists a quantum computer: -24
    /// with ES256, and -23 with EdDSA. Both have A256GCM and SHA-256, and allow only method 0.
    ///
    /// As in draft-ietf-lake-pqsuites, G_X is a fresh encapsulation key, G_Y is the ciphertext, and
    /// G_XY is the shared secret.
    pub const HYBRID: &'static [Self] = &[
        Self::hybrid(-24, KeyType::P256),
        Self::hybrid(-23, KeyType::Ed25519),
    ];

    const fn hybrid(id: i8, signing_key: KeyType) -> Self {
        Self::new(id, A256Gcm, Sha256, 16, Curve::X25519, signing_key, A256Gcm)
    }

    /// The columns of section 10.2. In all these suites the application hash is the EDHOC hash.
    const fn new(
        id: i8,
        aead: AeadAlg,
        hash: HashAlg,
        mac_len: u8,
        curve: Curve,
        signing_key: KeyType,
        app_aead: AeadAlg,
    ) -> Self {
        Self {
            id,
            aead,
            hash,
            mac_len,
            curve,
            signing_key,
            app_aead,
        }
    }

    /// The suite with this number.
    pub fn from_id(id: i64) -> Option<Self> {
        let mut suites = Self::ALL.iter().chain(Self::HYBRID);
        suites.find(|suite| suite.id() == id).copied()
    }

    /// The suite's number.
    pub const fn id(self) -> i64 {
        self.id as i64
    }

    /// Whether it is one of [`HYBRID`](Self::HYBRID).
    pub const fn is_hybrid(self) -> bool {
        matches!(self.id, -24 | -23)
    }

    /// Whether it can be selected with `method`. Static keys need Diffie-Hellman, which a KEM lacks.
    pub const fn allows(self, method: Method) -> bool {
        !self.is_hybrid() || matches!(method, Method::SignSign)
    }

    pub(crate) fn check_method(self, method: Method) -> Result<(), Error> {
        match self.allows(method) {
            true => Ok(()),
            false => Err(Error::WrongMethod {
                method,
                suite: self,
            }),
        }
    }

    /// The group of the ephemeral keys. In a hybrid suite, that of their classical part.
    pub const fn curve(self) -> Curve {
        self.curve
    }

    /// A fresh key for the party that begins a key exchange in this suite.
    pub fn generate_key(self, rng: &mut dyn CryptoRng) -> Result<ExchangeKey, Error> {
        Ok(match self.is_hybrid() {
            true => ExchangeKey::XWing(XWingKey::generate(rng)?),
            false => ExchangeKey::DiffieHellman(EphemeralKey::generate(self.curve, rng)?),
        })
    }

    /// The size of G_X.
    pub(crate) const fn g_x_len(self) -> usize {
        match self.is_hybrid() {
            true => XWingKey::PUBLIC_LEN,
            false => self.curve.key_len(),
        }
    }

    /// The size of G_Y.
    pub(crate) const fn g_y_len(self) -> usize {
        match self.is_hybrid() {
            true => XWingKey::CIPHERTEXT_LEN,
            false => self.curve.key_len(),
        }
    }

    /// The cipher for the application's own data.
    pub const fn app_aead(self) -> AeadAlg {
        self.app_aead
    }

    /// The hash for the application's own key derivation.
    pub const fn app_hash(self) -> HashAlg {
        self.hash
    }

    /// The type of key that `role` must authenticate with.
    ///
    /// In suite 6 that is P-256 to sign but X25519 for static Diffie-Hellman.
    pub const fn key_type(self, method: Method, role: Role) -> KeyType {
        match method.key_use(role) {
            KeyUse::Signature => self.signing_key,
            KeyUse::KeyAgreement => self.curve.key_type(),
        }
    }

    /// mac_length_2 or mac_length_3 (sections 5.3.2 and 5.4.2).
    pub(crate) const fn mac_len(self, key_use: KeyUse) -> usize {
        match key_use {
            KeyUse::Signature => self.hash.output_len(),
            KeyUse::KeyAgreement => self.mac_len as usize,
        }
    }

    /// The size of Signature_or_MAC.
    pub(crate) const fn proof_len(self, key_use: KeyUse) -> usize {
        match (key_use, self.signing_key.signature_len()) {
            (KeyUse::Signature, Some(len)) => len,
            _ => self.mac_len(key_use),
        }
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.fmt(f)
    }
}

impl fmt::Debug for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Suite({})", self.id)
    }
}

/// Appends `suites = [ 2* int ] / int` (section 5.2.1).
pub(crate) fn write_suites(out: &mut Vec<u8>, ids: impl ExactSizeIterator<Item = i64>) {
    if ids.len() != 1 {
        out.array(ids.len());
    }
    for id in ids {
        out.int(id);
    }
}

/// Reads what [`write_suites`] appends. The list is never empty.
pub(crate) fn read_suites(reader: &mut Reader<'_>, field: &'static str) -> Result<Vec<i64>, Error> {
    if reader.peek() != Some(Major::Array) {
        return Ok(vec![reader.int(field)?]);
    }
    let count = usize::try_from(reader.array(field)?).unwrap_or(usize::MAX);
    if count < 2 {
        return Err(Error::malformed(
            field,
            "is an array of fewer than two suites",
        ));
    }
    Error::check_limit("the number of listed cipher suites", count, MAX_SUITES)?;
    (0..count).map(|_| reader.int(field)).collect()
}
