//! The traces and the invalid messages of RFC 9529.

use bp_safe_edhoc::crypto::HashAlg;
use bp_safe_edhoc::{
    ConnectionId, ErrorMessage, IdCred, Message1, Method, Role, Session, Suite, kdf,
};
use serde_json::Value;

use crate::support::{OneKey, Run, filled_identity, hex_field, identity, read_json, suite};

const SIGNATURE_TRACE: &str = "rfc9529-section2-signature-x5t.json";
const STATIC_DH_TRACE: &str = "rfc9529-section3-static-dh-kid.json";

fn vectors(file: &str) -> Value {
    let folder = std::env::var("BPSAFE_PUBLIC_VECTORS").expect("BPSAFE_PUBLIC_VECTORS");
    read_json(&format!("{folder}/{file}"))
}

fn run_of(trace: &Value, suites: &[i64]) -> Run {
    let value = |name: &str| hex_field(&trace["values"], name);
    let method = Method::from_id(trace["method"].as_i64().unwrap()).unwrap();
    let selected = suite(trace["selected_suite"].as_i64().unwrap());
    let party = |role, x: char| {
        let id_cred = IdCred::from_map(&value(&format!("id_cred_{x}_cbor"))).unwrap();
        identity(
            selected.key_type(method, role),
            &value(&format!("sk_{x}")),
            id_cred,
            value(&format!("cred_{x}_cbor")),
        )
    };
    Run {
        method,
        suites: suites.iter().copied().map(suite).collect(),
        initiator: party(Role::Initiator, 'i'),
        responder: party(Role::Responder, 'r'),
        x: value("x"),
        y: value("y"),
        c_i: ConnectionId::new(value("c_i")).unwrap(),
        c_r: ConnectionId::new(value("c_r")).unwrap(),
        ead: Default::default(),
    }
}

fn check_trace(trace: &Value, suites: &[i64]) {
    let value = |name: &str| hex_field(&trace["values"], name);
    let check_keys = |session: &Session, suffix: &str| {
        assert_eq!(
            session.prk_out().expose(),
            value(&format!("prk_out{suffix}"))
        );
        assert_eq!(
            session.export(0, b"", 16).unwrap().expose(),
            value(&format!("oscore_master_secret{suffix}"))
        );
        assert_eq!(
            session.export(1, b"", 8).unwrap().expose(),
            value(&format!("oscore_master_salt{suffix}"))
        );
    };
    let outcome = run_of(trace, suites).complete();
    assert_eq!(
        outcome.messages,
        [1, 2, 3, 4].map(|number| value(&format!("message_{number}")))
    );
    check_keys(&outcome.session, "");
    check_keys(
        &outcome
            .session
            .key_update(&value("context_keyupdate"))
            .unwrap(),
        "_after_keyupdate",
    );
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_signature_trace_matches() {
    check_trace(&vectors(SIGNATURE_TRACE), &[0]);
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_static_dh_trace_matches_with_its_negotiation() {
    let trace = vectors(STATIC_DH_TRACE);
    let first = &trace["first_attempt"];
    let parsed = Message1::parse(&hex_field(first, "message_1"), &[]).unwrap();
    let error = parsed.check_suites(&[suite(2)]).unwrap_err().encode();
    assert_eq!(error, hex_field(first, "error"));
    let next = ErrorMessage::decode(&error)
        .unwrap()
        .next_suite(&[suite(6), suite(2)], &[suite(6)]);
    assert_eq!(next, Some(suite(2)));
    check_trace(&trace, &[6, 2]);
}

/// Why a responder that supports the selected suite, and has a key for it, refuses `message`.
fn refusal_of_message_1(message: &[u8]) -> String {
    let answer = Message1::parse(message, &[]).and_then(|parsed| {
        let selected: Suite = suite(parsed.selected_suite());
        let responder = filled_identity(selected.key_type(parsed.method(), Role::Responder), 2);
        let rng = &mut OneKey::new(&vec![4; selected.curve().key_len()]);
        parsed.write_message_2(&[selected], &responder, ConnectionId::new([])?, &[], rng)
    });
    answer.unwrap_err().to_string()
}

/// Why the initiator of the trace refuses `message`. The refusal must leave no mark on its state.
fn refusal_of_message_2(trace: &Value, message: &[u8]) -> String {
    let run = run_of(trace, &[6, 2]);
    let (state, _, good) = run.until_2();
    let before = state.save();
    let rejected = run.read_2(state, message).unwrap_err();
    assert_eq!(rejected.state.save(), before);
    run.read_2(rejected.state, &good).unwrap();
    rejected.error.to_string()
}

fn message_2_around(trace: &Value, plaintext: &[u8]) -> Vec<u8> {
    let value = |name| hex_field(&trace["values"], name);
    let keystream = kdf(
        HashAlg::Sha256,
        &value("prk_2e")[..].into(),
        0,
        &value("th_2"),
        plaintext.len(),
    )
    .unwrap();
    let ciphertext = plaintext
        .iter()
        .zip(keystream.expose())
        .map(|(byte, key)| byte ^ key);
    [
        vec![0x58, 32 + plaintext.len() as u8],
        value("g_y"),
        ciphertext.collect(),
    ]
    .concat()
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn all_15_invalid_messages_are_refused_for_their_own_fault() {
    let expected = [
        ("4.1.1", "METHOD is not a 64-bit integer"),
        ("4.1.2", "C_I must be sent as an integer"),
        ("4.1.3", "SUITES_I is an array of fewer than two"),
        ("4.1.4", "G_X is not a byte string"),
        ("4.1.5", "message_2 is followed by surplus bytes"),
        ("4.1.6", "ID_CRED must be sent as a bare kid"),
        ("4.1.7", "ID_CRED must be sent as an integer"),
        ("4.2.1", "G_X has the wrong length"),
        ("4.2.2", "not a valid P-256 point"),
        ("4.2.3", "not a valid P-256 point"),
        ("4.2.4", "not a valid X25519 point"),
        ("4.2.5", "Signature_or_MAC has the wrong length"),
        ("4.2.6", "G_X has the wrong length"),
        ("4.3.1", "METHOD is not deterministically encoded"),
        ("4.3.2", "SUITES_I is not deterministically encoded"),
    ];
    let (trace, invalid) = (
        vectors(STATIC_DH_TRACE),
        vectors("rfc9529-section4-invalid.json"),
    );
    let cases = invalid["cases"].as_array().unwrap();
    assert_eq!(cases.len(), expected.len());
    for (case, (section, fault)) in cases.iter().zip(expected) {
        assert_eq!(case["section"], section);
        let bytes = hex_field(case, "hex");
        let refusal = match case["kind"].as_str().unwrap() {
            "message_1" => refusal_of_message_1(&bytes),
            "message_2" => refusal_of_message_2(&trace, &bytes),
            _ => refusal_of_message_2(&trace, &message_2_around(&trace, &bytes)),
        };
        assert!(refusal.contains(fault), "{section}: {refusal}");
    }
}
