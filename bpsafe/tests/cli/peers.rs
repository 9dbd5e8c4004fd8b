//! `peer remove`, and `peer add --via`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::harness::{Node, Output, connected_pair, pair, utf16};

fn text(node: &Node) -> String {
    fs::read_to_string(node.config()).unwrap()
}

fn remove(node: &Node, peer: &str) -> Output {
    node.command(&["peer", "remove", peer]).run()
}

#[test]
fn removing_a_peer_undoes_adding_it_in_any_encoding() {
    let (a, b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let plain = text(&a);
    let windows = plain.replace('\n', "\r\n");
    for before in [
        plain.replace('\n', "\r").into_bytes(),
        format!("\u{feff}{windows}").into_bytes(),
        utf16(&windows),
        plain.into_bytes(),
    ] {
        fs::write(a.config(), &before).unwrap();
        a.add_peer(&b);
        let output = remove(&a, "ipn:2.0").exits(0, "bpsafe reload");
        assert!(output.stdout.contains("peers/ipn-2.crt"));
        assert_eq!(fs::read(a.config()).unwrap(), before);
        assert!(!a.path("peers/ipn-2.crt").exists());
    }
}

#[test]
fn only_the_peers_own_lines_go() {
    let (a, _b) = pair();
    a.add_peer(&Node::new("ipn:3.0"));
    let top = text(&a).split("[[").next().unwrap().to_owned();
    let marked = r#"# The rover
-  [[ peer ]]  # its id is in its certificate
-cert = [
-  "peers/ipn-2.crt",
-]
-# Measured in spring
-rtt = """
-3s"""
-
-[[peer.sa]]
-name = "[[peer]]"
-[peer.sa.cose_scope]
-0 = 1
# The rest of the world
[[route]]
to = "ipn:0.[50-60].*"
address = "127.0.0.1:9"
-
-[[peer.sa]]
-name = "after the route"

# The lander
[[peer]]   # spare
cert = 'peers/ipn-3.crt'"#;
    let lines = marked.split_inclusive('\n');
    let all: String = lines.clone().map(|it| it.trim_start_matches('-')).collect();
    let kept: String = lines.filter(|it| !it.starts_with('-')).collect();
    a.edit(|_| format!("{top}{all}"));
    a.command(&["check"]).run().ok();
    remove(&a, "ipn:2.0").ok();
    assert_eq!(text(&a), format!("{top}{kept}"));
}

#[test]
fn the_file_keeps_its_mode_and_its_link() {
    let (a, _b) = pair();
    let real = a.path("real.toml");
    fs::rename(a.config(), &real).unwrap();
    symlink(&real, a.config()).unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    remove(&a, "ipn:2.0").ok();
    assert!(a.config().is_symlink() && !text(&a).contains("[[peer]]"));
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_certificate_stays_unless_it_is_the_peers_own_copy() {
    let (a, _b) = pair();
    a.append("[[peer]]\nnode = \"ipn:0.[2-9].*\"\ncert = \"./peers/ipn-2.crt\"");
    remove(&a, "ipn:2.0").exits(0, "still admits ipn:2.0");
    remove(&a, "ipn:2.0").exits(1, "this pattern admits it");
    remove(&a, "ipn:0.[2-9].*").ok();
    fs::rename(a.path("peers/ipn-2.crt"), a.path("rover.crt")).unwrap();
    a.append("[[peer]]\ncert = \"rover.crt\"");
    remove(&a, "ipn:2.0").ok();
    assert!(a.path("rover.crt").exists());
}

#[test]
fn what_cannot_be_removed_leaves_the_file_as_it_is() {
    let (a, _b) = pair();
    let before = text(&a);
    remove(&a, "ipn:7.0").exits(1, "the peers are: ipn:2.0");
    assert_eq!(text(&a), before);

    let top = before.split("[[").next().unwrap();
    let inline = format!("{top}peer = [{{ cert = \"peers/ipn-2.crt\" }}]\n");
    a.edit(|_| inline.clone());
    remove(&a, "ipn:2.0").exits(1, "edit it by hand");
    assert_eq!(text(&a), inline);
}

#[test]
fn a_peer_whose_certificate_is_lost_can_be_removed() {
    let (a, _b) = pair();
    fs::remove_file(a.path("peers/ipn-2.crt")).unwrap();
    remove(&a, "ipn:2.0").ok();
    a.command(&["check"]).run().ok();
}

#[test]
fn a_relay_is_named_with_via_and_stays_while_it_is_needed() {
    let ((a, _b), c) = (pair(), Node::new("ipn:3.0"));
    let add = |via| {
        let add = a.command(&["peer", "add", "--via", via]);
        add.arg("--cert").arg(c.path("node.crt")).run()
    };
    add("ipn:9.0").exits(2, "--address");
    add("ipn:1.0").exits(2, "is this node");
    add("ipn:2.0").ok();
    let check = a.command(&["check"]).run().ok().stdout;
    assert!(check.contains("via: ipn:2.0"), "{check}");

    let before = text(&a);
    let line = before.lines().position(|it| it.starts_with("via")).unwrap() + 1;
    remove(&a, "ipn:2.0").exits(1, &format!("bpsafe.toml:{line}: via"));
    assert_eq!(text(&a), before);
    remove(&a, "ipn:3.0").ok();
    remove(&a, "ipn:2.0").ok();
}

#[test]
fn a_running_daemon_tells_the_peer_at_the_reload() {
    let (a, b) = connected_pair();
    remove(&a, &b.id).ok();
    a.deliver(&b, "until the reload");
    a.command(&["reload"]).run().ok();
    let send = a.command(&["send", "--from", "ipn:1.1", "--to", "ipn:2.1"]);
    assert_eq!(send.run().code, 1);
    b.wait_for_peer(&a.id, |peer| peer["sas"][0].is_null());
}
