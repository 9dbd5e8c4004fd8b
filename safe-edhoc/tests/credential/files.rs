//! Keys and certificates as users have them, and ours as OpenSSL sees them.

use bp_safe_edhoc::credential::CredentialKind::{X5chain, X5t};
use bp_safe_edhoc::credential::{
    self, Credential, CredentialError, MAX_FILE_SIZE, parse_private_key, parse_public_key,
    private_key_pem,
};
use bp_safe_edhoc::crypto::{IdentityKey, KeyType, PrivateKey};

use crate::openssl::{CA, ED25519, LEAF, P256, P384, Pki, RSA, X25519, in_days};
use crate::support::{END, NODE, PROFILE, Party, START, chain, refused, rng, verify};

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

/// What editors, mail and copying do to a text file.
fn mangled(clean: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    vec![
        windows.clone().into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        clean.replace('\n', "\r").into(),
        clean.replace('\n', " ").into(),
        clean.replace('\n', "").into(),
        clean.replace('\n', " \t\n\n    ").into(),
        clean.replace('\n', "\u{a0}\n").into(),
        clean.trim_end().into(),
        format!("0 s:Åsa's file\nX509 follows\n{clean}\nthe end").into(),
        [b"caf\xe9\n", clean.as_bytes(), b"\0\x1a"].concat(),
    ]
}

#[test]
fn mangled_text_reads_like_clean_text() {
    let party = Party::self_signed(KeyType::P256, 1);
    let key = text(private_key_pem(&party.key).unwrap().expose().to_vec());
    let certificate = text(party.credential.to_file());
    for clean in [
        format!("{key}{certificate}"),
        format!("{certificate}{certificate}{key}"),
    ] {
        for (index, file) in mangled(&clean).iter().enumerate() {
            assert_eq!(
                parse_private_key(file).unwrap().secret(),
                party.key.secret(),
                "{index}"
            );
            assert_eq!(
                Credential::parse(file).unwrap().fingerprint(),
                party.credential.fingerprint()
            );
        }
    }
}

#[test]
fn binary_reads_also_as_hex_or_bare_base64() {
    let party = Party::self_signed(KeyType::Ed25519, 1);
    let raw = Party::raw(KeyType::X25519, 1, NODE, b"k").credential;
    let pem = text(party.credential.to_file());
    let bare: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    for (file, expected) in [
        (party.der(), &party.credential),
        ([party.der(), b"\r\n".to_vec()].concat(), &party.credential),
        (bare.into(), &party.credential),
        (
            format!("{}\n", hex::encode_upper(party.der())).into(),
            &party.credential,
        ),
        (
            format!("\u{feff} {}\r\n", hex::encode(raw.to_file())).into(),
            &raw,
        ),
    ] {
        assert_eq!(
            Credential::parse(&file).unwrap().fingerprint(),
            expected.fingerprint()
        );
    }
}

#[test]
fn pem_inside_a_der_certificate_is_only_text() {
    let inner = Party::self_signed(KeyType::Ed25519, 1);
    let name = text(inner.credential.to_file());
    let outer =
        credential::self_signed(&PROFILE, &name, &*inner.key, START..=END, &mut rng(2)).unwrap();
    let der = Party {
        credential: outer.clone(),
        ..inner
    }
    .der();
    assert_eq!(
        Credential::parse(&der).unwrap().fingerprint(),
        outer.fingerprint()
    );
}

#[test]
fn the_wrong_file_is_named_for_what_it_is() {
    let (one, two) = (
        Party::self_signed(KeyType::P256, 1),
        Party::self_signed(KeyType::P256, 2),
    );
    let [key, other_key] =
        [&one, &two].map(|party| private_key_pem(&party.key).unwrap().expose().to_vec());
    let pem = text(one.credential.to_file());
    let request = credential::signing_request(&PROFILE, NODE, &*one.key).unwrap();
    let both = [one.credential.to_file(), two.credential.to_file()].concat();
    let mut lines: Vec<_> = pem.lines().collect();
    lines.remove(3);

    refused(Credential::parse(b""), "found nothing");
    refused(
        Credential::parse(b"node = \"ipn:1.0\"\n"),
        "not PEM, DER or CBOR",
    );
    refused(Credential::parse(&key), "found a private key");
    refused(
        Credential::parse(request.as_bytes()),
        "a CA has yet to sign",
    );
    refused(Credential::parse(&pem.as_bytes()[..200]), "cut short");
    refused(
        Credential::parse(pem.replacen("\nM", "\n*", 1).as_bytes()),
        "not valid Base64",
    );
    refused(
        Credential::parse(lines.join("\n").as_bytes()),
        "PEM block 1 is damaged",
    );
    refused(
        Credential::parse(&vec![b' '; MAX_FILE_SIZE + 1]),
        "larger than 16 MiB",
    );
    refused(
        Credential::parse(&[0x30, 0].repeat(70_000)),
        "more than 65536 objects",
    );
    refused(Credential::parse(&both), "found 2 credentials");
    assert_eq!(Credential::parse_all(&both).unwrap().len(), 2);
    refused(parse_private_key(pem.as_bytes()), "found a certificate");
    refused(
        parse_private_key(&[key, other_key].concat()),
        "one private key, but found 2",
    );
    assert_eq!(
        one.credential.identity(X5t, two.key).unwrap_err(),
        CredentialError::KeyMismatch
    );
}

#[test]
#[ignore = "needs openssl"]
fn keys_pass_both_ways_in_every_form() {
    let pki = Pki::empty();
    for algorithm in [P256, P384, ED25519, X25519] {
        pki.run(&format!("genpkey {algorithm} -out key"));
        let public = pki.run("pkey -in key -pubout");
        let expected = parse_public_key(&public).unwrap();
        let mut commands = vec![
            "pkey",
            "pkey -text",
            "pkey -outform DER",
            "pkcs8 -topk8 -nocrypt -outform DER",
        ];
        if algorithm.contains("curve") {
            commands.extend([
                "ec",
                "ec -outform DER",
                "ec -no_public",
                "ec -conv_form compressed",
            ]);
        }
        for command in commands {
            let key = parse_private_key(&pki.run(&format!("{command} -in key"))).unwrap();
            assert_eq!(*key.public_key(), expected, "{command}");
        }
        let ours = private_key_pem(&parse_private_key(&pki.read("key")).unwrap()).unwrap();
        pki.write("ours", ours.expose());
        assert_eq!(pki.run("pkey -in ours -check -noout"), b"Key is valid\n");
        assert_eq!(pki.run("pkey -in ours -pubout"), public);
    }
    let with_parameters = pki.run("ecparam -name prime256v1 -genkey");
    assert!(with_parameters.starts_with(b"-----BEGIN EC PARAMETERS"));
    parse_private_key(&with_parameters).unwrap();
}

#[test]
#[ignore = "needs openssl"]
fn keys_that_cannot_serve_are_refused_with_the_fix() {
    let pki = Pki::new();
    pki.certify("rsa", RSA, "root", LEAF, "");
    let secret = "-passout pass:secret";
    for (command, words) in [
        (
            format!("pkey -in node.key -aes256 {secret}"),
            "openssl pkey -in",
        ),
        (format!("ec -in node.key -aes256 {secret}"), "is encrypted"),
        (
            format!("pkcs8 -topk8 -in node.key -outform DER {secret}"),
            "is encrypted",
        ),
        (
            format!("pkcs12 -export -in node.crt -inkey node.key {secret}"),
            "openssl pkcs12",
        ),
        (
            "pkey -in rsa.key".into(),
            "the key is RSA, and must be P-256",
        ),
        ("rsa -in rsa.key -traditional".into(), "openssl genpkey"),
        ("genpkey -algorithm ED448".into(), "Ed448"),
        ("ecparam -name secp521r1 -genkey".into(), "P-521"),
        (
            "ecparam -name brainpoolP256r1 -genkey".into(),
            "curve 1.3.36.3.3.2.8.1.1.7",
        ),
        (
            "ec -in node.key -param_enc explicit".into(),
            "not given by name",
        ),
        (
            "pkey -in node.key -pubout".into(),
            "found a bare public key",
        ),
    ] {
        refused(parse_private_key(&pki.run(&command)), words);
    }
    refused(Credential::parse(&pki.read("rsa.crt")), "the key is RSA");
    refused(
        Credential::parse(&pki.run("crl2pkcs7 -nocrl -certfile node.crt")),
        "openssl pkcs7",
    );
}

#[test]
#[ignore = "needs openssl"]
fn a_chain_is_sent_in_order_and_without_its_root() {
    let pki = Pki::new();
    pki.issue("stranger", "root", CA);
    pki.write("dump.crt", pki.run("x509 -in node.crt -text"));
    let expected = chain(33, &[&pki.der("node"), &pki.der("sub")]);
    for files in [
        "node.crt sub.crt",
        "root.crt sub.crt dump.crt",
        "sub.crt node.key stranger.crt node.crt root.crt sub.crt",
    ] {
        let credential = Credential::parse(&pki.read(files)).unwrap();
        assert_eq!(credential.to_file(), pki.read("node.crt sub.crt"));
        assert_eq!(
            Party {
                credential,
                ..pki.party("node")
            }
            .id_cred(X5chain),
            expected
        );
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_plain_self_signed_certificate_can_be_pinned() {
    let pki = Pki::empty();
    // By default this marks the certificate as a CA.
    pki.run(
        "req -x509 -newkey ed25519 -noenc -keyout node.key -out node.crt -subj / \
         -addext subjectAltName=critical,otherName:1.3.6.1.5.5.7.8.11;IA5STRING:ipn:1.0",
    );
    let party = pki.party("node");
    verify(&party.pinned(), &party.id_cred(X5t), in_days(0)).unwrap();
}

#[test]
#[ignore = "needs openssl"]
fn openssl_accepts_our_certificates_and_requests() {
    let pki = Pki::new();
    for key_type in [KeyType::P256, KeyType::P384, KeyType::Ed25519] {
        let party = Party::self_signed(key_type, 1);
        pki.write("own.crt", party.credential.to_file());
        pki.run(&format!(
            "verify -x509_strict -check_ss_sig -attime {START} -CAfile own.crt own.crt"
        ));
        let dump = text(pki.run("x509 -in own.crt -noout -text"));
        for part in [
            "Nov 14 22:13:20 2023",
            "May 22 14:13:20 2052",
            "CA:FALSE",
            "Digital Signature",
            NODE,
        ] {
            assert!(dump.contains(part), "{part} is not in {dump}");
        }

        pki.write("own.key", private_key_pem(&party.key).unwrap().expose());
        pki.write(
            "own.csr",
            credential::signing_request(&PROFILE, NODE, &*party.key).unwrap(),
        );
        // This checks the request's signature.
        pki.run(
            "x509 -req -in own.csr -CA sub.crt -CAkey sub.key -copy_extensions copy -out own.crt",
        );
        pki.run("verify -x509_strict -CAfile root.crt -untrusted sub.crt own.crt");
        pki.present("own sub", &pki.trusting("root")).unwrap();
    }
    let key = PrivateKey::generate(KeyType::X25519, &mut rng(1)).unwrap();
    refused(
        credential::signing_request(&PROFILE, NODE, &key),
        "X25519 key cannot sign",
    );
}
