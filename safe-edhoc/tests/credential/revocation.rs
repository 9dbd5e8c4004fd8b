//! Revocation lists.

use bp_safe_edhoc::credential::CredentialKind::{X5chain, X5t};
use bp_safe_edhoc::credential::{CredentialError, Time};

use crate::maker::{Pki, SIGNS_CERTIFICATES, authority, der, extension, in_year, key_usage, leaf};
use crate::support::{NODE, refused, verify};

#[test]
fn a_list_refuses_what_it_names_and_nothing_else() {
    let mut pki = Pki::new(1);
    pki.issue("sibling", "sub", &leaf(NODE));
    let version_1 = pki.crl_with("sub", &["node"], &[], 2031);
    for crl in [version_1, pki.crl("sub", &["node"])] {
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
fn revoking_an_intermediate_works_even_if_it_was_added_as_a_ca() {
    let pki = Pki::new(1);
    for anchors in ["root", "root sub", "sub"] {
        let mut trust = pki.trusting(anchors);
        trust.add_crls(&pki.crl("root", &["sub"])).unwrap();
        refused(pki.present("node sub", &trust), "\"sub\" (serial");
    }
}

#[test]
fn a_pinned_certificate_can_be_revoked() {
    let pki = Pki::new(1);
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
fn every_list_of_an_issuer_counts_and_a_stale_one_blocks_nobody_else() {
    let mut pki = Pki::new(1);
    pki.issue("sibling", "sub", &leaf(NODE));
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

    let Time::Unix(later) = in_year(2031) else {
        unreachable!()
    };
    assert!(trust.crl_next_update().unwrap() < later);
    refused(
        verify(
            &trust,
            &pki.party("node sub").id_cred(X5chain),
            in_year(2033),
        ),
        "is revoked",
    );
    verify(
        &trust,
        &pki.party("sibling sub").id_cred(X5chain),
        in_year(2033),
    )
    .unwrap();
}

#[test]
fn a_list_signed_by_another_key_is_refused() {
    let (ours, theirs) = (Pki::new(1), Pki::new(2));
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
fn a_list_that_cannot_be_honoured_is_refused_at_load() {
    let mut pki = Pki::new(1);
    let add = |pki: &Pki, id: &[u8], value: &[u8]| {
        let crl = pki.crl_with("root", &[], &extension(id, true, value), 2031);
        pki.trusting("root").add_crls(&crl)
    };
    refused(add(&pki, &[0x55, 29, 27], &[2, 1, 1]), "delta CRL");
    refused(
        add(&pki, &[0x2a, 3, 4], &[5, 0]),
        "critical extension 1.2.3.4",
    );
    let url = der(0x86, &[b"http://ca.example/crl"]);
    let point = der(0x30, &[&der(0xa0, &[&der(0xa0, &[&url])])]);
    add(&pki, &[0x55, 29, 28], &point).unwrap();

    let no_lists = [authority(None), key_usage(SIGNS_CERTIFICATES)].concat();
    pki.issue("root", "root", &no_lists);
    refused(add(&pki, &[0x55, 29, 28], &point), "may not sign CRLs");

    // An intermediate that only the peer presents is held to the same.
    pki.issue("sub", "root", &no_lists);
    let mut trust = pki.trusting("root");
    trust.add_crls(&pki.crl("sub", &[])).unwrap();
    refused(pki.present("node sub", &trust), "may not sign CRLs");
}
