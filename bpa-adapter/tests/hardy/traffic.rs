//! What applications send arrives, and is protected on the way.

use std::collections::BTreeSet;

use bp_safe_adapter::{Event, MemoryStore, Options};
use bp_safe_bpsec::{Algorithm, Bundle, Generation, Selector, Service, block_type, fragment};
use bp_safe_core::Config;
use hardy_bpa::bpa::Bpa;
use hardy_bpa::services::SendOptions;

use crate::net::{Net, is_traffic};
use crate::station::{
    A, B, HOP_INTEGRITY, Rule, SECRET, Station, configs, end_to_end, neighbours, one_hop, pair,
    soon, until,
};

/// One algorithm for each kind of security block.
const ALGORITHMS: [Algorithm; 4] = [
    Algorithm::BibHmac384,
    Algorithm::BcbAes256Gcm,
    Algorithm::CoseHmac256,
    Algorithm::CoseA128Gcm,
];

/// The contexts of a bundle's readable blocks of this type.
fn contexts(bundle: &Bundle<'_>, block_type: u64) -> Vec<i64> {
    let blocks = bundle
        .blocks()
        .filter(|block| block.block_type() == block_type && !bundle.is_encrypted(block.number()));
    let context = |data| {
        let mut decoder = minicbor::Decoder::new(data);
        decoder.skip().unwrap();
        decoder.i64().unwrap()
    };
    blocks.map(|block| context(block.data())).collect()
}

/// Delivers a payload each way, and checks on the wire that each rule was applied.
async fn assert_protects(rules: &[Rule]) {
    let (net, a, b) = pair(rules).await;
    a.deliver(&b, SECRET).await;
    b.deliver(&a, SECRET).await;
    assert_eq!(net.traffic().len(), 2);
    for bytes in net.traffic() {
        let bundle = Bundle::parse(&bytes).unwrap();
        let mut is_secret = false;
        for (_, algorithm, target) in rules {
            let encrypts = algorithm.service() == Service::Confidentiality;
            let block = if encrypts {
                block_type::BCB
            } else {
                block_type::BIB
            };
            assert!(
                contexts(&bundle, block).contains(&algorithm.context()),
                "{rules:?}"
            );
            is_secret |= encrypts && *target == block_type::PAYLOAD;
        }
        assert_eq!(bundle.payload() != SECRET, is_secret, "{rules:?}");
    }
    for station in [a, b] {
        soon(station.agent.shutdown()).await.unwrap();
    }
}

#[tokio::test]
async fn every_context_works_end_to_end() {
    for algorithm in ALGORITHMS {
        assert_protects(&[end_to_end(algorithm)]).await;
    }
}

#[tokio::test]
async fn every_context_works_over_one_hop() {
    for algorithm in ALGORITHMS {
        assert_protects(&[one_hop(algorithm)]).await;
    }
}

#[tokio::test]
async fn both_modes_work_at_once_even_where_hardy_could_not_parse_the_result() {
    let hidden_hop = (
        HOP_INTEGRITY.0,
        Algorithm::CoseA256Gcm,
        block_type::PREVIOUS_NODE,
    );
    for hop in [HOP_INTEGRITY, hidden_hop] {
        assert_protects(&[end_to_end(Algorithm::BcbAes128Gcm), hop]).await;
    }
}

#[tokio::test]
async fn a_bib_travels_encrypted_with_its_target() {
    let integrity = end_to_end(Algorithm::BibHmac256);
    for encryption in [
        end_to_end(Algorithm::BcbAes256Gcm),
        one_hop(Algorithm::CoseA256Gcm),
    ] {
        let (net, a, b) = pair(&[integrity, encryption]).await;
        a.deliver(&b, SECRET).await;
        let traffic = net.traffic();
        let bundle = Bundle::parse(&traffic[0]).unwrap();
        let bib = bundle.block_of_type(block_type::BIB).unwrap();
        assert!(bundle.is_encrypted(1) && bundle.is_encrypted(bib.number()));
    }
}

#[tokio::test]
async fn dtn_nodes_work_and_the_host_hears_of_their_sa() {
    let (net, a, b) = neighbours(configs("dtn://a/", "dtn://b/", &[])).await;
    a.deliver(&b, SECRET).await;
    assert!(Bundle::parse(&net.traffic()[0]).unwrap().is_encrypted(1));
    loop {
        if let Event::Installed { peer, name, .. } = soon(a.agent.next_event()).await.unwrap() {
            break assert_eq!((peer.to_string(), name.as_str()), (b.id, "default"));
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_bundle_is_lost_to_rekeys_under_traffic() {
    const REKEYS: u32 = 4;
    let (net, a, b) = pair(&[end_to_end(Algorithm::CoseA256Gcm), HOP_INTEGRITY]).await;
    a.deliver(&b, b"first").await;
    b.deliver(&a, b"first").await;
    let mut sent = BTreeSet::new();
    let traffic = async {
        loop {
            let payload = sent.len().to_be_bytes();
            tokio::join!(a.send(&b.endpoint, &payload), b.send(&a.endpoint, &payload));
            sent.insert(payload.to_vec());
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    };
    let rekeys = async {
        for turn in 0..REKEYS {
            let (station, peer) = if turn % 2 == 0 { (&a, B) } else { (&b, A) };
            tokio::join!(station.rekey(peer, "0"), station.rekey(peer, "1"));
            // The responder changes over later, and until then a new request would join this rekey.
            for side in [&a, &b] {
                until(async || {
                    let peer = side.agent.status().await.unwrap().engine.peers.remove(0);
                    let generations = peer.sas.iter().map(|sa| sa.generation);
                    peer.activities.is_empty() && generations.eq([Generation(turn + 1); 2])
                })
                .await;
            }
            let before = net.traffic().len();
            until(async || net.traffic().len() > before + 10).await;
        }
    };
    tokio::select! {
        () = traffic => {}
        () = rekeys => {}
    }

    for station in [&a, &b] {
        let mut missing = sent.clone();
        while !missing.is_empty() {
            missing.remove(&soon(station.app.receive()).await[..]);
        }
    }
    assert!(
        net.traffic()
            .iter()
            .all(|bytes| Bundle::parse(bytes).unwrap().is_encrypted(1))
    );
}

#[tokio::test]
async fn a_hardy_relay_secures_each_hop_of_an_end_to_end_flow() {
    const RELAY: &str = "ipn:9.0";
    let [mut first, mut last] = configs(A, B, &[end_to_end(Algorithm::CoseA256Gcm)]);
    let mut middle = Config::new(RELAY.parse().unwrap());
    for end in [&mut first, &mut last] {
        let mut hop = configs(&end.node.to_string(), RELAY, &[HOP_INTEGRITY])
            .map(|mut config| config.peers.remove(0));
        for entry in &mut hop {
            let (policy, all) = (
                &mut entry.policies[0].traffic,
                "ipn:**".parse::<Selector>().unwrap(),
            );
            (policy.local, policy.remote) = (all.clone(), all);
        }
        let [ours, theirs] = hop;
        end.peers.push(ours);
        middle.peers.push(theirs);
    }
    let net = Net::default();
    let relay = Station::start(&net, middle).await;
    let (a, b) = (
        Station::start(&net, first).await,
        Station::start(&net, last).await,
    );
    for end in [&a, &b] {
        net.link(RELAY, &end.id).await;
        net.link(&end.id, RELAY).await;
        end.default_route(RELAY).await;
    }

    a.deliver(&b, SECRET).await;
    let traffic = net.traffic();
    assert_eq!(traffic.len(), 2);
    for (bytes, from) in traffic.iter().zip([&a, &relay]) {
        let bundle = Bundle::parse(bytes).unwrap();
        let previous = bundle.block_of_type(block_type::PREVIOUS_NODE).unwrap();
        assert_eq!(
            bp_safe_bpsec::Eid::from_cbor(previous.data())
                .unwrap()
                .to_string(),
            from.id
        );
        assert_eq!(
            (
                contexts(&bundle, block_type::BIB),
                contexts(&bundle, block_type::BCB)
            ),
            (vec![1], vec![3])
        );
    }
}

#[tokio::test]
async fn hardys_status_reports_are_protected_too() {
    let (net, a, b) = pair(&[]).await;
    let options = SendOptions {
        notify_delivery: true,
        ..SendOptions::default()
    };
    soon(a.app.send(&b.endpoint, SECRET, Some(options)))
        .await
        .unwrap();
    a.receives(b"Delivered at ipn:2.0").await;
    let traffic = net.traffic();
    assert_eq!(traffic.len(), 2);
    assert!(
        traffic
            .iter()
            .all(|bytes| Bundle::parse(bytes).unwrap().is_encrypted(1))
    );
}

#[tokio::test]
async fn fragments_are_joined_before_they_are_verified() {
    let (net, a, b) = pair(&[end_to_end(Algorithm::BcbAes256Gcm), HOP_INTEGRITY]).await;
    net.withhold(is_traffic);
    let payload = SECRET.repeat(100);
    a.send(&b.endpoint, &payload).await;
    until(async || !net.traffic().is_empty()).await;
    let fragments: Vec<_> = fragment(net.traffic()[0].to_vec(), 1000).unwrap().collect();
    assert!(fragments.len() > 3);
    for piece in fragments.iter().rev() {
        net.inject(B, piece).await;
    }
    b.receives(&payload).await;
}

#[tokio::test]
async fn local_traffic_needs_no_policy_and_other_traffic_can_be_allowed() {
    let (net, mut options) = (Net::default(), Options::default());
    let [first, second] = [A, B].map(|id| Config::new(id.parse().unwrap()));
    let a = Station::start(&net, first.clone()).await;
    a.deliver(&a, b"to myself").await;
    assert!(soon(a.app.send("ipn:2.7", SECRET, None)).await.is_err());
    a.counts("uncovered", 1).await;

    options.allow_uncovered = true;
    a.agent.reconfigure(first, options.clone()).await.unwrap();
    let b = Station::start_with(&net, Bpa::builder(), second, MemoryStore::new(), options).await;
    net.link(A, B).await;
    a.deliver(&b, b"in clear").await;
    assert_eq!(net.sent().len(), 1);
}
