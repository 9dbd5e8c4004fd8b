//! The `bpsafe` command: a BP SAFE daemon and the tools to set it up, drive it and diagnose it.
//!
//! Results go to standard output and logs to standard error. The exit status is 0 when the
//! command is done, 1 when it failed, and 2 for bad usage or a bad config.

#![forbid(unsafe_code)]
#![allow(dead_code)]

mod completions;
mod decode;
mod failure;
mod output;
mod progress;
mod text;
mod units;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    /// Explain a bundle or SAFE PDU, given as binary or hex
    Decode(decode::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Self::Decode(args) => decode::run(args),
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
