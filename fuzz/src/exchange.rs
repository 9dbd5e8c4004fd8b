//! A signed exchange, and what goes with one.
//!
//! The input is tried as an exchange, a certificate chain, validity data and `Accept-Signature`.

use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey};
use bp_safe_signed_http::exchange::{self, AcceptSignature, Exchange, Validity};
use bp_safe_signed_http::{Certificate, Trust};

const URL: &str = "https://example.org/a";
const PAYLOAD: &[u8] = b"payload";

fn signers() -> (PrivateKey, PrivateKey, Certificate) {
    let key = |key_type| PrivateKey::generate(key_type, &mut crate::rng(1)).unwrap();
    let (ed25519, p256) = (key(KeyType::Ed25519), key(KeyType::P256));
    let certificate = Certificate::new([1; 32], p256.public_key().clone()).unwrap();
    (ed25519, p256, certificate)
}

/// Runs one input.
pub fn run(data: &[u8]) {
    if let Ok(exchange) = Exchange::parse(data) {
        let (key, _, certificate) = signers();
        let key = Trust::Key(key.public_key().clone());
        for trust in [key, Trust::Certificate(certificate)] {
            match exchange.verify(&trust, Some(5)) {
                Ok(payload) => assert_eq!((exchange.url(), &*payload), (URL, PAYLOAD)),
                Err(error) => assert!(!error.to_string().contains(char::is_control)),
            }
        }
        if let Ok(file) = exchange.to_bytes() {
            let again = Exchange::parse(&file).unwrap();
            assert_eq!(again.signatures(), exchange.signatures());
        }
    }
    if let Ok(validity) = Validity::parse(data) {
        assert_eq!(Validity::parse(&validity.to_bytes()), Ok(validity));
    }
    if let Ok(accept) = AcceptSignature::parse(data) {
        let again = AcceptSignature::parse(accept.to_string().as_bytes());
        assert_eq!(again, Ok(accept));
    }
    let _ = exchange::read_chain(data);
    // A fuzzer cannot forge the signature that stands before the payload, so this is fed directly.
    if let Some((proof, encoded)) = data.split_first_chunk() {
        let _ = bp_safe_signed_http::mice::decode(encoded, proof);
    }
}

/// One input of each kind, and an exchange in the form of `b3` whose signature is not valid.
pub fn seeds() -> Vec<Vec<u8>> {
    let (ed25519, p256, certificate) = signers();
    let mut exchange = Exchange::new(URL, "text/plain", PAYLOAD).unwrap();
    exchange.sign(&ed25519, None, URL, 0..=9).unwrap();
    let certified = exchange.sign(&p256, Some((&certificate, URL)), URL, 0..=9);
    let (field, mut validity) = (certified.unwrap().to_string(), Validity::default());
    validity.signatures = exchange.signatures().to_vec();
    (validity.has_update, validity.update_size) = (true, Some(7));
    let headers = b"\xa1\x4ccontent-type\x43a/b";
    let b3 = [
        &b"sxg1-b3\0\0"[..],
        &crate::chunk(URL.as_bytes()),
        &(field.len() as u32).to_be_bytes()[1..],
        &[0, 0],
        &[headers.len() as u8],
        field.as_bytes(),
        headers,
    ];
    let (records, proof) = bp_safe_signed_http::mice::encode(PAYLOAD, 3.try_into().unwrap());
    vec![
        exchange.to_bytes().unwrap(),
        b3.concat(),
        validity.to_bytes(),
        b"-ecdsa/secp256r1, a;b=\"c\", ed25519key; *AAAA*".to_vec(),
        exchange::write_chain(&[include_bytes!("../pki/node.der")]),
        [&proof[..], &records].concat(),
    ]
}
