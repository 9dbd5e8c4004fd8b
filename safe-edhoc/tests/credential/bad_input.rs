//! Damaged input is refused, and never panics.

use bp_safe_edhoc::IdCred;
use bp_safe_edhoc::credential::CredentialKind::{C5c, C5t, X5chain, X5t};
use bp_safe_edhoc::credential::{
    Credential, Time, Trust, parse_private_key, parse_public_key, private_key_pem,
};
use bp_safe_edhoc::crypto::KeyType;

use crate::openssl::{Pki, in_days};
use crate::support::{NODE, PROFILE, Party, chain, refused, verify};

/// Every truncation of `bytes`, and three changes to each byte.
fn damaged(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let changed = move |at: usize, mask: u8| {
        let mut copy = bytes.to_vec();
        copy[at] ^= mask;
        copy
    };
    (0..bytes.len()).flat_map(move |at| {
        [
            bytes[..at].to_vec(),
            changed(at, 1),
            changed(at, 0x20),
            changed(at, 0x9b),
        ]
    })
}

#[test]
fn a_damaged_credential_is_refused_or_is_another_one() {
    let x509 = Party::self_signed(KeyType::P256, 1);
    let native = Party::native(KeyType::Ed25519, 1).credential;
    let raw = Party::raw(KeyType::P384, 1, NODE, b"k").credential;
    for file in [
        x509.der(),
        x509.credential.to_c509().unwrap().to_file(),
        native.to_file(),
        raw.to_file(),
    ] {
        let original = Credential::parse(&file).unwrap().fingerprint();
        for file in damaged(&file) {
            let mut trust = Trust::new(PROFILE);
            assert!(parse_private_key(&file).is_err() && parse_public_key(&file).is_err());
            assert!(trust.add_crls(&file).is_err());
            let _maybe_a_ca = trust.add_anchors(&file);
            if let Ok(credential) = Credential::parse(&file) {
                assert_ne!(credential.fingerprint(), original);
                trust.pin(credential);
            }
        }
    }
}

#[test]
fn a_damaged_key_file_never_shows_the_key() {
    let pem = private_key_pem(&Party::self_signed(KeyType::P256, 1).key).unwrap();
    let line = str::from_utf8(pem.expose())
        .unwrap()
        .lines()
        .nth(2)
        .unwrap();
    for file in damaged(pem.expose()) {
        let errors = [
            parse_private_key(&file).err(),
            Credential::parse(&file).err(),
        ];
        for error in errors.iter().flatten() {
            assert!(!error.to_string().contains(&line[..8]), "{error}");
        }
    }
}

fn assert_damage_is_refused(trust: &Trust, id_cred: &IdCred, time: Time) {
    verify(trust, id_cred, time).unwrap();
    for id_cred in damaged(id_cred.as_map()).filter_map(|map| IdCred::from_map(&map).ok()) {
        assert!(verify(trust, &id_cred, time).is_err(), "{id_cred:?}");
    }
}

#[test]
fn no_change_to_a_pinned_id_cred_is_accepted() {
    let party = Party::self_signed(KeyType::P256, 1);
    for kind in [X5t, X5chain, C5t, C5c] {
        assert_damage_is_refused(&party.pinned(), &party.id_cred(kind), Time::Ignore);
    }
}

#[test]
#[ignore = "needs openssl"]
fn no_change_to_a_chain_or_a_list_is_accepted() {
    let pki = Pki::new();
    let trust = pki.trusting("root");
    for (kind, time) in [(X5chain, Time::Ignore), (C5c, in_days(0))] {
        assert_damage_is_refused(&trust, &pki.party("node sub").id_cred(kind), time);
    }
    pki.write("list", pki.crl("root", &["sub"]));
    let list = pki.run("crl -in list -outform DER");
    // With another issuer's name it would be the list of a CA that is on no path.
    let issuer = list.windows(2).position(|w| w == b"SE").unwrap() - 11;
    let issuer = issuer..list.windows(4).position(|w| w == b"root").unwrap() + 4;
    for crl in damaged(&list) {
        let accepted = trust.clone().add_crls(&crl).is_ok();
        assert!(
            !accepted || crl[issuer.clone()] != list[issuer.clone()],
            "{}",
            hex::encode(crl)
        );
    }
}

#[test]
fn size_and_depth_are_limited() {
    let trust = Trust::new(PROFILE);
    let present =
        |label, certificate: &[u8]| verify(&trust, &chain(label, &[certificate]), Time::Ignore);
    refused(present(33, &[0x30; 17 << 10]), "larger than 16 KiB");
    refused(present(25, &[3; 17 << 10]), "larger than 16 KiB");
    refused(present(33, &vec![0x30; 65 << 10]), "larger than 64 KiB");
    refused(
        present(25, &[&[3], &[0x81; 10_000][..]].concat()),
        "nested too deeply",
    );
    refused(
        present(25, b"\x03\x9b\xff\xff\xff\xff\xff\xff\xff\xff"),
        "malformed C509",
    );
    refused(present(25, &[1]), "certificate type 1");
}
