//! The default algorithms beside a peer, or a stored SA, that has only the COSE ones.

use std::net::UdpSocket;

use crate::harness::{Node, connected_pair, pair};

const COSE_ONLY: &str = "[[peer.sa]]\nprotect = [\"cose-a256gcm\", \"cose-a128gcm\"]";

fn sa(node: &Node, peer: &Node) -> serde_json::Value {
    node.peer_status(&peer.id)["sas"][0].clone()
}

#[test]
fn a_peer_with_only_cose_gets_it_in_either_role() {
    for caller_has_default in [true, false] {
        let (mut a, mut b) = pair();
        if caller_has_default { &b } else { &a }.append(COSE_ONLY);
        b.start();
        a.start();
        a.deliver(&b, "there");
        b.deliver(&a, "back");
        assert_eq!(sa(&a, &b)["algorithm"], "cose-a256gcm");
        // The refusal of the first proposal is no failure once the second is agreed.
        for (node, peer) in [(&a, &b), (&b, &a)] {
            assert!(node.peer_status(&peer.id)["last_failure"].is_null());
        }
    }
}

#[test]
fn a_stored_cose_sa_stays_under_the_default_until_a_new_handshake() {
    let one_hop = "[[peer.sa]]\nmode = \"one-hop\"";
    for (block, protect, first) in [
        ("", COSE_ONLY, "bcb-aes256gcm"),
        (
            one_hop,
            "protect = [\"cose-hmac256\", \"bib-hmac256\"]",
            "bib-hmac256",
        ),
    ] {
        let (mut a, mut b) = pair();
        for node in [&mut b, &mut a] {
            node.append(&format!("{block}\n{protect}"));
            node.start();
        }
        a.wait_for_sas(&b, 1);
        let stored = sa(&a, &b);
        for node in [&mut b, &mut a] {
            node.stop();
            node.edit(|text| text.replace(protect, ""));
            node.start();
        }
        a.deliver(&b, "under the stored SA");
        a.command(&["rekey", &b.id]).run().ok();
        a.wait_for_sas(&b, 1);
        assert_eq!(sa(&a, &b)["local_sai"], stored["local_sai"]);
        assert_eq!(a.counter("sas_created") + b.counter("sas_created"), 0);

        a.command(&["reauthenticate", &b.id]).run().ok();
        a.wait_for_peer(&b.id, |peer| peer["sas"][0]["algorithm"] == first);
    }
}

#[test]
fn a_bpv6_bundle_is_named_in_the_log() {
    let (a, _b) = connected_pair();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .send_to(&[6, 0x82, 0x10, 0x11, 3], a.address)
        .unwrap();
    a.wait_for_log("BPv6");
}
