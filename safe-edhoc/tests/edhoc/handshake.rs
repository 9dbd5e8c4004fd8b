//! Handshakes that succeed, at ordinary and extreme sizes.

use std::collections::BTreeSet;

use bp_safe_edhoc::crypto::{AeadAlg, HashAlg, KeyType};
use bp_safe_edhoc::limits::{MAX_CONNECTION_ID_LEN, MAX_MESSAGE_LEN};
use bp_safe_edhoc::{ConnectionId, Ead, Error, IdCred, Message1, Method, Suite};

use crate::support::{KNOWN, Outcome, Run, identity, item, suite, unhex};

/// By suite and method, the [`fingerprint`] of [`Run::new`]. RFC 9529 covers two of these cells, so
/// all were computed by a separate Python model of RFC 9528 on OpenSSL's primitives.
const FINGERPRINTS: [(i64, [&str; 4]); 8] = [
    (
        6,
        [
            "01f8ecc3a47d4607",
            "f46c1761451096a7",
            "6327a009c0752f2c",
            "fd0b6a76010dc147",
        ],
    ),
    (
        0,
        [
            "ae8ac85f71905fbd",
            "73d0d8ce243bd078",
            "7a74500f0f67a0d8",
            "7de57be75e9a2396",
        ],
    ),
    (
        1,
        [
            "0e2b343ca28856e8",
            "a3cabdcbe8696052",
            "1ed76e0521caac7e",
            "5ee628d8f0115448",
        ],
    ),
    (
        2,
        [
            "0aa7e412508e40eb",
            "5391dcb27c83691e",
            "bba3f6715d463e3e",
            "f31bb5f248dda972",
        ],
    ),
    (
        3,
        [
            "7ae9a0539b473a94",
            "3d417ae2a7eff1d2",
            "d595db5c321665d5",
            "58f95c77f10c3651",
        ],
    ),
    (
        4,
        [
            "70a999952dfc0b15",
            "ef2df4a33f2669fd",
            "6eea703889e12802",
            "d44e46ca4ea000c8",
        ],
    ),
    (
        5,
        [
            "00f5e959a64e441f",
            "99deca5b47b6cb58",
            "5998cd1bc3c73bfe",
            "99719e5f5cb583be",
        ],
    ),
    (
        24,
        [
            "dd8faf5e71bf787d",
            "f1c299d1deddba80",
            "63a8d8addbf284a2",
            "f2b277d02b1ceb48",
        ],
    ),
];

/// From the same model: method 0, suite 6, and 20,000 bytes in EAD_2.
const LONG_MESSAGE_2_FINGERPRINT: &str = "988cffa962addfa2";

/// A hash of all four messages and of a key exported after a key update.
fn fingerprint(outcome: &Outcome) -> String {
    let key = outcome
        .session
        .key_update(b"update")
        .unwrap()
        .export(32768, b"context", 20)
        .unwrap();
    hex::encode(&HashAlg::Sha256.digest(&[&outcome.messages.concat(), key.expose()])[..8])
}

#[test]
fn every_method_and_suite_gives_the_expected_bytes() {
    assert_eq!(Suite::ALL, FINGERPRINTS.map(|(id, _)| suite(id)));
    for (id, by_method) in FINGERPRINTS {
        for (method, expected) in (0..).zip(by_method) {
            let run = Run::new(Method::from_id(method).unwrap(), suite(id));
            let outcome = run.complete();
            assert_eq!(
                fingerprint(&outcome),
                expected,
                "method {method}, suite {id}"
            );
            assert_eq!(outcome.ead, run.ead);
        }
    }
}

#[test]
fn application_algorithms_are_those_of_the_registry() {
    let registry = [
        (0, 10, -16),
        (1, 10, -16),
        (2, 10, -16),
        (3, 10, -16),
        (4, 24, -16),
        (5, 24, -16),
        (6, 1, -16),
        (24, 3, -43),
    ];
    for (id, aead, hash) in registry {
        assert_eq!(
            (
                suite(id).app_aead().cose_id(),
                suite(id).app_hash().cose_id()
            ),
            (aead, hash)
        );
    }
    assert_eq!([-22, 7, 23, 25, 256 + 6].map(Suite::from_id), [None; 5]);
}

#[test]
fn message_4_is_optional() {
    let run = Run::quick();
    let (initiator, responder, message_3) = run.until_3();
    assert_eq!(
        initiator.finish(),
        run.read_3(responder, &message_3).unwrap().finish()
    );
}

#[test]
fn connection_ids_may_be_empty_long_or_at_the_integer_boundary() {
    let long = "ab".repeat(MAX_CONNECTION_ID_LEN);
    let cases = [
        ("", "40"),
        ("00", "00"),
        ("17", "17"),
        ("18", "4118"),
        ("1f", "411f"),
        ("20", "20"),
        ("37", "37"),
        ("38", "4138"),
        ("40", "4140"),
        ("ff", "41ff"),
        ("0000", "420000"),
        (&long, &format!("58ff{long}")),
    ];
    for (bytes, wire) in cases {
        let id = ConnectionId::new(unhex(bytes)).unwrap();
        let mut encoded = Vec::new();
        id.encode(&mut encoded);
        assert_eq!(
            (hex::encode(&encoded), id.encoded_len(), id.to_string()),
            (wire.into(), wire.len() / 2, bytes.into())
        );
        encoded.push(0xf5);
        assert_eq!(
            ConnectionId::decode(&encoded),
            Ok((id.clone(), &[0xf5][..]))
        );
        Run {
            c_i: id.clone(),
            c_r: id,
            ..Run::quick()
        }
        .complete();
    }
    assert!(matches!(
        ConnectionId::new([0; MAX_CONNECTION_ID_LEN + 1]),
        Err(Error::TooLarge { .. })
    ));
}

#[test]
fn credentials_may_be_named_by_any_kid_or_header_map() {
    let kids = [
        vec![],
        vec![0x37],
        vec![0x38],
        vec![9; 23],
        vec![9; 24],
        vec![9; 300],
    ];
    for kid in &kids {
        assert_eq!(IdCred::from_kid(kid).kid(), Some(&kid[..]));
    }
    // A kid beside another parameter keeps its map, and labels need not be sorted.
    let maps = [
        "a20441011822822e4101",
        "a21822822e4101044101",
        "a16178c1f93c00",
    ];
    let maps = maps.map(|map| IdCred::from_map(&unhex(map)).unwrap());
    assert!(maps.iter().all(|map| map.kid().is_none()));

    for id_cred in kids.iter().map(|kid| IdCred::from_kid(kid)).chain(maps) {
        let named = |fill| identity(KeyType::Ed25519, &[fill; 32], id_cred.clone(), vec![fill]);
        Run {
            initiator: named(1),
            responder: named(2),
            ..Run::quick()
        }
        .complete();
    }
}

#[test]
fn message_3_may_be_far_larger_than_message_2() {
    let mut run = Run::new(Method::StaticStatic, suite(6));
    run.ead[2] = (0..=255).map(|fill| item(vec![fill; 1000])).collect();
    let outcome = run.complete();
    assert!(outcome.messages[2].len() > 4000 * outcome.messages[1].len());
    assert_eq!(outcome.ead, run.ead);
}

#[test]
fn message_2_goes_past_one_keystream_as_in_appendix_g() {
    let mut run = Run::new(Method::SignSign, suite(6));
    run.ead[1] = vec![item(vec![2; 20_000])];
    assert_eq!(fingerprint(&run.complete()), LONG_MESSAGE_2_FINGERPRINT);

    let parsed = Message1::parse(&run.message_1().1, KNOWN).unwrap();
    run.ead[1] = Ead::padding(parsed.max_ead(run.suite(), &run.responder, &run.c_r));
    assert_eq!(run.complete().messages[1].len(), 3 + 32 + 8160);
}

#[test]
fn max_ead_is_exactly_what_messages_3_and_4_hold() {
    for (id, aead) in [(0, AeadAlg::AesCcm16_64_128), (6, AeadAlg::A128Gcm)] {
        let run = Run::new(Method::StaticStatic, suite(id));
        let full = (aead.max_text_len() as usize + aead.tag_len() + 5).min(MAX_MESSAGE_LEN);
        for (surplus, expected) in [(0, Some(full)), (1, None)] {
            let (initiator, _, message_2) = run.until_2();
            let initiator = run.read_2(initiator, &message_2).unwrap();
            let ead = Ead::padding(initiator.max_ead(&run.initiator) + surplus);
            let written = initiator.write_message_3(&run.initiator, &ead).ok();
            assert_eq!(written.map(|(_, message)| message.len()), expected);

            let (_, responder, message_3) = run.until_3();
            let responder = run.read_3(responder, &message_3).unwrap();
            let ead = Ead::padding(responder.max_ead() + surplus);
            assert_eq!(
                responder
                    .write_message_4(&ead)
                    .ok()
                    .map(|(_, message)| message.len()),
                expected
            );
        }
    }
}

#[test]
fn padding_has_exactly_the_length_asked_for() {
    let mut run = Run::quick();
    run.ead[0].clear();
    let bare = run.message_1().1.len();
    for len in (0..300).chain(65_530..65_550) {
        run.ead[0] = Ead::padding(len);
        assert!(run.ead[0].len() <= 3);
        assert_eq!(run.message_1().1.len(), bare + len);
    }
}

#[test]
fn only_known_items_reach_the_application() {
    let known = [
        Ead::new(7, None),
        item(vec![]),
        Ead::new(-23, None),
        Ead::new(23, Some(vec![1; 40])),
    ];
    let ignored = [Ead::new(8, Some(vec![1])), Ead::new(i64::MAX, None)];
    let sent = [
        &Ead::padding(1),
        &known[..2],
        &ignored,
        &Ead::padding(26),
        &known[2..],
    ]
    .concat();
    let outcome = Run {
        ead: [(); 4].map(|()| sent.clone()),
        ..Run::quick()
    }
    .complete();
    assert_eq!(outcome.ead, [(); 4].map(|()| known.to_vec()));
}

#[test]
fn one_responder_serves_a_thousand_handshakes_at_once() {
    let base = Run::quick();
    let half_open: Vec<_> = (0..1000_u16)
        .map(|number| {
            let mut run = Run {
                c_r: ConnectionId::new(number.to_be_bytes()).unwrap(),
                ..base.clone()
            };
            run.x[1..3].copy_from_slice(&number.to_be_bytes());
            run.y[1..3].copy_from_slice(&number.to_be_bytes());
            run.until_3()
        })
        .collect();

    let mut keys = BTreeSet::new();
    for (initiator, responder, message_3) in half_open.into_iter().rev() {
        let session = base.read_3(responder, &message_3).unwrap().finish();
        assert_eq!(&session, initiator.session());
        keys.insert(session.prk_out().expose().to_vec());
    }
    assert_eq!(keys.len(), 1000);
}

#[test]
fn states_print_no_secret() {
    let mut run = Run::new(Method::StaticStatic, suite(6));
    run.ead[1] = vec![item(vec![5; 32])];
    let (first, second, message_2) = run.until_2();
    let mut printed = format!("{first:?} {second:?} {:?}", run.initiator);
    printed += &format!("{:?}", run.read_2(first, &message_2).unwrap());
    let (last, session, _) = run.until_4();
    printed += &format!("{last:?} {session:?}");

    for secret in [
        &run.x[..],
        &run.y[..],
        &[1; 32][..],
        &[5; 32][..],
        session.prk_out().expose(),
    ] {
        assert!(
            !printed.contains(&format!("{secret:?}")) && !printed.contains(&hex::encode(secret))
        );
    }
}
