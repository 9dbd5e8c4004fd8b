//! Certificate revocation lists (RFC 5280 section 5).
//!
//! Lists come from the operator's own files, and can only take trust away. So every list that is
//! held applies, however old, and also to pinned certificates. `webpki` is not used for them: it
//! consults only an issuer's first list, reads no version 1 list, and hashes the list anew for
//! each path.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use der::{Decode, Encode, Tag};

use super::asn1::{self, Extension, Signed, TbsCertList, oid, usage};
use super::certificate::Certificate;
use super::error::{Fault, show_hex};
use super::file::{self, Content};
use super::{CredentialError, signature};

struct Crl {
    issuer: Vec<u8>,
    next_update: Option<u64>,
    serials: HashSet<Vec<u8>>,
    body: Vec<u8>,
    algorithm: Vec<u8>,
    signature: Vec<u8>,
    /// A trusted CA of the issuer's name has been found to have signed the list.
    authentic: AtomicBool,
}

impl Crl {
    fn decode(der: &[u8]) -> Result<Self, Fault> {
        let signed = Signed::from_der(der)?;
        let list: TbsCertList<'_> = signed.body.decode_as()?;
        if list.algorithm != signed.algorithm {
            return Err(Fault::malformed("it names two signature algorithms"));
        }
        if !signature::is_supported(list.algorithm.value()) {
            return Err(Fault::Unsupported(format!(
                "it must be signed by {}",
                signature::SUPPORTED
            )));
        }
        check_extensions(list.extensions.as_deref())?;
        let mut serials = HashSet::new();
        for entry in list.revoked.iter().flatten() {
            check_extensions(entry.extensions.as_deref())?;
            serials.insert(asn1::content(entry.serial, Tag::Integer)?.to_vec());
        }
        Ok(Self {
            issuer: asn1::content(list.issuer, Tag::Sequence)?.to_vec(),
            next_update: list.next_update.map(asn1::Moment::unix_seconds),
            serials,
            body: signed.body.to_der()?,
            algorithm: list.algorithm.value().to_vec(),
            signature: asn1::octets(signed.signature)?.to_vec(),
            authentic: AtomicBool::new(false),
        })
    }

    /// Demands that one of `signers`, which are trusted and have the issuer's name, signed it.
    fn authenticate<'a>(
        &self,
        mut signers: impl Iterator<Item = &'a Certificate>,
    ) -> Result<(), CredentialError> {
        let signed = |ca: &Certificate| {
            ca.allows(usage::CRL_SIGN)
                && signature::is_valid(ca, &self.algorithm, &self.body, &self.signature)
        };
        if !self.authentic.load(Ordering::Relaxed) && !signers.any(signed) {
            return Err(CredentialError::BadCrl(
                asn1::show_name(&self.issuer).unwrap_or_default(),
            ));
        }
        self.authentic.store(true, Ordering::Relaxed);
        Ok(())
    }
}

/// An issuing distribution point only says what a list leaves out, which changes nothing here.
/// The entries of an indirect list have a critical extension, and are refused for that.
fn check_extensions(extensions: Option<&[Extension<'_>]>) -> Result<(), Fault> {
    for extension in extensions.unwrap_or_default() {
        let why = match extension.id.value() {
            oid::DELTA_CRL_INDICATOR => "it is a delta CRL: use the complete one".to_owned(),
            oid::ISSUING_DISTRIBUTION_POINT => continue,
            id if extension.critical => {
                format!("it has the critical extension {}", asn1::show_oid(id))
            }
            _ => continue,
        };
        return Err(Fault::Unsupported(why));
    }
    Ok(())
}

/// Revocation lists by the name of their issuer.
#[derive(Clone, Default)]
pub(super) struct Revocations(HashMap<Vec<u8>, Vec<Arc<Crl>>>);

impl Revocations {
    /// Adds every list of a file, or none. `cas` gives the trusted CAs that have some name; the
    /// list of any other CA is authenticated when a path first leads through that CA.
    pub(super) fn add<'a>(
        &mut self,
        file: &[u8],
        cas: impl Fn(&[u8]) -> &'a [Arc<Certificate>],
    ) -> Result<(), CredentialError> {
        let mut lists = Vec::new();
        for object in file::read(file, &[Content::Crl], "a CRL")? {
            let crl = Crl::decode(&object.bytes).map_err(|fault| fault.within("CRL"))?;
            let signers = cas(&crl.issuer);
            if !signers.is_empty() {
                crl.authenticate(signers.iter().map(Arc::as_ref))?;
            }
            lists.push(crl);
        }
        for crl in lists {
            self.0
                .entry(crl.issuer.clone())
                .or_default()
                .push(Arc::new(crl));
        }
        Ok(())
    }

    fn of(&self, issuer: &[u8]) -> impl Iterator<Item = &Arc<Crl>> {
        self.0.get(issuer).into_iter().flatten()
    }

    /// Demands that the lists in the name of `ca`, which is on a valid path, are its own.
    pub(super) fn authenticate(&self, ca: &Certificate) -> Result<(), CredentialError> {
        self.of(&ca.subject)
            .try_for_each(|crl| crl.authenticate([ca].into_iter()))
    }

    pub(super) fn check(&self, certificate: &Certificate) -> Result<(), CredentialError> {
        if self
            .of(&certificate.issuer)
            .any(|crl| crl.serials.contains(&certificate.serial))
        {
            let serial = show_hex(&certificate.serial);
            return Err(CredentialError::Revoked(format!(
                "{certificate} (serial {serial})"
            )));
        }
        Ok(())
    }

    /// When the first issuer is due to replace its newest list.
    pub(super) fn next_update(&self) -> Option<u64> {
        let newest = |lists: &Vec<Arc<Crl>>| lists.iter().filter_map(|crl| crl.next_update).max();
        self.0.values().filter_map(newest).min()
    }
}
