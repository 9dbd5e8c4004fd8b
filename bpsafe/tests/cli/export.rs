//! Key export, with `hardy-bpv7` as the agent that uses the keys.

mod named;

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use hardy_bpv7::bpsec::encryptor::{self, Encryptor};
use hardy_bpv7::bpsec::key::{KeySet, KeySource, Operation};
use hardy_bpv7::bpsec::signer::{self, Signer};
use hardy_bpv7::builder::Builder;
use hardy_bpv7::bundle::ParsedBundle;
use hardy_bpv7::creation_timestamp::CreationTimestamp;

use crate::harness::{Node, Tap, poll, wait_until};

const FILE: &str = "keys.json";

/// A daemon that exports the SA for service 1, and a peer that runs BPSec itself.
struct Setup {
    exporter: Node,
    peer: Node,
    /// What the peer sends.
    tap: Tap,
}

impl Setup {
    fn start(protect: &str) -> Self {
        let (mut exporter, mut peer) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
        let tap = Tap::to(exporter.address);
        exporter.add_peer(&peer);
        peer.add_peer_via(&exporter, tap.address, "200ms");
        exporter.prepend(&format!("export = '{FILE}'"));
        peer.append("start = 'on-demand'");
        for (node, local, remote) in [(&exporter, 1, 2), (&peer, 2, 1)] {
            for (name, service) in [("private", 2), ("shared", 1)] {
                node.append(&format!(
                    "[[peer.sa]]\nname = '{name}'\nprotect = ['{protect}']\n\
                     local = 'ipn:0.{local}.{service}'\nremote = 'ipn:0.{remote}.{service}'"
                ));
            }
        }
        exporter.append("exported = true");
        peer.start();
        exporter.start();
        exporter.wait_for_sas(&peer, 2);
        Self {
            exporter,
            peer,
            tap,
        }
    }

    fn text(&self) -> String {
        fs::read_to_string(self.exporter.path(FILE)).unwrap()
    }

    fn keys(&self) -> KeySet {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// The `kid` of each key, less its SAI.
    fn kids(&self) -> Vec<String> {
        let kids = self.keys().keys.into_iter().map(|key| key.id.unwrap());
        kids.map(|kid| kid.split_once('-').unwrap().1.to_owned())
            .collect()
    }

    /// Has the peer send `payload`, and Hardy open that bundle.
    fn assert_hardy_opens(&self, payload: &[u8]) {
        let earlier = self.tap.datagrams().len();
        self.peer.send("ipn:2.1", "ipn:1.1", payload);
        let found = poll(|| {
            self.tap
                .datagrams()
                .into_iter()
                .skip(earlier)
                .find_map(|bytes| {
                    let bundle = ParsedBundle::parse_with_keys(&bytes, &KeySet::EMPTY)
                        .unwrap()
                        .bundle;
                    (bundle.destination.to_string() == "ipn:1.1").then_some((bundle, bytes))
                })
        });
        let ((bundle, bytes), keys) = (found.unwrap(), self.keys());
        let is_encrypted = bundle.blocks[&1].bcb.is_some();
        assert!(is_encrypted || bundle.verify_block(1, &bytes, &keys).unwrap());
        assert_eq!(
            bundle.block_data(1, &bytes, &keys).unwrap().as_ref(),
            payload
        );
    }

    /// Has Hardy protect `payload`, and the peer accept that bundle.
    fn assert_hardy_protects(&self, payload: &[u8]) {
        let [node, source, destination] =
            ["ipn:1.0", "ipn:1.1", "ipn:2.1"].map(|eid| eid.parse().unwrap());
        let builder = Builder::new(source, destination).with_payload(payload.into());
        let (bundle, bytes) = builder.build(CreationTimestamp::now()).unwrap();
        let keys = self.keys();
        let protected = if let Some(key) = keys.key(&node, &[Operation::Encrypt]) {
            let context = encryptor::Context::AES_GCM(Default::default());
            let encryptor = Encryptor::new(&bundle, &bytes).encrypt_block(1, context, node, key);
            encryptor
                .map_err(|(_, error)| error)
                .unwrap()
                .rebuild()
                .unwrap()
        } else {
            let key = keys.key(&node, &[Operation::Sign]).unwrap();
            let context = signer::Context::HMAC_SHA2(Default::default());
            let signer = Signer::new(&bundle, &bytes).sign_block(1, context, node, key);
            signer
                .map_err(|(_, error)| error)
                .unwrap()
                .rebuild()
                .unwrap()
        };
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.send_to(&protected, self.peer.address).unwrap();
        assert_eq!(self.peer.recv("ipn:2.1"), payload);
    }

    fn request(&self, command: &str) {
        self.exporter
            .command(&[command, "ipn:2.0", "--sa", "shared"])
            .run()
            .ok();
    }
}

#[test]
fn hardy_opens_and_protects_bundles_with_the_exported_keys() {
    for protect in ["bcb-aes256gcm", "bcb-aes128gcm", "bib-hmac384"] {
        let setup = Setup::start(protect);
        setup.assert_hardy_opens(b"from the daemon");
        setup.assert_hardy_protects(b"from Hardy");
    }
}

#[test]
fn the_set_follows_rekeys_restarts_and_teardown() {
    let mut setup = Setup::start("bcb-aes256gcm");
    let path = setup.exporter.path(FILE);
    assert_eq!(setup.kids(), ["tx-0", "rx-0"]);
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o600
    );
    let stale = setup.text();

    setup.request("rekey");
    setup.exporter.wait_for_sas(&setup.peer, 2);
    assert_eq!(setup.kids(), ["tx-1", "rx-1", "rx-0"]);
    setup.assert_hardy_opens(b"under the next key");
    setup.assert_hardy_protects(b"under the next key");

    // As after a crash between the store's write and the file's.
    let current = setup.text();
    setup.exporter.kill();
    fs::write(&path, stale).unwrap();
    setup.exporter.start();
    assert_eq!(setup.text(), current);

    setup.request("teardown");
    wait_until("the keys leave the file", || setup.kids().is_empty());
}

#[test]
fn the_daemon_never_uses_a_key_that_it_has_exported() {
    let setup = Setup::start("bcb-aes256gcm");
    let exporter = &setup.exporter;
    let send = exporter.command(&["send", "--from", "ipn:1.1", "--to", "ipn:2.1"]);
    send.stdin("not ours to send").run().exits(1, "exported");

    let shared_sai = || {
        let sas = exporter.peer_status("ipn:2.0")["sas"].as_array()?.clone();
        Some(sas.iter().find(|sa| sa["name"] == "shared")?["local_sai"].clone())
    };
    let exported = shared_sai().unwrap();
    exporter.edit(|text| text.replace("exported = true", ""));
    exporter.command(&["reload"]).run().ok();
    exporter.deliver(&setup.peer, "under a new SA");
    assert_ne!(shared_sai().unwrap(), exported);
    assert!(!setup.kids().iter().any(|kid| kid.starts_with("tx")));
}
