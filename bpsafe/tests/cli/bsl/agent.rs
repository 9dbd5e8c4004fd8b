//! Builds and runs `contrib/bsl/test/host.c`, and is its link.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, thread};

use bp_safe_adapter::Clock;
use bp_safe_bpsec::{Bundle, BundleBuilder, Eid, Timestamp};

use crate::harness::{Node, poll};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/bsl");

/// BSL's headers count as the system's, so that only our code is held to our warnings.
const BUILD: &str = r#"
    export PKG_CONFIG_PATH=$BPSAFE_BSL/lib/pkgconfig:$BPSAFE_LIBRARY/lib/pkgconfig:$PKG_CONFIG_PATH
    packages='bpsafe bsl-default-sc libcrypto'
    pkg-config --print-errors --exists $packages
    flags="-std=c99 -D_POSIX_C_SOURCE=200809L $(pkg-config --cflags $packages | sed 's/\(^\| \)-I/ -isystem /g')"
    cc $flags -g -Wall -Wextra -Wpedantic -Werror -fsanitize=address,undefined -fno-sanitize-recover=all \
        provider/*.c provider/test/host.c -o "$0" -lbsl_mock_bpa $(pkg-config --libs $packages) -Wl,-rpath,"$BPSAFE_BSL/lib"
    clang-tidy --quiet --config-file=clang-tidy --header-filter=provider/ provider/*.c provider/test/host.c -- $flags
"#;

static HOST: LazyLock<String> = LazyLock::new(|| {
    for name in ["BPSAFE_BSL", "BPSAFE_LIBRARY"] {
        assert!(env::var_os(name).is_some(), "set {name}");
    }
    let host = format!("{}/bsl-host", env!("CARGO_TARGET_TMPDIR"));
    let mut build = Command::new("sh");
    let build = build.args(["-ec", BUILD, &host]).current_dir(FOLDER);
    assert!(build.status().unwrap().success());
    host
});

/// What BSL made of a bundle.
#[derive(Debug, PartialEq)]
pub(super) enum Outcome {
    Passed(Vec<u8>),
    Waits,
    /// With this reason code.
    Deleted(u8),
}

impl Outcome {
    #[track_caller]
    pub(super) fn passed(self) -> Vec<u8> {
        match self {
            Self::Passed(bundle) => bundle,
            other => panic!("{other:?}"),
        }
    }
}

/// Node `ipn:1.0`, whose peer is the daemon `ipn:2.0`.
pub(super) struct Agent {
    host: Child,
    answers: BufReader<ChildStdout>,
    socket: UdpSocket,
    daemon: SocketAddr,
    pdus: VecDeque<Vec<u8>>,
    /// Bundles from the daemon that BSL has not seen.
    arrived: VecDeque<Vec<u8>>,
    results: Vec<String>,
    sequence: u64,
    _files: Node,
}

/// The agent, and its peer, which is not started. Both configs end with `policies`.
pub(super) fn pair(policies: &str) -> (Agent, Node) {
    let (files, daemon) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let pause = Duration::from_millis(10);
    socket.set_read_timeout(Some(pause)).unwrap();
    files.add_peer(&daemon);
    daemon.add_peer_via(&files, socket.local_addr().unwrap(), "200ms");
    for node in [&files, &daemon] {
        node.append(&format!("start = 'on-demand'\n{policies}"));
    }
    let mut host = Command::new(&*HOST);
    let host = host.arg(files.config()).stdin(Stdio::piped());
    let mut host = host.stdout(Stdio::piped()).spawn().unwrap();
    let agent = Agent {
        answers: BufReader::new(host.stdout.take().unwrap()),
        host,
        socket,
        daemon: daemon.address,
        pdus: VecDeque::new(),
        arrived: VecDeque::new(),
        results: Vec::new(),
        sequence: 0,
        _files: files,
    };
    (agent, daemon)
}

impl Agent {
    fn command(&mut self, line: &str) -> Option<Outcome> {
        writeln!(self.host.stdin.as_mut().unwrap(), "{line}").unwrap();
        let mut outcome = None;
        for answer in (&mut self.answers).lines().map(Result::unwrap) {
            match answer.split_once(' ').unwrap_or((&answer, "")) {
                ("passed", bundle) => outcome = Some(Outcome::Passed(hex::decode(bundle).unwrap())),
                ("waits", _) => outcome = Some(Outcome::Waits),
                ("deleted", reason) => outcome = Some(Outcome::Deleted(reason.parse().unwrap())),
                ("pdu", bundle) => self.pdus.push_back(hex::decode(bundle).unwrap()),
                ("done", result) => self.results.push(result.to_owned()),
                _ => return outcome,
            }
        }
        panic!("the host has ended");
    }

    /// Has BSL take a bundle from an application.
    pub(super) fn send(&mut self, bundle: &[u8]) -> Outcome {
        let line = format!("send {}", hex::encode(bundle));
        self.command(&line).unwrap()
    }

    /// Has BSL take a bundle for an application.
    pub(super) fn deliver(&mut self, bundle: &[u8]) -> Outcome {
        let line = format!("deliver {}", hex::encode(bundle));
        self.command(&line).unwrap()
    }

    /// A new bundle between service 1 of two nodes.
    pub(super) fn bundle(&mut self, (from, to): (u32, u32), payload: &[u8]) -> Vec<u8> {
        self.sequence += 1;
        let created = Timestamp::new(Clock::System.read().unwrap(), self.sequence);
        let builder = BundleBuilder::new(Eid::ipn(0, from, 1), Eid::ipn(0, to, 1), created);
        builder.build(payload).into_vec()
    }

    /// A bundle for the daemon that BSL has protected, once there are keys.
    pub(super) fn protect(&mut self, payload: &[u8]) -> Vec<u8> {
        let bundle = self.bundle((1, 2), payload);
        let has_keys = |it: &mut Self| Some(it.send(&bundle)).filter(|it| *it != Outcome::Waits);
        self.run_until(has_keys).passed()
    }

    pub(super) fn forward(&self, bundle: &[u8]) {
        self.socket.send_to(bundle, self.daemon).unwrap();
    }

    pub(super) fn next_arrival(&mut self) -> Vec<u8> {
        self.run_until(|it| it.arrived.pop_front())
    }

    pub(super) fn rekey(&mut self, sa: &str) {
        self.command(&format!("rekey ipn:2.0 {sa}"));
        assert_eq!(self.run_until(|it| it.results.pop()), "0");
    }

    /// Keeps the agent running during `action`, which may need its answers.
    pub(super) fn during<T: Send>(&mut self, action: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let action = scope.spawn(action);
            self.run_until(|_| action.is_finished().then_some(()));
            action.join().unwrap()
        })
    }

    fn run_until<T>(&mut self, mut probe: impl FnMut(&mut Self) -> Option<T>) -> T {
        let found = poll(|| {
            self.turn();
            probe(self)
        });
        found.expect("timed out")
    }

    /// PDUs go through BSL in both directions, as they would in any agent.
    fn turn(&mut self) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(len) = self.socket.recv(&mut buffer) {
            if *Bundle::parse(&buffer[..len]).unwrap().destination() != Eid::ipn(0, 1, 99) {
                self.arrived.push_back(buffer[..len].to_vec());
                continue;
            }
            let bundle = self.deliver(&buffer[..len]).passed();
            let pdu = hex::encode(Bundle::parse(&bundle).unwrap().payload());
            self.command(&format!("pdu ipn:2.99 {pdu}"));
        }
        self.command("work");
        while let Some(pdu) = self.pdus.pop_front() {
            let bundle = self.send(&pdu).passed();
            self.forward(&bundle);
        }
    }
}

impl Drop for Agent {
    /// The host ends with its input, and fails if a sanitizer has found a leak.
    fn drop(&mut self) {
        let status = self.host.wait().unwrap();
        assert!(thread::panicking() || status.success(), "{status}");
    }
}
