//! `bpsafe status`, for people, for scripts and for Prometheus.

mod counters;
mod prometheus;
mod text;

use bp_safe_bpsec::NodeId;

use super::ConfigArg;
use crate::control::{Client, Reply, Request};
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Show only this peer
    peer: Option<NodeId>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print the counters and gauges in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

pub(super) fn run(args: Args) -> Outcome {
    let Reply::Status(mut report) = Client::connect(&args.config.path)?.call(&Request::Status)?
    else {
        return Err(Client::unexpected());
    };
    if let Some(wanted) = args.peer.map(|peer| peer.to_string()) {
        report.peers.retain(|peer| peer.node == wanted);
        let concerns = |peer: &Option<String>| peer.as_ref().is_none_or(|peer| *peer == wanted);
        report.expiries.retain(|expiry| concerns(&expiry.peer));
        if report.peers.is_empty() {
            return Err(Failure::Failed(format!(
                "{wanted} is not a peer of {}; a new block needs `bpsafe reload`, \
                 and a node that a pattern admits is shown once it is in contact",
                report.node
            )));
        }
    }
    if args.json {
        let json = serde_json::to_string_pretty(&report).map_err(Failure::failed)?;
        terminal::line(terminal::escape_json(&json))
    } else if args.prometheus {
        terminal::line(prometheus::render(&report))
    } else {
        text::render(&report).print()
    }
}
