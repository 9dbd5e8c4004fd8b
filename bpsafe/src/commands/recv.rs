//! `bpsafe recv`.

use std::time::{Duration, Instant};

use bp_safe_bpsec::Eid;
use bp_safe_config::text::counted;
use bp_safe_config::units;

use super::ConfigArg;
use crate::control::{Client, Reply, Request, encode};
use crate::failure::{Failure, Outcome};
use crate::terminal;

/// A pipe takes all of a write this long or none, so an interrupted one leaves no payload that has
/// been read and yet comes again.
const ATOMIC_WRITE: usize = libc::PIPE_BUF;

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
        let payloads = match overdue {
            true => Vec::new(),
            false => {
                let more = args.count.map_or(u64::MAX, |count| count - received - 1);
                take(client, &args.endpoint, wait, more)?
            }
        };
        if payloads.is_empty() {
            let timeout = units::format_duration(args.timeout.unwrap_or_default());
            let received = counted(received, "payload");
            return Err(Failure::Failed(format!(
                "timed out after {timeout}, with {received}"
            )));
        }
        // A payload that cannot be written is not acknowledged, so the daemon keeps it.
        for (bytes, count) in payloads {
            terminal::bytes(&bytes)?;
            client.write(&encode(&Request::Acknowledge)?.repeat(count))?;
            received += count as u64;
        }
    }
    Ok(())
}

/// The next payload and up to `more` others, or none if none comes within `wait`. Short ones are
/// joined for one write, and each part comes with the number of payloads in it.
fn take(
    client: &mut Client,
    endpoint: &Eid,
    wait: Option<Duration>,
    more: u64,
) -> Outcome<Vec<(Vec<u8>, usize)>> {
    let (endpoint, mut payloads) = (endpoint.to_string(), Vec::<(Vec<u8>, usize)>::new());
    client.request(&Request::Take {
        endpoint,
        wait,
        more,
    })?;
    while let Reply::Payload { size, more } = client.reply()? {
        let payload = client.payload(size)?;
        match payloads.last_mut() {
            Some((bytes, count)) if bytes.len() + size <= ATOMIC_WRITE => {
                bytes.extend(payload);
                *count += 1;
            }
            _ => payloads.push((payload, 1)),
        }
        if more == 0 {
            break;
        }
    }
    Ok(payloads)
}
