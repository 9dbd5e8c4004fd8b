//! One X.509 or C509 certificate, decoded once.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, OnceLock};

use der::asn1::AnyRef;
use der::{Decode, Encode, Tag, Tagged};

use super::asn1::{self, BasicConstraints, Extension, Signed, TbsCertificate, oid};
use super::error::{Fault, check_size, quote};
use super::file::{Content, Object};
use super::time::{Period, Time};
use super::{CredentialError, Profile, c509};

/// The largest certificate, in either encoding. An RSA-8192 CA's takes under 3 KiB.
const MAX_CERTIFICATE_SIZE: usize = 16 << 10;

/// The encoding in which a certificate arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    X509,
    /// C509, signed as DER.
    Reencoded,
    /// C509, signed as the first `body_len` bytes of its CBOR.
    Native {
        body_len: usize,
    },
}

/// A certificate of a CA or of an end entity. Names are the content of their encoding.
pub(super) struct Certificate {
    /// For a natively signed certificate this is a stand-in, which never leaves the crate.
    pub(super) der: Vec<u8>,
    c509: OnceLock<Result<Vec<u8>, CredentialError>>,
    pub(super) origin: Origin,
    pub(super) is_version_3: bool,
    pub(super) serial: Vec<u8>,
    pub(super) issuer: Vec<u8>,
    pub(super) subject: Vec<u8>,
    pub(super) period: Period,
    /// The encoded SubjectPublicKeyInfo.
    pub(super) key_info: Vec<u8>,
    /// The identifiers of its own key and of its issuer's.
    pub(super) key_id: Option<Vec<u8>>,
    pub(super) authority_key_id: Option<Vec<u8>>,
    pub(super) constraints: BasicConstraints,
    key_usage: Option<u16>,
    key_purposes: Option<Vec<Vec<u8>>>,
    /// The type and the value of each otherName that is an IA5String.
    other_names: Vec<(Vec<u8>, String)>,
    /// The first critical extension that is not one of the four above.
    unknown_critical: Option<Vec<u8>>,
}

impl Certificate {
    pub(super) fn from_object(object: &Object) -> Result<Arc<Self>, CredentialError> {
        match object.content {
            Content::C509 => Self::from_c509(&object.bytes),
            _ => Self::from_der(&object.bytes),
        }
    }

    pub(super) fn from_der(der: &[u8]) -> Result<Arc<Self>, CredentialError> {
        let certificate = Self::decode(der).map_err(|fault| fault.within("certificate"))?;
        Ok(Arc::new(certificate))
    }

    /// Reads the CBOR sequence `~C509Certificate`.
    pub(super) fn from_c509(cbor: &[u8]) -> Result<Arc<Self>, CredentialError> {
        let decode = || {
            check_size(cbor, MAX_CERTIFICATE_SIZE)?;
            let (der, origin) = c509::to_x509(cbor)?;
            let c509 = OnceLock::from(Ok(cbor.to_vec()));
            Ok(Arc::new(Self {
                c509,
                origin,
                ..Self::decode(&der)?
            }))
        };
        decode().map_err(|fault: Fault| fault.within("C509 certificate"))
    }

    fn decode(der: &[u8]) -> Result<Self, Fault> {
        check_size(der, MAX_CERTIFICATE_SIZE)?;
        let body: TbsCertificate<'_> = Signed::from_der(der)?.body.decode_as()?;
        let mut certificate = Self {
            der: der.to_vec(),
            c509: OnceLock::new(),
            origin: Origin::X509,
            is_version_3: body.version == asn1::VERSION_3,
            serial: asn1::content(body.serial, Tag::Integer)?.to_vec(),
            issuer: asn1::content(body.issuer, Tag::Sequence)?.to_vec(),
            subject: asn1::content(body.subject, Tag::Sequence)?.to_vec(),
            period: Period {
                not_before: body.validity.not_before.unix_seconds(),
                not_after: body.validity.not_after.unix_seconds(),
            },
            key_info: body.key.to_der()?,
            key_id: None,
            authority_key_id: None,
            constraints: BasicConstraints::default(),
            key_usage: None,
            key_purposes: None,
            other_names: Vec::new(),
            unknown_critical: None,
        };
        let mut seen = BTreeSet::new();
        for extension in body.extensions.iter().flatten() {
            let id = asn1::content(extension.id, Tag::ObjectIdentifier)?;
            if !seen.insert(id) {
                let id = asn1::show_oid(id);
                return Err(Fault::Malformed(format!("extension {id} is repeated")));
            }
            certificate.read_extension(id, extension)?;
        }
        Ok(certificate)
    }

    fn read_extension(&mut self, id: &[u8], extension: &Extension<'_>) -> der::Result<()> {
        let value = extension.value.as_bytes();
        match id {
            oid::BASIC_CONSTRAINTS => self.constraints = BasicConstraints::from_der(value)?,
            oid::KEY_USAGE => self.key_usage = Some(asn1::key_usage(value)?),
            oid::EXTENDED_KEY_USAGE => {
                let purposes = Vec::<AnyRef<'_>>::from_der(value)?.into_iter();
                let purposes =
                    purposes.map(|id| Ok(asn1::content(id, Tag::ObjectIdentifier)?.to_vec()));
                self.key_purposes = Some(purposes.collect::<der::Result<_>>()?);
            }
            oid::SUBJECT_ALT_NAME => {
                let names = Vec::<AnyRef<'_>>::from_der(value)?.into_iter();
                for name in names.filter(|name| name.tag() == asn1::constructed(0)) {
                    let (id, value) = asn1::other_name(name)?;
                    if let Ok(text) = value.decode_as::<der::asn1::Ia5StringRef<'_>>() {
                        self.other_names
                            .push((id.to_vec(), text.as_str().to_owned()));
                    }
                }
            }
            _ if extension.critical => _ = self.unknown_critical.get_or_insert_with(|| id.to_vec()),
            oid::SUBJECT_KEY_ID => self.key_id = asn1::subject_key_id(value),
            oid::AUTHORITY_KEY_ID => self.authority_key_id = asn1::authority_key_id(value),
            _ => {}
        }
        Ok(())
    }

    /// The CBOR sequence `~C509Certificate`: as it arrived, or else re-encoded.
    pub(super) fn c509(&self) -> Result<&[u8], CredentialError> {
        let encoded = self.c509.get_or_init(|| {
            c509::from_x509(&self.der)
                .map_err(|fault| fault.within(&format!("C509 form of {self}")))
        });
        encoded.as_deref().map_err(Clone::clone)
    }

    pub(super) fn x509(&self) -> Result<&[u8], CredentialError> {
        match self.origin {
            Origin::Native { .. } => Err(CredentialError::Unexpected {
                expected: "a certificate that has an X.509 form",
                found: "a natively signed C509 certificate (use c5t, c5c or c5u)".to_owned(),
            }),
            Origin::X509 | Origin::Reencoded => Ok(&self.der),
        }
    }

    /// What the issuer of a natively signed certificate signed.
    pub(super) fn native_body(&self) -> Option<&[u8]> {
        match self.origin {
            Origin::Native { body_len } => self.c509().ok()?.get(..body_len),
            Origin::X509 | Origin::Reencoded => None,
        }
    }

    pub(super) fn names(&self, profile: &Profile) -> impl Iterator<Item = &str> {
        let named = self
            .other_names
            .iter()
            .filter(|(id, _)| id == profile.name_type);
        named.map(|(_, name)| name.as_str())
    }

    pub(super) fn is_self_issued(&self) -> bool {
        self.issuer == self.subject
    }

    /// Old roots are version 1, and so cannot say that they are CAs.
    pub(super) fn is_ca(&self) -> bool {
        self.constraints.ca || !self.is_version_3 && self.is_self_issued()
    }

    /// Whether the key usage has one of `bits`. Without the extension, every use is allowed.
    pub(super) fn allows(&self, bits: u16) -> bool {
        self.key_usage.is_none_or(|usage| usage & bits != 0)
    }

    pub(super) fn check_time(&self, time: Time) -> Result<(), CredentialError> {
        self.period.check(time, || self.to_string())
    }

    /// RFC 5280 section 4.2: a critical extension that is not understood is fatal.
    pub(super) fn check_extensions(&self) -> Result<(), CredentialError> {
        self.unknown_critical.as_ref().map_or(Ok(()), |id| {
            let why = format!("it has the critical extension {}", asn1::show_oid(id));
            Err(Fault::Unsupported(why).within(&self.to_string()))
        })
    }

    pub(super) fn check_purpose(&self, profile: &Profile) -> Result<(), CredentialError> {
        match &self.key_purposes {
            Some(purposes) if !purposes.iter().any(|id| id == profile.key_purpose) => {
                Err(CredentialError::WrongKeyUsage(format!(
                    "the extended key usage of {self} lacks {}",
                    asn1::show_oid(profile.key_purpose)
                )))
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let other_name = || self.other_names.first().map(|(_, name)| quote(name));
        match asn1::show_name(&self.subject).or_else(other_name) {
            Some(name) => write!(f, "certificate {name}"),
            None => f.write_str("a certificate with no subject"),
        }
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
