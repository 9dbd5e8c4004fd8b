//! The exports that name their keys, and the hook that loads them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::thread::{self, JoinHandle};

use serde_json::Value;

use crate::harness::{Node, Output, pair, wait_until};

/// Copies the export to `loaded`, unless a file tells it to fail or to hang.
const HOOK: &str = r#"#!/bin/sh
test -e fail && printf 'the agent is \033[1mdown\n' >&2 && exit 3
while test -e hang; do sleep 0.05; done
test "$1" = '$HOME; *' && test "$BPSAFE_EXPORT_FORMAT" = raw || exit 9
mkdir -p loaded
for key in "$BPSAFE_EXPORT"/*; do cp "$key" next && mv next "loaded/${key##*/}" || exit; done
"#;

/// Two running daemons that export their one SA to a folder, and load it with `HOOK`.
fn hooked() -> (Node, Node) {
    let (mut a, mut b) = pair();
    for node in [&mut b, &mut a] {
        fs::write(node.path("hook"), HOOK).unwrap();
        fs::set_permissions(node.path("hook"), fs::Permissions::from_mode(0o755)).unwrap();
        node.prepend("export = 'keys'\nexport_format = 'raw'");
        node.prepend("export_hook = ['./hook', '$HOME; *']");
        node.append("[[peer.sa]]\nexported = true");
        node.start();
    }
    a.wait_for_sas(&b, 1);
    wait_until("the agents agree", || agree(&a, &b));
    (a, b)
}

/// The key of this name that the node's agent has loaded.
fn loaded(node: &Node, ending: &str) -> Option<Vec<u8>> {
    let peer = if node.id == "ipn:1.0" { 2 } else { 1 };
    fs::read(node.path(&format!("loaded/ipn-{peer}-default-{ending}"))).ok()
}

fn agree(a: &Node, b: &Node) -> bool {
    let opens = |from, to| loaded(from, "tx").is_some_and(|key| Some(key) == loaded(to, "rx"));
    opens(a, b) && opens(b, a)
}

fn generation(node: &Node, peer: &Node) -> Value {
    node.peer_status(&peer.id)["sas"][0]["generation"].clone()
}

fn start_rekey(node: &Node, peer: &Node) -> JoinHandle<Output> {
    let rekey = node.command(&["rekey", &peer.id, "--sa", "default"]);
    thread::spawn(|| rekey.run())
}

fn wait_for_failure(node: &Node, text: &str) {
    wait_until(text, || {
        let status = node.status();
        (status["export_hook_failure"].as_str()).is_some_and(|it| it.contains(text))
    });
}

#[test]
fn names_outlive_rekeys_handshakes_and_restarts() {
    let (mut a, b) = hooked();
    let sheet = a.command(&["check"]).run().ok().stdout;
    assert!(sheet.contains("ipn-2-default-rx-previous"), "{sheet}");

    let rekey = ["rekey", &b.id, "--sa", "default"];
    for request in [&rekey[..], &["reauthenticate", &b.id], &rekey] {
        let old = [&a, &b].map(|node| loaded(node, "rx"));
        a.command(request).run().ok();
        wait_until("both agents have the next keys", || {
            agree(&a, &b) && [&a, &b].map(|node| loaded(node, "rx-previous")) == old
        });
        a.wait_for_sas(&b, 1);
    }

    let keys = |node: &Node| ["tx", "rx", "rx-previous"].map(|ending| loaded(node, ending));
    let before = keys(&a);
    a.stop();
    fs::remove_dir_all(a.path("loaded")).unwrap();
    a.start();
    wait_until("the same keys are loaded", || keys(&a) == before);
}

#[test]
fn the_peer_learns_of_no_key_while_the_hook_fails() {
    let (a, b) = hooked();
    for (failing, other, next) in [(&b, &a, 1), (&a, &b, 2)] {
        fs::write(failing.path("fail"), "").unwrap();
        let rekey = start_rekey(&a, &b);
        wait_for_failure(
            failing,
            r#"status: 3, and said "the agent is \u{1b}[1mdown"; PDUs"#,
        );
        let text = failing.command(&["status"]).run().ok().stdout;
        assert!(
            text.contains(&format!("PDUs for {} wait", other.id)),
            "{text}"
        );
        other.wait_for_peer(&failing.id, |peer| {
            peer["activities"][0]["retransmissions"].as_u64() > Some(0)
        });
        assert_eq!(generation(other, failing), next - 1);
        assert!(!rekey.is_finished());

        fs::remove_file(failing.path("fail")).unwrap();
        failing.command(&["reload"]).run().ok();
        rekey.join().unwrap().ok();
        wait_until("the rekey ends", || generation(other, failing) == next);
        a.wait_for_sas(&b, 1);
        wait_until("the agents agree", || {
            agree(&a, &b) && failing.status()["export_hook_failure"].is_null()
        });
    }
}

#[test]
fn a_hook_that_hangs_holds_up_only_the_peer_with_the_new_key() {
    let (mut a, mut b) = hooked();
    let mut c = Node::new("ipn:3.0");
    b.add_peer(&c);
    b.append("start = 'on-demand'");
    c.add_peer(&b);
    fs::write(b.path("hang"), "").unwrap();
    let rekey = start_rekey(&a, &b);
    wait_for_failure(&b, "PDUs for ipn:1.0 wait");

    b.command(&["reload"]).run().ok();
    c.start();
    c.deliver(&b, "meanwhile");
    b.command(&["rekey", &c.id]).run().ok();
    b.stop();
    a.stop();
    assert_ne!(rekey.join().unwrap().code, 0);
}

#[test]
fn mistakes_in_the_settings_are_named() {
    for (lines, code, message) in [
        ("export_format = 'raw'", 2, "nothing is exported"),
        ("export_hook = 'true'", 2, "nothing is exported"),
        (
            "export = 'k'\nexport_format = 'jwks'",
            2,
            "did you mean \"jwk\"",
        ),
        (
            "export = 'k'\nexport_group = 'no such'",
            2,
            "there is no group",
        ),
        ("export = 'k'\nexport_hook = []", 2, "name a program"),
        ("export = 'k'\nexport_hook = 'sh -c true'", 0, "no shell"),
    ] {
        let node = Node::new("ipn:1.0");
        node.prepend(lines);
        node.command(&["check"]).run().exits(code, message);
    }
}
