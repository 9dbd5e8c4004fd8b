//! Host names that fail, hang or change hold up nothing but their own peer.

use std::fs;

use super::{Host, Ip, connect, introduce, pair, router_socket, two_hosts};
use crate::harness::{Node, isolated};

const NAME: &str = "rover.test";

fn publish(address: &str) {
    fs::write("/etc/hosts", format!("{address} {NAME}\n")).unwrap();
}

/// A pair whose first node also has a peer that it knows only by [`NAME`].
fn pair_with_a_named_third() -> (Node, Node) {
    let (a, b) = pair(two_hosts(), Ip::V4);
    a.append(&format!(
        "[[peer]]\nnode = 'ipn:3.0'\naddress = '{NAME}'\ncert = 'third.crt'"
    ));
    fs::copy(Node::new("ipn:3.0").path("node.crt"), a.path("third.crt")).unwrap();
    (a, b)
}

/// Starts both nodes, and takes them through all that a lookup could hold up.
fn work_as_usual(a: &mut Node, b: &mut Node) {
    connect(a, b);
    a.send("ipn:1.1", "ipn:3.1", "waits for the name");
    a.exchange(b, &[5]);
    a.command(&["reload"]).run().ok();
    a.rekey_both_sas(b);
}

#[test]
#[ignore = "needs network namespaces"]
fn a_name_that_does_not_resolve_holds_up_nothing_else() {
    isolated(|| {
        let (mut a, mut b) = pair_with_a_named_third();
        work_as_usual(&mut a, &mut b);
        a.wait_for_log(NAME);
        a.stop();
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_lookup_that_hangs_holds_up_nothing_else() {
    isolated(|| {
        let (mut a, mut b) = pair_with_a_named_third();
        // This server never answers, and the resolver waits for it longer than the test would.
        let server = router_socket(53);
        let resolver = "nameserver 10.0.1.1\noptions timeout:30 attempts:5\n";
        fs::write("/etc/resolv.conf", resolver).unwrap();
        work_as_usual(&mut a, &mut b);
        server.recv(&mut [0; 512]).expect("no lookup was made");
        a.stop();
    });
}

/// A node on host 1 that calls one on host 2 by [`NAME`]. Neither is started.
fn named_pair() -> (Node, Node, Host) {
    let hosts = two_hosts();
    let [a, b] = hosts.map(|host| host.node(Ip::V4));
    publish("10.0.2.2");
    introduce(&a, &b, NAME);
    (a, b, hosts[1])
}

#[test]
#[ignore = "needs network namespaces"]
fn a_name_that_resolves_later_is_used_without_a_reload() {
    isolated(|| {
        let (mut a, mut b, _) = named_pair();
        fs::write("/etc/hosts", "").unwrap();
        b.start();
        a.start();
        a.send("ipn:1.1", "ipn:2.1", "waited for the name");
        a.wait_for_log(NAME);
        publish("10.0.2.2");
        assert_eq!(b.recv("ipn:2.1"), b"waited for the name");
    });
}

/// A connected pair whose second node has just moved to another address, along with its name.
fn renumbered_pair() -> (Node, Node) {
    let (mut a, mut b, host) = named_pair();
    connect(&mut a, &mut b);
    a.exchange(&b, &[5]);
    host.sh("ip -4 address flush dev eth0\nip address add 10.0.2.3/24 dev eth0");
    host.bring_up();
    publish("10.0.2.3");
    (a, b)
}

#[test]
#[ignore = "needs network namespaces"]
fn a_name_is_looked_up_again_when_its_peer_falls_silent() {
    isolated(|| {
        let (a, b) = renumbered_pair();
        a.command(&["rekey", &b.id]).run().ok();
        a.exchange(&b, &[5]);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_name_is_looked_up_again_when_its_peer_is_heard_from_elsewhere() {
    isolated(|| {
        let (a, b) = renumbered_pair();
        b.deliver(&a, "from the new address");
        a.wait_for_peer(&b.id, |peer| peer["address"] == "10.0.2.3:4556");
        a.deliver(&b, "to the new address");
    });
}
