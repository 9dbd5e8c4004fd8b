//! Our side: processes of the real binary, set up as a user would, with pacing off.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use serde_json::json;
use tempfile::TempDir;

use crate::load::{Load, address, arrives_encrypted, socket, socket_at};
use crate::measure::Case;
use crate::references::PIECE;

const UNPACED: &str = "rate = \"unlimited\"";

/// Is killed when dropped.
pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::null()).spawn().unwrap())
    }

    pub(crate) fn output(&mut self) -> ChildStdout {
        self.0.stdout.take().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub(crate) struct Daemon {
    process: Option<Process>,
    /// Beside the build, since the system's temporary folder may be in memory.
    folder: TempDir,
    id: String,
    listen: String,
    config: String,
}

pub(crate) fn free_address() -> SocketAddr {
    loop {
        let free = address(&socket());
        if TcpListener::bind(free).is_ok() {
            return free;
        }
    }
}

impl Daemon {
    fn new(number: u32, scheme: &str) -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let (id, listen) = (
            format!("ipn:{number}.0"),
            format!("{scheme}{}", free_address()),
        );
        let mut init = Command::new(env!("CARGO_BIN_EXE_bpsafe"));
        init.args(["init", "--node", &id, "--listen", &listen])
            .arg(folder.path());
        assert!(init.output().unwrap().status.success());
        let config = fs::read_to_string(folder.path().join("bpsafe.toml")).unwrap();
        Self {
            process: None,
            folder,
            id,
            listen,
            config,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bpsafe"));
        command.args(args).arg("-c").arg(self.path("bpsafe.toml"));
        command
    }

    pub(crate) fn succeeds(&self, args: &[&str]) -> bool {
        self.command(args).output().unwrap().status.success()
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    fn append(&mut self, lines: &str) {
        self.config = format!("{}\n{lines}\n", self.config);
    }

    /// Starts the daemon, after killing it if it runs.
    pub(crate) fn start(&mut self) {
        self.process = None;
        fs::write(self.path("bpsafe.toml"), &self.config).unwrap();
        let log = fs::File::create(self.path("log")).unwrap();
        self.process = Some(Process::start(self.command(&["run"]).stderr(log)));
        let answers = |_| {
            std::thread::sleep(Duration::from_millis(50));
            self.succeeds(&["status"])
        };
        assert!(
            (0..200).any(answers),
            "{}",
            fs::read_to_string(self.path("log")).unwrap()
        );
    }

    /// Makes it a gateway for an agent at `agent`, and returns where that agent sends.
    fn serve_agent(&mut self, agent: SocketAddr) -> SocketAddr {
        let entry = free_address();
        self.append(&format!(
            "[agent]\nlisten = \"{entry}\"\naddress = \"{agent}\""
        ));
        entry
    }
}

/// Nodes 1 and 2, not yet started. `settings` go into their blocks for each other.
pub(crate) fn pair(scheme: &str, settings: &str) -> [Daemon; 2] {
    let mut pair = [1, 2].map(|number| Daemon::new(number, scheme));
    for (own, other) in [(0, 1), (1, 0)] {
        let Daemon { id, listen, .. } = &pair[other];
        let cert = pair[other].path("node.crt");
        let block = format!(
            "[[peer]]\nnode = \"{id}\"\naddress = \"{listen}\"\ncert = {cert:?}\nrtt = \"100ms\"\n{settings}"
        );
        pair[own].append(&block);
    }
    pair
}

pub(crate) fn connected(mut pair: [Daemon; 2]) -> [Daemon; 2] {
    pair.iter_mut().for_each(Daemon::start);
    assert!(pair[0].succeeds(&["connect", "ipn:2.0"]));
    pair
}

pub(crate) fn relay(load: Load) -> Case {
    let (mut relay, sink) = (Daemon::new(9, ""), socket());
    relay.append(&format!(
        "[[route]]\nto = \"ipn:2.0\"\naddress = \"{}\"\n{UNPACED}",
        address(&sink)
    ));
    relay.start();
    load.through(relay.listen.parse().unwrap(), sink, relay)
}

/// The sink takes the place of the gateway's peer, once they have their SA.
pub(crate) fn gateway(load: Load) -> Case {
    let (mut pair, unused) = (pair("", UNPACED), socket());
    let entry = pair[0].serve_agent(address(&unused));
    let [gateway, mut peer] = connected(pair);
    peer.process = None;
    let sink = socket_at(&peer.listen);
    assert!(arrives_encrypted(entry, &sink));
    load.through(entry, sink, (gateway, unused))
}

pub(crate) fn gateways(load: Load) -> Case {
    through_gateways(load, pair("", UNPACED))
}

pub(crate) fn fragmenting_gateways(load: Load) -> Case {
    through_gateways(
        load,
        pair("", &format!("{UNPACED}\nmax_datagram = {PIECE}")),
    )
}

pub(crate) fn tcpcl_gateways(load: Load) -> Case {
    through_gateways(load, pair("tcpcl://", ""))
}

fn through_gateways(load: Load, mut pair: [Daemon; 2]) -> Case {
    let (unused, sink) = (socket(), socket());
    let entry = pair[0].serve_agent(address(&unused));
    pair[1].serve_agent(address(&sink));
    load.through(entry, sink, (connected(pair), unused))
}

/// Each payload in flight has a connection to the control socket, as a `bpsafe send` has, but no
/// process is started for it. The reader is a real `bpsafe recv`.
pub(crate) fn durable(load: Load) -> Case {
    let pair = connected(pair("", UNPACED));
    let mut recv = pair[1].command(&["recv", "--endpoint", "ipn:2.1"]);
    let mut recv = Process::start(recv.stdout(Stdio::piped()).stderr(Stdio::null()));
    let mut output = BufReader::with_capacity(1 << 16, recv.output());

    let request =
        json!({ "Send": { "from": "ipn:1.1", "to": "ipn:2.1", "size": load.size, "wait": false } });
    let framed = |json: String| [&(json.len() as u32).to_be_bytes(), json.as_bytes()].concat();
    let mut payload = vec![7; load.size];
    let request = [framed(request.to_string()), payload.clone()].concat();
    let done = framed(json!("Done").to_string());
    let connect = |_| {
        (
            UnixStream::connect(pair[0].path("state/control.sock")).unwrap(),
            false,
        )
    };
    let mut senders: Vec<_> = (0..load.window).map(connect).collect();
    let mut reply = done.clone();
    Box::new(move || {
        let _processes = (&pair, &recv);
        let send = |at: usize| {
            let (stream, awaits_reply) = &mut senders[at % load.window];
            if std::mem::replace(awaits_reply, true) {
                stream.read_exact(&mut reply).unwrap();
                assert_eq!(reply, done);
            }
            stream.write_all(&request).unwrap();
        };
        load.round(send, || output.read_exact(&mut payload).is_ok())
    })
}
