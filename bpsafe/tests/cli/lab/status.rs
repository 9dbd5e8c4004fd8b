//! What an operator learns about a peer on another host.

use super::{Ip, connect, connected_pair, introduce, pair, two_hosts};
use crate::harness::isolated;

#[test]
#[ignore = "needs network namespaces"]
fn status_shows_where_a_peer_is_and_when_it_was_last_heard() {
    isolated(|| {
        let (mut a, mut b) = pair(two_hosts(), Ip::V6);
        a.start();
        let peer = a.peer_status(&b.id);
        assert_eq!(peer["address"], "[fd00:2::2]:4556");
        assert!(peer["last_heard_s"].is_null(), "{peer}");

        b.start();
        let silence = |peer: &serde_json::Value| peer["last_heard_s"].as_f64();
        a.wait_for_peer(&b.id, |peer| silence(peer) >= Some(2.0));
        let sent = std::time::Instant::now();
        b.deliver(&a, "a sign of life");
        let heard = silence(&a.peer_status(&b.id)).unwrap();
        assert!(heard <= sent.elapsed().as_secs_f64() + 0.5, "{heard}");
        let text = a.command(&["status"]).run().ok().stdout;
        assert!(text.contains("[fd00:2::2]:4556"), "{text}");
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn ping_succeeds_only_while_the_peer_can_be_reached() {
    isolated(|| {
        let hosts = two_hosts();
        hosts.into_iter().for_each(|host| host.drop_ip_fragments());
        let (a, b) = connected_pair(hosts, Ip::V4);
        let ping = |size, timeout| {
            let options = ["--count", "1", "--size", size, "--timeout", timeout];
            a.command(&[&["ping", &b.id][..], &options].concat()).run()
        };
        for size in ["64", "20000"] {
            let answered = ping(size, "60s").ok().stdout;
            assert!(answered.contains("ms"), "{answered}");
        }
        // The pings were protected, and no application saw them.
        assert!(a.counter("accepted") >= 2 && b.counter("accepted") >= 2);
        assert_eq!(
            b.status()["peers"][0]["waiting"][0],
            serde_json::json!(null)
        );

        hosts[1].set_carrier(false);
        ping("64", "1s").exits(1, "");
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn the_echo_service_returns_any_payload_to_its_source() {
    isolated(|| {
        let (mut a, mut b) = pair(two_hosts(), Ip::V4);
        b.prepend("echo = 7");
        connect(&mut a, &mut b);
        a.send("ipn:1.3", "ipn:2.7", "is anybody there?");
        assert_eq!(a.recv("ipn:1.3"), b"is anybody there?");
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_peer_that_is_removed_is_told() {
    isolated(|| {
        let (a, b) = connected_pair(two_hosts(), Ip::V4);
        a.command(&["peer", "remove", &b.id]).run().ok();
        a.command(&["reload"]).run().ok();
        b.wait_for_peer(&a.id, |peer| {
            peer["primary"].is_null() && peer["sas"][0].is_null()
        });
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_peer_at_a_learnt_address_that_is_removed_is_told() {
    isolated(|| {
        let [mut hub, mut spoke] = two_hosts().map(|host| host.node(Ip::V4));
        introduce(&spoke, &hub, "10.0.1.2");
        connect(&mut spoke, &mut hub);
        hub.command(&["peer", "remove", &spoke.id]).run().ok();
        hub.command(&["reload"]).run().ok();
        spoke.wait_for_peer(&hub.id, |peer| peer["primary"].is_null());
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_peer_that_was_removed_while_the_daemon_was_stopped_is_told() {
    isolated(|| {
        let (mut a, b) = connected_pair(two_hosts(), Ip::V4);
        a.stop();
        a.command(&["peer", "remove", &b.id]).run().ok();
        a.start();
        b.wait_for_peer(&a.id, |peer| peer["primary"].is_null());
    });
}
