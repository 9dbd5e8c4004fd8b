//! `bpsafe ca revoke`.

use std::path::PathBuf;

use bp_safe_authority::Authority;
use bp_safe_config::text::counted;

use super::now;
use crate::failure::Outcome;
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The CA's folder
    dir: PathBuf,
    /// A node's id, or the id that `ca list` shows for one certificate or invitation
    id: String,
}

pub(super) fn run(args: &Args) -> Outcome {
    let done = Authority::open(&args.dir)?.revoke(&args.id, now())?;
    terminal::line(format_args!(
        "{}: revoked {}, and withdrew {}",
        args.id,
        counted(done.certificates as u64, "certificate"),
        counted(done.invitations as u64, "invitation")
    ))?;
    for node in &done.still_certified {
        terminal::warn(format_args!(
            "{node} still has a valid certificate; to shut it out: bpsafe ca revoke {} {}",
            terminal::word(args.dir.display()),
            terminal::word(node)
        ));
    }
    if done.certificates > 0 {
        terminal::note("Nodes learn of it from the next roster, which `bpsafe ca publish` writes.");
    }
    Ok(())
}
