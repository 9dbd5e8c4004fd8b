//! When the certificates of a file or a chain expire.

use super::certificate::Certificate;
use super::end_entity::Body;
use super::file::{self, Content};
use super::{Credential, CredentialError};

/// The end of one certificate's validity, or of a raw public key's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Expiry {
    /// What expires, in words that are safe to show.
    pub subject: String,
    /// Its last second of validity, counted from 1970.
    pub not_after: u64,
}

impl Expiry {
    /// Those of the X.509 or C509 certificates in a file that have an end.
    pub fn of_certificates(file: &[u8]) -> Result<Vec<Self>, CredentialError> {
        let mut all = Vec::new();
        for object in file::read(file, &[Content::X509, Content::C509], "a certificate")? {
            all.extend(Self::of(&*Certificate::from_object(&object)?));
        }
        Ok(all)
    }

    fn of(certificate: &Certificate) -> Option<Self> {
        Some(Self {
            not_after: certificate.period.end()?,
            subject: certificate.to_string(),
        })
    }
}

impl Credential {
    /// The end of the credential's own validity, if it has one.
    pub fn expiry(&self) -> Option<Expiry> {
        Some(Expiry {
            not_after: self.not_after()?,
            subject: self.describe(),
        })
    }

    /// The ends of validity of the issuers' certificates that came with the credential.
    pub fn issuer_expiries(&self) -> Vec<Expiry> {
        match self.body() {
            Body::Chain(_, issuers) => issuers.iter().filter_map(|it| Expiry::of(it)).collect(),
            Body::Ccs(_) => Vec::new(),
        }
    }
}
