//! A gateway's settings, as `init`, `check`, `status` and `reload` treat them.

use std::net::UdpSocket;

use serde_json::json;

use super::stand_in::{self, Socket, bundle};
use super::{Capture, SECRET, Site, connect};
use crate::harness::{Node, bpsafe, wait_until};

#[test]
fn init_writes_the_block_and_check_shows_it() {
    let node = Node::with("ipn:1.0", "127.0.0.1", "node", &["--gateway"]);
    let via = ["--address", "192.0.2.9", "--via", "ipn:9.0"];
    node.add_peer_with(&Node::new("ipn:2.0"), &via);
    node.add_peer_with(
        &Node::new("ipn:3.0"),
        &["--intercept", "tcpcl://localhost:4602"],
    );
    node.edit(|text| text.replace("\"127.0.0.1:4600", "\"tcpcl://127.0.0.1:4600"));
    let sheet = node.command(&["check"]).run().ok().stdout;
    for text in [
        "tcpcl://127.0.0.1:4600",
        "127.0.0.1:4601",
        "ipn:9.0",
        "127.0.0.1:4602",
    ] {
        assert!(sheet.contains(text), "{text}:\n{sheet}");
    }

    // Neither command writes a config that cannot be used.
    let add = node.command(&["peer", "add", "--intercept", "127.0.0.1:4601"]);
    add.arg("--cert")
        .arg(Node::new("ipn:4.0").path("node.crt"))
        .run()
        .exits(2, "loop");
    node.command(&["check"]).run().ok();
    let init = bpsafe([
        "init",
        "--node=ipn:1.0",
        "--gateway",
        "--agent-listen=0.0.0.0:4600",
    ]);
    init.arg(node.path("other"))
        .run()
        .exits(2, "not on loopback");
    assert!(!node.path("other").exists());
}

#[test]
fn check_explains_mistakes() {
    let node = Node::new("ipn:1.0");
    node.edit(|text| text.replace(&node.address.to_string(), "0.0.0.0:4556"));
    let top = std::fs::read_to_string(node.config()).unwrap();
    node.add_peer(&Node::new("ipn:2.0"));
    let check = |rest: &str| {
        node.edit(|_| format!("{top}{rest}\n"));
        node.command(&["check"]).run()
    };
    let agent = |listen, address| format!("[agent]\nlisten = '{listen}'\naddress = '{address}'");
    let good = agent("127.0.0.1:4600", "127.0.0.1:4601");
    let peer = "[[peer]]\ncert = 'peers/ipn-2.crt'";
    let with_peer = |line| format!("{good}\n{peer}\n{line}");
    for (rest, advice) in [
        (agent("0.0.0.0:4600", "127.0.0.1:4601"), "allow_remote"),
        (agent("[::]:4600", "127.0.0.1:4601"), "allow_remote"),
        (agent("127.0.0.1:4600", "192.0.2.1:4601"), "allow_remote"),
        (
            agent("127.0.0.1:4600", "agent.example:4601"),
            "allow_remote",
        ),
        (with_peer("intercept = '192.0.2.1:4602'"), "allow_remote"),
        (agent("127.0.0.1:4600", "localhost:4600"), "loop"),
        (agent("mtcp://[::1]:4600", "tcpcl://[::1]:4600"), "loop"),
        (agent("127.0.0.1:4600", "127.0.0.1"), "loop"),
        (with_peer("intercept = '127.0.0.1:4601'"), "loop"),
        (with_peer("address = 'localhost:4600'"), "loop"),
        (with_peer("address = '127.0.0.1:4601'"), "come back"),
        (
            agent("127.0.0.1:4556", "127.0.0.1:4601"),
            "a port of its own",
        ),
        (
            with_peer("intercept = '127.0.0.1:4600'"),
            "a port of its own",
        ),
        (
            agent("127.0.0.1:4600", "127.0.0.1:0"),
            "nothing can be sent",
        ),
        (
            format!("{peer}\nintercept = '127.0.0.1:4602'"),
            "add an [agent] block",
        ),
        (
            with_peer("node = 'ipn:0.*.*'\nintercept = '127.0.0.1:4602'"),
            "pattern",
        ),
        (
            "[agent]\nlisten = '127.0.0.1:4600'".into(),
            "address is missing",
        ),
        (format!("[{good}").replacen(']', "]]", 1), "[agent]"),
        (format!("{good}\nforward = false"), "top of the file"),
    ] {
        check(&rest).exits(2, advice).exits(2, "bpsafe.toml:");
    }
    let remote = agent("0.0.0.0:4600", "192.0.2.1:4601");
    check(&format!("{remote}\nallow_remote = true")).ok();
    check(&agent("tcpcl://127.0.0.1:4556", "localhost:4601")).ok();
}

#[test]
fn status_shows_the_agents_side() {
    let [mut a, mut b] = [1, 2].map(|number| Site::new(number, "udp"));
    let _capture = Capture::between(&a.gateway, &b.gateway);
    let intercept = a.port(4602);
    a.gateway.append(&format!("intercept = '{intercept}'"));
    connect(&mut a.gateway, &mut b.gateway, 1);
    let expected = json!({
        "address": a.agent,
        "ports": [
            { "listen": a.listen, "next_hop": null },
            { "listen": intercept, "next_hop": "ipn:2.0" },
        ],
        "last_heard_s": null,
        "failure": null,
    });
    assert_eq!(a.gateway.status()["agent"], expected);

    Socket::of(&a).send(&bundle("ipn:1.7", "ipn:2.7").build(SECRET));
    b.gateway.wait_for_log("nothing listens there");
    let shown = |site: &Site, args| site.gateway.command(args).run().ok().stdout;
    for (page, text) in [
        (shown(&a, &["status"]), "4602, with ipn:2.0 as the next hop"),
        (shown(&b, &["status"]), "for the agent"),
        (
            shown(&a, &["status", "--prometheus"]),
            "bpsafe_bundles_from_agent_total 1",
        ),
        (
            shown(&a, &["status", "--prometheus"]),
            "\nbpsafe_agent_last_heard_timestamp_seconds ",
        ),
        (
            shown(&b, &["status", "--prometheus"]),
            "bpsafe_agent_failing 1",
        ),
        (
            shown(&b, &["status", "--prometheus"]),
            "bpsafe_waiting_bundles{reason=\"agent\"} 1",
        ),
    ] {
        assert!(page.contains(text), "{text}:\n{page}");
    }
    assert_eq!(Socket::of(&b).payload(), SECRET);
    b.gateway.wait_for_counter("bundles_to_agent", 1);
}

#[test]
fn a_port_that_is_taken_is_named() {
    let site = Site::new(1, "udp");
    site.gateway
        .edit(|text| text.replace(&site.gateway.address.to_string(), "127.0.0.1:0"));
    let _taken = UdpSocket::bind(site.listen).unwrap();
    let message = format!("cannot listen for the agent on {}", site.listen);
    site.gateway.command(&["run"]).run().exits(1, &message);
}

#[test]
fn a_reload_applies_each_setting_or_refuses_it() {
    let (mut site, mut peer) = (Site::new(1, "udp"), Node::new("ipn:2.0"));
    let _capture = Capture::between(&site.gateway, &peer);
    let intercept = format!("intercept = '{}'", site.port(4602));
    site.gateway.append(&intercept);
    connect(&mut site.gateway, &mut peer, 1);
    let reload = |site: &Site, from: &str, to: &str| {
        let before = std::fs::read_to_string(site.gateway.config()).unwrap();
        site.gateway.edit(|text| text.replacen(from, to, 1));
        let output = site.gateway.command(&["reload"]).run();
        if output.code != 0 {
            site.gateway.edit(|_| before);
        }
        output
    };
    reload(&site, ":4600\"", ":4700\"").exits(2, "restart");
    reload(&site, ":4602'", ":4702'").exits(2, "restart");
    peer.append(&format!(
        "[agent]\nlisten = '{}'\naddress = '{}'",
        site.port(4800),
        site.port(4801)
    ));
    peer.command(&["reload"]).run().exits(2, "restart");

    // What waits for the agent goes to its new address.
    peer.send("ipn:2.7", "ipn:1.7", SECRET);
    site.gateway.wait_for_log("nothing listens there");
    site.agent = site.port(4701);
    let agent = Socket::of(&site);
    reload(&site, ":4601\"", ":4701\"").ok();
    assert_eq!(agent.payload(), SECRET);

    reload(&site, &intercept, "").ok();
    agent.send_to(&bundle("ipn:1.7", "ipn:2.7").build(SECRET), site.port(4602));
    site.gateway.wait_for_counter("dropped_no_route", 1);
    assert_eq!(
        site.gateway.status()["agent"]["ports"]
            .as_array()
            .unwrap()
            .len(),
        1
    );

    reload(&site, "[agent]", "[agent]\nrate = '1 kB/s'").ok();
    (0..2).for_each(|_| peer.send("ipn:2.7", "ipn:1.7", vec![7; 60_000]));
    agent.receive();
    site.gateway.wait_for_counter("accepted", 3);
    assert!(site.gateway.counter("bundles_to_agent") < 3);
}

#[test]
fn a_tcpcl_agent_is_told_of_the_neighbour_for_which_each_port_stands() {
    let mut site = Site::new(1, "tcpcl");
    let mut agent = stand_in::daemon(&site, "tcpcl", 2);
    let intercept = format!("tcpcl://{}", site.port(4602));
    site.gateway
        .add_peer_with(&Node::new("ipn:3.0"), &["--intercept", &intercept]);
    agent.append(&format!(
        "[[route]]\nto = 'ipn:3.0'\naddress = '{intercept}'"
    ));
    site.gateway.start();
    agent.start();
    // The sessions that the agent has opened come first, by their ports.
    let is_told = |expected: [&str; 3]| {
        wait_until(&format!("the sessions are with {expected:?}"), || {
            let status = agent.status();
            let sessions = status["sessions"].as_array().unwrap().iter();
            sessions
                .map(|it| it["node"].as_str())
                .eq(expected.map(Some))
        });
    };
    is_told(["ipn:3.0"; 3]);
    site.gateway.add_peer_with(&Node::new("ipn:2.0"), &[]);
    site.gateway.command(&["reload"]).run().ok();
    is_told(["ipn:2.0", "ipn:3.0", "ipn:2.0"]);
}

#[test]
#[cfg(feature = "fleet")]
fn what_comes_for_the_rosters_endpoint_stays_with_the_daemon() {
    let (mut site, mut peer) = (Site::new(1, "udp"), Node::new("ipn:2.0"));
    let _capture = Capture::between(&site.gateway, &peer);
    // The first public key of RFC 8032 section 7.1.
    let key = "ed25519-11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=";
    site.gateway
        .append(&format!("[roster]\nkey = '{key}'\nendpoint = 'ipn:1.98'"));
    connect(&mut site.gateway, &mut peer, 1);
    let agent = Socket::of(&site);
    peer.send("ipn:2.7", "ipn:1.98", "no roster");
    site.gateway.wait_for_log("refused the roster from ipn:2.7");
    peer.send("ipn:2.7", "ipn:1.7", SECRET);
    assert_eq!(agent.payload(), SECRET);
}
