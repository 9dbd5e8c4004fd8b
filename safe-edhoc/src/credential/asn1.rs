//! The ASN.1 structures of RFC 5280, as schemas for the `der` crate.
//!
//! Names, algorithms and object identifiers stay undecoded. Signatures and the C509 re-encoding
//! depend on their exact bytes, and a certificate must not fail over a field that nobody reads.

use std::time::Duration;

use der::asn1::{AnyRef, BitStringRef, GeneralizedTime, OctetStringRef, UintRef, UtcTime};
use der::{
    Choice, DateTime, Decode, Encode, Reader, Sequence, SliceReader, Tag, TagNumber, Tagged,
};

use super::error::{quote, show_hex};

/// The content octets of object identifiers.
pub(super) mod oid {
    pub(crate) const COMMON_NAME: &[u8] = &[0x55, 4, 3];
    pub(crate) const SUBJECT_KEY_ID: &[u8] = &[0x55, 29, 14];
    pub(crate) const KEY_USAGE: &[u8] = &[0x55, 29, 15];
    pub(crate) const SUBJECT_ALT_NAME: &[u8] = &[0x55, 29, 17];
    pub(crate) const BASIC_CONSTRAINTS: &[u8] = &[0x55, 29, 19];
    pub(crate) const CRL_NUMBER: &[u8] = &[0x55, 29, 20];
    pub(crate) const DELTA_CRL_INDICATOR: &[u8] = &[0x55, 29, 27];
    pub(crate) const ISSUING_DISTRIBUTION_POINT: &[u8] = &[0x55, 29, 28];
    pub(crate) const AUTHORITY_KEY_ID: &[u8] = &[0x55, 29, 35];
    pub(crate) const EXTENDED_KEY_USAGE: &[u8] = &[0x55, 29, 37];
    pub(crate) const EXTENSION_REQUEST: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 13, 1, 9, 14];
}

/// Bits of the key usage extension, bit 0 being the least significant.
pub(super) mod usage {
    pub(crate) const DIGITAL_SIGNATURE: u16 = 1 << 0;
    pub(crate) const NON_REPUDIATION: u16 = 1 << 1;
    pub(crate) const KEY_AGREEMENT: u16 = 1 << 4;
    pub(crate) const KEY_CERT_SIGN: u16 = 1 << 5;
    pub(crate) const CRL_SIGN: u16 = 1 << 6;
}

/// The value of the version field in a version 3 certificate.
pub(super) const VERSION_3: u8 = 2;

/// A certificate, a revocation list or a signing request.
#[derive(Sequence)]
pub(super) struct Signed<'a> {
    pub(super) body: AnyRef<'a>,
    pub(super) algorithm: AnyRef<'a>,
    pub(super) signature: BitStringRef<'a>,
}

#[derive(Sequence)]
pub(super) struct TbsCertificate<'a> {
    #[asn1(context_specific = "0", default = "Default::default")]
    pub(super) version: u8,
    pub(super) serial: AnyRef<'a>,
    pub(super) algorithm: AnyRef<'a>,
    pub(super) issuer: AnyRef<'a>,
    pub(super) validity: Validity,
    pub(super) subject: AnyRef<'a>,
    pub(super) key: KeyInfo<'a>,
    #[asn1(context_specific = "3", optional = "true")]
    pub(super) extensions: Option<Vec<Extension<'a>>>,
}

#[derive(Sequence)]
pub(super) struct TbsCertList<'a> {
    pub(super) version: Option<u8>,
    pub(super) algorithm: AnyRef<'a>,
    pub(super) issuer: AnyRef<'a>,
    pub(super) this_update: Asn1Time,
    pub(super) next_update: Option<Asn1Time>,
    pub(super) revoked: Option<Vec<RevokedCertificate<'a>>>,
    #[asn1(context_specific = "0", optional = "true")]
    pub(super) extensions: Option<Vec<Extension<'a>>>,
}

#[derive(Sequence)]
pub(super) struct RevokedCertificate<'a> {
    pub(super) serial: AnyRef<'a>,
    pub(super) date: Asn1Time,
    pub(super) extensions: Option<Vec<Extension<'a>>>,
}

/// SubjectPublicKeyInfo.
#[derive(Sequence)]
pub(super) struct KeyInfo<'a> {
    pub(super) algorithm: AnyRef<'a>,
    pub(super) key: BitStringRef<'a>,
}

#[derive(Sequence)]
pub(super) struct Validity {
    pub(super) not_before: Asn1Time,
    pub(super) not_after: Asn1Time,
}

#[derive(Sequence)]
pub(super) struct Extension<'a> {
    pub(super) id: AnyRef<'a>,
    #[asn1(default = "Default::default")]
    pub(super) critical: bool,
    pub(super) value: &'a OctetStringRef,
}

#[derive(Default, Sequence)]
pub(super) struct BasicConstraints {
    #[asn1(default = "Default::default")]
    pub(super) ca: bool,
    pub(super) path_len: Option<u32>,
}

/// An ECDSA signature (r, s) or an RSA public key (n, e).
#[derive(Sequence)]
pub(super) struct IntegerPair<'a> {
    pub(super) first: UintRef<'a>,
    pub(super) second: UintRef<'a>,
}

#[derive(Choice, Clone, Copy)]
pub(super) enum Asn1Time {
    #[asn1(type = "UTCTime")]
    Utc(UtcTime),
    #[asn1(type = "GeneralizedTime")]
    Generalized(GeneralizedTime),
}

impl Asn1Time {
    /// Picks the type that RFC 5280 section 4.1.2.5 demands for the year.
    pub(super) fn new(unix_seconds: u64) -> der::Result<Self> {
        let time = DateTime::from_unix_duration(Duration::from_secs(unix_seconds))?;
        Ok(UtcTime::from_date_time(time).map_or(
            Self::Generalized(GeneralizedTime::from_date_time(time)),
            Self::Utc,
        ))
    }

    pub(super) fn unix_seconds(self) -> u64 {
        match self {
            Self::Utc(time) => time.to_unix_duration().as_secs(),
            Self::Generalized(time) => time.to_unix_duration().as_secs(),
        }
    }
}

/// The tag `[number]` around other values.
pub(super) const fn constructed(number: u32) -> Tag {
    Tag::ContextSpecific {
        constructed: true,
        number: TagNumber(number),
    }
}

/// The tag `[number]` in place of a primitive value's own.
pub(super) const fn primitive(number: u32) -> Tag {
    Tag::ContextSpecific {
        constructed: false,
        number: TagNumber(number),
    }
}

/// The content octets of `value`, which must have this tag.
pub(super) fn content(value: AnyRef<'_>, tag: Tag) -> der::Result<&[u8]> {
    value.tag().assert_eq(tag)?;
    Ok(value.value())
}

/// The values inside `value`, which must have this tag.
pub(super) fn children(value: AnyRef<'_>, tag: Tag) -> der::Result<Vec<AnyRef<'_>>> {
    values(content(value, tag)?)
}

/// The `N` values inside `value`, which must have this tag.
pub(super) fn fields<const N: usize>(value: AnyRef<'_>, tag: Tag) -> der::Result<[AnyRef<'_>; N]> {
    children(value, tag)?
        .try_into()
        .map_err(|_| tag.length_error().into())
}

/// Splits encoded values that follow one another.
pub(super) fn values(bytes: &[u8]) -> der::Result<Vec<AnyRef<'_>>> {
    let mut reader = SliceReader::new(bytes)?;
    let mut values = Vec::new();
    while !reader.is_finished() {
        values.push(reader.decode()?);
    }
    Ok(values)
}

/// The bytes of a BIT STRING that must have no unused bits.
pub(super) fn octets(bits: BitStringRef<'_>) -> der::Result<&[u8]> {
    bits.as_bytes().ok_or(Tag::BitString.value_error().into())
}

/// Encodes a value from its tag and content octets.
pub(super) fn encode(tag: Tag, content: &[u8]) -> der::Result<Vec<u8>> {
    AnyRef::new(tag, content)?.to_der()
}

/// Encodes a SEQUENCE of encoded values.
pub(super) fn sequence(values: &[Vec<u8>]) -> der::Result<Vec<u8>> {
    encode(Tag::Sequence, &values.concat())
}

pub(super) fn encode_oid(content: &[u8]) -> der::Result<Vec<u8>> {
    encode(Tag::ObjectIdentifier, content)
}

pub(super) fn encode_extension(id: &[u8], critical: bool, value: &[u8]) -> der::Result<Vec<u8>> {
    Extension {
        id: AnyRef::new(Tag::ObjectIdentifier, id)?,
        critical,
        value: OctetStringRef::new(value)?,
    }
    .to_der()
}

/// Encodes a relative distinguished name of one attribute, whose `value` is already encoded.
pub(super) fn encode_attribute(id: &[u8], value: Vec<u8>) -> der::Result<Vec<u8>> {
    encode(Tag::Set, &sequence(&[encode_oid(id)?, value])?)
}

/// Encodes a GeneralName of the otherName choice, whose `value` is already encoded.
pub(super) fn encode_other_name(id: &[u8], value: &[u8]) -> der::Result<Vec<u8>> {
    encode(
        constructed(0),
        &[encode_oid(id)?, encode(constructed(0), value)?].concat(),
    )
}

/// The type and the value of a GeneralName of the otherName choice.
pub(super) fn other_name(name: AnyRef<'_>) -> der::Result<(&[u8], AnyRef<'_>)> {
    let [id, value] = fields(name, constructed(0))?;
    let [value] = fields(value, constructed(0))?;
    Ok((content(id, Tag::ObjectIdentifier)?, value))
}

/// Joins an encoded body, the content of an AlgorithmIdentifier and a signature.
pub(super) fn encode_signed(
    body: &[u8],
    algorithm: &[u8],
    signature: &[u8],
) -> der::Result<Vec<u8>> {
    Signed {
        body: AnyRef::from_der(body)?,
        algorithm: AnyRef::new(Tag::Sequence, algorithm)?,
        signature: BitStringRef::from_bytes(signature)?,
    }
    .to_der()
}

/// The identifier in a subject key identifier extension, if that is well formed.
pub(super) fn subject_key_id(value: &[u8]) -> Option<Vec<u8>> {
    let id = content(AnyRef::from_der(value).ok()?, Tag::OctetString).ok()?;
    Some(id.to_vec())
}

/// The keyIdentifier in an authority key identifier extension, if it has one.
pub(super) fn authority_key_id(value: &[u8]) -> Option<Vec<u8>> {
    let fields = children(AnyRef::from_der(value).ok()?, Tag::Sequence).ok()?;
    Some(content(*fields.first()?, primitive(0)).ok()?.to_vec())
}

/// Reads a key usage extension into the bits of [`usage`].
pub(super) fn key_usage(value: &[u8]) -> der::Result<u16> {
    let bits = BitStringRef::from_der(value)?.bits().take(16).enumerate();
    Ok(bits.map(|(index, set)| u16::from(set) << index).sum())
}

pub(super) fn encode_key_usage(usage: u16) -> der::Result<Vec<u8>> {
    // DER drops the trailing zero bits of a named bit list.
    let zeros = usage.leading_zeros() as u8;
    let bytes = usage.reverse_bits().to_be_bytes();
    BitStringRef::new(zeros % 8, &bytes[..usize::from(2 - zeros / 8)])?.to_der()
}

/// Shows the content octets of an object identifier in dotted form.
pub(super) fn show_oid(content: &[u8]) -> String {
    der::asn1::ObjectIdentifier::from_bytes(content)
        .map_or_else(|_| show_hex(content), |oid| oid.to_string())
}

/// Shows the content of a Name by its common name, or else by its last attribute.
pub(super) fn show_name(name: &[u8]) -> Option<String> {
    let attributes: Vec<[AnyRef<'_>; 2]> = values(name)
        .ok()?
        .into_iter()
        .filter_map(|set| fields(*children(set, Tag::Set).ok()?.first()?, Tag::Sequence).ok())
        .collect();
    let common = attributes
        .iter()
        .rfind(|[id, _]| id.value() == oid::COMMON_NAME);
    let [_, value] = common.or(attributes.last())?;
    Some(quote(&String::from_utf8_lossy(value.value())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn key_usage_has_the_shortest_encoding() {
        for (usage, der) in [
            (0, &[3, 1, 0][..]),
            (usage::DIGITAL_SIGNATURE, &[3, 2, 7, 0x80]),
            (usage::KEY_CERT_SIGN | usage::CRL_SIGN, &[3, 2, 1, 0x06]),
            (1 << 7, &[3, 2, 0, 0x01]),
            (usage::KEY_AGREEMENT | 1 << 8, &[3, 3, 7, 0x08, 0x80]),
        ] {
            assert_eq!(encode_key_usage(usage).unwrap(), der);
            assert_eq!(key_usage(der).unwrap(), usage);
        }
    }
}
