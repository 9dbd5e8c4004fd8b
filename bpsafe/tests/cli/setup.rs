//! `init`, `peer add` and `cert`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::thread;

use crate::harness::{Node, bpsafe, pair, utf16};

fn config_text(node: &Node) -> String {
    fs::read_to_string(node.config()).unwrap()
}

#[test]
fn init_writes_a_private_key_and_a_config_that_checks() {
    let node = Node::new("ipn:1.0");
    let key = node.path("node.key");
    assert!(
        fs::read_to_string(&key)
            .unwrap()
            .starts_with("-----BEGIN PRIVATE KEY-----")
    );
    assert_eq!(
        fs::metadata(key).unwrap().permissions().mode() & 0o777,
        0o600
    );
    let check = node.command(&["check"]).run().ok();
    assert!(check.stdout.contains("key: P256"), "{}", check.stdout);
    assert_eq!(check.stderr, "");
}

#[test]
fn init_never_overwrites_and_leaves_no_half_node() {
    let node = Node::new("ipn:1.0");
    let key = fs::read(node.path("node.key")).unwrap();
    fs::remove_file(node.config()).unwrap();
    let again = bpsafe(["init", "--node", "ipn:1.0", "--listen", "127.0.0.1:1"]);
    again
        .arg(&node.dir)
        .run()
        .exits(1, "node.key already exists");
    assert_eq!(fs::read(node.path("node.key")).unwrap(), key);
    assert!(!node.config().exists());
}

#[test]
fn init_writes_a_signing_request_if_the_key_can_sign() {
    let node = Node::with(
        "ipn:1.0",
        "127.0.0.1",
        "n",
        &["--csr", "--key-type", "Ed25519"],
    );
    let request = fs::read_to_string(node.path("node.csr")).unwrap();
    assert!(request.starts_with("-----BEGIN CERTIFICATE REQUEST-----"));
    let init = bpsafe(["init", "--node", "ipn:1.0", "--csr", "--key-type", "x25519"]);
    init.arg(node.path("other")).run().exits(2, "cannot sign");
}

#[test]
fn peer_add_appends_only_what_was_given_and_copies_the_certificate() {
    let (a, b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let before = config_text(&a);
    let add = a.command(&[
        "peer",
        "add",
        "--cert",
        "node.crt",
        "--address",
        "127.0.0.1:4557",
    ]);
    let added = add.dir(&b.dir).run().ok().stdout;
    assert_eq!(
        config_text(&a).strip_prefix(&before).unwrap(),
        "\n[[peer]]\nnode = \"ipn:2.0\"\naddress = \"127.0.0.1:4557\"\ncert = \"peers/ipn-2.crt\"\n"
    );
    let shown = bpsafe(["cert", "show", "node.crt"])
        .dir(&b.dir)
        .run()
        .ok()
        .stdout;
    assert!(
        shown.contains(added.split_whitespace().last().unwrap()),
        "{added}{shown}"
    );
    drop(b);
    a.command(&["check"]).dir("/").run().ok();
}

#[test]
fn peer_add_refuses_a_duplicate_this_node_and_a_key() {
    let (a, b) = pair();
    let before = config_text(&a);
    let add = |cert| a.command(&["peer", "add"]).arg("--cert").arg(cert).run();
    add(b.path("node.crt")).exits(1, "ipn:2.0 is already a peer");
    add(a.path("node.crt")).exits(2, "this node");
    add(b.path("node.key")).exits(2, "node.key");
    assert_eq!(config_text(&a), before);
}

#[test]
fn a_node_name_cannot_escape_its_folder() {
    let a = Node::new("dtn://a/");
    for name in ["dtn://../", "dtn://b'c/", "dtn://b;c/"] {
        a.add_peer(&Node::new(name));
        assert!(
            a.command(&["check"])
                .run()
                .ok()
                .stdout
                .contains(&format!("peer: {name}"))
        );
    }
    assert_eq!(fs::read_dir(a.path("peers")).unwrap().count(), 3);
}

#[test]
fn peer_add_keeps_the_files_encoding_and_line_ends() {
    let (a, b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let windows = config_text(&a).trim_end().replace('\n', "\r\n");
    fs::write(a.config(), utf16(&windows)).unwrap();
    a.add_peer(&b);
    assert!(
        fs::read(a.config())
            .unwrap()
            .ends_with(&utf16("rtt = \"200ms\"\r\n")[2..])
    );
    assert!(
        a.command(&["check"])
            .run()
            .ok()
            .stdout
            .contains("peer: ipn:2.0")
    );
}

#[test]
fn additions_at_the_same_time_see_each_other() {
    let (a, b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let add = || {
        a.command(&["peer", "add"])
            .arg("--cert")
            .arg(b.path("node.crt"))
            .run()
            .code
    };
    let mut codes = thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(add))
            .map(|run| run.join().unwrap())
    });
    codes.sort_unstable();
    assert_eq!(codes, [0, 1, 1, 1]);
}

#[test]
fn a_converted_certificate_serves_the_same_key() {
    let node = Node::new("ipn:1.0");
    for format in ["c509", "ccs"] {
        let convert = || {
            bpsafe(["cert", "convert", "node.crt", format, "--to", format])
                .dir(&node.dir)
                .run()
        };
        convert().ok();
        convert().exits(1, "already exists");
    }
    node.edit(|text| text.replace("\"node.crt\"", "[\"c509\", \"ccs\"]"));
    let check = node.command(&["check"]).run().ok().stdout;
    assert_eq!(check.matches("fingerprint").count(), 2, "{check}");
}
