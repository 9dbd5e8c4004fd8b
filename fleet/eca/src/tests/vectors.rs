//! One ceremony of the prototype by the drafts' author. Its derivations are the profile's, and its
//! framing is not.

use std::path::Path;
use std::{env, fs};

use coset::{CoseSign1, TaggedCborSerializable};

use super::*;
use crate::factors::hash;

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn every_derivation_matches_the_prototype() {
    let path = Path::new(&env::var("BPSAFE_PUBLIC_VECTORS").unwrap()).join("eca-vm-v1.json");
    let json: serde_json::Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    let text = |path: &str| json.pointer(path).unwrap().as_str().unwrap();
    let bytes = |path: &str| hex::decode(text(path)).unwrap();
    let [boot, instance, validator, nonce] =
        ["bf", "if", "vf", "vnonce"].map(|name| bytes(&format!("/inputs/{name}_hex")));
    let uuid = text("/inputs/eca_uuid");
    let factors = Factors::new(uuid, &boot, instance[..].into()).unwrap();

    // The prototype has its own HPKE info and AAD, so its ciphertext opens only with those.
    let sealed = [bytes("/phase2/hpke/enc_hex"), bytes("/phase2/hpke/ct_hex")].concat();
    let release = factors
        .open_with(&[], &bytes("/phase2/hpke/aad_hex"), &sealed)
        .unwrap();
    assert_eq!(release.expose(), [&validator[..], &nonce].concat());
    assert!(factors.open(&sealed).is_none());

    let (joint, kem_key) = (factors.join(&release).unwrap(), factors.kem_key().unwrap());
    let bound = [
        uuid.as_bytes(),
        &factors.beacon(),
        &joint.attester_id,
        &joint.nonce,
    ]
    .concat();
    let mac_key = factors.derive("auth", &instance).unwrap();
    let pop_key = factors.derive("kmac", &validator).unwrap();
    let derived: [(&str, &[u8]); 12] = [
        ("ihb", &factors.beacon()),
        ("k_mac_ph1", mac_key.expose()),
        ("x25519_seed", kem_key.secret().expose()),
        ("kem_pub", kem_key.public_key().as_bytes()),
        ("identity_seed", joint.identity.secret().expose()),
        ("identity_public", joint.identity.public_key().as_bytes()),
        ("eca_attester_id", &joint.attester_id),
        ("jp_proof", &joint.joint_possession),
        ("k_mac_pop", pop_key.expose()),
        ("bound_data", &bound),
        ("bound_hash", &hash(&[&bound])),
        ("pop_tag", &joint.proof_of_possession),
    ];
    assert_eq!(
        json["derived_hex"].as_object().unwrap().len(),
        derived.len()
    );
    for (name, value) in derived {
        assert_eq!(
            hex::encode(value),
            text(&format!("/derived_hex/{name}")),
            "{name}"
        );
    }

    let padded = bytes("/files/attester_repository/phase1_payload.cbor/hex");
    let payload = wire::unpad(&padded).unwrap();
    assert_eq!(wire::pad(payload), padded);
    let mac = wire::to_base64(factors.mac_key().unwrap().sign(&[payload]).as_ref());
    assert_eq!(
        mac.as_bytes(),
        bytes("/files/attester_repository/phase1_mac.b64url/hex")
    );

    let theirs = CoseSign1::from_tagged_slice(&bytes("/phase3/cose_sign1_hex")).unwrap();
    assert_eq!(
        joint.identity.sign(&theirs.tbs_data(&[])).unwrap(),
        theirs.signature
    );
    let mut theirs = Map::decode(&theirs.payload.unwrap()).unwrap();
    let now = theirs.time(claims::ISSUED_AT).unwrap();
    // The core draft wants the uuid as the subject, where the prototype has the Attester's id.
    theirs.0[0].1 = uuid.into();
    assert_eq!(
        claims::evidence(&factors, &joint, now, now + 300).0,
        theirs.0
    );
}
