//! The daemon as a gateway, in front of stand-ins and of other people's agents.

mod dtnd;
mod hardy;
mod kills;
mod passage;
mod real_hdtn;
mod real_ion;
mod settings;
mod stand_in;
mod stored;

use std::net::{Ipv4Addr, SocketAddr};
use std::process;
use std::sync::atomic::{AtomicU8, Ordering};

use bp_safe_bpsec::Bundle;

use crate::harness::{Node, Tap, contains};

/// Every payload is made of this, so that a capture shows any that went in clear.
const SECRET: &[u8] = b"a secret";

fn secret(size: usize) -> Vec<u8> {
    let words = (0u32..).flat_map(|count| [SECRET, &count.to_le_bytes()].concat());
    words.take(size).collect()
}

/// A gateway, and the addresses of its agent's side.
struct Site {
    /// The gateway is node `ipn:NUMBER.0`.
    number: u32,
    gateway: Node,
    /// Where the agent sends.
    listen: SocketAddr,
    /// Where the agent receives.
    agent: SocketAddr,
}

impl Site {
    /// A gateway that is not started, and meets its agent on `udp`, `tcpcl` or `mtcp`.
    ///
    /// An agent's port must stay free while the agent is down. So each site has a loopback address
    /// of its own, and ports that the system never gives out.
    fn new(number: u32, scheme: &str) -> Self {
        static SITES: AtomicU8 = AtomicU8::new(1);
        let [.., high, low] = process::id().to_be_bytes();
        let ip = Ipv4Addr::new(127, high | 1, low, SITES.fetch_add(1, Ordering::Relaxed));
        let [listen, agent] = [4600, 4601].map(|port| SocketAddr::from((ip, port)));
        let init = [
            "--gateway".to_owned(),
            format!("--agent-listen={scheme}://{listen}"),
            format!("--agent-address={scheme}://{agent}"),
        ];
        let init = init.each_ref().map(String::as_str);
        Self {
            number,
            gateway: Node::with(&format!("ipn:{number}.0"), "127.0.0.1", "node", &init),
            listen,
            agent,
        }
    }

    /// Another address on the agent's side.
    fn port(&self, port: u16) -> SocketAddr {
        (self.listen.ip(), port).into()
    }
}

/// What has gone to each of two daemons.
struct Capture([Tap; 2]);

impl Capture {
    /// Makes two daemons each other's peers. Text appended to a config lands in that `[[peer]]`.
    fn between(a: &Node, b: &Node) -> Self {
        let taps = [a, b].map(|node| Tap::to(node.address));
        a.add_peer_via(b, taps[1].address, "200ms");
        b.add_peer_via(a, taps[0].address, "200ms");
        b.append("start = 'on-demand'");
        Self(taps)
    }

    #[track_caller]
    fn assert_is_encrypted(&self) {
        for datagrams in self.0.each_ref().map(Tap::datagrams) {
            let is_encrypted = |bytes: &Vec<u8>| Bundle::parse(bytes).unwrap().is_encrypted(1);
            assert!(datagrams.iter().any(is_encrypted));
            assert!(!contains(&datagrams.concat(), SECRET));
        }
    }
}

fn connect(a: &mut Node, b: &mut Node, sas: usize) {
    b.start();
    a.start();
    a.wait_for_sas(b, sas);
}

/// An agent with an application on service 7.
trait Agent {
    fn send(&self, to: u32, payload: &[u8]);

    /// Waits for the next payload.
    fn receive(&self) -> Vec<u8>;
}

/// Starts an agent behind a site's gateway, with this other node as its neighbour.
type Start = fn(&Site, u32) -> Box<dyn Agent>;

/// Has two agents exchange payloads of these sizes through their gateways, before and after a rekey
/// and a restart of the first gateway.
fn cross(ends: [(&str, Start); 2], sizes: &[usize]) {
    let (mut a, mut b) = (Site::new(1, ends[0].0), Site::new(2, ends[1].0));
    let capture = Capture::between(&a.gateway, &b.gateway);
    connect(&mut a.gateway, &mut b.gateway, 1);
    let agents = [(ends[0].1(&a, 2), 1), (ends[1].1(&b, 1), 2)];
    let exchange = || {
        for (size, [from, to]) in sizes.iter().flat_map(|it| [(it, [0, 1]), (it, [1, 0])]) {
            // Shown only if the test fails.
            eprintln!("sending {size} bytes to node {}", agents[to].1);
            agents[from].0.send(agents[to].1, &secret(*size));
            assert!(agents[to].0.receive() == secret(*size));
        }
    };
    exchange();
    rekey(&a.gateway, &b.gateway);
    exchange();
    a.gateway.stop();
    a.gateway.start();
    exchange();
    capture.assert_is_encrypted();
    assert_eq!(b.gateway.counter("handshakes"), 1);
}

fn rekey(node: &Node, peer: &Node) {
    let rekey = ["rekey", &peer.id, "--sa", "default"];
    node.command(&rekey).run().ok();
    peer.wait_for_peer(&node.id, |it| it["sas"][0]["generation"] == 1);
}
