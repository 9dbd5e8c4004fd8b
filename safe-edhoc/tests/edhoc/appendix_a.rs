//! The EDHOC messages inside Appendix A of draft-sipos-dtn-bp-safe-00.

use bp_safe_edhoc::crypto::{HashAlg, KeyType};
use bp_safe_edhoc::{ConnectionId, Ead, IdCred, Method};
use minicbor::Decoder;

use crate::support::{Run, hex_field, identity, read_json, suite, unhex};

/// The EAD items in a printed plaintext, after its first `skip` fields.
fn ead_in(plaintext: &[u8], skip: usize) -> Vec<Ead> {
    let mut decoder = Decoder::new(plaintext);
    (0..skip).for_each(|_| decoder.skip().unwrap());
    std::iter::from_fn(|| {
        Some(Ead::new(
            decoder.i64().ok()?,
            Some(decoder.bytes().unwrap().to_vec()),
        ))
    })
    .collect()
}

#[test]
fn the_four_messages_and_the_exported_keys_match() {
    let figures = read_json(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/edhoc/safe-appendix-a.json"
    ));
    let party = |name: &str| {
        let value = |field| hex_field(&figures[name], field);
        let der = value("credential");
        let x5t = [
            &unhex("a11822822e48"),
            &HashAlg::Sha256.digest(&[&der])[..8],
        ]
        .concat();
        let cred = [vec![0x58, der.len() as u8], der].concat();
        let identity = identity(
            KeyType::P256,
            &value("signing_key"),
            IdCred::from_map(&x5t).unwrap(),
            cred,
        );
        (
            identity,
            value("ephemeral_key"),
            ConnectionId::new(value("connection_id")).unwrap(),
        )
    };
    let ((initiator, x, c_i), (responder, y, c_r)) = (party("initiator"), party("responder"));
    let ead = |number, skip| ead_in(&hex_field(&figures["plaintexts"], number), skip);
    let ead = [vec![], ead("2", 3), ead("3", 2), ead("4", 0)];
    let outcome = Run {
        method: Method::SignSign,
        suites: vec![suite(6)],
        initiator,
        responder,
        x,
        y,
        c_i,
        c_r,
        ead,
    }
    .complete();

    let headers = ["01f6f5", "01f62d", "01f64118", "01f62d"];
    for (index, (header, message)) in headers.iter().zip(&outcome.messages).enumerate() {
        assert_eq!(
            figures["pdus"][index],
            format!("{header}{}", hex::encode(message))
        );
    }
    for name in ["key_ir", "biv_ir", "key_ri", "biv_ri", "prk_sa1"] {
        let expected = hex_field(&figures["derived"], name);
        assert_eq!(
            outcome
                .session
                .export(32768, name.as_bytes(), expected.len())
                .unwrap()
                .expose(),
            expected
        );
    }
}
