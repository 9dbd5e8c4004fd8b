//! The work and the storage that an authenticated peer can cause are bounded.

use std::sync::Arc;
use std::time::Duration;

use bp_safe_core::sim::harness::Side;
use bp_safe_core::{PeerConfig, SaPolicy, Validity, pki};
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_edhoc::credential::{CredentialKind, Trust};
use bp_safe_edhoc::{IdCred, Identity};

use crate::support::cbor::{Cbor, cbor, encode};
use crate::support::lone::Lone;
use crate::support::puppet::{EAD_LABEL, EN, Message, Puppet, SC, SR, ST, offer, pattern, share};
use crate::support::{DAY, assert_mentions, configs, policy};

/// The steps after which the rest of a PDU is put off, and those that one proposal may take.
const PDU_STEPS: u64 = 1 << 23;
const PROPOSAL_STEPS: u64 = 1 << 23;

fn counter(puppet: &Puppet, name: &str) -> u64 {
    let counters = puppet.lone.engine.status(puppet.lone.now()).counters;
    counters.get(name).copied().unwrap_or(0)
}

/// The answers to `messages`, and the steps of selector logic that they took.
fn cost(puppet: &mut Puppet, messages: &[Message]) -> (Vec<Message>, u64) {
    let before = counter(puppet, "selector_steps");
    let answers = puppet.send(messages);
    (answers, counter(puppet, "selector_steps") - before)
}

/// The bytes that a PDU of one notification has the engine store.
fn written_for_a_small_pdu(puppet: &mut Puppet) -> usize {
    let (before, message) = (puppet.lone.written, puppet.step_0(EN, cbor!({})));
    puppet.send(&[message]);
    puppet.lone.written - before
}

fn is_error(answer: &Message) -> bool {
    answer.data().get(0).is_some()
}

fn list(numbers: impl Iterator<Item = u64>) -> String {
    let numbers: Vec<_> = numbers.map(|number| number.to_string()).collect();
    format!("[{}]", numbers.join(","))
}

/// 256 items of `node` whose `intervals` interleave, so that covering one takes them all. Each
/// `turn` gives the same endpoints in another form.
fn comb(node: u32, intervals: u64, turn: u64) -> String {
    let item = |item: u64| {
        let services = (0..intervals).map(|n| n * 512 + (item + n * turn) % 256);
        format!("ipn:0.{node}.{}", list(services))
    };
    (0..256).map(item).collect::<Vec<_>>().join("|")
}

/// A selector of 1,026 intervals, which is another for each `number`.
fn services(number: u64) -> Cbor {
    let services = (0..1024).map(|n| (number * 1024 + n) * 2);
    pattern(&format!("ipn:0.1.{}", list(services)))
}

fn proposal(puppet: &mut Puppet, number: u64, changes: Cbor) -> Message {
    puppet.step_0(SC, offer(&number.to_be_bytes()).with(changes))
}

fn acknowledgements(answers: &[Message]) -> Vec<Message> {
    let answers = answers.iter().filter(|answer| answer.step == 1);
    answers
        .map(|answer| Message::ack(answer.index, 2))
        .collect()
}

fn policies(count: u32, local: impl Fn(u32) -> String) -> impl FnOnce(&mut PeerConfig) {
    move |peer| {
        let one = |n| policy(&format!("p{n}"), &local(n), "ipn:0.1.*", &["cose-a256gcm"]);
        peer.policies = (0..count).map(one).collect();
    }
}

#[test]
fn confirming_an_sa_among_many_with_large_selectors_takes_bounded_work() {
    let mut puppet = Puppet::new();
    for turn in 0..20 {
        let [theirs, ours] = [1, 2].map(|node| pattern(&comb(node, 24, turn)));
        let step_0 = proposal(&mut puppet, turn, cbor!({6: theirs, 7: ours}));
        let answers = puppet.send(&[step_0]);
        let (_, steps) = cost(&mut puppet, &acknowledgements(&answers));
        assert!(steps <= 1 << 19, "{steps} steps for SA {turn}");
        assert!(steps > 0 || turn == 0);
    }
    assert_eq!(puppet.lone.sending().len(), 20);
}

#[test]
fn alternatives_times_policies_take_bounded_work() {
    let mut puppet = Puppet::with(policies(2048, |n| format!("ipn:0.2.{n}")));
    // Only the last alternative for the puppet's side fits, and none for the engine's.
    let nodes = (1..=256).rev().map(|n| pattern(&format!("ipn:0.{n}.5000")));
    let nodes = Cbor::Array(nodes.collect());
    let flight: Vec<_> = (0..20)
        .map(|n| {
            proposal(
                &mut puppet,
                n,
                cbor!({6: (nodes.clone()), 7: (nodes.clone())}),
            )
        })
        .collect();
    let (answers, steps) = cost(&mut puppet, &flight);
    assert!(steps <= PDU_STEPS + PROPOSAL_STEPS, "{steps} steps");
    assert!(!answers.is_empty() && answers.iter().all(is_error));
    assert_mentions(&format!("{answers:?}"), &["too complex"]);
    assert_eq!(
        counter(&puppet, "messages_deferred"),
        20 - answers.len() as u64
    );

    let mirror = cbor!({6: (pattern("ipn:0.1.*")), 7: (pattern("ipn:0.2.2047"))});
    assert_eq!(puppet.run(SC, offer(b"fits").with(mirror)).get(0), None);
}

#[test]
fn a_large_selector_that_a_policy_narrows_is_accepted() {
    let mut puppet = Puppet::with(policies(1, |_| comb(2, 8, 0)));
    puppet.run(SC, offer(b"a").with(cbor!({7: (pattern(&comb(2, 16, 1)))})));
    let local = &puppet.sa(b"a").terms.local;
    assert!(local.matches(&"ipn:2.3589".parse().unwrap()));
    assert!(!local.matches(&"ipn:2.4101".parse().unwrap()));
}

#[test]
fn one_pdu_begins_no_more_activities_than_the_largest_cas() {
    let mut puppet = Puppet::new();
    puppet.run(SC, offer(b"a"));
    // Each rekey is ended unseen, which makes room within CAS for the next.
    let mut flight = Vec::new();
    for _ in 0..3000 {
        let step_0 = puppet.step_0(SR, share(b"a"));
        flight.extend([step_0.clone(), Message::ack(step_0.index, 2)]);
    }
    cost(&mut puppet, &flight);
    assert_eq!(counter(&puppet, "rekeys"), 1024);
}

#[test]
fn a_pdu_full_of_duplicates_is_read_only_so_far() {
    let mut puppet = Puppet::new();
    let mut flight = Vec::new();
    for _ in 0..3 {
        let fresh: Vec<_> = (0..1000).map(|_| puppet.step_0(EN, cbor!({}))).collect();
        assert_eq!(puppet.send(&fresh).len(), 1000);
        flight.extend(fresh);
    }
    cost(&mut puppet, &[&flight[..]; 10].concat());
    assert_eq!(counter(&puppet, "messages_deferred"), 30_000 - 4096);
}

#[test]
fn answers_that_the_peer_leaves_open_do_not_swell_every_commit() {
    let mut puppet = Puppet::new();
    let mut waiting = Vec::new();
    for id in [b"one", b"two", b"six"] {
        if id != b"one" {
            let mut capabilities = Puppet::capabilities();
            let (_, data) = capabilities.body.as_mut().unwrap();
            *data = data.clone().with(cbor!({-1: [b"one", b"two"]}));
            puppet.authenticate(id, -EAD_LABEL, &[capabilities]);
        }
        let mut answered = 0;
        for first in (0..200).step_by(50) {
            waiting = (first..first + 50)
                .map(|n| proposal(&mut puppet, n, cbor!({6: (services(n))})))
                .collect();
            answered += puppet.send(&waiting).len();
        }
        assert!((1..200).contains(&answered), "{answered}");
    }
    let written = written_for_a_small_pdu(&mut puppet);
    assert!((200_000..300_000).contains(&written), "{written} bytes");

    // What was put off is answered once there is room.
    puppet.send(&[Message::ack(1, 2)]);
    assert_eq!(puppet.send(&waiting).len(), 1);
}

#[test]
fn a_thousand_sas_with_a_full_range_fit_and_more_are_refused_until_some_go() {
    let mut puppet = Puppet::new();
    let mut answers = Vec::new();
    for first in (0..1100).step_by(100) {
        let flight: Vec<_> = (first..first + 100)
            .map(|n| {
                let validity = cbor!([
                    (1_000_000_000_000 + n as i64),
                    (1_000_000_000_001 + n as i64)
                ]);
                proposal(&mut puppet, n, cbor!({6: (services(0)), 8: validity}))
            })
            .collect();
        answers = puppet.send(&flight);
        puppet.send(&acknowledgements(&answers));
    }
    assert_eq!(puppet.lone.sas.len(), (1 << 20) / 1026);
    assert_mentions(&format!("{:?}", answers.last()), &["selectors", "1048576"]);

    // The policy's own selectors are not the peer's to pay for, and a retired SA gives way.
    assert_eq!(puppet.run(SC, offer(b"whole")).get(0), None);
    puppet.run(ST, cbor!({1: (&0u64.to_be_bytes()), -3: true}));
    let answer = puppet.run(SC, offer(b"more").with(cbor!({6: (services(1))})));
    assert_eq!(answer.get(0), None);
}

#[test]
fn an_ignored_parameter_of_id_cred_is_not_stored() {
    let key = PrivateKey::from_secret(KeyType::X25519, &Secret::new(vec![7; 32])).unwrap();
    let key = Arc::new(key);
    let credential = pki::raw_public_key(&Puppet::node(), key.public_key(), Some(b"k")).unwrap();
    let plain = credential
        .identity(CredentialKind::Kid, key.clone())
        .unwrap();
    let mut trust = Trust::new(pki::profile());
    trust.pin(credential);
    let mut puppet = Puppet::unauthenticated(|config| config.peers[0].auth.trust = Arc::new(trust));
    for number in 0..40 {
        let map = cbor!({4: b"k", -70000: (&vec![number; 60_000][..])});
        let id_cred = IdCred::from_map(&encode(&[map])).unwrap();
        puppet.identities[0] = Identity::new_unchecked(id_cred, plain.cred().to_vec(), key.clone());
        puppet.lone.wait(Duration::from_millis(100));
        puppet.authenticate(&[b'c', number], -EAD_LABEL, &[Puppet::capabilities()]);
        puppet.run(SC, offer(&[b's', number]));
    }
    let written = written_for_a_small_pdu(&mut puppet);
    assert!(written < 4096, "{written} bytes");
    assert_eq!(puppet.lone.sas.len(), 40);
}

/// Lets two engines talk until both fall silent, with no time for a retransmission. Gives the
/// number of SAs that each holds, and the most bytes that one commit wrote.
fn negotiate(policies: impl Fn(Side) -> Vec<SaPolicy>) -> ([usize; 2], usize) {
    let mut ends = Side::BOTH.map(|side| {
        let mut config = configs()[side].clone();
        config.peers[0].policies = policies(side);
        Lone::new(config, side as u64)
    });
    let mut largest = 0;
    for side in Side::BOTH.into_iter().cycle() {
        let (before, source) = (ends[side].written, ends[side].engine.endpoint());
        let flight = ends[side].flush();
        largest = largest.max(ends[side].written - before);
        if flight.is_empty() {
            break;
        }
        for sent in flight {
            ends[side.other()].receive(&source, &sent.pdu).unwrap();
        }
    }
    (ends.map(|end| end.sending().len()), largest)
}

#[test]
fn a_chain_of_a_thousand_links_with_a_full_range_needs_no_retransmission() {
    let narrow = format!("ipn:0.1.{}", list((0..1024).map(|n| n * 2)));
    let (sas, largest) = negotiate(|side| {
        let (local, remote) = [(&narrow[..], "ipn:0.2.*"), ("ipn:0.2.*", "ipn:0.1.*")][side];
        let mut chain = policy("chain", local, remote, &["cose-a256gcm"]);
        chain.validity = Validity::Chain {
            period: DAY,
            ahead: 999,
        };
        vec![chain]
    });
    assert_eq!(sas, [1000; 2]);
    assert!(largest < 1 << 20, "{largest} bytes");
}

#[test]
fn the_most_policies_need_no_retransmission() {
    let (sas, _) = negotiate(|side| {
        let one = |n| {
            let ends = [1, 2].map(|node| format!("ipn:0.{node}.{n}"));
            policy(
                &format!("p{n}"),
                &ends[side],
                &ends[side.other()],
                &["cose-a256gcm"],
            )
        };
        (0..2048).map(one).collect()
    });
    assert_eq!(sas, [2048; 2]);
}
