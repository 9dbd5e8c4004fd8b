//! `bpsafe vectors`: replays the draft's Appendix A and compares every byte.

mod file;

use std::fmt::Display;
use std::path::PathBuf;

use bp_safe_config::{files, text};
use bp_safe_core::replay::{self, ReplayError, Transcript};
use bp_safe_edhoc::Role;

use self::file::{File, Hex};
use crate::failure::{Failure, Outcome};
use crate::terminal;

/// A link to the file in `vectors/`, which packaging replaces with a copy.
const BUILT_IN: &str = include_str!("safe-appendix-a.json");
/// The largest vector file, in bytes.
const MAX_FILE: u64 = 1 << 20;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// A JSON file with the schema of vectors/safe-appendix-a.json, or - for standard input
    /// [default: the built-in copy]
    file: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> Outcome {
    let name = args
        .file
        .as_ref()
        .map_or("the built-in vectors".into(), |path| path.to_string_lossy());
    let unusable =
        |why: &dyn Display| Failure::usage(format_args!("{}: {why}", text::escape(&name)));
    let json = match &args.file {
        None => BUILT_IN.to_owned(),
        Some(path) => {
            let bytes =
                files::read_input(Some(path), MAX_FILE).map_err(|error| unusable(&error))?;
            text::decode(&bytes)
                .map_err(|error| unusable(&format_args!("line {}: {error}", error.line)))?
        }
    };
    let file: File = serde_json::from_str(&json).map_err(|error| unusable(&error))?;
    let transcript = replay::run(&file.inputs()).map_err(|error| match error {
        ReplayError::Input { .. } => unusable(&error),
        _ => Failure::failed(error),
    })?;
    let derived = expected_values(&file, &transcript).map_err(|why| unusable(&why))?;

    let mut comparisons = Comparisons::default();
    comparisons.pdus(&file, &transcript)?;
    for (number, expected) in &file.plaintexts {
        let produced = number
            .checked_sub(2)
            .and_then(|index| transcript.plaintexts.get(index));
        comparisons.value(
            &format!("plaintext of #{number}"),
            produced.map(Vec::as_slice),
            &expected.0,
        )?;
    }
    for (name, produced, expected) in derived {
        comparisons.value(name, Some(produced), &expected.0)?;
    }
    explain_misprint(&file, &transcript)?;
    match comparisons.differing {
        0 => terminal::line(format_args!("\nAll {} values match.", comparisons.compared)),
        count => Err(Failure::failed(format_args!(
            "{count} of {} values differ from the file",
            comparisons.compared
        ))),
    }
}

/// A value's name, what the engines derived, and what the file says.
type Comparison<'a> = (&'a str, &'a [u8], Hex);

/// The derived values that the file gives.
fn expected_values<'a>(
    file: &File,
    transcript: &'a Transcript,
) -> Result<Vec<Comparison<'a>>, String> {
    let known: Vec<&str> = transcript.derived.iter().map(|(name, _)| *name).collect();
    let is_unknown = |name: &&String| *name != "note" && !known.contains(&name.as_str());
    if let Some(name) = file.derived.keys().find(is_unknown) {
        return Err(format!("derived: {name:?} is none of {}", known.join(", ")));
    }
    let given = transcript.derived.iter().filter_map(|(name, produced)| {
        let expected =
            Hex::parse(file.derived.get(*name)?).map_err(|why| format!("derived.{name}: {why}"));
        Some(expected.map(|expected| (*name, &produced[..], expected)))
    });
    given.collect()
}

#[derive(Default)]
struct Comparisons {
    compared: usize,
    differing: usize,
}

impl Comparisons {
    fn compare(&mut self, produced: Option<&[u8]>, expected: Option<&[u8]>) -> String {
        self.compared += 1;
        self.differing += usize::from(produced != expected);
        match (produced, expected) {
            _ if produced == expected => "matches".into(),
            (Some(produced), Some(expected)) => {
                let same = produced
                    .iter()
                    .zip(expected)
                    .take_while(|(a, b)| a == b)
                    .count();
                format!(
                    "DIFFERS from byte {same} (the file has {} bytes)",
                    expected.len()
                )
            }
            (None, _) => "DIFFERS: only the file has it".into(),
            (_, None) => "DIFFERS: the file does not have it".into(),
        }
    }

    fn pdus(&mut self, file: &File, transcript: &Transcript) -> Outcome {
        for index in 0..transcript.pdus.len().max(file.pdus.len()) {
            let (number, produced) = (index + 1, transcript.pdus.get(index));
            let expected = file.pdus.get(index).map(|pdu| &pdu.0[..]);
            let verdict = self.compare(produced.map(|(_, sent)| &sent.pdu[..]), expected);
            let Some((role, sent)) = produced else {
                terminal::line(format_args!("PDU #{number}: {verdict}\n"))?;
                continue;
            };
            let sender = if *role == Role::Initiator {
                "initiator"
            } else {
                "responder"
            };
            let (size, steps, bytes) = (sent.pdu.len(), &sent.summary, hex::encode(&sent.pdu));
            terminal::line(format_args!(
                "PDU #{number}, {size} bytes from the {sender} ({steps}): {verdict}\n{bytes}\n"
            ))?;
        }
        Ok(())
    }

    fn value(&mut self, name: &str, produced: Option<&[u8]>, expected: &[u8]) -> Outcome {
        let verdict = self.compare(produced, Some(expected));
        let shown = produced.filter(|produced| *produced != expected);
        let shown = shown
            .map(|produced| format!(": {}", hex::encode(produced)))
            .unwrap_or_default();
        terminal::line(format_args!("{name:<16} {verdict}{shown}"))
    }
}

/// Shows what is wrong with the draft's PDU #2, if it belongs to this exchange.
fn explain_misprint(file: &File, transcript: &Transcript) -> Outcome {
    let (Some(Hex(printed)), Some((_, ours)), Some(plaintext)) = (
        &file.pdu_2_as_printed,
        transcript.pdus.get(1),
        transcript.plaintexts.first(),
    ) else {
        return Ok(());
    };
    let belongs = *printed != ours.pdu && file.pdus.get(1).is_some_and(|pdu| pdu.0 == ours.pdu);
    let Some(theirs) = transcript
        .plaintext_2_of(printed)
        .filter(|theirs| belongs && theirs.first() == plaintext.first())
    else {
        return Ok(());
    };
    terminal::line(format_args!(
        "\nPDU #2 is wrong as printed in the draft. Its {} bytes decrypt to a plaintext of {} bytes with\n\
         another EAD_2 than the printed PLAINTEXT_2, which has {}, so PDUs #3 to #5 cannot follow from it.\n\
         The {} bytes above encrypt the printed PLAINTEXT_2, and the later PDUs follow from them.",
        printed.len(),
        theirs.len(),
        plaintext.len(),
        ours.pdu.len(),
    ))
}
