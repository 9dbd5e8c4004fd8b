//! Two daemons that reach each other only through a dtn7 relay.

use std::env;
use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use bp_safe_bpsec::{Bundle, Eid, block_type};

use crate::harness::{Node, Tap, isolated, sh, wait_until};
use crate::sessions;

#[test]
#[ignore = "needs dtnd (on PATH or in BPSAFE_DTND), unshare and ip"]
fn daemons_negotiate_and_exchange_through_a_dtn7_relay() {
    // dtnd's web port binds to every address, so the test runs where only loopback is.
    isolated(exchange_through_the_relay);
}

fn exchange_through_the_relay() {
    assert_eq!(sh("ip -brief link show up").lines().count(), 1);
    let (mut a, mut b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let (to_a, to_b) = (Tap::to(a.address), Tap::to(b.address));
    let folder = tempfile::tempdir().unwrap();
    let relay = Relay::start(folder.path(), "udp", [to_a.address, to_b.address]);
    a.add_peer_via(&b, relay.address, "500ms");
    b.add_peer_via(&a, relay.address, "500ms");
    b.append("start = \"on-demand\"");
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);

    a.deliver(&b, "secret, from a");
    b.deliver(&a, "secret, from b");
    a.command(&["rekey", "ipn:2.0", "--sa", "default"])
        .run()
        .ok();
    a.deliver(&b, "secret, under the next key");

    for (tap, node) in [(to_a, a), (to_b, b)] {
        assert_relayed_and_encrypted(&tap, &node.endpoint(1).parse().unwrap());
    }
}

#[test]
#[ignore = "needs dtnd (on PATH or in BPSAFE_DTND), unshare and ip"]
fn daemons_negotiate_and_exchange_through_a_dtn7_relay_over_mtcp() {
    isolated(|| {
        let [mut a, mut b] = [1, 2].map(|number| sessions::node("mtcp", number, &[]));
        let folder = tempfile::tempdir().unwrap();
        let relay = Relay::start(folder.path(), "mtcp", [a.address, b.address]);
        let address = format!("mtcp://{}", relay.address);
        a.add_peer_with(&b, &["--address", &address, "--rtt", "500ms"]);
        b.add_peer_with(&a, &["--address", &address, "--start", "on-demand"]);
        b.start();
        a.start();
        a.wait_for_sas(&b, 1);
        a.exchange(&b, &[5, 300_000]);
    });
}

fn assert_relayed_and_encrypted(tap: &Tap, destination: &Eid) {
    let datagrams = tap.datagrams();
    let bundles = datagrams.iter().map(|bytes| Bundle::parse(bytes).unwrap());
    let traffic: Vec<_> = bundles
        .filter(|bundle| bundle.destination() == destination)
        .collect();
    assert!(!traffic.is_empty());
    for bundle in traffic {
        let previous = bundle.block_of_type(block_type::PREVIOUS_NODE).unwrap();
        assert_eq!(
            Eid::from_cbor(previous.data()).unwrap().to_string(),
            "ipn:9.0"
        );
        assert!(bundle.is_encrypted(1) && !bundle.payload().starts_with(b"secret"));
    }
}

/// A running `dtnd`, node `ipn:9.0`.
struct Relay {
    address: SocketAddr,
    process: Child,
}

impl Relay {
    /// Relays between nodes 1 and 2, at these addresses.
    fn start(folder: &Path, scheme: &str, nodes: [SocketAddr; 2]) -> Self {
        let address = UdpSocket::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let log = folder.join("log");
        let dtnd = env::var_os("BPSAFE_DTND").unwrap_or("dtnd".into());
        let process = Command::new(&dtnd)
            // Without `--disable_nd` it sends multicast beacons.
            .args(["--disable_nd", "--debug", "-n", "9", "-r", "epidemic"])
            .args([
                "-C",
                &format!("{scheme}:port={}:bind=127.0.0.1", address.port()),
            ])
            .args(["-s", &format!("{scheme}://{}/1", nodes[0])])
            .args(["-s", &format!("{scheme}://{}/2", nodes[1])])
            .current_dir(folder)
            .env_remove("RUST_LOG")
            .stdout(Stdio::null())
            .stderr(File::create(&log).unwrap())
            .spawn();
        let process = process.unwrap_or_else(|error| panic!("cannot run {dtnd:?}: {error}"));
        let mut relay = Self { address, process };
        wait_until("dtnd listens", || {
            let log = fs::read_to_string(&log).unwrap();
            assert!(relay.process.try_wait().unwrap().is_none(), "{log}");
            log.contains(&format!("spawning {} listener", scheme.to_uppercase()))
        });
        relay
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
