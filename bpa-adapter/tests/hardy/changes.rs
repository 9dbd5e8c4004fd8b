//! Policies that change, or are exported, while Hardy has a bundle.

use bp_safe_adapter::{MemoryStore, Options, Wait};
use bp_safe_bpsec::{Algorithm, Bundle};
use hardy_bpa::bpa::Bpa;

use crate::net::{Net, is_pdu};
use crate::station::{A, B, SECRET, Station, configs, end_to_end, one_hop};

#[tokio::test]
async fn a_bundle_that_waits_for_a_one_hop_sa_is_encrypted_under_the_new_mode() {
    let mut all = configs(A, B, &[one_hop(Algorithm::CoseA256Gcm)]);
    let [first, second] = all.clone();
    let net = Net::default();
    net.withhold(is_pdu);
    let a = Station::start(&net, first).await;
    let b = Station::start(&net, second).await;
    net.link(A, B).await;
    net.link(B, A).await;
    a.send(&b.endpoint, SECRET).await;
    a.holds(Wait::Sa, 1).await;

    for (station, config) in [&b, &a].into_iter().zip(all.iter_mut().rev()) {
        config.peers[0].policies[0].traffic.mode = bp_safe_bpsec::Mode::EndToEnd;
        let reload = station
            .agent
            .reconfigure(config.clone(), Options::default());
        reload.await.unwrap();
    }
    net.withhold(|_| false);
    b.receives(SECRET).await;
    let is_encrypted = |bundle: &[u8]| Bundle::parse(bundle).unwrap().is_encrypted(1);
    assert!(net.traffic().iter().all(|bundle| is_encrypted(bundle)));
}

#[tokio::test]
async fn a_bundle_without_the_blocks_of_an_exported_policy_passes_in_neither_direction() {
    let signed = end_to_end(Algorithm::BibHmac256);
    let folder = tempfile::tempdir().unwrap();
    let [mut first, mut exporting] = configs(A, B, &[signed, end_to_end(Algorithm::BcbAes256Gcm)]);
    first.peers[0].policies.pop();
    exporting.peers[0].policies[1].traffic.exported = true;
    let (net, mut options) = (Net::default(), Options::default());
    options.export = Some(folder.path().join("keys"));
    let b = Station::start_with(&net, Bpa::builder(), exporting, MemoryStore::new(), options).await;
    let a = Station::start(&net, first).await;
    net.link(A, B).await;
    net.link(B, A).await;

    b.send(&a.endpoint, SECRET).await;
    b.counts("missing_protection", 1).await;
    assert!(net.traffic().is_empty());
    a.send(&b.endpoint, SECRET).await;
    b.counts("dropped_exported", 1).await;
}
