//! Three UDP agents in a row.

use bp_safe_adapter::udp::Route;
use bp_safe_adapter::{Clock, MemoryStore, Wait};
use bp_safe_bpsec::{Algorithm, Bundle, BundleBuilder, Peers, Timestamp, block_type};
use bp_safe_core::SaPolicy;

use crate::agents::{Station, pattern, settings, socket};
use crate::support::{TestStore, app, config, counter, id, one_hop, security, waiting};

/// Nodes 1 and 3 protect end to end through node 2. With a `policy`, each hop has that too.
fn row(policy: Option<SaPolicy>) -> ([Station; 3], TestStore) {
    let sockets = [socket(), socket(), socket()];
    let store = TestStore::default();
    let stations = [(1, [2, 3]), (2, [1, 3]), (3, [2, 1])].map(|(node, peers)| {
        let mut config = config(node, &peers);
        let neighbours = if node == 2 { 2 } else { 1 };
        for entry in &mut config.peers[..neighbours] {
            entry.policies.extend(policy.clone());
        }
        let routes = peers.map(|peer| {
            (
                peer,
                &sockets[if node == 2 { usize::from(peer) - 1 } else { 1 }],
            )
        });
        let store = if node == 2 {
            store.clone()
        } else {
            TestStore::default()
        };
        Station::start(
            &sockets[usize::from(node) - 1],
            settings(config, &routes),
            store,
        )
    });
    (stations, store)
}

fn clear_bundle(from: u8, to: u8) -> Vec<u8> {
    let now = Timestamp::new(Clock::System.read().unwrap(), 0);
    BundleBuilder::new(app(from), app(to), now)
        .build(b"clear")
        .into_vec()
}

#[tokio::test]
async fn a_relay_without_a_policy_passes_fragments_on_as_they_come() {
    let ([a, b, c], _) = row(None);
    a.reaches(&c, &pattern(200_000)).await;
    let relayed = b.data_for(3, 4).await;
    assert!(relayed.iter().all(|it| {
        Bundle::parse(it)
            .unwrap()
            .block_of_type(block_type::PREVIOUS_NODE)
            .is_some()
    }));
    assert_eq!(counter(&b.agent.status().await.unwrap(), "accepted"), 0);
}

#[tokio::test]
async fn both_modes_apply_at_once_to_whole_and_fragmented_bundles() {
    let ([a, b, c], _) = row(Some(one_hop(block_type::PREVIOUS_NODE)));
    a.reaches(&c, b"small").await;
    for hop in [&a, &b] {
        assert_eq!(security(&hop.data_for(3, 1).await[0]), [true, true]);
    }
    c.reaches(&a, &pattern(300_000)).await;

    b.inject(&clear_bundle(1, 3));
    b.until(|status| counter(status, "missing_protection") + counter(status, "no_target") == 1)
        .await;
    assert_eq!(b.data_for(3, 1).await.len(), 1);
}

#[tokio::test]
async fn a_handshake_crosses_hops_that_encrypt_its_pdus() {
    let mut policy = one_hop(block_type::PAYLOAD);
    policy.traffic.protect = vec![Algorithm::BcbAes256Gcm.into()];
    let ([a, _b, c], _) = row(Some(policy));
    a.agent
        .request(bp_safe_adapter::Request::Connect {
            peer: id(3),
            sa: None,
        })
        .await
        .unwrap();
    c.until(|status| counter(status, "accepted") >= 2).await;
}

#[tokio::test]
async fn a_relay_keeps_bundles_for_a_down_link_across_a_crash() {
    let ([a, b, c], store) = row(Some(one_hop(block_type::PREVIOUS_NODE)));
    a.reaches(&c, b"first").await;
    b.agent.set_link(id(3), false).await;
    a.send(3, b"carried").await;
    b.until(|status| waiting(status, Wait::Link, 3) >= 1).await;
    b.agent.shutdown().await.unwrap();
    let _b = b.restart(|| store.snapshot()).await;
    assert_eq!(c.receive().await, b"carried");
}

#[tokio::test]
async fn what_cannot_be_relayed_is_counted() {
    let ([_, b, _], _) = row(None);
    b.inject(&clear_bundle(1, 9));
    b.inject(&clear_bundle(2, 3));
    let mut closed = b.settings.clone();
    closed.forward = false;
    b.until(|status| {
        [
            counter(status, "dropped_no_route"),
            counter(status, "dropped_looping"),
        ] == [1, 1]
    })
    .await;
    b.agent.reconfigure(closed).await.unwrap();
    b.inject(&clear_bundle(1, 3));
    b.until(|status| counter(status, "dropped_no_route") == 2)
        .await;
    assert!(b.sent().is_empty());
}

#[tokio::test]
async fn a_loop_in_the_routes_comes_to_an_end() {
    let own = socket();
    let mut circular = settings(config(2, &[]), &[]);
    circular.routes.push(Route::new(
        Peers::Pattern("ipn:**".parse().unwrap()),
        own.local_addr().ok(),
    ));
    let b = Station::start(&own, circular, MemoryStore::new());
    b.inject(&clear_bundle(1, 3));
    let status = b
        .until(|status| counter(status, "dropped_looping") == 1)
        .await;
    assert_eq!(counter(&status, "datagrams_received"), 33);
    b.until(|status| counter(status, "bundles_forwarded") == 32)
        .await;
}

/// Relay 2 and node 3, with the relay's store. The relay has three bundles of node 1's that are
/// ready to leave, and its link is down before the first has.
async fn ready_to_leave() -> ([Station; 2], TestStore) {
    let (sockets, store) = ([socket(), socket()], TestStore::default());
    let [b, c] =
        [(2, 3, store.clone()), (3, 2, TestStore::default())].map(|(node, peer, store)| {
            let routes = [(peer, &sockets[usize::from(peer) - 2])];
            let mut settings = settings(config(node, &[peer]), &routes);
            (settings.routes[0].rate, settings.routes[0].max_datagram) = (Some(800), 512);
            Station::start(&sockets[usize::from(node) - 2], settings, store)
        });
    let (now, source) = (Clock::System.read().unwrap(), socket());
    for number in 0..3 {
        let bundle = BundleBuilder::new(app(1), app(3), Timestamp::new(now, number));
        let bundle = bundle.build(&pattern(50_000));
        source.send_to(&bundle, b.agent.local_addr()).unwrap();
    }
    b.until(|status| waiting(status, Wait::Link, 3) == 3).await;
    b.agent.set_link(id(3), false).await;
    ([b, c], store)
}

#[tokio::test]
async fn a_clean_stop_keeps_the_bundles_that_a_relay_was_about_to_send() {
    let ([mut b, _c], store) = ready_to_leave().await;
    (b.settings.routes[0].rate, b.settings.routes[0].max_datagram) = (None, 60_000);
    let b = b.restart(|| store.snapshot()).await;
    let sent = b.data_for(3, 3).await;
    let sequences = sent
        .iter()
        .map(|it| Bundle::parse(it).unwrap().timestamp().sequence);
    assert!(sequences.eq(0..3));
}

#[tokio::test]
async fn a_bundle_that_was_to_be_relayed_as_it_is_meets_a_policy_that_overtakes_it() {
    let ([b, c], _) = ready_to_leave().await;
    let before = b.data_for(3, 0).await.len();
    for station in [&c, &b] {
        let mut settings = station.settings.clone();
        settings.safe.peers[0]
            .policies
            .push(one_hop(block_type::PAYLOAD));
        (settings.routes[0].rate, settings.routes[0].max_datagram) = (None, 60_000);
        station.agent.reconfigure(settings).await.unwrap();
    }
    b.agent.set_link(id(3), true).await;
    // They did not come with the protection that the relay now demands of such bundles.
    b.until(|status| counter(status, "missing_protection") == 3)
        .await;
    assert_eq!(b.data_for(3, 0).await.len(), before);
}
