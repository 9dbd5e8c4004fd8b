//! Self-signed certificates and signing requests.

use std::ops::RangeInclusive;

use bp_safe_crypto::{CryptoRng, IdentityKey, KeyType};
use der::asn1::{AnyRef, Ia5StringRef};
use der::{Decode, Encode, Tag};
use pki_types::{AlgorithmIdentifier, alg_id};

use super::asn1::{
    self, Asn1Time, BasicConstraints, Extension, TbsCertificate, Validity, oid, usage,
};
use super::certificate::Certificate;
use super::error::Fault;
use super::reference::Hash;
use super::{Credential, CredentialError, NO_EXPIRY, Profile, c509, file, key, signature};

/// ub-common-name of RFC 5280.
const MAX_COMMON_NAME: usize = 64;

/// The length of a key identifier made by method 1 of RFC 7093.
const KEY_ID_LEN: usize = 20;

/// Issues a self-signed X.509 certificate for `name`. `validity` is in seconds since 1970.
///
/// It allows each use that the key's type has. An X25519 key cannot sign, and is refused.
pub fn self_signed(
    profile: &Profile,
    name: &str,
    key: &dyn IdentityKey,
    validity: RangeInclusive<u64>,
    rng: &mut dyn CryptoRng,
) -> Result<Credential, CredentialError> {
    let issue = || {
        let subject = Subject::new(profile, name, key)?;
        subject.sign_der(&subject.certificate_body(validity, rng)?)
    };
    let der = issue().map_err(|fault| fault.within("self-signed certificate"))?;
    Credential::from_chain(Certificate::from_der(&der)?, Vec::new())
}

/// Like [`self_signed`], for a natively signed C509 certificate.
pub fn self_signed_c509(
    profile: &Profile,
    name: &str,
    key: &dyn IdentityKey,
    validity: RangeInclusive<u64>,
    rng: &mut dyn CryptoRng,
) -> Result<Credential, CredentialError> {
    let issue = || {
        let subject = Subject::new(profile, name, key)?;
        c509::sign_natively(&subject.certificate_body(validity, rng)?, |body| {
            subject.sign(body)
        })
    };
    let cbor = issue().map_err(|fault| fault.within("self-signed certificate"))?;
    Credential::from_chain(Certificate::from_c509(&cbor)?, Vec::new())
}

/// Writes a PKCS #10 request, in PEM, for the extensions that [`self_signed`] would give.
pub fn signing_request(
    profile: &Profile,
    name: &str,
    key: &dyn IdentityKey,
) -> Result<String, CredentialError> {
    let request = || {
        let subject = Subject::new(profile, name, key)?;
        let extensions = asn1::encode(Tag::Set, &asn1::sequence(&subject.extensions)?)?;
        let attribute = asn1::sequence(&[asn1::encode_oid(oid::EXTENSION_REQUEST)?, extensions])?;
        let version = 0u8;
        subject.sign_der(&asn1::sequence(&[
            version.to_der()?,
            subject.name.clone(),
            key::key_info(key.public_key())?.to_der()?,
            asn1::encode(asn1::constructed(0), &attribute)?,
        ])?)
    };
    let der = request().map_err(|fault| fault.within("signing request"))?;
    Ok(file::to_pem("CERTIFICATE REQUEST", &der))
}

/// What a certificate and a request both say, encoded.
struct Subject<'a> {
    key: &'a dyn IdentityKey,
    algorithm: AlgorithmIdentifier,
    name: Vec<u8>,
    extensions: Vec<Vec<u8>>,
}

impl<'a> Subject<'a> {
    fn new(profile: &Profile, name: &str, key: &'a dyn IdentityKey) -> Result<Self, Fault> {
        let both_uses = usage::DIGITAL_SIGNATURE | usage::KEY_AGREEMENT;
        let (algorithm, key_usage) = match key.public_key().key_type() {
            KeyType::P256 => (alg_id::ECDSA_SHA256, both_uses),
            KeyType::P384 => (alg_id::ECDSA_SHA384, both_uses),
            KeyType::Ed25519 => (alg_id::ED25519, usage::DIGITAL_SIGNATURE),
            _ => {
                let why = "an X25519 key cannot sign; use it as a raw public key, or have a CA certify it";
                return Err(Fault::Unsupported(why.to_owned()));
            }
        };
        let ascii = Ia5StringRef::new(name).ok().filter(|_| !name.is_empty());
        let ascii = ascii.ok_or_else(|| Fault::malformed("the name is empty or not ASCII"))?;
        let alt_name = asn1::sequence(&[asn1::encode_other_name(
            profile.name_type,
            &ascii.to_der()?,
        )?])?;
        let purposes = asn1::sequence(&[asn1::encode_oid(profile.key_purpose)?])?;
        // The common name is only for people to read.
        let common_name = asn1::encode(
            Tag::Utf8String,
            &name.as_bytes()[..name.len().min(MAX_COMMON_NAME)],
        )?;
        Ok(Self {
            key,
            algorithm,
            name: asn1::sequence(&[asn1::encode_attribute(oid::COMMON_NAME, common_name)?])?,
            extensions: vec![
                asn1::encode_extension(
                    oid::BASIC_CONSTRAINTS,
                    true,
                    &BasicConstraints::default().to_der()?,
                )?,
                asn1::encode_extension(oid::KEY_USAGE, true, &asn1::encode_key_usage(key_usage)?)?,
                asn1::encode_extension(oid::EXTENDED_KEY_USAGE, false, &purposes)?,
                asn1::encode_extension(oid::SUBJECT_ALT_NAME, true, &alt_name)?,
            ],
        })
    }

    fn certificate_body(
        &self,
        validity: RangeInclusive<u64>,
        rng: &mut dyn CryptoRng,
    ) -> Result<Vec<u8>, Fault> {
        if validity.is_empty() {
            return Err(Fault::malformed("its validity would end before it starts"));
        }
        let mut serial = [0; 16];
        rng.fill_bytes(&mut serial);
        // Positive, and with no leading zero.
        serial[0] = serial[0] & 0x7f | 0x40;

        let key_id = &Hash::Sha256.digest(self.key.public_key().as_bytes())[..KEY_ID_LEN];
        let authority = asn1::sequence(&[asn1::encode(asn1::primitive(0), key_id)?])?;
        let key_ids = [
            asn1::encode_extension(
                oid::SUBJECT_KEY_ID,
                false,
                &asn1::encode(Tag::OctetString, key_id)?,
            )?,
            asn1::encode_extension(oid::AUTHORITY_KEY_ID, false, &authority)?,
        ];
        let extensions = self
            .extensions
            .iter()
            .chain(&key_ids)
            .map(|der| Extension::from_der(der));
        let name = AnyRef::from_der(&self.name)?;
        let body = TbsCertificate {
            version: asn1::VERSION_3,
            serial: AnyRef::new(Tag::Integer, &serial)?,
            algorithm: AnyRef::new(Tag::Sequence, &self.algorithm)?,
            issuer: name,
            validity: Validity {
                not_before: Asn1Time::new(*validity.start())?,
                not_after: Asn1Time::new(NO_EXPIRY.min(*validity.end()))?,
            },
            subject: name,
            key: key::key_info(self.key.public_key())?,
            extensions: Some(extensions.collect::<der::Result<_>>()?),
        };
        Ok(body.to_der()?)
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Fault> {
        self.key
            .sign(message)
            .map_err(|error| Fault::Unsupported(format!("the key cannot sign: {error}")))
    }

    fn sign_der(&self, body: &[u8]) -> Result<Vec<u8>, Fault> {
        let mut signature = self.sign(body)?;
        if key::is_weierstrass(self.key.public_key().key_type()) {
            signature = signature::ecdsa_to_der(&signature)?;
        }
        Ok(asn1::encode_signed(body, &self.algorithm, &signature)?)
    }
}
