//! The factors of a ceremony, and all that the profile derives from them (guide, section 8).

use bp_safe_crypto::HashAlg::Sha256;
use bp_safe_crypto::{CryptoRng, IdentityKey, KeyType, MacKey, PrivateKey, Secret};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256 as Kem;
use hpke::{Deserializable, OpModeR, OpModeS, Serializable};

use crate::Error;

/// The fewest bytes in a Boot Factor or an Instance Factor.
pub const MIN_FACTOR_LEN: usize = 16;

/// The length of each key and hash, and of the Validator Factor that this Verifier makes.
pub(crate) const KEY_LEN: usize = 32;
pub(crate) const NONCE_LEN: usize = 16;
const HPKE_INFO: &[u8] = b"ECA/v1/hpke";

/// What both roles start with: the ceremony's uuid, the Boot Factor and the Instance Factor.
#[derive(Clone, Debug)]
pub struct Factors {
    pub(crate) uuid: String,
    boot: Vec<u8>,
    instance: Secret,
}

impl Factors {
    /// `uuid` is in its text form, in lower case. Only `instance` has to be secret.
    pub fn new(uuid: &str, boot: &[u8], instance: Secret) -> Result<Self, Error> {
        let lengths = uuid.split('-').map(str::len);
        let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-');
        if !lengths.eq([8, 4, 4, 4, 12]) || !uuid.bytes().all(is_digit) {
            return Err(Error::Input("the uuid is malformed".to_owned()));
        }
        if boot.len().min(instance.len()) < MIN_FACTOR_LEN {
            let why = format!("a factor must have at least {MIN_FACTOR_LEN} bytes");
            return Err(Error::Input(why));
        }
        Ok(Self {
            uuid: uuid.to_owned(),
            boot: boot.to_vec(),
            instance,
        })
    }

    /// Makes a random uuid, of version 4.
    pub fn new_uuid(rng: &mut dyn CryptoRng) -> String {
        let mut bytes = [0; 16];
        rng.fill_bytes(&mut bytes);
        bytes[6] = bytes[6] & 0x0f | 0x40;
        bytes[8] = bytes[8] & 0x3f | 0x80;
        let groups = [0..4, 4..6, 6..8, 8..10, 10..16];
        groups.map(|group| hex::encode(&bytes[group])).join("-")
    }

    /// The key for the transport's error tags. The drafts ask for one, and do not say how to
    /// derive it, so it is derived as the profile's other keys are.
    pub fn error_key(&self) -> Result<Secret, Error> {
        self.derive("error", self.instance.expose())
    }

    pub(crate) fn derive(&self, label: &str, factor: &[u8]) -> Result<Secret, Error> {
        let input = Secret::new([&self.boot, factor].concat());
        let salt = format!("ECA:salt:{label}:v1{}", self.uuid);
        let info = format!("ECA:info:{label}:v1");
        let key = Sha256.extract(salt.as_bytes(), input.expose());
        Ok(Sha256.expand(&key, &[info.as_bytes()], KEY_LEN)?)
    }

    /// The Integrity Hash Beacon.
    pub(crate) fn beacon(&self) -> Vec<u8> {
        hash(&[&self.boot, self.instance.expose()])
    }

    pub(crate) fn mac_key(&self) -> Result<MacKey, Error> {
        let key = self.derive("auth", self.instance.expose())?;
        Ok(MacKey::new(Sha256, key.expose()))
    }

    /// The Attester's X25519 key, to which the Validator Factor is encrypted.
    pub(crate) fn kem_key(&self) -> Result<PrivateKey, Error> {
        let seed = self.derive("encryption", self.instance.expose())?;
        Ok(PrivateKey::from_secret(KeyType::X25519, &seed)?)
    }

    /// Makes a Validator Factor that is bound to the Instance Factor, followed by a nonce.
    pub(crate) fn new_release(&self, rng: &mut dyn CryptoRng) -> Secret {
        let mut random = vec![0; KEY_LEN + NONCE_LEN];
        rng.fill_bytes(&mut random);
        let random = Secret::new(random);
        let (seed, nonce) = random.expose().split_at(KEY_LEN);
        let factor = Secret::new(hash(&[seed, self.instance.expose(), self.uuid.as_bytes()]));
        Secret::new([factor.expose(), nonce].concat())
    }

    /// Encrypts a release to the Attester. Gives the encapsulated key, and then the ciphertext.
    pub(crate) fn seal(
        &self,
        release: &Secret,
        mut rng: &mut dyn CryptoRng,
    ) -> Result<Vec<u8>, Error> {
        let failed = |error: hpke::HpkeError| Error::Input(error.to_string());
        let key = Deserializable::from_bytes(self.kem_key()?.public_key().as_bytes());
        let sealed = hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, Kem>(
            &OpModeS::Base,
            &key.map_err(failed)?,
            HPKE_INFO,
            release.expose(),
            self.uuid.as_bytes(),
            &mut rng,
        );
        let (encapsulated, ciphertext) = sealed.map_err(failed)?;
        Ok([&encapsulated.to_bytes()[..], &ciphertext].concat())
    }

    /// Reverses [`seal`](Self::seal).
    pub(crate) fn open(&self, sealed: &[u8]) -> Option<Secret> {
        self.open_with(HPKE_INFO, self.uuid.as_bytes(), sealed)
    }

    pub(crate) fn open_with(&self, info: &[u8], aad: &[u8], sealed: &[u8]) -> Option<Secret> {
        let (encapsulated, ciphertext) = sealed.split_at_checked(KEY_LEN)?;
        let opened = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>(
            &OpModeR::Base,
            &Deserializable::from_bytes(self.kem_key().ok()?.secret().expose()).ok()?,
            &Deserializable::from_bytes(encapsulated).ok()?,
            info,
            ciphertext,
            aad,
        );
        opened.ok().map(Secret::new)
    }

    /// Derives what follows from a release: the Validator Factor, and then the nonce.
    pub(crate) fn join(&self, release: &Secret) -> Result<Joint, Error> {
        let parts = release.expose().split_last_chunk::<NONCE_LEN>();
        let (factor, nonce) = parts
            .filter(|(factor, _)| factor.len() >= MIN_FACTOR_LEN)
            .ok_or(Error::Artifact("the Validator Factor"))?;
        let seed = self.derive("composite-identity", factor)?;
        let identity = PrivateKey::from_secret(KeyType::Ed25519, &seed)?;
        let attester_id = hash(&[identity.public_key().as_bytes()]);
        let bound = hash(&[self.uuid.as_bytes(), &self.beacon(), &attester_id, nonce]);
        let pop_key = MacKey::new(Sha256, self.derive("kmac", factor)?.expose());
        Ok(Joint {
            nonce: *nonce,
            identity,
            attester_id,
            joint_possession: hash(&[&self.boot, factor]),
            proof_of_possession: pop_key.sign(&[&bound]).as_ref().to_vec(),
        })
    }
}

/// What both roles can compute once the Validator Factor is released.
pub(crate) struct Joint {
    pub(crate) nonce: [u8; NONCE_LEN],
    pub(crate) identity: PrivateKey,
    pub(crate) attester_id: Vec<u8>,
    pub(crate) joint_possession: Vec<u8>,
    pub(crate) proof_of_possession: Vec<u8>,
}

pub(crate) fn hash(parts: &[&[u8]]) -> Vec<u8> {
    Sha256.digest(parts).to_vec()
}

/// Compares in constant time.
pub(crate) fn same(one: &[u8], other: &[u8]) -> bool {
    Secret::from(one) == Secret::from(other)
}
