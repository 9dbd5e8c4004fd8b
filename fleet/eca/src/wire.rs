//! How artifacts are encoded.
//!
//! Each has exactly one encoding, even in the parts that no signature covers. So a change to any
//! byte of an artifact makes it fail.

use base64ct::{Base64UrlUnpadded, Encoding};
use bp_safe_crypto::{IdentityKey, KeyType, PublicKey};
use ciborium::Value;
use coset::{CborSerializable, CoseSign1, CoseSign1Builder, HeaderBuilder, iana};

use crate::Error;
use crate::factors::hash;

/// The size of a padded artifact: a length of four bytes, the content, and zeros.
const PADDED_SIZE: usize = 2048;

/// The largest CBOR item that is decoded.
const MAX_SIZE: usize = 64 << 10;

/// How deep CBOR may nest. The profile's own claims do not nest at all.
const MAX_DEPTH: usize = 16;

pub(crate) fn pad(content: &[u8]) -> Vec<u8> {
    let mut padded = [&(content.len() as u32).to_be_bytes(), content].concat();
    padded.resize(PADDED_SIZE.max(padded.len()), 0);
    padded
}

pub(crate) fn unpad(artifact: &[u8]) -> Option<&[u8]> {
    let (length, rest) = artifact.split_first_chunk()?;
    let (content, zeros) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    (artifact.len() == PADDED_SIZE && zeros.iter().all(|byte| *byte == 0)).then_some(content)
}

pub(crate) fn to_base64(bytes: &[u8]) -> String {
    Base64UrlUnpadded::encode_string(bytes)
}

pub(crate) fn from_base64(text: &[u8]) -> Option<Vec<u8>> {
    Base64UrlUnpadded::decode_vec(str::from_utf8(text).ok()?).ok()
}

/// The artifact for a COSE message of phase 2 or 3.
pub(crate) fn wrap(message: &[u8]) -> Vec<u8> {
    pad(to_base64(message).as_bytes())
}

pub(crate) fn unwrap(artifact: &[u8]) -> Option<Signed> {
    Signed::decode(&from_base64(unpad(artifact)?)?)
}

pub(crate) fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    // Writing a value to memory cannot fail.
    let _ = ciborium::into_writer(value, &mut bytes);
    bytes
}

/// A CBOR map in which no key is repeated.
#[derive(Clone, Default)]
pub(crate) struct Map(pub(crate) Vec<(Value, Value)>);

impl Map {
    /// More than any map of the profile has, with room for claims that are not known here.
    const MAX_ENTRIES: usize = 64;

    pub(crate) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let value: Value =
            ciborium::de::from_reader_with_recursion_limit(&mut bytes, MAX_DEPTH).ok()?;
        let entries = value.into_map().ok()?;
        let is_repeated = |at: usize| entries[..at].iter().any(|(key, _)| *key == entries[at].0);
        let is_sound = bytes.is_empty()
            && entries.len() <= Self::MAX_ENTRIES
            && !(0..entries.len()).any(is_repeated);
        is_sound.then_some(Self(entries))
    }

    #[must_use]
    pub(crate) fn with(mut self, key: impl Into<Value>, value: impl Into<Value>) -> Self {
        self.0.push((key.into(), value.into()));
        self
    }

    /// The only unsigned values in the profile are times, which section 9.1 wants in 64 bits.
    pub(crate) fn encode(&self) -> Vec<u8> {
        const MAP: u8 = 0xa0;
        const UINT_64: u8 = 0x1b;
        // The head of a map is that of its length, with another major type.
        let mut bytes = encode(&(self.0.len() as u64).into());
        bytes[0] |= MAP;
        for (key, value) in &self.0 {
            bytes.extend(encode(key));
            match unsigned(value) {
                Some(time) => bytes.extend([UINT_64].into_iter().chain(time.to_be_bytes())),
                None => bytes.extend(encode(value)),
            }
        }
        bytes
    }

    pub(crate) fn get(&self, key: impl Into<Value>) -> Option<&Value> {
        let key = key.into();
        let entry = self.0.iter().find(|(held, _)| *held == key);
        entry.map(|(_, value)| value)
    }

    pub(crate) fn text(&self, key: impl Into<Value>) -> Option<&str> {
        self.get(key)?.as_text()
    }

    pub(crate) fn bytes(&self, key: impl Into<Value>) -> Option<&[u8]> {
        self.get(key)?.as_bytes().map(Vec::as_slice)
    }

    pub(crate) fn time(&self, key: impl Into<Value>) -> Option<u64> {
        unsigned(self.get(key)?)
    }

    pub(crate) fn base64(&self, key: impl Into<Value>) -> Option<Vec<u8>> {
        from_base64(self.text(key)?.as_bytes())
    }

    /// Reads lower-case hex.
    pub(crate) fn hex(&self, key: impl Into<Value>) -> Option<Vec<u8>> {
        let text = self.text(key)?;
        let bytes = hex::decode(text).ok()?;
        (hex::encode(&bytes) == text).then_some(bytes)
    }
}

fn unsigned(value: &Value) -> Option<u64> {
    value.as_integer()?.try_into().ok()
}

/// A COSE_Sign1 as the guide's examples have it: untagged, with EdDSA in the protected header,
/// and the hash of the key as an unprotected `kid`.
pub(crate) struct Signed(CoseSign1);

impl Signed {
    fn unsigned(kid: Vec<u8>, payload: Vec<u8>) -> CoseSign1Builder {
        let protected = HeaderBuilder::new().algorithm(iana::Algorithm::EdDSA);
        CoseSign1Builder::new()
            .protected(protected.build())
            .unprotected(HeaderBuilder::new().key_id(kid).build())
            .payload(payload)
    }

    /// Signs and encodes. `context` is the external AAD.
    pub(crate) fn make(
        key: &dyn IdentityKey,
        context: &[u8],
        payload: Vec<u8>,
    ) -> Result<Vec<u8>, Error> {
        if key.public_key().key_type() != KeyType::Ed25519 {
            return Err(Error::Input("the key must be Ed25519".to_owned()));
        }
        let message = Self::unsigned(hash(&[key.public_key().as_bytes()]), payload)
            .try_create_signature(context, |bytes| key.sign(bytes))?;
        let encoded = message.build().to_vec();
        encoded.map_err(|error| Error::Input(error.to_string()))
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        // Looking at the start keeps other headers, which can nest, from the decoder.
        const START: &[u8] = &[0x84, 0x43, 0xa1, 0x01, 0x27, 0xa1, 0x04, 0x58, 0x20];
        if bytes.len() > MAX_SIZE || !bytes.starts_with(START) {
            return None;
        }
        let read = CoseSign1::from_slice(bytes).ok()?;
        let message = Self::unsigned(read.unprotected.key_id, read.payload?);
        let message = message.signature(read.signature).build();
        (message.clone().to_vec().ok()? == bytes).then_some(Self(message))
    }

    /// The payload, whoever signed it.
    pub(crate) fn unverified(&self) -> &[u8] {
        self.0.payload.as_deref().unwrap_or_default()
    }

    /// The payload, if `key` signed it.
    pub(crate) fn verify(&self, key: &PublicKey, context: &[u8]) -> Option<&[u8]> {
        let check = |signature: &[u8], bytes: &[u8]| key.verify(bytes, signature);
        self.0.verify_signature(context, check).ok()?;
        (self.0.unprotected.key_id == hash(&[key.as_bytes()])).then(|| self.unverified())
    }
}

/// The external AAD of a message in the fourth phase, which binds it to its ceremony and its role.
pub(crate) fn context(role: &str, uuid: &str) -> Vec<u8> {
    format!("ECA/v1/{role}/{uuid}").into_bytes()
}
