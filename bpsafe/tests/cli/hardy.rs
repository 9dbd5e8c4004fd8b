//! A Hardy agent with SAFE attached, as the daemon's peer over UDP.

pub(crate) mod mailbox;
mod udp;

use std::fs;
use std::sync::Arc;

use bp_safe_adapter::hardy::{Agent, attach};
use bp_safe_adapter::{MemoryStore, Options};
use bp_safe_bpsec::{Algorithm, Bundle, Mode, NodeId, Peers, Policy, Selector, block_type};
use bp_safe_core::{Authentication, Config, PeerConfig, SaPolicy, pki};
use bp_safe_edhoc::credential::{Credential, CredentialKind, Trust, parse_private_key};
use hardy_bpa::bpa::{Bpa, BpaRegistration};
use hardy_bpv7::eid::Service;
use tokio::net::UdpSocket;
use tokio::runtime::Runtime;

pub(crate) use self::mailbox::Mailbox;
use self::udp::UdpCla;
use crate::harness::{DEADLINE, Node, Tap};

const POLICIES: &str = "
[[peer.sa]]
name = 'payload'

[[peer.sa]]
name = 'hop'
mode = 'one-hop'
protect = ['bib-hmac256']";

/// The mirror image of the daemon's config, with the key that `init` made for `own`.
fn config(own: &Node, daemon: &Node) -> Config {
    let certificate =
        |node: &Node| Credential::parse(&fs::read(node.path("node.crt")).unwrap()).unwrap();
    let key = parse_private_key(&fs::read(own.path("node.key")).unwrap()).unwrap();
    let identity = certificate(own)
        .identity(CredentialKind::X5t, Arc::new(key))
        .unwrap();
    let mut trust = Trust::new(pki::profile());
    trust.pin(certificate(daemon));

    let [local, remote] = [own, daemon].map(|node| node.id.parse::<NodeId>().unwrap());
    let policy = |name| {
        Policy::new(
            name,
            Selector::Node(local.clone()),
            Selector::Node(remote.clone()),
        )
    };
    let mut hop = policy("hop");
    (hop.mode, hop.targets) = (Mode::OneHop, vec![block_type::PREVIOUS_NODE]);
    hop.protect = vec![Algorithm::BibHmac256.into()];
    let policies = [policy("payload"), hop].map(SaPolicy::new).into();

    let mut peer = PeerConfig::new(
        Peers::Node(remote),
        Authentication::new(identity, Arc::new(trust)),
    );
    peer.policies = policies;
    let mut config = Config::new(local);
    config.peers.push(peer);
    config
}

pub(crate) fn wait<T>(runtime: &Runtime, future: impl Future<Output = T>) -> T {
    runtime.block_on(async { tokio::time::timeout(DEADLINE, future).await.unwrap() })
}

/// Starts `daemon`, which is `ipn:2.0`, and as its peer `ipn:1.0` a Hardy agent with an application
/// on service 7. The taps have what goes to the agent and to the daemon.
pub(crate) fn embedded_peer(
    runtime: &Runtime,
    daemon: &mut Node,
) -> (Agent, Arc<Mailbox>, [Tap; 2]) {
    let socket = wait(runtime, UdpSocket::bind("127.0.0.1:0")).unwrap();
    let own = Node::new("ipn:1.0");
    let (to_hardy, to_daemon) = (
        Tap::to(socket.local_addr().unwrap()),
        Tap::to(daemon.address),
    );
    daemon.add_peer_via(&own, to_hardy.address, "200ms");
    daemon.append(&format!("start = 'on-demand'\n{POLICIES}"));
    daemon.start();
    let (agent, app) = wait(runtime, async {
        let agent = attach(
            Bpa::builder(),
            config(&own, daemon),
            MemoryStore::new(),
            Options::default(),
        )
        .await
        .unwrap();
        let cla = UdpCla::new(
            socket,
            daemon.id.parse().unwrap(),
            to_daemon.address,
            |_| (),
        );
        agent.register_cla("udp".into(), cla, None).await.unwrap();
        let app = Mailbox::open(&agent, Service::Ipn(7)).await.unwrap();
        agent.start(false);
        (agent, app)
    });
    (agent, app, [to_hardy, to_daemon])
}

#[test]
fn a_hardy_agent_talks_to_the_daemon_in_both_modes() {
    let (runtime, mut daemon) = (Runtime::new().unwrap(), Node::new("ipn:2.0"));
    let (agent, app, [to_hardy, to_daemon]) = embedded_peer(&runtime, &mut daemon);

    // The daemon sends the second payload in fragments.
    for (repeat, sa) in [(1, "payload"), (12_000, "hop")] {
        wait(&runtime, app.send("ipn:2.7", b"secret", None)).unwrap();
        assert_eq!(daemon.recv("ipn:2.7"), b"secret");
        let payload = b"secret".repeat(repeat);
        daemon.send("ipn:2.7", "ipn:1.7", &payload);
        assert!(wait(&runtime, app.receive()) == payload);
        daemon.command(&["rekey", "ipn:1.0", "--sa", sa]).run().ok();
    }
    wait(&runtime, agent.shutdown()).unwrap();

    for datagrams in [to_hardy.datagrams(), to_daemon.datagrams()] {
        let bundles = datagrams.iter().map(|bytes| Bundle::parse(bytes).unwrap());
        let mut traffic = bundles.filter(|bundle| bundle.destination().to_string().ends_with(".7"));
        let first = traffic.next().unwrap();
        assert!(first.is_encrypted(1) && first.block_of_type(block_type::BIB).is_some());
        assert!(
            !datagrams
                .concat()
                .windows(6)
                .any(|window| window == b"secret")
        );
    }
}
