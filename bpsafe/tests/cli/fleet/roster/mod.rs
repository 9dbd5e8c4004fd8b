//! The roster, from `ca publish` to the daemon, and the `artifact` commands.

mod artifact;
mod config;
mod mirror;
mod refusals;
mod stored;
#[cfg(target_os = "linux")]
mod tutorial;

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Invocation, Node, bpsafe, poll};
use mirror::{Answer, Mirror};

/// A CA, in a folder of its own.
struct Fleet {
    scratch: TempDir,
    /// The roster's key, as a config has it.
    key: String,
}

/// What one `ca publish` wrote.
#[derive(Clone)]
struct Published {
    roster: Vec<u8>,
    headers: String,
    sxg: Vec<u8>,
}

impl Published {
    fn response(&self) -> Answer {
        Answer::ok(&self.headers, &self.roster)
    }
}

impl Fleet {
    /// A CA that has published roster 1, which lists nobody.
    fn new() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let mut fleet = Self {
            scratch,
            key: String::new(),
        };
        fleet.ca("init", &["--name", "Fleet"]).run().ok();
        let printed = fleet.ca("publish", &["--out", "www"]).run().ok().stdout;
        fleet.key = printed.trim().to_owned();
        fleet
    }

    fn ca(&self, command: &str, args: &[&str]) -> Invocation {
        bpsafe([&["ca", command, "ca"], args].concat()).dir(&self.scratch)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// A node with a certificate of this CA, which lists it at `address` or else at its own.
    fn certified(&self, id: &str, address: Option<&str>) -> Node {
        let node = Node::with(id, "127.0.0.1", "node", &["--csr"]);
        let own = node.address.to_string();
        let issue = self.ca(
            "issue",
            &["--node", id, "--address", address.unwrap_or(&own)],
        );
        let certificate = issue.arg(node.path("node.csr")).run().ok().stdout;
        fs::write(node.path("node.crt"), certificate).unwrap();
        fs::copy(self.path("ca/ca.crt"), node.path("ca.crt")).unwrap();
        node
    }

    /// A certified node that admits the fleet, with `lines` in its `[roster]`.
    fn member(&self, id: &str, lines: &str) -> Node {
        let node = self.certified(id, None);
        node.append(&format!(
            "[roster]\nkey = '{}'\n{lines}\n{FLEET_BLOCK}",
            self.key
        ));
        node
    }

    fn publish(&self) -> Published {
        self.ca("publish", &["--out", "www"]).run().ok();
        let read = |name| fs::read(self.path("www").join(name)).unwrap();
        Published {
            roster: read("roster"),
            headers: String::from_utf8(read("roster.headers")).unwrap(),
            sxg: read("roster.sxg"),
        }
    }

    fn revoke(&self, node: &Node) -> Published {
        self.ca("revoke", &[&node.id]).run().ok();
        self.publish()
    }

    /// A line that makes the published `roster.sxg` a node's source.
    fn as_source(&self) -> String {
        format!("source = {:?}", self.path("www/roster.sxg"))
    }
}

const FLEET_BLOCK: &str = "[[peer]]\nnode = 'ipn:**'\nca = 'ca.crt'\nrtt = '200ms'\nroster = true";

/// Waits until the `roster` of the node's status meets `condition`, and returns it.
#[track_caller]
fn wait_for(node: &Node, condition: impl Fn(&Value) -> bool) -> Value {
    match poll(|| Some(node.status()["roster"].take()).filter(&condition)) {
        Some(roster) => roster,
        None => panic!("timed out with {:#}", node.status()["roster"]),
    }
}

#[track_caller]
fn wait_for_serial(node: &Node, serial: u64) {
    wait_for(node, |roster| roster["serial"] == serial);
}

/// Waits until the field `failure` names `cause`.
#[track_caller]
fn wait_for_failure(node: &Node, failure: &str, cause: &str) -> Value {
    wait_for(node, |roster| {
        let message = roster[failure]["message"].as_str();
        message.is_some_and(|message| message.contains(cause))
    })
}

fn reload(node: &Node) {
    node.command(&["reload"]).run().ok();
}

/// Asserts that `node` has no SA with `peer`, and refuses a new handshake for its revocation.
#[track_caller]
fn assert_revoked(node: &Node, peer: &mut Node) {
    node.wait_for_peer(&peer.id, |status| status["primary"].is_null());
    let refusals = || node.log().matches("is revoked").count();
    let before = refusals();
    // With no state, the peer calls at once, however often it has been refused.
    peer.kill();
    fs::remove_dir_all(peer.path("state")).unwrap();
    peer.start();
    peer.send(&peer.endpoint(1), &node.endpoint(1), "let me in");
    crate::harness::wait_until("the handshake is refused", || refusals() > before);
    assert!(node.peer_status(&peer.id)["primary"].is_null());
}

#[test]
fn a_revocation_takes_effect_by_itself_and_outlasts_reloads_and_crashes() {
    let (fleet, mirror) = (Fleet::new(), Mirror::new());
    let mut a = fleet.member(
        "ipn:1.0",
        &format!("{}\nrefresh = '200ms'", mirror.as_source()),
    );
    let [mut b, mut c] = ["ipn:2.0", "ipn:3.0"].map(|id| fleet.member(id, &fleet.as_source()));
    mirror.serve(fleet.publish().response());
    for node in [&mut a, &mut b, &mut c] {
        node.start();
    }
    // No config has an address.
    a.deliver(&b, "to b");
    a.deliver(&c, "to c");
    let sai = || a.peer_status("ipn:2.0")["primary"]["local_sai"].take();
    let before = sai();

    // A config that is being edited is not read.
    a.append("half a line");
    mirror.serve(fleet.revoke(&c).response());
    wait_for_serial(&a, 3);
    assert_revoked(&a, &mut c);
    assert!(before.is_string() && sai() == before);

    mirror.serve(Answer::status("503 Service Unavailable"));
    wait_for_failure(&a, "source_failure", "503");
    a.edit(|text| text.replace("half a line", ""));
    reload(&a);
    assert_eq!(a.status()["roster"]["serial"], 3);
    a.kill();
    a.start();
    assert_revoked(&a, &mut c);
    a.deliver(&b, "still");

    let text = a.command(&["status"]).run().ok().stdout;
    assert!(
        text.contains("\nroster: serial 3, ") && text.contains(" old\n"),
        "{text}"
    );
    let metrics = a.command(&["status", "--prometheus"]).run().ok().stdout;
    for line in ["\nbpsafe_roster_serial 3\n", "\nbpsafe_roster_age_seconds "] {
        assert!(metrics.contains(line), "{metrics}");
    }
}

#[test]
fn a_mirror_that_hangs_floods_or_redirects_changes_and_holds_up_nothing() {
    let (fleet, mirror, elsewhere) = (Fleet::new(), Mirror::new(), Mirror::new());
    let mut a = fleet.member("ipn:1.0", &mirror.as_source());
    let mut b = fleet.member("ipn:2.0", &fleet.as_source());
    let published = fleet.publish();
    mirror.serve(Answer::Silence);
    a.start();
    b.start();
    b.deliver(&a, "while the mirror hangs");
    crate::harness::wait_until("the mirror is asked", || mirror.requests() > 0);
    assert!(
        a.command(&["status"])
            .run()
            .ok()
            .stdout
            .contains("roster: none")
    );

    elsewhere.serve(published.response());
    let moved = format!("302 Found\r\nLocation: {}", elsewhere.url);
    let short = b"HTTP/1.1 200 OK\r\nContent-Length: 500\r\n\r\nsxg1".to_vec();
    for (answer, cause) in [
        (Answer::Endless, "larger than the limit"),
        (Answer::status(&moved), "302"),
        (Answer::Bytes(short), "truncated"),
        (Answer::ok("Content-Encoding: gzip\n", b"x"), "compressed"),
        (Answer::ok("", &published.roster), "not signed"),
    ] {
        mirror.serve(answer);
        reload(&a);
        assert!(wait_for_failure(&a, "source_failure", cause)["serial"].is_null());
    }
    assert_eq!(elsewhere.requests(), 0);

    // The next attempt needs no reload, and does not wait for the hour of `refresh`.
    mirror.serve(Answer::ok("", &published.sxg));
    wait_for(&a, |it| it["serial"] == 2 && it["source_failure"].is_null());

    mirror.serve(Answer::Silence);
    let before = mirror.requests();
    reload(&a);
    crate::harness::wait_until("the mirror is asked", || mirror.requests() > before);
    a.stop();
}
