//! Responses and exchanges that others have signed.

use std::path::PathBuf;
use std::{env, fs};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_signed_http::exchange::{Exchange, read_chain, write_chain};
use bp_safe_signed_http::http::{Request, Response};
use bp_safe_signed_http::response::{self, Profile};
use bp_safe_signed_http::{Error, Trust};
use serde_json::Value;

use crate::NOW;

/// A time at which the exchanges' signatures were valid.
const THEN: Option<u64> = Some(1_556_000_000);

fn read(name: &str) -> Vec<u8> {
    let folder = env::var_os("BPSAFE_PUBLIC_VECTORS").expect("BPSAFE_PUBLIC_VECTORS is set");
    fs::read(PathBuf::from(folder).join(name)).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_published_responses_verify_and_two_are_signed_alike() {
    let file: Value = serde_json::from_slice(&read("sri.json")).unwrap();
    let seed = Secret::new(hex::decode(text(&file["key"]["seed_hex"])).unwrap());
    let key = PrivateKey::from_secret(KeyType::Ed25519, &seed).unwrap();
    let mut verified = 0;
    for vector in file["vectors"].as_array().unwrap() {
        let (name, body) = (text(&vector["name"]), text(&vector["body"]));
        let first = &vector["components"][0];
        let fields = [
            (text(&first[0]).split('"').nth(1).unwrap(), text(&first[1])),
            ("signature-input", text(&vector["signature_input"])),
            ("signature", text(&vector["signature"])),
        ];
        let verdict = |body: &str| {
            let add = |it: bp_safe_signed_http::http::response::Builder, field: &(&str, &str)| {
                it.header(field.0, field.1)
            };
            let answer = fields.iter().fold(Response::builder(), add).body(body);
            let url = "https://example.com/subresource-integrity/signatures/resource.py?a=b";
            let request = Request::get(url).body(()).unwrap();
            response::verify(key.public_key(), &request, &answer.unwrap(), Some(NOW))
        };
        if vector["profile"] == "plain RFC 9421" {
            assert!(matches!(verdict(body), Err(Error::Unsupported(_))));
            continue;
        }
        assert_eq!(verdict(body), Ok(()), "{name}");
        assert_eq!(verdict(&body[1..]), Err(Error::BadDigest), "{name}");
        verified += 1;
        let profile = match name {
            "wicg-end-to-end" => Profile::Current,
            "wicg-2024-seed-profile" => Profile::Draft2024,
            _ => continue,
        };
        let ours = response::sign(&key, body.as_bytes(), profile).unwrap();
        for (ours, theirs) in ours.iter().zip(fields) {
            assert_eq!((&*ours.0.to_lowercase(), &*ours.1), theirs);
        }
    }
    assert_eq!(verified, 5);
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_published_b3_exchanges_verify_under_their_own_chains_only() {
    let all: Value = serde_json::from_slice(&read("sxg/expected.json")).unwrap();
    let trust = |name| Trust::Certificate(read_chain(&read(&format!("sxg/{name}"))).unwrap());
    assert_eq!(all.as_object().unwrap().len(), 3);
    for (name, expected) in all.as_object().unwrap() {
        let file = read(&format!("sxg/{name}"));
        let exchange = Exchange::parse(&file).unwrap();
        assert_eq!(exchange.url(), expected["url"]);
        for (field, value) in expected["headers"].as_object().unwrap() {
            assert_eq!(exchange.header(field), Some(text(value).as_bytes()));
        }
        let (own, payload) = (text(&expected["chain"]), text(&expected["decoded_payload"]));
        for chain in ["ecdsap256_nosct.cbor", "chain-2019.cbor"] {
            match exchange.verify(&trust(chain), THEN) {
                Ok(ours) => assert_eq!((chain, &*ours), (own, payload.as_bytes())),
                Err(error) => assert!(chain != own && matches!(error, Error::OtherKey(_))),
            }
        }
        let trust = trust(own);
        let late = exchange.verify(&trust, Some(NOW));
        assert_eq!(late, Err(Error::Expired(1_556_566_200)));
        for at in 0..file.len() {
            let mut changed = file.clone();
            changed[at] ^= 4;
            let opened = Exchange::parse(&changed).and_then(|it| it.verify(&trust, THEN));
            assert!(opened.ok().is_none_or(|it| it == payload.as_bytes()));
        }
    }
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn a_chain_that_is_written_names_the_same_signer() {
    let pem = String::from_utf8(read("sxg/ecdsap256.pem")).unwrap();
    let blocks = pem.split("-----").skip(2).step_by(4);
    let ders: Vec<_> = blocks
        .map(|it| STANDARD.decode(it.replace('\n', "")).unwrap())
        .collect();
    let chain = write_chain(&ders.iter().map(Vec::as_slice).collect::<Vec<_>>());
    let published = read_chain(&read("sxg/ecdsap256_nosct.cbor")).unwrap();
    assert_eq!(read_chain(&chain), Ok(published));
}
