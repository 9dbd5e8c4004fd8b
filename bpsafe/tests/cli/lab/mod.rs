//! Daemons on separate hosts, with the faults of real networks between them.
//!
//! Each test has a network of its own. The test process is the router, and each [`Host`] is a
//! network namespace with one cable to it:
//!
//! ```text
//! host 1: eth0 ------------ to1 :router: to2 ------------ eth0 :host 2
//!    10.0.1.2          10.0.1.1          10.0.2.1          10.0.2.2
//!    fd00:1::2        fd00:1::1          fd00:2::1        fd00:2::2
//! ```

mod addresses;
mod losses;
mod mtu;
mod names;
mod sessions;
mod status;
mod time;

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::UNIX_EPOCH;

use bp_safe_bpsec::{BundleBuilder, DtnTime, Timestamp};

use crate::harness::{DEADLINE, Node, binary, connect, sh, wait_until};

const PORT: u16 = 4556;

#[derive(Clone, Copy)]
enum Ip {
    V4,
    V6,
}

/// Makes new interfaces usable at once, and lets them keep their addresses while they are down.
const IPV6_SETTINGS: &str = "
    echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
    echo 1 > /proc/sys/net/ipv6/conf/default/keep_addr_on_down";

/// A machine, by its number. Its node is `ipn:NUMBER.0`.
#[derive(Clone, Copy)]
struct Host(u8);

impl Host {
    /// Makes the host, and connects it to the router with an MTU of 1,500 bytes.
    fn new(n: u8) -> Self {
        let host = Self(n);
        sh(&format!("ip netns add host{n} {IPV6_SETTINGS}"));
        host.sh(IPV6_SETTINGS);
        sh(&format!(
            "echo 1 > /proc/sys/net/ipv4/ip_forward
             echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
             ip link add to{n} up type veth peer name eth0 netns host{n}
             ip address add 10.0.{n}.1/24 dev to{n}
             ip address add fd00:{n}::1/64 dev to{n} nodad"
        ));
        host.sh(&format!(
            "ip link set lo up
             ip address add 10.0.{n}.2/24 dev eth0
             ip address add fd00:{n}::2/64 dev eth0 nodad"
        ));
        host.bring_up();
        host
    }

    /// Brings `eth0` up, with its routes.
    fn bring_up(self) {
        let n = self.0;
        self.sh(&format!(
            "ip link set eth0 up
             ip route replace default via 10.0.{n}.1
             ip route replace default via fd00:{n}::1"
        ));
        self.wait_for_link("UP");
    }

    /// Plugs in or pulls out the cable at the router's end.
    fn set_carrier(self, present: bool) {
        let state = if present { "up" } else { "down" };
        sh(&format!("ip link set to{} {state}", self.0));
        self.wait_for_link(&state.to_uppercase());
    }

    fn wait_for_link(self, state: &str) {
        wait_until(&format!("the link is {state}"), || {
            let link = self.sh("ip -brief link show eth0");
            link.split_whitespace().nth(1).unwrap().ends_with(state)
        });
    }

    fn namespace(self) -> String {
        format!("--net=/run/netns/host{}", self.0)
    }

    /// Runs a shell script on this host.
    #[track_caller]
    fn sh(self, script: &str) -> String {
        let namespace = self.namespace();
        sh(&format!(
            "nsenter {namespace} sh -e <<'SCRIPT'\n{script}\nSCRIPT"
        ))
    }

    /// Sets the MTU at both ends of this host's cable.
    fn set_mtu(self, mtu: usize) {
        sh(&format!("ip link set to{} mtu {mtu}", self.0));
        self.sh(&format!("ip link set eth0 mtu {mtu}"));
    }

    /// Adds firewall rules for the packets that arrive, before IP fragments are joined.
    fn filter(self, rules: &str) {
        self.sh(&nft("filter hook prerouting priority -500", rules));
    }

    fn drop_ip_fragments(self) {
        self.filter("ip frag-off & 0x3fff != 0 drop; exthdr frag exists drop");
    }

    fn address(self, ip: Ip) -> SocketAddr {
        let ip = match ip {
            Ip::V4 => format!("10.0.{}.2", self.0),
            Ip::V6 => format!("fd00:{}::2", self.0),
        };
        SocketAddr::new(ip.parse::<IpAddr>().unwrap(), PORT)
    }

    /// A node that listens on all of this host's addresses. Its commands run on this host too.
    fn node(self, ip: Ip) -> Node {
        let listen = match ip {
            Ip::V4 => "0.0.0.0:4556",
            Ip::V6 => "[::]:4556",
        };
        let launcher = vec!["nsenter".to_owned(), self.namespace(), binary()];
        let (id, address) = (format!("ipn:{}.0", self.0), self.address(ip));
        Node::init(launcher, &id, address, "node", &["--listen", listen])
    }
}

/// The command that adds `rules` to the chain of this type, hook and priority.
fn nft(chain: &str, rules: &str) -> String {
    let name = chain.replace([' ', '-'], "_");
    format!("nft 'table inet lab {{ chain {name} {{ type {chain}; {rules}; }}; }}'")
}

fn two_hosts() -> [Host; 2] {
    [1, 2].map(Host::new)
}

/// Nodes that know each other's addresses and are not started. The first one will call.
fn pair(hosts: [Host; 2], ip: Ip) -> (Node, Node) {
    let [a, b] = hosts.map(|host| host.node(ip));
    a.add_peer(&b);
    b.add_peer(&a);
    b.append("start = \"on-demand\"");
    (a, b)
}

/// Like [`pair`], but running, and with their SAs in place.
fn connected_pair(hosts: [Host; 2], ip: Ip) -> (Node, Node) {
    let (mut a, mut b) = pair(hosts, ip);
    connect(&mut a, &mut b);
    (a, b)
}

/// Makes `caller` call `called` at `address`, while `called` is told no address at all.
fn introduce(caller: &Node, called: &Node, address: &str) {
    caller.add_peer_with(called, &["--address", address, "--rtt", "200ms"]);
    called.add_peer_with(caller, &["--rtt", "200ms", "--start", "on-demand"]);
}

/// A socket on the router, which host 1 reaches at 10.0.1.1.
fn router_socket(port: u16) -> UdpSocket {
    let socket = UdpSocket::bind(("10.0.1.1", port)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket
}

/// An unprotected bundle that is created at this moment.
fn bundle(source: &str, destination: &str, sequence: u64) -> BundleBuilder {
    let now = DtnTime::from_unix_ms(UNIX_EPOCH.elapsed().unwrap().as_millis() as u64);
    let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
    BundleBuilder::new(source, destination, Timestamp::new(now, sequence))
}
