//! Stand-ins for an agent: a bare UDP socket, and a daemon that protects nothing.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};

use bp_safe_adapter::Clock;
use bp_safe_bpsec::{Bundle, BundleBuilder, Crc, Timestamp};

use super::{Agent, Site};
use crate::harness::{DEADLINE, Node, binary};

/// A new bundle. Its blocks have no CRC, so it has the same bytes once its protection has come off.
pub(super) fn bundle(from: &str, to: &str) -> BundleBuilder {
    static SEQUENCE: AtomicU64 = AtomicU64::new(0);
    let sequence = SEQUENCE.fetch_add(1, Ordering::Relaxed);
    let created = Timestamp::new(Clock::System.read().unwrap(), sequence);
    BundleBuilder::new(from.parse().unwrap(), to.parse().unwrap(), created).block_crc(Crc::None)
}

/// A socket where a site's agent receives.
pub(super) struct Socket {
    socket: UdpSocket,
    gateway: SocketAddr,
}

impl Socket {
    pub(super) fn of(site: &Site) -> Self {
        let socket = UdpSocket::bind(site.agent).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        Self {
            socket,
            gateway: site.listen,
        }
    }

    pub(super) fn send(&self, bundle: &[u8]) {
        self.send_to(bundle, self.gateway);
    }

    pub(super) fn send_to(&self, bundle: &[u8], to: SocketAddr) {
        self.socket.send_to(bundle, to).unwrap();
    }

    #[track_caller]
    pub(super) fn receive(&self) -> Vec<u8> {
        let mut buffer = vec![0; 1 << 16];
        let len = self.socket.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    }

    #[track_caller]
    pub(super) fn payload(&self) -> Vec<u8> {
        Bundle::parse(&self.receive()).unwrap().payload().to_vec()
    }
}

/// A daemon that is not started, and will be a site's agent.
pub(super) fn daemon(site: &Site, scheme: &str, neighbour: u32) -> Node {
    let listen = ["--listen", &format!("{scheme}://{}", site.agent)];
    let node = Node::init(
        vec![binary()],
        &site.gateway.id,
        site.agent,
        "agent",
        &listen,
    );
    node.prepend("allow_uncovered = true");
    let address = site.listen;
    node.append(&format!(
        "[[route]]\nto = 'ipn:{neighbour}.0'\naddress = '{scheme}://{address}'"
    ));
    node
}

impl Agent for Node {
    fn send(&self, to: u32, payload: &[u8]) {
        Node::send(self, &self.endpoint(7), &format!("ipn:{to}.7"), payload);
    }

    fn receive(&self) -> Vec<u8> {
        self.recv(&self.endpoint(7))
    }
}
