//! For each gate, artifacts that would pass all other gates.

use ciborium::Value;

use super::*;
use crate::claims::*;

/// The code with which phase 1 fails, under a sound MAC, if `key` has this value.
fn proof_with(key: &str, value: impl Into<Value>, is_authorized: bool) -> &'static str {
    let it = Ceremony::new(UUID);
    let mut payload = Map::decode(wire::unpad(&it.proof[0]).unwrap()).unwrap();
    payload.0.retain(|(held, _)| *held != Value::from(key));
    let payload = payload.with(key, value).encode();
    let mac = wire::to_base64(it.factors.mac_key().unwrap().sign(&[&payload]).as_ref());
    let proof = [&wire::pad(&payload), mac.as_bytes()];
    code(it.verifier().challenge(proof, is_authorized, &mut rng()))
}

/// The code with which the Evidence fails if these claims are changed, or left out for null.
fn evidence_with(changes: &[(i32, Value)], signer: Option<PrivateKey>) -> &'static str {
    let it = Ceremony::new(UUID);
    let joint = it.factors.join(&it.release).unwrap();
    let mut claims = evidence(&it.factors, &joint, NOW, NOW + 60);
    for (key, value) in changes {
        claims.0.retain(|(held, _)| *held != Value::from(*key));
        claims
            .0
            .extend((!value.is_null()).then(|| ((*key).into(), value.clone())));
    }
    let message = Signed::make(&signer.unwrap_or(joint.identity), &[], claims.encode());
    let artifact = wire::wrap(&message.unwrap());
    code(it.verifier().appraise(&it.release, &artifact, TIMES, true))
}

fn claim(key: i32, value: impl Into<Value>) -> &'static str {
    evidence_with(&[(key, value.into())], None)
}

fn code<T>(outcome: Result<T, Error>) -> &'static str {
    match outcome {
        Ok(_) => "passed",
        Err(Error::Gate(gate)) => gate.code(),
        Err(_) => "no gate",
    }
}

fn other_hash() -> String {
    "ab".repeat(32)
}

#[test]
fn gate_1_refuses_a_wrong_mac() {
    let it = Ceremony::new(UUID);
    let mac = wire::to_base64(&[0; 32]);
    let outcome = it
        .verifier()
        .challenge([&it.proof[0], mac.as_bytes()], true, &mut rng());
    assert_eq!(code(outcome), "MAC_INVALID");
}

#[test]
fn gate_2_refuses_an_instance_that_is_not_authorized() {
    assert_eq!(proof_with("unknown", "", true), "passed");
    assert_eq!(proof_with("unknown", "", false), "ID_MISMATCH");
}

#[test]
fn gate_3_refuses_another_beacon() {
    assert_eq!(proof_with("ihb", other_hash(), true), "IHB_MISMATCH");
}

#[test]
fn gate_4_refuses_another_kem_key() {
    assert_eq!(proof_with("kem_pub", vec![9u8; 32], true), "KEM_MISMATCH");
}

#[test]
fn gate_5_refuses_evidence_outside_the_window() {
    for (key, inside, outside) in [
        (ISSUED_AT, NOW - 60, NOW - 61),
        (ISSUED_AT, NOW + 60, NOW + 61),
        (NOT_BEFORE, NOW + 60, NOW + 61),
        (EXPIRES, NOW, NOW - 1),
    ] {
        assert_eq!(claim(key, inside), "passed");
        assert_eq!(claim(key, outside), "TIME_EXPIRED");
    }
}

#[test]
fn gate_6_refuses_a_claim_that_is_missing_or_malformed() {
    for key in [2, 4, 5, 6, 10, 256, 265, 273, 274, 275, 276] {
        assert_eq!(claim(key, Value::Null), "SCHEMA_ERROR", "{key}");
        assert_eq!(claim(key, -1), "SCHEMA_ERROR", "{key}");
    }
    for (key, value) in [
        (SUBJECT, other_hash()),
        (TOKEN_ID, other_hash()),
        (PROFILE, "urn:other".into()),
        (NONCE, wire::to_base64(&[0; 15])),
        (BEACON, other_hash().to_uppercase()),
    ] {
        assert_eq!(claim(key, value), "SCHEMA_ERROR", "{key}");
    }
    assert_eq!(claim(TOKEN_ID, Value::Null), "passed");
    assert!(Map::decode(&Map::default().with(1, "a").with(1, "b").encode()).is_none());
}

#[test]
fn gate_7_refuses_another_signer() {
    assert_eq!(evidence_with(&[], Some(key(9))), "SIG_INVALID");
}

#[test]
fn gate_8_refuses_another_nonce() {
    assert_eq!(claim(NONCE, wire::to_base64(&[0; 16])), "NONCE_MISMATCH");
}

#[test]
fn gate_9_refuses_another_joint_possession_proof_or_id() {
    assert_eq!(claim(JOINT_POSSESSION, other_hash()), "KEY_BINDING_INVALID");
    assert_eq!(claim(ATTESTER_ID, other_hash()), "KEY_BINDING_INVALID");
}

#[test]
fn gate_10_refuses_another_proof_of_possession_or_beacon() {
    assert_eq!(
        claim(PROOF_OF_POSSESSION, wire::to_base64(&[0; 32])),
        "POP_INVALID"
    );
    assert_eq!(claim(BEACON, other_hash()), "POP_INVALID");
}

#[test]
fn gate_11_refuses_a_ceremony_that_was_accepted_before() {
    let it = Ceremony::new(UUID);
    let outcome = it
        .verifier()
        .appraise(&it.release, &it.evidence, TIMES, false);
    assert_eq!(code(outcome), "IDENTITY_REUSE");
}

#[test]
fn of_several_faults_the_first_gate_is_reported() {
    assert_eq!(proof_with("ihb", "", false), "ID_MISMATCH");
    let faults = [
        (ISSUED_AT, Value::from(0), "TIME_EXPIRED"),
        (PROFILE, "".into(), "SCHEMA_ERROR"),
        (INTENDED_USE, "".into(), "SIG_INVALID"),
        (NONCE, wire::to_base64(&[0; 16]).into(), "NONCE_MISMATCH"),
        (JOINT_POSSESSION, other_hash().into(), "KEY_BINDING_INVALID"),
        (BEACON, other_hash().into(), "POP_INVALID"),
    ];
    for (first, (.., code)) in faults.iter().enumerate() {
        let changes: Vec<_> = faults[first..]
            .iter()
            .map(|it| (it.0, it.1.clone()))
            .collect();
        assert_eq!(evidence_with(&changes, (first <= 2).then(|| key(9))), *code);
    }
}
