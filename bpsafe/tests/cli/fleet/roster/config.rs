//! What the config says about the roster, at a start and in a reload.

use std::net::UdpSocket;

use super::{FLEET_BLOCK, Fleet, assert_revoked, reload, wait_for_failure, wait_for_serial};
use crate::harness::Node;

const KEY: &str = "key = 'ed25519-JrQLj5P/89iXES9+vFgrIy29clF9CC/oPPsw3c5D0bs='";

#[test]
fn mistakes_are_named_and_so_is_a_roster_without_effect() {
    let (node, other) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let top = std::fs::read_to_string(node.config()).unwrap();
    let peer = format!("[[peer]]\ncert = {:?}", other.path("node.crt"));
    for (lines, status, message) in [
        ("[roster]", 2, "key is missing"),
        ("[roster]\nkey = 'JrQLj5P/89iXES9'", 2, "ed25519-BASE64"),
        ("[[roster]]\nKEY", 2, "one block"),
        ("[roster]\nKEY\nurl = 'x'", 2, "\"source\""),
        ("[roster]\nKEY\nsource = 'ftp://a/b'", 2, "http://"),
        ("[roster]\nKEY\nsource = 'http://a:b@c/'", 2, "password"),
        ("[roster]\nKEY\nrefresh = '0s'", 2, "at least"),
        ("[roster]\nKEY\nendpoint = 'ipn:2.98'", 2, "\"ipn:1.98\""),
        ("[roster]\nKEY\nendpoint = 'ipn:1.99'", 2, "nothing else"),
        ("PEER\nroster = true", 2, "add a [roster]"),
        ("[roster]\nKEY\nPEER", 0, "revokes nothing"),
        ("PEER\nroster = true\n[roster]\nKEY", 0, "no roster can"),
    ] {
        let lines = lines.replace("KEY", KEY).replace("PEER", &peer);
        node.edit(|_| format!("{top}{lines}\n"));
        node.command(&["check"]).run().exits(status, message);
    }
    let error = bp_safe_config::load(&node.config()).unwrap_err();
    assert!(error.to_string().contains("would ignore its revocations"));
}

#[test]
fn the_config_decides_which_peers_and_addresses_the_roster_is_for() {
    let (fleet, decoy) = (Fleet::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let mut a = fleet.member("ipn:1.0", &fleet.as_source());
    let listed = decoy.local_addr().unwrap().to_string();
    let mut b = fleet.certified("ipn:2.0", Some(&listed));
    b.add_peer(&a);
    b.append("start = 'on-demand'");
    // This node is pinned, and the config's address for it wins.
    a.add_peer(&b);
    a.append("roster = true");
    // An address of the other IP version spoils nothing else.
    fleet.certified("ipn:3.0", Some("[::1]:4556"));
    fleet.publish();
    b.start();
    a.start();
    wait_for_serial(&a, 2);
    a.deliver(&b, "by the config's address");
    a.wait_for_log("cannot use 1 of the addresses in roster 2: ipn:3.0");

    let set = |a: &Node, from: &str, to: &str| {
        a.edit(|text| format!("{}{to}\n", text.trim_end().strip_suffix(from).unwrap()));
        reload(a);
    };
    set(&a, "true", "false");
    fleet.revoke(&b);
    reload(&a);
    wait_for_serial(&a, 3);
    a.deliver(&b, "this block does not follow the roster");
    set(&a, "false", "true");
    assert_revoked(&a, &mut b);

    a.append("[[peer]]\nnode = 'ipn:4.0'\nca = 'ca.crt'");
    let check = a.command(&["check"]).run();
    let check = check.exits(0, "revocations do not apply to this block");
    assert!(check.stdout.contains(&fleet.key), "{}", check.stdout);
}

#[test]
fn a_reload_can_add_the_block_and_change_each_of_its_keys() {
    let (fleet, other) = (Fleet::new(), Fleet::new());
    let [mut a, mut b] = ["ipn:1.0", "ipn:2.0"].map(|id| fleet.certified(id, None));
    b.add_peer(&a);
    a.start();
    b.start();
    assert!(a.status()["roster"].is_null());
    let top = std::fs::read_to_string(a.config()).unwrap();
    let set = |key: &str, lines: &str| {
        a.edit(|_| format!("{top}[roster]\nkey = '{key}'\n{lines}\n{FLEET_BLOCK}\n"));
        reload(&a);
    };
    set(&fleet.key, "endpoint = 'ipn:1.7'");
    b.send("ipn:2.1", "ipn:1.8", fleet.publish().sxg);
    set(&fleet.key, "endpoint = 'ipn:1.8'");
    wait_for_serial(&a, 2);
    set(
        &fleet.key,
        &format!("{}\nrefresh = '100ms'", fleet.as_source()),
    );
    for serial in [3, 4] {
        fleet.publish();
        wait_for_serial(&a, serial);
    }

    // A mistyped key does not make the node forget its serial.
    set(&other.key, &fleet.as_source());
    assert!(wait_for_failure(&a, "source_failure", "another key")["serial"].is_null());
    set(&fleet.key, "endpoint = 'ipn:1.8'");
    assert_eq!(a.status()["roster"]["serial"], 4);

    // The CA alone cannot be replaced, since the roster's list would be lost. Both together can.
    std::fs::copy(other.path("ca/ca.crt"), a.path("ca.crt")).unwrap();
    a.command(&["reload"])
        .run()
        .exits(2, "roster 4 is in force");
    set(&other.key, &other.as_source());
    wait_for_serial(&a, 1);
}
