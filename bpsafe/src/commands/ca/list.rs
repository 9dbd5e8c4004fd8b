//! `bpsafe ca list`.

use std::path::PathBuf;

use bp_safe_authority::{Authority, Entry, Standing};
use bp_safe_config::{clock, text};

use super::now;
use crate::failure::Outcome;
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The CA's folder
    dir: PathBuf,
}

pub(super) fn run(args: &Args) -> Outcome {
    let entries = Authority::open(&args.dir)?.list(now())?;
    let mut rows = vec![["NODE", "STATE", "EXPIRES", "ID", "ADDRESS"].map(String::from)];
    rows.extend(entries.into_iter().map(row));
    let [node, state, expires, id] = [0, 1, 2, 3].map(|column| {
        let widths = rows.iter().map(|row| row[column].len());
        widths.max().unwrap_or(0)
    });
    let lines = rows.iter().map(|[a, b, c, d, address]| {
        text::escape(&format!(
            "{a:node$}  {b:state$}  {c:expires$}  {d:id$}  {address}"
        ))
    });
    terminal::line(lines.collect::<Vec<_>>().join("\n"))
}

fn row(entry: Entry) -> [String; 5] {
    let state = match entry.standing {
        Standing::Valid => "valid".into(),
        Standing::Expired => "expired".into(),
        Standing::Revoked => "revoked".into(),
        Standing::Failed(code) => format!("failed:{code}"),
        _ => "invited".into(),
    };
    let address = entry.address.unwrap_or("-".into());
    let expires = clock::format_unix(entry.expires);
    [entry.node.to_string(), state, expires, entry.id, address]
}
