//! Unauthenticated input changes nothing that is established, and costs little.

use std::time::Duration;

use bp_safe_core::sim::harness::{Checked, Fate, Flow, Request, Side};
use bp_safe_core::{Dropped, Pdu, Start};

use crate::support::cbor::{cbor, encode};
use crate::support::puppet::Puppet;
use crate::support::{Lab, OWLT, RTT, SA, configs};

/// Well-formed message_1 PDUs that differ in their connection identifier and ephemeral key.
fn forgeries() -> impl Iterator<Item = Vec<u8>> {
    let (_, template) = Puppet::message_1(b"forged..", &[]);
    (0u32..).map(move |number| {
        let mut pdu = template.clone();
        for start in [10, pdu.len() - 4] {
            pdu[start..start + 4].copy_from_slice(&number.to_be_bytes());
        }
        pdu
    })
}

/// Sends B `count` forgeries within one round trip, beside `meanwhile`. Gives the number of replies.
fn flood(
    lab: &mut Lab,
    count: usize,
    mut meanwhile: impl FnMut(&mut Lab) -> Checked,
) -> Checked<usize> {
    let (before, mut forgeries) = (lab.sent().len(), forgeries());
    let source = lab.config(Side::A).endpoint();
    for _ in 0..100 {
        let batch = forgeries.by_ref().take(count / 100);
        lab.act(Side::B, |engine, now, _| {
            batch.for_each(|pdu| drop(engine.handle_pdu(now, &source, &pdu)))
        })?;
        meanwhile(lab)?;
        lab.run_for(RTT / 100)?;
        let status = lab.status(Side::B).unwrap();
        assert!(
            status.activities.len() + status.other_primaries <= 20,
            "{status:?}"
        );
    }
    Ok(lab.sent().len() - before)
}

#[test]
fn a_flood_of_message_1_leaves_established_sas_working() -> Checked {
    let mut lab = Lab::established()?;
    let primary = lab.primary(Side::B).local_sai;
    let rekey = lab.request(Side::A, Request::Rekey, SA)?.unwrap();
    let flow = Flow::plain();
    let replies = flood(&mut lab, 100_000, |lab| lab.send(Side::B, &flow).map(drop))?;
    assert!(replies <= 500, "{replies} replies");
    assert_eq!(lab.outcome(Side::A, rekey), Some(&Ok(())));
    lab.end_without_loss()?;
    assert_eq!(
        (lab.primary(Side::B).local_sai, lab.report().handshakes),
        (primary, 1)
    );
    Ok(())
}

#[test]
fn a_real_handshake_succeeds_soon_after_a_flood() -> Checked {
    let mut lab = Lab::with(|config| config.peers[0].start = Start::OnDemand);
    lab.run_for(Duration::ZERO)?;
    flood(&mut lab, 10_000, |_| Ok(()))?;
    let start = lab.now();
    lab.ask(Side::A, Request::Connect, SA)?.unwrap();
    assert!(lab.now() - start <= RTT * 4, "{:?}", lab.now() - start);
    lab.end_without_loss()
}

#[test]
fn an_unknown_node_gets_no_answer_and_leaves_no_state() {
    let mut puppet = Puppet::unauthenticated(|_| {});
    for (source, pdu) in ["ipn:3.99", "dtn://stranger/safe", "dtn:none", "ipn:2.99"]
        .into_iter()
        .zip(forgeries())
    {
        assert_eq!(
            puppet
                .lone
                .receive(&source.parse().unwrap(), &pdu)
                .unwrap_err(),
            Dropped::UnknownPeer
        );
    }
    assert!(puppet.lone.flush().is_empty());
    assert_eq!(puppet.lone.engine.status(puppet.lone.now()).peers.len(), 1);
}

#[test]
fn no_damaged_copy_of_a_pdu_stops_the_exchange() -> Checked {
    for number in 1..5 {
        let mut lab = Lab::new(configs());
        lab.run_until(RTT * 3, |pair| pair.sent().len() > number)?;
        let sent = lab.sent()[number].clone();
        for position in 0..sent.pdu.len() {
            let mut flipped = sent.pdu.clone();
            flipped[position] ^= 0x10;
            for pdu in [&flipped[..], &sent.pdu[..position]] {
                let result = lab.inject(sent.from.other(), pdu)?.unwrap();
                assert!(
                    !result.is_ok_and(|received| received.authenticated),
                    "PDU {number}, byte {position}"
                );
            }
        }
        lab.converge(&[])?;
        lab.end_without_loss()?;
        assert_eq!(lab.report().handshakes, 1);
    }
    Ok(())
}

#[test]
fn a_forged_edhoc_error_does_not_stop_the_exchange() -> Checked {
    for error in [
        [cbor!(1), cbor!("go away")],
        [cbor!(2), cbor!(2)],
        [cbor!(3), cbor!(true)],
    ] {
        for number in 1..5 {
            let mut lab = Lab::new(configs());
            lab.run_until(RTT * 3, |pair| pair.sent().len() > number)?;
            let sent = lab.sent()[number].clone();
            let (Pdu::Handshake { receiver, .. } | Pdu::Confidential { receiver, .. }) =
                Pdu::parse(&sent.pdu).unwrap()
            else {
                panic!("PDU {number} names no receiver");
            };
            let header = encode(&[cbor!(1), cbor!(null), cbor!(receiver.as_bytes())]);
            lab.inject(sent.from.other(), &[header, encode(&error)].concat())?;
            lab.converge(&[])?;
            assert_eq!(
                (lab.report().first_sa, lab.report().handshakes),
                (Some(OWLT * 5), 1),
                "{error:?}, {number}"
            );
        }
    }
    Ok(())
}

#[test]
fn unreadable_pdus_start_ia_at_a_limited_rate() -> Checked {
    let mut lab = Lab::with(|config| config.peers[0].start = Start::OnDemand);
    lab.script(|_| Fate::Lose);
    for number in 0..1000u32 {
        lab.run_for(RTT / 500)?;
        lab.inject(
            Side::B,
            &encode(&[
                cbor!(1),
                cbor!(&[1]),
                cbor!(&number.to_be_bytes()),
                cbor!(&[0; 20]),
            ]),
        )?;
    }
    assert!((1..=3).contains(&lab.sent().len()), "{}", lab.sent().len());
    Ok(())
}
