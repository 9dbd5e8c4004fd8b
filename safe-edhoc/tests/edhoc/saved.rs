//! States across a restart.

use bp_safe_edhoc::{AwaitingMessage2, AwaitingMessage3, AwaitingMessage4, Error, Method, Session};

use crate::support::{KNOWN, Run, every_method_and_suite, suite, unhex};

/// Format 1, for method 3 and suite 6: the three waiting states and the session.
/// Users hold such bytes on disk, so they must load for ever.
const FORMAT_1: [&str; 4] = [
    "01020603582035b10d73a5929ef6e0b19d40cab80cfb46bcf924153f61693dbfec879484658a58200303030303030303030303030303030303030303030303030303030303030303",
    "010306035820e06059810348045c19cab47a4f6bc4b045321a88841700cecf8127c0ec1682595820a6b33701cb64186eb75655395f2a32fc39de65bff36402b62f71e83a0822054858200404040404040404040404040404040404040404040404040404040404040404",
    "0104065820d662e32169c95733980b1cbf41df41ed39092d04fcc2227bf066b312333424115820e42a766a0eaa20dc00dc2db411d21b9bb3978e9a455ebd348512f08dd1af0542",
    "010006582011c5fdcff2785cf0cdb75cea98e259dc34bd8c7b5f4a0bfed10c75059f420795",
];

/// The same for method 0 and suite -24.
const FORMAT_1_HYBRID: [&str; 4] = [
    "010237005820b9714a4631b4419f963db9a3a92f7485573cf0393c3b3fec09032d82391e93f758200303030303030303030303030303030303030303030303030303030303030303",
    "010337005820db6e4f2b027aab8dc6cc71c12cfc7fd7b1ca68c5e74c6d0072b076704183afcd58209a4f5206ef54ac52db5731fbe073291e27e0586dd8e31783e2d333a33dbe6a95",
    "0104375820d12b035fd597d9170d54db11eb499524dde64dd87aad1c0f25c61adb56cc385f58209a4f5206ef54ac52db5731fbe073291e27e0586dd8e31783e2d333a33dbe6a95",
    "0100375820028bc9d3b2617a97e456c39669aa909c4150a0707ebb4bd326ffe59d09260a58",
];

fn save_all(run: &Run) -> [Vec<u8>; 4] {
    let (at_2, at_3, _) = run.until_2();
    let at_4 = run.until_3().0;
    [at_2.save(), at_3.save(), at_4.save(), at_4.session().save()]
        .map(|saved| saved.expose().to_vec())
}

/// Each loaded state must send the same bytes and reach the same key as the one that never stopped.
fn assert_resumes(run: &Run, saved: &[Vec<u8>; 4]) {
    let expected = run.complete();
    let [_, message_2, message_3, message_4] = &expected.messages;

    let state = AwaitingMessage2::load(&saved[0]).unwrap();
    assert_eq!((state.method(), state.suite()), (run.method, run.suite()));
    let state = run.read_2(state, message_2).unwrap();
    assert_eq!(
        &state
            .write_message_3(&run.initiator, &run.ead[2])
            .unwrap()
            .1,
        message_3
    );

    let state = AwaitingMessage3::load(&saved[1]).unwrap();
    assert_eq!((state.method(), state.suite()), (run.method, run.suite()));
    assert_eq!(
        &run.read_3(state, message_3)
            .unwrap()
            .write_message_4(&run.ead[3])
            .unwrap()
            .1,
        message_4
    );

    let state = AwaitingMessage4::load(&saved[2]).unwrap();
    assert_eq!(
        state.read_message_4(message_4, KNOWN).unwrap().0,
        expected.session
    );
    assert_eq!(Session::load(&saved[3]).unwrap(), expected.session);
}

fn load_as(kind: usize, saved: &[u8]) -> Result<(), Error> {
    match kind {
        0 => AwaitingMessage2::load(saved).map(drop),
        1 => AwaitingMessage3::load(saved).map(drop),
        2 => AwaitingMessage4::load(saved).map(drop),
        _ => Session::load(saved).map(drop),
    }
}

#[test]
fn every_state_resumes_in_every_method_and_suite() {
    for run in every_method_and_suite() {
        assert_resumes(&run, &save_all(&run));
    }
}

#[test]
fn format_1_is_frozen() {
    for (method, id, frozen) in [
        (Method::StaticStatic, 6, FORMAT_1),
        (Method::SignSign, -24, FORMAT_1_HYBRID),
    ] {
        let run = Run::new(method, suite(id));
        assert_eq!(save_all(&run).map(hex::encode), frozen);
        assert_resumes(&run, &frozen.map(unhex));
    }
}

#[test]
fn a_responder_keeps_no_ephemeral_key_for_an_initiator_that_signs() {
    for (method, is_kept) in [(Method::SignStatic, false), (Method::StaticSign, true)] {
        let run = Run::new(method, suite(0));
        assert_eq!(run.until_2().1.save().expose().ends_with(&run.y), is_kept);
    }
}

#[test]
fn damaged_foreign_and_newer_states_are_refused() {
    for (kind, saved) in FORMAT_1.map(unhex).into_iter().enumerate() {
        for other in 0..4 {
            assert_eq!(load_as(other, &saved).is_ok(), other == kind);
        }
        assert!((0..saved.len()).all(|len| load_as(kind, &saved[..len]).is_err()));
        assert!(load_as(kind, &[&saved[..], &[0]].concat()).is_err());
        // Suite 24 has longer keys, and there is no suite 7.
        for suite in [&[0x18, 24][..], &[7]] {
            assert!(load_as(kind, &[&saved[..2], suite, &saved[3..]].concat()).is_err());
        }
        assert_eq!(
            load_as(kind, &[&[2], &saved[1..]].concat()),
            Err(Error::UnknownVersion(2))
        );
    }
}
