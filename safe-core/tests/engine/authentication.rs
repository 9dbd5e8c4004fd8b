//! IA in every method and suite, its refusals, credentials that end, and many peers at once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Peers, Selector};
use bp_safe_core::sim::harness::{self, Checked, EPOCH, Flow, Request, Side, credential, node};
use bp_safe_core::{ActivityKind, Authentication, Config, Dropped, Start, Transmit, pki};
use bp_safe_crypto::{KeyType, PrivateKey, Secret};
use bp_safe_edhoc::credential::{Credential, CredentialKind, Trust};
use bp_safe_edhoc::{Method, Suite};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

use crate::support::lone::Lone;
use crate::support::{DAY, Lab, OWLT, RTT, SA, assert_mentions, carries, configs, policy};

const NODES: [&str; 2] = ["ipn:1.0", "ipn:2.0"];

fn lab(auth: impl Fn(Side, [&str; 2]) -> Authentication) -> Lab {
    let mut configs = configs();
    for side in Side::BOTH {
        configs[side].peers[0].auth = auth(side, [NODES[side], NODES[side.other()]]);
    }
    Lab::new(configs)
}

fn trusting(credentials: impl IntoIterator<Item = Credential>) -> Arc<Trust> {
    let mut trust = Trust::new(pki::profile());
    credentials
        .into_iter()
        .for_each(|credential| trust.pin(credential));
    Arc::new(trust)
}

#[test]
fn every_method_and_suite_completes_an_exchange_and_both_rekeys() -> Checked {
    for (&suite, &method) in Suite::ALL
        .iter()
        .flat_map(|suite| Method::ALL.iter().map(move |method| (suite, method)))
    {
        let mut lab = lab(|_, nodes| harness::authentication(nodes, suite, method)).connected()?;
        assert_eq!(
            (lab.sent().len(), lab.primary(Side::B).suite),
            (5, suite.id()),
            "{method:?}"
        );
        lab.ask(Side::B, Request::Rekey, None)?.unwrap();
        lab.ask(Side::A, Request::Rekey, SA)?.unwrap();
        lab.end_without_loss()?;
    }
    Ok(())
}

#[test]
fn with_default_settings_keys_of_one_type_need_no_retry_and_mixed_ones_connect() -> Checked {
    use KeyType::{Ed25519, P256, P384, X25519};
    let equal = [P256, P384, Ed25519, X25519].map(|key_type| [key_type; 2]);
    for key_types in equal
        .into_iter()
        .chain([[X25519, Ed25519], [Ed25519, X25519]])
    {
        let lab = lab(|side, [own, other]| {
            let trust = trusting([credential(other, key_types[side.other()]).1]);
            Authentication::new(credential(own, key_types[side]).0, trust)
        })
        .connected()?;
        let is_direct = lab.sent().len() == 5;
        assert_eq!(is_direct, key_types[0] == key_types[1], "{key_types:?}");
    }
    Ok(())
}

/// Both sides sign with P-256, which suites 2, 3, 5 and 6 all allow.
fn lab_with_suites(lists: [&[i64]; 2]) -> Lab {
    lab(|side, nodes| {
        let mut auth = harness::authentication(nodes, Suite::ALL[0], Method::SignSign);
        auth.suites = lists[side]
            .iter()
            .map(|id| Suite::from_id(*id).unwrap())
            .collect();
        auth
    })
}

/// The number of different message_1 that were sent.
fn first_messages(lab: &Lab) -> usize {
    let sent = lab
        .sent()
        .iter()
        .filter(|sent| carries(sent, ActivityKind::Ia, 0));
    sent.map(|sent| &sent.pdu).collect::<BTreeSet<_>>().len()
}

#[test]
fn equal_suite_lists_need_no_retry_and_overlapping_ones_need_one() -> Checked {
    for (lists, suite, attempts) in [
        ([&[6, 2][..], &[6, 2]], 6, 1),
        ([&[2, 6], &[6, 2]], 2, 1),
        ([&[6, 3, 2], &[5, 2]], 2, 2),
        ([&[6, 3, 2], &[2, 3]], 3, 2),
    ] {
        let mut lab = lab_with_suites(lists).connected()?;
        lab.end_without_loss()?;
        assert_eq!(
            (lab.primary(Side::A).suite, first_messages(&lab)),
            (suite, attempts),
            "{lists:?}"
        );
        assert_eq!(
            lab.report().first_sa,
            Some(OWLT * (3 + 2 * attempts as u32))
        );
    }
    Ok(())
}

/// Runs a handshake that cannot succeed, which must be retried only slowly.
fn assert_fails_without_a_loop(lab: &mut Lab) -> Checked {
    assert!(lab.ask(Side::A, Request::Connect, None)?.is_err());
    lab.run_for(RTT * 1000)?;
    assert!(lab.sent().len() < 400, "{} PDUs", lab.sent().len());
    assert_eq!((lab.report().handshakes, lab.report().first_sa), (0, None));
    Ok(())
}

#[test]
fn disjoint_suite_lists_end_in_a_clear_error_without_a_loop() -> Checked {
    let mut lab = lab_with_suites([&[6, 3], &[5, 2]]);
    lab.run_for(Duration::ZERO)?;
    assert_fails_without_a_loop(&mut lab)?;
    Side::BOTH
        .into_iter()
        .for_each(|side| assert_mentions(&lab.failures(side), &["suite", "6", "5, 2"]));
    Ok(())
}

#[test]
fn a_wrong_credential_gets_no_sa_until_it_is_trusted() -> Checked {
    for doubter in Side::BOTH {
        let mut configs = configs();
        let right = configs[doubter].peers[0].auth.trust.clone();
        configs[doubter].peers[0].auth.trust = trusting([credential("ipn:3.0", KeyType::X25519).1]);
        let mut lab = Lab::new(configs);
        lab.run_for(Duration::ZERO)?;
        assert_fails_without_a_loop(&mut lab)?;
        assert_mentions(&lab.failures(doubter), &["credential"]);
        lab.reconfigure(doubter, |config| config.peers[0].auth.trust = right)?;
        lab.ask(Side::A, Request::Connect, None)?.unwrap();
        lab.end_without_loss()?;
    }
    Ok(())
}

#[test]
fn a_trusted_credential_of_another_node_is_refused() -> Checked {
    let (identity, stolen) = credential("ipn:3.0", KeyType::X25519);
    let mut configs = configs();
    configs[Side::A].peers[0].auth.identities = vec![identity];
    configs[Side::B].peers[0].auth.trust = trusting([stolen]);
    let mut lab = Lab::new(configs);
    lab.run_for(Duration::ZERO)?;
    assert_fails_without_a_loop(&mut lab)?;
    assert_mentions(&lab.failures(Side::B), &["ipn:3.0"]);
    Ok(())
}

/// A's certificate ends ten days into the run, and B's does not.
fn lab_with_certificates(check_time: bool) -> Lab {
    let start = EPOCH.to_unix_ms() / 1000;
    let issued = Side::BOTH.map(|side| {
        let key =
            PrivateKey::from_secret(KeyType::P256, &Secret::new(vec![1 + side as u8; 32])).unwrap();
        let validity = start - 1..=start + [10, 10_000][side] * DAY.as_secs();
        let pem = pki::self_signed(
            &node(NODES[side]),
            &key,
            validity,
            &mut ChaCha8Rng::seed_from_u64(1),
        );
        let certificate = Credential::parse(pem.unwrap().as_bytes()).unwrap();
        (
            certificate
                .identity(CredentialKind::X5t, Arc::new(key))
                .unwrap(),
            certificate,
        )
    });
    lab(|side, _| {
        let mut auth = Authentication::new(
            issued[side].0.clone(),
            trusting([issued[side.other()].1.clone()]),
        );
        auth.check_time = check_time;
        auth
    })
}

#[test]
fn a_peers_sas_stop_when_its_credential_expires() -> Checked {
    let mut lab = lab_with_certificates(true).connected()?;
    let until_expiry = DAY * 10 - lab.now();
    lab.run_for(until_expiry - RTT)?;
    assert!(lab.send(Side::B, &Flow::plain())?);
    lab.run_for(RTT + Duration::from_secs(2))?;
    assert!(!lab.send(Side::B, &Flow::plain())?);
    assert_eq!(lab.sas(Side::B).count(), 0, "B still accepts A's bundles");
    lab.run_for(DAY)?;
    assert_eq!(lab.sas(Side::B).count(), 0);
    assert_mentions(&lab.failures(Side::B), &["expired"]);
    Ok(())
}

#[test]
fn turning_the_time_check_on_stops_the_sas_of_an_expired_credential() -> Checked {
    for (turned_on, expired) in [(DAY, DAY * 10), (DAY * 11, Duration::ZERO)] {
        let mut lab = lab_with_certificates(false).connected()?;
        lab.run_for(turned_on)?;
        lab.reconfigure(Side::B, |config| config.peers[0].auth.check_time = true)?;
        lab.run_for(expired)?;
        assert_eq!(lab.sas(Side::B).count(), 0);
        assert_mentions(&lab.failures(Side::B), &["expired"]);
    }
    Ok(())
}

#[test]
fn a_node_without_a_clock_refuses_certificates_unless_told_to_skip_the_check() -> Checked {
    let mut lab = lab_with_certificates(true);
    lab.set_clock(Side::B, None)?;
    lab.run_for(RTT * 20)?;
    assert_eq!(lab.report().handshakes, 0);
    assert_mentions(&lab.failures(Side::B), &["clock"]);

    let mut lab = lab_with_certificates(false);
    lab.set_clock(Side::B, None)?;
    lab.run_for(DAY * 20)?;
    lab.end_without_loss()
}

#[test]
fn a_peers_sas_stop_when_its_credential_is_no_longer_trusted() -> Checked {
    let mut lab = Lab::established()?;
    lab.reconfigure(Side::B, |config| config.peers[0].auth.trust = trusting([]))?;
    assert_eq!(lab.sas(Side::B).count(), 0);
    lab.run_for(DAY)?;
    assert_eq!((lab.sas(Side::B).count(), lab.report().handshakes), (0, 1));
    Ok(())
}

/// A ground station that admits `ipn:0.[100-9999].*`, and the first `count` of those nodes.
fn constellation(count: u64, adapt: impl Fn(&mut Config)) -> (Lone, Vec<Lone>) {
    let names: Vec<String> = (100..100 + count)
        .map(|number| format!("ipn:{number}.0"))
        .collect();
    let [mut ground, _] = configs();
    let entry = &mut ground.peers[0];
    entry.nodes = Peers::Pattern("ipn:0.[100-9999].*".parse().unwrap());
    entry.policies.clear();
    entry.auth.trust = trusting(names.iter().map(|name| credential(name, KeyType::X25519).1));
    let craft = names.iter().zip(1..).map(|(name, seed)| {
        let [mut config, _] = harness::configs_of([name, NODES[0]], RTT);
        adapt(&mut config);
        Lone::new(config, seed)
    });
    (Lone::new(ground, 0), craft.collect())
}

/// Exchanges whole flights, so that all handshakes are open at once. Gives the number of PDUs.
fn exchange(ground: &mut Lone, craft: &mut [Lone]) -> usize {
    let (station, mut count) = (ground.engine.endpoint(), 0);
    for _ in 0..4 {
        for one in craft.iter_mut() {
            for Transmit { pdu, .. } in one.flush() {
                ground.receive(&one.engine.endpoint(), &pdu).unwrap();
                count += 1;
            }
        }
        for Transmit { peer, pdu, .. } in ground.flush() {
            let number: usize = peer
                .to_string()
                .trim_start_matches("ipn:")
                .trim_end_matches(".0")
                .parse()
                .unwrap();
            craft[number - 100].receive(&station, &pdu).unwrap();
            count += 1;
        }
    }
    count
}

#[test]
fn a_thousand_concurrent_handshakes_with_one_responder() {
    let (mut ground, mut craft) = constellation(1000, |_| {});
    assert_eq!(exchange(&mut ground, &mut craft), 5000);
    assert_eq!(ground.sending().len(), 1000);
    for one in &craft {
        let ours = one.sending()[0];
        let theirs = &ground.sas[&ours.peer_sai];
        assert_eq!(Some(&theirs.peer), one.engine.endpoint().node().as_ref());
        assert_eq!(ours.tx.as_ref().unwrap().key.key, theirs.rx[0].key);
    }
    assert!(ground.wait(DAY / 2).is_empty());
}

#[test]
fn a_node_that_a_pattern_admits_gets_sas_for_its_own_endpoints_only() {
    let (mut ground, mut craft) = constellation(2, |config| {
        config.peers[0].policies = vec![
            policy("neighbour's", "ipn:0.102.*", "ipn:0.1.1", &["cose-a256gcm"]),
            policy(
                "everyone's",
                "ipn:0.[100-9999].*",
                "ipn:0.1.2",
                &["cose-a256gcm"],
            ),
        ];
    });
    exchange(&mut ground, &mut craft);
    assert_eq!(ground.sas.len(), 2);
    assert!(
        ground
            .sas
            .values()
            .all(|sa| sa.terms.remote.same_set(&Selector::Node(sa.peer.clone())))
    );
}

#[test]
fn a_pattern_admits_no_node_outside_it() {
    let (mut ground, _) = constellation(1, |_| {});
    let [mut config, _] = harness::configs_of(["ipn:99.0", NODES[0]], RTT);
    config.peers[0].start = Start::Boot;
    let mut outsider = Lone::new(config, 1);
    let pdu = outsider.flush().remove(0).pdu;
    assert_eq!(
        ground
            .receive(&outsider.engine.endpoint(), &pdu)
            .unwrap_err(),
        Dropped::UnknownPeer
    );
    assert!(ground.flush().is_empty());
}
