//! The two resources that a signature points to: a certificate chain, and validity data.

use ciborium::Value;

use super::{Signature, cbor};
use crate::{Certificate, Error};

const CHAIN_MAGIC: &str = "\u{1f4dc}\u{26d3}";

/// Reads an `application/cert-chain+cbor` resource (section 3.3), and gives its first certificate.
pub fn read_chain(bytes: &[u8]) -> Result<Certificate, Error> {
    let fault = Error::Malformed("the chain is not a canonical application/cert-chain+cbor");
    let chain = cbor::decode_canonical(bytes, &fault)?;
    let Some([magic, first, issuers @ ..]) = chain.as_array().map(Vec::as_slice) else {
        return Err(fault);
    };
    let is_issuer =
        |it| cbor::get(it, "cert").is_some_and(Value::is_bytes) && cbor::get(it, "ocsp").is_none();
    let is_chain = magic.as_text() == Some(CHAIN_MAGIC) && issuers.iter().all(is_issuer);
    let der = cbor::get(first, "cert").and_then(Value::as_bytes);
    Certificate::from_der(der.filter(|_| is_chain).ok_or(fault)?)
}

/// Writes what [`read_chain`] reads. The certificates are in DER, and the signer's is the first.
pub fn write_chain(certificates: &[&[u8]]) -> Vec<u8> {
    let entry = |der: &&[u8]| cbor::map([("cert", Value::from(*der))]);
    let entries = certificates.iter().map(entry);
    let items = [CHAIN_MAGIC.into()].into_iter().chain(entries);
    cbor::encode(&Value::Array(items.collect()))
}

/// The resource at a signature's `validity-url` (section 3.6).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Validity {
    /// The signatures that replace the old ones. With none, the exchange is withdrawn.
    pub signatures: Vec<Signature>,
    /// Whether a newer version is at the exchange's URL.
    pub has_update: bool,
    /// An estimate of that version's size.
    pub update_size: Option<u64>,
}

impl Validity {
    /// Reads validity data. Its signatures are checked when the exchange is.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let fault = Error::Malformed("the validity data is not as section 3.6 defines it");
        Self::of(&cbor::decode(bytes, &fault)?).ok_or(fault)
    }

    fn of(map: &Value) -> Option<Self> {
        let mut validity = Self::default();
        if let Some(signatures) = cbor::get(map, "signatures") {
            for signature in signatures.as_array().filter(|it| !it.is_empty())? {
                let [one] = &Signature::parse_all(signature.as_bytes()?).ok()?[..] else {
                    return None;
                };
                validity.signatures.push(one.clone());
            }
        }
        if let Some(update) = cbor::get(map, "update") {
            validity.has_update = update.as_map().map(|_| true)?;
            if let Some(size) = cbor::get(update, "size") {
                validity.update_size = Some(size.as_integer()?.try_into().ok()?);
            }
        }
        map.is_map().then_some(validity)
    }

    /// Writes what [`parse`](Self::parse) reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut entries = Vec::new();
        if !self.signatures.is_empty() {
            let member = |it: &Signature| Value::Bytes(it.to_string().into_bytes());
            let members = self.signatures.iter().map(member).collect();
            entries.push(("signatures", Value::Array(members)));
        }
        if self.has_update {
            let size = self.update_size.map(|size| ("size", size.into()));
            entries.push(("update", cbor::map(size)));
        }
        cbor::encode(&cbor::map(entries))
    }
}
