//! An indented explanation, and the faults found on the way.

use std::fmt::Display;

use bp_safe_config::text::counted;

use super::cbor::Reader;

/// Where the values start, so that they line up at any depth.
const VALUE_COLUMN: usize = 26;

/// Something wrong, at an offset in the whole input.
#[derive(Debug)]
pub(super) struct Fault {
    offset: usize,
    problem: String,
}

impl Fault {
    pub(super) fn new(offset: usize, problem: impl Display) -> Self {
        Self {
            offset,
            problem: problem.to_string(),
        }
    }
}

pub(super) type Explained = Result<(), Fault>;

pub(super) struct Report<'a> {
    input: &'a [u8],
    lines: Vec<String>,
    depth: usize,
    faults: Vec<Fault>,
}

impl<'a> Report<'a> {
    pub(super) fn new(input: &'a [u8]) -> Self {
        Self {
            input,
            lines: Vec::new(),
            depth: 0,
            faults: Vec::new(),
        }
    }

    /// Where `part`, a slice of the input, starts.
    pub(super) fn offset_of(&self, part: &[u8]) -> usize {
        part.as_ptr()
            .addr()
            .saturating_sub(self.input.as_ptr().addr())
    }

    /// Reads `part`, a slice of the input.
    pub(super) fn reader(&self, part: &'a [u8]) -> Reader<'a> {
        Reader::new(part, self.offset_of(part))
    }

    pub(super) fn field(&mut self, name: impl Display, value: impl Display) {
        let name = format!("{}{name}", "  ".repeat(self.depth));
        self.lines
            .push(format!("{name:<0$} {value}", VALUE_COLUMN - 1));
    }

    /// Explains something under a heading. A fault in it does not hide what follows it.
    pub(super) fn section(
        &mut self,
        title: impl Display,
        body: impl FnOnce(&mut Self) -> Explained,
    ) {
        self.lines
            .push(format!("{}{title}", "  ".repeat(self.depth)));
        self.depth += 1;
        self.attempt(body);
        self.depth -= 1;
    }

    pub(super) fn attempt(&mut self, body: impl FnOnce(&mut Self) -> Explained) {
        if let Err(fault) = body(self) {
            if self.depth > 0 {
                self.field(
                    format_args!("FAULT at byte {}", fault.offset),
                    &fault.problem,
                );
            }
            self.faults.push(fault);
        }
    }

    /// Whether `body` would find no fault.
    pub(super) fn is_well_formed(&self, body: impl FnOnce(&mut Self) -> Explained) -> bool {
        let mut trial = Self::new(self.input);
        trial.attempt(body);
        trial.faults.is_empty()
    }

    /// The explanation, and the first fault with the bytes that it points at.
    pub(super) fn finish(self) -> (String, Option<String>) {
        let fault = self.faults.first().map(|Fault { offset, problem }| {
            let found = self.input.iter().skip(*offset).take(8);
            let found: String = found.map(|byte| format!(" {byte:02x}")).collect();
            match found.is_empty() {
                true => format!("at byte {offset}: {problem}"),
                false => format!("at byte {offset}: {problem} (found{found})"),
            }
        });
        (self.lines.join("\n"), fault)
    }
}

/// The name that `table` gives a code.
pub(super) fn name_of(code: i64, table: &[(i64, &'static str)]) -> Option<&'static str> {
    table
        .iter()
        .find(|(known, _)| *known == code)
        .map(|(_, name)| *name)
}

/// A set of flags in hex, then the names of those that are set.
pub(super) fn flag_names(flags: u64, names: &[(u64, &str)]) -> String {
    let set: Vec<&str> = names
        .iter()
        .filter(|(bit, _)| flags & bit != 0)
        .map(|(_, name)| *name)
        .collect();
    match set.is_empty() {
        true => format!("{flags:#x}"),
        false => format!("{flags:#x} ({})", set.join(", ")),
    }
}

/// A count of bytes.
pub(super) fn size(bytes: &[u8]) -> String {
    counted(bytes.len() as u64, "byte")
}
