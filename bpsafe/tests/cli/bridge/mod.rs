//! Daemons that have no address, and reach each other through a program on their pipes.

#[cfg(target_os = "linux")]
mod real_ion;

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::{fs, thread};

use serde_json::Value;

use crate::harness::{Node, poll, program, wait_until};

/// A node that listens nowhere, with this shell script as its bridge.
fn bridged(id: &str, script: &str) -> Node {
    let node = Node::new(id);
    fs::write(node.path("bridge"), format!("#!/bin/sh\n{script}\n")).unwrap();
    fs::set_permissions(node.path("bridge"), fs::Permissions::from_mode(0o755)).unwrap();
    use_bridge(&node, "['./bridge']");
    node
}

fn use_bridge(node: &Node, command: &str) {
    node.edit(|text| text.replace("listen =", "# listen ="));
    node.append(&format!("[bridge]\ncommand = {command}"));
}

#[track_caller]
fn wait_for_bridge(node: &Node, condition: impl Fn(&Value) -> bool) -> Value {
    let bridge = poll(|| Some(node.status()["bridge"].clone()).filter(&condition));
    bridge.unwrap_or_else(|| panic!("timed out with this status:\n{:#}", node.status()))
}

fn has_failed(cause: &str) -> impl Fn(&Value) -> bool {
    move |bridge| (bridge["failure"].as_str()).is_some_and(|it| it.contains(cause))
}

fn has_ended(pid: &Value) -> bool {
    let probe = Command::new("sh")
        .args(["-c", &format!("kill -0 {pid} 2>&-")])
        .status();
    !probe.unwrap().success()
}

/// Two nodes whose bridges end in named pipes. The test is the agent between those.
fn pair() -> (Node, Node) {
    let script = "cat to-daemon & exec cat >from-daemon";
    let [a, b] = ["ipn:1.0", "ipn:2.0"].map(|id| bridged(id, script));
    for (node, peer) in [(&a, &b), (&b, &a)] {
        node.add_peer_with(peer, &["--rtt", "200ms"]);
        node.append("[[peer.sa]]\nexported = true");
        node.prepend("export = 'keys.json'\nexport_hook = ['sh', '-c', 'echo >>hook-runs']");
        let fifos = program("mkfifo", ["to-daemon", "from-daemon"]);
        fifos.dir(&node.dir).run().ok();
    }
    for (from, to) in [(&a, &b), (&b, &a)] {
        // Open at both ends, they outlive each run of a bridge.
        let open = |path| fs::File::options().read(true).write(true).open(path);
        let input = open(from.path("from-daemon")).unwrap();
        let output = open(to.path("to-daemon")).unwrap();
        let [source, destination] = [from, to].map(|node| node.endpoint(99));
        thread::spawn(move || carry(input, output, &source, &destination));
    }
    (a, b)
}

fn carry(mut input: fs::File, mut output: fs::File, source: &str, destination: &str) {
    let (mut buffer, mut piece) = (Vec::new(), [0; 4096]);
    while let Ok(len @ 1..) = input.read(&mut piece) {
        buffer.extend(&piece[..len]);
        let mut items = minicbor::Decoder::new(&buffer);
        let mut used = 0;
        while let Ok((to, pdu, lifetime)) =
            items.decode::<(&str, &minicbor::bytes::ByteSlice, u64)>()
        {
            assert_eq!((to, lifetime), (destination, 86_400));
            let item = minicbor::to_vec((source, pdu)).unwrap();
            output.write_all(&item).unwrap();
            used = items.position();
        }
        buffer.drain(..used);
    }
}

#[test]
fn peers_without_addresses_negotiate_and_rekey_across_restarts_of_the_bridge() {
    let (mut a, mut b) = pair();
    a.start();
    b.start();
    a.wait_for_sas(&b, 1);
    assert!(a.status()["listen"].is_null());
    let peer = a.peer_status(&b.id);
    assert!(peer["bridged"] == true && peer["last_heard_s"].is_number());
    let text = a.command(&["status"]).run().ok().stdout;
    assert!(
        text.contains("through the bridge") && text.contains("running"),
        "{text}"
    );

    let before = wait_for_bridge(&a, |bridge| bridge["received"].as_u64() > Some(1));
    let hook_runs = || fs::read(a.path("hook-runs")).unwrap().len();
    let earlier = hook_runs();
    let kill = format!("kill {}", before["pid"]);
    program("sh", ["-c", &kill]).run().ok();
    wait_for_bridge(&a, |bridge| bridge["starts"] == 2);
    wait_until("the hook runs again", || hook_runs() > earlier);
    let rekey = ["rekey", &b.id, "--sa", "default"];
    a.command(&rekey).run().ok();
    b.wait_for_peer(&a.id, |peer| peer["sas"][0]["generation"] == 1);

    let pid = a.status()["bridge"]["pid"].clone();
    a.stop();
    assert!(pid.is_number() && has_ended(&pid));
}

#[test]
fn a_bridge_that_fails_is_started_again_and_the_status_says_why() {
    for (script, cause) in [
        (
            "echo no agent >&2; exit 4",
            r#"status: 4, and said "no agent""#,
        ),
        ("echo hello; exec sleep 60", "0x68 does not start an array"),
        (
            r"printf '\202\140\132\1\0\0\0'; exec sleep 60",
            "the limit is 1048576",
        ),
        ("exec sleep 60 >&-", "closed a pipe"),
    ] {
        let mut node = bridged("ipn:1.0", script);
        node.start();
        wait_for_bridge(&node, |bridge| {
            has_failed(cause)(bridge) && bridge["starts"].as_u64() > Some(1)
        });
        node.stop();
    }
}

#[test]
fn a_bad_source_costs_only_its_own_pdu() {
    let items = r"\202\141\377\101x\202\150dtn:none\101x\202\150ipn:9.99\101x";
    let mut node = bridged("ipn:1.0", &format!("printf '{items}'; cat >/dev/null"));
    node.start();
    let bridge = wait_for_bridge(&node, |bridge| bridge["received"] == 3);
    assert_eq!(bridge["starts"], 1);
    assert_eq!(node.counter("dropped_not_safe"), 2);
}

#[test]
fn a_reload_replaces_removes_and_adds_the_bridge() {
    let mut node = bridged("ipn:1.0", "cat >/dev/null");
    node.prepend("listen = []");
    node.start();
    let reload = |from: &str, to: &str| {
        node.edit(|text| text.replace(from, to));
        node.command(&["reload"]).run().ok()
    };
    let is_running = |bridge: &Value| bridge["pid"].is_number();
    let first = wait_for_bridge(&node, is_running);
    reload("[bridge]", "forward = false\n[bridge]");
    assert_eq!(node.status()["bridge"], first);

    assert!(reload("./bridge", "./absent").stderr.contains("no program"));
    wait_for_bridge(&node, has_failed("cannot be started"));
    assert!(has_ended(&first["pid"]));
    reload("./absent", "./bridge");
    let second = wait_for_bridge(&node, is_running);

    reload("[bridge]\n", "# [bridge] ");
    assert!(node.status()["bridge"].is_null());
    wait_until("the bridge ends", || has_ended(&second["pid"]));
    reload("# [bridge] ", "[bridge]\n");
    wait_for_bridge(&node, is_running);
}
