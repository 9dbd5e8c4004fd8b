//! Frozen stores, each written by the daemon of its format. If one fails, users' stores do too.
//!
//! In each, nodes 1 and 2 share an SA and have no clock, so that nothing expires. Node 2 holds an
//! unread payload, an unsent one, and a bundle that none of its keys verifies. The two private keys in
//! `stores/` serve only this test.

use std::fs;
use std::path::Path;

use crate::harness::Node;

fn opens_whole(format: &str) {
    let stores = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/stores");
    let [mut a, mut b] = [1, 2].map(|number| {
        let node = Node::new(&format!("ipn:{number}.0"));
        for kind in ["key", "crt"] {
            let bytes = fs::read(stores.join(format!("ipn-{number}.{kind}"))).unwrap();
            fs::write(node.path(&format!("node.{kind}")), bytes).unwrap();
        }
        fs::create_dir_all(node.path("state")).unwrap();
        for file in fs::read_dir(stores.join(format).join(format!("ipn-{number}"))).unwrap() {
            let file = file.unwrap();
            let copy = node.path("state").join(file.file_name());
            fs::write(copy, fs::read(file.path()).unwrap()).unwrap();
        }
        node
    });
    for (node, peer) in [(&a, &b), (&b, &a)] {
        node.add_peer(peer);
        node.append("check_time = false\n[[peer.sa]]\nprotect = \"bcb-aes256gcm\"");
        node.prepend("clock = \"unset\"");
    }
    a.start();
    // Node 1 answers no handshake, so only the stored SA can carry the payload.
    a.command(&["link", "down", &b.id]).run().ok();
    b.start();
    assert_eq!(a.recv("ipn:1.1"), b"unsent");
    assert_eq!(b.recv("ipn:2.1"), b"unread");
    assert_eq!(a.counter("handshakes") + b.counter("handshakes"), 0);
    b.kill();
    b.start();
    a.command(&["link", "up", &b.id]).run().ok();
    a.deliver(&b, "nothing comes again");
    let waiting = &b.peer_status(&a.id)["waiting"];
    assert_eq!(waiting.as_array().unwrap().len(), 1, "{waiting}");
    assert_eq!(waiting[0]["reason"], "key");
    // The last byte of SQLite's user version, by which earlier releases refuse the store.
    assert_eq!(fs::read(b.path("state/state.db")).unwrap()[63], 2);
}

#[test]
fn the_stores_of_two_daemons_of_format_1_open_whole() {
    opens_whole("format-1");
}

#[test]
fn the_stores_of_two_daemons_of_format_2_open_whole() {
    opens_whole("format-2");
}
