//! C509 certificates (draft-ietf-cose-cbor-encoded-cert-18), to and from X.509.
//!
//! Section numbers in this module are the draft's. What is not in [`registry`] is refused by
//! name.

mod extension;
mod name;
mod registry;

use der::asn1::{AnyRef, BitStringRef, UintRef};
use der::{Decode, Encode, Tag};

use super::asn1::{
    self, Asn1Time, Extension, IntegerPair, KeyInfo, Signed, TbsCertificate, Validity,
};
use super::cbor::Item;
use super::certificate::Origin;
use super::error::Fault;
use super::{NO_EXPIRY, key, signature};

/// The items of `~C509Certificate`.
pub(super) const FIELDS: usize = 11;

/// The head that makes `~C509Certificate` the array `C509Certificate`.
pub(super) const ARRAY_HEAD: u8 = 0x80 | FIELDS as u8;

/// The RSA exponent that is left out, 65537.
const USUAL_EXPONENT: &[u8] = &[1, 0, 1];

/// The sizes of r and s on P-256, P-384 and P-521.
const ECDSA_WIDTHS: [usize; 3] = [32, 48, 66];

/// c509CertificateType.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Native = 2,
    Reencoded = 3,
}

/// Re-encodes an X.509 certificate as `~C509Certificate`.
pub(super) fn from_x509(der: &[u8]) -> Result<Vec<u8>, Fault> {
    let signed = Signed::from_der(der)?;
    let mut cbor = encode_body(&signed.body.decode_as()?, Form::Reencoded)?;
    let mut signature = asn1::octets(signed.signature)?.to_vec();
    if registry::is_ecdsa(signed.algorithm.value()) {
        // The issuer's curve is not at hand. Both numbers fit a smaller one by a chance of 2^-256.
        signature = ECDSA_WIDTHS
            .into_iter()
            .find_map(|width| signature::ecdsa_to_raw(&signature, width))
            .ok_or_else(|| Fault::malformed("the ECDSA signature is damaged"))?;
    }
    cbor.extend(Item::Bytes(signature).to_vec());
    // The issuer's signature survives only if every byte comes back.
    if to_x509(&cbor)?.0 != der {
        return Err(Fault::Unsupported(
            "C509 cannot reproduce its DER encoding".to_owned(),
        ));
    }
    Ok(cbor)
}

/// Makes a natively signed `~C509Certificate` with the content of a DER TBSCertificate.
pub(super) fn sign_natively(
    body: &[u8],
    sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, Fault>,
) -> Result<Vec<u8>, Fault> {
    let mut cbor = encode_body(&TbsCertificate::from_der(body)?, Form::Native)?;
    cbor.extend(Item::Bytes(sign(&cbor)?).to_vec());
    Ok(cbor)
}

fn encode_body(body: &TbsCertificate<'_>, form: Form) -> Result<Vec<u8>, Fault> {
    let time = |time: Asn1Time| Item::Int(time.unix_seconds().cast_signed());
    let Validity {
        not_before,
        not_after,
    } = body.validity;
    let fields = [
        Item::Int(form as i64),
        encode_serial(body.serial.value())?,
        registry::signature_algorithms().encode(body.algorithm.value())?,
        if body.issuer == body.subject {
            Item::Null
        } else {
            name::encode(body.issuer, form)?
        },
        time(not_before),
        if not_after.unix_seconds() == NO_EXPIRY {
            Item::Null
        } else {
            time(not_after)
        },
        name::encode(body.subject, form)?,
        registry::key_algorithms().encode(body.key.algorithm.value())?,
        encode_key(&body.key, form)?,
        extension::encode(body.extensions.as_deref().unwrap_or_default(), form)?,
    ];
    Ok(fields.iter().flat_map(Item::to_vec).collect())
}

/// Rebuilds the X.509 certificate of a `~C509Certificate`. For a natively signed one, the result
/// has the same content, and a signature that is valid only over the CBOR.
pub(super) fn to_x509(cbor: &[u8]) -> Result<(Vec<u8>, Origin), Fault> {
    let form = match Item::decode(cbor)?.int::<i64>()? {
        2 => Form::Native,
        3 => Form::Reencoded,
        other => return Err(Fault::Unsupported(format!("certificate type {other}"))),
    };
    let fields = Item::Array(Item::decode_all(cbor)?);
    let [
        _,
        serial,
        algorithm,
        issuer,
        not_before,
        not_after,
        subject,
        key_algorithm,
        key,
        extensions,
        signature,
    ] = fields.tuple::<FIELDS>()?;

    let serial = decode_serial(serial)?;
    let algorithm = registry::signature_algorithms().decode(algorithm)?;
    let subject = name::decode(subject, form)?;
    let issuer = if *issuer == Item::Null {
        subject.clone()
    } else {
        name::decode(issuer, form)?
    };
    let not_after = if *not_after == Item::Null {
        NO_EXPIRY
    } else {
        not_after.int()?
    };
    let key_algorithm = registry::key_algorithms().decode(key_algorithm)?;
    let key = decode_key(key_algorithm, key, form)?;
    let extensions = extension::decode(extensions, form)?;
    let extensions = extensions.iter().map(|der| Extension::from_der(der));
    let body = TbsCertificate {
        version: asn1::VERSION_3,
        serial: AnyRef::new(Tag::Integer, &serial)?,
        algorithm: AnyRef::new(Tag::Sequence, algorithm)?,
        issuer: AnyRef::from_der(&issuer)?,
        validity: Validity {
            not_before: Asn1Time::new(not_before.int()?)?,
            not_after: Asn1Time::new(not_after)?,
        },
        subject: AnyRef::from_der(&subject)?,
        key: KeyInfo {
            algorithm: AnyRef::new(Tag::Sequence, key_algorithm)?,
            key: BitStringRef::from_bytes(&key)?,
        },
        extensions: Some(extensions.collect::<der::Result<Vec<_>>>()?)
            .filter(|all| !all.is_empty()),
    };
    let origin = match form {
        Form::Reencoded => Origin::Reencoded,
        Form::Native => {
            let mut decoder = minicbor::Decoder::new(cbor);
            (1..FIELDS).try_for_each(|_| decoder.skip())?;
            Origin::Native {
                body_len: decoder.position(),
            }
        }
    };
    let mut signature = signature.bytes()?.to_vec();
    if registry::is_ecdsa(algorithm) {
        signature = signature::ecdsa_to_der(&signature)?;
    }
    Ok((
        asn1::encode_signed(&body.to_der()?, algorithm, &signature)?,
        origin,
    ))
}

/// Turns the content of an INTEGER into `~biguint` (section 3.1.2).
fn encode_serial(content: &[u8]) -> Result<Item, Fault> {
    match content {
        [0x80..=0xff, ..] => Err(Fault::Unsupported("a negative serial number".to_owned())),
        [0, rest @ ..] => Ok(rest.into()),
        _ => Ok(content.into()),
    }
}

fn decode_serial(serial: &Item) -> Result<Vec<u8>, Fault> {
    match serial.bytes()? {
        [0] => Ok(vec![0]),
        // A CRL would not list such a number in this form.
        [0, ..] => Err(Fault::malformed("the serial number has a leading zero")),
        bytes @ ([] | [0x80..=0xff, ..]) => Ok([&[0], bytes].concat()),
        bytes => Ok(bytes.to_vec()),
    }
}

/// Section 3.2.1. Points are always compressed.
fn encode_key(info: &KeyInfo<'_>, form: Form) -> Result<Item, Fault> {
    let bytes = asn1::octets(info.key)?;
    if registry::is_rsa(info.algorithm.value()) {
        let IntegerPair {
            first: modulus,
            second: exponent,
        } = IntegerPair::from_der(bytes)?;
        let mut numbers = vec![modulus.as_bytes().into()];
        numbers.extend((exponent.as_bytes() != USUAL_EXPONENT).then(|| exponent.as_bytes().into()));
        return Ok(Item::one_or_many(numbers));
    }
    Ok(match bytes {
        [4, point @ ..] if key::is_weierstrass(key::key_type(info.algorithm.value())?) => {
            let prefix = match (form, point.last().is_some_and(|y| y & 1 == 1)) {
                (Form::Native, false) => 2,
                (Form::Native, true) => 3,
                (Form::Reencoded, false) => 0xfe,
                (Form::Reencoded, true) => 0xfd,
            };
            Item::Bytes([&[prefix], &point[..point.len() / 2]].concat())
        }
        _ => bytes.into(),
    })
}

fn decode_key(algorithm: &[u8], key: &Item, form: Form) -> Result<Vec<u8>, Fault> {
    if registry::is_rsa(algorithm) {
        let (modulus, exponent) = match key.each() {
            [modulus] => (modulus.bytes()?, USUAL_EXPONENT),
            [modulus, exponent] => (modulus.bytes()?, exponent.bytes()?),
            _ => return Err(Fault::malformed("an RSA key has two numbers")),
        };
        return Ok(IntegerPair {
            first: UintRef::new(modulus)?,
            second: UintRef::new(exponent)?,
        }
        .to_der()?);
    }
    let key_type = key::key_type(algorithm)?;
    match key.bytes()? {
        [prefix @ (0xfd | 0xfe), x @ ..]
            if key::is_weierstrass(key_type) && form == Form::Reencoded =>
        {
            let compressed = [&[if *prefix == 0xfe { 2 } else { 3 }], x].concat();
            Ok(key::public_key(key_type, &compressed)?.as_bytes().to_vec())
        }
        bytes => Ok(bytes.to_vec()),
    }
}

/// The text of a string value, which must have this tag.
fn text(value: AnyRef<'_>, tag: Tag) -> Result<Item, Fault> {
    let text = str::from_utf8(asn1::content(value, tag)?);
    Ok(Item::Text(
        text.map_err(|_| Fault::malformed("a string is not UTF-8"))?
            .to_owned(),
    ))
}

/// Reverses [`text`].
fn string(item: &Item, tag: Tag) -> Result<Vec<u8>, Fault> {
    Ok(asn1::encode(tag, item.text()?.as_bytes())?)
}

/// Encodes a SEQUENCE OF from what `encode` makes of each of `items`.
fn sequence_of<T>(
    items: &[T],
    encode: impl FnMut(&T) -> Result<Vec<u8>, Fault>,
) -> Result<Vec<u8>, Fault> {
    Ok(asn1::sequence(
        &items.iter().map(encode).collect::<Result<Vec<_>, _>>()?,
    )?)
}

/// Makes one flat array of the pairs that `encode` makes of each of `values`.
fn array_of_pairs<T>(
    values: impl IntoIterator<Item = T>,
    encode: impl FnMut(T) -> Result<[Item; 2], Fault>,
) -> Result<Item, Fault> {
    let pairs: Vec<_> = values.into_iter().map(encode).collect::<Result<_, _>>()?;
    Ok(Item::Array(pairs.into_flattened()))
}
