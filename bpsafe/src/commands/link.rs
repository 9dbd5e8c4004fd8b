//! `bpsafe link`.

use bp_safe_bpsec::NodeId;

use super::ConfigArg;
use crate::control::{Client, Request};
use crate::failure::Outcome;
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The link's new state
    #[arg(ignore_case = true)]
    state: LinkState,
    /// The peer's node id
    peer: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum LinkState {
    Up,
    Down,
}

pub(super) fn run(args: Args) -> Outcome {
    let (peer, up) = (args.peer.to_string(), args.state == LinkState::Up);
    Client::connect(&args.config.path)?.call(&Request::Link { peer, up })?;
    terminal::line(format_args!(
        "{}: link {}",
        args.peer,
        if up { "up" } else { "down" }
    ))
}
