//! Extensions (sections 3.1.10 and 3.3).
//!
//! Section 3.7 demands the specific encoding of every registered extension. One that is not
//! implemented here is therefore refused, and not sent in the generic encoding.

use der::asn1::AnyRef;
use der::{Decode, Encode, Tag};

use super::registry::{ACCESS_METHODS, EXTENSIONS, KEY_PURPOSES, POLICIES, QUALIFIERS};
use super::{Form, array_of_pairs, decode_serial, encode_serial, name, sequence_of, string, text};
use crate::credential::asn1::{self, BasicConstraints, Extension, constructed, primitive};
use crate::credential::cbor::Item;
use crate::credential::error::Fault;

const SUBJECT_KEY_ID: i64 = 1;
const KEY_USAGE: i64 = 2;
const SUBJECT_ALT_NAME: i64 = 3;
const BASIC_CONSTRAINTS: i64 = 4;
const CRL_DISTRIBUTION_POINTS: i64 = 5;
const CERTIFICATE_POLICIES: i64 = 6;
const AUTHORITY_KEY_ID: i64 = 7;
const EXTENDED_KEY_USAGE: i64 = 8;
const AUTHORITY_INFO_ACCESS: i64 = 9;
const ISSUER_ALT_NAME: i64 = 25;
const FRESHEST_CRL: i64 = 29;
const SUBJECT_INFO_ACCESS: i64 = 31;

const NOT_A_CA: i64 = -2;
const CA_WITHOUT_LIMIT: i64 = -1;

const PRACTICE_STATEMENT: Item = Item::Int(1);
const USER_NOTICE: Item = Item::Int(2);

/// The uniformResourceIdentifier choice of GeneralName.
const URI: Tag = primitive(6);

pub(super) fn encode(extensions: &[Extension<'_>], form: Form) -> Result<Item, Fault> {
    let array = array_of_pairs(extensions, |extension| {
        let (id, value) = (extension.id.value(), extension.value.as_bytes());
        Ok(match (EXTENSIONS.number(id), extension.critical) {
            (Some(number), critical) => {
                let value = encode_value(number, value, form).map_err(|fault| match fault {
                    Fault::Malformed(_) => {
                        Fault::Unsupported(format!("this form of {}", describe(number)))
                    }
                    unsupported @ Fault::Unsupported(_) => unsupported,
                })?;
                [Item::Int(if critical { -number } else { number }), value]
            }
            (None, true) => [id.into(), Item::Array(vec![value.into()])],
            (None, false) => [id.into(), value.into()],
        })
    })?;
    Ok(match *array.array()? {
        [Item::Int(id), Item::Int(usage)] if id.abs() == KEY_USAGE => {
            Item::Int(id.signum() * usage)
        }
        _ => array,
    })
}

/// Returns each Extension, encoded.
pub(super) fn decode(extensions: &Item, form: Form) -> Result<Vec<Vec<u8>>, Fault> {
    let extension = |[id, value]: &[Item; 2]| {
        Ok(match (id, value) {
            (Item::Int(signed), _) => {
                let number = signed.saturating_abs();
                asn1::encode_extension(
                    EXTENSIONS.id(number)?,
                    *signed < 0,
                    &decode_value(number, value, form)?,
                )?
            }
            (_, Item::Array(_)) => {
                asn1::encode_extension(id.bytes()?, true, value.tuple::<1>()?[0].bytes()?)?
            }
            _ => asn1::encode_extension(id.bytes()?, false, value.bytes()?)?,
        })
    };
    match *extensions {
        Item::Int(usage) => {
            let id = if usage < 0 { -KEY_USAGE } else { KEY_USAGE };
            Ok(vec![extension(&[
                Item::Int(id),
                Item::Int(usage.saturating_abs()),
            ])?])
        }
        _ => extensions.pairs()?.iter().map(extension).collect(),
    }
}

fn describe(number: i64) -> String {
    let id = EXTENSIONS
        .id(number)
        .map(asn1::show_oid)
        .unwrap_or_default();
    format!("extension {number} (OID {id})")
}

fn encode_value(number: i64, der: &[u8], form: Form) -> Result<Item, Fault> {
    let value = AnyRef::from_der(der)?;
    let elements = || asn1::children(value, Tag::Sequence);
    Ok(match number {
        SUBJECT_KEY_ID => value.value().into(),
        KEY_USAGE => Item::Int(asn1::key_usage(der)?.into()),
        SUBJECT_ALT_NAME | ISSUER_ALT_NAME => {
            let names = name::encode_general(value.value(), form)?;
            match names.array()? {
                [Item::Int(name::DNS_NAME), only] => only.clone(),
                _ => names,
            }
        }
        BASIC_CONSTRAINTS => Item::Int(match BasicConstraints::from_der(der)? {
            BasicConstraints { ca: false, .. } => NOT_A_CA,
            BasicConstraints { path_len, .. } => path_len.map_or(CA_WITHOUT_LIMIT, i64::from),
        }),
        CRL_DISTRIBUTION_POINTS | FRESHEST_CRL => encode_distribution_points(elements()?)?,
        CERTIFICATE_POLICIES => array_of_pairs(elements()?, encode_policy)?,
        AUTHORITY_KEY_ID => match elements()?[..] {
            [key_id] => asn1::content(key_id, primitive(0))?.into(),
            [key_id, issuer, serial] => Item::Array(vec![
                key_id.value().into(),
                name::encode_general(issuer.value(), form)?,
                encode_serial(serial.value())?,
            ]),
            _ => return Err(Fault::malformed("no key identifier")),
        },
        EXTENDED_KEY_USAGE => {
            let purposes = elements()?.into_iter().map(|id| KEY_PURPOSES.encode(id));
            Item::one_or_many(purposes.collect::<Result<_, _>>()?)
        }
        AUTHORITY_INFO_ACCESS | SUBJECT_INFO_ACCESS => {
            array_of_pairs(elements()?, |description| {
                let [method, location] = asn1::fields(description, Tag::Sequence)?;
                Ok([ACCESS_METHODS.encode(method)?, text(location, URI)?])
            })?
        }
        _ => return Err(Fault::Unsupported(describe(number))),
    })
}

fn decode_value(number: i64, value: &Item, form: Form) -> Result<Vec<u8>, Fault> {
    Ok(match number {
        SUBJECT_KEY_ID => asn1::encode(Tag::OctetString, value.bytes()?)?,
        KEY_USAGE => asn1::encode_key_usage(value.int()?)?,
        SUBJECT_ALT_NAME | ISSUER_ALT_NAME => {
            let names = match value {
                Item::Text(_) => &Item::Array(vec![Item::Int(name::DNS_NAME), value.clone()]),
                _ => value,
            };
            asn1::encode(Tag::Sequence, &name::decode_general(names, form)?)?
        }
        BASIC_CONSTRAINTS => match value.int()? {
            NOT_A_CA => BasicConstraints::default(),
            CA_WITHOUT_LIMIT => BasicConstraints {
                ca: true,
                path_len: None,
            },
            _ => BasicConstraints {
                ca: true,
                path_len: Some(value.int()?),
            },
        }
        .to_der()?,
        CRL_DISTRIBUTION_POINTS | FRESHEST_CRL => {
            sequence_of(value.each(), decode_distribution_point)?
        }
        CERTIFICATE_POLICIES => sequence_of(value.pairs()?, decode_policy)?,
        AUTHORITY_KEY_ID => match value.each() {
            [key_id] => asn1::sequence(&[asn1::encode(primitive(0), key_id.bytes()?)?])?,
            [key_id, issuer, serial] => asn1::sequence(&[
                asn1::encode(primitive(0), key_id.bytes()?)?,
                asn1::encode(constructed(1), &name::decode_general(issuer, form)?)?,
                asn1::encode(primitive(2), &decode_serial(serial)?)?,
            ])?,
            _ => {
                return Err(Fault::malformed(
                    "an authority key identifier has 1 or 3 fields",
                ));
            }
        },
        EXTENDED_KEY_USAGE => sequence_of(value.each(), |id| KEY_PURPOSES.decode(id))?,
        AUTHORITY_INFO_ACCESS | SUBJECT_INFO_ACCESS => {
            sequence_of(value.pairs()?, |[method, location]| {
                Ok(asn1::sequence(&[
                    ACCESS_METHODS.decode(method)?,
                    string(location, URI)?,
                ])?)
            })?
        }
        _ => return Err(Fault::Unsupported(describe(number))),
    })
}

/// Handles points that are only URIs: without reasons or a CRL issuer.
fn encode_distribution_points(points: Vec<AnyRef<'_>>) -> Result<Item, Fault> {
    let mut full_names = Vec::new();
    for point in points {
        let [name] = asn1::fields(point, Tag::Sequence)?;
        let [full_name] = asn1::fields(name, constructed(0))?;
        let uris = asn1::children(full_name, constructed(0))?
            .into_iter()
            .map(|uri| text(uri, URI));
        full_names.push(Item::one_or_many(uris.collect::<Result<_, _>>()?));
    }
    if let [only @ Item::Text(_)] = &full_names[..] {
        return Ok(only.clone());
    }
    let point = |full_name| Item::Array(vec![full_name, Item::Null, Item::Null]);
    Ok(Item::Array(full_names.into_iter().map(point).collect()))
}

fn decode_distribution_point(point: &Item) -> Result<Vec<u8>, Fault> {
    let ([uris @ Item::Text(_)] | [uris, Item::Null, Item::Null]) = point.each() else {
        return Err(Fault::Unsupported(
            "a CRL distribution point with reasons or an issuer".to_owned(),
        ));
    };
    let uris: Vec<_> = uris
        .each()
        .iter()
        .map(|uri| string(uri, URI))
        .collect::<Result<_, _>>()?;
    let full_name = asn1::encode(constructed(0), &uris.concat())?;
    Ok(asn1::sequence(&[asn1::encode(
        constructed(0),
        &full_name,
    )?])?)
}

fn encode_policy(policy: AnyRef<'_>) -> Result<[Item; 2], Fault> {
    let (id, qualifiers) = match asn1::children(policy, Tag::Sequence)?[..] {
        [id] => (id, Vec::new()),
        [id, qualifiers] => (id, asn1::children(qualifiers, Tag::Sequence)?),
        _ => return Err(Fault::malformed("a policy has 1 or 2 fields")),
    };
    let qualifiers = array_of_pairs(qualifiers, |qualifier| {
        let [id, value] = asn1::fields(qualifier, Tag::Sequence)?;
        Ok(match QUALIFIERS.encode(id)? {
            PRACTICE_STATEMENT => [PRACTICE_STATEMENT, text(value, Tag::Ia5String)?],
            USER_NOTICE => [
                USER_NOTICE,
                text(asn1::fields::<1>(value, Tag::Sequence)?[0], Tag::Utf8String)?,
            ],
            _ => return Err(unknown_qualifier()),
        })
    })?;
    Ok([POLICIES.encode(id)?, qualifiers])
}

fn decode_policy([id, qualifiers]: &[Item; 2]) -> Result<Vec<u8>, Fault> {
    let mut fields = vec![POLICIES.decode(id)?];
    if !qualifiers.pairs()?.is_empty() {
        fields.push(sequence_of(qualifiers.pairs()?, |[id, value]| {
            let value = match *id {
                PRACTICE_STATEMENT => string(value, Tag::Ia5String)?,
                USER_NOTICE => asn1::sequence(&[string(value, Tag::Utf8String)?])?,
                _ => return Err(unknown_qualifier()),
            };
            Ok(asn1::sequence(&[QUALIFIERS.decode(id)?, value])?)
        })?);
    }
    Ok(asn1::sequence(&fields)?)
}

fn unknown_qualifier() -> Fault {
    Fault::Unsupported("a policy qualifier that is not registered".to_owned())
}
