//! What must not reach an application or a link does not.

use std::sync::Arc;

use bp_safe_adapter::hardy::attach;
use bp_safe_adapter::{MemoryStore, Options};
use bp_safe_bpsec::{Algorithm, Bundle, block_type};
use bp_safe_core::Config;
use hardy_bpa::bpa::Bpa;
use hardy_bpv7::eid::Service;

use crate::mailbox::Mailbox;
use crate::net::{Net, is_traffic};
use crate::station::{
    A, B, HOP_INTEGRITY, SECRET, Station, configs, end_to_end, one_hop, pair, plain, soon, until,
};

#[tokio::test]
async fn a_stripped_block_is_refused_and_does_not_shadow_the_good_copy() {
    let cases = [
        (end_to_end(Algorithm::BibHmac256), block_type::BIB),
        (end_to_end(Algorithm::CoseA256Gcm), block_type::BCB),
        (one_hop(Algorithm::BcbAes128Gcm), block_type::BCB),
        (HOP_INTEGRITY, block_type::BIB),
    ];
    for (rule, block) in cases {
        let (net, a, b) = pair(&[rule]).await;
        net.withhold(is_traffic);
        a.send(&b.endpoint, SECRET).await;
        until(async || !net.traffic().is_empty()).await;
        let good = net.traffic().remove(0);
        let mut stripped = good.to_vec();
        stripped.drain(
            Bundle::parse(&good)
                .unwrap()
                .block_of_type(block)
                .unwrap()
                .range(),
        );

        net.inject(B, &stripped).await;
        b.counts("missing_protection", 1).await;
        net.inject(B, &good).await;
        b.receives(SECRET).await;
        net.inject(B, &good).await;
        b.counts("replay", 1).await;

        net.withhold(|_| false);
        a.deliver(&b, b"and nothing came in between").await;
    }
}

#[tokio::test]
async fn junk_and_bundles_in_our_own_name_stop_at_the_link() {
    let (net, a, b) = pair(&[]).await;
    net.inject(A, b"\x9f\x01").await;
    a.counts("dropped_malformed", 1).await;
    net.inject(A, &plain("ipn:1.7", "ipn:2.7", 0, b"forged"))
        .await;
    a.counts("looping", 1).await;
    net.inject(
        B,
        &plain("ipn:1.99", "ipn:2.7", 0, b"a SAFE source earns nothing"),
    )
    .await;
    b.counts("missing_protection", 1).await;
    a.deliver(&b, SECRET).await;
}

#[tokio::test]
async fn other_spellings_of_a_node_do_not_get_round_its_policy() {
    let mut options = Options::default();
    options.allow_uncovered = true;
    let cases = [
        ("dtn://a/", "dtn://b/", "dtn://b/7", "dtn://%61/7"),
        ("dtn://a/", "dtn://b/", "dtn://%62/7", "dtn://a/7"),
        (A, B, "ipn:2.7", "ipn:!.7"),
    ];
    for (node, peer, source, destination) in cases {
        let (net, [config, _]) = (Net::default(), configs(node, peer, &[]));
        let a = Station::start_with(
            &net,
            Bpa::builder(),
            config,
            MemoryStore::new(),
            options.clone(),
        )
        .await;
        net.inject(node, &plain(source, destination, 0, b"forged"))
            .await;
        a.counts("ambiguous_eid", 1).await;
        a.deliver(&a, b"and nothing came before").await;
    }

    let config = Config::new("dtn://%61/".parse().unwrap());
    let error = attach(Bpa::builder(), config, MemoryStore::new(), options)
        .await
        .unwrap_err();
    assert_eq!(error.to_string(), "a Hardy agent cannot be node dtn://%61/");
}

#[tokio::test]
async fn a_cla_that_was_given_to_the_builder_carries_nothing() {
    let (wrapped, unwrapped) = (Net::default(), Net::default());
    let [mut config, _] = configs(A, B, &[one_hop(Algorithm::CoseA256Gcm)]);
    config.peers[0].start = bp_safe_core::Start::OnDemand;
    let builder = Bpa::builder().cla("side door", Arc::new(unwrapped.clone()), None);
    let a = Station::start_with(
        &wrapped,
        builder,
        config,
        MemoryStore::new(),
        Options::default(),
    )
    .await;
    unwrapped.link(A, B).await;

    a.send("ipn:2.7", SECRET).await;
    a.counts("unwrapped_cla", 1).await;
    assert!(unwrapped.sent().is_empty());
    unwrapped
        .inject(A, &plain("ipn:2.7", "ipn:1.7", 0, b"forged"))
        .await;
    a.counts("unwrapped_cla", 2).await;
    a.deliver(&a, b"and nothing came before").await;
}

#[tokio::test]
async fn an_opened_bundle_waits_for_its_application_and_never_leaves_again() {
    let (net, a, b) = pair(&[]).await;
    a.send("ipn:2.8", SECRET).await;
    a.deliver(&b, b"a later one").await;
    let late = Mailbox::open(&b.agent, Service::Ipn(8)).await.unwrap();
    assert_eq!(soon(late.receive()).await, SECRET);

    b.default_route(A).await;
    a.send("ipn:2.9", SECRET).await;
    b.counts("no_application", 1).await;
    assert_eq!(net.traffic().len(), 3);
}

#[tokio::test]
async fn hardy_cannot_store_a_cose_encrypted_bib_so_the_send_fails() {
    let (net, a, b) = pair(&[Algorithm::CoseHmac256, Algorithm::CoseA256Gcm].map(end_to_end)).await;
    assert!(soon(a.app.send(&b.endpoint, SECRET, None)).await.is_err());
    assert!(net.traffic().is_empty());
}
