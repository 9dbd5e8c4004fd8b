//! `bpsafe recv`.

use std::time::{Duration, Instant};

use bp_safe_bpsec::Eid;
use bp_safe_config::text::counted;
use bp_safe_config::units;

use super::ConfigArg;
use crate::control::{Client, Reply, Request};
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The endpoint on this node whose payloads to take
    #[arg(long, value_name = "EID")]
    endpoint: Eid,
    /// Stop after this many payloads [default: never]
    #[arg(long, value_name = "N", value_parser = units::parse_count)]
    count: Option<u64>,
    /// Give up after this long in all; 0 takes only what has already come
    #[arg(long, value_name = "D", value_parser = units::parse_timeout)]
    timeout: Option<Duration>,
}

pub(super) fn run(args: Args) -> Outcome {
    let mut client = Client::connect(&args.config.path)?;
    let outcome = receive(&mut client, &args);
    // What was written out must not come again after a crash, however this run ended.
    let settled = client.call(&Request::Settle);
    outcome.and(settled.map(drop))
}

fn receive(client: &mut Client, args: &Args) -> Outcome {
    let start = Instant::now();
    let mut received = 0;
    while args.count != Some(received) {
        let wait = args
            .timeout
            .map(|timeout| timeout.saturating_sub(start.elapsed()));
        // Steady traffic must not carry a run past its time.
        let overdue = received > 0 && wait == Some(Duration::ZERO) && args.timeout != wait;
        let endpoint = args.endpoint.to_string();
        let reply = if overdue {
            Reply::Done
        } else {
            client.call(&Request::Take { endpoint, wait })?
        };
        let Reply::Payload { size } = reply else {
            let timeout = units::format_duration(args.timeout.unwrap_or_default());
            let received = counted(received, "payload");
            return Err(Failure::Failed(format!(
                "timed out after {timeout}, with {received}"
            )));
        };
        // A payload that cannot be written is not acknowledged, so the daemon keeps it.
        terminal::bytes(&client.payload(size)?)?;
        client.request_with_next(&Request::Acknowledge)?;
        received += 1;
    }
    Ok(())
}
