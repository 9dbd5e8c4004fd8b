//! Bundles that other agents have made, and bundles of ours in the same shapes.

use std::fs;
use std::path::Path;

use base64ct::{Base64UrlUnpadded, Encoding};
use bp_safe_bpsec::block_type::PAYLOAD;
use bp_safe_bpsec::{Algorithm, Bundle};
use bp_safe_crypto::Secret;

use super::{Link, builder, flagged, halves, plain, policy, with_edit};
use crate::ion;

/// A file of the folder `captures`, which lies beside the public vectors.
fn read(name: &str) -> String {
    let vectors = std::env::var("BPSAFE_PUBLIC_VECTORS").unwrap();
    fs::read_to_string(Path::new(&vectors).join("../captures").join(name)).unwrap()
}

fn capture(name: &str) -> Vec<u8> {
    hex::decode(read(&format!("{name}.hex")).trim()).unwrap()
}

/// A link whose receiver holds the key of a capture.
fn receiver_of(name: &str) -> Link {
    let jwk: serde_json::Value = serde_json::from_str(&read(&format!("{name}.jwk"))).unwrap();
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    let algorithm: Algorithm = text(&jwk["bpsafe"]["protect"]).parse().unwrap();
    let scope = jwk["bpsafe"]["scope"].as_u64().unwrap() as u8;
    let policies = [policy(flagged(algorithm, scope), &[PAYLOAD])];
    let (_, mut sa) = halves(&policies[0], (1, 2), 1);
    sa.rx[0].key = Secret::new(Base64UrlUnpadded::decode_vec(&text(&jwk["k"])).unwrap());
    let link = Link::without_sas(&policies);
    link.receiver.install(sa).unwrap();
    link
}

#[test]
#[ignore = "needs the captures beside BPSAFE_PUBLIC_VECTORS"]
fn ions_captured_fragments_are_joined_and_opened() {
    let parts = [0, 1].map(|n| capture(&format!("ion-fragment-{n}-block-number-0")));
    for whole in [ion::join(&parts), ion::join(parts.iter().rev())] {
        let opened = receiver_of("ion-fragment").accept(&whole).unwrap();
        let opened = Bundle::parse(&opened).unwrap();
        assert!(opened.payload().len() == 120 && !opened.is_encrypted(1));
    }
}

#[test]
#[ignore = "needs the captures beside BPSAFE_PUBLIC_VECTORS"]
fn captured_wrapped_keys_and_long_ivs_are_accepted_once() {
    for (name, suffix, text) in [
        ("ion-bcb-aes256gcm-scope6", "-wrapped", "from ION"),
        ("ion-bcb-aes256gcm-scope7", "-wrapped", "from ION"),
        ("bsl-bcb-aes128gcm", "-wrap", "from BSL"),
        ("bsl-bcb-aes256gcm", "-wrap", "from BSL"),
        ("bsl-bib-hmac256", "-wrap", "from BSL"),
        ("hdtn-bcb-aes256gcm-iv16", "", "from HDTN"),
    ] {
        let (link, bundle) = (receiver_of(name), capture(&format!("{name}{suffix}")));
        let opened = link.accept(&bundle).unwrap();
        let payload = Bundle::parse(&opened).unwrap().payload().to_vec();
        assert!(payload.ends_with(text.as_bytes()), "{name}: {payload:?}");
        assert_eq!(link.refusal(&bundle), "replay", "{name}");
    }
}

#[test]
#[ignore = "needs the captures beside BPSAFE_PUBLIC_VECTORS"]
fn ions_captured_bib_is_unsupported() {
    let bundle = capture("ion-bib-hmac256-scope7-wrapped");
    assert_eq!(
        receiver_of("ion-bib-hmac256-scope7").refusal(&bundle),
        "unsupported"
    );
}

#[test]
fn a_bundle_that_is_cut_as_ion_cuts_is_joined_and_opened() {
    for algorithm in [Algorithm::BcbAes256Gcm, Algorithm::BibHmac256] {
        let link = Link::on_payload(algorithm);
        let parts = ion::cut(&link.protect(&builder(0).build(&[7; 900])), 300);
        let opened = link.accept(&ion::join(&parts)).unwrap();
        assert_eq!(Bundle::parse(&opened).unwrap().payload(), [7; 900]);
    }
}

#[test]
#[ignore = "needs the captures beside BPSAFE_PUBLIC_VECTORS"]
fn the_primary_block_that_ion_writes_is_the_one_that_we_send() {
    let relayed = capture("relay-bcb-after-ion");
    let relayed = Bundle::parse(&relayed).unwrap();
    let (source, destination) = (relayed.source().clone(), relayed.destination().clone());
    let ours = bp_safe_bpsec::BundleBuilder::new(source, destination, relayed.timestamp())
        .lifetime(relayed.lifetime())
        .build(b"");
    assert_eq!(
        Bundle::parse(&ours).unwrap().primary_block(),
        relayed.primary_block()
    );
}

#[test]
#[ignore = "needs the captures beside BPSAFE_PUBLIC_VECTORS"]
fn bsls_captured_cose_messages_are_unsupported() {
    for algorithm in [Algorithm::CoseA256Gcm, Algorithm::CoseHmac256] {
        let bundle = capture(&format!("bsl-{algorithm}-cosekey"));
        assert_eq!(Link::on_payload(algorithm).refusal(&bundle), "unsupported");
    }
}

#[test]
fn valid_cose_that_no_sa_can_use_is_unsupported() {
    let link = Link::on_payload(Algorithm::CoseA256Gcm);
    let good = link.protect(&plain(0));
    let message = "538343a10103a30441000641010a44000003e9f6";
    let named_key = "518343a10103a204456b65792d31064101f6";
    let full_iv = "58188343a10103a2044100054c000000000000000000000001f6";
    for other in [named_key, full_iv] {
        let refusal = link.refusal(&with_edit(&good, message, other));
        assert_eq!(refusal, "unsupported", "{other}");
    }
}

#[test]
#[ignore = "needs the captures beside BPSAFE_PUBLIC_VECTORS"]
fn hdtns_captured_bpv6_bundle_is_named() {
    let link = Link::on_payload(Algorithm::BcbAes256Gcm);
    let refusal = link.accept(&capture("hdtn-bpv6-default")).unwrap_err();
    assert!(refusal.to_string().contains("BPv6"), "{refusal}");
}
