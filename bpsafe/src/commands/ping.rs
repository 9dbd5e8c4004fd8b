//! `bpsafe ping`.

use std::thread;
use std::time::{Duration, Instant};

use bp_safe_adapter::udp::PING_SIZES;
use bp_safe_bpsec::Eid;
use bp_safe_config::units;

use super::ConfigArg;
use crate::control::{Client, Reply, Request};
use crate::failure::{Failure, Outcome};
use crate::terminal;

/// The least time from one bundle to the next.
const INTERVAL: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The peer's node id, or an endpoint that echoes
    #[arg(value_parser = target)]
    peer: Eid,
    /// How many bundles to send, one after the other
    #[arg(long, value_name = "N", default_value = "4", value_parser = count)]
    count: u64,
    /// The size of each payload
    #[arg(long, value_name = "N", default_value = "64", value_parser = size)]
    size: usize,
    /// How long to wait for each [default: 5 round trips, and at least 2 seconds]
    #[arg(long, value_name = "D", value_parser = units::parse_timeout)]
    timeout: Option<Duration>,
}

fn target(text: &str) -> Result<Eid, String> {
    let as_node = |_| text.parse::<bp_safe_bpsec::NodeId>().map(|node| node.eid());
    text.parse()
        .or_else(as_node)
        .map_err(|error| error.to_string())
}

fn count(text: &str) -> Result<u64, String> {
    let count = Some(units::parse_count(text)?).filter(|count| *count > 0);
    count.ok_or_else(|| "give at least 1".into())
}

fn size(text: &str) -> Result<usize, String> {
    let size = usize::try_from(units::parse_size(text)?).ok();
    size.filter(|size| PING_SIZES.contains(size))
        .ok_or_else(|| {
            let most = units::format_size(*PING_SIZES.end() as u64);
            format!("give from {} bytes to {most}", PING_SIZES.start())
        })
}

pub(super) fn run(args: Args) -> Outcome {
    let mut client = Client::connect(&args.config.path)?;
    let (peer, size) = (&args.peer, args.size);
    let request = Request::Ping {
        to: peer.to_string(),
        size,
        timeout: args.timeout,
    };
    let (mut returned, mut least, mut most, mut sum) = (0, f64::MAX, 0f64, 0.0);
    let mut next = Instant::now();
    for number in 1..=args.count {
        thread::sleep(next.saturating_duration_since(Instant::now()));
        next = Instant::now() + INTERVAL;
        match client.call(&request)? {
            Reply::Returned(time) => {
                let ms = time.as_secs_f64() * 1000.0;
                (returned, least, most, sum) =
                    (returned + 1, least.min(ms), most.max(ms), sum + ms);
                terminal::line(format_args!(
                    "{size} bytes from {peer}: seq={number} time={ms:.1} ms"
                ))?;
            }
            Reply::Done => terminal::line(format_args!("no answer from {peer}: seq={number}"))?,
            _ => return Err(Client::unexpected()),
        }
    }
    let counts = format!("{} sent, {returned} returned", args.count);
    if returned == 0 {
        terminal::line(counts)?;
        return Err(Failure::failed(format_args!(
            "nothing returned from {peer}; `bpsafe status` shows when it was last heard"
        )));
    }
    let mean = sum / returned as f64;
    terminal::line(format_args!(
        "{counts}, min/mean/max {least:.1}/{mean:.1}/{most:.1} ms"
    ))
}
