//! The hybrid suites, in which X-Wing takes the place of Diffie-Hellman.

use bp_safe_edhoc::crypto::{self, AeadAlg, HashAlg, KeyType, XWingKey};
use bp_safe_edhoc::{AwaitingMessage2, Error, ErrorMessage, Message1, Method, Role, kdf};

use crate::support::{OneKey, Run, suite, unhex};

/// Where G_X is in a message_1 that lists one suite, and G_Y in message_2.
const G_X: usize = 5;
const G_Y: usize = 3;

fn run() -> Run {
    Run::new(Method::SignSign, suite(-24))
}

#[test]
fn the_suites_differ_only_in_their_signature() {
    for (id, key_type) in [(-24, KeyType::P256), (-23, KeyType::Ed25519)] {
        let suite = suite(id);
        assert_eq!(suite.key_type(Method::SignSign, Role::Initiator), key_type);
        assert_eq!(suite.app_aead(), AeadAlg::A256Gcm);
        assert_eq!(suite.app_hash(), HashAlg::Sha256);
    }
}

#[test]
fn g_x_is_the_key_g_y_the_ciphertext_and_g_xy_their_secret() {
    let run = run();
    let [message_1, message_2, ..] = run.complete().messages;
    let key = XWingKey::from_secret(&run.x[..].into()).unwrap();
    assert_eq!(message_1[..G_X], unhex("00375904c0"));
    assert_eq!(&message_1[G_X..][..1216], key.public());

    let (g_y, ciphertext_2) = message_2[G_Y..].split_at(1120);
    let hash = HashAlg::Sha256;
    let h_message_1 = hash.digest(&[&message_1]);
    let th_2 = hash.digest(&[&unhex("590460"), g_y, &unhex("5820"), &h_message_1]);
    let prk_2e = hash.extract(&th_2, key.decapsulate(g_y).unwrap().expose());
    let keystream = kdf(hash, &prk_2e, 0, &th_2, ciphertext_2.len()).unwrap();
    let plaintext = ciphertext_2.iter().zip(keystream.expose());
    let plaintext: Vec<u8> = plaintext.map(|(byte, key)| byte ^ key).collect();
    // C_R, the responder's kid, and the head of its signature.
    assert_eq!(plaintext[..5], unhex("4118025840"));
}

#[test]
fn no_other_method_can_select_them() {
    let run = run();
    let suites = [run.suite()];
    for &method in &Method::ALL[1..] {
        let refusal = Error::WrongMethod {
            method,
            suite: run.suite(),
        };
        let (c_i, rng) = (run.c_i.clone(), &mut OneKey::new(&run.x));
        let started = AwaitingMessage2::start(method, &suites, suites[0], c_i, &[], rng);
        assert_eq!(started.unwrap_err(), refusal);

        let (state, mut message_1) = run.message_1();
        message_1[0] = method.id() as u8;
        assert_eq!(run.answer(&message_1).unwrap_err(), refusal);
        let parsed = Message1::parse(&message_1, &[7]).unwrap();
        assert_eq!(parsed.check_suites(&suites).err(), refusal.to_message());

        let mut saved = state.save().expose().to_vec();
        saved[3] = method.id() as u8;
        assert_eq!(AwaitingMessage2::load(&saved).unwrap_err(), refusal);
    }
}

#[test]
fn a_preferred_hybrid_suite_is_noticed_in_every_method() {
    let both = [suite(-24), suite(2)];
    for &method in Method::ALL {
        let run = Run {
            suites: both.to_vec(),
            ..Run::new(method, both[1])
        };
        let parsed = Message1::parse(&run.message_1().1, &[7]).unwrap();
        let refusal = ErrorMessage::WrongSuite(vec![-24, 2]);
        assert_eq!(parsed.check_suites(&both), Err(refusal));
        assert_eq!(parsed.check_suites(&both[1..]), Ok(both[1]));
    }
}

#[test]
fn a_key_of_the_wrong_length_or_form_is_refused() {
    let run = run();
    let message_1 = run.message_1().1;
    let key = &message_1[G_X..][..1216];
    let refusal = |g_x: &[u8]| {
        let head = (g_x.len() as u16).to_be_bytes();
        let message = [&[0, 0x37, 0x59], &head[..], g_x, &[0x0a]].concat();
        run.answer(&message).unwrap_err()
    };
    for g_x in [&key[..1184], &key[1..], &[key, &[0]].concat()] {
        assert!(matches!(
            refusal(g_x),
            Error::Malformed { field: "G_X", .. }
        ));
    }
    assert_eq!(
        refusal(&[&[0xff; 3], &key[3..]].concat()),
        crypto::Error::InvalidEncapsulationKey.into()
    );
    assert_eq!(
        refusal(&[&key[..1184], &[0; 32]].concat()),
        crypto::Error::InvalidPublicKey(KeyType::X25519).into()
    );
}

#[test]
fn a_changed_or_short_ciphertext_is_refused_and_the_genuine_one_still_passes() {
    let run = run();
    let (mut state, _, message_2) = run.until_2();
    let flipped = [0, 1087, 1088, 1119].map(|position| {
        let mut forged = message_2.clone();
        forged[G_Y + position] ^= 0x80;
        forged
    });
    let short = [&unhex("59045f"), &message_2[G_Y..][..1119]].concat();
    let mut of_small_order = message_2.clone();
    of_small_order[G_Y + 1088..][..32].fill(0);
    for forged in flipped.into_iter().chain([short, of_small_order]) {
        state = run.read_2(state, &forged).unwrap_err().state;
    }
    run.read_2(state, &message_2).unwrap();
}
