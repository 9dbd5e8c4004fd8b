//! Two UDP agents.

use std::net::UdpSocket;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bp_safe_adapter::udp::{MAX_PAYLOAD, Progress, Route, SendError};
use bp_safe_adapter::{Clock, Discard, Error, MemoryStore, Request, Wait};
use bp_safe_bpsec::{Bundle, BundleBuilder, Crc, Eid, Peers, Policy, Timestamp, block_type};
use bp_safe_core::{PeerConfig, SaPolicy};

use crate::agents::{Station, in_time, outcome, pair, pair_with, pattern, settings, socket};
use crate::support::{app, auth, config, counter, id, payload, safe, security, waiting};

#[tokio::test]
async fn a_payload_starts_five_pdus_and_crosses_encrypted() {
    let [a, b] = pair();
    a.reaches(&b, b"there, in confidence").await;
    b.reaches(&a, b"").await;
    let data = a.data_for(2, 1).await.remove(0);
    b.data_for(1, 1).await;
    a.until(|_| a.sent().len() + b.sent().len() >= 5 + 2).await;
    assert_eq!(a.sent().len() + b.sent().len(), 5 + 2);
    assert_eq!(security(&data), [false, true]);
    assert!(!data.windows(10).any(|window| window == b"confidence"));

    let pdu = a.sent().remove(0).1;
    let pdu = Bundle::parse(&pdu).unwrap();
    assert_eq!(
        (pdu.source(), pdu.destination(), pdu.flags()),
        (&safe(1), &safe(2), 0)
    );
    assert!(pdu.crc() != Crc::None && pdu.blocks().len() == 1);
}

#[tokio::test]
#[ignore = "needs IPv6 on loopback"]
async fn agents_talk_over_ipv6() {
    let [first, second] = [(); 2].map(|()| UdpSocket::bind("[::1]:0").unwrap());
    let a = Station::start(
        &first,
        settings(config(1, &[2]), &[(2, &second)]),
        MemoryStore::new(),
    );
    let b = Station::start(
        &second,
        settings(config(2, &[1]), &[(1, &first)]),
        MemoryStore::new(),
    );
    a.reaches(&b, &pattern(100_000)).await;
}

#[tokio::test]
async fn the_largest_payload_crosses_at_the_default_rate_and_shows_its_progress() {
    let [a, b] = pair();
    let payload = pattern(MAX_PAYLOAD);
    let mut sending = a.send(2, &payload).await;
    let Progress::Sending { sent, total } = in_time(sending.changed()).await else {
        panic!("no progress")
    };
    assert!(0 < sent && sent < total && total > MAX_PAYLOAD as u64);
    assert!(b.receive().await == payload);
    assert!(matches!(outcome(sending).await, Progress::Sent));
}

#[tokio::test]
async fn sends_that_overlap_share_their_writes_and_arrive_in_order() {
    let [(a, store), (b, _)] = pair_with(|_| ());
    // A link that went down during the handshake would leave it waiting for a retransmission.
    a.reaches(&b, b"first").await;
    let writes = || store.controls.attempts.load(Ordering::SeqCst);
    let before = writes();
    let mut sends = tokio::task::JoinSet::new();
    for n in 0..2000_u32 {
        let agent = a.agent.clone();
        sends.spawn(async move {
            agent
                .send(app(1), app(2), n.to_be_bytes().into())
                .await
                .unwrap()
        });
    }
    let gate = store.controls.gate.lock();
    for _ in 0..2000 {
        tokio::task::yield_now().await;
    }
    drop(gate);
    a.agent.set_link(id(2), false).await;
    sends.join_all().await;
    assert!(writes() - before < 100, "{}", writes() - before);

    a.agent.set_link(id(2), true).await;
    for n in 0..2000_u32 {
        assert_eq!(b.receive().await, n.to_be_bytes());
    }
}

#[tokio::test]
async fn pdus_go_ahead_of_a_long_paced_transfer() {
    let [a, _b] = pair_with(|settings| {
        (settings.routes[0].rate, settings.routes[0].max_datagram) = (Some(20_000), 1000)
    })
    .map(|it| it.0);
    let started = Instant::now();
    let mut sending = a.send(2, &pattern(4 << 20)).await;
    in_time(sending.changed()).await;
    in_time(a.agent.request(Request::Rekey {
        peer: id(2),
        sa: None,
    }))
    .await
    .unwrap();
    let fragments = a.data_for(2, 5).await;
    assert!(fragments.iter().all(|fragment| fragment.len() <= 1000));
    assert!(fragments.len() as f64 <= 2.0 + 21.0 * started.elapsed().as_secs_f64());
    assert_eq!(waiting(&a.agent.status().await.unwrap(), Wait::Link, 2), 1);
}

#[tokio::test]
async fn a_send_that_cannot_go_is_refused_at_once_and_leaves_nothing() {
    let [(a, store), _] = pair_with(|settings| {
        let narrow = Policy::new(
            "narrow",
            "ipn:0.1.1".parse().unwrap(),
            "ipn:0.2.1".parse().unwrap(),
        );
        if settings.safe.node == id(1) {
            settings.safe.peers[0].policies = vec![SaPolicy::new(narrow)];
        }
        settings.options.limits.outbound = 10_000;
    });
    let send = async |from, to, len| a.agent.send(from, to, vec![0; len]).await.unwrap_err();
    assert!(matches!(
        send(app(2), app(2), 1).await,
        SendError::NotLocal(_)
    ));
    assert!(matches!(
        send(safe(1), app(2), 1).await,
        SendError::Reserved(_)
    ));
    assert!(matches!(
        send(app(1), app(1), 1).await,
        SendError::NotRemote(_)
    ));
    assert!(matches!(
        send(app(1), app(3), 1).await,
        SendError::NoRoute(_)
    ));
    assert!(matches!(
        send(app(1), app(2), MAX_PAYLOAD + 1).await,
        SendError::TooLarge(_)
    ));
    assert!(matches!(send(app(1), app(2), 5000).await, SendError::Full));
    assert!(
        matches!(send(app(1), Eid::ipn(0, 2, 2), 1).await, SendError::Refused(refusal) if refusal.label() == "uncovered")
    );
    assert!(matches!(
        a.agent.receive(&app(2)).await,
        Err(Error::NotLocal(_))
    ));
    a.agent.shutdown().await.unwrap();
    assert_eq!((store.count(b'h'), a.sent().len()), (0, 0));
}

#[tokio::test]
async fn an_exported_policys_traffic_is_not_sent_in_clear() {
    let peer = socket();
    let mut exported = config(1, &[2]);
    let mut policy = exported.peers[0].effective_policies(&id(1))[0].clone();
    policy.traffic.exported = true;
    exported.peers[0].policies = vec![policy];
    let folder = tempfile::tempdir().unwrap();
    let mut settings = settings(exported, &[(2, &peer)]);
    settings.options.export = Some(folder.path().join("keys"));
    let a = Station::start(&socket(), settings, MemoryStore::new());
    assert!(matches!(
        a.agent.send(app(1), app(2), vec![1]).await,
        Err(SendError::Dropped(Discard::Exported))
    ));
}

#[tokio::test]
async fn padding_is_ignored_and_unprotected_bundles_are_counted() {
    let [a, b] = pair();
    a.reaches(&b, b"once").await;
    let mut padded = a.data_for(2, 1).await.remove(0);
    padded.extend([0; 7]);
    let now = Timestamp::new(Clock::System.read().unwrap(), 0);
    let clear = BundleBuilder::new(app(1), app(2), now).build(b"clear");
    for datagram in [&[0; 4][..], &[], b"junk", &padded, &clear] {
        b.inject(datagram);
    }
    let status = b
        .until(|status| counter(status, "missing_protection") == 1)
        .await;
    assert_eq!(
        ["malformed", "replay", "bundles_delivered"].map(|name| counter(&status, name)),
        [1, 1, 1]
    );
}

#[tokio::test]
async fn a_payload_stays_until_it_is_acknowledged_and_the_inbox_is_bounded() {
    let [a, b] = pair_with(|settings| settings.options.limits.undelivered = 2500).map(|it| it.0);
    for payload in [b"1", b"2", b"3"] {
        a.send(2, payload).await;
    }
    b.until(|status| {
        waiting(status, Wait::Reader, 1) == 2 && counter(status, "dropped_queue_full") == 1
    })
    .await;
    let first = b.agent.try_receive(&app(2)).unwrap();
    assert_eq!((first.payload(), first.source()), (&b"1"[..], &app(1)));
    drop(first);
    assert_eq!([b.receive().await, b.receive().await], [b"1", b"2"]);
    assert!(b.agent.try_receive(&app(2)).is_none());
}

#[tokio::test]
async fn a_down_link_holds_bundles_until_it_is_up_or_they_expire() {
    let [a, b] = pair_with(|settings| settings.options.clock = Clock::Unset).map(|it| it.0);
    a.reaches(&b, b"first").await;
    a.agent.set_link(id(2), false).await;
    let lasting = a.send(2, b"lasting").await;
    let mut brief = a.settings.clone();
    brief.lifetime = Some(Duration::from_millis(50));
    a.agent.reconfigure(brief).await.unwrap();
    if let Ok(sending) = a.agent.send(app(1), app(2), b"brief".into()).await {
        assert!(matches!(
            outcome(sending).await,
            Progress::Dropped(Discard::Expired)
        ));
    }
    assert_eq!(waiting(&a.agent.status().await.unwrap(), Wait::Link, 2), 1);

    a.agent.set_link(id(2), true).await;
    assert!(matches!(outcome(lasting).await, Progress::Sent));
    assert_eq!(b.receive().await, b"lasting");
    let last = a.data_for(2, 2).await.remove(1);
    let last = Bundle::parse(&last).unwrap();
    let age: u64 =
        minicbor::decode(last.block_of_type(block_type::BUNDLE_AGE).unwrap().data()).unwrap();
    assert!(last.timestamp().time.0 == 0 && age >= 40, "{age}");
}

#[tokio::test]
async fn a_new_route_takes_over_what_waits_and_a_bad_one_changes_nothing() {
    let [a, b] = pair();
    a.reaches(&b, b"first").await;
    let mut changed = a.settings.clone();
    changed.routes[0].address = None;
    changed.routes[0].via = "ipn:9.0".parse().ok();
    a.agent.reconfigure(changed.clone()).await.unwrap();
    a.send(2, b"second").await;
    changed.routes[0] = a.settings.routes[0].clone();
    changed.routes[0].max_datagram = 100;
    assert!(matches!(
        a.agent.reconfigure(changed).await,
        Err(Error::Setting(_))
    ));
    assert_eq!(waiting(&a.agent.status().await.unwrap(), Wait::Link, 2), 1);
    a.agent.reconfigure(a.settings.clone()).await.unwrap();
    assert_eq!(b.receive().await, b"second");
}

#[tokio::test]
async fn a_pattern_peer_is_answered_where_it_is_and_only_it_can_move_itself() {
    let (first, second, elsewhere) = (socket(), socket(), socket());
    let fleet = Peers::Pattern("ipn:0.[2-9].*".parse().unwrap());
    let mut ground = settings(config(1, &[]), &[]);
    ground
        .safe
        .peers
        .push(PeerConfig::new(fleet.clone(), auth(1, &[2])));
    ground.routes.push(Route::new(fleet, None));
    let (ground_store, craft_store) = (MemoryStore::new(), MemoryStore::new());
    let ground = Station::start(&first, ground, ground_store.clone());
    let craft = Station::start(
        &second,
        settings(config(2, &[1]), &[(1, &first)]),
        craft_store.clone(),
    );
    craft.reaches(&ground, b"down").await;

    // Copies of all that the peer has sent, from another address.
    craft.data_for(1, 1).await;
    for (_, datagram) in craft.sent() {
        elsewhere
            .send_to(&datagram, first.local_addr().unwrap())
            .unwrap();
    }
    let seen =
        |status: &_| counter(status, "replay") > 0 && counter(status, "pdus_dropped_duplicate") > 0;
    ground.until(seen).await;
    let ground = ground.restart(|| ground_store).await;
    ground.reaches(&craft, b"up").await;

    craft.agent.shutdown().await.unwrap();
    let craft = Station::start(&socket(), craft.settings, craft_store);
    in_time(craft.agent.request(Request::Rekey {
        peer: id(1),
        sa: None,
    }))
    .await
    .unwrap();
    ground.reaches(&craft, b"moved").await;
    assert_ne!(payload(&ground.data_for(2, 2).await[1]), b"moved");
}

#[tokio::test]
async fn a_backlog_leaves_under_the_keys_of_its_turn() {
    let [a, b] = pair();
    a.reaches(&b, b"first").await;
    let mut slow = a.settings.clone();
    slow.routes[0].rate = Some(20_000);
    a.agent.reconfigure(slow).await.unwrap();
    for _ in 0..200 {
        a.send(2, &[0; 1000]).await;
    }
    a.send(2, b"last").await;
    in_time(a.agent.request(Request::Teardown {
        peer: id(2),
        sa: None,
    }))
    .await
    .unwrap();
    a.agent.reconfigure(a.settings.clone()).await.unwrap();
    while b.receive().await != b"last" {}
}

#[tokio::test]
async fn a_policy_that_is_added_applies_to_what_waits() {
    let [a, b] = pair();
    let mut open = a.settings.clone();
    (open.safe.peers, open.options.allow_uncovered) = (Vec::new(), true);
    a.agent.reconfigure(open).await.unwrap();
    a.agent.set_link(id(2), false).await;
    a.send(2, b"now covered").await;
    a.agent.reconfigure(a.settings.clone()).await.unwrap();
    a.agent.set_link(id(2), true).await;
    assert_eq!(b.receive().await, b"now covered");
}

#[tokio::test]
async fn a_payload_gets_no_crc_that_its_protection_would_take_off() {
    use bp_safe_bpsec::{Algorithm, Mode};

    let cases = [
        (Algorithm::BcbAes256Gcm, Crc::None),
        (Algorithm::CoseA256Gcm, Crc::Crc32c),
    ];
    for (algorithm, expected) in cases {
        let rule = crate::changes::rule(Mode::EndToEnd, algorithm);
        let [(a, store), (b, _)] = pair_with(|it| it.safe.peers[0].policies = vec![rule.clone()]);
        a.reaches(&b, b"first").await;
        a.agent.set_link(id(2), false).await;
        a.send(2, b"stored").await;
        let mut crcs = Vec::new();
        let mut visit = |key: &[u8], record: &[u8]| {
            let record = if key[0] == b'h' { record } else { &[] };
            let parts = (0..record.len()).flat_map(|end| (0..end).map(move |start| start..end + 1));
            let bundles = parts.filter_map(|part| Bundle::parse(&record[part]).ok());
            let stored = bundles.filter(|it| it.payload() == b"stored");
            crcs.extend(stored.map(|it| it.blocks().last().unwrap().crc()));
        };
        bp_safe_adapter::Store::load(&mut store.snapshot(), &mut visit).unwrap();
        assert_eq!(crcs, [expected]);
    }
}
