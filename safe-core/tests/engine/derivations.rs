//! The keys of SC and SR, derived again by a scripted peer, and when each is put to use.

use bp_safe_bpsec::{Key, Sa};
use bp_safe_crypto::Secret;

use crate::support::cbor::{Cbor, cbor};
use crate::support::policy;
use crate::support::puppet::{
    ARN, EN, Message, Puppet, SC, SR, ST, ake, joined, kdf, offer, share,
};

fn shared_secret(theirs: &Cbor) -> Secret {
    ake().agree(theirs[2].bytes()).unwrap()
}

/// The next PRK of a secondary SA, after an SC or SR that the puppet initiated or answered.
fn next_prk(prk: &Secret, sai: &[u8], theirs: &Cbor, initiated: bool) -> Secret {
    let (mut sais, mut arns) = ([sai, theirs[1].bytes()], [&ARN[..], theirs[3].bytes()]);
    if !initiated {
        sais.reverse();
        arns.reverse();
    }
    kdf(
        prk,
        0,
        &joined(&[
            sais[0],
            sais[1],
            arns[0],
            arns[1],
            shared_secret(theirs).expose(),
        ]),
        32,
    )
}

/// Checks the engine's newest keys of an A256GCM SA that the puppet initiated.
#[track_caller]
fn assert_cose_keys(sa: &Sa, prk: &Secret, generation: u32) {
    let expected = |way: &str| {
        let [key, iv] = [("key", 32), ("biv", 12)]
            .map(|(name, len)| kdf(prk, 3, format!("{name}_{way}").as_bytes(), len));
        (generation, key, iv)
    };
    let held = |key: &Key| (key.generation.0, key.key.clone(), key.base_iv.clone());
    assert_eq!(held(&sa.tx.as_ref().unwrap().key), expected("ri"));
    assert!(sa.rx.iter().map(held).any(|key| key == expected("ir")));
}

/// Runs an SC, and gives PRK_SA2.
fn create(puppet: &mut Puppet) -> Secret {
    let answer = puppet.run(SC, offer(b"sai"));
    next_prk(&puppet.export(0, "prk_sa1", 32), b"sai", &answer, true)
}

/// Begins an SR of the primary SA, and derives its next generation.
fn rekey_primary(puppet: &mut Puppet) -> Message {
    let answer = puppet.begin(SR, share(&puppet.own_id));
    assert_eq!(answer.data()[1].bytes(), puppet.engine_id);
    let context = joined(&[
        ARN,
        answer.data()[3].bytes(),
        shared_secret(answer.data()).expose(),
    ]);
    puppet.sessions.push(
        puppet
            .sessions
            .last()
            .unwrap()
            .key_update(&context)
            .unwrap(),
    );
    answer
}

fn begin_rekey(puppet: &mut Puppet) -> Message {
    puppet
        .lone
        .engine
        .rekey(puppet.lone.now(), &Puppet::node(), Some("default"))
        .unwrap();
    puppet.expect(SR)
}

#[test]
fn each_context_derives_its_keys_under_its_own_id_in_both_directions() {
    for (name, service, context, options, len) in [
        ("bib-hmac256", 1, 1, cbor!({1: 5, 2: 7}), 32),
        ("bib-hmac384", 1, 1, cbor!({1: 6, 2: 7}), 48),
        ("bib-hmac512", 1, 1, cbor!({1: 7, 2: 7}), 64),
        ("bcb-aes128gcm", 2, 2, cbor!({1: 1, 2: 7}), 16),
        ("bcb-aes256gcm", 2, 2, cbor!({1: 3, 2: 7}), 32),
        ("cose-chacha20poly1305", 2, 3, cbor!({3: 24}), 32),
        ("cose-hmac384", 1, 3, cbor!({3: 6}), 48),
    ] {
        let mut puppet = Puppet::with(|peer| {
            peer.policies = vec![policy("default", "ipn:0.2.*", "ipn:0.1.*", &[name])]
        });
        let answer = puppet.run(
            SC,
            offer(b"sai").with(cbor!({4: [[1], service], 5: [context, options]})),
        );
        let prk = next_prk(&puppet.export(0, "prk_sa1", 32), b"sai", &answer, true);
        let sa = puppet.sa(b"sai");
        assert_eq!(sa.rx[0].key, kdf(&prk, context, b"key_ir", len), "{name}");
        assert_eq!(
            sa.tx.as_ref().unwrap().key.key,
            kdf(&prk, context, b"key_ri", len),
            "{name}"
        );
    }
}

#[test]
fn absent_values_are_empty_and_an_sai_is_uncompressed_in_the_context() {
    let mut puppet = Puppet::new();
    let answer = puppet.run(SC, offer(b"").with(cbor!({1: (-14)})).without(2).without(3));
    let context = joined(&[&[0x2d], answer[1].bytes(), b"", answer[3].bytes(), b""]);
    assert_cose_keys(
        puppet.sa(&[0x2d]),
        &kdf(&puppet.export(0, "prk_sa1", 32), 0, &context, 32),
        0,
    );
}

#[test]
fn a_secondary_rekey_takes_its_roles_from_the_sr_and_its_directions_from_the_sc() {
    let mut puppet = Puppet::new();
    let prk = create(&mut puppet);
    let prk = next_prk(&prk, b"sai", &puppet.run(SR, share(b"sai")), true);
    assert_cose_keys(puppet.sa(b"sai"), &prk, 1);

    let first = begin_rekey(&mut puppet);
    assert_eq!(
        (first.data().labels(), &first.data()[-1]),
        (vec![1, 2, 3, -1], &cbor!(1))
    );
    assert_eq!(
        puppet.send(&[Message::new(first.index, 1, SR, share(b"sai"))]),
        [Message::ack(first.index, 2)]
    );
    assert_cose_keys(
        puppet.sa(b"sai"),
        &next_prk(&prk, b"sai", first.data(), false),
        2,
    );
    assert_eq!(puppet.sa(b"sai").rx.len(), 3);
}

#[test]
fn a_responder_accepts_new_keys_at_once_and_sends_under_them_after_proof() {
    let mut puppet = Puppet::new();
    let sending = |puppet: &Puppet| puppet.sa(b"sai").tx.as_ref().map(|tx| tx.key.generation.0);
    puppet.begin(SC, offer(b"sai"));
    assert_eq!((sending(&puppet), puppet.sa(b"sai").rx.len()), (None, 1));
    // An SR that names a generation is proof of it, though step 2 never came.
    let answer = puppet.begin(SR, share(b"sai").with(cbor!({-1: 0})));
    assert_eq!((sending(&puppet), puppet.sa(b"sai").rx.len()), (Some(0), 2));
    puppet.send(&[Message::ack(answer.index, 2)]);
    assert_eq!(sending(&puppet), Some(1));
}

#[test]
fn a_stale_sr_gets_error_minus_1() {
    let mut puppet = Puppet::new();
    create(&mut puppet);
    puppet.run(SR, share(b"sai"));
    assert_eq!(
        puppet.run(SR, share(b"sai").with(cbor!({-1: 0})))[0],
        cbor!([(-1)])
    );
    assert_eq!(puppet.sa(b"sai").rx.len(), 2);
}

#[test]
fn the_ia_initiator_wins_a_crossed_sr_and_st_beats_sr() {
    let mut puppet = Puppet::new();
    let prk = create(&mut puppet);
    let loser = begin_rekey(&mut puppet);
    let answer = puppet.run(SR, share(b"sai").with(cbor!({-1: 0})));
    puppet.send(&[Message::new(loser.index, 1, SR, cbor!({0: [(-1)]}))]);
    assert_cose_keys(puppet.sa(b"sai"), &next_prk(&prk, b"sai", &answer, true), 1);

    let overtaken = begin_rekey(&mut puppet);
    assert_eq!(puppet.run(ST, cbor!({1: b"sai"})).get(0), None);
    puppet.send(&[Message::new(overtaken.index, 1, SR, share(b"sai"))]);
    assert!(puppet.lone.sas.is_empty());
}

#[test]
fn a_primary_rekey_updates_the_edhoc_keys_and_the_partial_iv_counts_on() {
    let mut puppet = Puppet::new();
    create(&mut puppet);
    let answer = rekey_primary(&mut puppet);
    puppet.send(&[Message::ack(answer.index, 2)]);
    puppet.begin(EN, cbor!({}));
    assert_eq!(puppet.received, [(vec![1], 0), (vec![2], 0), (vec![3], 1)]);
}

#[test]
fn an_sc_answer_names_the_generation_that_the_responder_sends_under() {
    for generation in [0, 1] {
        let mut puppet = Puppet::new();
        rekey_primary(&mut puppet);
        // A PDU under the new keys is the proof that moves the responder on.
        let first = puppet.step_0(SC, offer(b"sai"));
        let answer = puppet.send_under(generation, &[first]).remove(0);
        assert_eq!(
            (&answer.data()[-1], puppet.received[1].1),
            (&cbor!(generation as i64), generation)
        );
        puppet.send(&[Message::ack(answer.index, 2)]);
        let prk = next_prk(
            &puppet.export(generation, "prk_sa1", 32),
            b"sai",
            answer.data(),
            true,
        );
        assert_cose_keys(puppet.sa(b"sai"), &prk, 0);
    }
}

#[test]
fn an_sc_initiator_uses_the_named_generation_or_else_that_of_the_pdu() {
    for (named, carrier, used) in [(cbor!({-1: 0}), 1, 0), (cbor!({}), 0, 0), (cbor!({}), 1, 1)] {
        let mut puppet = Puppet::new();
        let first = puppet.expect(SC);
        let rekey = rekey_primary(&mut puppet);
        puppet.send(&[Message::ack(rekey.index, 2)]);
        puppet.send_under(
            carrier,
            &[Message::new(first.index, 1, SC, offer(b"sai").with(named))],
        );
        let prk = next_prk(
            &puppet.export(used, "prk_sa1", 32),
            b"sai",
            first.data(),
            false,
        );
        assert_eq!(
            puppet.sa(b"sai").tx.as_ref().unwrap().key.key,
            kdf(&prk, 3, b"key_ir", 32)
        );
    }
}
