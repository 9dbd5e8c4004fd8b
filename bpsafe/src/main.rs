//! The `bpsafe` command: a BP SAFE daemon and the tools to set it up, drive it and diagnose it.
//!
//! Results go to standard output and logs to standard error. The exit status is 0 when the
//! command is done, 1 when it failed, and 2 for bad usage or a bad config.

#![forbid(unsafe_code)]

mod commands;
mod control;
mod daemon;
mod failure;
#[cfg(feature = "fleet")]
mod fetch;
mod replace;
mod terminal;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Cli;

fn main() -> ExitCode {
    match Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
