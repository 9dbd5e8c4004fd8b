//! Certificate revocation lists (RFC 5280 section 5).
//!
//! Lists come from the operator's own files, and can only take trust away. So every list that is
//! held applies, however old, and also to pinned certificates. `webpki` is not used for them: it
//! consults only an issuer's first list, reads no version 1 list, and hashes the list anew for
//! each path.
//!
//! A CA that has changed its key has several keys under one name, and each may count its serial
//! numbers from 1. So a list belongs to the key that signed it. A verdict depends only on the
//! store and on the certificate in hand, and never on which peers have called before.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, PoisonError};

use der::{Decode, Encode, Tag};

use super::asn1::{self, Extension, Signed, TbsCertList, oid, usage};
use super::certificate::Certificate;
use super::error::{Fault, show_hex};
use super::file::{self, Content};
use super::path::Authorities;
use super::{CredentialError, signature};

/// The most keys for which one list remembers whether they signed it.
const MAX_REMEMBERED_KEYS: usize = 256;

struct Crl {
    issuer: Vec<u8>,
    authority_key_id: Option<Vec<u8>>,
    next_update: Option<u64>,
    serials: HashSet<Vec<u8>>,
    body: Vec<u8>,
    algorithm: Vec<u8>,
    signature: Vec<u8>,
    /// Whether each public key that has been tried made the signature. A list can be megabytes.
    signers: Mutex<HashMap<Vec<u8>, bool>>,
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
        let mut extensions = list.extensions.iter().flatten();
        let authority = extensions.find(|e| e.id.value() == oid::AUTHORITY_KEY_ID);
        Ok(Self {
            authority_key_id: authority.and_then(|e| asn1::authority_key_id(e.value.as_bytes())),
            issuer: asn1::content(list.issuer, Tag::Sequence)?.to_vec(),
            next_update: list.next_update.map(asn1::Asn1Time::unix_seconds),
            serials,
            body: signed.body.to_der()?,
            algorithm: list.algorithm.value().to_vec(),
            signature: asn1::octets(signed.signature)?.to_vec(),
            signers: Mutex::default(),
        })
    }

    fn is_signed_by(&self, ca: &Certificate) -> bool {
        let mut signers = self.signers.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&verdict) = signers.get(&ca.key_info) {
            return verdict;
        }
        let verdict = signature::is_valid(ca, &self.algorithm, &self.body, &self.signature);
        if signers.len() < MAX_REMEMBERED_KEYS {
            signers.insert(ca.key_info.clone(), verdict);
        }
        verdict
    }

    fn is_issued_by(&self, ca: &Certificate) -> bool {
        ca.allows(usage::CRL_SIGN) && self.is_signed_by(ca)
    }

    /// The CA among the operator's own that issued it.
    fn held_issuer<'a>(&self, held: &'a Authorities) -> Option<&'a Arc<Certificate>> {
        let mut named = held.named(&self.issuer).iter();
        named.find(|ca| self.is_issued_by(ca))
    }

    /// Whether it says that another key than `key_id` signed it; `None` if either is silent.
    fn names_another_key(&self, key_id: Option<&Vec<u8>>) -> Option<bool> {
        Some(self.authority_key_id.as_ref()? != key_id?)
    }

    fn refusal(&self) -> CredentialError {
        CredentialError::BadCrl(asn1::show_name(&self.issuer).unwrap_or_default())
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
    /// Adds every list of a file, or none. The list of a CA whose name is not among those `held`
    /// is authenticated when a path leads through that CA.
    pub(super) fn add(&mut self, file: &[u8], held: &Authorities) -> Result<(), CredentialError> {
        let mut lists = Vec::new();
        for object in file::read(file, &[Content::Crl], "a CRL")? {
            let crl = Crl::decode(&object.bytes).map_err(|fault| fault.within("CRL"))?;
            if !held.named(&crl.issuer).is_empty() && crl.held_issuer(held).is_none() {
                return Err(crl.refusal());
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

    /// Whether `crl`, which is in the name of `ca`, is the list of another key.
    ///
    /// A list whose signer is unknown and that has no key identifier may as well be a damaged one
    /// of this key's. It passes as another's only if this key has a sound list too.
    fn is_of_another_key(&self, crl: &Crl, ca: &Certificate, held: &Authorities) -> bool {
        let has_own = || self.of(&ca.subject).any(|own| own.is_issued_by(ca));
        !crl.is_signed_by(ca)
            && (crl.held_issuer(held).is_some()
                || crl
                    .names_another_key(ca.key_id.as_ref())
                    .unwrap_or_else(has_own))
    }

    /// Demands that each list in the name of `ca`, which is on a valid path, is accounted for.
    pub(super) fn authenticate(
        &self,
        ca: &Certificate,
        held: &Authorities,
    ) -> Result<(), CredentialError> {
        let is_sound = |crl: &Crl| {
            crl.is_issued_by(ca)
                || crl.held_issuer(held).is_some()
                || self.is_of_another_key(crl, ca, held)
        };
        let unsound = self.of(&ca.subject).find(|crl| !is_sound(crl));
        unsound.map_or(Ok(()), |crl| Err(crl.refusal()))
    }

    /// Checks a certificate that `issuer` is known to have signed.
    pub(super) fn check_issued(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
        held: &Authorities,
    ) -> Result<(), CredentialError> {
        self.check(certificate, |crl| self.is_of_another_key(crl, issuer, held))
    }

    /// Checks an anchor or a pinned certificate, whose issuer need not be known. A list that has
    /// its serial number revokes it unless something shows that the list is another key's.
    ///
    /// `chain` must be the operator's, and never a peer's: anyone can compute a second key under
    /// which an ECDSA signature is valid, and so disown the real issuer.
    pub(super) fn check_trusted(
        &self,
        certificate: &Certificate,
        chain: &[Arc<Certificate>],
        held: &Authorities,
    ) -> Result<(), CredentialError> {
        self.check(certificate, |crl| {
            let others = held.named(&certificate.issuer).iter().chain(chain);
            let mut cas = others.map(Arc::as_ref).chain([certificate]);
            let has_signed = |ca: &Certificate| signature::has_signed(ca, certificate);
            let issuer =
                cas.find(|ca| ca.subject == certificate.issuer && has_signed(ca) == Some(true));
            match (issuer, crl.held_issuer(held)) {
                (Some(issuer), _) => self.is_of_another_key(crl, issuer, held),
                (None, Some(signer)) => has_signed(signer) == Some(false),
                (None, None) => {
                    crl.names_another_key(certificate.authority_key_id.as_ref()) == Some(true)
                }
            }
        })
    }

    fn check(
        &self,
        certificate: &Certificate,
        is_foreign: impl Fn(&Crl) -> bool,
    ) -> Result<(), CredentialError> {
        let mut lists = self.of(&certificate.issuer);
        if lists.any(|crl| crl.serials.contains(&certificate.serial) && !is_foreign(crl)) {
            let serial = show_hex(&certificate.serial);
            return Err(CredentialError::Revoked(format!(
                "{certificate} (serial {serial})"
            )));
        }
        Ok(())
    }

    /// When the first key is due to replace its newest list.
    pub(super) fn next_update(&self, held: &Authorities) -> Option<u64> {
        let mut newest = HashMap::new();
        for crl in self.0.values().flatten() {
            let signer = crl.held_issuer(held).map(|ca| &ca.key_info);
            let key = (&crl.issuer, signer.or(crl.authority_key_id.as_ref()));
            let due: &mut Option<u64> = newest.entry(key).or_default();
            *due = crl.next_update.max(*due);
        }
        newest.into_values().flatten().min()
    }
}
