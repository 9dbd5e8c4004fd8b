//! `bpsafe peer remove`: takes a peer's lines out of the config, and leaves all others as they are.

use std::{fs, io};

use bp_safe_bpsec::{NodeId, Peers};
use bp_safe_config::text::{self, Encoding};
use bp_safe_config::{PeerBlock, Source};

use super::{copy_stem, lock_and_read, unwritable};
use crate::commands::{ConfigArg, write};
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The peer's node id, or the pattern that its block has
    #[arg(value_parser = bp_safe_config::parse_peers)]
    peer: Peers,
}

pub(super) fn run(args: &Args) -> Outcome {
    let (path, peer) = (&args.config.path, &args.peer);
    let (_lock, before) = lock_and_read(path)?;
    let source = Source::from_bytes(path, &before)?;
    let block = PeerBlock::find(&source, peer)?.map_err(Failure::failed)?;
    let verbatim = text::decode_verbatim(&before).map_err(Failure::usage)?;

    // With empty lines in the block's place, an error has the line numbers of the present file.
    let blanked = replace_lines(&verbatim, &block, "\r\n");
    if let Err(error) = bp_safe_config::load_source(&Source::from_bytes(path, blanked.as_bytes())?)
    {
        if bp_safe_config::load_source(&source).is_ok() {
            return Err(Failure::failed(format_args!(
                "{peer} is not removed, since another block depends on it: {error}"
            )));
        }
        terminal::warn(format_args!("the config has a fault: {error}"));
    }
    let after = Encoding::of(&before).encode(&replace_lines(&verbatim, &block, ""));
    write::replace(path, write::PUBLIC, &after).map_err(|error| unwritable(path, &error))?;

    if let Some(line) = block.pattern_line {
        terminal::warn(format_args!(
            "the pattern at line {line} of the old file still admits {peer}"
        ));
    }
    let mut report = format!("removed {peer}");
    if let Peers::Node(node) = peer {
        for copy in block.own_certs.iter().filter(|name| is_copy(name, node)) {
            let copy = source.resolve(copy);
            match fs::remove_file(&copy) {
                Ok(()) => report += &format!("\ndeleted {}", copy.display()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    terminal::warn(format_args!("cannot delete {}: {error}", copy.display()))
                }
            }
        }
    }
    terminal::line(report)?;
    terminal::note(format_args!(
        "A running daemon keeps the peer's SAs until: bpsafe reload -c {}",
        path.display()
    ));
    Ok(())
}

/// Whether `peer add` gives this name to a copy of the node's certificate.
fn is_copy(name: &str, node: &NodeId) -> bool {
    let is_fingerprint = |text: &str| hex::decode(text).is_ok_and(|bytes| bytes.len() == 8);
    name.strip_prefix(&copy_stem(node))
        .and_then(|rest| rest.strip_suffix(".crt"))
        .is_some_and(|rest| rest.is_empty() || rest.strip_prefix('-').is_some_and(is_fingerprint))
}

/// The text with `filler` in place of each line of the block.
fn replace_lines(mut text: &str, block: &PeerBlock, filler: &str) -> String {
    let mut kept = String::with_capacity(text.len());
    let mut number = 0;
    while !text.is_empty() {
        let end = text.find(['\r', '\n']).map_or(text.len(), |at| {
            at + 1 + usize::from(text[at..].starts_with("\r\n"))
        });
        let line;
        (line, text) = text.split_at(end);
        number += 1;
        let goes = block.lines.iter().any(|lines| lines.contains(&number));
        kept += if goes { filler } else { line };
    }
    kept
}
