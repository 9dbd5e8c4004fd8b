//! Each EDHOC message, given to the state that waits for it.
//!
//! The input is a byte for the step, a byte for the method and suite, then the message. Anyone can
//! encrypt a message_2, so one step takes its plaintext and reaches the parsers behind the cipher.

use std::sync::{Arc, OnceLock};

use bp_safe_crypto::{EphemeralKey, HashAlg, PrivateKey, Secret, XWingKey};
use bp_safe_edhoc::credential::CredentialError;
use bp_safe_edhoc::{
    AwaitingMessage2, AwaitingMessage3, AwaitingMessage4, ConnectionId, Ead, ErrorMessage, IdCred,
    Identity, Message1, Method, PeerIdentity, Role, Session, Suite, kdf,
};
use minicbor::bytes::ByteSlice;

use crate::rng;

/// Suites with SHA-256 and 32-byte keys, on both curves and with both kinds of AEAD.
const SUITES: [i64; 3] = [6, 0, 2];
/// Each of those in every method, and then a hybrid suite in method 0.
const SETUPS: usize = 4 * SUITES.len() + 1;
const KNOWN: &[i64] = &[23];

const PLAINTEXT_2: u8 = 4;
const SAVED_STATE: u8 = 5;

/// A finished handshake, with the states that waited for messages 2, 3 and 4.
struct Handshake {
    suite: Suite,
    initiator: Identity,
    responder: Identity,
    messages: [Vec<u8>; 4],
    states: [Secret; 3],
    /// What a responder without credentials can work out: its G_Y, TH_2 and PRK_2e.
    impostor: (Vec<u8>, Vec<u8>, Secret),
}

fn known(peer: &Identity) -> impl FnOnce(&IdCred) -> Result<PeerIdentity, CredentialError> {
    |_| {
        Ok(PeerIdentity::new(
            peer.cred().to_vec(),
            peer.public_key().clone(),
        ))
    }
}

fn byte_string(content: &[u8]) -> Vec<u8> {
    minicbor::to_vec(<&ByteSlice>::from(content)).unwrap()
}

impl Handshake {
    fn get(choice: u8) -> &'static Self {
        static ALL: [OnceLock<Handshake>; SETUPS] = [const { OnceLock::new() }; SETUPS];
        let index = usize::from(choice) % SETUPS;
        ALL[index].get_or_init(|| {
            Self::new(
                Method::ALL[index % 4],
                Suite::from_id(*SUITES.get(index / 4).unwrap_or(&-24)).unwrap(),
            )
        })
    }

    fn new(method: Method, suite: Suite) -> Self {
        let rng = &mut rng(0);
        let [initiator, responder] = [Role::Initiator, Role::Responder].map(|role| {
            let key = PrivateKey::generate(suite.key_type(method, role), rng).unwrap();
            Identity::new_unchecked(
                IdCred::from_kid(&[role as u8]),
                byte_string(b"cred"),
                Arc::new(key),
            )
        });
        let id = |byte| ConnectionId::new([byte]).unwrap();
        let ead = &[Ead::new(-23, Some(vec![1, 2, 3])), Ead::new(0, None)];

        let (i, m1) = AwaitingMessage2::start(method, &[suite], suite, id(1), ead, rng).unwrap();
        let r = Message1::parse(&m1, KNOWN).unwrap();
        let (r, m2) = r
            .write_message_2(&[suite], &responder, id(0x99), ead, rng)
            .unwrap();
        let (awaiting_2, awaiting_3) = (i.save(), r.save());
        let i = i.read_message_2(&m2, KNOWN, known(&responder)).unwrap();
        let (i, m3) = i.write_message_3(&initiator, ead).unwrap();
        let r = r.read_message_3(&m3, KNOWN, known(&initiator)).unwrap();
        let (_, m4) = r.write_message_4(ead).unwrap();

        // RFC 9528 sections 5.3.2 and 4.1.1.1. G_X follows the method, the suite and its own head.
        let (g_y, g_xy) = if suite.is_hybrid() {
            XWingKey::encapsulate(&m1[5..][..XWingKey::PUBLIC_LEN], rng).unwrap()
        } else {
            let y = EphemeralKey::generate(suite.curve(), rng).unwrap();
            (y.public().to_vec(), y.agree(&m1[4..36]).unwrap())
        };
        let hash = HashAlg::Sha256;
        let th_2 = hash.digest(&[&byte_string(&g_y), &byte_string(&hash.digest(&[&m1]))]);
        let prk_2e = hash.extract(&th_2, g_xy.expose());
        Self {
            suite,
            initiator,
            responder,
            messages: [m1, m2, m3, m4],
            states: [awaiting_2, awaiting_3, i.save()],
            impostor: (g_y, th_2.to_vec(), prk_2e),
        }
    }

    fn encrypt_2(&self, plaintext: &[u8]) -> Option<Vec<u8>> {
        let (g_y, th_2, prk_2e) = &self.impostor;
        let keystream = kdf(HashAlg::Sha256, prk_2e, 0, th_2, plaintext.len()).ok()?;
        let ciphertext = plaintext
            .iter()
            .zip(keystream.expose())
            .map(|(byte, key)| byte ^ key);
        Some(byte_string(
            &g_y.iter().copied().chain(ciphertext).collect::<Vec<u8>>(),
        ))
    }

    /// Gives message 2, 3 or 4 (`step` 1 to 3) to its state. Only the genuine one may pass.
    fn deliver(&self, step: usize, message: &[u8]) {
        let saved = self.states[step - 1].expose();
        let refused = match step {
            1 => (AwaitingMessage2::load(saved).unwrap())
                .read_message_2(message, KNOWN, known(&self.responder))
                .err()
                .map(|rejected| (rejected.state.save(), rejected.error)),
            2 => (AwaitingMessage3::load(saved).unwrap())
                .read_message_3(message, KNOWN, known(&self.initiator))
                .err()
                .map(|rejected| (rejected.state.save(), rejected.error)),
            _ => (AwaitingMessage4::load(saved).unwrap())
                .read_message_4(message, KNOWN)
                .err()
                .map(|rejected| (rejected.state.save(), rejected.error)),
        };
        assert_eq!(refused.is_none(), message == self.messages[step]);
        if let Some((state, error)) = refused {
            assert_eq!(state.expose(), saved, "a refused message changed the state");
            assert!(!error.to_string().contains(char::is_control), "{error:?}");
        }
    }
}

/// Runs one input.
pub fn run(data: &[u8]) {
    let [step, choice, message @ ..] = data else {
        return;
    };
    let handshake = Handshake::get(*choice);
    match step % 6 {
        0 => {
            if let Ok(error) = ErrorMessage::decode(message) {
                ErrorMessage::decode(&error.encode()).unwrap();
            }
            if let Ok(first) = Message1::parse(message, KNOWN) {
                let (suites, c_r) = (&[handshake.suite], ConnectionId::new([]).unwrap());
                _ = first.write_message_2(suites, &handshake.responder, c_r, &[], &mut rng(1));
            }
        }
        PLAINTEXT_2 => handshake
            .encrypt_2(message)
            .iter()
            .for_each(|forged| handshake.deliver(1, forged)),
        SAVED_STATE => {
            _ = (
                AwaitingMessage2::load(message),
                AwaitingMessage3::load(message),
            );
            _ = (AwaitingMessage4::load(message), Session::load(message));
        }
        step => handshake.deliver(step.into(), message),
    }
}

/// The messages and states of every method and suite, error messages, and plaintexts.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for choice in 0..SETUPS as u8 {
        let handshake = Handshake::get(choice);
        let mut add = |step: u8, message: &[u8]| seeds.push([&[step, choice], message].concat());
        (0..)
            .zip(&handshake.messages)
            .for_each(|(step, message)| add(step, message));
        handshake
            .states
            .iter()
            .for_each(|state| add(SAVED_STATE, state.expose()));
        add(choice % 4, &ErrorMessage::WrongSuite(vec![6, 2]).encode());
        add(choice % 4, &ErrorMessage::Unspecified("no".into()).encode());
        for (id_cred, proof_len) in [
            (&b"\x01"[..], 8),
            (b"\x42id", 16),
            (b"\xa1\x18\x22\x82\x2e\x41x", 64),
        ] {
            add(
                PLAINTEXT_2,
                &[
                    b"\x41\x99",
                    id_cred,
                    &byte_string(&vec![1; proof_len]),
                    b"\x36\x41a\x00",
                ]
                .concat(),
            );
        }
    }
    seeds
}
