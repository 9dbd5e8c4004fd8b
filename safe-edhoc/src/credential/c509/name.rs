//! Distinguished names (section 3.1.4) and general names (section 8.13).

use der::asn1::AnyRef;
use der::{Decode, Encode, Tag, Tagged};

use super::registry::{ATTRIBUTES, OTHER_NAMES};
use super::{Form, array_of_pairs, sequence_of, string, text};
use crate::credential::asn1::{self, constructed, primitive};
use crate::credential::cbor::Item;
use crate::credential::error::Fault;

const COMMON_NAME: i64 = 1;

/// emailAddress and domainComponent, which X.509 only allows as IA5String.
const ALWAYS_IA5: [i64; 2] = [0, 22];

/// serialNumber, countryName, dnQualifier and jurisdictionCountryName, which X.509 only allows as
/// PrintableString.
const ALWAYS_PRINTABLE: [i64; 4] = [3, 4, 16, 21];

/// The CBOR tag of a MAC address (RFC 9542 section 2.4).
const MAC_TAG: u64 = 48;

/// The middle of an EUI-64 that was made from a 48-bit address.
const EUI_FILLER: [u8; 2] = [0xff, 0xfe];

const MAC_ADDRESS: i64 = -3;
const SMTP_UTF8_MAILBOX: i64 = -2;
const HARDWARE_MODULE: i64 = -1;
const OTHER_NAME: i64 = 0;
const RFC822_NAME: i64 = 1;
pub(super) const DNS_NAME: i64 = 2;
const DIRECTORY_NAME: i64 = 4;
const URI: i64 = 6;
const IP_ADDRESS: i64 = 7;
const REGISTERED_ID: i64 = 8;

pub(super) fn encode(name: AnyRef<'_>, form: Form) -> Result<Item, Fault> {
    let attributes = array_of_pairs(asn1::children(name, Tag::Sequence)?, |set| {
        let [attribute] = asn1::fields(set, Tag::Set)
            .map_err(|_| Fault::Unsupported("a name with a multi-valued part".to_owned()))?;
        let [id, value] = asn1::fields(attribute, Tag::Sequence)?;
        let Some(number) = ATTRIBUTES.number(id.value()) else {
            return Ok([id.value().into(), Item::Bytes(value.to_der()?)]);
        };
        let number = match value.tag() {
            Tag::PrintableString if form == Form::Reencoded => -number,
            Tag::PrintableString | Tag::Utf8String => number,
            Tag::Ia5String if ALWAYS_IA5.contains(&number) => number,
            tag => return Err(Fault::Unsupported(format!("a name with a {tag}"))),
        };
        Ok([
            Item::Int(number),
            compress(text(value, value.tag())?.text()?),
        ])
    })?;
    Ok(match attributes.array()? {
        [Item::Int(COMMON_NAME), value] => value.clone(),
        _ => attributes,
    })
}

pub(super) fn decode(name: &Item, form: Form) -> Result<Vec<u8>, Fault> {
    let attribute = |[id, value]: &[Item; 2]| {
        let Item::Int(signed) = *id else {
            return Ok(asn1::encode_attribute(
                id.bytes()?,
                one_value(value)?.to_vec(),
            )?);
        };
        let number = signed.saturating_abs();
        let tag = match form {
            Form::Native if signed < 0 => {
                return Err(Fault::malformed(
                    "a natively signed name has a negative attribute",
                ));
            }
            _ if signed < 0 => Tag::PrintableString,
            _ if ALWAYS_IA5.contains(&number) => Tag::Ia5String,
            // So that the name equals the subject of an issuer whose own certificate is X.509.
            Form::Native if ALWAYS_PRINTABLE.contains(&number) => Tag::PrintableString,
            _ => Tag::Utf8String,
        };
        Ok(asn1::encode_attribute(
            ATTRIBUTES.id(number)?,
            asn1::encode(tag, expand(value)?.as_bytes())?,
        )?)
    };
    match name {
        Item::Array(_) => sequence_of(name.pairs()?, attribute),
        _ => sequence_of(&[[Item::Int(COMMON_NAME), name.clone()]], attribute),
    }
}

/// The bytes of `item`, which must be one DER value, or they could pose as further fields.
fn one_value(item: &Item) -> Result<&[u8], Fault> {
    AnyRef::from_der(item.bytes()?)?;
    item.bytes()
}

/// Makes a SpecialText.
fn compress(text: &str) -> Item {
    if let Ok(bytes) = base16ct::lower::decode_vec(text)
        && !bytes.is_empty()
    {
        return Item::Bytes(bytes);
    }
    match base16ct::upper::decode_vec(text.replace('-', "")) {
        Ok(mut address) if address.len() == 8 && eui_64(&address) == text => {
            if address[3..5] == EUI_FILLER {
                address.drain(3..5);
            }
            Item::Tagged(MAC_TAG, Item::Bytes(address).into())
        }
        _ => Item::Text(text.to_owned()),
    }
}

/// Reverses [`compress`].
fn expand(item: &Item) -> Result<String, Fault> {
    match item {
        Item::Bytes(bytes) => Ok(base16ct::lower::encode_string(bytes)),
        Item::Tagged(MAC_TAG, address) => match address.bytes()? {
            short if short.len() == 6 => {
                Ok(eui_64(&[&short[..3], &EUI_FILLER, &short[3..]].concat()))
            }
            long if long.len() == 8 => Ok(eui_64(long)),
            _ => Err(Fault::malformed("a MAC address has 6 or 8 bytes")),
        },
        _ => item.text().map(str::to_owned),
    }
}

fn eui_64(address: &[u8]) -> String {
    let bytes: Vec<_> = address.iter().map(|byte| format!("{byte:02X}")).collect();
    bytes.join("-")
}

/// Encodes the GeneralName values that follow one another in `content`.
pub(super) fn encode_general(content: &[u8], form: Form) -> Result<Item, Fault> {
    array_of_pairs(asn1::values(content)?, |name| {
        let number = i64::from(name.tag().number().value());
        let value = match number {
            OTHER_NAME => return encode_other(name),
            RFC822_NAME | DNS_NAME | URI => text(name, name.tag())?,
            DIRECTORY_NAME => encode(AnyRef::from_der(name.value())?, form)?,
            IP_ADDRESS | REGISTERED_ID => name.value().into(),
            _ => return Err(unsupported_general(number)),
        };
        Ok([Item::Int(number), value])
    })
}

fn encode_other(name: AnyRef<'_>) -> Result<[Item; 2], Fault> {
    let (id, value) = asn1::other_name(name)?;
    let number = OTHER_NAMES.number(id).unwrap_or(OTHER_NAME);
    let value = match number {
        MAC_ADDRESS => value.value().into(),
        SMTP_UTF8_MAILBOX => text(value, Tag::Utf8String)?,
        HARDWARE_MODULE => Item::Array(
            asn1::fields::<2>(value, Tag::Sequence)?
                .map(|field| field.value().into())
                .into(),
        ),
        _ => Item::Array(vec![id.into(), Item::Bytes(value.to_der()?)]),
    };
    Ok([Item::Int(number), value])
}

/// Reverses [`encode_general`].
pub(super) fn decode_general(names: &Item, form: Form) -> Result<Vec<u8>, Fault> {
    let mut content = Vec::new();
    for [number, value] in names.pairs()? {
        let other = |inner: Vec<u8>| {
            Ok::<_, Fault>(asn1::encode_other_name(
                OTHER_NAMES.id(number.int()?)?,
                &inner,
            )?)
        };
        content.extend(match number.int()? {
            MAC_ADDRESS => other(asn1::encode(Tag::OctetString, value.bytes()?)?)?,
            SMTP_UTF8_MAILBOX => other(string(value, Tag::Utf8String)?)?,
            HARDWARE_MODULE => {
                let [id, serial] = value.tuple()?;
                other(asn1::sequence(&[
                    asn1::encode_oid(id.bytes()?)?,
                    asn1::encode(Tag::OctetString, serial.bytes()?)?,
                ])?)?
            }
            OTHER_NAME => {
                let [id, value] = value.tuple()?;
                asn1::encode_other_name(id.bytes()?, one_value(value)?)?
            }
            RFC822_NAME | DNS_NAME | URI => string(value, primitive(number.int()?))?,
            DIRECTORY_NAME => asn1::encode(constructed(number.int()?), &decode(value, form)?)?,
            IP_ADDRESS | REGISTERED_ID => asn1::encode(primitive(number.int()?), value.bytes()?)?,
            number => return Err(unsupported_general(number)),
        });
    }
    Ok(content)
}

fn unsupported_general(number: i64) -> Fault {
    Fault::Unsupported(format!("general name {number}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn special_text_takes_the_shortest_form_and_comes_back() {
        for (text, cbor) in [
            ("", "60"),
            ("0a1b", "420a1b"),
            ("0A", "623041"),
            ("abc", "63616263"),
            ("01-23-45-FF-FE-67-89-AB", "d830460123456789ab"),
            ("01-23-45-67-89-AB-CD-EF", "d830480123456789abcdef"),
            ("0123456789ABCDEF", "7030313233343536373839414243444546"),
        ] {
            assert_eq!(hex::encode(compress(text).to_vec()), cbor);
            assert_eq!(expand(&compress(text)).unwrap(), text);
        }
    }
}
