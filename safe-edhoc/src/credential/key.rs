//! Private and public keys in their DER forms.

use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, PublicKey, Secret};
use der::asn1::{AnyRef, BitStringRef, OctetStringRef};
use der::{Decode, Encode, Sequence, Tag};
use pki_types::alg_id;
use sec1::{EcParameters, EcPrivateKey};

use super::CredentialError;
use super::asn1::{self, KeyInfo};
use super::error::Fault;
use super::file::{self, Content, Object};

/// The content of the AlgorithmIdentifier of RFC 8410 section 3.
pub(super) const X25519: &[u8] = &[6, 3, 0x2b, 0x65, 0x6e];

/// The encoded id-ecPublicKey, which a curve follows in an AlgorithmIdentifier.
const EC_PUBLIC_KEY: &[u8] = &[6, 7, 0x2a, 0x86, 0x48, 0xce, 0x3d, 2, 1];

/// Each key type with the content of its AlgorithmIdentifier.
fn algorithms() -> [(KeyType, &'static [u8]); 4] {
    [
        (KeyType::P256, &alg_id::ECDSA_P256),
        (KeyType::P384, &alg_id::ECDSA_P384),
        (KeyType::Ed25519, &alg_id::ED25519),
        (KeyType::X25519, X25519),
    ]
}

/// OneAsymmetricKey of RFC 5958, which extends PKCS #8.
#[derive(Sequence)]
struct Pkcs8<'a> {
    version: u8,
    algorithm: AnyRef<'a>,
    key: &'a OctetStringRef,
    #[asn1(
        context_specific = "0",
        tag_mode = "IMPLICIT",
        constructed = "true",
        optional = "true"
    )]
    attributes: Option<Vec<AnyRef<'a>>>,
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", optional = "true")]
    public_key: Option<BitStringRef<'a>>,
}

/// Reads the one private key in a file: PKCS #8 or SEC 1, PEM or DER.
///
/// Certificates, parameters and text around the key are passed over.
pub fn parse_private_key(file: &[u8]) -> Result<PrivateKey, CredentialError> {
    let wanted = [
        Content::Pkcs8,
        Content::Sec1,
        Content::RsaKey,
        Content::EncryptedKey,
    ];
    let key = only(
        file::read(file, &wanted, "a private key")?,
        "one private key",
    )?;
    match key.content {
        Content::EncryptedKey => return Err(CredentialError::EncryptedKey),
        Content::Pkcs8 => from_pkcs8(&key.bytes),
        Content::Sec1 => from_sec1(&key.bytes, None),
        _ => Err(unsupported(&alg_id::RSA_ENCRYPTION)),
    }
    .map_err(|fault| fault.within("private key"))
}

/// The RSAPrivateKey of PKCS #1, in DER, if the one private key in a file is RSA. Only a CA can
/// use such a key: see [`IssuerKey::Rsa`](super::IssuerKey::Rsa).
pub fn parse_rsa_private_key(file: &[u8]) -> Option<Secret> {
    let wanted = [Content::Pkcs8, Content::Sec1, Content::RsaKey];
    let key = only(file::read(file, &wanted, "").ok()?, "").ok()?;
    if key.content == Content::RsaKey {
        return Some(key.bytes[..].into());
    }
    let info = Pkcs8::from_der(&key.bytes).ok()?;
    (*info.algorithm.value() == *alg_id::RSA_ENCRYPTION).then(|| info.key.as_bytes().into())
}

/// Reads the one SubjectPublicKeyInfo in a file, as `openssl pkey -pubout` writes it.
pub fn parse_public_key(file: &[u8]) -> Result<PublicKey, CredentialError> {
    let key = only(
        file::read(file, &[Content::PublicKey], "a public key")?,
        "one public key",
    )?;
    from_key_info(&key.bytes).map_err(|fault| fault.within("public key"))
}

/// Writes a private key as PKCS #8 in PEM.
pub fn private_key_pem(key: &PrivateKey) -> Result<Secret, CredentialError> {
    let der = to_pkcs8(key).map_err(|fault| fault.within("private key"))?;
    Ok(Secret::new(
        file::to_pem("PRIVATE KEY", der.expose()).into_bytes(),
    ))
}

pub(super) fn only(
    objects: Vec<Object>,
    expected: &'static str,
) -> Result<Object, CredentialError> {
    let [object] = objects
        .try_into()
        .map_err(|objects: Vec<_>| CredentialError::Unexpected {
            expected,
            found: objects.len().to_string(),
        })?;
    Ok(object)
}

fn from_pkcs8(der: &[u8]) -> Result<PrivateKey, Fault> {
    let info = Pkcs8::from_der(der)?;
    let key_type = key_type(info.algorithm.value())?;
    if is_weierstrass(key_type) {
        return from_sec1(info.key.as_bytes(), Some(key_type));
    }
    // RFC 8410 section 7 wraps the key in a second OCTET STRING.
    from_secret(
        key_type,
        <&OctetStringRef>::from_der(info.key.as_bytes())?
            .as_bytes()
            .into(),
    )
}

fn from_sec1(der: &[u8], known_type: Option<KeyType>) -> Result<PrivateKey, Fault> {
    let explicit = || unsupported(EC_PUBLIC_KEY);
    // The `sec1` crate cannot read explicit parameters, and would call them malformed.
    let spells_out_curve = asn1::children(AnyRef::from_der(der)?, Tag::Sequence)?
        .into_iter()
        .filter_map(|field| asn1::fields(field, asn1::constructed(0)).ok())
        .any(|[curve]| asn1::content(curve, Tag::Sequence).is_ok());
    if spells_out_curve {
        return Err(explicit());
    }
    let key = EcPrivateKey::from_der(der)?;
    let key_type = match (known_type, key.parameters) {
        (Some(key_type), _) => key_type,
        (None, Some(EcParameters::NamedCurve(curve))) => {
            key_type(&[EC_PUBLIC_KEY, &curve.to_der()?].concat())?
        }
        (None, None) => return Err(explicit()),
    };
    // Some tools drop the scalar's leading zeros, and some add one as a sign.
    let length = if key_type == KeyType::P384 { 48 } else { 32 };
    let scalar = match key.private_key {
        [0, rest @ ..] if rest.len() == length => rest,
        scalar => scalar,
    };
    let zeros = vec![0; length.saturating_sub(scalar.len())];
    from_secret(key_type, Secret::new([&zeros, scalar].concat()))
}

fn from_secret(key_type: KeyType, secret: Secret) -> Result<PrivateKey, Fault> {
    PrivateKey::from_secret(key_type, &secret).map_err(|error| Fault::Malformed(error.to_string()))
}

fn to_pkcs8(key: &PrivateKey) -> Result<Secret, Fault> {
    let (public, secret) = (key.public_key(), key.secret());
    let inner = Secret::new(if is_weierstrass(public.key_type()) {
        EcPrivateKey {
            private_key: secret.expose(),
            parameters: None,
            public_key: Some(public.as_bytes()),
        }
        .to_der()?
    } else {
        asn1::encode(Tag::OctetString, secret.expose())?
    });
    let info = Pkcs8 {
        version: 0,
        algorithm: key_info(public)?.algorithm,
        key: OctetStringRef::new(inner.expose())?,
        attributes: None,
        public_key: None,
    };
    Ok(Secret::new(info.to_der()?))
}

/// Reads an encoded SubjectPublicKeyInfo.
pub(super) fn from_key_info(der: &[u8]) -> Result<PublicKey, Fault> {
    let info = KeyInfo::from_der(der)?;
    public_key(key_type(info.algorithm.value())?, asn1::octets(info.key)?)
}

pub(super) fn public_key(key_type: KeyType, bytes: &[u8]) -> Result<PublicKey, Fault> {
    PublicKey::new(key_type, bytes).map_err(|error| Fault::Malformed(error.to_string()))
}

pub(super) fn key_info(key: &PublicKey) -> Result<KeyInfo<'_>, Fault> {
    let known = algorithms()
        .into_iter()
        .find(|(key_type, _)| *key_type == key.key_type());
    let (_, algorithm) = known.ok_or_else(|| unsupported(&[]))?;
    Ok(KeyInfo {
        algorithm: AnyRef::new(Tag::Sequence, algorithm)?,
        key: BitStringRef::from_bytes(key.as_bytes())?,
    })
}

/// Whether keys of this type are SEC 1 points, which serve both to sign and to agree on keys.
pub(super) fn is_weierstrass(key_type: KeyType) -> bool {
    matches!(key_type, KeyType::P256 | KeyType::P384)
}

/// The key type that the content of an AlgorithmIdentifier stands for.
pub(super) fn key_type(algorithm: &[u8]) -> Result<KeyType, Fault> {
    let known = algorithms().into_iter().find(|(_, id)| *id == algorithm);
    known
        .map(|(key_type, _)| key_type)
        .ok_or_else(|| unsupported(algorithm))
}

fn unsupported(algorithm: &[u8]) -> Fault {
    Fault::Unsupported(format!(
        "the key is {}, and must be P-256, P-384, Ed25519 or X25519; make one with \
         `openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256`",
        describe(algorithm)
    ))
}

/// Names the algorithm of a key that is not supported.
pub(super) fn describe(algorithm: &[u8]) -> String {
    let names = [
        (alg_id::RSA_ENCRYPTION, "RSA"),
        (alg_id::ECDSA_P521, "P-521"),
        (alg_id::ECDSA_P256K1, "secp256k1"),
        (alg_id::ED448, "Ed448"),
    ];
    if let Some((_, name)) = names.iter().find(|(id, _)| **id == *algorithm) {
        return (*name).to_owned();
    }
    let fields = asn1::values(algorithm).unwrap_or_default();
    let oid = |index: usize| {
        let field = asn1::content(*fields.get(index)?, Tag::ObjectIdentifier);
        field.ok().map(asn1::show_oid)
    };
    match (algorithm.starts_with(EC_PUBLIC_KEY), oid(0), oid(1)) {
        (true, _, Some(curve)) => format!("on the curve {curve}"),
        (true, _, None) => "on a curve that is not given by name".to_owned(),
        (false, Some(id), _) => format!("of the algorithm {id}"),
        (false, None, _) => "of an unknown algorithm".to_owned(),
    }
}
