//! Paths and CRLs that OpenSSL made, in the algorithms that the tests' own maker cannot sign with.

use bp_safe_edhoc::credential::CredentialKind::X5chain;
use bp_safe_edhoc::credential::Trust;

use crate::openssl::{CA, ED25519, LEAF, P256, P384, Pki, RSA, in_days};
use crate::support::{PROFILE, chain, refused, verify};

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
fn openssl_lists_of_two_keys_of_one_ca_revoke_their_own() {
    let (old, new) = (Pki::new(), Pki::new());
    new.write("root.crt", old.read("root.crt"));
    new.write("root.key", old.read("root.key"));
    new.renew("sub", "root", CA, "");
    for pki in [&old, &new] {
        pki.renew("node", "sub", LEAF, "-set_serial 7");
    }
    let named = "crl_extensions=more\n[more]\nauthorityKeyIdentifier=keyid:always";
    for lists in [
        [old.crl("sub", &["node"]), new.crl("sub", &[])].concat(),
        [
            old.crl_with("sub", &["node"], ""),
            new.crl_with("sub", &[], ""),
        ]
        .concat(),
        old.crl_with("sub", &["node"], named),
    ] {
        let mut trust = old.trusting("root");
        trust.add_crls(&lists).unwrap();
        new.present("node sub", &trust).unwrap();
        refused(old.present("node sub", &trust), "is revoked");
    }
}
