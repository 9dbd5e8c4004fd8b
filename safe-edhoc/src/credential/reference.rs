//! The COSE header parameters by which ID_CRED_x names or carries a credential (RFC 9360, and
//! section 3.4 of draft-ietf-cose-cbor-encoded-cert-18).

use std::fmt;

use bp_safe_crypto::{HashAlg, pkix};

use super::cbor::{self, Item};
use super::error::{Fault, check_size, quote, show_hex};
use super::{CredentialError, CredentialKind};
use crate::IdCred;

/// The most certificates in a chain: the end entity's and those of five CAs.
pub(super) const MAX_CHAIN: usize = 6;

/// The largest ID_CRED that is decoded.
const MAX_ID_CRED_SIZE: usize = 64 << 10;

/// The shortest thumbprint, which is also the one that is sent.
pub(super) const SHORT_THUMBPRINT: usize = 8;

/// The SHA-2 algorithms of RFC 9054, by COSE id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hash {
    Sha256_64 = -15,
    Sha256 = -16,
    Sha512_256 = -17,
    Sha384 = -43,
    Sha512 = -44,
}

impl Hash {
    pub(super) const ALL: [Self; 5] = [
        Self::Sha256_64,
        Self::Sha256,
        Self::Sha512_256,
        Self::Sha384,
        Self::Sha512,
    ];

    pub(super) fn digest(self, data: &[u8]) -> Vec<u8> {
        let whole = |hash: HashAlg| hash.digest(&[data]);
        match self {
            Self::Sha256_64 => whole(HashAlg::Sha256)[..SHORT_THUMBPRINT].to_vec(),
            Self::Sha256 => whole(HashAlg::Sha256).to_vec(),
            Self::Sha512_256 => pkix::sha512_256(data).to_vec(),
            Self::Sha384 => whole(HashAlg::Sha384).to_vec(),
            Self::Sha512 => whole(HashAlg::Sha512).to_vec(),
        }
    }
}

/// The value of one header parameter.
#[derive(Clone, Debug)]
pub(super) enum Reference {
    Thumbprint(Hash, Vec<u8>),
    /// The end entity's certificate, and then its issuers'.
    Chain(Vec<Vec<u8>>),
    Url(String),
    Kid(Vec<u8>),
}

impl Reference {
    /// The parameters of an ID_CRED map that are among `accepted`, in that order: at least one.
    pub(super) fn read(
        map: &[u8],
        accepted: &[CredentialKind],
    ) -> Result<Vec<(CredentialKind, Self)>, CredentialError> {
        let in_id_cred = |fault: Fault| fault.within("ID_CRED");
        check_size(map, MAX_ID_CRED_SIZE).map_err(in_id_cred)?;
        let entries = cbor::entries(map).map_err(in_id_cred)?;
        let mut references = Vec::new();
        for &kind in accepted {
            if let Some(value) = entries.get(&kind.label()) {
                references.push((kind, Self::decode(kind, value).map_err(in_id_cred)?));
            }
        }
        if !references.is_empty() {
            return Ok(references);
        }
        let known = CredentialKind::ALL
            .iter()
            .find(|kind| entries.contains_key(&kind.label()));
        Err(match (known, entries.keys().next()) {
            (Some(kind), _) => CredentialError::KindNotAccepted(*kind),
            (None, Some(label)) => {
                in_id_cred(Fault::Unsupported(format!("COSE header parameter {label}")))
            }
            (None, None) => in_id_cred(Fault::malformed("it names no credential")),
        })
    }

    fn decode(kind: CredentialKind, value: &[u8]) -> Result<Self, Fault> {
        let value = Item::decode(value)?;
        Ok(match kind {
            CredentialKind::X5t | CredentialKind::C5t => {
                let [id, digest] = value.tuple()?;
                let id: i64 = id.int()?;
                let hash = Hash::ALL
                    .into_iter()
                    .find(|hash| *hash as i64 == id)
                    .ok_or_else(|| {
                        Fault::Unsupported(format!("thumbprint algorithm {id} is not SHA-2"))
                    })?;
                Self::Thumbprint(hash, digest.bytes()?.to_vec())
            }
            CredentialKind::X5chain | CredentialKind::C5c => {
                let chain = value.each();
                if chain.len() > MAX_CHAIN {
                    return Err(Fault::Unsupported(format!(
                        "a chain of more than {MAX_CHAIN} certificates"
                    )));
                }
                let chain = chain
                    .iter()
                    .map(|certificate| certificate.bytes().map(<[u8]>::to_vec));
                Self::Chain(chain.collect::<Result<_, _>>()?)
            }
            CredentialKind::X5u | CredentialKind::C5u => match &value {
                // The CDDL type `uri` is tag 32, although the prose asks for plain text.
                Item::Tagged(32, url) => Self::Url(url.text()?.to_owned()),
                url => Self::Url(url.text()?.to_owned()),
            },
            CredentialKind::Kid => Self::Kid(value.bytes()?.to_vec()),
        })
    }

    /// The ID_CRED that has this parameter alone.
    pub(super) fn into_id_cred(self, kind: CredentialKind) -> Result<IdCred, CredentialError> {
        IdCred::from_map(&Item::Map(vec![(kind.label(), self.into_item())]).to_vec())
            .map_err(|error| CredentialError::Unsupported(format!("{kind}: {error}")))
    }

    /// Encodes the parameter's value.
    fn into_item(self) -> Item {
        match self {
            Self::Thumbprint(hash, digest) => {
                Item::Array(vec![Item::Int(hash as i64), Item::Bytes(digest)])
            }
            Self::Chain(chain) => Item::one_or_many(chain.into_iter().map(Item::Bytes).collect()),
            Self::Url(url) => Item::Text(url),
            Self::Kid(kid) => Item::Bytes(kid),
        }
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Thumbprint(_, bytes) | Self::Kid(bytes) => f.write_str(&show_hex(bytes)),
            Self::Chain(chain) => write!(f, "of {} certificates", chain.len()),
            Self::Url(url) => f.write_str(&quote(url)),
        }
    }
}
