//! Self-signed certificates, signing requests, and the encoding that they share with a CA's work.

use std::ops::RangeInclusive;

use bp_safe_crypto::{CryptoRng, IdentityKey, KeyType, PublicKey};
use der::asn1::{AnyRef, Ia5StringRef};
use der::{Decode, Encode, Tag};
use pki_types::{AlgorithmIdentifier, alg_id};

use super::asn1::{
    self, Asn1Time, BasicConstraints, Extension, KeyInfo, Signed, TbsCertificate, Validity, oid,
    usage,
};
use super::certificate::Certificate;
use super::error::Fault;
use super::file::Content;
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
        let subject = Subject::end_entity(profile, name, key.public_key())?;
        sign_der(key, &subject.self_issued_body(validity, rng)?)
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
        let subject = Subject::end_entity(profile, name, key.public_key())?;
        c509::sign_natively(&subject.self_issued_body(validity, rng)?, |body| {
            sign(key, body)
        })
    };
    let cbor = issue().map_err(|fault| fault.within("self-signed certificate"))?;
    Credential::from_chain(Certificate::from_c509(&cbor)?, Vec::new())
}

/// Issues the certificate of a root CA with the common name `name`, in PEM.
pub fn self_signed_ca(
    profile: &Profile,
    name: &str,
    key: &dyn IdentityKey,
    validity: RangeInclusive<u64>,
    rng: &mut dyn CryptoRng,
) -> Result<String, CredentialError> {
    let issue = || {
        if !(1..=MAX_COMMON_NAME).contains(&name.chars().count()) || name.contains(char::is_control)
        {
            let why = format!("it must have 1 to {MAX_COMMON_NAME} printable characters");
            return Err(Fault::Malformed(why));
        }
        let uses = usage::KEY_CERT_SIGN | usage::CRL_SIGN;
        let subject = Subject::new(profile, name, key.public_key(), uses)?;
        sign_der(key, &subject.self_issued_body(validity, rng)?)
    };
    let der = issue().map_err(|fault| fault.within("name of the CA"))?;
    Ok(file::to_pem("CERTIFICATE", &der))
}

/// Writes a PKCS #10 request, in PEM, for the extensions that [`self_signed`] would give.
pub fn signing_request(
    profile: &Profile,
    name: &str,
    key: &dyn IdentityKey,
) -> Result<String, CredentialError> {
    let request = || {
        let subject = Subject::end_entity(profile, name, key.public_key())?;
        let extensions = asn1::encode(Tag::Set, &asn1::sequence(&subject.extensions)?)?;
        let attribute = asn1::sequence(&[asn1::encode_oid(oid::EXTENSION_REQUEST)?, extensions])?;
        let version = 0u8;
        let body = asn1::sequence(&[
            version.to_der()?,
            subject.name.clone(),
            key::key_info(key.public_key())?.to_der()?,
            asn1::encode(asn1::constructed(0), &attribute)?,
        ])?;
        sign_der(key, &body)
    };
    let der = request().map_err(|fault| fault.within("signing request"))?;
    Ok(file::to_pem("CERTIFICATE REQUEST", &der))
}

/// Reads the one PKCS #10 request in a file, and gives its key if that key has signed it.
/// The names and extensions that it asks for are passed over.
pub fn parse_signing_request(file: &[u8]) -> Result<PublicKey, CredentialError> {
    let requests = file::read(file, &[Content::Request], "a signing request")?;
    let request = key::only(requests, "one signing request")?;
    let read = || {
        let signed = Signed::from_der(&request.bytes)?;
        let fields = asn1::children(signed.body, Tag::Sequence)?;
        let info = fields.get(2).ok_or(Fault::malformed("it has no key"))?;
        let key = key::from_key_info(&info.to_der()?)?;
        let algorithm = signed.algorithm.value();
        if !signature::is_supported(algorithm) {
            let why = format!("it must be signed by {}", signature::SUPPORTED);
            return Err(Fault::Unsupported(why));
        }
        let (body, signature) = (signed.body.to_der()?, asn1::octets(signed.signature)?);
        let info: KeyInfo<'_> = info.decode_as()?;
        signature::is_valid_under(&info, algorithm, &body, signature)
            .then_some(key)
            .ok_or(Fault::malformed("its own key did not sign it"))
    };
    read().map_err(|fault| fault.within("signing request"))
}

/// What a certificate and a request both say, encoded.
pub(super) struct Subject<'a> {
    key: &'a PublicKey,
    name: Vec<u8>,
    extensions: Vec<Vec<u8>>,
}

/// What a certificate says of its issuer.
pub(super) struct IssuedBy<'a> {
    pub(super) name: AnyRef<'a>,
    pub(super) key_id: Option<&'a [u8]>,
    pub(super) algorithm: AlgorithmIdentifier,
}

impl<'a> Subject<'a> {
    pub(super) fn end_entity(
        profile: &Profile,
        name: &str,
        key: &'a PublicKey,
    ) -> Result<Self, Fault> {
        let uses = match key.key_type() {
            KeyType::P256 | KeyType::P384 => usage::DIGITAL_SIGNATURE | usage::KEY_AGREEMENT,
            KeyType::Ed25519 => usage::DIGITAL_SIGNATURE,
            _ => usage::KEY_AGREEMENT,
        };
        let ascii = Ia5StringRef::new(name).ok().filter(|_| !name.is_empty());
        let ascii = ascii.ok_or_else(|| Fault::malformed("the name is empty or not ASCII"))?;
        let alt_name = asn1::sequence(&[asn1::encode_other_name(
            profile.name_type,
            &ascii.to_der()?,
        )?])?;
        // The common name is only for people to read.
        let common_name = &name[..name.len().min(MAX_COMMON_NAME)];
        let mut subject = Self::new(profile, common_name, key, uses)?;
        let alt_name = asn1::encode_extension(oid::SUBJECT_ALT_NAME, true, &alt_name)?;
        subject.extensions.push(alt_name);
        Ok(subject)
    }

    /// The subject is a CA if `uses` let it sign certificates.
    fn new(
        profile: &Profile,
        common_name: &str,
        key: &'a PublicKey,
        uses: u16,
    ) -> Result<Self, Fault> {
        let constraints = BasicConstraints {
            ca: uses & usage::KEY_CERT_SIGN != 0,
            path_len: None,
        };
        let purposes = asn1::sequence(&[asn1::encode_oid(profile.key_purpose)?])?;
        let common_name = asn1::encode(Tag::Utf8String, common_name.as_bytes())?;
        Ok(Self {
            key,
            name: asn1::sequence(&[asn1::encode_attribute(oid::COMMON_NAME, common_name)?])?,
            extensions: vec![
                asn1::encode_extension(oid::BASIC_CONSTRAINTS, true, &constraints.to_der()?)?,
                asn1::encode_extension(oid::KEY_USAGE, true, &asn1::encode_key_usage(uses)?)?,
                asn1::encode_extension(oid::EXTENDED_KEY_USAGE, false, &purposes)?,
            ],
        })
    }

    fn key_id(&self) -> Vec<u8> {
        Hash::Sha256.digest(self.key.as_bytes())[..KEY_ID_LEN].to_vec()
    }

    fn self_issued_body(
        &self,
        validity: RangeInclusive<u64>,
        rng: &mut dyn CryptoRng,
    ) -> Result<Vec<u8>, Fault> {
        let key_id = self.key_id();
        let issuer = IssuedBy {
            name: AnyRef::from_der(&self.name)?,
            key_id: Some(&key_id),
            algorithm: algorithm(self.key)?,
        };
        self.certificate_body(&issuer, validity, rng)
    }

    pub(super) fn certificate_body(
        &self,
        issuer: &IssuedBy<'_>,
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

        let key_id = asn1::encode(Tag::OctetString, &self.key_id())?;
        let key_id = asn1::encode_extension(oid::SUBJECT_KEY_ID, false, &key_id)?;
        let authority = issuer.key_id_extension()?;
        let extensions = self.extensions.iter().chain([&key_id]).chain(&authority);
        let extensions = extensions.map(|der| Extension::from_der(der));
        let body = TbsCertificate {
            version: asn1::VERSION_3,
            serial: AnyRef::new(Tag::Integer, &serial)?,
            algorithm: AnyRef::new(Tag::Sequence, &issuer.algorithm)?,
            issuer: issuer.name,
            validity: Validity {
                not_before: Asn1Time::new(*validity.start())?,
                not_after: Asn1Time::new(NO_EXPIRY.min(*validity.end()))?,
            },
            subject: AnyRef::from_der(&self.name)?,
            key: key::key_info(self.key)?,
            extensions: Some(extensions.collect::<der::Result<_>>()?),
        };
        Ok(body.to_der()?)
    }
}

impl IssuedBy<'_> {
    /// The encoded authority key identifier, if the issuer's key has an identifier.
    pub(super) fn key_id_extension(&self) -> der::Result<Option<Vec<u8>>> {
        let encode = |key_id| {
            let value = asn1::sequence(&[asn1::encode(asn1::primitive(0), key_id)?])?;
            asn1::encode_extension(oid::AUTHORITY_KEY_ID, false, &value)
        };
        self.key_id.map(encode).transpose()
    }
}

/// The algorithm of the signatures that the private half of `key` makes.
pub(super) fn algorithm(key: &PublicKey) -> Result<AlgorithmIdentifier, Fault> {
    match key.key_type() {
        KeyType::P256 => Ok(alg_id::ECDSA_SHA256),
        KeyType::P384 => Ok(alg_id::ECDSA_SHA384),
        KeyType::Ed25519 => Ok(alg_id::ED25519),
        _ => {
            let why =
                "an X25519 key cannot sign; use it as a raw public key, or have a CA certify it";
            Err(Fault::Unsupported(why.to_owned()))
        }
    }
}

fn sign(key: &dyn IdentityKey, message: &[u8]) -> Result<Vec<u8>, Fault> {
    key.sign(message)
        .map_err(|error| Fault::Unsupported(format!("the key cannot sign: {error}")))
}

/// Makes a certificate, a request or a revocation list from its encoded body.
pub(super) fn sign_der(key: &dyn IdentityKey, body: &[u8]) -> Result<Vec<u8>, Fault> {
    let algorithm = algorithm(key.public_key())?;
    let mut signature = sign(key, body)?;
    if key::is_weierstrass(key.public_key().key_type()) {
        signature = signature::ecdsa_to_der(&signature)?;
    }
    Ok(asn1::encode_signed(body, &algorithm, &signature)?)
}
