//! `bpsafe run`.

use std::path::PathBuf;

use super::ConfigArg;
use crate::daemon;
use crate::daemon::log::{self, Log};
use crate::failure::{Failure, Outcome};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Write every datagram to a capture that Wireshark opens
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    log: log::Args,
}

pub(super) fn run(args: Args) -> Outcome {
    let log = Log::install(args.log)?;
    let outcome = daemon::block_on(daemon::serve(args.config.path, args.pcap));
    log.flush();
    outcome.map_err(|failure| {
        tracing::error!("{failure}");
        Failure::Logged(failure.exit_status())
    })
}
