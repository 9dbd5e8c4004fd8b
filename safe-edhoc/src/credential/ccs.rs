//! Raw public keys as CWT Claims Sets (RFC 9528 section 3.5.2, RFC 8392, RFC 8747).

use std::collections::BTreeMap;

use bp_safe_crypto::{KeyType, PublicKey};

use super::cbor::{self, Item};
use super::error::{Fault, check_size};
use super::key;
use super::time::{NO_EXPIRY, Period};

/// The largest claims set. One with a P-384 key takes about 140 bytes.
const MAX_CCS_SIZE: usize = 4 << 10;

const CLAIM_SUBJECT: i64 = 2;
const CLAIM_EXPIRY: i64 = 4;
const CLAIM_NOT_BEFORE: i64 = 5;
const CLAIM_CONFIRMATION: i64 = 8;
const CONFIRMATION_KEY: i64 = 1;

const KEY_TYPE: i64 = 1;
const KEY_ID: i64 = 2;
const KEY_CURVE: i64 = -1;
const KEY_X: i64 = -2;
const KEY_Y: i64 = -3;
const KEY_PRIVATE: i64 = -4;

/// Each key type with its `kty` and `crv` (RFC 9053 section 7).
const CURVES: [(KeyType, (i64, i64)); 4] = [
    (KeyType::P256, (2, 1)),
    (KeyType::P384, (2, 2)),
    (KeyType::X25519, (1, 4)),
    (KeyType::Ed25519, (1, 6)),
];

#[derive(Debug)]
pub(super) struct Ccs {
    /// CRED_x, never re-encoded.
    pub(super) bytes: Vec<u8>,
    pub(super) subject: Option<String>,
    pub(super) kid: Vec<u8>,
    pub(super) period: Option<Period>,
}

impl Ccs {
    pub(super) fn decode(bytes: &[u8]) -> Result<(Self, PublicKey), Fault> {
        check_size(bytes, MAX_CCS_SIZE)?;
        let claims = cbor::entries(bytes)?;
        let confirmation = cbor::entries(required(&claims, CLAIM_CONFIRMATION, "cnf claim")?)?;
        let cose_key = cbor::entries(required(&confirmation, CONFIRMATION_KEY, "COSE_Key")?)?;
        if cose_key.contains_key(&KEY_PRIVATE) {
            return Err(Fault::malformed("it holds a private key"));
        }
        let claim = |label| {
            claims
                .get(&label)
                .map(|value| Item::decode(value))
                .transpose()
        };
        let time = |label| claim(label)?.map(|time| time.int::<u64>()).transpose();
        let period = match (time(CLAIM_NOT_BEFORE)?, time(CLAIM_EXPIRY)?) {
            (None, None) => None,
            (not_before, expiry) => Some(Period {
                not_before: not_before.unwrap_or(0),
                // A CWT is already invalid at its expiration time.
                not_after: expiry.map_or(NO_EXPIRY, |expiry| expiry.saturating_sub(1)),
            }),
        };
        let subject = claim(CLAIM_SUBJECT)?;
        let ccs = Self {
            bytes: bytes.to_vec(),
            subject: subject
                .map(|subject| subject.text().map(str::to_owned))
                .transpose()?,
            kid: Item::decode(required(&cose_key, KEY_ID, "kid")?)?
                .bytes()?
                .to_vec(),
            period,
        };
        Ok((ccs, public_key(&cose_key)?))
    }
}

fn required<'a>(map: &BTreeMap<i64, &'a [u8]>, label: i64, name: &str) -> Result<&'a [u8], Fault> {
    map.get(&label)
        .copied()
        .ok_or_else(|| Fault::Malformed(format!("it has no {name}")))
}

fn public_key(cose_key: &BTreeMap<i64, &[u8]>) -> Result<PublicKey, Fault> {
    const FALSE: &[u8] = &[0xf4];
    const TRUE: &[u8] = &[0xf5];
    let item = |label, name| Item::decode(required(cose_key, label, name)?);
    let curve = (
        item(KEY_TYPE, "kty")?.int()?,
        item(KEY_CURVE, "crv")?.int()?,
    );
    let Some(&(key_type, _)) = CURVES.iter().find(|(_, known)| *known == curve) else {
        return Err(Fault::Unsupported(format!(
            "key type {} on curve {}",
            curve.0, curve.1
        )));
    };
    let x = item(KEY_X, "x-coordinate")?;
    let x = x.bytes()?;
    if !key::is_weierstrass(key_type) {
        return key::public_key(key_type, x);
    }
    let point = match required(cose_key, KEY_Y, "y-coordinate")? {
        FALSE => [&[2], x].concat(),
        TRUE => [&[3], x].concat(),
        y => [&[4], x, Item::decode(y)?.bytes()?].concat(),
    };
    key::public_key(key_type, &point)
}

/// Encodes a claims set deterministically.
pub(super) fn encode(subject: &str, kid: &[u8], key: &PublicKey) -> Result<Vec<u8>, Fault> {
    let Some(&(_, (kty, crv))) = CURVES.iter().find(|(known, _)| *known == key.key_type()) else {
        return Err(Fault::Unsupported(format!("key type {:?}", key.key_type())));
    };
    let mut cose_key = vec![
        (KEY_TYPE, Item::Int(kty)),
        (KEY_ID, kid.into()),
        (KEY_CURVE, Item::Int(crv)),
    ];
    match key.as_bytes() {
        [_, point @ ..] if key::is_weierstrass(key.key_type()) => {
            let (x, y) = point.split_at(point.len() / 2);
            cose_key.extend([(KEY_X, x.into()), (KEY_Y, y.into())]);
        }
        x => cose_key.push((KEY_X, x.into())),
    }
    let confirmation = Item::Map(vec![(CONFIRMATION_KEY, Item::Map(cose_key))]);
    let claims = vec![
        (CLAIM_SUBJECT, Item::Text(subject.to_owned())),
        (CLAIM_CONFIRMATION, confirmation),
    ];
    Ok(Item::Map(claims).to_vec())
}
