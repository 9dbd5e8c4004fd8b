//! Two daemons, of which the first is reloaded, and ways to watch what it sends.

use std::fs;
use std::net::UdpSocket;

use bp_safe_bpsec::{Bundle, BundleBuilder, Crc, Eid, Timestamp};
use serde_json::Value;

use crate::harness::{DEADLINE, Node, Output, Tap, poll, tapped_pair, wait_until};

pub(super) struct Trial {
    /// The setting under test, such as `lifetime`, `peer.rtt`, `sa.mode` or `route.to`.
    key: &'static str,
    pub(super) a: Node,
    pub(super) b: Node,
    pub(super) to_a: Tap,
    pub(super) to_b: Tap,
    /// How many datagrams had gone to `b` before the last reload.
    earlier: usize,
    /// Stands for the node `ipn:3.0`.
    pub(super) third: UdpSocket,
}

/// Sets a key at the top of the config, or in its first block of that kind. An empty value removes
/// it.
pub(super) fn set(node: &Node, key: &str, value: &str) {
    node.edit(|text| {
        let mut root: toml::Table = text.parse().unwrap();
        let (blocks, name) = match key.split_once('.') {
            Some(("sa", name)) => (vec!["peer", "sa"], name),
            Some((block, name)) => (vec![block], name),
            None => (Vec::new(), key),
        };
        let table = blocks.into_iter().fold(&mut root, |table, block| {
            let list = table
                .entry(block)
                .or_insert(vec![toml::Table::new()].into());
            list[0].as_table_mut().unwrap()
        });
        table.remove(name);
        if !value.is_empty() {
            table.extend(format!("{name} = {value}").parse::<toml::Table>().unwrap());
        }
        root.to_string()
    });
}

pub(super) fn reload(node: &Node) {
    node.command(&["reload"]).run().ok();
}

impl Trial {
    pub(super) fn new(key: &'static str) -> Self {
        let (a, b, to_a, to_b) = tapped_pair("200ms");
        let third = UdpSocket::bind("127.0.0.1:0").unwrap();
        third.set_read_timeout(Some(DEADLINE)).unwrap();
        Self {
            key,
            a,
            b,
            to_a,
            to_b,
            earlier: 0,
            third,
        }
    }

    /// Changes the first node's config, without a reload.
    pub(super) fn set(&mut self, key: &str, value: &str) -> &mut Self {
        set(&self.a, key, value);
        self
    }

    pub(super) fn set_both(&mut self, key: &str, value: &str) -> &mut Self {
        set(&self.b, key, value);
        self.set(key, value)
    }

    /// Starts both daemons, and waits for their SA.
    pub(super) fn up(&mut self) -> &mut Self {
        self.b.start();
        self.a.start();
        self.a.wait_for_sas(&self.b, 1);
        self
    }

    pub(super) fn third_address(&self) -> String {
        format!("'{}'", self.third.local_addr().unwrap())
    }

    /// Gives the first node a route to the third, which it may send to in clear.
    pub(super) fn routed(&mut self) -> &mut Self {
        let address = self.third_address();
        self.set("route.to", "'ipn:3.0'")
            .set("route.address", &address);
        self.set("allow_uncovered", "true")
    }

    /// Gives the setting under test this value in the running daemon.
    pub(super) fn reload(&mut self, value: &str) -> &mut Self {
        self.earlier = self.to_b.datagrams().len();
        reload(&self.set(self.key, value).a);
        self
    }

    /// The daemon refuses this value, says what to do, and carries on as before.
    pub(super) fn refused(&mut self, value: &str) {
        let before = fs::read_to_string(self.a.config()).unwrap();
        let message = format!("`{}` cannot change in a reload", self.key);
        let output = self.set(self.key, value).a.command(&["reload"]).run();
        assert_ne!(output.code, 0);
        assert!(
            output.stderr.contains(&message) && output.stderr.contains("restart"),
            "{}",
            output.stderr
        );
        self.a.signal("HUP");
        self.a.wait_for_log(&message);
        self.a.edit(|_| before);
        self.run(&["rekey"]).ok();
        self.b.deliver(&self.a, "as before");
    }

    /// Runs a command of the first node on the second.
    pub(super) fn run(&self, args: &[&str]) -> Output {
        self.a.command(&[args, &[&self.b.id]].concat()).run()
    }

    pub(super) fn rekey_sa(&mut self) -> &mut Self {
        self.run(&["rekey", "--sa", "default"]).ok();
        self
    }

    pub(super) fn send(&self, from: &str, to: &str, size: usize) -> Output {
        let send = self.a.command(&["send", "--from", from, "--to", to]);
        send.stdin(vec![7; size]).run()
    }

    /// Waits until the first node's status of the second has this value at a JSON pointer.
    #[track_caller]
    pub(super) fn shows(&mut self, pointer: &str, value: impl Into<Value>) -> &mut Self {
        let value = value.into();
        self.wait(|peer| peer.pointer(pointer) == Some(&value));
        self
    }

    #[track_caller]
    pub(super) fn wait(&self, condition: impl Fn(&Value) -> bool) {
        self.a.wait_for_peer(&self.b.id, condition);
    }

    #[track_caller]
    pub(super) fn counts(&mut self, counter: &str, at_least: u64) -> &mut Self {
        self.a.wait_for_counter(counter, at_least);
        self
    }

    /// The second node completes another handshake, and traffic flows under it.
    pub(super) fn shakes_hands_again(&mut self) {
        self.b.wait_for_counter("handshakes", 2);
        self.a.deliver(&self.b, "under the new primary SA");
    }

    /// The first node stops trusting the second.
    pub(super) fn distrusts(&mut self) {
        self.a.wait_for_log("credential is refused");
        self.wait(|peer| peer["sas"][0].is_null());
    }

    /// Repeats `work` until the key at this JSON pointer has been replaced.
    pub(super) fn wears_out(&mut self, pointer: &str, work: fn(&mut Self)) {
        wait_until("the key is replaced", || {
            work(self);
            let status = self.a.peer_status(&self.b.id);
            status.pointer(pointer).and_then(Value::as_u64) > Some(0)
        });
    }

    /// What has gone to this service of the second node since the reload.
    pub(super) fn bundles_to(&self, service: u64) -> Vec<Vec<u8>> {
        let is_for = |bytes: &Vec<u8>| {
            Bundle::parse(bytes).is_ok_and(|it| *it.destination() == Eid::ipn(0, 2, service))
        };
        let later = self.to_b.datagrams().into_iter().skip(self.earlier);
        later.filter(is_for).collect()
    }

    pub(super) fn pdus(&self) -> Vec<Vec<u8>> {
        let payload = |bytes: &Vec<u8>| Bundle::parse(bytes).unwrap().payload().to_vec();
        self.bundles_to(99).iter().map(payload).collect()
    }

    /// Delivers a payload to the second node, and returns its last datagram.
    pub(super) fn on_the_wire(&self, size: usize) -> Vec<u8> {
        self.a.deliver(&self.b, vec![7; size]);
        self.bundles_to(1).pop().unwrap()
    }

    /// The next bundle that reaches the third node, other than a PDU.
    pub(super) fn at_third(&self) -> Vec<u8> {
        let mut buffer = vec![0; 65_536];
        let next = poll(|| {
            let size = self.third.recv(&mut buffer).unwrap();
            let to = Bundle::parse(&buffer[..size])
                .unwrap()
                .destination()
                .clone();
            (to != Eid::ipn(0, 2, 99)).then(|| buffer[..size].to_vec())
        });
        next.unwrap()
    }

    /// Gives the first node a bundle to relay to the third.
    pub(super) fn relay(&self, sequence: u64, size: usize) {
        let created = Timestamp::new(bp_safe_adapter::Clock::System.read().unwrap(), sequence);
        let builder = BundleBuilder::new(Eid::ipn(0, 9, 1), Eid::ipn(0, 3, 1), created);
        let bundle = builder.block_crc(Crc::None).build(&vec![7; size]);
        self.third.send_to(&bundle, self.a.address).unwrap();
    }
}
