//! A node in a folder of its own, and its daemon.

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread;

use serde_json::Value;
use tempfile::TempDir;

use super::{Invocation, Tap, binary, payload, poll, program};

/// A node made by `bpsafe init`. Dropping it kills its daemon, whose log a failing test prints.
pub(crate) struct Node {
    /// The node id, such as `ipn:1.0`.
    pub(crate) id: String,
    pub(crate) address: SocketAddr,
    /// The folder that holds `bpsafe.toml`, `node.key` and `node.crt`.
    pub(crate) dir: PathBuf,
    /// The words that run `bpsafe` for this node, such as the path of a binary.
    pub(crate) launcher: Vec<String>,
    /// Keeps the port from other tests while no daemon holds it.
    reservation: Option<UdpSocket>,
    daemon: Option<Child>,
    _scratch: TempDir,
}

/// Nodes `ipn:1.0` and `ipn:2.0` that know each other and are not started. The second waits for
/// the first one's move. Text appended to either config lands in its `[[peer]]`.
pub(crate) fn pair() -> (Node, Node) {
    let (a, b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    a.add_peer(&b);
    b.add_peer(&a);
    b.append("start = \"on-demand\"");
    (a, b)
}

/// Starts both nodes, the called one first, and waits for their SA.
#[track_caller]
pub(crate) fn connect(caller: &mut Node, called: &mut Node) {
    called.start();
    caller.start();
    caller.wait_for_sas(called, 1);
}

/// Like [`pair`], but running, and with their SAs in place.
pub(crate) fn connected_pair() -> (Node, Node) {
    let (mut a, mut b) = pair();
    connect(&mut a, &mut b);
    (a, b)
}

/// Like [`pair`], with taps on what goes to the first node and to the second.
pub(crate) fn tapped_pair(rtt: &str) -> (Node, Node, Tap, Tap) {
    let (a, b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let (to_a, to_b) = (Tap::to(a.address), Tap::to(b.address));
    a.add_peer_via(&b, to_b.address, rtt);
    b.add_peer_via(&a, to_a.address, rtt);
    b.append("start = \"on-demand\"");
    (a, b, to_a, to_b)
}

impl Node {
    pub(crate) fn new(id: &str) -> Self {
        Self::with(id, "127.0.0.1", "node", &[])
    }

    /// A node that listens on `ip`, in a folder named `folder`, with more arguments to `init`.
    pub(crate) fn with(id: &str, ip: &str, folder: &str, init: &[&str]) -> Self {
        Self::on_free_port(binary(), id, ip, folder, init)
    }

    /// Like [`new`](Self::new), made and run by another build of `bpsafe`.
    pub(crate) fn of_binary(binary: &str, id: &str) -> Self {
        Self::on_free_port(binary.to_owned(), id, "127.0.0.1", "node", &[])
    }

    fn on_free_port(binary: String, id: &str, ip: &str, folder: &str, init: &[&str]) -> Self {
        let reservation = UdpSocket::bind((ip, 0)).unwrap();
        let address = reservation.local_addr().unwrap();
        let listen = address.to_string();
        let init = [&["--listen", &listen], init].concat();
        let mut node = Self::init(vec![binary], id, address, folder, &init);
        node.reservation = Some(reservation);
        node
    }

    /// A node that others reach at `address`, made by `init` with these arguments.
    pub(crate) fn init(
        launcher: Vec<String>,
        id: &str,
        address: SocketAddr,
        folder: &str,
        args: &[&str],
    ) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let node = Self {
            id: id.to_owned(),
            address,
            dir: scratch.path().join(folder),
            launcher,
            reservation: None,
            daemon: None,
            _scratch: scratch,
        };
        let init = node.launch(&[&["init", "--node", id], args].concat());
        init.arg(&node.dir).run().ok();
        node
    }

    fn launch(&self, args: &[&str]) -> Invocation {
        let words = self.launcher[1..].iter().map(String::as_str);
        program(&self.launcher[0], words.chain(args.iter().copied()))
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub(crate) fn config(&self) -> PathBuf {
        self.path("bpsafe.toml")
    }

    /// An endpoint on this node: `ipn:1.7` or `dtn://a/7`.
    pub(crate) fn endpoint(&self, service: u32) -> String {
        let node = self.id.strip_suffix('0').unwrap_or(&self.id);
        format!("{node}{service}")
    }

    /// Prepares `bpsafe ARGS -c CONFIG`.
    pub(crate) fn command(&self, args: &[&str]) -> Invocation {
        self.launch(args).arg("-c").arg(self.config())
    }

    /// Runs `peer add` with a short round-trip time.
    pub(crate) fn add_peer(&self, peer: &Node) {
        self.add_peer_via(peer, peer.address, "200ms");
    }

    pub(crate) fn add_peer_via(&self, peer: &Node, address: SocketAddr, rtt: &str) {
        let address = address.to_string();
        self.add_peer_with(peer, &["--address", &address, "--rtt", rtt]);
    }

    /// Runs `peer add` with the peer's certificate and these arguments.
    pub(crate) fn add_peer_with(&self, peer: &Node, args: &[&str]) {
        let add = self.command(&[&["peer", "add"], args].concat());
        add.arg("--cert").arg(peer.path("node.crt")).run().ok();
    }

    /// Adds lines at the config's end.
    pub(crate) fn append(&self, lines: &str) {
        self.edit(|text| format!("{text}{lines}\n"));
    }

    /// Adds lines at the config's start, where the node's own settings go.
    pub(crate) fn prepend(&self, lines: &str) {
        self.edit(|text| format!("{lines}\n{text}"));
    }

    pub(crate) fn edit(&self, change: impl FnOnce(&str) -> String) {
        let text = fs::read_to_string(self.config()).unwrap();
        fs::write(self.config(), change(&text)).unwrap();
    }

    /// Starts the daemon and waits until it answers.
    #[track_caller]
    pub(crate) fn start(&mut self) {
        self.start_with(&[]);
    }

    /// Like [`start`](Self::start), with more arguments to `run`.
    #[track_caller]
    pub(crate) fn start_with(&mut self, args: &[&str]) {
        self.start_under(&[], args);
    }

    /// Like [`start_with`](Self::start_with), under a wrapper that `exec`s its arguments.
    #[track_caller]
    pub(crate) fn start_under(&mut self, wrapper: &[&str], args: &[&str]) {
        assert!(self.daemon.is_none(), "{} already runs", self.id);
        self.reservation = None;
        let launcher = self.launcher.clone();
        let launcher: Vec<_> = launcher.iter().map(String::as_str).collect();
        let words = [wrapper, &launcher, &["run"], args].concat();
        let started = poll(|| {
            let earlier = self.log().len();
            let log = File::options()
                .create(true)
                .append(true)
                .open(self.path("log"));
            let mut command = Command::new(words[0]);
            command.args(&words[1..]).arg("-c").arg(self.config());
            command.stdin(Stdio::null()).stdout(Stdio::null());
            self.daemon = Some(command.stderr(log.unwrap()).spawn().unwrap());
            let up = poll(|| match self.daemon.as_mut()?.try_wait().unwrap() {
                Some(_) => Some(false),
                None => (self.command(&["status"]).run().code == 0).then_some(true),
            });
            // Another test's fork holds a copy of the reservation until its `exec`.
            let port_busy = self.log()[earlier..].contains("Address already in use");
            (up != Some(false) || !port_busy).then_some(up == Some(true))
        });
        assert_eq!(started, Some(true), "{} did not start", self.id);
    }

    pub(crate) fn pid(&self) -> u32 {
        self.daemon.as_ref().expect("the daemon runs").id()
    }

    /// Sends the daemon a signal, such as `HUP`.
    pub(crate) fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.pid());
        program("sh", ["-c", &script]).run().ok();
    }

    /// Sends SIGTERM, and asserts a clean exit.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.signal("TERM");
        let status = poll(|| self.daemon.as_mut()?.try_wait().unwrap());
        assert_eq!(status.and_then(|status| status.code()), Some(0));
        self.kill();
    }

    /// `kill -9`.
    pub(crate) fn kill(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.kill().unwrap();
            daemon.wait().unwrap();
            self.reservation = UdpSocket::bind(self.address).ok();
        }
    }

    /// All that the daemon has logged, over all of its runs.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, text: &str) {
        let what = format!("{} logs {text:?}", self.id);
        super::wait_until(&what, || self.log().contains(text));
    }

    /// `status --json`.
    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        serde_json::from_str(&self.command(&["status", "--json"]).run().ok().stdout).unwrap()
    }

    /// The entry of `status --json` for the peer with this node id, or null.
    #[track_caller]
    pub(crate) fn peer_status(&self, id: &str) -> Value {
        let status = self.status();
        let mut peers = status["peers"].as_array().unwrap().iter();
        peers
            .find(|peer| peer["node"] == id)
            .cloned()
            .unwrap_or_default()
    }

    #[track_caller]
    pub(crate) fn counter(&self, name: &str) -> u64 {
        self.status()["counters"][name].as_u64().unwrap_or(0)
    }

    #[track_caller]
    pub(crate) fn wait_for_counter(&self, name: &str, at_least: u64) {
        let reached = poll(|| (self.counter(name) >= at_least).then_some(()));
        let status = || self.status();
        assert!(reached.is_some(), "{name} < {at_least}:\n{:#}", status());
    }

    /// Waits until the status of the peer with this node id meets `condition`, and returns it.
    #[track_caller]
    pub(crate) fn wait_for_peer(&self, id: &str, condition: impl Fn(&Value) -> bool) -> Value {
        match poll(|| Some(self.peer_status(id)).filter(&condition)) {
            Some(peer) => peer,
            None => panic!("timed out with this status:\n{:#}", self.status()),
        }
    }

    /// Waits until both nodes hold a primary SA and `count` secondary SAs, with nothing open.
    #[track_caller]
    pub(crate) fn wait_for_sas(&self, peer: &Node, count: usize) {
        for (node, other) in [(self, peer), (peer, self)] {
            node.wait_for_peer(&other.id, |status| {
                status["primary"].is_object()
                    && status["sas"]
                        .as_array()
                        .is_some_and(|sas| sas.len() == count)
                    && status["activities"].as_array().is_some_and(Vec::is_empty)
            });
        }
    }

    #[track_caller]
    pub(crate) fn send(&self, from: &str, to: &str, payload: impl AsRef<[u8]>) {
        let send = self.command(&["send", "--from", from, "--to", to]);
        send.stdin(payload).run().ok();
    }

    /// Waits for one payload.
    #[track_caller]
    pub(crate) fn recv(&self, endpoint: &str) -> Vec<u8> {
        let args = [
            "recv",
            "--endpoint",
            endpoint,
            "--count",
            "1",
            "--timeout",
            "80s",
        ];
        self.command(&args).run().ok().bytes
    }

    /// Sends a payload between service 1 of both nodes, and asserts that it arrives.
    #[track_caller]
    pub(crate) fn deliver(&self, to: &Node, payload: impl AsRef<[u8]>) {
        self.send(&self.endpoint(1), &to.endpoint(1), &payload);
        let received = to.recv(&to.endpoint(1));
        let shown = String::from_utf8_lossy(&received);
        assert!(received == payload.as_ref(), "received {shown:.200}");
    }

    /// Delivers a payload of each size to `peer`, and one back.
    #[track_caller]
    pub(crate) fn exchange(&self, peer: &Node, sizes: &[usize]) {
        for &size in sizes {
            // Shown only if the test fails.
            eprintln!("exchanging {size} bytes");
            self.deliver(peer, payload(size));
            peer.deliver(self, payload(size));
        }
    }

    /// Rekeys the primary SA and then the default SA, with traffic after each.
    #[track_caller]
    pub(crate) fn rekey_both_sas(&self, peer: &Node) {
        for (sa, args) in [("/primary", &[][..]), ("/sas/0", &["--sa", "default"])] {
            let field = format!("{sa}/generation");
            let generation = |status: &Value| status.pointer(&field).and_then(Value::as_u64);
            let before = generation(&peer.peer_status(&self.id));
            let rekey = [&["rekey", &peer.id], args].concat();
            self.command(&rekey).run().ok();
            self.exchange(peer, &[5]);
            peer.wait_for_peer(&self.id, |status| generation(status) > before);
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- log of {}\n{:.20000}", self.id, self.log());
        } else {
            assert!(!self.log().contains("panicked at"), "{}", self.log());
        }
    }
}
