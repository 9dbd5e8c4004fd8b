//! Builds all of SAFE in one program with Hardy's TCPCL and storage crates.
//!
//! Two things can break that. Hardy's `rfc9173` feature does not compile once a dependency turns
//! on `hybrid-array/alloc`, and a program can link only one version of SQLite.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod mailbox;
mod peers;

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_adapter::hardy::{Agent, attach};
use bp_safe_adapter::{Options, SqliteStore};
use bp_safe_bpsec::{Algorithm, Mode, block_type};
use bp_safe_core::Config;
use hardy_bpa::bpa::{Bpa, BpaRegistration};
use hardy_bpv7::eid::Service;

use crate::mailbox::Mailbox;

struct Stack {
    agent: Agent,
    tcpcl: Arc<hardy_tcpclv4::Cla>,
    app: Arc<Mailbox>,
}

impl Stack {
    async fn start(config: &Config, folder: &Path, listen: Option<SocketAddr>) -> Self {
        let metadata = hardy_sqlite_storage::Config {
            db_dir: folder.join("metadata"),
            ..Default::default()
        };
        let bundles = hardy_localdisk_storage::Config {
            store_dir: folder.join("bundles"),
            ..Default::default()
        };
        let builder = Bpa::builder()
            .metadata_storage(hardy_sqlite_storage::new(&metadata, true))
            .bundle_storage(hardy_localdisk_storage::new(&bundles, true));
        let store = SqliteStore::open(&folder.join("safe")).unwrap();
        let agent = attach(builder, config.clone(), store, Options::default())
            .await
            .unwrap();

        let settings = hardy_tcpclv4::config::Config {
            address: listen,
            ..Default::default()
        };
        let tcpcl = Arc::new(hardy_tcpclv4::Cla::new(&settings).unwrap());
        agent
            .register_cla("tcpcl".into(), tcpcl.clone(), None)
            .await
            .unwrap();
        let app = Mailbox::open(&agent, Service::Ipn(7)).await.unwrap();
        // The recovery of hardy-localdisk-storage 0.6 can delete a file that is being saved.
        agent.start(false);
        Self { agent, tcpcl, app }
    }

    /// The local SAIs of the SAs that have protected something in this run.
    async fn used_sas(&self) -> Vec<String> {
        let usage = self.agent.status().await.unwrap().usage;
        let used = usage.iter().filter(|(_, usage)| usage.operations > 0);
        used.map(|(sai, _)| sai.to_string()).collect()
    }
}

/// Adds one-hop integrity to the default policy.
fn both_modes(mut config: Config) -> Config {
    let peer = &mut config.peers[0];
    peer.policies = peer.effective_policies(&config.node).into_owned();
    let mut hop = peer.policies[0].clone();
    (hop.traffic.name, hop.traffic.mode) = ("hop".into(), Mode::OneHop);
    hop.traffic.targets = vec![block_type::PREVIOUS_NODE];
    hop.traffic.protect = vec![Algorithm::CoseHmac256.into()];
    peer.policies.push(hop);
    config
}

/// Runs both agents until a payload has gone each way, and returns the first one's SAs.
async fn session(configs: &[Config; 2], folders: [&Path; 2], payload: &[u8]) -> Vec<String> {
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let a = Stack::start(&configs[0], folders[0], None).await;
    let b = Stack::start(&configs[1], folders[1], Some(address)).await;
    while a.tcpcl.connect(&address).await.is_err() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    for (from, to, endpoint) in [(&a, &b, "ipn:2.7"), (&b, &a, "ipn:1.7")] {
        from.app.send(endpoint, payload, None).await.unwrap();
        // After the restart, Hardy may deliver again what it had not yet marked as delivered.
        while to.app.receive().await != payload {}
    }
    let sas = a.used_sas().await;
    for stack in [a, b] {
        stack.agent.shutdown().await.unwrap();
    }
    sas
}

#[tokio::test(flavor = "multi_thread")]
async fn agents_with_tcpcl_and_disk_storage_keep_their_sas_across_a_restart() {
    let configs = peers::pair("ipn:1.0", "ipn:2.0").unwrap().map(both_modes);
    let scratch = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let folders = scratch.each_ref().map(|folder| folder.path());
    let sessions = async {
        let first = session(&configs, folders, &[1; 100_000]).await;
        assert_eq!(first.len(), 2);
        assert_eq!(
            session(&configs, folders, b"after the restart").await,
            first
        );
    };
    tokio::time::timeout(Duration::from_secs(90), sessions)
        .await
        .unwrap();
}
