//! Input that must be refused, by name, leaving the waiting state usable.

use std::fmt::Debug;
use std::sync::Arc;

use bp_safe_edhoc::credential::CredentialError;
use bp_safe_edhoc::crypto::{self, IdentityKey, KeyType, PublicKey, Secret};
use bp_safe_edhoc::limits::MAX_MESSAGE_LEN;
use bp_safe_edhoc::{
    ConnectionId, Ead, Error, ErrorMessage, IdCred, Identity, Message1, Method, PeerIdentity,
    Rejected, Role,
};

use crate::support::{KNOWN, Run, as_peer, filled_identity, suite, trust, unhex};

/// Has `read` refuse `message` with each byte changed, cut at each length, and extended. Then the
/// intact message must still pass.
fn survives_damage<S: Debug, T: Debug>(
    mut state: S,
    message: &[u8],
    read: impl Fn(S, &[u8]) -> Result<T, Rejected<S>>,
) {
    for at in 0..=message.len() {
        let mut changed = message.to_vec();
        match changed.get_mut(at) {
            Some(byte) => *byte ^= 1 << (at % 8),
            None => changed.push(0),
        }
        state = read(state, &changed).unwrap_err().state;
        state = read(state, &message[..at.min(message.len() - 1)])
            .unwrap_err()
            .state;
    }
    read(state, message).unwrap();
}

#[test]
fn damaged_messages_are_refused_and_the_good_one_still_passes() {
    for (method, id) in [
        (Method::SignSign, 0),
        (Method::StaticStatic, 2),
        (Method::SignStatic, 6),
        (Method::StaticSign, 4),
    ] {
        let run = Run::new(method, suite(id));
        let (state, _, message) = run.until_2();
        survives_damage(state, &message, |state, message| run.read_2(state, message));
        let (_, state, message) = run.until_3();
        survives_damage(state, &message, |state, message| run.read_3(state, message));
        let (state, _, message) = run.until_4();
        survives_damage(state, &message, |state, message| {
            state.read_message_4(message, KNOWN)
        });
    }
}

#[test]
fn a_changed_message_1_never_leads_to_a_session() {
    let run = Run::quick();
    let (mut state, message_1) = run.message_1();
    let mut answered = 0;
    for bit in 0..message_1.len() * 8 {
        let mut changed = message_1.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        if let Ok((_, message_2)) = run.answer(&changed) {
            state = run.read_2(state, &message_2).unwrap_err().state;
            answered += 1;
        }
    }
    assert!(answered >= 256, "every G_X is an X25519 key");
}

#[test]
fn messages_of_another_step_or_session_are_refused() {
    let run = Run::new(Method::StaticStatic, suite(6));
    let [_, two, three, four] = run.complete().messages;
    let [_, other_2, other_3, other_4] = Run {
        x: vec![9; 32],
        ..run.clone()
    }
    .complete()
    .messages;
    for message in [&other_2, &three, &four] {
        assert!(run.read_2(run.until_2().0, message).is_err());
    }
    for message in [&two, &other_3, &four] {
        assert_eq!(
            run.read_3(run.until_2().1, message).unwrap_err().error,
            Error::Decryption(3)
        );
    }
    for message in [&two, &three, &other_4] {
        assert_eq!(
            run.until_3()
                .0
                .read_message_4(message, KNOWN)
                .unwrap_err()
                .error,
            Error::Decryption(4)
        );
    }
}

#[test]
fn faults_in_message_1_are_named() {
    let g_x = format!("5820{}", "09".repeat(32));
    let cases = [
        (String::new(), "METHOD is missing or cut short"),
        (format!("0400{g_x}0e"), "EDHOC method 4 is not defined"),
        (format!("2000{g_x}0e"), "EDHOC method -1 is not defined"),
        (
            format!("180000{g_x}0e"),
            "METHOD is not deterministically encoded",
        ),
        (
            format!("1bffffffffffffffff00{g_x}0e"),
            "METHOD is not a 64-bit integer",
        ),
        (
            format!("008100{g_x}0e"),
            "SUITES_I is an array of fewer than two suites",
        ),
        (
            format!("009f0600ff{g_x}0e"),
            "SUITES_I is not deterministically encoded",
        ),
        (
            format!("00005900{}0e", &g_x[2..]),
            "G_X is not deterministically encoded",
        ),
        (
            "00005bffffffffffffffff".into(),
            "G_X is missing or cut short",
        ),
        (
            "000041090e".into(),
            "G_X has the wrong length for the selected cipher suite",
        ),
        (
            format!("00005820{}0e", "00".repeat(32)),
            "the public key is not a valid X25519 point",
        ),
        (format!("0000{g_x}"), "C_I is missing or cut short"),
        (format!("0000{g_x}410e"), "C_I must be sent as an integer"),
        (
            format!("0000{g_x}1818"),
            "C_I is an integer outside -24 to 23",
        ),
        (
            format!("0000{g_x}0e40"),
            "ead_label is not a 64-bit integer",
        ),
        (
            format!("0000{g_x}0e0742ff"),
            "ead_value is missing or cut short",
        ),
        (
            format!("0000{g_x}0e3b7fffffffffffffff"),
            "critical EAD item -9223372036854775808 is not understood",
        ),
    ];
    let run = Run::quick();
    for (message, expected) in cases {
        let error = run.answer(&unhex(&message)).unwrap_err();
        assert_eq!(
            error.to_message(),
            Some(ErrorMessage::Unspecified(expected.into()))
        );
    }
}

#[test]
fn a_refused_message_1_can_still_be_answered() {
    let run = Run::quick();
    let good = run.message_1().1;
    for refused in [[&[4], &good[1..]].concat(), [&good[..], &[0x27]].concat()] {
        assert!(Message1::parse(&refused, KNOWN).is_err());
        assert_eq!(Message1::find_c_i(&refused).as_ref(), Some(&run.c_i));
    }
    assert_eq!(Message1::find_c_i(&good[..36]), None);
}

#[test]
fn oversized_input_is_refused() {
    let run = Run::quick();
    let huge = vec![0; MAX_MESSAGE_LEN + 1];
    let (at_2, at_3, _) = run.until_2();
    let errors = [
        Message1::parse(&huge, KNOWN).unwrap_err(),
        run.read_2(at_2, &huge).unwrap_err().error,
        run.read_3(at_3, &huge).unwrap_err().error,
        ErrorMessage::decode(&huge).unwrap_err(),
        ConnectionId::decode(&[&[0x59, 1, 0], &huge[..256]].concat()).unwrap_err(),
    ];
    assert!(
        errors
            .iter()
            .all(|error| matches!(error, Error::TooLarge { .. })),
        "{errors:?}"
    );
}

#[test]
fn header_maps_are_checked_at_any_depth() {
    let deep = [vec![0xa1, 1], vec![0x81; 200_000], vec![0]].concat();
    assert_eq!(IdCred::from_map(&deep).unwrap().as_map(), deep);
    assert!(IdCred::from_map(&deep[..deep.len() - 1]).is_err());
    let bad = [
        "",
        "80",
        "a10401",
        "a201000100",
        "a1410100",
        "a1010000",
        "bf0100ff",
        "a101811800",
        "a101ff",
        "a101d80100",
        "a101f800",
        "a1011c",
        "bbffffffffffffffff",
        "a101bbffffffffffffffff",
    ];
    for map in bad {
        assert!(
            matches!(IdCred::from_map(&unhex(map)), Err(Error::Malformed { .. })),
            "{map}"
        );
    }
}

#[test]
fn an_unknown_critical_item_is_refused_in_every_message() {
    let critical_in = |number: usize| {
        let mut run = Run::quick();
        run.ead[number - 1].push(Ead::new(-8, None));
        run
    };
    let run = Run::quick();
    let (at_2, _, message_2) = critical_in(2).until_2();
    let (_, at_3, message_3) = critical_in(3).until_3();
    let (at_4, _, message_4) = critical_in(4).until_4();
    let errors = [
        run.answer(&critical_in(1).message_1().1).unwrap_err(),
        run.read_2(at_2, &message_2).unwrap_err().error,
        run.read_3(at_3, &message_3).unwrap_err().error,
        at_4.read_message_4(&message_4, KNOWN).unwrap_err().error,
    ];
    assert_eq!(errors, [(); 4].map(|()| Error::CriticalEad(-8)));
}

#[test]
fn the_wrong_key_or_credential_does_not_authenticate() {
    /// The right credential with another key, and the right key in another credential.
    fn mistaken(identity: &Identity) -> [PeerIdentity; 2] {
        let other = filled_identity(identity.key_type(), 9);
        [(identity, &other), (&other, identity)]
            .map(|(cred, key)| PeerIdentity::new(cred.cred().to_vec(), key.public_key().clone()))
    }
    for method in Method::ALL {
        let run = Run::new(*method, suite(0));
        let [_, message_2, message_3, _] = run.complete().messages;
        for peer in mistaken(&run.responder) {
            let rejected = run
                .until_2()
                .0
                .read_message_2(&message_2, KNOWN, |_| Ok(peer))
                .unwrap_err();
            assert_eq!(rejected.error, Error::Authentication(Role::Responder));
        }
        for peer in mistaken(&run.initiator) {
            let rejected = run
                .until_2()
                .1
                .read_message_3(&message_3, KNOWN, |_| Ok(peer))
                .unwrap_err();
            assert_eq!(rejected.error, Error::Authentication(Role::Initiator));
        }
    }
}

#[test]
fn only_an_unknown_credential_gives_error_3_and_no_error_quotes_one() {
    let run = Run::quick();
    let (state, _, message_2) = run.until_2();
    let rejected = state
        .read_message_2(&message_2, KNOWN, trust(&run.initiator))
        .unwrap_err();
    assert_eq!(rejected.c_r, Some(run.c_r.clone()));
    assert_eq!(
        rejected.error.to_message(),
        Some(ErrorMessage::UnknownCredential)
    );

    let cause = CredentialError::Revoked("the lander's certificate".into());
    let error = rejected
        .state
        .read_message_2(&message_2, KNOWN, |_| Err(cause.clone()))
        .unwrap_err()
        .error;
    assert_eq!(error, Error::Credential(cause));
    assert_eq!(
        error.to_message(),
        Some(ErrorMessage::Unspecified(
            "the credential is revoked".into()
        ))
    );
}

#[test]
fn in_suite_6_a_p256_key_signs_but_is_no_static_key() {
    let run = Run::new(Method::StaticStatic, suite(6));
    let p256 = filled_identity(KeyType::P256, 2);
    let wrong = |role| Error::WrongKeyType {
        role,
        suite: suite(6),
        expected: KeyType::X25519,
        actual: KeyType::P256,
    };

    let misconfigured = Run {
        responder: p256.clone(),
        ..run.clone()
    };
    assert_eq!(
        misconfigured.answer(&run.message_1().1).unwrap_err(),
        wrong(Role::Responder)
    );
    let (state, _, message_2) = run.until_2();
    let rejected = state
        .read_message_2(&message_2, KNOWN, |_| Ok(as_peer(&p256)))
        .unwrap_err();
    assert_eq!(rejected.error, wrong(Role::Responder));
    let initiator = run.read_2(rejected.state, &message_2).unwrap();
    assert_eq!(
        initiator.write_message_3(&p256, &[]).unwrap_err(),
        wrong(Role::Initiator)
    );
}

/// A key in a device that signs in the wrong format and cannot agree.
#[derive(Debug)]
struct FaultyDevice(PublicKey);

impl IdentityKey for FaultyDevice {
    fn public_key(&self) -> &PublicKey {
        &self.0
    }

    fn sign(&self, _: &[u8]) -> Result<Vec<u8>, crypto::Error> {
        Ok(vec![0x30; 71])
    }

    fn agree(&self, _: &[u8]) -> Result<Secret, crypto::Error> {
        Err(crypto::Error::Provider("slot 3 is locked".into()))
    }
}

#[test]
fn a_failing_key_provider_is_reported_locally_only() {
    for (method, cause) in [
        (Method::SignSign, "not DER"),
        (Method::StaticStatic, "slot 3"),
    ] {
        let mut run = Run::new(method, suite(2));
        let device = Arc::new(FaultyDevice(run.responder.public_key().clone()));
        run.responder = Identity::new_unchecked(IdCred::from_kid(b"k"), vec![0], device);
        let error = run.answer(&run.message_1().1).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(
            error.to_message(),
            Some(ErrorMessage::Unspecified("internal error".into()))
        );
    }
}
