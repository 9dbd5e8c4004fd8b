//! The command line. Each command has a module of its name, except that `connect`, `rekey`,
//! `teardown` and `reauthenticate` share [`sa`].

#[cfg(feature = "fleet")]
mod artifact;
#[cfg(feature = "fleet")]
mod ca;
mod cert;
mod check;
mod completions;
mod decode;
mod demo;
#[cfg(feature = "fleet")]
mod enrol;
mod init;
mod link;
#[cfg(test)]
mod man;
mod peer;
mod ping;
mod recv;
mod reload;
mod run;
mod sa;
mod send;
mod sim;
mod status;
mod vectors;
mod write;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::control::Operation;
use crate::failure::Outcome;

/// Negotiates BPSec keys for delay-tolerant networks with BP SAFE.
#[derive(Debug, Parser)]
#[command(name = "bpsafe", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run two nodes on loopback, and show what they do
    Demo,
    /// Make a node: a key, a self-signed certificate and a config
    Init(init::Args),
    /// Add a peer to a config, or remove one
    #[command(subcommand)]
    Peer(peer::Command),
    /// Show or convert a certificate
    #[command(subcommand)]
    Cert(cert::Command),
    /// Run a fleet's certificate authority
    #[cfg(feature = "fleet")]
    #[command(subcommand)]
    Ca(ca::Command),
    /// Get a node its certificate by an invitation, or renew it
    #[cfg(feature = "fleet")]
    Enrol(enrol::Args),
    /// Sign any file, or read one that is signed
    #[cfg(feature = "fleet")]
    #[command(subcommand)]
    Artifact(artifact::Command),
    /// Validate a config, and print the settings and proposals in effect
    Check(check::Args),
    /// Run the daemon in the foreground
    Run(run::Args),
    /// Show peers, SAs, what waits, and counters
    Status(status::Args),
    /// Send a file or standard input as one bundle
    Send(send::Args),
    /// Write an endpoint's payloads to standard output
    Recv(recv::Args),
    /// Send protected bundles to a peer and back, and time them
    Ping(ping::Args),
    /// Establish an SA with a peer
    Connect(sa::SaArgs),
    /// Replace an SA's keys
    Rekey(sa::SaArgs),
    /// End an SA and erase its keys; the primary SA takes the others with it
    Teardown(sa::SaArgs),
    /// Replace the primary SA by a new handshake
    Reauthenticate(sa::PeerArgs),
    /// Say that the link to a peer is up or down
    Link(link::Args),
    /// Apply a changed config, keeping the SAs that it does not affect
    Reload(ConfigArg),
    /// Explain a bundle or SAFE PDU, given as binary or hex
    Decode(decode::Args),
    /// Replay the draft's Appendix A with two engines, and compare every byte
    Vectors(vectors::Args),
    /// Simulate two nodes on a slow, lossy link, in virtual time
    Sim(sim::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Cli {
    pub(crate) fn run(self) -> Outcome {
        match self.command {
            Command::Demo => demo::run(),
            Command::Init(args) => init::run(args),
            Command::Peer(command) => peer::run(command),
            Command::Cert(command) => cert::run(command),
            #[cfg(feature = "fleet")]
            Command::Ca(command) => ca::run(command),
            #[cfg(feature = "fleet")]
            Command::Enrol(args) => enrol::run(&args),
            #[cfg(feature = "fleet")]
            Command::Artifact(command) => artifact::run(command),
            Command::Check(args) => check::run(args),
            Command::Run(args) => run::run(args),
            Command::Status(args) => status::run(args),
            Command::Send(args) => send::run(args),
            Command::Recv(args) => recv::run(args),
            Command::Ping(args) => ping::run(args),
            Command::Connect(args) => sa::run(Operation::Connect, args.peer, args.sa),
            Command::Rekey(args) => sa::run(Operation::Rekey, args.peer, args.sa),
            Command::Teardown(args) => sa::run(Operation::Teardown, args.peer, args.sa),
            Command::Reauthenticate(args) => sa::run(Operation::Reauthenticate, args, None),
            Command::Link(args) => link::run(args),
            Command::Reload(config) => reload::run(config),
            Command::Decode(args) => decode::run(args),
            Command::Vectors(args) => vectors::run(args),
            Command::Sim(args) => sim::run(args),
            Command::Completions(args) => completions::run(args),
        }
    }
}

/// The `-c` option.
#[derive(Clone, Debug, clap::Args)]
struct ConfigArg {
    /// The config file
    #[arg(
        id = "config",
        short = 'c',
        long = "config",
        value_name = "FILE",
        env = "BPSAFE_CONFIG",
        default_value = bp_safe_config::FILE_NAME
    )]
    path: PathBuf,
}
