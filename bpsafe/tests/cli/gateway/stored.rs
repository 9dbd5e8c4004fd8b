//! The frozen store of a gateway. If this fails, users' stores do too.
//!
//! Node 1 has no clock, so that nothing expires. A bundle from node 2 and one in transit wait for its
//! agent, and one from the agent waits for the link to node 9. From each side it has acknowledged
//! the first fragment of another bundle. The second fragments are beside the store.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;

use bp_safe_bpsec::Bundle;

use super::Site;
use super::stand_in::Socket;
use crate::harness::DEADLINE;

#[test]
fn the_store_of_a_gateway_of_format_2_opens_whole() {
    let stores = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/stores");
    let read = |name: &str| fs::read(stores.join(name)).unwrap();
    let frozen = |name: &str| read(&format!("format-2/gateway/{name}"));
    let mut site = Site::new(1, "udp");
    let (agent, beyond) = (Socket::of(&site), UdpSocket::bind(site.port(4609)).unwrap());
    beyond.set_read_timeout(Some(DEADLINE)).unwrap();
    let gateway = &mut site.gateway;
    fs::create_dir_all(gateway.path("state")).unwrap();
    for name in ["state/state.db", "state/state.db-queue-0"] {
        fs::write(gateway.path(name), frozen(name)).unwrap();
    }
    for (from, to) in [
        ("ipn-1.key", "node.key"),
        ("ipn-1.crt", "node.crt"),
        ("ipn-2.crt", "peer.crt"),
    ] {
        fs::write(gateway.path(to), read(from)).unwrap();
    }
    gateway.prepend("clock = 'unset'\nallow_uncovered = true");
    gateway.append("[[peer]]\ncert = 'peer.crt'\ncheck_time = false");
    let address = beyond.local_addr().unwrap();
    gateway.append(&format!("[[route]]\nto = 'ipn:9.0'\naddress = '{address}'"));
    gateway.start();

    let sent = || {
        let mut buffer = [0; 1000];
        let len = beyond.recv(&mut buffer).unwrap();
        Bundle::parse(&buffer[..len]).unwrap().payload().to_vec()
    };
    assert_eq!(agent.payload(), b"verified");
    assert_eq!(agent.payload(), b"in transit");
    assert_eq!(sent(), b"unsent");
    agent.send_to(&frozen("rest-from-network.bundle"), gateway.address);
    assert_eq!(agent.payload(), b"half from the network");
    agent.send(&frozen("rest-from-agent.bundle"));
    assert_eq!(sent(), b"half from the agent");
}
