//! Two Hardy agents on loopback UDP negotiate SAs in both modes, and deliver a payload each way.
//!
//! `cargo run -p bp-safe-adapter --features hardy --example hardy`

mod mailbox;
#[path = "../shared/peers.rs"]
mod peers;
mod udp;

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_adapter::hardy::{Agent, attach};
use bp_safe_adapter::{MemoryStore, Options};
use bp_safe_bpsec::{Algorithm, Bundle, Mode, NodeId, Policy, Selector, block_type};
use bp_safe_core::{Config, SaPolicy};
use hardy_bpa::bpa::{Bpa, BpaRegistration};
use hardy_bpv7::eid::Service;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::mailbox::Mailbox;
use crate::udp::UdpCla;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const PATIENCE: Duration = Duration::from_secs(60);

#[tokio::main]
async fn main() -> Result<()> {
    let [config_a, config_b] = peers::pair("ipn:1.0", "ipn:2.0")?;
    let socket_a = UdpSocket::bind("127.0.0.1:0").await?;
    let socket_b = UdpSocket::bind("127.0.0.1:0").await?;
    let (address_a, address_b) = (socket_a.local_addr()?, socket_b.local_addr()?);
    let (b, app_b) = start(config_b, socket_b, "ipn:1.0", address_a).await?;
    let (a, app_a) = start(config_a, socket_a, "ipn:2.0", address_b).await?;

    for (from, to, endpoint, text) in [
        (&app_a, &app_b, "ipn:2.7", "hello from Earth"),
        (&app_b, &app_a, "ipn:1.7", "hello from Mars"),
    ] {
        // The first `send` waits for the handshake.
        timeout(PATIENCE, from.send(endpoint, text.as_bytes(), None)).await??;
        let payload = timeout(PATIENCE, to.receive()).await?;
        println!("{endpoint} receives \"{}\"", payload.escape_ascii());
        assert_eq!(payload, text);
    }

    for agent in [a, b] {
        let status = agent.status().await?.engine;
        for sa in status.peers.iter().flat_map(|peer| &peer.sas) {
            let (node, terms) = (&status.node, &sa.terms);
            println!(
                "{node} holds SA {}: {}, {}",
                sa.local_sai, terms.mode, terms.protection
            );
        }
        agent.shutdown().await?;
    }
    Ok(())
}

async fn start(
    mut config: Config,
    socket: UdpSocket,
    peer: &str,
    address: SocketAddr,
) -> Result<(Agent, Arc<Mailbox>)> {
    config.peers[0].policies = policies(config.node.clone(), peer.parse()?);
    let agent = attach(
        Bpa::builder(),
        config,
        MemoryStore::new(),
        Options::default(),
    )
    .await?;

    // From here on, this is how any Hardy agent is set up.
    let cla = UdpCla::new(socket, peer.parse()?, address, show);
    agent.register_cla("udp".into(), cla, None).await?;
    let app = Mailbox::open(&agent, Service::Ipn(7)).await?;
    agent.start(false);
    Ok((agent, app))
}

/// Encrypts payloads end to end, and authenticates the Previous Node block on the hop.
fn policies(local: NodeId, peer: NodeId) -> Vec<SaPolicy> {
    let (local, remote) = (Selector::Node(local), Selector::Node(peer));
    let mut hop = Policy::new("hop", local.clone(), remote.clone());
    hop.mode = Mode::OneHop;
    hop.targets = vec![block_type::PREVIOUS_NODE];
    hop.protect = vec![Algorithm::BibHmac256.into()];
    [Policy::new("payload", local, remote), hop]
        .map(SaPolicy::new)
        .into()
}

fn show(datagram: &[u8]) {
    let Ok(bundle) = Bundle::parse(datagram) else {
        return;
    };
    let has = |block_type| bundle.block_of_type(block_type).is_some();
    let content = match (has(block_type::BIB), has(block_type::BCB)) {
        (false, false) => "a SAFE PDU".to_owned(),
        (bib, bcb) => format!(
            "BIB {bib}, BCB {bcb}, \"{}\"",
            bundle.payload().escape_ascii()
        ),
    };
    println!(
        "{} > {}, {} bytes: {content}",
        bundle.source(),
        bundle.destination(),
        datagram.len()
    );
}

#[test]
fn runs() -> Result<()> {
    main()
}
