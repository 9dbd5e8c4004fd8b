//! Trust by anchor.

use bp_safe_edhoc::credential::CredentialKind::{C5t, C5u, X5chain, X5t, X5u};
use bp_safe_edhoc::credential::{Credential, CredentialError, Time, Trust};
use bp_safe_edhoc::crypto::KeyType::{Ed25519, P256, P384, X25519};
use bp_safe_edhoc::{IdCred, KeyUse};

use crate::maker::{
    AGREES, BUNDLE_EID, BUNDLE_SECURITY, COMMITS, ENCIPHERS, NOW, Pki, SIGNS, SIGNS_CRLS,
    alt_names, authority, ca, damaged, der, eid, extension, in_year, key_usage, leaf, other_name,
    purposes,
};
use crate::support::{NODE, PROFILE, chain, refused, verify};

const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];

/// The extension 1.2.3.4.
fn unknown(critical: bool) -> Vec<u8> {
    extension(&[0x2a, 3, 4], critical, &[5, 0])
}

#[test]
fn an_intermediate_may_come_with_the_peer_or_with_the_anchor() {
    let pki = Pki::new(1);
    let verified = pki.present("node sub", &pki.trusting("root")).unwrap();
    let node = pki.party("node").credential;
    assert_eq!(verified.identity.public_key(), node.public_key());
    assert_eq!(verified.not_after, node.not_after());

    pki.present("node", &pki.trusting("sub root")).unwrap();
    pki.present("node sub", &pki.trusting("root sub")).unwrap();
    pki.present("node", &pki.trusting("sub")).unwrap();
    refused(
        pki.present("node", &pki.trusting("root")),
        "its issuer \"sub\"",
    );
}

#[test]
fn a_known_certificate_is_found_by_hash_or_url_and_still_needs_a_path() {
    let pki = Pki::new(1);
    let mut node = pki.party("node sub");
    node.credential = node.credential.with_url("https://ca.example/1");
    let (mut anchored, mut bare) = (pki.trusting("root"), Trust::new(PROFILE));
    let kinds = [X5t, C5t, X5u, C5u];
    for kind in kinds {
        let unknown = verify(&anchored, &node.id_cred(kind), NOW);
        assert!(matches!(unknown, Err(CredentialError::Unknown(_))));
    }
    let mut known = anchored.clone();
    known.add_known(node.credential.clone());
    verify(&known, &node.id_cred(X5t), NOW).unwrap();
    refused(
        verify(&known, &node.id_cred(X5u), NOW),
        "unknown credential x5u",
    );

    anchored.add_url("https://ca.example/1", node.credential.clone());
    bare.add_url("https://ca.example/1", node.credential.clone());
    for kind in kinds {
        verify(&anchored, &node.id_cred(kind), NOW).unwrap();
        refused(verify(&bare, &node.id_cred(kind), NOW), "unknown issuer");
    }
}

#[test]
fn only_the_parameter_that_named_the_credential_is_kept() {
    let pki = Pki::new(1);
    let (trust, plain) = (pki.trusting("root"), pki.party("node sub").id_cred(X5chain));
    // An x5u that names nothing, and a label that nothing reads.
    let padding = minicbor::to_vec((35, "u".repeat(30_000), 999, "x".repeat(30_000))).unwrap();
    let padded = [&[0xa3], &padding[1..], &plain.as_map()[1..]].concat();
    let verified = verify(&trust, &IdCred::from_map(&padded).unwrap(), NOW).unwrap();
    assert_eq!(verified.id_cred, plain);
}

#[test]
fn every_certificate_on_the_path_must_be_in_date() {
    let mut pki = Pki::new(1);
    let (trust, node) = (pki.trusting("root"), pki.party("node sub").id_cred(X5chain));
    refused(
        verify(&trust, &node, in_year(2034)),
        "\"node\" expired at 2034",
    );
    refused(
        verify(&trust, &node, in_year(2028)),
        "\"node\" is not valid until 2029",
    );
    refused(verify(&trust, &node, Time::Unknown), "clock is not set");

    pki.certify("node", "sub", &leaf(NODE), 2029..2045);
    let node = pki.party("node sub").id_cred(X5chain);
    let end = verify(&trust, &node, in_year(2036)).unwrap().not_after;
    assert_eq!(end, pki.party("sub").credential.not_after());
    refused(verify(&trust, &node, in_year(2037)), "\"sub\" expired");

    pki.certify("sub", "root", &ca(), 2029..2045);
    let node = pki.party("node sub").id_cred(X5chain);
    refused(verify(&trust, &node, in_year(2040)), "\"root\" expired");

    // A root renewed with the same key takes over from the old one.
    let mut both = trust;
    pki.certify("root", "root", &ca(), 2029..2049);
    both.add_anchors(&pki.der("root")).unwrap();
    verify(&both, &node, in_year(2040)).unwrap();
}

#[test]
fn ignoring_time_skips_the_dates_and_nothing_else() {
    let mut pki = Pki::new(1);
    // The intermediate was renewed after the node's certificate had expired.
    pki.certify("sub", "root", &ca(), 2007..2010);
    pki.certify("node", "sub", &leaf(NODE), 2001..2006);
    let (mut trust, node) = (pki.trusting("root"), pki.party("node sub").id_cred(X5chain));
    refused(
        verify(&trust, &node, NOW),
        "expired at 2006-01-01T00:00:00Z",
    );
    assert_eq!(verify(&trust, &node, Time::Ignore).unwrap().not_after, None);

    // The dates are still signed.
    let (genuine, sub) = (pki.der("node"), pki.der("sub"));
    let mut extended = genuine.clone();
    extended[genuine.windows(6).position(|w| w == b"060101").unwrap()] = b'4';
    refused(
        verify(
            &trust,
            &chain(33, &[&extended, &genuine, &sub]),
            Time::Ignore,
        ),
        "bad signature",
    );

    trust.add_crls(&pki.crl("sub", &["node"])).unwrap();
    refused(verify(&trust, &node, Time::Ignore), "revoked");
}

#[test]
fn only_a_bundle_eid_names_the_node() {
    let mut pki = Pki::new(1);
    let trust = pki.trusting("root");
    let mut with_names = |names: &[&[u8]]| {
        pki.issue("node", "sub", &alt_names(names));
        pki.present("node sub", &trust)
    };
    let [email, dns, uri] = [0x81, 0x82, 0x86].map(|tag| der(tag, &[NODE.as_bytes()]));
    let srv_name = other_name(&[0x2b, 6, 1, 5, 5, 7, 8, 7], 0x16, NODE);
    refused(
        with_names(&[&eid("ipn:2.0")]),
        "for another node: it names \"ipn:2.0\"",
    );
    refused(with_names(&[&uri, &dns]), "names no node");
    refused(with_names(&[&srv_name]), "names no node");
    refused(
        with_names(&[&other_name(BUNDLE_EID, 0x0c, NODE)]),
        "names no node",
    );
    let address = der(0x87, &[&[192, 0, 2, 1]]);
    with_names(&[&dns, &address, &email, &eid("dtn://a/"), &eid(NODE)]).unwrap();
}

#[test]
fn another_ca_is_refused_whatever_it_sends_or_calls_itself() {
    let (ours, mut theirs) = (Pki::new(1), Pki::new(2));
    let trust = ours.trusting("root");
    refused(
        theirs.present("node sub", &trust),
        "another CA of the same name",
    );
    let [node, sub, root] = ["node", "sub", "root"].map(|name| theirs.der(name));
    refused(
        verify(&trust, &chain(33, &[&node, &sub, &root]), NOW),
        "bad signature",
    );

    theirs.issue("other", "other", &ca());
    theirs.issue("node", "other", &leaf(NODE));
    let presented = chain(33, &[&theirs.der("node"), &theirs.der("other")]);
    refused(verify(&trust, &presented, NOW), "unknown issuer");
}

#[test]
fn key_usage_is_checked_by_key_type_whether_pinned_or_not() {
    let mut pki = Pki::new(1);
    let (signs, agrees, both) = (Ok([true, false]), Ok([false, true]), Ok([true, true]));
    let long_oid = [&[0x69, 0x83][..], &[0xf0; 17], &[0x76]].concat();
    for (key_type, extensions, expected) in [
        (P256, Vec::new(), both),
        (P256, key_usage(SIGNS), signs),
        (P256, key_usage(COMMITS), signs),
        (P384, key_usage(AGREES), agrees),
        (
            P256,
            key_usage(ENCIPHERS),
            Err("digitalSignature or keyAgreement"),
        ),
        (
            Ed25519,
            key_usage(AGREES),
            Err("does not allow digitalSignature"),
        ),
        (X25519, key_usage(SIGNS), Err("does not allow keyAgreement")),
        (X25519, key_usage(AGREES), both),
        (P256, purposes(&[SERVER_AUTH, BUNDLE_SECURITY]), both),
        (
            P256,
            purposes(&[SERVER_AUTH]),
            Err("lacks 1.3.6.1.5.5.7.3.35"),
        ),
        (
            P256,
            purposes(&[&[0x55, 29, 37, 0]]),
            Err("wrong key usage"),
        ),
        (P256, unknown(true), Err("critical extension 1.2.3.4")),
        (P256, extension(&long_oid, false, &[5, 0]), both),
    ] {
        pki.generate("node", key_type);
        pki.issue(
            "node",
            "sub",
            &[&alt_names(&[&eid(NODE)])[..], &extensions].concat(),
        );
        let presented = chain(33, &[&pki.der("node"), &pki.der("sub")]);
        for trust in [pki.trusting("root"), pki.party("node").pinned()] {
            let uses = verify(&trust, &presented, NOW).map(|peer| {
                [KeyUse::Signature, KeyUse::KeyAgreement].map(|u| peer.identity.permits(u))
            });
            match expected {
                Ok(expected) => assert_eq!(uses, Ok(expected), "{extensions:02x?}"),
                Err(words) => refused(uses, words),
            }
        }
    }
}

#[test]
fn a_ca_is_held_to_its_own_extensions() {
    let mut pki = Pki::new(1);
    let mut present_with = |ca: &str, extensions: &[u8]| {
        pki.issue(ca, "root", extensions);
        let presented = chain(33, &[&pki.der("node"), &pki.der("sub")]);
        verify(&pki.trusting("root"), &presented, NOW)
    };
    let with = |extension: Vec<u8>| [authority(None), extension].concat();
    let subtrees = der(0x30, &[&der(0xa0, &[&der(0x30, &[&eid("ipn:9.0")])])]);
    let permitted = with(extension(&[0x55, 29, 30], true, &subtrees));
    let (lists_only, for_servers) = (with(key_usage(SIGNS_CRLS)), with(purposes(&[SERVER_AUTH])));
    for (ca, extensions, words) in [
        ("sub", &unknown(false), "is not a CA"),
        ("sub", &lists_only, "\"sub\" does not allow keyCertSign"),
        ("root", &lists_only, "\"root\" does not allow keyCertSign"),
        ("sub", &for_servers, "usage of certificate \"sub\""),
        ("root", &for_servers, "usage of certificate \"root\""),
        ("root", &authority(Some(0)), "path length"),
        ("sub", &permitted, "name constraints"),
        ("root", &permitted, "name constraints"),
        ("sub", &with(unknown(true)), "critical extension 1.2.3.4"),
    ] {
        refused(present_with(ca, extensions), words);
        present_with(
            ca,
            &[authority(Some(1)), purposes(&[BUNDLE_SECURITY])].concat(),
        )
        .unwrap();
    }
}

#[test]
fn a_ca_may_have_any_type_of_key_that_signs() {
    for key_type in [P256, P384, Ed25519] {
        let mut pki = Pki::empty(1, true);
        for label in ["root", "sub"] {
            pki.generate(label, key_type);
            pki.issue(label, "root", &ca());
        }
        pki.issue("node", "sub", &leaf(NODE));
        let trust = pki.trusting("root");
        pki.present("node sub", &trust).unwrap();
        let presented = chain(33, &[&damaged(pki.der("node")), &pki.der("sub")]);
        refused(verify(&trust, &presented, NOW), "bad signature");
    }
}

#[test]
fn a_file_with_what_cannot_be_an_anchor_adds_nothing() {
    let mut pki = Pki::new(1);
    pki.generate("mute", X25519);
    pki.issue("mute", "root", &ca());
    let mut trust = Trust::new(PROFILE);
    refused(trust.add_anchors(&pki.der("root mute")), "a CA must use");
    refused(trust.add_anchors(&pki.der("root node")), "not a CA: pin it");
    refused(pki.present("node sub", &trust), "unknown issuer");
}

#[test]
fn version_1_serves_for_a_root_and_not_for_a_node() {
    let mut pki = Pki::new(1);
    pki.issue("root", "root", &[]);
    pki.present("node sub", &pki.trusting("root")).unwrap();
    pki.issue("node", "sub", &[]);
    refused(Credential::parse(&pki.der("node")), "not version 3");
}

#[test]
fn a_chain_has_at_most_six_certificates() {
    let mut pki = Pki::new(1);
    let mut names = vec!["sub"];
    for name in ["b", "c", "d", "e", "f"] {
        pki.issue(name, names[0], &ca());
        names.insert(0, name);
    }
    let trust = pki.trusting("root");
    pki.issue("node", "e", &leaf(NODE));
    pki.present("node b d sub root e c", &trust).unwrap();

    pki.issue("node", "f", &leaf(NODE));
    names.insert(0, "node");
    let ders: Vec<_> = names.iter().map(|name| pki.der(name)).collect();
    refused(
        Credential::parse(&ders.concat()),
        "more than 6 certificates",
    );
    let ders: Vec<_> = ders.iter().map(Vec::as_slice).collect();
    refused(
        verify(&trust, &chain(33, &ders), NOW),
        "more than 6 certificates",
    );
}
