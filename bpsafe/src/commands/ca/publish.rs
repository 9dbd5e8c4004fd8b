//! `bpsafe ca publish`: writes the next roster, in both signed forms.

use std::fs::File;
use std::path::PathBuf;

use bp_safe_authority::Authority;
use bp_safe_authority::roster::Roster;
use bp_safe_config::text::counted;
use bp_safe_crypto::IdentityKey;
use bp_safe_signed_http::format_key;
use bp_safe_signed_http::response::Profile;

use crate::commands::{artifact, write};
use crate::failure::{Failure, Outcome};
use crate::terminal;

/// The seconds after which nodes expect another roster. They warn if none has come.
const NEXT_UPDATE: u64 = 30 * 86_400;

#[derive(Debug, clap::Args)]
pub(in crate::commands) struct Args {
    /// The CA's folder
    dir: PathBuf,
    /// The folder in which to write or replace roster, roster.headers and roster.sxg
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// The URL that roster.sxg stands for. Nodes do not check it
    #[arg(long, default_value = "https://roster.invalid/roster")]
    url: String,
}

pub(super) fn run(args: &Args) -> Outcome {
    let mut authority = Authority::open(&args.dir)?;
    // A bad URL must not use up a serial.
    artifact::exchange(authority.roster_key(), None, &args.url, &[])?;
    write::create_folder(&args.out)?;
    // Of two commands at once, the one with the later serial must write last.
    let lock = File::open(&args.dir)?;
    lock.lock()?;

    let now = super::now();
    let next = authority.next_publication(now, now + NEXT_UPDATE)?;
    let roster = Roster::new(next.serial, now, next.crl, next.addresses);
    let bytes = roster.encode();
    let bytes = bytes.map_err(|error| Failure::Failed(format!("no roster is written: {error}")))?;
    let key = authority.roster_key();
    let headers = artifact::headers(key, &bytes, Profile::Current)?;
    let exchange = artifact::exchange(key, None, &args.url, &bytes)?;
    for (name, content) in [
        ("roster.sxg", exchange),
        ("roster", bytes),
        ("roster.headers", headers.into_bytes()),
    ] {
        artifact::save(&args.out.join(name), &content)?;
    }
    terminal::note(format_args!(
        "wrote roster {}, with the addresses of {}, in {}",
        roster.serial,
        counted(roster.addresses.len() as u64, "node"),
        args.out.display()
    ));
    terminal::line(format_key(key.public_key()))
}
