//! Signed exchanges in the format of -04.

use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey};
use bp_safe_signed_http::exchange::{AcceptSignature, Exchange, MAX_LIFETIME, Validity};
use bp_safe_signed_http::{Certificate, Error, Trust, format_key};

use crate::{NOW, URL, ed25519, key, trust};

const VALIDITY: &str = "https://example.org/file.validity";

fn signed(key: &PrivateKey, payload: &[u8]) -> Exchange<'static> {
    let mut exchange = Exchange::new(URL, "text/plain", payload).unwrap();
    exchange.sign(key, None, VALIDITY, NOW..=NOW + 10).unwrap();
    exchange
}

fn open(file: &[u8], trust: &Trust, now: u64) -> Result<Vec<u8>, Error> {
    Exchange::parse(file)?.verify(trust, Some(now))
}

/// The expected bytes are put together by hand from sections 3.2, 3.5 and 5.3.
#[test]
fn the_file_and_the_signed_message_are_as_the_draft_says() {
    let (key, text) = (ed25519(1), b"When I grow up, I want to be a watermelon");
    let mut exchange = Exchange::new("a:b", "a/b", text).unwrap();
    exchange.sign(&key, None, "a:v", 1..=256).unwrap();
    let headers: &[u8] = b"\x82\xa2\x44:url\x43a:b\x47:method\x43GET\
        \xa5\x42mi\x58\x35mi-sha256=dcRDgR2GM35DluAV13PzgnG6-pvQwPywfFvAu1UeFrs\
        \x47:status\x43200\x4ccontent-type\x43a/b\x4econtent-length\x4249\
        \x50content-encoding\x49mi-sha256";
    let message = [
        &[0x20; 64][..],
        b"HTTP Exchange 1 d04\0\xa4\x64date\x01\x67expires\x19\x01\x00\x67headers",
        headers,
        b"\x6cvalidity-url\x43a:v",
    ];
    let base64 = |bytes: &[u8]| base64::Engine::encode(&base64::prelude::BASE64_STANDARD, bytes);
    let field = format!(
        "sig;sig=*{}*;integrity=\"mi\";validity-url=\"a:v\";ed25519key=*{}*;date=1;expires=256",
        base64(&key.sign(&message.concat()).unwrap()),
        base64(key.public_key().as_bytes()),
    );
    let file = [
        &b"sxg1-d04\0"[..],
        &[0, 0, field.len() as u8, 0, 0, headers.len() as u8],
        field.as_bytes(),
        headers,
        &16_384u64.to_be_bytes(),
        text,
    ];
    assert_eq!(exchange.to_bytes().unwrap(), file.concat());
}

#[test]
fn payloads_of_any_size_come_back() {
    let key = ed25519(1);
    for size in [0, 1, 16_383, 16_384, 16_385, 32_768, 50_000] {
        let payload: Vec<u8> = (0..size).map(|it: u32| (it % 251) as u8).collect();
        let file = signed(&key, &payload).to_bytes().unwrap();
        assert_eq!(open(&file, &trust(&key), NOW), Ok(payload));
    }
}

#[test]
fn every_cut_is_named_and_no_change_goes_unnoticed() {
    let key = ed25519(1);
    let (file, trust) = (signed(&key, b"payload").to_bytes().unwrap(), trust(&key));
    for at in 0..file.len() {
        assert_eq!(open(&file[..at], &trust, NOW), Err(Error::Truncated));
        for bit in [1, 0x20, 0x80] {
            let mut changed = file.clone();
            changed[at] ^= bit;
            if let Ok(payload) = open(&changed, &trust, NOW) {
                assert_eq!(payload, b"payload");
                assert!(!Exchange::parse(&changed).unwrap().has_usual_framing());
            }
        }
    }
    assert!(Exchange::parse(&file).unwrap().has_usual_framing());
    let longer = [&file[..], b"\n"].concat();
    assert_eq!(open(&longer, &trust, NOW), Err(Error::BadDigest));
}

#[test]
fn a_signature_holds_between_its_dates_for_seven_days_at_most() {
    let key = ed25519(1);
    let (mut exchange, trust) = (signed(&key, b"x"), trust(&key));
    let at = |now| exchange.verify(&trust, now).map(drop);
    assert_eq!(at(Some(NOW - 1)), Err(Error::NotYetValid(NOW)));
    assert_eq!(at(Some(NOW + 11)), Err(Error::Expired(NOW + 10)));
    assert!(at(Some(NOW + 10)).is_ok() && at(None).is_ok());
    let too_long = NOW..=NOW + MAX_LIFETIME + 1;
    assert!(exchange.sign(&key, None, VALIDITY, too_long).is_err());
}

#[test]
fn each_kind_of_key_is_trusted_only_where_it_is_named() {
    let (first, second) = (ed25519(1), key(KeyType::P256, 2));
    let certificate = |hash| Certificate::new([hash; 32], second.public_key().clone()).unwrap();
    let (mut exchange, ours) = (signed(&first, b"x"), certificate(1));
    let certified = Some((&ours, "https://example.org/chain"));
    assert!(exchange.sign(&second, None, VALIDITY, NOW..=NOW).is_err());
    assert!(
        exchange
            .sign(&first, certified, VALIDITY, NOW..=NOW)
            .is_err()
    );
    exchange
        .sign(&second, certified, VALIDITY, NOW..=NOW)
        .unwrap();

    let file = exchange.to_bytes().unwrap();
    let verdict = |trust| open(&file, &trust, NOW);
    assert_eq!(verdict(trust(&first)).unwrap(), b"x");
    assert_eq!(verdict(Trust::Certificate(ours)).unwrap(), b"x");
    for other in [trust(&ed25519(3)), Trust::Certificate(certificate(2))] {
        assert!(matches!(verdict(other), Err(Error::OtherKey(_))));
    }
    let alone = signed(&first, b"x").verify(&trust(&ed25519(3)), None);
    assert_eq!(alone, Err(Error::OtherKey(format_key(first.public_key()))));
}

#[test]
fn validity_data_renews_or_withdraws_the_signatures_that_point_to_it() {
    let (key, third_party, later) = (ed25519(1), ed25519(2), NOW + 100);
    let mut exchange = signed(&key, b"x");
    let elsewhere = exchange.sign(&third_party, None, "https://other.example/v", NOW..=later);
    elsewhere.unwrap();

    let (mut validity, mut publisher) = (Validity::default(), exchange.clone());
    let fresh = publisher.sign(&key, None, VALIDITY, later..=later).unwrap();
    validity.signatures.push(fresh.clone());
    (validity.has_update, validity.update_size) = (true, Some(5_557_452));
    assert_eq!(Validity::parse(&validity.to_bytes()), Ok(validity.clone()));

    let holds = |it: &Exchange<'_>, key| it.verify(&trust(key), Some(later)).is_ok();
    assert!(!holds(&exchange, &key));
    exchange.renew(VALIDITY, validity).unwrap();
    assert!(holds(&exchange, &key) && exchange.signatures().len() == 2);
    let withdrawal = Validity::parse(b"\xa1\x66update\xa0").unwrap();
    exchange.renew(VALIDITY, withdrawal).unwrap();
    assert!(!holds(&exchange, &key) && holds(&exchange, &third_party));

    for bad in [
        &b"\x80"[..],
        b"\xa1\x6asignatures\x80",
        b"\xa1\x66update\x01",
        b"\xa0\x00",
    ] {
        assert!(Validity::parse(bad).is_err(), "{bad:x?}");
    }
}

/// The values are the examples of sections 3.7.3 and 3.7.4.
#[test]
fn accept_signature_selects_by_feature_and_by_prefix_of_the_key() {
    // The key of RFC 8032's first test, whose public half the draft uses.
    let seed = hex::decode("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60");
    let seed = bp_safe_crypto::Secret::new(seed.unwrap());
    let (ed, ecdsa) = (
        PrivateKey::from_secret(KeyType::Ed25519, &seed),
        key(KeyType::P256, 2),
    );
    let certificate = Certificate::new([0; 32], ecdsa.public_key().clone()).unwrap();
    let ed = ed.unwrap();
    let mut exchange = signed(&ed, b"x");
    exchange
        .sign(&ecdsa, Some((&certificate, URL)), VALIDITY, 0..=0)
        .unwrap();
    let chosen = |field: &str| {
        let accept = AcceptSignature::parse(field.as_bytes()).ok()?;
        let again = AcceptSignature::parse(accept.to_string().as_bytes());
        assert_eq!(again.as_ref(), Ok(&accept));
        Some([0, 1].map(|at| accept.accepts(&exchange.signatures()[at])))
    };
    let whole = "ed25519key; *11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=*";
    for (field, expected) in [
        (whole, Some([true, true])),
        ("ed25519key; *11qYAYKxCrfVS/7TyWQHOg==*", Some([true, true])),
        ("x;y=1, ed25519key; *AAAA*; *11qYAQ==*", Some([true, true])),
        ("ed25519key; **", Some([true, true])),
        ("ed25519key; *AAAA*", Some([false, true])),
        ("ed25519key; *11qYA===*", None),
        ("ed25519key; 11qYAQ", None),
        ("mi/mi-sha256", Some([false, true])),
        ("-ecdsa/secp256r1, ecdsa/secp384r1", Some([false, false])),
        ("-mi/mi-sha256, ed25519key; **", Some([false, false])),
        ("mi/mi-sha256, -mi/mi-sha256", None),
    ] {
        assert_eq!(chosen(field), expected, "{field}");
    }
    let sent = |trust| chosen(&AcceptSignature::new(&trust).to_string());
    assert_eq!(sent(trust(&ed)), Some([true, false]));
    assert_eq!(sent(Trust::Certificate(certificate)), Some([false, true]));
}
