//! The mistakes that operators make in an enrolment or a revocation.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::{Ca, blank};
use crate::harness::{Node, bpsafe};

#[test]
fn a_new_node_does_not_trust_a_stray_ca_in_its_folder() {
    let ca = Ca::new();
    let [own, stray] = [&ca, &Ca::new()].map(|it| fs::read(it.dir.join("ca.crt")).unwrap());
    for held in [stray.clone(), [stray, own.clone()].concat()] {
        let node = blank("ipn:1.0");
        fs::create_dir(&node.dir).unwrap();
        fs::write(node.path("ca.crt"), &held).unwrap();
        ca.carry(&node, &ca.invite(&node, &[]), &[]);
        let config: toml::Table = fs::read_to_string(node.config()).unwrap().parse().unwrap();
        let trusted = node.path(config["peer"][0]["ca"].as_str().unwrap());
        assert_eq!(fs::read(trusted).unwrap(), own);
        assert_eq!(fs::read(node.path("ca.crt")).unwrap(), held);
    }
}

#[test]
fn a_revocation_that_leaves_the_node_admitted_says_so() {
    const WARNING: &str = "ipn:1.0 still has a valid certificate";
    let (ca, node) = (Ca::new(), blank("ipn:1.0"));
    let last_id = || {
        let list = ca.command(&["list"]).run().ok().stdout;
        list.split_whitespace().nth_back(1).unwrap().to_owned()
    };
    let revoke = |id: &str| ca.command(&["revoke", id]).run().ok().stderr;
    let invitation = ca.invite(&node, &[]);
    let uuid = last_id();
    ca.carry(&node, &invitation, &[]);
    assert!(revoke(&uuid).contains(WARNING));

    // A renewal keeps the key, which the first certificate is still good for.
    ca.carry(&node, &ca.invite(&node, &[]), &[]);
    assert!(revoke(&last_id()).contains(WARNING));
    ca.invite(&node, &[]);
    assert!(!revoke(&last_id()).contains(WARNING));
    assert!(!revoke("ipn:1.0").contains(WARNING));
}

#[test]
fn what_would_leave_a_node_that_cannot_run_is_refused_first() {
    let (ca, node) = (Ca::new(), blank("ipn:1.0"));
    for source in ["", "mirror.example/roster", "http://[mirror/roster"] {
        let invite = ["invite", "--node", "ipn:1.0", "--source", source];
        let files = ["--repository", "store", "--out", "invitation"];
        let invite = ca.command(&[&invite[..], &files].concat());
        invite.run().exits(2, "--source");
    }
    let listen = [
        "--listen=tcpcl://127.0.0.1:7",
        "--listen=mtcp://127.0.0.1:7",
    ];
    let enrol = ca.enrol(&node, &ca.invite(&node, &[]), &listen);
    enrol.run().exits(2, "has the TCP port");
    assert!(!ca.path("store/attester").exists());
}

#[test]
fn a_wrong_secret_at_a_later_visit_spends_nothing() {
    let (ca, node) = (Ca::new(), blank("ipn:1.0"));
    let invitation = ca.invite(&node, &[]);
    fs::write(ca.path("wrong"), [7; 32]).unwrap();
    for _ in 0..3 {
        ca.round_trip(&node, &invitation, &[]);
        let enrol = ca.enrol(&node, &invitation, &["--secret", "wrong"]);
        enrol.run().exits(1, "not the secret with which");
    }
    ca.enrol(&node, &invitation, &[]).run().ok();
}

#[test]
fn a_renewal_names_a_source_that_it_does_not_set() {
    let (ca, source) = (Ca::new(), ["--source", "drive/roster.sxg"]);
    let node = ca.enrolled("ipn:1.0", &[]);
    let told = ca.carry(&node, &ca.invite(&node, &source), &[]);
    assert!(told.contains("set source = \"drive/roster.sxg\""), "{told}");
}

#[test]
fn the_copy_of_an_old_certificate_is_as_private_as_its_file() {
    let (ca, node) = (Ca::new(), Node::new("ipn:1.0"));
    fs::set_permissions(node.path("node.crt"), fs::Permissions::from_mode(0o600)).unwrap();
    ca.carry(&node, &ca.invite(&node, &[]), &[]);
    let copy = fs::metadata(node.path("node.crt.old")).unwrap();
    assert_eq!(copy.permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_suggested_command_quotes_its_paths() {
    let scratch = tempfile::tempdir().unwrap();
    let init = bpsafe(["ca", "init", "Ann's CA", "--name", "Test"]).dir(&scratch);
    init.run().exits(0, r"ca invite 'Ann'\''s CA' --node");
}
