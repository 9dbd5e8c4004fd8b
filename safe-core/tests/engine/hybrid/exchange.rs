//! IA, SC and SR under a hybrid suite. A scripted peer derives the keys again.

use bp_safe_core::sim::harness::{Checked, Fate, Moment, Request, Side};
use bp_safe_core::{ActivityKind, Validity};
use bp_safe_crypto::{Secret, XWingKey};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

use super::{assert_suite, configs};
use crate::support::cbor::{Cbor, cbor};
use crate::support::puppet::{ARN, EAD_LABEL, Message, Puppet, SC, SR, joined, kdf, offer, share};
use crate::support::{DAY, Lab, OWLT, RTT, SA, assert_mentions};

fn authenticated() -> Puppet {
    let mut puppet = Puppet::between(configs([&[-24]; 2]));
    puppet.authenticate(b"one", -EAD_LABEL, &[Puppet::capabilities()]);
    puppet
}

fn key() -> XWingKey {
    XWingKey::from_secret(&Secret::new(vec![9; 32])).unwrap()
}

fn with_key(data: Cbor) -> Cbor {
    data.with(cbor!({2: (key().public())}))
}

/// A ciphertext for the AKE of the engine's step 0, and its secret.
fn encapsulate(first: &Message) -> (Vec<u8>, Secret) {
    XWingKey::encapsulate(first.data()[2].bytes(), &mut ChaCha8Rng::seed_from_u64(1)).unwrap()
}

/// The next PRK of a secondary SA, after an activity that the puppet began.
fn next_prk(prk: &Secret, answer: &Cbor) -> Secret {
    let shared = key().decapsulate(answer[2].bytes()).unwrap();
    let (sai, arn) = (answer[1].bytes(), answer[3].bytes());
    kdf(
        prk,
        0,
        &joined(&[b"sai", sai, ARN, arn, shared.expose()]),
        32,
    )
}

#[track_caller]
fn assert_sends_under(puppet: &Puppet, prk: &Secret, name: &[u8]) {
    let tx = puppet.sa(b"sai").tx.as_ref().unwrap();
    assert_eq!(tx.key.key, kdf(prk, 3, name, 32));
}

fn begin_rekey(puppet: &mut Puppet, name: Option<&str>) -> Message {
    let (now, peer) = (puppet.lone.now(), Puppet::node());
    puppet.lone.engine.rekey(now, &peer, name).unwrap();
    puppet.expect(SR)
}

#[test]
fn both_suites_take_five_pdus_and_rekey_both_sas() -> Checked {
    for id in [-24, -23] {
        let mut lab = Lab::new(configs([&[id]; 2])).connected()?;
        assert_eq!(lab.sent().len(), 5);
        for side in Side::BOTH {
            lab.ask(side, Request::Rekey, None)?.unwrap();
            lab.ask(side, Request::Rekey, SA)?.unwrap();
        }
        lab.end_without_loss()?;
        assert_suite(&lab, id);
    }
    Ok(())
}

#[test]
fn the_responder_of_sc_and_sr_encapsulates_and_its_secret_is_g_xy() {
    let mut puppet = authenticated();
    let answer = puppet.run(SC, with_key(offer(b"sai")));
    let prk = next_prk(&puppet.export(0, "prk_sa1", 32), &answer);
    assert_sends_under(&puppet, &prk, b"key_ri");
    let answer = puppet.run(SR, with_key(share(b"sai")));
    assert_sends_under(&puppet, &next_prk(&prk, &answer), b"key_ri");

    let answer = puppet.run(SR, with_key(share(b"one")));
    let shared = key().decapsulate(answer[2].bytes()).unwrap();
    let context = joined(&[ARN, answer[3].bytes(), shared.expose()]);
    let next = puppet.sessions[0].key_update(&context).unwrap();
    puppet.sessions.push(next);
    puppet.run(SR, with_key(share(b"sai")));
    assert_eq!(puppet.received.last().unwrap().1, 1);
}

#[test]
fn the_initiator_of_sc_and_sr_sends_a_fresh_key_and_decapsulates() {
    let mut puppet = authenticated();
    let (mut prk, mut keys) = (puppet.export(0, "prk_sa1", 32), Vec::new());
    for (kind, data) in [(SC, offer(b"sai")), (SR, share(b"sai"))] {
        let first = match kind {
            SC => puppet.expect(SC),
            _ => begin_rekey(&mut puppet, SA),
        };
        let (ciphertext, shared) = encapsulate(&first);
        let data = data.with(cbor!({2: (&ciphertext[..])}));
        puppet.send(&[Message::new(first.index, 1, kind, data)]);
        let (sai, arn) = (first.data()[1].bytes(), first.data()[3].bytes());
        prk = kdf(
            &prk,
            0,
            &joined(&[sai, b"sai", arn, ARN, shared.expose()]),
            32,
        );
        assert_sends_under(&puppet, &prk, b"key_ir");
        keys.push(first.data()[2].clone());
    }
    assert_ne!(keys[0], keys[1]);
}

#[test]
fn a_step_0_without_a_sound_encapsulation_key_is_refused() {
    let mut puppet = authenticated();
    puppet.run(SC, with_key(offer(b"sai")));
    let good = key().public().to_vec();
    let out_of_range = [&[0xff; 3], &good[3..]].concat();
    let of_small_order = [&good[..1184], &[0; 32]].concat();
    for (kind, data) in [
        (SC, offer(b"new")),
        (SR, share(b"sai")),
        (SR, share(b"one")),
    ] {
        let reason = puppet.refused(kind, data.clone().without(2), 3);
        assert_mentions(&reason, &["AKE", "missing"]);
        for bad in [
            &[][..],
            &good[..32],
            &good[..1120],
            &out_of_range,
            &of_small_order,
        ] {
            let reason = puppet.refused(kind, data.clone().with(cbor!({2: bad})), 3);
            assert_mentions(&reason, &["AKE", "invalid"]);
        }
    }
    assert_eq!(puppet.sa(b"sai").rx.len(), 1);
}

#[test]
fn a_step_1_without_a_sound_ciphertext_is_refused() {
    let good = key().public().to_vec();
    let of_small_order = [&good[..1088], &[0; 32]].concat();
    for bad in [None, Some(&good[..32]), Some(&good), Some(&of_small_order)] {
        for (kind, data) in [(SC, offer(b"sai")), (SR, share(b"one"))] {
            let mut puppet = authenticated();
            let first = match kind {
                SC => puppet.expect(SC),
                _ => begin_rekey(&mut puppet, None),
            };
            let data = match bad {
                Some(bad) => data.with(cbor!({2: bad})),
                None => data.without(2),
            };
            let last = puppet.send(&[Message::new(first.index, 1, kind, data)]);
            assert_eq!((last[0].step, &last[0].data()[0]), (2, &cbor!([3])));
            assert!(puppet.lone.sas.is_empty());
        }
    }
}

#[test]
fn an_answer_is_repeated_with_the_same_ciphertext_also_after_a_restart() {
    let mut puppet = authenticated();
    let first = puppet.step_0(SC, with_key(offer(b"sai")));
    let answer = puppet.send(std::slice::from_ref(&first)).remove(0);
    for restarts in [false, true] {
        if restarts {
            let records = puppet.lone.records.clone();
            (puppet.lone).restore(&configs([&[-24]; 2])[Side::B], records, 7);
        }
        let mut sent = puppet.send(std::slice::from_ref(&first));
        sent.extend(puppet.wait(RTT * 4));
        sent.retain(|message| (message.index, message.step) == (answer.index, 1));
        assert!(!sent.is_empty() && sent.iter().all(|message| *message == answer));
    }
}

#[test]
fn an_exchange_survives_a_restart_of_either_end_at_any_step() -> Checked {
    for (side, crossings) in Side::BOTH
        .into_iter()
        .flat_map(|side| (0..5).map(move |n| (side, n)))
    {
        let mut lab = Lab::new(configs([&[-24]; 2]));
        for request in [None, Some(SA), Some(None)] {
            if let Some(name) = request {
                lab.request(Side::A, Request::Rekey, name)?;
            }
            lab.run_for(OWLT * crossings + OWLT / 2)?;
            lab.restart(side, Moment::Idle, true)?;
            lab.converge(&[])?;
        }
        lab.end_without_loss()?;
        assert_suite(&lab, -24);
        let generations = (lab.generation(SA), lab.generation(None));
        assert_eq!((generations, lab.report().handshakes), ((1, 1), 1));
    }
    Ok(())
}

#[test]
fn messages_larger_than_the_pdu_limit_go_alone() -> Checked {
    let mut configs = configs([&[-24]; 2]);
    configs.iter_mut().for_each(|it| it.peers[0].max_pdu = 256);
    let mut lab = Lab::new(configs).connected()?;
    lab.on_step(ActivityKind::Sr, 1, Fate::Lose);
    lab.ask(Side::B, Request::Rekey, SA)?.unwrap();
    lab.end_without_loss()
}

#[test]
fn a_long_chain_is_made_and_rekeyed_within_the_peers_limits() -> Checked {
    let mut configs = configs([&[-24]; 2]);
    for config in &mut configs {
        let (period, ahead) = (DAY * 30, 299);
        config.peers[0].policies[0].validity = Validity::Chain { period, ahead };
    }
    let mut lab = Lab::new(configs).connected()?;
    lab.ask(Side::A, Request::Rekey, SA)?.unwrap();
    lab.agree()?;
    assert_eq!(lab.sending(Side::B).len(), 300);
    for side in Side::BOTH {
        let counters = lab.act(side, |engine, now, _| engine.status(now).counters)?;
        assert_eq!(counters.unwrap().get("messages_deferred"), None);
    }
    Ok(())
}
