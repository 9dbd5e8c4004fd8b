//! The seven credential types, and trust by pin.

use bp_safe_edhoc::credential::CredentialKind::{self, C5c, C5t, C5u, Kid, X5chain, X5t, X5u};
use bp_safe_edhoc::credential::{Credential, CredentialError, Time, Trust};
use bp_safe_edhoc::crypto::KeyType::{Ed25519, P256, P384, X25519};
use bp_safe_edhoc::{AwaitingMessage2, ConnectionId, IdCred, Identity, Message1, Method, Suite};

use crate::openssl::{LEAF, Pki, in_days};
use crate::support::{END, NODE, PROFILE, Party, START, chain, refused, rng, verify};

const URL: &str = "https://ca.example/node";
const NOW: Time = Time::Unix(START + 1);

/// Runs EDHOC up to message_2, which authenticates `responder` to one who has `trust`.
fn authenticate(
    responder: &Identity,
    method: Method,
    trust: &Trust,
    time: Time,
) -> Result<(), String> {
    let (rng, suites) = (&mut rng(9), [Suite::from_id(2).unwrap()]);
    let [c_i, c_r] = [1, 2].map(|id| ConnectionId::new([id]).unwrap());
    let (waiting, message_1) =
        AwaitingMessage2::start(method, &suites, suites[0], c_i, &[], rng).unwrap();
    let answer = Message1::parse(&message_1, &[]).unwrap().write_message_2(
        &suites,
        responder,
        c_r,
        &[],
        rng,
    );
    let (_, message_2) = answer.map_err(|error| error.to_string())?;
    let read = waiting.read_message_2(&message_2, &[], |id| Ok(verify(trust, id, time)?.identity));
    read.map(drop)
        .map_err(|rejected| rejected.error.to_string())
}

#[test]
fn every_kind_authenticates_by_signature_and_by_key_agreement() {
    for (mut party, kinds) in [
        (
            Party::self_signed(P256, 1),
            &[X5t, X5chain, X5u, C5t, C5c, C5u][..],
        ),
        (Party::native(P256, 1), &[C5t, C5c, C5u]),
        (Party::raw(P256, 1, NODE, &[0x21]), &[Kid]),
    ] {
        let held = Credential::parse(&party.credential.to_file()).unwrap();
        let mut trust = Trust::new(PROFILE);
        trust.add_url(URL, held.clone());
        trust.pin(held);
        party.credential = party.credential.with_url(URL);
        for &kind in CredentialKind::ALL {
            let identity = party.credential.identity(kind, party.key.clone());
            assert_eq!(identity.is_ok(), kinds.contains(&kind), "{kind}");
            for method in [Method::SignSign, Method::StaticStatic] {
                identity
                    .iter()
                    .for_each(|identity| authenticate(identity, method, &trust, NOW).unwrap());
            }
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_signing_key_is_refused_for_key_agreement() {
    let pki = Pki::new();
    let (party, trust) = (pki.party("node sub"), pki.trusting("root"));
    let honest = party.identity(X5chain);
    authenticate(&honest, Method::SignSign, &trust, in_days(0)).unwrap();
    let heedless =
        Identity::new_unchecked(honest.id_cred().clone(), honest.cred().to_vec(), party.key);
    for identity in [honest, heedless] {
        let error = authenticate(&identity, Method::StaticStatic, &trust, in_days(0)).unwrap_err();
        assert!(error.contains("key agreement"), "{error}");
    }
}

#[test]
fn every_key_type_survives_its_file() {
    let signing = [P256, P384, Ed25519].into_iter();
    let certified =
        signing.flat_map(|key_type| [Party::self_signed(key_type, 2), Party::native(key_type, 3)]);
    let raw = [P256, P384, Ed25519, X25519].map(|key_type| Party::raw(key_type, 4, NODE, b""));
    for party in certified.chain(raw) {
        let read = Credential::parse(&party.credential.to_file()).unwrap();
        assert_eq!(read.names(&PROFILE), [NODE]);
        let trust = Party {
            credential: read,
            ..party.clone()
        }
        .pinned();
        for &kind in party.credential.default_kinds() {
            let verified = verify(&trust, &party.id_cred(kind), NOW).unwrap();
            assert_eq!(verified.identity.cred(), party.identity(kind).cred());
            assert_eq!(
                verified.identity.public_key(),
                party.credential.public_key()
            );
        }
    }
}

#[test]
fn re_encoding_keeps_the_certificate() {
    // Enough keys and signatures for both parities of y and for numbers with a leading zero.
    for seed in 0..300 {
        let party = Party::self_signed(P256, seed);
        let credential = Credential::parse(&party.credential.to_c509().unwrap().to_file()).unwrap();
        assert_eq!(credential.default_kinds(), [C5t, C5c]);
        let converted = Party {
            credential,
            ..party.clone()
        };
        assert_eq!(converted.der(), party.der());
        verify(&converted.pinned(), &party.id_cred(X5t), NOW).unwrap();
    }
}

#[test]
fn a_pinned_certificate_is_still_held_to_its_dates_and_name() {
    let party = Party::self_signed(Ed25519, 1);
    let (trust, id) = (party.pinned(), party.id_cred(X5t));
    for time in [START, END] {
        assert_eq!(
            verify(&trust, &id, Time::Unix(time)).unwrap().not_after,
            Some(END)
        );
    }
    refused(
        verify(&trust, &id, Time::Unix(START - 1)),
        "not valid until 2023-11-14T22:13:20Z",
    );
    refused(
        verify(&trust, &id, Time::Unix(END + 1)),
        "expired at 2052-05-22T14:13:20Z",
    );
    assert_eq!(
        verify(&trust, &id, Time::Unknown).unwrap_err(),
        CredentialError::NoClock
    );
    assert_eq!(verify(&trust, &id, Time::Ignore).unwrap().not_after, None);
    refused(
        trust.verify(&id, &[X5t], NOW, &|_| false),
        "it names \"ipn:1.0\"",
    );
    refused(
        trust.verify(&id, &[X5chain, C5t], NOW, &|_| true),
        "type x5t is not accepted",
    );

    let impostor = Party::self_signed(Ed25519, 2);
    refused(
        verify(&trust, &impostor.id_cred(X5t), NOW),
        "unknown credential x5t",
    );
    refused(
        verify(&trust, &impostor.id_cred(X5chain), NOW),
        "is not pinned",
    );
    refused(
        party.credential.identity(X5u, party.key.clone()),
        "x5u needs one",
    );
}

#[test]
#[ignore = "needs openssl"]
fn thumbprints_may_use_any_sha_2_hash() {
    let (pki, party) = (Pki::empty(), Party::self_signed(P256, 1));
    pki.write("der", party.der());
    let by = |algorithm: i8, digest: &[u8]| {
        let mut map = minicbor::Encoder::new(vec![0xa1, 0x18, 34, 0x82]);
        map.i8(algorithm).unwrap().bytes(digest).unwrap();
        verify(
            &party.pinned(),
            &IdCred::from_map(map.writer()).unwrap(),
            NOW,
        )
    };
    for (algorithm, name, length) in [
        (-15, "sha256", 8),
        (-16, "sha256", 32),
        (-17, "sha512-256", 32),
        (-43, "sha384", 48),
        (-44, "sha512", 64),
    ] {
        let mut digest = pki.run(&format!("dgst -{name} -binary der"))[..length].to_vec();
        by(algorithm, &digest).unwrap();
        refused(by(algorithm, &digest[..length - 1]), "unknown credential");
        digest[length - 1] ^= 1;
        refused(by(algorithm, &digest), "unknown credential");
    }
    refused(
        by(-14, &pki.run("dgst -sha1 -binary der")),
        "algorithm -14 is not SHA-2",
    );
}

#[test]
fn id_cred_may_have_several_parameters() {
    let party = Party::self_signed(P256, 1);
    let with = |other: &[u8]| {
        let map = [&[0xa2], other, &party.id_cred(X5chain).as_map()[1..]].concat();
        verify(&party.pinned(), &IdCred::from_map(&map).unwrap(), NOW)
    };
    with(b"\x18\x23\x61u").unwrap();
    with(b"\x64note\xf5").unwrap();
    let kccs = IdCred::from_map(&[0xa1, 14, 0xa0]).unwrap();
    refused(
        verify(&party.pinned(), &kccs, NOW),
        "COSE header parameter 14",
    );
    refused(
        verify(&party.pinned(), &chain(33, &[]), NOW),
        "chain is empty",
    );
}

#[test]
fn a_shared_kid_is_settled_by_the_name() {
    let parties = [(1, "ipn:2.0"), (2, NODE), (3, "ipn:3.0")]
        .map(|(seed, name)| Party::raw(X25519, seed, name, b"k"));
    let mut trust = parties[0].pinned();
    let id = IdCred::from_kid(b"k");
    refused(verify(&trust, &id, Time::Unknown), "it names \"ipn:2.0\"");
    trust.add_known(parties[1].credential.clone());
    assert!(verify(&trust, &id, Time::Unknown).is_err());
    parties[1..]
        .iter()
        .for_each(|party| trust.pin(party.credential.clone()));
    let verified = verify(&trust, &id, Time::Unknown).unwrap();
    assert_eq!(
        verified.identity.public_key(),
        parties[1].credential.public_key()
    );
    refused(
        verify(&trust, &IdCred::from_kid(b"j"), NOW),
        "unknown credential kid 6a",
    );
}

#[test]
fn only_a_raw_key_can_be_given_a_name() {
    let (raw, certified) = (
        Party::raw(P256, 1, "serial 7", b"k"),
        Party::self_signed(P256, 1),
    );
    let mut trust = Trust::new(PROFILE);
    trust.pin_as(raw.credential.clone(), "ipn:7.0");
    trust.pin_as(certified.credential.clone(), "ipn:7.0");
    let as_seven = |id| trust.verify(&id, CredentialKind::ALL, NOW, &|name| name == "ipn:7.0");
    as_seven(raw.id_cred(Kid)).unwrap();
    refused(as_seven(certified.id_cred(X5t)), "another node");
}

#[test]
fn a_claims_set_is_held_to_its_claims() {
    let party = Party::raw(P256, 1, NODE, b"k");
    let ccs = hex::encode(party.credential.to_file());
    let edited = |ccs: String| Credential::parse(&hex::decode(ccs).unwrap());

    // Adds {4: 200, 5: 100}.
    let credential = edited(format!("a4{}0418c8051864", &ccs[2..])).unwrap();
    let (trust, id) = (
        Party {
            credential,
            ..party.clone()
        }
        .pinned(),
        party.id_cred(Kid),
    );
    assert_eq!(
        verify(&trust, &id, Time::Unix(100)).unwrap().not_after,
        Some(199)
    );
    refused(verify(&trust, &id, Time::Unix(99)), "not valid until");
    refused(verify(&trust, &id, Time::Unix(200)), "expired");

    // Replaces y by its sign.
    let odd = party.credential.public_key().as_bytes()[64] & 1;
    let compressed = edited(format!("{}f{}", &ccs[..ccs.len() - 68], 4 + odd)).unwrap();
    assert_eq!(compressed.public_key(), party.credential.public_key());

    refused(edited(ccs.replace("a5010202416b", "a40102")), "no kid");
    refused(
        edited(format!("{}234101", ccs.replace("a50102", "a60102"))),
        "private key",
    );
    refused(edited(ccs.replace("416b2001", "416b2003")), "curve 3");
}

#[test]
fn names_from_a_peer_are_escaped_and_cut_short() {
    let party = Party::raw(X25519, 1, &"\x1b[2J\n\u{202e}".repeat(200), b"k");
    let message = verify(&party.pinned(), &party.id_cred(Kid), NOW)
        .unwrap_err()
        .to_string();
    assert!(
        message.len() < 400 && message.chars().all(|c| c == ' ' || c.is_ascii_graphic()),
        "{message}"
    );
}

/// A natively signed certificate as a CA would issue it: `template` under another issuer's name.
fn natively_issued(template: &Party, issuer: &str, pki: &Pki) -> Vec<u8> {
    let mut cbor = template.identity(C5t).cred()[1..].to_vec();
    cbor.truncate(cbor.len() - 66);
    // The type, a serial of 16 bytes and the algorithm come before the issuer.
    assert_eq!(cbor[19], 0xf6);
    let name = minicbor::to_vec((4, "SE", 8, "Example", 1, issuer)).unwrap();
    cbor.splice(19..20, name);
    pki.write("body", &cbor);
    let signature = pki.run(&format!(
        "pkeyutl -sign -rawin -in body -inkey {issuer}.key"
    ));
    [cbor, vec![0x58, 64], signature].concat()
}

#[test]
#[ignore = "needs openssl"]
fn a_native_certificate_chains_to_an_x509_ca() {
    let pki = Pki::new();
    pki.certify(
        "sub",
        crate::openssl::ED25519,
        "root",
        crate::openssl::CA,
        "",
    );
    let template = Party::native(Ed25519, 1);
    let native = natively_issued(&template, "sub", &pki);
    let sub = pki.party("sub").credential.to_c509().unwrap().to_file();
    let sub = minicbor::Decoder::new(&sub).bytes().unwrap();
    let mut trust = Trust::new(PROFILE);
    trust
        .add_anchors(&pki.party("root").credential.to_c509().unwrap().to_file())
        .unwrap();

    let verified = verify(&trust, &chain(25, &[&native, sub]), in_days(0)).unwrap();
    assert_eq!(verified.identity.cred(), [&[0x8b], &native[..]].concat());

    verify(&trust, &chain(25, &[&native, sub]), Time::Ignore).unwrap();

    // The signature is over the CBOR, and serves for no other type.
    let retyped = [&[3], &native[1..]].concat();
    refused(
        verify(&trust, &chain(25, &[&retyped, sub]), in_days(0)),
        "unknown issuer",
    );
    let mut renumbered = native.clone();
    renumbered[5] ^= 1;
    refused(
        verify(&trust, &chain(25, &[&renumbered, sub]), in_days(0)),
        "bad signature",
    );

    // An ordinary CRL revokes it by its serial number.
    pki.renew(
        "node",
        "sub",
        LEAF,
        &format!("-set_serial 0x{}", hex::encode(&native[2..18])),
    );
    trust
        .add_crls(&pki.crl_with("sub", &["node"], "default_md=default"))
        .unwrap();
    refused(
        verify(&trust, &chain(25, &[&native, sub]), in_days(0)),
        "is revoked",
    );
}

#[test]
#[ignore = "needs openssl"]
fn c509_takes_the_usual_extensions_and_names_the_rest() {
    let pki = Pki::new();
    let convert = |extensions: &str| {
        pki.renew("node", "sub", &format!("{LEAF}{extensions}"), "");
        pki.party("node sub").credential.to_c509()
    };
    convert(
        "authorityKeyIdentifier=keyid,issuer:always
        crlDistributionPoints=URI:http://a.example/1,URI:http://a.example/2
        authorityInfoAccess=OCSP;URI:http://a.example,1.2.3;URI:http://b.example
        issuerAltName=DNS:a.example
        nsComment=unregistered
        certificatePolicies=2.5.29.32.0,@policy
        [policy]\npolicyIdentifier=1.2.3\nCPS=http://a.example\nuserNotice=@notice
        [notice]\nexplicitText=UTF8:hello",
    )
    .unwrap();
    pki.present("node sub", &pki.trusting("root")).unwrap();
    refused(
        convert("tlsfeature=status_request"),
        "extension 38 (OID 1.3.6.1.5.5.7.1.24)",
    );
    refused(
        convert("authorityInfoAccess=OCSP;DNS:a.example"),
        "this form of extension 9",
    );
    // The X.509 forms of such a certificate still serve.
    let party = pki.party("node");
    verify(&party.pinned(), &party.id_cred(X5t), in_days(0)).unwrap();
}
