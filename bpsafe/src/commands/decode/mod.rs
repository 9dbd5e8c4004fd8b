//! `bpsafe decode`.

mod bundle;
mod cbor;
mod input;
mod pdu;
mod report;
mod security;

use std::path::PathBuf;

use bp_safe_bpsec::Bundle;
use bp_safe_config::{files, text};

use crate::failure::{Failure, Outcome};
use crate::terminal;
use report::{Fault, Report};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// A file with one bundle or SAFE PDU, as binary or hex; standard input if absent or `-`
    path: Option<PathBuf>,
}

/// Prints what can be read, and fails if there is a fault. Nothing is decrypted or verified.
pub(super) fn run(args: Args) -> Outcome {
    let path = args.path.as_deref();
    let name = path.map_or("standard input".into(), |path| path.to_string_lossy());
    let fail =
        |problem: String| Failure::failed(format_args!("{}: {problem}", text::escape(&name)));
    let read = files::read_input(path, Bundle::MAX_LEN as u64).map_err(|error| error.to_string());
    let bytes = read.and_then(input::bytes).map_err(fail)?;

    let mut report = Report::new(&bytes);
    report.attempt(|report| match bytes.first() {
        Some(0x9f) => bundle::explain(report, &bytes),
        // The parser names a bundle of that version.
        Some(0x06) => Bundle::parse(&bytes)
            .map(drop)
            .map_err(|error| Fault::new(error.offset(), error.reason())),
        Some(0x01) => pdu::explain(report, &bytes),
        Some(_) => Err(Fault::new(
            0,
            "a BPv7 bundle starts with 9f, and a SAFE PDU with 01",
        )),
        None => Err(Fault::new(0, "the input is empty")),
    });
    let (explanation, fault) = report.finish();
    if !explanation.is_empty() {
        terminal::line(explanation)?;
    }
    fault.map_or(Ok(()), |fault| Err(fail(fault)))
}
