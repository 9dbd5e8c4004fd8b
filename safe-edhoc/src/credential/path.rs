//! Certification paths (RFC 5280 section 6): built and validated by `webpki`, with the checks
//! that it leaves to its caller.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use pki_types::{CertificateDer, SignatureVerificationAlgorithm, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, KeyUsage, VerifiedPath};

use super::asn1::{self, usage};
use super::certificate::Certificate;
use super::crl::Revocations;
use super::file::{self, Content};
use super::signature::{self, Verifier};
use super::stand_in::StandIn;
use super::{CredentialError, Profile, Time};

/// The CAs that the operator supplied, by subject.
#[derive(Clone, Default)]
pub(super) struct Authorities(HashMap<Vec<u8>, Vec<Arc<Certificate>>>);

impl Authorities {
    /// Adds every certificate of a file, or none.
    pub(super) fn add(&mut self, file: &[u8]) -> Result<(), CredentialError> {
        const EXPECTED: &str = "a CA certificate";
        let mut cas = Vec::new();
        for object in file::read(file, &[Content::X509, Content::C509], EXPECTED)? {
            let ca = Certificate::from_object(&object)?;
            if !ca.is_ca() {
                let found = format!("{ca}, which is not a CA: pin it instead");
                return Err(CredentialError::Unexpected {
                    expected: EXPECTED,
                    found,
                });
            }
            signature::check_ca_key(&ca).map_err(|fault| fault.within(&ca.to_string()))?;
            cas.push(ca);
        }
        for ca in cas {
            let named = self.0.entry(ca.subject.clone()).or_default();
            if !named.iter().any(|held| held.der == ca.der) {
                named.push(ca);
            }
        }
        Ok(())
    }

    pub(super) fn named(&self, subject: &[u8]) -> &[Arc<Certificate>] {
        self.0.get(subject).map_or(&[], Vec::as_slice)
    }

    /// A CA whose issuer is here too is an intermediate, so that its issuer can revoke it.
    fn is_anchor(&self, ca: &Certificate) -> bool {
        ca.is_self_issued() || self.named(&ca.issuer).is_empty()
    }
}

/// What a path is judged by.
pub(super) struct Rules<'a> {
    pub(super) authorities: &'a Authorities,
    pub(super) revocations: &'a Revocations,
    pub(super) profile: &'a Profile,
    pub(super) time: Time,
}

/// The certificates that could be on a path, going by their names.
struct Candidates<'a> {
    /// The end entity's, and then those of intermediate CAs.
    untrusted: Vec<&'a Certificate>,
    anchors: Vec<&'a Certificate>,
}

impl<'a> Rules<'a> {
    /// Finds a valid path from `leaf` to an anchor, and returns when the first of its
    /// certificates expires. `presented` are intermediates, and earn no trust by being there.
    pub(super) fn validate(
        &self,
        leaf: &'a Certificate,
        presented: &'a [Arc<Certificate>],
    ) -> Result<Option<u64>, CredentialError> {
        let candidates = self.candidates(leaf, presented);
        if candidates.anchors.is_empty() {
            return Err(self.explain(&Error::UnknownIssuer, leaf, &candidates));
        }
        let at = match self.time {
            Time::Unix(now) => now,
            // Every stand-in is valid at every instant.
            Time::Ignore => 0,
            Time::Unknown => return Err(CredentialError::NoClock),
        };
        self.search(leaf, &candidates, at)
            .map_err(|error| self.explain(&error, leaf, &candidates))?
    }

    fn candidates(
        &self,
        leaf: &'a Certificate,
        presented: &'a [Arc<Certificate>],
    ) -> Candidates<'a> {
        let mut found = Candidates {
            untrusted: vec![leaf],
            anchors: Vec::new(),
        };
        let mut asked = HashSet::new();
        let mut next = 0;
        while let Some(&issued) = found.untrusted.get(next) {
            next += 1;
            if !asked.insert(&issued.issuer) {
                continue;
            }
            let held = self.authorities.named(&issued.issuer);
            for ca in held {
                let is_anchor = self.authorities.is_anchor(ca);
                if is_anchor {
                    &mut found.anchors
                } else {
                    &mut found.untrusted
                }
                .push(ca);
            }
            let is_new = |ca: &&Arc<Certificate>| {
                ca.subject == issued.issuer && !held.iter().any(|held| held.der == ca.der)
            };
            found
                .untrusted
                .extend(presented.iter().filter(is_new).map(Arc::as_ref));
        }
        found
    }

    /// The outer error is `webpki`'s. The inner verdict is on a path that it found valid.
    fn search(
        &self,
        leaf: &Certificate,
        candidates: &Candidates<'_>,
        at: u64,
    ) -> Result<Result<Option<u64>, CredentialError>, Error> {
        let stand_ins = candidates
            .untrusted
            .iter()
            .map(|c| StandIn::new(c, self.time));
        let stand_ins: Vec<_> = stand_ins
            .collect::<Result<_, _>>()
            .map_err(|_| Error::BadDer)?;
        let untrusted: Vec<CertificateDer<'_>> =
            stand_ins.iter().map(|c| c.der[..].into()).collect();
        let anchor_ders: Vec<CertificateDer<'_>> = candidates
            .anchors
            .iter()
            .map(|c| c.der[..].into())
            .collect();
        let (leaf_der, intermediates) = untrusted.split_first().ok_or(Error::BadDer)?;
        let anchors = anchor_ders.iter().map(webpki::anchor_from_trusted_cert);
        let anchors: Vec<TrustAnchor<'_>> = anchors.collect::<Result<_, _>>()?;
        let verifiers = Verifier::all(&stand_ins);
        let algorithms: Vec<&dyn SignatureVerificationAlgorithm> =
            verifiers.iter().map(|v| v as _).collect();

        let verdict = RefCell::new(None);
        let judge = |path: &VerifiedPath<'_>| {
            let mut cas = Vec::new();
            for intermediate in path.intermediate_certificates() {
                let found = stand_ins.iter().find(|c| c.der == *intermediate.der());
                cas.push(found.ok_or(Error::UnknownIssuer)?.certificate);
            }
            // By address, since a renewed root makes an equal anchor with another validity.
            let mut pairs = anchors.iter().zip(&candidates.anchors);
            let anchor = pairs.find(|(anchor, _)| std::ptr::eq(*anchor, path.anchor()));
            cas.push(anchor.ok_or(Error::UnknownIssuer)?.1);
            let outcome = self.check(leaf, &cas);
            let passed = outcome.is_ok();
            verdict.replace(Some(outcome));
            // Any error makes the search go on to the next path.
            if passed {
                Ok(())
            } else {
                Err(Error::UnknownIssuer)
            }
        };
        let end_entity = EndEntityCert::try_from(leaf_der)?;
        let outcome = end_entity.verify_for_usage(
            &algorithms,
            &anchors,
            intermediates,
            UnixTime::since_unix_epoch(Duration::from_secs(at)),
            KeyUsage::required_if_present(self.profile.key_purpose),
            None,
            Some(&judge),
        );
        match (outcome, verdict.take()) {
            (Ok(_), Some(verdict)) => Ok(verdict),
            (Err(_), Some(Err(refusal))) => Ok(Err(refusal)),
            (outcome, _) => Err(outcome.err().unwrap_or(Error::UnknownIssuer)),
        }
    }

    /// What `webpki` does not check: the CAs' key usage, revocation, and the anchor's own limits.
    /// `cas` go from the issuer of `leaf` to the anchor.
    fn check(
        &self,
        leaf: &Certificate,
        cas: &[&Certificate],
    ) -> Result<Option<u64>, CredentialError> {
        let mut cas_below = 0;
        for ca in cas {
            ca.check_time(self.time)?;
            ca.check_purpose(self.profile)?;
            if !ca.allows(usage::KEY_CERT_SIGN) {
                return Err(CredentialError::WrongKeyUsage(format!(
                    "{ca} does not allow keyCertSign"
                )));
            }
            if ca
                .constraints
                .path_len
                .is_some_and(|limit| cas_below > limit)
            {
                return Err(CredentialError::InvalidPath(PATH_TOO_LONG.to_owned()));
            }
            cas_below += u32::from(!ca.is_self_issued());
            self.revocations.authenticate(ca, self.authorities)?;
        }
        let path = [&[leaf], cas].concat();
        let (revocations, held) = (self.revocations, self.authorities);
        for (position, certificate) in path.iter().enumerate().rev() {
            match cas.get(position) {
                Some(issuer) => revocations.check_issued(certificate, issuer, held)?,
                None => revocations.check_trusted(certificate, &[], held)?,
            }
        }
        Ok(path
            .iter()
            .filter_map(|certificate| certificate.period.end())
            .min())
    }

    /// Says which certificate an error of `webpki` is about.
    fn explain(
        &self,
        error: &Error,
        leaf: &Certificate,
        candidates: &Candidates<'_>,
    ) -> CredentialError {
        let invalid = |why: &str| Some(CredentialError::InvalidPath(why.to_owned()));
        let mut certificates = candidates.untrusted.iter();
        let explained = match error {
            Error::UnknownIssuer => Some(CredentialError::UnknownIssuer {
                subject: leaf.to_string(),
                issuer: asn1::show_name(&leaf.issuer).unwrap_or_default(),
            }),
            Error::CertExpired { time, .. } | Error::CertNotValidYet { time, .. } => {
                certificates.find_map(|c| c.check_time(Time::Unix(time.as_secs())).err())
            }
            Error::RequiredEkuNotFoundContext(_) | Error::EmptyEkuExtension => {
                certificates.find_map(|c| c.check_purpose(self.profile).err())
            }
            Error::UnsupportedCriticalExtension => {
                certificates.find_map(|c| c.check_extensions().err())
            }
            Error::InvalidSignatureForPublicKey
            | Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
                Some(CredentialError::BadSignature(leaf.to_string()))
            }
            Error::UnsupportedSignatureAlgorithmContext(_) => {
                Some(CredentialError::Unsupported(format!(
                    "signature algorithm in the chain of {leaf}: a CA must use {}",
                    signature::SUPPORTED
                )))
            }
            Error::CaUsedAsEndEntity => invalid(&format!("{leaf} is a CA's, not an end entity's")),
            Error::EndEntityUsedAsCa => invalid("an issuer in it is not a CA"),
            Error::PathLenConstraintViolated => invalid(PATH_TOO_LONG),
            Error::NameConstraintViolation => {
                invalid("a CA's name constraints exclude it, or cannot be evaluated")
            }
            _ => None,
        };
        explained.unwrap_or_else(|| CredentialError::InvalidPath(error.to_string()))
    }
}

const PATH_TOO_LONG: &str = "it is longer than a CA's path length constraint allows";
