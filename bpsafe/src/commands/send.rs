//! `bpsafe send`.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use bp_safe_adapter::udp::MAX_PAYLOAD;
use bp_safe_bpsec::Eid;
use bp_safe_config::units;

use super::ConfigArg;
use crate::control::{Client, Reply, Request};
use crate::failure::{Failure, Outcome};
use crate::terminal;
use crate::terminal::progress::Progress;

/// How much is moved between two updates of the progress line.
const CHUNK: usize = 256 << 10;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The source, an endpoint on this node
    #[arg(long, value_name = "EID")]
    from: Eid,
    /// The destination
    #[arg(long, value_name = "EID")]
    to: Eid,
    /// Return once the bundle has left this node, not once it is queued
    #[arg(long)]
    wait: bool,
    /// The file to send [default: standard input]
    path: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> Outcome {
    // Connecting first leaves a pipe unread when there is no daemon to take it.
    let mut client = Client::connect(&args.config.path)?;
    let payload = read_payload(args.path.as_deref().filter(|path| *path != Path::new("-")))?;
    client.request(&Request::Send {
        from: args.from.to_string(),
        to: args.to.to_string(),
        size: payload.len(),
        wait: args.wait,
    })?;
    let mut progress = Progress::bytes("queueing", Some(payload.len() as u64));
    for (index, chunk) in payload.chunks(CHUNK).enumerate() {
        client.write(chunk)?;
        progress.set((index * CHUNK + chunk.len()) as u64);
    }
    let mut sending = None;
    while let Reply::Progress { sent, total } = client.reply()? {
        sending
            .get_or_insert_with(|| Progress::bytes("sending", Some(total)))
            .set(sent);
    }
    Ok(())
}

fn read_payload(path: Option<&Path>) -> Outcome<Vec<u8>> {
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let read = match path {
        Some(path) => File::open(path).and_then(|file| read_all(file, true)),
        None if io::stdin().is_terminal() => {
            terminal::note("Type the payload, and end it with Ctrl-D.");
            read_all(io::stdin().lock(), false)
        }
        None => read_all(io::stdin().lock(), true),
    };
    let payload = read.map_err(|error| {
        let advice = match error.kind() {
            io::ErrorKind::NotFound => "; name a file, or pipe the payload in",
            _ => "",
        };
        Failure::Failed(format!("cannot read {name}: {error}{advice}"))
    })?;
    if payload.len() > MAX_PAYLOAD {
        let limit = units::format_size(MAX_PAYLOAD as u64);
        return Err(Failure::Failed(format!(
            "{name} is larger than {limit}, the limit for one bundle; split it"
        )));
    }
    Ok(payload)
}

/// Reads to the end, or to one byte past the limit.
fn read_all(source: impl Read, show_progress: bool) -> io::Result<Vec<u8>> {
    let mut source = source.take(MAX_PAYLOAD as u64 + 1);
    let (mut payload, mut progress) = (Vec::new(), Progress::bytes("reading", None));
    while source
        .by_ref()
        .take(CHUNK as u64)
        .read_to_end(&mut payload)?
        == CHUNK
    {
        if show_progress {
            progress.set(payload.len() as u64);
        }
    }
    Ok(payload)
}
