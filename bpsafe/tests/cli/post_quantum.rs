//! The hybrid suites, from `peer add` to `status`.

use std::fs;

use crate::harness::{Node, Tap, bpsafe, connected_pair, pair};

const FLAG: &str = "--post-quantum";

fn node(id: &str, key_type: &str) -> Node {
    Node::with(id, "127.0.0.1", "node", &["--key-type", key_type])
}

fn stdout(node: &Node, args: &[&str]) -> String {
    node.command(args).run().ok().stdout
}

/// Each form of `status` says whether the keys with `peer` are `hybrid`.
#[track_caller]
fn assert_status(node: &Node, peer: &Node, hybrid: bool) {
    let status = node.wait_for_peer(&peer.id, |status| status["hybrid"] == hybrid);
    assert_eq!(status["sas"][0]["hybrid"], hybrid);
    let text = stdout(node, &["status"]);
    let word = if hybrid { "hybrid" } else { "classical" };
    assert!(text.contains(&format!("key exchange: {word}")), "{text}");
    let sample = format!(
        "bpsafe_peer_hybrid{{peer=\"{}\"}} {}",
        peer.id,
        u8::from(hybrid)
    );
    assert!(stdout(node, &["status", "--prometheus"]).contains(&sample));
}

#[test]
fn peer_add_demands_the_suite_of_the_key_type_and_its_sas_survive_a_crash() {
    for (key_type, suite) in [("p256", -24), ("ed25519", -23)] {
        let (mut a, mut b) = (node("ipn:1.0", key_type), node("ipn:2.0", key_type));
        let tap = Tap::to(b.address);
        a.add_peer_with(&b, &[FLAG, "--address", &tap.address.to_string()]);
        let address = a.address.to_string();
        b.add_peer_with(&a, &[FLAG, "--address", &address, "--start", "on-demand"]);
        let config = fs::read_to_string(a.config()).unwrap();
        assert!(
            config.ends_with(&format!("suites = [{suite}]\n")),
            "{config}"
        );
        assert!(stdout(&a, &["check"]).contains("key exchange: hybrid only"));

        b.start();
        a.start();
        a.wait_for_sas(&b, 1);
        a.kill();
        a.start();
        a.rekey_both_sas(&b);
        assert_eq!(a.counter("handshakes"), 0);
        assert_eq!(a.peer_status(&b.id)["primary"]["suite"], suite);
        assert_status(&a, &b, true);

        let first = bpsafe(["decode"]).stdin(&tap.datagrams()[0]).run().ok();
        for words in [
            &format!("{suite} (hybrid: X-Wing"),
            "ML-KEM-768",
            "1184 bytes",
        ] {
            assert!(first.stdout.contains(words), "{}", first.stdout);
        }
    }
}

#[test]
fn peer_add_refuses_keys_that_no_hybrid_suite_fits_and_changes_nothing() {
    let own = node("ipn:1.0", "p256");
    let before = fs::read(own.config()).unwrap();
    for (key_type, cause) in [
        ("p384", "the peer's is P-384"),
        ("ed25519", "the peer's is Ed25519 and this node's is P-256"),
    ] {
        let peer = node("ipn:2.0", key_type);
        let add = own.command(&["peer", "add", FLAG]).arg("--cert");
        add.arg(peer.path("node.crt")).run().exits(2, cause);
    }
    assert_eq!(fs::read(own.config()).unwrap(), before);
    assert!(!own.path("peers").exists());
}

#[test]
fn check_reads_the_suites_as_typed_and_refuses_what_cannot_work() {
    let (a, _) = pair();
    let before = fs::read_to_string(a.config()).unwrap();
    let check = |lines: &str| {
        a.edit(|_| format!("{before}{lines}\n"));
        a.command(&["check"]).run()
    };
    for suites in [
        "[-24, 6]",
        "[\"-24\", \"6\"]",
        "[\"\u{2212}24\", 6]",
        "[-23, -24, 6]",
    ] {
        let output = check(&format!("suites = {suites}")).ok().stdout;
        assert!(output.contains("suites: -24, 6"), "{output}");
    }
    for (lines, cause) in [
        ("suites = [-22]", "the hybrid ones -24 and -23"),
        ("suites = [-23, 6]", "with its key, use suite -24"),
        ("suites = [-24, 2]\nmethods = [3]", "works only in method 0"),
    ] {
        check(lines).exits(2, cause);
    }
}

#[test]
fn a_demand_holds_bundles_until_hybrid_sas_replace_the_classical_ones() {
    let (a, b) = connected_pair();
    assert_status(&a, &b, false);
    a.command(&["link", "down", &b.id]).run().ok();
    a.send(&a.endpoint(1), &b.endpoint(1), "for decades");
    a.append("suites = [-24]");
    a.command(&["reload"]).run().ok();
    a.command(&["link", "up", &b.id]).run().ok();
    let status = a.wait_for_peer(&b.id, |status| {
        let failure = status["last_failure"]["message"].as_str();
        status["waiting"][0]["reason"] == "sa" && failure.is_some_and(|it| it.contains("[-24]"))
    });
    assert!(status["hybrid"] == false && status["sas"][0].is_null());
    assert_eq!(b.counter("accepted"), 0);

    b.append("suites = [-24, 6]");
    b.command(&["reload"]).run().ok();
    assert_eq!(b.recv(&b.endpoint(1)), b"for decades");
    a.wait_for_sas(&b, 1);
    assert_status(&a, &b, true);
    assert_status(&b, &a, true);
}

#[test]
fn decode_names_a_key_of_the_wrong_length() {
    let output = bpsafe(["decode"]).stdin("01f6f5 00 37 41aa 2d").run();
    output.exits(1, "at byte 5: an X-Wing key has 1216 bytes, and G_X has 1");
}
