//! `ca invite`, `ca serve` and `enrol`, through a folder.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};
use std::{fs, thread};

use super::{Ca, blank, call, three_nodes_enrol_and_talk};
use crate::harness::{Node, binary, contains, utf16, wait_until};

const AT_ONCE: [&str; 2] = ["--timeout", "0"];

impl Ca {
    /// One visit of a carried drive to the node, and one to the CA, whose log this gives.
    pub(super) fn round_trip(&self, node: &Node, invitation: &str, args: &[&str]) -> String {
        let enrol = self.enrol(node, invitation, &[&AT_ONCE, args].concat());
        enrol.run().exits(1, "run this again to carry on");
        self.command(&["serve", "--timeout", "0"]).run().ok().stderr
    }

    pub(super) fn carry(&self, node: &Node, invitation: &str, args: &[&str]) -> String {
        (0..3).for_each(|_| drop(self.round_trip(node, invitation, args)));
        self.enrol(node, invitation, args).run().ok().stderr
    }

    /// The path of a file in the store, for the only exchange that is there.
    fn stored(&self, channel: &str, file: &str) -> Option<std::path::PathBuf> {
        let exchange = fs::read_dir(self.path("store").join(channel))
            .ok()?
            .next()?;
        Some(exchange.unwrap().path().join(file))
    }
}

fn read(node: &Node, file: &str) -> Vec<u8> {
    fs::read(node.path(file)).unwrap()
}

#[test]
fn three_nodes_enrol_at_once_through_a_folder() {
    three_nodes_enrol_and_talk(&Ca::new(), &[]);
}

#[test]
fn a_carried_drive_leaves_a_node_that_is_ready_to_run() {
    let (ca, node) = (Ca::new(), blank("dtn://rover/"));
    let invitation = ca.invite(&node, &["--source", "https://mirror.example/roster"]);
    let text = fs::read_to_string(ca.path(&invitation)).unwrap();
    fs::write(ca.path(&invitation), utf16(&text.replace('\n', "\r\n"))).unwrap();
    ca.carry(&node, &invitation, &[]);

    assert_eq!(node.command(&["check", "--quiet"]).run().ok().stderr, "");
    let config = String::from_utf8(read(&node, "bpsafe.toml")).unwrap();
    let listen = format!("listen = \"0.0.0.0:{}\"", node.address.port());
    for line in [
        &listen,
        "source = \"https://mirror.example/roster\"",
        "node = \"dtn:**\"",
    ] {
        assert!(config.contains(line), "{config}");
    }
    for secret in [
        node.path("node.key"),
        ca.path(&format!("{invitation}.secret")),
    ] {
        assert_eq!(
            fs::metadata(secret).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let files = fs::read_dir(&node.dir)
        .unwrap()
        .map(|it| it.unwrap().file_name());
    let expected = [
        "bpsafe.toml",
        "ca.crt",
        "enrolment.json",
        "node.crt",
        "node.key",
    ];
    assert_eq!(
        files.collect::<BTreeSet<_>>(),
        expected.map(Into::into).into()
    );
    let again = ca.enrol(&node, &invitation, &[]).run().ok();
    assert!(again.stdout.contains("already enrolled"));
}

/// Is killed when dropped.
struct Doomed(Child);

impl Drop for Doomed {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn both_sides_are_killed_after_each_step_and_carry_on() {
    let (ca, node) = (Ca::new(), blank("ipn:1.0"));
    let invitation = ca.invite(&node, &[]);
    let (secret, dir) = (
        format!("{invitation}.secret"),
        node.dir.display().to_string(),
    );
    let enrol = [
        "enrol",
        &dir,
        "--invitation",
        &invitation,
        "--secret",
        &secret,
    ];
    let serve = ["ca", "serve", "ca"];
    for (args, channel, status) in [
        (&enrol[..], "attester", "initial.status"),
        (&serve, "verifier", "vf.status"),
        (&enrol, "attester", "evidence.status"),
        (&serve, "verifier", "results.status"),
        (&enrol, "attester", "request.status"),
        (&serve, "verifier", "certificate.status"),
    ] {
        let mut command = Command::new(binary());
        command.args(args).current_dir(&ca.scratch);
        let _doomed = Doomed(
            command
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        wait_until(status, || {
            ca.stored(channel, status).is_some_and(|path| path.exists())
        });
    }

    // A kill while the node's files are written leaves the first few of them.
    let kept = ["enrolment.json", "enrolment.key"].map(|file| (file, read(&node, file)));
    let written = ["node.key", "node.crt", "ca.crt", "bpsafe.toml"];
    ca.enrol(&node, &invitation, &[]).run().ok();
    let whole = written.map(|file| read(&node, file));
    for count in 1..=written.len() {
        written[count..]
            .iter()
            .for_each(|file| fs::remove_file(node.path(file)).unwrap());
        for (file, content) in &kept[..if count <= 2 { 2 } else { 1 }] {
            fs::write(node.path(file), content).unwrap();
        }
        ca.enrol(&node, &invitation, &[]).run().ok();
        assert!(written.map(|file| read(&node, file)) == whole, "{count}");
    }
    ca.command(&["serve", "--once"]).run().ok();
    assert_eq!(ca.states(), ["ipn:1.0 valid"]);
}

#[test]
fn a_wrong_secret_is_refused_at_gate_1() {
    let (ca, node) = (Ca::new(), blank("ipn:1.0"));
    let (invitation, wrong) = (ca.invite(&node, &[]), ["--secret", "wrong"]);
    fs::write(ca.path("wrong"), "31415926").unwrap();
    let swapped = ca.enrol(&node, "wrong", &["--secret", &invitation]).run();
    assert!(!swapped.exits(2, "not an invitation").stderr.contains("314"));
    ca.enrol(&node, &invitation, &wrong)
        .run()
        .exits(2, "from 16 bytes");
    fs::write(ca.path("wrong"), [7; 32]).unwrap();
    let log = ca.round_trip(&node, &invitation, &wrong);
    assert!(
        log.contains("refused ipn:1.0: gate 1 (MAC_INVALID)"),
        "{log}"
    );
    ca.enrol(&node, &invitation, &wrong)
        .run()
        .exits(1, "MAC_INVALID");
    assert_eq!(ca.states(), ["ipn:1.0 failed:MAC_INVALID"]);
    assert!(!node.path("node.crt").exists());
}

#[test]
fn a_used_or_expired_invitation_gets_no_certificate() {
    let (ca, first, second) = (Ca::new(), blank("ipn:1.0"), blank("ipn:1.0"));
    fs::write(ca.path("own"), "any file that the node already has").unwrap();
    let own = ["--secret", "own"];
    let used = ca.invite(&first, &own);
    assert!(!ca.path(&format!("{used}.secret")).exists());
    ca.carry(&first, &used, &own);
    ca.enrol(&second, &used, &own)
        .run()
        .exits(1, "has been used");

    let expired = ca.invite(&second, &["--expires", "1s"]);
    ca.command(&["serve", "--once"])
        .run()
        .exits(0, "TIMEOUT_PHASE1");
    ca.enrol(&second, &expired, &[])
        .run()
        .exits(1, "has expired");
    assert_eq!(
        ca.states(),
        ["ipn:1.0 valid", "ipn:1.0 failed:TIMEOUT_PHASE1"]
    );
    assert!(!second.path("node.crt").exists());
}

#[test]
fn an_oversized_artifact_ends_the_enrolment() {
    let (ca, node) = (Ca::new(), blank("ipn:1.0"));
    let invitation = ca.invite(&node, &[]);
    ca.enrol(&node, &invitation, &AT_ONCE)
        .run()
        .exits(1, "the CA's answer 1 of 3");
    fs::write(
        ca.stored("attester", "phase1_mac.b64url").unwrap(),
        vec![0; 1 << 20],
    )
    .unwrap();
    ca.command(&["serve", "--once"])
        .run()
        .exits(0, "is larger than 64 KiB");
    ca.enrol(&node, &invitation, &[])
        .run()
        .exits(1, "BAD_REQUEST");
}

#[test]
fn a_running_node_is_renewed_without_the_loss_of_a_bundle() {
    let ca = Ca::new();
    let (mut a, mut b) = (ca.enrolled("ipn:1.0", &[]), ca.enrolled("ipn:2.0", &[]));
    call(&a, &b);
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);
    let before = ["node.crt", "node.key", "bpsafe.toml"].map(|file| read(&a, file));
    let primary =
        |node: &Node, peer: &Node| node.peer_status(&peer.id)["primary"]["local_sai"].clone();

    let mut sent = 0;
    let mut send = || {
        a.send("ipn:1.1", "ipn:2.1", format!("{sent}\n"));
        b.send("ipn:2.1", "ipn:1.1", format!("{sent}\n"));
        sent += 1;
    };
    // First the node that calls, and then the one that answers.
    for (node, peer) in [(&a, &b), (&b, &a)] {
        let old = primary(peer, node);
        assert!(!old.is_null());
        thread::scope(|scope| {
            let renewal = scope.spawn(|| ca.enrol_all(&[node], &[], &[]));
            wait_until("a handshake with the new certificate is done", || {
                send();
                renewal.is_finished() && primary(peer, node) != old
            });
        });
        a.wait_for_sas(&b, 1);
        send();
    }
    for node in [&a, &b] {
        let (endpoint, count) = (node.endpoint(1), sent.to_string());
        let received = node.command(&["recv", "--endpoint", &endpoint, "--count", &count]);
        let received = received.run().ok().stdout;
        let numbers: BTreeSet<usize> = received
            .split_whitespace()
            .map(|it| it.parse().unwrap())
            .collect();
        assert_eq!(numbers, (0..sent).collect());
    }
    assert!(read(&a, "node.crt") != before[0] && read(&a, "node.crt.old") == before[0]);
    assert!(read(&a, "node.key") == before[1] && read(&a, "bpsafe.toml") == before[2]);
}

#[test]
fn a_node_from_init_keeps_its_key_until_it_is_revoked() {
    let (ca, node) = (Ca::new(), Node::new("ipn:1.0"));
    let other = ca.invite(&blank("ipn:2.0"), &[]);
    ca.enrol(&node, &other, &[])
        .run()
        .exits(2, "the invitation is for ipn:2.0");

    // Its key and its certificate share a file, which has a name of its own.
    let key = read(&node, "node.key");
    fs::rename(node.path("node.key"), node.path("both.pem")).unwrap();
    fs::write(
        node.path("both.pem"),
        [key.clone(), read(&node, "node.crt")].concat(),
    )
    .unwrap();
    node.edit(|text| {
        text.replace("node.key", "both.pem")
            .replace("node.crt", "both.pem")
    });
    ca.carry(&node, &ca.invite(&node, &[]), &[]);
    assert!(contains(&read(&node, "both.pem"), &key));
    assert!(
        node.command(&["check"])
            .run()
            .ok()
            .stdout
            .contains("peer: ipn:**")
    );

    ca.command(&["revoke", "ipn:1.0"]).run().ok();
    ca.carry(&node, &ca.invite(&node, &[]), &[]);
    assert!(!contains(&read(&node, "both.pem"), &key));
    assert_eq!(node.command(&["check", "--quiet"]).run().ok().stderr, "");
}

#[test]
fn renewal_never_widens_or_changes_what_a_node_trusts() {
    let (ca, node) = (Ca::new(), Node::new("ipn:1.0"));
    node.add_peer(&Node::new("ipn:2.0"));
    fs::copy(Ca::new().dir.join("ca.crt"), node.path("ca.crt")).unwrap();
    let files = || ["bpsafe.toml", "ca.crt"].map(|file| read(&node, file));
    let before = files();
    let told = ca.carry(&node, &ca.invite(&node, &[]), &[]);
    assert!(
        told.contains("ca = \"ca-") && told.contains("[roster]"),
        "{told}"
    );
    assert!(files() == before);
}
