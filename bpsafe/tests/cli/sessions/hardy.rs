//! Sessions with Hardy's TCPCLv4, in a plain Hardy agent that relays between two daemons.

use std::net::TcpStream;
use std::sync::Arc;

use hardy_bpa::bpa::{Bpa, BpaRegistration};
use hardy_bpv7::eid::NodeId;
use hardy_tcpclv4::Cla;
use hardy_tcpclv4::config::Config;
use tokio::runtime::Runtime;

use super::{address, node, wait_for_session};
use crate::harness::wait_until;

#[test]
fn daemons_exchange_through_hardy_which_one_calls_and_which_calls_the_other() {
    let (runtime, relay) = (Runtime::new().unwrap(), address());
    let [mut a, mut b] = [1, 2].map(|number| node("tcpcl", number, &[]));
    let address = format!("tcpcl://{relay}");
    a.add_peer_with(&b, &["--address", &address, "--rtt", "500ms"]);
    b.add_peer_with(&a, &["--rtt", "500ms", "--start", "on-demand"]);
    b.start();
    let config = Config {
        address: Some(relay),
        ..Config::default()
    };
    let _relay = runtime.block_on(async {
        let id: NodeId = "ipn:9.0".parse().unwrap();
        let builder = Bpa::builder().node_ids([id][..].try_into().unwrap());
        let (agent, cla) = (builder.build().await.unwrap(), Cla::new(&config).unwrap());
        let cla = Arc::new(cla);
        agent.start(false);
        agent
            .register_cla("tcpcl".into(), cla.clone(), None)
            .await
            .unwrap();
        cla.connect(&b.address).await.unwrap();
        (agent, cla)
    });
    wait_until("Hardy listens", || TcpStream::connect(relay).is_ok());
    a.start();
    a.wait_for_sas(&b, 1);
    a.exchange(&b, &[5, 500_000]);
    a.rekey_both_sas(&b);
    for (node, role) in [(&a, "active"), (&b, "passive")] {
        wait_for_session(node, |it| it["role"] == role && it["node"] == "ipn:9.0");
        assert_eq!(node.counter("sessions_failed"), 0);
        assert_eq!(node.counter("transfers_failed"), 0);
    }
}
