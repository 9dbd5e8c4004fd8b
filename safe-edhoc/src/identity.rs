//! Who the two parties are (RFC 9528 section 3.5).

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use bp_safe_cbor::{WriteCbor, bytes_len, identifier_len};
use bp_safe_crypto::{IdentityKey, KeyType, PublicKey};

use crate::Error;
use crate::cbor::{self, Major, Reader};

/// The start of `{4: ...}`: a map whose only entry is `kid` (RFC 9052 section 3.1).
const KID_MAP: [u8; 2] = [0xa1, 0x04];

/// ID_CRED_x: the COSE header map that names or carries a credential.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct IdCred(Arc<[u8]>);

impl IdCred {
    /// Takes an encoded header map, with definite lengths and shortest heads.
    pub fn from_map(map: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(map);
        let id_cred = Self::read_map(&mut reader)?;
        reader.end("ID_CRED")?;
        Ok(id_cred)
    }

    /// The map `{4: kid}`.
    pub fn from_kid(kid: &[u8]) -> Self {
        let mut map = Vec::with_capacity(KID_MAP.len() + bytes_len(kid.len()));
        map.raw(&KID_MAP).bytes(kid);
        Self(map.into())
    }

    /// The encoded header map.
    pub fn as_map(&self) -> &[u8] {
        &self.0
    }

    /// The `kid`, if the map holds nothing else.
    pub fn kid(&self) -> Option<&[u8]> {
        Reader::new(self.0.strip_prefix(&KID_MAP)?)
            .bytes("kid")
            .ok()
    }

    /// Appends the form in a plaintext, where a lone `kid` drops its map (section 3.5.3.2).
    pub(crate) fn write_compact(&self, out: &mut Vec<u8>) {
        match self.kid() {
            Some(kid) => out.identifier(kid),
            None => out.raw(&self.0),
        };
    }

    pub(crate) fn compact_len(&self) -> usize {
        self.kid().map_or(self.0.len(), identifier_len)
    }

    pub(crate) fn read_compact(reader: &mut Reader<'_>) -> Result<Self, Error> {
        if reader.peek() != Some(Major::Map) {
            return cbor::read_identifier(reader, "ID_CRED").map(Self::from_kid);
        }
        let id_cred = Self::read_map(reader)?;
        if id_cred.kid().is_some() {
            return Err(Error::malformed("ID_CRED", "must be sent as a bare kid"));
        }
        Ok(id_cred)
    }

    fn read_map(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let malformed = |problem| Err(Error::malformed("ID_CRED", problem));
        let start = reader.rest();
        // The labels may come in any order (section 3.5.3).
        let mut labels = BTreeSet::new();
        for _ in 0..reader.map("ID_CRED")? {
            if matches!(reader.peek(), Some(major) if major != Major::Int && major != Major::Text) {
                return malformed("has a label that is neither an integer nor text");
            }
            let label = reader.item("ID_CRED")?;
            if !labels.insert(label) {
                return malformed("repeats a label");
            }
            if label == &KID_MAP[1..] && reader.peek() != Some(Major::Bytes) {
                return malformed("has a kid that is not a byte string");
            }
            reader.item("ID_CRED")?;
        }
        Ok(Self(start[..start.len() - reader.rest().len()].into()))
    }
}

impl fmt::Debug for IdCred {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("IdCred(")?;
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
        f.write_str(")")
    }
}

/// What a method does with an authentication key. A certificate may allow only one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum KeyUse {
    /// It signs.
    Signature,
    /// It is a static Diffie-Hellman key.
    KeyAgreement,
}

impl fmt::Display for KeyUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Signature => "signatures",
            Self::KeyAgreement => "key agreement",
        })
    }
}

/// Our own credential, its name on the wire, and its private key. Cheap to clone.
#[derive(Clone)]
pub struct Identity {
    id_cred: IdCred,
    cred: Arc<[u8]>,
    key: Arc<dyn IdentityKey>,
    only_for: Option<KeyUse>,
}

impl Identity {
    /// Joins the parts without checking that `cred`, which is CRED_x as encoded CBOR, holds `key`.
    ///
    /// For a credential from a file use [`credential`](crate::credential), which does check.
    pub fn new_unchecked(id_cred: IdCred, cred: Vec<u8>, key: Arc<dyn IdentityKey>) -> Self {
        Self {
            id_cred,
            cred: cred.into(),
            key,
            only_for: None,
        }
    }

    /// Whether the credential allows its key this use.
    pub fn permits(&self, key_use: KeyUse) -> bool {
        self.only_for.is_none_or(|only| only == key_use)
    }

    pub(crate) fn only_for(self, only_for: Option<KeyUse>) -> Self {
        Self { only_for, ..self }
    }

    /// How the credential is named to the peer.
    pub fn id_cred(&self) -> &IdCred {
        &self.id_cred
    }

    /// CRED_x as encoded CBOR.
    pub fn cred(&self) -> &[u8] {
        &self.cred
    }

    /// The authentication key.
    pub fn public_key(&self) -> &PublicKey {
        self.key.public_key()
    }

    /// The type of the authentication key.
    pub fn key_type(&self) -> KeyType {
        self.public_key().key_type()
    }

    pub(crate) fn key(&self) -> &dyn IdentityKey {
        &*self.key
    }
}

impl fmt::Debug for Identity {
    // The key is the host's type, whose `Debug` might print anything.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity")
            .field("id_cred", &self.id_cred)
            .field("public_key", self.public_key())
            .finish_non_exhaustive()
    }
}

/// A peer's credential that the application trusts, and the key in it. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerIdentity {
    cred: Arc<[u8]>,
    public_key: PublicKey,
    only_for: Option<KeyUse>,
}

impl PeerIdentity {
    /// Joins CRED_x, as encoded CBOR, and the authentication key that it holds.
    pub fn new(cred: Vec<u8>, public_key: PublicKey) -> Self {
        Self {
            cred: cred.into(),
            public_key,
            only_for: None,
        }
    }

    /// Whether the credential allows its key this use.
    pub fn permits(&self, key_use: KeyUse) -> bool {
        self.only_for.is_none_or(|only| only == key_use)
    }

    pub(crate) fn only_for(self, only_for: Option<KeyUse>) -> Self {
        Self { only_for, ..self }
    }

    /// CRED_x as encoded CBOR.
    pub fn cred(&self) -> &[u8] {
        &self.cred
    }

    /// The authentication key.
    pub fn public_key(&self) -> &PublicKey {
        &self.public_key
    }
}
