//! Floods on loopback, aimed at the test's own agents.

use std::net::UdpSocket;

use bp_safe_adapter::udp::Agent;
use bp_safe_adapter::{MemoryStore, Request};
use bp_safe_bpsec::{Bundle, BundleBuilder, Crc};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::agents::{Station, in_time, settings, socket};
use crate::pair::Host;
use crate::support::{TestStore, config, counter, id, safe};

const FLOOD: u64 = 100_000;

/// A burst fits the smallest usual socket buffer, so that the agent sees all of the flood.
const BURST: u64 = 200;

async fn flood(
    from: &UdpSocket,
    target: &Agent,
    mut datagram: impl FnMut() -> Vec<u8>,
    mut meanwhile: impl AsyncFnMut(),
) {
    let received = async || counter(&target.status().await.unwrap(), "datagrams_received");
    for burst in 0..FLOOD / BURST {
        let before = received().await;
        for _ in 0..BURST {
            from.send_to(&datagram(), target.local_addr()).unwrap();
        }
        in_time(async { while received().await < before + BURST {} }).await;
        if burst % 25 == 0 {
            meanwhile().await;
        }
    }
}

#[tokio::test]
async fn traffic_flows_through_floods_and_a_handshake_succeeds_after_them() {
    let sockets = [socket(), socket(), socket()];
    let store = TestStore::default();
    let a = Station::start(
        &sockets[0],
        settings(config(1, &[2, 3]), &[(2, &sockets[1]), (3, &sockets[2])]),
        store.clone(),
    );
    let b = Station::start(
        &sockets[1],
        settings(config(2, &[1]), &[(1, &sockets[0])]),
        MemoryStore::new(),
    );
    b.reaches(&a, b"before").await;
    let traffic = async || {
        b.reaches(&a, b"in").await;
        a.reaches(&b, b"out").await;
    };

    let (attacker, mut rng) = (socket(), ChaCha8Rng::seed_from_u64(7));
    let junk = || {
        let mut junk = vec![0; 1 + rng.next_u32() as usize % 200];
        rng.fill_bytes(&mut junk);
        junk[0] = if junk.len().is_multiple_of(2) {
            0x9f
        } else {
            junk[0]
        };
        junk
    };
    flood(&attacker, &a.agent, junk, &traffic).await;

    // A real message_1, with another connection identifier each time, in the name of both peers.
    let template = Host::new(config(3, &[1]));
    template
        .node
        .request(
            template.now,
            Request::Connect {
                peer: id(1),
                sa: None,
            },
        )
        .unwrap();
    let mut pdu = Bundle::parse(&template.work()[0])
        .unwrap()
        .payload()
        .to_vec();
    let timestamp =
        bp_safe_bpsec::Timestamp::new(bp_safe_adapter::Clock::System.read().unwrap(), 0);
    let builders =
        [2, 3].map(|peer| BundleBuilder::new(safe(peer), safe(1), timestamp).block_crc(Crc::None));
    let mut count = 0_u32;
    let forged = || {
        count += 1;
        *pdu.last_chunk_mut().unwrap() = count.to_be_bytes();
        builders[count as usize % 2].build(&pdu).into_vec()
    };
    flood(&attacker, &a.agent, forged, &traffic).await;

    let refused = |status: &_| {
        let names = [
            "pdus_dropped_rate_limited",
            "pdus_dropped_queue_full",
            "datagrams_overrun",
        ];
        names.map(|name| counter(status, name)).iter().sum::<u64>()
    };
    let status = a.until(|status| refused(status) > FLOOD * 97 / 100).await;
    assert!(a.sent().len() < 3000, "{} datagrams sent", a.sent().len());
    assert!(
        status
            .engine
            .peers
            .iter()
            .all(|peer| peer.other_primaries <= 16)
    );
    assert!(store.count(b'e') < 40, "{} records", store.count(b'e'));

    in_time(b.agent.request(Request::Rekey {
        peer: id(1),
        sa: None,
    }))
    .await
    .unwrap();
    let c = Station::start(
        &sockets[2],
        settings(config(3, &[1]), &[(1, &sockets[0])]),
        MemoryStore::new(),
    );
    c.reaches(&a, b"after").await;
}
