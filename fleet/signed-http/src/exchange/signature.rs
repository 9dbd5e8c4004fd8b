//! One member of the `Signature` header field (section 3.1).

use std::fmt;

use base64::Engine;
use bp_safe_crypto::PublicKey;

use super::list::{self, Item, Member, write_bytes, write_string};
use crate::key::{self, BASE64};
use crate::{Error, MAX_SIGNATURES, Trust};

/// A signature of an exchange, as its file states it. It displays as the header field has it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signature {
    /// A name for people. It is not signed.
    pub label: String,
    /// Where fresh signatures of the same exchange can be found.
    pub validity_url: String,
    /// The first second in which it is valid.
    pub date: u64,
    /// The last second in which it is valid.
    pub expires: u64,
    pub(super) signer: Signer,
    /// Names the header field that guards the payload.
    pub(super) integrity: String,
    pub(super) sig: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Signer {
    Key(Vec<u8>),
    Certificate { url: String, sha256: [u8; 32] },
}

impl Signature {
    /// Reads the value of a `Signature` field.
    pub(super) fn parse_all(field: &[u8]) -> Result<Vec<Self>, Error> {
        let members = list::parse(field)?;
        if members.len() > MAX_SIGNATURES {
            return Err(Error::Unsupported("it has more than 16 signatures"));
        }
        let all: Option<_> = members.iter().map(Self::of).collect();
        all.ok_or(Error::Malformed("a signature lacks a parameter"))
    }

    fn of(member: &Member) -> Option<Self> {
        let bytes = |name| match member.get(name)? {
            Item::Bytes(bytes) => Some(bytes.clone()),
            _ => None,
        };
        let string = |name| match member.get(name)? {
            Item::String(text) => Some(text.clone()),
            _ => None,
        };
        let url = |name| string(name).filter(|url| super::is_absolute(url));
        let time = |name| match member.get(name)? {
            Item::Word(digits) => digits.parse().ok(),
            _ => None,
        };
        let signer = match (member.get("cert-url"), member.get("ed25519key")) {
            (None, _) => Signer::Key(bytes("ed25519key")?),
            (Some(_), None) => Signer::Certificate {
                url: url("cert-url")?,
                sha256: bytes("cert-sha256")?.try_into().ok()?,
            },
            (Some(_), Some(_)) => return None,
        };
        Some(Self {
            label: member.name.clone(),
            validity_url: url("validity-url")?,
            date: time("date")?,
            expires: time("expires")?,
            signer,
            integrity: string("integrity")?,
            sig: bytes("sig")?,
        })
    }

    pub(super) fn cert_sha256(&self) -> Option<&[u8]> {
        match &self.signer {
            Signer::Certificate { sha256, .. } => Some(sha256),
            Signer::Key(_) => None,
        }
    }

    /// The trusted key, if the signature claims to be by it.
    pub(super) fn key<'a>(&self, trust: &'a Trust) -> Result<&'a PublicKey, Error> {
        match (&self.signer, trust) {
            (Signer::Key(offered), Trust::Key(key)) if offered == key.as_bytes() => Ok(key),
            (Signer::Key(offered), _) => Err(key::other_key(offered)),
            (Signer::Certificate { sha256, .. }, Trust::Certificate(it))
                if *sha256 == it.sha256 =>
            {
                Ok(&it.key)
            }
            (Signer::Certificate { sha256, .. }, _) => Err(Error::OtherKey(format!(
                "that of the certificate sha256-{}",
                BASE64.encode(sha256)
            ))),
        }
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{};sig={}", self.label, write_bytes(&self.sig))?;
        write!(f, ";integrity={}", write_string(&self.integrity))?;
        write!(f, ";validity-url={}", write_string(&self.validity_url))?;
        match &self.signer {
            Signer::Key(key) => write!(f, ";ed25519key={}", write_bytes(key))?,
            Signer::Certificate { url, sha256 } => {
                write!(f, ";cert-url={}", write_string(url))?;
                write!(f, ";cert-sha256={}", write_bytes(sha256))?;
            }
        }
        write!(f, ";date={};expires={}", self.date, self.expires)
    }
}
