//! Policy changes while a bundle is between two stages of a `Node`.

#[cfg(feature = "sim")]
use bp_safe_adapter::mixed_scenario;
use bp_safe_adapter::{Change, Error, Options, Outcome, Stage, Store};
use bp_safe_bpsec::{Algorithm, Buffer, Bundle, Mode, block_type, prepare_forward};
use bp_safe_core::{Config, SaPolicy, Start};

use crate::pair::{Host, at, exchange, label, ready};
use crate::support::{TestStore, app, config, id, one_hop, payload, safe, security};

const SECRET: &[u8] = b"a payload that must stay secret";
const E2E: Mode = Mode::EndToEnd;
const HOP: Mode = Mode::OneHop;

/// A policy on the payload of every bundle.
pub(crate) fn rule(mode: Mode, algorithm: Algorithm) -> SaPolicy {
    let mut policy = one_hop(block_type::PAYLOAD);
    policy.traffic.name = format!("{mode} {algorithm}");
    (policy.traffic.mode, policy.traffic.protect) = (mode, vec![algorithm.into()]);
    policy
}

fn with(node: u8, rules: &[(Mode, Algorithm)]) -> Config {
    let mut config = config(node, &[3 - node]);
    config.peers[0].start = [Start::Boot, Start::OnDemand][usize::from(node) - 1];
    config.peers[0].policies = rules.iter().map(|it| rule(it.0, it.1)).collect();
    config
}

fn pair(rules: &[(Mode, Algorithm)]) -> [Host; 2] {
    let [a, b] = [1, 2].map(|node| Host::new(with(node, rules)));
    exchange(&a, &b);
    [a, b]
}

fn reload(host: &Host, config: Config) {
    let options = Options::default();
    host.node.reconfigure(host.now, config, &options).unwrap();
}

fn restart(host: &Host, config: Config) -> Host {
    host.node.flush().unwrap();
    Host::open(config, Options::default(), host.store.snapshot(), at(0))
}

fn forward(a: &Host, bundle: Vec<u8>) -> Outcome {
    a.submit(Stage::Forward(id(2)), bundle)
}

/// A bundle from `a` that has passed `Receive` at `b`.
fn received(a: &Host, b: &Host) -> Vec<u8> {
    let sent = ready(forward(a, a.protect(2, SECRET)));
    ready(b.submit(Stage::Receive(None), sent))
}

#[test]
fn a_held_bundle_gets_the_protection_of_its_new_mode() {
    for (old, new, restarts) in [
        (HOP, E2E, false),
        (HOP, E2E, true),
        (E2E, HOP, false),
        (E2E, HOP, true),
    ] {
        let mut a = Host::new(with(1, &[(old, Algorithm::CoseA256Gcm)]));
        if let Outcome::Ready(bundle) = a.submit(Stage::Transmit, a.bundle(2, SECRET)) {
            assert_eq!(label(forward(&a, bundle)), "held");
        }
        let rules = [(new, Algorithm::CoseA256Gcm)];
        match restarts {
            true => a = restart(&a, with(1, &rules)),
            false => reload(&a, with(1, &rules)),
        }
        let b = Host::new(with(2, &rules));
        exchange(&a, &b);
        let mut sent = a.released().remove(0);
        if old == E2E {
            sent = ready(forward(&a, sent));
        }
        assert_ne!(payload(&sent), SECRET);
        let received = ready(b.submit(Stage::Receive(None), sent));
        assert_eq!(b.accept(vec![received]), [SECRET]);
    }
}

#[test]
fn a_held_bundle_with_a_false_bib_is_not_delivered_under_a_new_mode() {
    for restarts in [false, true] {
        let [a, _] = pair(&[(E2E, Algorithm::BibHmac256)]);
        let mut b = Host::new(with(2, &[(E2E, Algorithm::BibHmac256)]));
        let forged = ready(b.submit(Stage::Receive(None), a.protect(2, SECRET)));
        assert_eq!(label(b.submit(Stage::Deliver, forged)), "held");
        let config = with(2, &[(HOP, Algorithm::BibHmac256)]);
        match restarts {
            true => b = restart(&b, config),
            false => reload(&b, config),
        }
        assert!(b.released().is_empty());
    }
}

#[test]
fn forward_adds_what_a_stronger_policy_demands_of_a_bundle_that_the_agent_kept() {
    let [a, b] = pair(&[(E2E, Algorithm::BibHmac256)]);
    let mut bundle = a.protect(2, SECRET);
    let both = [(E2E, Algorithm::BibHmac256), (E2E, Algorithm::BcbAes256Gcm)];
    reload(&a, with(1, &both));
    reload(&b, with(2, &both));
    let stage = Stage::Forward(id(2));
    let refusal = a.node.apply(a.now, &stage, &mut bundle).unwrap_err();
    assert_eq!(refusal.label(), "no_sa");
    exchange(&a, &b);
    a.node.apply(a.now, &stage, &mut bundle).unwrap();
    assert_eq!(security(&bundle), [true, true]);
    assert_eq!(b.accept(vec![bundle]), [SECRET]);
    // With both from the start, the BIB is encrypted by the time of `Forward`.
    assert_eq!(b.accept(vec![received(&a, &b)]), [SECRET]);
}

#[test]
fn a_bundle_encrypted_with_a_withdrawn_algorithm_does_not_leave() {
    let [a, _] = pair(&[(E2E, Algorithm::CoseA128Gcm)]);
    let bundle = a.protect(2, SECRET);
    reload(&a, with(1, &[(E2E, Algorithm::CoseA256Gcm)]));
    assert_eq!(label(forward(&a, bundle)), "conflict");
}

#[test]
fn one_hop_verification_counts_for_the_same_bytes_only_and_across_a_restart() {
    let rules = [(HOP, Algorithm::CoseHmac256)];
    let [a, b] = pair(&rules);
    let [first, second] = [(); 2].map(|()| received(&a, &b));
    let timestamp = Bundle::parse(&first).unwrap().timestamp();
    let twin = bp_safe_bpsec::BundleBuilder::new(app(1), app(2), timestamp).build(b"forged");
    let outcome = b.submit(Stage::Deliver, twin.into_vec());
    assert_eq!(label(outcome), "missing_protection");
    assert_eq!(b.accept(vec![first.clone(), first]), [SECRET, SECRET]);

    let b = restart(&b, with(2, &rules));
    assert_eq!(b.store.count(b'v'), 1);
    assert_eq!(b.accept(vec![second]), [SECRET]);
    b.node.flush().unwrap();
    assert_eq!(b.store.count(b'v'), 0);
}

#[test]
fn a_bundle_that_was_verified_under_a_weaker_policy_is_not_delivered() {
    for rules in [
        &[(HOP, Algorithm::CoseHmac512)][..],
        &[(HOP, Algorithm::CoseHmac256), (HOP, Algorithm::CoseA256Gcm)],
        &[(E2E, Algorithm::CoseHmac256)],
    ] {
        let [a, b] = pair(&[(HOP, Algorithm::CoseHmac256)]);
        let bundle = received(&a, &b);
        reload(&b, with(2, rules));
        let outcome = b.submit(Stage::Deliver, bundle);
        assert_eq!(label(outcome), "missing_protection", "{rules:?}");
    }
}

#[test]
fn forbidding_uncovered_bundles_stops_those_between_two_stages() {
    let mut options = Options::default();
    options.allow_uncovered = true;
    let a = Host::open(config(1, &[]), options, TestStore::default(), at(0));
    let outbound = a.protect(2, SECRET);
    let inbound = a.builder(app(2), app(1)).build(SECRET).into_vec();
    let inbound = ready(a.submit(Stage::Receive(None), inbound));
    reload(&a, config(1, &[]));
    assert_eq!(label(forward(&a, outbound)), "uncovered");
    assert_eq!(label(a.submit(Stage::Deliver, inbound)), "uncovered");
}

#[test]
fn a_relay_does_not_forward_what_a_new_policy_would_not_have_let_in() {
    let b = Host::new(config(2, &[1]));
    let transit = b.builder(app(1), app(3)).build(SECRET).into_vec();
    let mut transit = Buffer::from(ready(b.submit(Stage::Receive(None), transit)));
    prepare_forward(&mut transit, &id(2)).unwrap();
    let forward = || label(b.submit(Stage::Forward(id(3)), transit.to_vec()));
    assert_eq!(forward(), "ready");
    reload(&b, with(2, &[(HOP, Algorithm::CoseHmac256)]));
    assert_eq!(forward(), "missing_protection");
}

#[test]
fn a_bundle_from_a_link_cannot_pass_for_one_of_our_own() {
    let [a, _] = pair(&[(E2E, Algorithm::CoseHmac256)]);
    let outcome = a.submit(Stage::Receive(None), a.bundle(2, b"forged"));
    assert_eq!(label(outcome), "looping");
}

#[cfg(unix)]
#[test]
fn forward_refuses_a_bundle_that_the_agent_has_not_given_its_exported_protection() {
    let folder = tempfile::tempdir().unwrap();
    let rules = [(E2E, Algorithm::BibHmac256), (E2E, Algorithm::BcbAes256Gcm)];
    let (mut config, mut options) = (with(1, &rules), Options::default());
    config.peers[0].policies[1].traffic.exported = true;
    options.export = Some(folder.path().join("keys"));
    let a = Host::open(config, options, TestStore::default(), at(0));
    exchange(&a, &Host::new(with(2, &rules)));
    let signed = a.protect(2, SECRET);
    assert_eq!(label(forward(&a, signed)), "missing_protection");
    // Another node of the same name stands in for the agent.
    let [agent, _] = pair(&rules);
    assert_eq!(label(forward(&a, agent.protect(2, SECRET))), "ready");
}

#[test]
fn a_bundle_for_the_safe_endpoint_that_asks_for_an_acknowledgement_is_under_policy() {
    let [a, b] = pair(&[(E2E, Algorithm::CoseA256Gcm)]);
    let ping = || (a.builder(safe(1), safe(2)).flags(0x20).build(b"ping")).into_vec();
    assert_eq!(
        label(b.submit(Stage::Deliver, ping())),
        "missing_protection"
    );
    let protected = ready(a.submit(Stage::Transmit, ping()));
    let received = ready(b.submit(Stage::Receive(None), protected));
    assert_eq!(b.accept(vec![received]), [b"ping"]);
}

#[test]
fn a_reload_that_changes_the_safe_endpoint_is_refused() {
    let [a, b] = pair(&[(E2E, Algorithm::CoseA256Gcm)]);
    let mut config = with(1, &[(HOP, Algorithm::CoseHmac256)]);
    config.service = 98;
    let error = (a.node.reconfigure(a.now, config, &Options::default())).unwrap_err();
    assert!(matches!(&error, Error::Setting(text) if text.contains("`service`")));
    assert_eq!(b.accept(vec![received(&a, &b)]), [SECRET]);
}

/// Puts a record of a bundle that waits at `Forward` for node 3, as store format 1 has it.
fn put_old_record(store: &mut TestStore, bundle: &[u8]) {
    let (hop, mut value) = (id(3).to_cbor(), minicbor::Encoder::new(Vec::new()));
    let head = value.array(6).unwrap().u8(1).unwrap();
    let head = head.bytes(&hop).unwrap().bytes(&hop).unwrap();
    let head = head.null().unwrap().bytes(b"tag").unwrap();
    head.bytes(bundle).unwrap();
    let record = Change::new(b"h\0\0\0\0\0\0\0\x07", Some(value.writer()), false);
    store.apply(&[record]).unwrap();
}

#[test]
fn a_stored_sa_vouches_for_a_held_record_of_format_1_and_a_later_one_does_not() {
    let rules = [(HOP, Algorithm::CoseHmac256)];
    let [a, mut b] = pair(&rules);
    let transit = a.bundle(3, SECRET);
    put_old_record(&mut b.store, &transit);
    assert_eq!(restart(&b, with(2, &rules)).released(), [&transit[..]]);

    let mut b = Host::new(config(2, &[1]));
    put_old_record(&mut b.store, &transit);
    let b = restart(&b, with(2, &rules));
    exchange(&Host::new(with(1, &rules)), &b);
    assert!(restart(&b, with(2, &rules)).released().is_empty());
}

#[cfg(feature = "sim")]
#[test]
fn whole_nodes_pass_every_check_of_the_simulator() {
    let reports: Vec<_> = (0..300).map(|seed| mixed_scenario().run(seed)).collect();
    let failures: Vec<_> = reports.iter().filter_map(|it| it.as_ref().err()).collect();
    assert!(failures.is_empty(), "{failures:#?}");
    // The checks mean little unless most bundles get through.
    let delivered: u64 = reports.iter().flatten().map(|it| it.delivered).sum();
    let offered: u64 = reports.iter().flatten().map(|it| it.offered).sum();
    assert!(delivered > 3000 && 5 * delivered > 2 * offered);
}

#[cfg(feature = "sim")]
#[test]
fn a_run_of_whole_nodes_is_a_function_of_its_seed() {
    for seed in 0..10 {
        assert!(mixed_scenario().trace(seed) == mixed_scenario().trace(seed));
    }
}

#[cfg(feature = "udp")]
#[tokio::test]
async fn a_bundle_that_has_begun_to_leave_starts_again_under_a_stronger_policy() {
    use crate::agents::{pair_with, pattern};

    let signed = || vec![rule(E2E, Algorithm::CoseHmac256)];
    let [(a, _), (b, _)] = pair_with(|settings| {
        settings.safe.peers[0].policies = signed();
        (settings.routes[0].rate, settings.routes[0].max_datagram) = (Some(20_000), 1200);
    });
    let (large, small) = (pattern(600_000), SECRET);
    a.reaches(&b, b"first").await;
    let before = a.data_for(2, 1).await.len();
    // The small one is protected and ready, behind the one that takes a minute at this rate.
    a.send(2, &large[..]).await;
    a.send(2, small).await;
    a.data_for(2, before + 1).await;
    a.agent.set_link(id(2), false).await;

    for station in [&b, &a] {
        let mut settings = station.settings.clone();
        settings.safe.peers[0].policies = vec![rule(HOP, Algorithm::CoseA256Gcm)];
        (settings.routes[0].rate, settings.routes[0].max_datagram) = (None, 60_000);
        station.agent.reconfigure(settings).await.unwrap();
    }
    let before = a.data_for(2, 1).await.len();
    a.agent.set_link(id(2), true).await;
    let sent = a.data_for(2, before + 11).await;
    let is_encrypted = |datagram: &Vec<u8>| Bundle::parse(datagram).unwrap().is_encrypted(1);
    assert!(sent[before..].iter().all(is_encrypted));
    let mut received = [b.receive().await, b.receive().await];
    received.sort_by_key(Vec::len);
    assert!(received == [small, &large[..]]);
}
