//! Suite negotiation and the error message (RFC 9528 section 6).

use bp_safe_edhoc::limits::{MAX_ERROR_TEXT_LEN, MAX_SUITES};
use bp_safe_edhoc::{AwaitingMessage2, Error, ErrorMessage, Message1, Method, Suite};

use crate::support::{KNOWN, OneKey, Run, suite, unhex};

fn message_1(preference: &[Suite], selected: Suite) -> Result<Vec<u8>, Error> {
    let rng = &mut OneKey::new(&vec![3; selected.curve().key_len()]);
    let c_i = bp_safe_edhoc::ConnectionId::new([])?;
    Ok(AwaitingMessage2::start(Method::SignSign, preference, selected, c_i, &[], rng)?.1)
}

/// Retries as an application would. Gives the agreed suite and the number of attempts.
fn negotiate(preference: &[Suite], supported: &[Suite]) -> (Option<Suite>, usize) {
    let mut tried = Vec::new();
    let mut next = Some(preference[0]);
    while let Some(selected) = next {
        tried.push(selected);
        let parsed = Message1::parse(&message_1(preference, selected).unwrap(), &[]).unwrap();
        match parsed.check_suites(supported) {
            Ok(agreed) => return (Some(agreed), tried.len()),
            Err(error) => {
                next = ErrorMessage::decode(&error.encode())
                    .unwrap()
                    .next_suite(preference, &tried)
            }
        }
    }
    (None, tried.len())
}

#[test]
fn any_two_lists_end_on_the_initiators_best_common_suite_within_one_retry() {
    let subsets = || {
        (1..16).map(|mask| {
            (0..4)
                .filter(move |bit| mask >> bit & 1 == 1)
                .map(|bit| suite([4, 0, 6, 1][bit]))
        })
    };
    for preference in subsets().map(Vec::from_iter) {
        for supported in subsets().map(|subset| Vec::from_iter(subset.rev())) {
            let best = preference
                .iter()
                .copied()
                .find(|suite| supported.contains(suite));
            let attempts = if best.is_none_or(|best| best == preference[0]) {
                1
            } else {
                2
            };
            assert_eq!(negotiate(&preference, &supported), (best, attempts));
        }
    }
}

#[test]
fn a_forged_error_2_cannot_downgrade_or_loop() {
    let both = [suite(4), suite(0)];
    let forged = ErrorMessage::WrongSuite(vec![0]);
    assert_eq!(forged.next_suite(&both, &both[..1]), Some(both[1]));
    assert_eq!(forged.next_suite(&both, &both), None);

    let run = Run::quick();
    let parsed = Message1::parse(&message_1(&both, both[1]).unwrap(), &[]).unwrap();
    let refusal = ErrorMessage::WrongSuite(vec![4, 0]);
    assert_eq!(parsed.check_suites(&both), Err(refusal.clone()));
    let rng = &mut OneKey::new(&run.y);
    let error = parsed
        .write_message_2(&both, &run.responder, run.c_r, &[], rng)
        .unwrap_err();
    assert_eq!(error.to_message(), Some(refusal));
    assert!(rng.is_unused());
}

#[test]
fn a_preferred_suite_struck_from_message_1_is_noticed() {
    let run = Run {
        suites: vec![suite(4), suite(0)],
        ..Run::quick()
    };
    let (initiator, honest) = run.message_1();
    let edited = [&[0, 0], honest.strip_prefix(&[0, 0x82, 4, 0]).unwrap()].concat();
    let (_, message_2) = run.answer(&edited).unwrap();
    let rejected = run.read_2(initiator, &message_2).unwrap_err();
    run.read_2(rejected.state, &run.answer(&honest).unwrap().1)
        .unwrap();
}

#[test]
fn suites_i_ends_at_the_selected_suite() {
    let preference = [6, 0, 24, 1].map(suite);
    for (selected, start) in [(6, "000658"), (0, "0082060058"), (24, "00830600181858")] {
        assert!(
            message_1(&preference, suite(selected))
                .unwrap()
                .starts_with(&unhex(start))
        );
    }
    assert_eq!(
        message_1(&preference, suite(2)),
        Err(Error::SuiteNotListed(suite(2)))
    );
}

#[test]
fn unknown_suites_are_skipped_or_answered_with_error_2() {
    let run = Run::quick();
    let with_suites = |suites: &str| {
        [
            unhex(&format!("00{suites}")),
            run.message_1().1[2..].to_vec(),
        ]
        .concat()
    };
    run.answer(&with_suites("8337181900")).unwrap();
    run.answer(&with_suites(&format!(
        "9840{}00",
        "37".repeat(MAX_SUITES - 1)
    )))
    .unwrap();

    let error = run.answer(&with_suites("1819")).unwrap_err();
    assert_eq!(
        error,
        Error::WrongSuite {
            offered: vec![25],
            supported: vec![0]
        }
    );
    for too_many in [
        format!("9841{}00", "37".repeat(MAX_SUITES)),
        "9bffffffffffffffff".into(),
    ] {
        assert!(matches!(
            Message1::parse(&with_suites(&too_many), KNOWN),
            Err(Error::TooLarge { .. })
        ));
    }
}

#[test]
fn error_messages_have_the_form_of_section_6() {
    let cases = [
        (ErrorMessage::Unspecified("no".into()), "01626e6f"),
        (ErrorMessage::WrongSuite(vec![6]), "0206"),
        (ErrorMessage::WrongSuite(vec![24, 2]), "0282181802"),
        (ErrorMessage::UnknownCredential, "03f5"),
        (ErrorMessage::Other(-1), "20f6"),
    ];
    for (message, wire) in cases {
        assert_eq!(hex::encode(message.encode()), wire);
        assert_eq!(ErrorMessage::decode(&unhex(wire)), Ok(message));
    }
    assert_eq!(
        ErrorMessage::decode(&unhex("00a10180")),
        Ok(ErrorMessage::Other(0))
    );
    for bad in [
        "", "01", "014161", "0161ff", "028106", "0280", "03f4", "03f500", "04", "04ff", "0481",
    ] {
        assert!(ErrorMessage::decode(&unhex(bad)).is_err(), "{bad}");
    }
    for forbidden in [
        ErrorMessage::Other(0),
        ErrorMessage::Other(2),
        ErrorMessage::WrongSuite(vec![]),
    ] {
        assert!(matches!(
            ErrorMessage::decode(&forbidden.encode()),
            Ok(ErrorMessage::Unspecified(_))
        ));
    }
}

#[test]
fn a_peers_text_is_cut_short_and_escaped() {
    let long = [&unhex("01790bb8"), "€".repeat(1000).as_bytes()].concat();
    assert_eq!(
        ErrorMessage::decode(&long),
        Ok(ErrorMessage::Unspecified(
            "€".repeat(MAX_ERROR_TEXT_LEN / 3)
        ))
    );
    let message = ErrorMessage::Unspecified("a\n\u{1b}[2J\u{202e}".into());
    assert_eq!(message.to_string(), r#""a\n\u{1b}[2J\u{202e}""#);
}

#[test]
fn an_error_message_is_reported_and_never_answered() {
    let run = Run::quick();
    let (at_2, at_3, _) = run.until_2();
    let errors = [
        run.read_2(at_2, &[3, 0xf5]).unwrap_err().error,
        run.read_3(at_3, &[3, 0xf5]).unwrap_err().error,
        run.until_3()
            .0
            .read_message_4(&[3, 0xf5], KNOWN)
            .unwrap_err()
            .error,
    ];
    for error in errors {
        assert_eq!(
            (error.to_message(), error),
            (None, Error::Peer(ErrorMessage::UnknownCredential))
        );
    }
}
