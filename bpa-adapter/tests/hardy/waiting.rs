//! Bundles that are ready before their keys are.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_adapter::{MemoryStore, Options, Wait};
use bp_safe_bpsec::{
    Algorithm, Buffer, Bundle, Feedback, Generation, Mode, NodeId, Point, Verdict,
};
use bp_safe_core::Transmit;
use hardy_bpa::bpa::{Bpa, BpaRegistration};
use hardy_bpa::services::{Result, Service, ServiceSink, StatusNotify};
use hardy_bpa::{Bytes, async_trait};
use hardy_bpv7::bundle::Id;
use hardy_bpv7::eid::{self, Eid};
use hardy_bpv7::status_report::ReasonCode;
use time::OffsetDateTime;

use crate::host::Host;
use crate::mailbox::Mailbox;
use crate::net::{Net, is_pdu};
use crate::station::{A, B, SECRET, Station, configs, end_to_end, one_hop, plain, soon, until};

/// Node `B` as a bare engine, so that a test can make it use a key too early.
struct Peer {
    host: Host,
    net: Net,
    answers: Vec<Transmit>,
}

impl Peer {
    /// Handles what `A` has sent, and keeps the answers back.
    fn listen(&mut self) {
        for bytes in self.net.take_withheld() {
            let (bundle, now) = (Bundle::parse(&bytes).unwrap(), self.host.now());
            // A retransmission is refused as a duplicate.
            let _ = self
                .host
                .engine
                .handle_pdu(now, bundle.source(), bundle.payload());
        }
        self.answers.extend(self.host.turn().unwrap());
    }

    async fn answer(&mut self) {
        for answer in self.answers.drain(..) {
            self.net
                .inject(A, &plain("ipn:2.99", "ipn:1.99", 0, &answer.pdu))
                .await;
        }
    }

    fn protect(&self, mode: Mode) -> Option<(Buffer, Verdict)> {
        let neighbour: NodeId = A.parse().unwrap();
        let point = if mode == Mode::OneHop {
            Point::OneHop(Some(&neighbour))
        } else {
            Point::EndToEnd
        };
        let mut bundle = Buffer::from(plain("ipn:2.7", "ipn:1.7", 0, SECRET));
        let verdict = self
            .host
            .plane
            .protect(point, &mut bundle, self.host.now().dtn)
            .ok()?;
        Some((bundle, verdict))
    }
}

#[tokio::test]
async fn a_bundle_that_arrives_before_its_key_is_delivered_after_it() {
    for rule in [
        end_to_end(Algorithm::CoseA256Gcm),
        end_to_end(Algorithm::BibHmac256),
        one_hop(Algorithm::BcbAes256Gcm),
    ] {
        let (net, [ours, theirs]) = (Net::default(), configs(A, B, &[rule]));
        let mut peer = Peer {
            host: Host::new(theirs).unwrap(),
            net: net.clone(),
            answers: Vec::new(),
        };
        let a = Station::start(&net, ours).await;
        net.link(A, B).await;
        until(async || {
            peer.listen();
            peer.answer().await;
            // Trying to protect would ask for an SA, and so start a second handshake.
            let status = peer.host.engine.status(peer.host.now());
            let mut peers = status.peers.iter();
            peers.any(|a| !a.sas.is_empty() && a.activities.is_empty())
        })
        .await;
        let Some((_, Verdict::Protected { sai, .. })) = peer.protect(rule.0) else {
            panic!("no SA")
        };

        let race = async {
            // Told that `A` has the next key, the peer uses it while its answer is still on the way.
            let uses_next = |verdict: &Verdict| {
                matches!(
                    verdict,
                    Verdict::Protected {
                        generation: Generation(1),
                        ..
                    }
                )
            };
            until(async || {
                let proof = Feedback::Verified {
                    sai: sai.clone(),
                    generation: Generation(1),
                };
                peer.host.engine.handle_feedback(peer.host.now(), proof);
                peer.listen();
                peer.protect(rule.0)
                    .is_some_and(|(_, verdict)| uses_next(&verdict))
            })
            .await;
            net.inject(A, &peer.protect(rule.0).unwrap().0).await;
            a.holds(Wait::Key, 1).await;
            peer.answer().await;
            a.receives(SECRET).await;
            a.holds(Wait::Key, 0).await;
        };
        tokio::join!(a.rekey(B, "0"), race);
    }
}

#[tokio::test]
async fn a_send_waits_for_its_sa_until_it_expires_or_the_agent_stops() {
    let (net, [first, second]) = (Net::default(), configs(A, B, &[]));
    let a = Station::start(&net, first).await;
    net.link(A, B).await;
    let sink = a.app.sink.get().unwrap();
    let brief = sink.send(
        "ipn:2.7".parse().unwrap(),
        SECRET.into(),
        Duration::from_millis(300),
        None,
    );
    assert!(soon(brief).await.is_err());

    let late_peer = async {
        let b = Station::start(&net, second).await;
        net.link(B, A).await;
        b.receives(b"patient").await;
    };
    tokio::join!(a.send("ipn:2.7", b"patient"), late_peer);
    assert_eq!(net.traffic().len(), 1);

    let [alone, _] = configs(A, B, &[]);
    let a = Station::start(&Net::default(), alone).await;
    let (sent, stopped) = soon(async {
        tokio::join!(biased; a.app.send("ipn:2.7", SECRET, None), a.agent.shutdown())
    })
    .await;
    assert!(sent.is_err() && stopped.is_ok());
}

#[tokio::test]
async fn bundles_that_wait_for_a_one_hop_sa_outlast_a_restart_and_a_lost_link() {
    let (net, store) = (Net::default(), MemoryStore::new());
    let [first, second] = configs(A, B, &[one_hop(Algorithm::CoseA256Gcm)]);
    let start = async || {
        Station::start_with(
            &net,
            Bpa::builder(),
            first.clone(),
            store.clone(),
            Options::default(),
        )
        .await
    };
    let a = start().await;
    net.link(A, B).await;
    for count in 1..=3 {
        a.send("ipn:2.7", &[count]).await;
        a.holds(Wait::Sa, count.into()).await;
    }
    soon(a.agent.shutdown()).await.unwrap();
    assert!(net.traffic().is_empty());

    // The handshake goes through a relay, so it completes while `B` is no neighbour.
    let (a, b) = (start().await, Station::start(&net, second).await);
    net.link(B, A).await;
    net.link(A, "ipn:9.0").await;
    a.default_route("ipn:9.0").await;
    until(async || {
        for pdu in net.take_withheld() {
            net.inject(B, &pdu).await;
        }
        a.agent.status().await.unwrap().waiting.is_empty()
    })
    .await;
    net.unlink(A, "ipn:9.0").await;
    assert!(net.traffic().is_empty());

    net.link(A, B).await;
    let mut received = Vec::new();
    for _ in 0..3 {
        received.extend(soon(b.app.receive()).await);
    }
    received.sort_unstable();
    assert_eq!(received, [1, 2, 3]);
}

/// Passes what it receives on to `B`, from within the delivery.
struct Gateway(Arc<Mailbox>, std::sync::OnceLock<Box<dyn ServiceSink>>);

#[async_trait]
impl Service for Gateway {
    async fn on_register(&self, _: &Eid, sink: Box<dyn ServiceSink>) {
        self.1.get_or_init(|| sink);
    }

    async fn on_unregister(&self) {}

    async fn on_receive(&self, _: Bytes, _: OffsetDateTime) -> Result<()> {
        assert!(self.0.send("ipn:2.7", SECRET, None).await.is_err());
        Ok(())
    }

    async fn on_status_notify(
        &self,
        _: &Id,
        _: &Eid,
        _: StatusNotify,
        _: ReasonCode,
        _: Option<OffsetDateTime>,
    ) {
    }
}

#[tokio::test]
async fn a_send_from_within_a_delivery_cannot_stall_the_agent_for_good() {
    let (net, [config, _]) = (Net::default(), configs(A, B, &[]));
    net.withhold(is_pdu);
    let one_worker = Bpa::builder().processing_pool_size(NonZeroUsize::MIN);
    let a = Station::start_with(
        &net,
        one_worker,
        config,
        MemoryStore::new(),
        Options::default(),
    )
    .await;
    let gateway = Arc::new(Gateway(Arc::clone(&a.app), Default::default()));
    a.agent
        .register_service(eid::Service::Ipn(8), gateway)
        .await
        .unwrap();
    a.send("ipn:1.8", b"pass it on").await;
    a.counts("sent_in_delivery", 1).await;
    a.deliver(&a, b"the worker is free again").await;
}
