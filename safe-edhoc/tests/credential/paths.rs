//! Trust by anchor, with certificates that OpenSSL made.

use bp_safe_edhoc::KeyUse;
use bp_safe_edhoc::credential::CredentialKind::{C5t, C5u, X5chain, X5t, X5u};
use bp_safe_edhoc::credential::{Credential, CredentialError, Time, Trust};

use crate::openssl::{CA, ED25519, LEAF, NAMED, P256, P384, Pki, RSA, X25519, in_days};
use crate::support::{PROFILE, chain, refused, verify};

#[test]
#[ignore = "needs openssl"]
fn an_intermediate_may_come_with_the_peer_or_with_the_anchor() {
    let pki = Pki::new();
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
#[ignore = "needs openssl"]
fn a_known_certificate_is_found_by_hash_or_url_and_still_needs_a_path() {
    let pki = Pki::new();
    let mut node = pki.party("node sub");
    node.credential = node.credential.with_url("https://ca.example/1");
    let (mut anchored, mut bare) = (pki.trusting("root"), Trust::new(PROFILE));
    let kinds = [X5t, C5t, X5u, C5u];
    for kind in kinds {
        let unknown = verify(&anchored, &node.id_cred(kind), in_days(0));
        assert!(matches!(unknown, Err(CredentialError::Unknown(_))));
    }
    let mut known = anchored.clone();
    known.add_known(node.credential.clone());
    verify(&known, &node.id_cred(X5t), in_days(0)).unwrap();
    refused(
        verify(&known, &node.id_cred(X5u), in_days(0)),
        "unknown credential x5u",
    );

    anchored.add_url("https://ca.example/1", node.credential.clone());
    bare.add_url("https://ca.example/1", node.credential.clone());
    for kind in kinds {
        verify(&anchored, &node.id_cred(kind), in_days(0)).unwrap();
        refused(
            verify(&bare, &node.id_cred(kind), in_days(0)),
            "unknown issuer",
        );
    }
}

#[test]
#[ignore = "needs openssl"]
fn every_certificate_on_the_path_must_be_in_date() {
    let pki = Pki::new();
    let (trust, node) = (pki.trusting("root"), pki.party("node sub").id_cred(X5chain));
    refused(verify(&trust, &node, in_days(101)), "\"node\" expired at 2");
    refused(
        verify(&trust, &node, in_days(-1)),
        "\"node\" is not valid until 2",
    );
    refused(verify(&trust, &node, Time::Unknown), "clock is not set");

    pki.renew("node", "sub", LEAF, "-days 400");
    let node = pki.party("node sub").id_cred(X5chain);
    let end = verify(&trust, &node, in_days(199)).unwrap().not_after;
    assert_eq!(end, pki.party("sub").credential.not_after());
    refused(verify(&trust, &node, in_days(201)), "\"sub\" expired");

    pki.renew("sub", "root", CA, "-days 400");
    let node = pki.party("node sub").id_cred(X5chain);
    refused(verify(&trust, &node, in_days(301)), "\"root\" expired");

    // A root renewed with the same key takes over from the old one.
    let mut both = trust;
    pki.renew("root", "root", CA, "-days 500");
    both.add_anchors(&pki.read("root.crt")).unwrap();
    verify(&both, &node, in_days(301)).unwrap();
}

#[test]
#[ignore = "needs openssl"]
fn ignoring_time_skips_the_dates_and_nothing_else() {
    let pki = Pki::new();
    pki.write(
        "ca.cnf",
        "[own]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\npolicy=any\n[any]\nCN=supplied\n",
    );
    // The intermediate was renewed after the node's certificate had expired.
    for (name, issuer, extensions, from, to) in [
        ("sub", "root", CA, 2007, 2010),
        ("node", "sub", LEAF, 2001, 2006),
    ] {
        pki.write("index", "");
        pki.write("extensions", extensions);
        pki.run(&format!(
            "req -new -key {name}.key -subj /CN={name} -out csr"
        ));
        pki.run(&format!(
            "ca -batch -config ca.cnf -name own -md sha256 -cert {issuer}.crt -keyfile {issuer}.key -in csr \
             -extfile extensions -startdate {from}0101000000Z -enddate {to}0101000000Z -out {name}.crt"
        ));
    }
    let (mut trust, node) = (pki.trusting("root"), pki.party("node sub").id_cred(X5chain));
    refused(
        verify(&trust, &node, in_days(0)),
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
#[ignore = "needs openssl"]
fn only_a_bundle_eid_names_the_node() {
    let pki = Pki::new();
    let trust = pki.trusting("root");
    let with_names = |names: &str| {
        pki.renew("node", "sub", &format!("subjectAltName={names}"), "");
        pki.present("node sub", &trust)
    };
    let eid = "otherName:1.3.6.1.5.5.7.8.11;IA5STRING";
    refused(
        with_names(&format!("{eid}:ipn:2.0")),
        "for another node: it names \"ipn:2.0\"",
    );
    refused(with_names("URI:ipn:1.0,DNS:ipn:1.0"), "names no node");
    refused(
        with_names("otherName:1.3.6.1.5.5.7.8.7;IA5STRING:ipn:1.0"),
        "names no node",
    );
    refused(
        with_names("otherName:1.3.6.1.5.5.7.8.11;UTF8:ipn:1.0"),
        "names no node",
    );
    with_names(&format!(
        "DNS:a.example,IP:192.0.2.1,email:a@a.example,{eid}:dtn://a/,{eid}:ipn:1.0"
    ))
    .unwrap();
}

#[test]
#[ignore = "needs openssl"]
fn another_ca_is_refused_whatever_it_sends_or_calls_itself() {
    let (ours, theirs) = (Pki::new(), Pki::new());
    let trust = ours.trusting("root");
    refused(
        theirs.present("node sub", &trust),
        "another CA of the same name",
    );
    let [node, sub, root] = ["node", "sub", "root"].map(|name| theirs.der(name));
    refused(
        verify(&trust, &chain(33, &[&node, &sub, &root]), in_days(0)),
        "bad signature",
    );

    theirs.issue("other", "other", CA);
    theirs.issue("node", "other", LEAF);
    let presented = chain(33, &[&theirs.der("node"), &theirs.der("other")]);
    refused(verify(&trust, &presented, in_days(0)), "unknown issuer");
}

#[test]
#[ignore = "needs openssl"]
fn key_usage_is_checked_by_key_type_whether_pinned_or_not() {
    let pki = Pki::new();
    let (signs, agrees) = ([true, false], [false, true]);
    for (algorithm, extensions, expected) in [
        (P256, "", Ok([true, true])),
        (P256, "keyUsage=digitalSignature", Ok(signs)),
        (P256, "keyUsage=nonRepudiation", Ok(signs)),
        (P384, "keyUsage=keyAgreement", Ok(agrees)),
        (
            P256,
            "keyUsage=keyEncipherment",
            Err("digitalSignature or keyAgreement"),
        ),
        (
            ED25519,
            "keyUsage=keyAgreement",
            Err("does not allow digitalSignature"),
        ),
        (
            X25519,
            "keyUsage=digitalSignature",
            Err("does not allow keyAgreement"),
        ),
        (X25519, "keyUsage=keyAgreement", Ok([true, true])),
        (
            P256,
            "extendedKeyUsage=serverAuth,1.3.6.1.5.5.7.3.35",
            Ok([true, true]),
        ),
        (
            P256,
            "extendedKeyUsage=serverAuth",
            Err("lacks 1.3.6.1.5.5.7.3.35"),
        ),
        (
            P256,
            "extendedKeyUsage=anyExtendedKeyUsage",
            Err("wrong key usage"),
        ),
        (
            P256,
            "1.2.3.4=critical,ASN1:NULL",
            Err("critical extension 1.2.3.4"),
        ),
        (
            P256,
            "2.25.329800735698586629295641978511506172918=ASN1:NULL",
            Ok([true, true]),
        ),
    ] {
        pki.certify(
            "node",
            algorithm,
            "sub",
            &format!("{NAMED}{extensions}"),
            "",
        );
        let presented = chain(33, &[&pki.der("node"), &pki.der("sub")]);
        for trust in [pki.trusting("root"), pki.party("node").pinned()] {
            let uses = verify(&trust, &presented, in_days(0)).map(|peer| {
                [KeyUse::Signature, KeyUse::KeyAgreement].map(|u| peer.identity.permits(u))
            });
            match expected {
                Ok(expected) => assert_eq!(uses, Ok(expected), "{extensions}"),
                Err(words) => refused(uses, words),
            }
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_ca_is_held_to_its_own_extensions() {
    let pki = Pki::new();
    let present = || {
        let presented = chain(33, &[&pki.der("node"), &pki.der("sub")]);
        verify(&pki.trusting("root"), &presented, in_days(0))
    };
    let bare = "basicConstraints=critical,CA:TRUE";
    let permitted =
        "nameConstraints=critical,permitted;otherName:1.3.6.1.5.5.7.8.11;IA5STRING:ipn:9.0";
    for (ca, extensions, words) in [
        ("sub", "basicConstraints=CA:FALSE".to_owned(), "is not a CA"),
        (
            "sub",
            format!("{bare}\nkeyUsage=cRLSign"),
            "\"sub\" does not allow keyCertSign",
        ),
        (
            "root",
            format!("{bare}\nkeyUsage=cRLSign"),
            "\"root\" does not allow keyCertSign",
        ),
        (
            "sub",
            format!("{bare}\nextendedKeyUsage=serverAuth"),
            "usage of certificate \"sub\"",
        ),
        (
            "root",
            format!("{bare}\nextendedKeyUsage=serverAuth"),
            "usage of certificate \"root\"",
        ),
        ("root", format!("{bare},pathlen:0"), "path length"),
        ("sub", format!("{bare}\n{permitted}"), "name constraints"),
        ("root", format!("{bare}\n{permitted}"), "name constraints"),
        (
            "sub",
            format!("{bare}\n1.2.3.4=critical,ASN1:NULL"),
            "critical extension 1.2.3.4",
        ),
    ] {
        pki.renew(ca, "root", &extensions, "");
        refused(present(), words);
        pki.renew(
            ca,
            "root",
            &format!("{bare},pathlen:1\nextendedKeyUsage=1.3.6.1.5.5.7.3.35"),
            "",
        );
        present().unwrap();
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_ca_may_sign_with_any_common_algorithm() {
    let pki = Pki::empty();
    let hashes = ["-sha256", "-sha384", "-sha512"].map(String::from);
    let pss = hashes
        .clone()
        .map(|hash| hash + " -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest");
    for (algorithm, variants) in [
        (P256, hashes.to_vec()),
        (P384, hashes.to_vec()),
        (ED25519, vec![String::new()]),
        (RSA, [hashes, pss].concat()),
    ] {
        pki.certify("root", algorithm, "root", CA, "");
        pki.certify("sub", algorithm, "root", CA, "");
        let trust = pki.trusting("root");
        for options in variants {
            pki.certify("node", P256, "sub", LEAF, &options);
            pki.present("node sub", &trust).unwrap();

            let mut damaged = pki.der("node");
            *damaged.last_mut().unwrap() ^= 1;
            refused(
                verify(&trust, &chain(33, &[&damaged, &pki.der("sub")]), in_days(0)),
                "bad signature",
            );
        }
    }
    pki.renew("node", "root", LEAF, "-sha1");
    let by_sha1 = pki.party("node").id_cred(X5chain);
    refused(
        verify(&pki.trusting("root"), &by_sha1, in_days(0)),
        "unsupported signature algorithm",
    );
}

#[test]
#[ignore = "needs openssl"]
fn what_cannot_be_an_anchor_is_refused_at_load() {
    let pki = Pki::new();
    pki.certify(
        "weak",
        "-algorithm RSA -pkeyopt rsa_keygen_bits:1024",
        "weak",
        CA,
        "",
    );
    pki.certify(
        "p521",
        "-algorithm EC -pkeyopt ec_paramgen_curve:P-521",
        "p521",
        CA,
        "",
    );
    let mut trust = Trust::new(PROFILE);
    refused(
        trust.add_anchors(&pki.read("root.crt weak.crt")),
        "RSA of another size",
    );
    refused(
        trust.add_anchors(&pki.read("root.crt p521.crt")),
        "this key is P-521",
    );
    refused(
        trust.add_anchors(&pki.read("root.crt node.crt")),
        "not a CA: pin it",
    );
    refused(
        trust.add_anchors(&pki.read("root.key")),
        "found a private key",
    );
    refused(pki.present("node sub", &trust), "unknown issuer");
}

#[test]
#[ignore = "needs openssl"]
fn version_1_serves_for_a_root_and_not_for_a_node() {
    let pki = Pki::new();
    let version_1 = |name: &str| {
        let mut body = pki.der(name);
        // Version 3 is a0 03 02 01 02. Later releases of OpenSSL cannot be made to write another.
        let at = body
            .windows(5)
            .position(|w| w == [0xa0, 3, 2, 1, 2])
            .unwrap();
        body[at + 4] = 0;
        body
    };
    refused(Credential::parse(&version_1("node")), "not version 3");

    pki.run("req -new -key root.key -subj /C=SE/O=Example/CN=root -out csr");
    pki.run("x509 -req -in csr -key root.key -out root.crt");
    if !String::from_utf8(pki.run("x509 -in root.crt -noout -text"))
        .unwrap()
        .contains("Version: 3")
    {
        pki.present("node sub", &pki.trusting("root")).unwrap();
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_chain_has_at_most_six_certificates() {
    let pki = Pki::new();
    let mut names = vec!["sub"];
    for name in ["b", "c", "d", "e", "f"] {
        pki.issue(name, names[0], CA);
        names.insert(0, name);
    }
    let trust = pki.trusting("root");
    pki.issue("node", "e", LEAF);
    pki.present("node b d sub root e c", &trust).unwrap();

    pki.issue("node", "f", LEAF);
    names.insert(0, "node");
    let ders: Vec<_> = names.iter().map(|name| pki.der(name)).collect();
    refused(
        Credential::parse(&ders.concat()),
        "more than 6 certificates",
    );
    let ders: Vec<_> = ders.iter().map(Vec::as_slice).collect();
    refused(
        verify(&trust, &chain(33, &ders), in_days(0)),
        "more than 6 certificates",
    );
}
