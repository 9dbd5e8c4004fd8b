//! The `bpsafe` command: a BP SAFE daemon and the tools to set it up, drive it and diagnose it.
//!
//! Results go to standard output and logs to standard error. The exit status is 0 when the
//! command is done, 1 when it failed, and 2 for bad usage or a bad config.

#![forbid(unsafe_code)]

mod clock;
mod commands;
mod completions;
mod config;
mod control;
mod daemon;
mod decode;
mod demo;
mod expiry;
mod failure;
mod files;
mod log;
mod output;
mod progress;
mod setup;
mod sheet;
mod sim;
mod status;
mod text;
mod units;
mod vectors;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::commands::{operate, ping, recv, send};
use crate::control::Operation;
use crate::failure::Outcome;

/// Negotiates BPSec keys for delay-tolerant networks with BP SAFE.
#[derive(Debug, Parser)]
#[command(name = "bpsafe", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run two nodes on loopback, and show what they do
    Demo,
    /// Make a node: a key, a self-signed certificate and a config
    Init(setup::init::Args),
    /// Add a peer to a config, or remove one
    #[command(subcommand)]
    Peer(setup::peer::Command),
    /// Show or convert a certificate
    #[command(subcommand)]
    Cert(setup::cert::Command),
    /// Validate a config, and print the settings and proposals in effect
    Check(setup::check::Args),
    /// Run the daemon in the foreground
    Run(daemon::Args),
    /// Show peers, SAs, what waits, and counters
    Status(status::Args),
    /// Send a file or standard input as one bundle
    Send(send::Args),
    /// Write an endpoint's payloads to standard output
    Recv(recv::Args),
    /// Send protected bundles to a peer and back, and time them
    Ping(ping::Args),
    /// Establish an SA with a peer
    Connect(operate::SaArgs),
    /// Replace an SA's keys
    Rekey(operate::SaArgs),
    /// End an SA and erase its keys; the primary SA takes the others with it
    Teardown(operate::SaArgs),
    /// Replace the primary SA by a new handshake
    Reauthenticate(operate::PeerArgs),
    /// Say that the link to a peer is up or down
    Link(operate::LinkArgs),
    /// Apply a changed config, keeping the SAs that it does not affect
    Reload(config::ConfigArg),
    /// Explain a bundle or SAFE PDU, given as binary or hex
    Decode(decode::Args),
    /// Replay the draft's Appendix A with two engines, and compare every byte
    Vectors(vectors::Args),
    /// Simulate two nodes on a slow, lossy link, in virtual time
    Sim(sim::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Self::Demo => demo::run(),
            Self::Init(args) => setup::init::run(args),
            Self::Peer(command) => setup::peer::run(command),
            Self::Cert(command) => setup::cert::run(command),
            Self::Check(args) => setup::check::run(args),
            Self::Run(args) => daemon::run(args),
            Self::Status(args) => status::run(args),
            Self::Send(args) => send::run(args),
            Self::Recv(args) => recv::run(args),
            Self::Ping(args) => ping::run(args),
            Self::Connect(args) => operate::run(Operation::Connect, args.peer, args.sa),
            Self::Rekey(args) => operate::run(Operation::Rekey, args.peer, args.sa),
            Self::Teardown(args) => operate::run(Operation::Teardown, args.peer, args.sa),
            Self::Reauthenticate(args) => operate::run(Operation::Reauthenticate, args, None),
            Self::Link(args) => operate::link(args),
            Self::Reload(config) => operate::reload(config),
            Self::Decode(args) => decode::run(args),
            Self::Vectors(args) => vectors::run(args),
            Self::Sim(args) => sim::run(args),
            Self::Completions(args) => completions::run(args),
        }
    }
}

fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
