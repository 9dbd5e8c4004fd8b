//! A CA at work: it issues certificates and revocation lists.

use std::ops::RangeInclusive;
use std::sync::Arc;

use bp_safe_crypto::{CryptoRng, IdentityKey, PublicKey};
use der::asn1::AnyRef;
use der::{Decode, Encode, Tag};
use pki_types::alg_id;

use super::asn1::{self, Asn1Time, Extension, RevokedCertificate, Signed, TbsCertList, oid, usage};
use super::certificate::Certificate;
use super::error::Fault;
use super::file::{self, Content};
use super::issue::{self, IssuedBy, Subject};
use super::{Credential, CredentialError, NO_EXPIRY, Profile, signature};

/// The value of the version field in a version 2 revocation list.
const CRL_VERSION_2: u8 = 1;

type Sign = dyn Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync;

/// The private key of a CA.
#[non_exhaustive]
pub enum IssuerKey {
    /// A P-256, P-384 or Ed25519 key.
    Identity(Arc<dyn IdentityKey>),
    /// A function that signs a message with RSASSA-PKCS1-v1_5 and SHA-256.
    Rsa(Box<Sign>),
}

impl IssuerKey {
    fn sign_der(&self, body: &[u8]) -> Result<Vec<u8>, Fault> {
        match self {
            Self::Identity(key) => issue::sign_der(&**key, body),
            Self::Rsa(sign) => {
                let signature = sign(body).ok_or(Fault::malformed("the key cannot sign"))?;
                let algorithm = alg_id::RSA_PKCS1_SHA256;
                Ok(asn1::encode_signed(body, &algorithm, &signature)?)
            }
        }
    }
}

/// A CA's certificate and private key.
pub struct Issuer {
    certificate: Arc<Certificate>,
    /// All certificates of its file, in PEM, from which a chain is picked.
    pem: String,
    key: IssuerKey,
}

impl Issuer {
    /// Takes a file with the CA's X.509 certificate, and those of its issuers in any order.
    /// If several are for `key`, the one that expires last is used.
    pub fn new(file: &[u8], key: IssuerKey) -> Result<Self, CredentialError> {
        // A signature over an empty SEQUENCE shows whose key this is, for any type of key.
        let probe = key.sign_der(&[0x30, 0]);
        let probe = probe.map_err(|fault| fault.within("key of the CA"))?;
        let certificates = certificates(file)?.into_iter();
        let certificate = certificates
            .filter(|certificate| has_signed(certificate, &probe))
            .max_by_key(|certificate| certificate.period.not_after)
            .ok_or(CredentialError::KeyMismatch)?;
        let needs = [usage::KEY_CERT_SIGN, usage::CRL_SIGN];
        if !certificate.is_ca() || !needs.into_iter().all(|bit| certificate.allows(bit)) {
            return Err(CredentialError::WrongKeyUsage(format!(
                "{certificate} must be a CA's, and allow keyCertSign and cRLSign"
            )));
        }
        Ok(Self {
            certificate,
            pem: certificates_pem(file)?,
            key,
        })
    }

    /// Certifies `key` for `name`, and gives the certificate with its chain. `validity` is in
    /// seconds since 1970, and is cut short where the CA's own ends.
    pub fn issue(
        &self,
        profile: &Profile,
        name: &str,
        key: &PublicKey,
        validity: RangeInclusive<u64>,
        rng: &mut dyn CryptoRng,
    ) -> Result<Credential, CredentialError> {
        let end = self.certificate.period.not_after.min(*validity.end());
        // A CA that has expired is reported as that, and not as a validity that is empty.
        let start = super::Time::Unix(self.certificate.period.not_before.max(*validity.start()));
        self.certificate.check_time(start)?;
        let mut issue = || {
            let subject = Subject::end_entity(profile, name, key)?;
            let validity = *validity.start()..=end;
            let body = subject.certificate_body(&self.issued_by()?, validity, rng)?;
            self.key.sign_der(&body)
        };
        let der = issue().map_err(|fault| fault.within("certificate"))?;
        Credential::parse((file::to_pem("CERTIFICATE", &der) + &self.pem).as_bytes())
    }

    /// Makes a revocation list, in DER. `revoked` has each certificate's
    /// [serial number](Credential::serial), and the time of its revocation.
    pub fn crl(
        &self,
        number: u64,
        validity: RangeInclusive<u64>,
        revoked: &[(Vec<u8>, u64)],
    ) -> Result<Vec<u8>, CredentialError> {
        let make = || {
            let issuer = self.issued_by()?;
            let number = asn1::encode_extension(oid::CRL_NUMBER, false, &number.to_der()?)?;
            let key_id = issuer.key_id_extension()?;
            let extensions = key_id.iter().chain([&number]);
            let extensions = extensions.map(|der| Extension::from_der(der));
            let entries = revoked.iter().map(|(serial, time)| {
                Ok(RevokedCertificate {
                    serial: AnyRef::new(Tag::Integer, serial)?,
                    date: Asn1Time::new(*time)?,
                    extensions: None,
                })
            });
            let entries: Vec<_> = entries.collect::<der::Result<_>>()?;
            let body = TbsCertList {
                version: Some(CRL_VERSION_2),
                algorithm: AnyRef::new(Tag::Sequence, &issuer.algorithm)?,
                issuer: issuer.name,
                this_update: Asn1Time::new(*validity.start())?,
                next_update: Some(Asn1Time::new(NO_EXPIRY.min(*validity.end()))?),
                revoked: Some(entries).filter(|entries| !entries.is_empty()),
                extensions: Some(extensions.collect::<der::Result<_>>()?),
            };
            self.key.sign_der(&body.to_der()?)
        };
        make().map_err(|fault: Fault| fault.within("CRL"))
    }

    /// The entries of the revocation lists in a file, as [`crl`](Self::crl) takes them. This CA
    /// must have signed each list.
    pub fn read_crls(&self, file: &[u8]) -> Result<Vec<(Vec<u8>, u64)>, CredentialError> {
        let mut revoked = Vec::new();
        for object in file::read(file, &[Content::Crl], "a CRL")? {
            let mut read = || {
                let list: TbsCertList<'_> = Signed::from_der(&object.bytes)?.body.decode_as()?;
                if !has_signed(&self.certificate, &object.bytes) {
                    let why = format!("the key of {} did not sign it", self.certificate);
                    return Err(Fault::Unsupported(why));
                }
                for entry in list.revoked.iter().flatten() {
                    let serial = asn1::content(entry.serial, Tag::Integer)?;
                    revoked.push((serial.to_vec(), entry.date.unix_seconds()));
                }
                Ok(())
            };
            read().map_err(|fault| fault.within("CRL"))?;
        }
        Ok(revoked)
    }

    /// Whether this CA's key signed the certificate.
    pub fn has_issued(&self, credential: &Credential) -> bool {
        matches!(credential.body(), super::end_entity::Body::Chain(leaf, _)
            if signature::has_signed(&self.certificate, leaf) == Some(true))
    }

    fn issued_by(&self) -> Result<IssuedBy<'_>, Fault> {
        Ok(IssuedBy {
            name: AnyRef::new(Tag::Sequence, &self.certificate.subject)?,
            key_id: self.certificate.key_id.as_deref(),
            algorithm: match &self.key {
                IssuerKey::Identity(key) => issue::algorithm(key.public_key())?,
                IssuerKey::Rsa(_) => alg_id::RSA_PKCS1_SHA256,
            },
        })
    }
}

/// The X.509 certificates of a file in plain PEM, without any key or text that is around them.
pub fn certificates_pem(file: &[u8]) -> Result<String, CredentialError> {
    let certificates = certificates(file)?.into_iter();
    let blocks = certificates.map(|certificate| file::to_pem("CERTIFICATE", &certificate.der));
    Ok(blocks.collect())
}

fn certificates(file: &[u8]) -> Result<Vec<Arc<Certificate>>, CredentialError> {
    let objects = file::read(file, &[Content::X509], "an X.509 certificate")?;
    objects.iter().map(Certificate::from_object).collect()
}

fn has_signed(signer: &Certificate, der: &[u8]) -> bool {
    let check = || -> der::Result<bool> {
        let signed = Signed::from_der(der)?;
        let (body, signature) = (signed.body.to_der()?, asn1::octets(signed.signature)?);
        let algorithm = signed.algorithm.value();
        Ok(signature::is_valid(signer, algorithm, &body, signature))
    };
    check().unwrap_or(false)
}
