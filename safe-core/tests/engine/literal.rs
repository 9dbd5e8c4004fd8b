//! A peer that follows the draft to the letter: it acknowledges no error, never repeats a last
//! step, and counts activities per conversation.

use std::time::Duration;

use bp_safe_bpsec::{Feedback, Generation};
use bp_safe_core::sim::harness::Side::{A, B};
use bp_safe_core::sim::harness::{self, Checked, Fate};
use bp_safe_core::{Failure, PeerStatus, Start, Wire};

use crate::support::cbor::{Cbor, cbor};
use crate::support::puppet::{EAD_LABEL, EN, Message, Puppet, SC, SR, offer, share};
use crate::support::{DAY, Lab, RTT, SA, assert_mentions};

fn status(puppet: &Puppet) -> PeerStatus {
    let lone = &puppet.lone;
    lone.engine
        .peer_status(lone.now(), &Puppet::node())
        .unwrap()
}

/// Shows signs of life for far longer than the engine's patience, and answers nothing.
fn chat(puppet: &mut Puppet) -> Vec<Message> {
    let mut messages = Vec::new();
    for _ in 0..40 {
        messages.extend(puppet.wait(RTT * 10));
        let event = puppet.step_0(EN, cbor!({}));
        messages.extend(puppet.send(&[event]));
    }
    messages
}

#[test]
fn an_error_that_is_never_acknowledged_ends_nothing_and_never_turns_into_consent() {
    let mut puppet = Puppet::new();
    let index = puppet.expect(SC).index;
    let answer = Message::new(index, 1, SC, share(b"sai"));
    let error = puppet.send(std::slice::from_ref(&answer));
    assert!(error[0].data().get(0).is_some());
    assert!(puppet.wait(DAY).iter().all(|again| *again == error[0]));
    assert!(puppet.wait(DAY).is_empty());
    assert!(status(&puppet).primary.is_some() && status(&puppet).activities.is_empty());
    assert_eq!(puppet.send(&[answer]), error);
}

#[test]
fn a_bundle_under_the_new_keys_finishes_an_activity() {
    let mut puppet = Puppet::new();
    for (generation, kind, data) in [(0, SC, offer(b"sai")), (1, SR, share(b"sai"))] {
        puppet.begin(kind, data);
        let verified = Feedback::Verified {
            sai: puppet.sa(b"sai").local_sai.clone(),
            generation: Generation(generation),
        };
        puppet
            .lone
            .engine
            .handle_feedback(puppet.lone.now(), verified);
        assert!(puppet.wait(DAY).is_empty());
        assert_eq!(
            puppet.sa(b"sai").tx.as_ref().unwrap().key.generation.0,
            generation
        );
    }
}

#[test]
fn an_unanswered_rekey_is_reported_but_ends_no_primary_sa_under_which_the_peer_is_heard() {
    let mut puppet = Puppet::new();
    puppet.run(SC, offer(b"sai"));
    let now = puppet.lone.now();
    puppet.lone.engine.rekey(now, &Puppet::node(), SA).unwrap();
    let index = puppet.expect(SR).index;
    chat(&mut puppet);
    let failure = status(&puppet).last_failure.unwrap().0;
    assert_mentions(&failure.to_string(), &["is heard", "SR"]);
    puppet.send(&[Message::new(index, 1, SR, share(b"sai"))]);
    assert_eq!(
        (
            status(&puppet).sas[0].generation.0,
            status(&puppet).last_failure
        ),
        (1, None)
    );

    let now = puppet.lone.now();
    puppet.lone.engine.rekey(now, &Puppet::node(), SA).unwrap();
    puppet.lone.wait(DAY);
    assert!(status(&puppet).primary.is_none());
    assert_eq!(status(&puppet).last_failure.unwrap().0, Failure::NoAnswer);
}

#[test]
fn an_sa_that_a_heard_peer_never_confirms_gets_a_successor() {
    let mut puppet = Puppet::new();
    puppet.begin(SC, offer(b"sai"));
    let proposes = |message: &Message| matches!(message.body, Some((SC, _))) && message.step == 0;
    let proposal = chat(&mut puppet).into_iter().find(proposes).unwrap();
    puppet.send(&[Message::new(proposal.index, 1, SC, offer(b"new"))]);
    assert!(puppet.sa(b"new").tx.is_some() && !puppet.sa(b"sai").rx.is_empty());
}

/// Either end stands in for such a peer, in that every copy of the lost PDU's last steps is lost too.
#[test]
fn with_the_appendix_wire_any_one_lost_pdu_costs_at_most_20_round_trips() -> Checked {
    let rtt = Duration::from_millis(200);
    for (nth, literal) in (0..5).flat_map(|nth| [(nth, A), (nth, B)]) {
        let mut configs = harness::configs(rtt);
        configs[B].peers[0].start = Start::OnDemand;
        configs[literal.other()].peers[0].wire = Wire::Appendix;
        let mut lab = Lab::new(configs);
        let (mut count, mut lost) = (0.., Vec::new());
        lab.script(move |sent| {
            let steps = &sent.summary.steps;
            let is_repeat = sent.from == literal
                && (steps[0].kind.is_none() || steps[0].step == 3 && sent.pdu == lost);
            if count.next() == Some(nth) {
                lost = sent.pdu.clone();
            } else if !is_repeat {
                return Fate::Pass;
            }
            Fate::Lose
        });
        let sends = |pair: &harness::Pair, side| pair.sas(side).any(|sa| sa.tx.is_some());
        let limit = rtt * 5 / 2 + rtt * 20;
        let is_done = lab.run_until(limit, |pair| sends(pair, A) && sends(pair, B))?;
        assert!(is_done, "PDU {nth} lost, with {literal:?} to the letter");
    }
    Ok(())
}

#[test]
fn our_indexes_count_on_across_primary_sas_and_the_peers_may_count_either_way() {
    let mut puppet = Puppet::new();
    let first = puppet.expect(SC).index + 1;
    for (ours, (id, theirs)) in (first..).zip([(b"two", 1), (b"six", 2), (b"ten", 1)]) {
        let proposal = Message::new(theirs, 0, SC, offer(id));
        puppet.authenticate(
            &[id, &b"!"[..]].concat(),
            -EAD_LABEL,
            &[Puppet::capabilities(), proposal],
        );
        assert_eq!(puppet.ead[0][0].index, ours);
        let mut answers = puppet.ead[1].iter().filter(|answer| answer.step == 1);
        assert!(
            answers.any(|answer| answer.index == theirs
                && matches!(answer.data().get(1), Some(Cbor::Bytes(_))))
        );
    }
}

#[test]
fn a_peer_that_speaks_draft_01_is_named_as_such() {
    let mut puppet = Puppet::unauthenticated(|_| {});
    let dropped = puppet.deliver(&[1, 0xf6, 0xf6, 0xf5, 0, 6]).unwrap_err();
    let failure = status(&puppet).last_failure.unwrap().0;
    for text in [dropped.to_string(), failure.to_string()] {
        assert_mentions(&text, &["draft-sipos-dtn-bp-safe-01", "incompatible"]);
    }
}
