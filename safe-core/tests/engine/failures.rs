//! What the status says of credentials and failures, and what a removed peer is told.

use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::DtnTime;
use bp_safe_core::sim::harness::Side::{A, B};
use bp_safe_core::sim::harness::{self, EPOCH, Side};
use bp_safe_core::{Failure, PeerState, pki};
use bp_safe_crypto::{KeyType, PrivateKey};
use bp_safe_edhoc::credential::{Credential, CredentialKind, Trust};
use bp_safe_edhoc::{Method, Suite};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

use crate::support::duo::Duo;
use crate::support::{DAY, RTT, assert_mentions, configs, policy};

const NODES: [&str; 2] = ["ipn:1.0", "ipn:2.0"];
const NOW: u64 = EPOCH.to_unix_ms() / 1000;

/// A has a certificate that B pins, in the form `kind`, and then a raw key that B does not know.
fn with_certificate(not_after: u64, kind: CredentialKind) -> Duo {
    let mut configs = configs();
    for side in Side::BOTH {
        let nodes = [NODES[side], NODES[side.other()]];
        configs[side].peers[0].auth =
            harness::authentication(nodes, Suite::ALL[0], Method::SignSign);
    }
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let key = PrivateKey::generate(KeyType::P256, rng).unwrap();
    let pem = pki::self_signed(&configs[A].node, &key, 0..=not_after, rng).unwrap();
    let certificate = Credential::parse(pem.as_bytes()).unwrap();
    let identity = certificate.identity(kind, Arc::new(key)).unwrap();
    configs[A].peers[0].auth.identities.insert(0, identity);
    let mut trust = Trust::new(pki::profile());
    trust.pin(certificate);
    configs[B].peers[0].auth.trust = Arc::new(trust);
    Duo::new(configs)
}

fn failure(duo: &Duo, side: Side) -> String {
    let failure = duo.status(side).last_failure;
    failure.map_or_else(String::new, |(failure, _)| failure.to_string())
}

fn reload(duo: &mut Duo, side: Side) {
    let (now, config) = (duo.ends[side].now(), duo.configs[side].clone());
    duo.ends[side].engine.reconfigure(now, config).unwrap();
}

#[test]
fn the_status_says_when_each_credential_expires() {
    for kind in [CredentialKind::X5t, CredentialKind::C5t] {
        let mut duo = with_certificate(NOW + 999, kind);
        duo.run(Duration::ZERO);
        let expiry = Some(DtnTime::from_unix_ms((NOW + 1000) * 1000));
        let [a, b] = [A, B].map(|side| duo.status(side));
        assert_eq!(
            (a.own_credential_expires, a.credential_expires),
            (expiry, None)
        );
        assert_eq!(
            (b.own_credential_expires, b.credential_expires),
            (None, expiry)
        );
    }
}

#[test]
fn expired_stays_expired_through_the_retries_and_goes_when_the_peer_falls_silent() {
    let mut duo = with_certificate(NOW - 10, CredentialKind::X5t);
    for _ in 0..300 {
        duo.run(RTT);
        assert_mentions(&failure(&duo, A), &["the peer refused", "expired", "ours"]);
        assert_mentions(&failure(&duo, B), &["the peer's credential", "expired"]);
    }
    duo.ends[A].wait(DAY * 2);
    assert_eq!(duo.status(A).last_failure.unwrap().0, Failure::NoAnswer);

    duo.configs[A].peers[0].auth.identities.remove(0);
    reload(&mut duo, A);
    duo.run(DAY * 3);
    assert_mentions(&failure(&duo, A), &["does not know our credential"]);
    assert_mentions(&failure(&duo, B), &["unknown credential"]);
}

#[test]
fn a_refused_policy_is_shown_until_it_is_agreed() {
    let mut duo = Duo::connected(|_, _| {});
    let extra = |[local, remote]: [&str; 2]| policy("extra", local, remote, &["bib-hmac256"]);
    duo.configs[A].peers[0]
        .policies
        .push(extra(["ipn:0.1.7", "ipn:0.2.7"]));
    reload(&mut duo, A);
    duo.run(RTT);
    reload(&mut duo, A);
    assert_mentions(&failure(&duo, A), &["the peer refused SC", "extra"]);
    assert_mentions(&failure(&duo, B), &["refused the peer's SC"]);

    duo.configs[B].peers[0]
        .policies
        .push(extra(["ipn:0.2.7", "ipn:0.1.7"]));
    reload(&mut duo, B);
    duo.run(RTT * 5);
    assert_eq!([failure(&duo, A), failure(&duo, B)], ["", ""]);
}

#[test]
fn a_forged_handshake_beside_a_working_sa_is_not_shown_for_ever() {
    let mut duo = Duo::connected(|_, _| {});
    let source = duo.configs[A].endpoint();
    duo.ends[B]
        .receive(&source, &[1, 0xf6, 0xf6, 0xf5])
        .unwrap_err();
    assert_ne!(failure(&duo, B), "");
    duo.run(DAY * 2);
    assert_eq!(failure(&duo, B), "");
}

#[test]
fn a_removed_peer_loses_its_keys_at_once_and_is_told_a_few_times() {
    for restarts in [false, true] {
        let mut duo = Duo::connected(|side, peer| peer.service = (side == A).then_some(7));
        duo.configs[A].peers.clear();
        match restarts {
            true => duo.restart(A),
            false => reload(&mut duo, A),
        }
        let mut sent = duo.ends[A].flush();
        assert!(duo.ends[A].sas.is_empty() && duo.ends[A].records.len() == 1);
        sent.extend(duo.ends[A].wait(DAY));
        assert_eq!((sent.len(), duo.ends[A].engine.poll_timeout()), (4, None));
        assert_eq!(sent[3].destination.to_string(), "ipn:2.7");

        for copy in &sent[2..] {
            let _ = duo.deliver(B, copy);
            assert!(duo.ends[B].wait(RTT).is_empty());
        }
        assert!(duo.ends[B].sas.is_empty() && duo.status(B).state == PeerState::Idle);
    }
}
