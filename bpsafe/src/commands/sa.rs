//! `bpsafe connect`, `rekey`, `teardown` and `reauthenticate`: each asks for one change of an SA.

use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_config::units;

use super::ConfigArg;
use crate::control::{Client, Operation, Request};
use crate::failure::Outcome;
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(super) struct PeerArgs {
    #[command(flatten)]
    config: ConfigArg,
    /// The peer's node id
    peer: NodeId,
    /// How long to wait for the outcome [default: until it is known]
    #[arg(long, value_name = "D", value_parser = units::parse_timeout)]
    timeout: Option<Duration>,
}

#[derive(Debug, clap::Args)]
pub(super) struct SaArgs {
    #[command(flatten)]
    pub(super) peer: PeerArgs,
    /// A secondary SA's name [default: the primary SA]
    #[arg(long, value_name = "NAME")]
    pub(super) sa: Option<String>,
}

pub(super) fn run(operation: Operation, args: PeerArgs, sa: Option<String>) -> Outcome {
    let mut client = Client::connect(&args.config.path)?;
    let subject = sa
        .as_ref()
        .map_or("primary SA".into(), |name| format!("SA {name:?}"));
    let peer = args.peer.to_string();
    client.request(&Request::Operate {
        operation,
        peer,
        sa,
    })?;
    match args.timeout {
        Some(timeout) => client.reply_within(timeout)?,
        None => client.reply()?,
    };
    let outcome = match operation {
        Operation::Connect => "established",
        Operation::Rekey => "rekeyed",
        Operation::Teardown => "torn down",
        Operation::Reauthenticate => "replaced",
    };
    terminal::line(format_args!("{}: {subject} {outcome}", args.peer))
}
