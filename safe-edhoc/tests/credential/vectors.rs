//! The credentials of RFC 9529, and the examples of draft-ietf-cose-cbor-encoded-cert-18.

use std::path::Path;
use std::sync::Arc;

use bp_safe_edhoc::credential::CredentialKind::{C5c, C5t, Kid, X5t};
use bp_safe_edhoc::credential::{self, Credential, Time, Trust};
use bp_safe_edhoc::crypto::{HashAlg, KeyType, PrivateKey};
use serde_json::Value;

use crate::support::{END, PROFILE, Party, chain, refused, rng};

fn load(file: &str) -> Value {
    let folder =
        std::env::var_os("BPSAFE_PUBLIC_VECTORS").expect("BPSAFE_PUBLIC_VECTORS is not set");
    serde_json::from_slice(&std::fs::read(Path::new(&folder).join(file)).unwrap()).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn party(credential: &Value, key_type: KeyType, secret: &Value) -> Party {
    Party {
        credential: Credential::parse(&bytes(credential)).unwrap(),
        key: Arc::new(PrivateKey::from_secret(key_type, &bytes(secret)[..].into()).unwrap()),
    }
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn cred_and_id_cred_are_those_of_rfc_9529() {
    for (file, key_type, kind, suffix) in [
        (
            "rfc9529-section2-signature-x5t.json",
            KeyType::Ed25519,
            X5t,
            "",
        ),
        (
            "rfc9529-section3-static-dh-kid.json",
            KeyType::P256,
            Kid,
            "_cbor",
        ),
    ] {
        let values = &load(file)["values"];
        for role in ["i", "r"] {
            let party = party(
                &values[format!("cred_{role}{suffix}")],
                key_type,
                &values[format!("sk_{role}")],
            );
            let identity = party.identity(kind);
            assert_eq!(identity.cred(), bytes(&values[format!("cred_{role}_cbor")]));
            assert_eq!(
                identity.id_cred().as_map(),
                bytes(&values[format!("id_cred_{role}_cbor")])
            );
            if let Some(kid) = identity.id_cred().kid() {
                let (subject, key) = (&party.credential.names(&PROFILE)[0], identity.public_key());
                assert_eq!(
                    Credential::raw_public_key(subject, kid, key)
                        .unwrap()
                        .to_file(),
                    identity.cred()
                );
            }
        }
    }
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn c509_examples_convert_both_ways_or_are_refused_by_name() {
    let examples = load("c509-examples.json");
    let [a1, a2, a3, a4, a5] = &examples["certificates"].as_array().unwrap()[..] else {
        panic!("expected five examples");
    };
    for example in [a1, a2, a3] {
        let (der, cbor) = (bytes(&example["der"]), bytes(&example["c509_sequence"]));
        let encoded = Credential::parse(&der)
            .unwrap()
            .to_c509()
            .unwrap()
            .to_file();
        assert_eq!(minicbor::Decoder::new(&encoded).bytes().unwrap(), cbor);
        assert_eq!(
            Credential::parse(&cbor).unwrap().fingerprint()[..],
            *HashAlg::Sha256.digest(&[&der])
        );
    }
    refused(
        Credential::parse(&bytes(&a4["c509_sequence"])),
        "the key is RSA",
    );
    refused(
        Credential::parse(&bytes(&a5["c509_sequence"])),
        "unsupported C509 certificate",
    );
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_native_example_reads_in_each_wrapping_and_gives_the_right_cred() {
    let example = &load("c509-examples.json")["certificates"][0];
    let native = &example["native"];
    let sequence = bytes(&native["c509_sequence"]);
    let thumbprint = &HashAlg::Sha256.digest(&[&sequence])[..8];
    for wrapping in ["c509_sequence", "c509_certificate_array", "c509_cert_data"] {
        let party = party(
            &native[wrapping],
            KeyType::P256,
            &example["subject_private_key"],
        );
        assert_eq!(
            party.identity(C5t).cred(),
            bytes(&native["c509_certificate_array"])
        );
        assert_eq!(
            party.id_cred(C5t).as_map(),
            [b"\xa1\x16\x82\x2e\x48", thumbprint].concat()
        );
        assert_eq!(party.id_cred(C5c), chain(25, &[&sequence]));
        assert_eq!(party.credential.to_file(), bytes(&native["c509_cert_data"]));
    }
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn both_signatures_of_the_first_example_verify() {
    let example = &load("c509-examples.json")["certificates"][0];
    // The draft gives the issuer's key and no certificate. This makes one with no extensions but
    // basicConstraints; an anchor's own signature is never read.
    let key = PrivateKey::from_secret(
        KeyType::P256,
        &bytes(&example["issuer_private_key"])[..].into(),
    )
    .unwrap();
    let own =
        credential::self_signed_c509(&PROFILE, "RFC test CA", &key, 0..=END, &mut rng(1)).unwrap();
    let mut anchor = own.to_file()[2..].to_vec();
    let extensions = anchor
        .windows(3)
        .position(|w| w == [0x8c, 0x23, 0x21])
        .unwrap();
    anchor.splice(extensions..anchor.len() - 66, [0x82, 0x23, 0x20]);
    let mut trust = Trust::new(PROFILE);
    trust.add_anchors(&anchor).unwrap();

    for form in [example, &example["native"]] {
        let mut cbor = bytes(&form["c509_sequence"]);
        let verify = |cbor: &[u8]| {
            trust.verify(
                &chain(25, &[cbor]),
                &[C5c],
                Time::Unix(1_700_000_000),
                &|_| true,
            )
        };
        // The name is checked last, and the example has none.
        refused(verify(&cbor), "names no node");
        cbor[3] ^= 1;
        refused(verify(&cbor), "bad signature");
    }
}
