//! `connect`, `rekey`, `teardown`, `reauthenticate`, `link` and `reload`.

use std::time::Duration;

use bp_safe_bpsec::NodeId;

use crate::config::ConfigArg;
use crate::control::{Client, Operation, Reply, Request};
use crate::failure::{Failure, Outcome};
use crate::{output, units};

#[derive(Debug, clap::Args)]
pub(crate) struct PeerArgs {
    #[command(flatten)]
    config: ConfigArg,
    /// The peer's node id
    peer: NodeId,
    /// How long to wait for the outcome [default: until it is known]
    #[arg(long, value_name = "D", value_parser = units::parse_timeout)]
    timeout: Option<Duration>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct SaArgs {
    #[command(flatten)]
    pub(crate) peer: PeerArgs,
    /// A secondary SA's name [default: the primary SA]
    #[arg(long, value_name = "NAME")]
    pub(crate) sa: Option<String>,
}

pub(crate) fn run(operation: Operation, args: PeerArgs, sa: Option<String>) -> Outcome {
    let mut client = Client::connect(&args.config)?;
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
    output::line(format_args!("{}: {subject} {outcome}", args.peer))
}

#[derive(Debug, clap::Args)]
pub(crate) struct LinkArgs {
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

pub(crate) fn link(args: LinkArgs) -> Outcome {
    let (peer, up) = (args.peer.to_string(), args.state == LinkState::Up);
    Client::connect(&args.config)?.call(&Request::Link { peer, up })?;
    output::line(format_args!(
        "{}: link {}",
        args.peer,
        if up { "up" } else { "down" }
    ))
}

pub(crate) fn reload(config: ConfigArg) -> Outcome {
    // The daemon is found through `state`, so it cannot itself refuse a change of that.
    let mut client = Client::connect(&config).map_err(|failure| match failure {
        Failure::Failed(why) if why.starts_with("no daemon") => Failure::Failed(format!(
            "{why}\n`state` cannot change in a reload; if you have changed it, restart the daemon"
        )),
        failure => failure,
    })?;
    // The daemon has a working directory of its own.
    let path = std::path::absolute(&config.path).map_err(Failure::failed)?;
    let Reply::Reloaded { warnings } = client.call(&Request::Reload {
        config: path.into(),
    })?
    else {
        return Err(Client::unexpected());
    };
    for warning in warnings {
        output::note(format_args!("warning: {warning}"));
    }
    output::line(format_args!("reloaded {}", config.path.display()))
}
