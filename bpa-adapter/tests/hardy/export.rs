//! Key export from an embedded node.

use std::fs;
use std::path::Path;

use bp_safe_adapter::hardy::attach;
use bp_safe_adapter::{MemoryStore, Options};
use bp_safe_bpsec::Algorithm;
use bp_safe_core::Config;
use hardy_bpa::bpa::Bpa;

use crate::net::Net;
use crate::station::{A, B, Station, configs, end_to_end, until};

/// `B` exports the one policy.
fn exporting() -> [Config; 2] {
    let [first, mut second] = configs(A, B, &[end_to_end(Algorithm::BcbAes256Gcm)]);
    second.peers[0].policies[0].traffic.exported = true;
    [first, second]
}

fn has_key(file: &Path, name: &str) -> bool {
    fs::read_to_string(file).unwrap().contains(name)
}

#[tokio::test]
async fn the_peer_hears_of_no_key_that_is_not_in_the_file() {
    let scratch = tempfile::tempdir().unwrap();
    let (folder, away) = (scratch.path().join("keys"), scratch.path().join("away"));
    fs::create_dir(&folder).unwrap();
    let (file, mut options) = (folder.join("set"), Options::default());
    options.export = Some(file.clone());
    let (net, [first, second]) = (Net::default(), exporting());
    let b = Station::start_with(&net, Bpa::builder(), second, MemoryStore::new(), options).await;
    let a = Station::start(&net, first).await;
    net.link(B, A).await;
    net.link(A, B).await;
    until(async || has_key(&file, "-tx-0")).await;

    fs::rename(&folder, &away).unwrap();
    let failure = async || b.agent.status().await.unwrap().store_failure;
    let repair = async {
        until(async || failure().await.is_some()).await;
        assert!(
            failure()
                .await
                .unwrap()
                .to_string()
                .contains("cannot export keys")
        );
        // `A` asks again, so it has had no answer.
        until(async || {
            let status = a.agent.status().await.unwrap().engine;
            status.peers[0]
                .activities
                .iter()
                .any(|activity| activity.retransmissions > 0)
        })
        .await;
        fs::rename(&away, &folder).unwrap();
    };
    let rekey = async {
        a.rekey(B, "0").await;
        assert!(has_key(&file, "-rx-1"));
    };
    tokio::join!(rekey, repair);
    assert!(failure().await.is_none());
}

#[tokio::test]
async fn an_exported_policy_needs_a_file() {
    let [_, config] = exporting();
    let error = attach(
        Bpa::builder(),
        config,
        MemoryStore::new(),
        Options::default(),
    )
    .await
    .unwrap_err();
    assert_eq!(
        error.to_string(),
        "policy \"0\" is exported, but `export` names no file"
    );
}
