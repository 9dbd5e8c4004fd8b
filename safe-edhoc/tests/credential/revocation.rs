//! Revocation lists that OpenSSL made.

use bp_safe_edhoc::credential::CredentialKind::{X5chain, X5t};
use bp_safe_edhoc::credential::{CredentialError, Time};

use crate::openssl::{LEAF, Pki, in_days};
use crate::support::{refused, verify};

#[test]
#[ignore = "needs openssl"]
fn a_list_refuses_what_it_names_and_nothing_else() {
    let pki = Pki::new();
    pki.issue("sibling", "sub", LEAF);
    let version_1 = pki.crl_with("sub", &["node"], "");
    pki.write("list", pki.crl("sub", &["node"]));
    for crl in [
        version_1,
        pki.read("list"),
        pki.run("crl -in list -outform DER"),
    ] {
        for anchors in ["root", "root sub", "sub"] {
            let mut trust = pki.trusting(anchors);
            trust.add_crls(&crl).unwrap();
            let refusal = pki.present("node sub", &trust);
            assert!(
                matches!(refusal, Err(CredentialError::Revoked(which)) if which.contains("\"node\""))
            );
            pki.present("sibling sub", &trust).unwrap();
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn revoking_an_intermediate_works_even_if_it_was_added_as_a_ca() {
    let pki = Pki::new();
    for anchors in ["root", "root sub", "sub"] {
        let mut trust = pki.trusting(anchors);
        trust.add_crls(&pki.crl("root", &["sub"])).unwrap();
        refused(pki.present("node sub", &trust), "\"sub\" (serial");
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_pinned_certificate_can_be_revoked() {
    let pki = Pki::new();
    let node = pki.party("node");
    let mut trust = node.pinned();
    let before = trust.clone();
    trust.add_crls(&pki.crl("sub", &["node"])).unwrap();
    refused(
        verify(&trust, &node.id_cred(X5t), Time::Ignore),
        "is revoked",
    );
    verify(&before, &node.id_cred(X5t), Time::Ignore).unwrap();
}

#[test]
#[ignore = "needs openssl"]
fn every_list_of_an_issuer_counts_and_a_stale_one_blocks_nobody_else() {
    let pki = Pki::new();
    pki.issue("sibling", "sub", LEAF);
    let mut trust = pki.trusting("root");
    assert_eq!(trust.crl_next_update(), None);
    trust
        .add_crls(
            &[
                pki.crl("sub", &[]),
                pki.crl("sub", &["node"]),
                pki.crl("sub", &[]),
            ]
            .concat(),
        )
        .unwrap();

    let Time::Unix(later) = in_days(2) else {
        unreachable!()
    };
    assert!(trust.crl_next_update().unwrap() < later);
    refused(
        verify(&trust, &pki.party("node sub").id_cred(X5chain), in_days(90)),
        "is revoked",
    );
    verify(
        &trust,
        &pki.party("sibling sub").id_cred(X5chain),
        in_days(90),
    )
    .unwrap();
}

#[test]
#[ignore = "needs openssl"]
fn a_list_signed_by_another_key_is_refused() {
    let (ours, theirs) = (Pki::new(), Pki::new());
    let mut trust = ours.trusting("root");
    refused(
        trust.add_crls(&theirs.crl("root", &[])),
        "CRL of \"root\" was not signed by that CA",
    );
    ours.present("node sub", &trust).unwrap();

    // The intermediate is not known until a peer presents it.
    trust.add_crls(&theirs.crl("sub", &[])).unwrap();
    refused(
        ours.present("node sub", &trust),
        "CRL of \"sub\" was not signed by that CA",
    );
}

#[test]
#[ignore = "needs openssl"]
fn a_list_that_cannot_be_honoured_is_refused_at_load() {
    let pki = Pki::new();
    let add = |extension: &str| {
        let crl = pki.crl_with(
            "root",
            &[],
            &format!("crl_extensions=more\n[more]\n{extension}"),
        );
        pki.trusting("root").add_crls(&crl)
    };
    refused(add("2.5.29.27=critical,ASN1:INTEGER:1"), "delta CRL");
    refused(
        add("1.2.3.4=critical,ASN1:NULL"),
        "critical extension 1.2.3.4",
    );
    add("issuingDistributionPoint=critical,@point\n[point]\nfullname=URI:http://ca.example/crl")
        .unwrap();

    pki.renew(
        "root",
        "root",
        "basicConstraints=CA:TRUE\nkeyUsage=keyCertSign",
        "",
    );
    refused(add("authorityKeyIdentifier=keyid"), "may not sign CRLs");
}
