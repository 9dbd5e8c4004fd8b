//! A fleet under the built-in CA.

mod ca;
mod enrol;
mod mistakes;
#[cfg(target_os = "linux")]
mod nginx;
mod roster;
mod stored;

use std::fs;
use std::path::PathBuf;
use std::thread;

use tempfile::TempDir;

use crate::harness::{Invocation, Node, bpsafe};

/// A CA made by `ca init`, in a scratch folder that also holds its invitations and their store.
pub(crate) struct Ca {
    pub(crate) dir: PathBuf,
    /// The `--repository` of its invitations.
    repository: String,
    scratch: TempDir,
}

/// A node that has a port and an empty folder.
fn blank(id: &str) -> Node {
    let node = Node::new(id);
    fs::remove_dir_all(&node.dir).unwrap();
    node
}

impl Ca {
    pub(crate) fn new() -> Self {
        let ca = Self::unmade();
        ca.command(&["init", "--name", "Test fleet"]).run().ok();
        ca
    }

    fn unmade() -> Self {
        let scratch = TempDir::new().unwrap();
        Self {
            dir: scratch.path().join("ca"),
            repository: scratch.path().join("store").display().to_string(),
            scratch,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Prepares `bpsafe ca ARGS[0] DIR ARGS[1..]`, in the scratch folder.
    pub(crate) fn command(&self, args: &[&str]) -> Invocation {
        bpsafe([&["ca", args[0], "ca"], &args[1..]].concat()).dir(&self.scratch)
    }

    /// Invites the node at its address, and gives the name of the invitation's file.
    fn invite(&self, node: &Node, args: &[&str]) -> String {
        let file = format!(
            "invitation-{}",
            fs::read_dir(&self.scratch).unwrap().count()
        );
        let (address, repository) = (node.address.to_string(), &self.repository);
        let invite = ["invite", "--node", &node.id, "--address", &address];
        let files = ["--repository", repository, "--out", &file];
        self.command(&[&invite, &files[..], args].concat())
            .run()
            .ok();
        file
    }

    /// Prepares `bpsafe enrol`, with the invitation's own secret unless `args` name another.
    fn enrol(&self, node: &Node, invitation: &str, args: &[&str]) -> Invocation {
        let secret = format!("{invitation}.secret");
        let own = ["--secret", &secret];
        let own = if args.contains(&"--secret") {
            &[]
        } else {
            &own[..]
        };
        let enrol = bpsafe([&["enrol", "--invitation", invitation], own, args].concat());
        enrol.arg(&node.dir).dir(&self.scratch)
    }

    /// Invites the nodes, and lets them all enrol at once. `args` are for both sides.
    fn enrol_all(&self, nodes: &[&Node], invite_args: &[&str], args: &[&str]) {
        let enrol = |node: &&Node| {
            let listen = node.address.to_string();
            let args = [&["--listen", &listen], args].concat();
            self.enrol(node, &self.invite(node, invite_args), &args)
        };
        let commands: Vec<_> = nodes.iter().map(enrol).collect();
        thread::scope(|scope| {
            for command in commands {
                scope.spawn(|| command.run().ok());
            }
            self.command(&[&["serve", "--once"], args].concat())
                .run()
                .ok();
        });
    }

    /// A node that has enrolled, with more arguments to `ca invite`, and is not started.
    pub(crate) fn enrolled(&self, id: &str, invite_args: &[&str]) -> Node {
        let node = blank(id);
        self.enrol_all(&[&node], invite_args, &[]);
        node
    }

    /// The node and the state in each line of `ca list`.
    fn states(&self) -> Vec<String> {
        let list = self.command(&["list"]).run().ok().stdout;
        let state = |line: &str| {
            line.split_whitespace()
                .take(2)
                .collect::<Vec<_>>()
                .join(" ")
        };
        list.lines().skip(1).map(state).collect()
    }
}

/// Tells `node` where to call `peer`, as a roster would.
fn call(node: &Node, peer: &Node) {
    let (id, address) = (&peer.id, peer.address);
    node.append(&format!(
        "[[peer]]\nnode = \"{id}\"\naddress = \"{address}\"\nrtt = \"200ms\"\nca = \"ca.crt\""
    ));
}

/// Enrols three nodes at once, and has each pair of them exchange protected traffic.
fn three_nodes_enrol_and_talk(ca: &Ca, args: &[&str]) {
    let mut nodes = ["ipn:1.0", "ipn:2.0", "ipn:3.0"].map(blank);
    ca.enrol_all(&nodes.each_ref(), &[], args);
    assert_eq!(
        ca.states(),
        ["ipn:1.0 valid", "ipn:2.0 valid", "ipn:3.0 valid"]
    );
    let pairs = [(1, 0), (2, 0), (2, 1)];
    pairs
        .iter()
        .for_each(|&(from, to)| call(&nodes[from], &nodes[to]));
    nodes.iter_mut().for_each(Node::start);
    for (from, to) in pairs {
        nodes[from].wait_for_sas(&nodes[to], 1);
        nodes[from].exchange(&nodes[to], &[100]);
    }
}
