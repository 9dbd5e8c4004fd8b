//! Decides which log lines a flood may cost.
//!
//! Lines are counted by cause, so a flood of one kind cannot hide the first line of another. A
//! cause has two parts. Its origin (the statement, the reason label and the configured peer) is
//! beyond a sender's choice. Its wording may hold a sender's text, so each origin gets only so
//! many wordings.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use tracing::Level;
use tracing::callsite::Identifier;

use super::line::Line;

/// Warnings and errors for one cause in one window.
const WARNING_BURST: u64 = 5;
/// The same for lines that report normal work, which peers must authenticate to cause.
const INFO_BURST: u64 = 200;
/// Distinct wordings for one origin in one window.
const MAX_WORDINGS: usize = 16;
/// Origins in one window. Lines from further ones are written and not counted.
const MAX_ORIGINS: usize = 65_536;

#[derive(PartialEq, Eq, Hash)]
struct Origin {
    statement: Identifier,
    reason: Option<String>,
    peer: Option<String>,
}

#[derive(Default)]
struct Counts {
    /// How many lines of each wording were written.
    written: HashMap<u64, u64>,
    suppressed: u64,
    last_suppressed: Option<Line>,
}

/// The counts of one window.
#[derive(Default)]
pub(super) struct Limiter(HashMap<Origin, Counts>);

impl Limiter {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Gives the line back if it is to be written.
    pub(super) fn admit(&mut self, statement: Identifier, line: Line) -> Option<Line> {
        let origin = Origin {
            statement,
            reason: line.field("reason"),
            peer: line.field("peer"),
        };
        if self.0.len() >= MAX_ORIGINS && !self.0.contains_key(&origin) {
            return Some(line);
        }
        let counts = self.0.entry(origin).or_default();
        let wording = wording(&line.message);
        if counts.written.len() < MAX_WORDINGS || counts.written.contains_key(&wording) {
            let written = counts.written.entry(wording).or_default();
            let burst = if line.level == Level::INFO {
                INFO_BURST
            } else {
                WARNING_BURST
            };
            if *written < burst {
                *written += 1;
                return Some(line);
            }
        }
        counts.suppressed += 1;
        counts.last_suppressed = Some(line);
        None
    }

    /// Ends the window. For each origin that lost lines, gives the last of them and their number.
    pub(super) fn close(&mut self) -> Vec<Line> {
        let summary = |counts: Counts| {
            let mut line = counts.last_suppressed?;
            line.fields.push(("suppressed", counts.suppressed.into()));
            Some(line)
        };
        std::mem::take(&mut self.0)
            .into_values()
            .filter_map(summary)
            .collect()
    }
}

/// A hash of the words without digits, so that addresses, ids and offsets make no new cause.
fn wording(message: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    let words = message.split_whitespace();
    for word in words.filter(|word| !word.contains(|c: char| c.is_ascii_digit())) {
        word.hash(&mut hasher);
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use tracing::callsite::Callsite;

    use super::*;

    fn offer(limiter: &mut Limiter, reason: &str, message: String) -> bool {
        let statement =
            tracing::callsite! { name: "test", kind: tracing::metadata::Kind::EVENT, fields: };
        let line = Line {
            level: Level::WARN,
            message,
            fields: vec![("reason", reason.into())],
        };
        limiter
            .admit(statement.metadata().callsite(), line)
            .is_some()
    }

    #[test]
    fn a_flood_is_summed_up_and_hides_no_new_cause() {
        let mut limiter = Limiter::default();
        let flood =
            (0..1000).filter(|port| offer(&mut limiter, "junk", format!("from [::1]:{port}")));
        assert_eq!(flood.count() as u64, WARNING_BURST);
        assert!(offer(
            &mut limiter,
            "junk",
            "a certificate has expired".into()
        ));

        let summary = limiter.close();
        assert_eq!(summary.len(), 1);
        assert_eq!(summary[0].field("suppressed").unwrap(), "995");
        assert!(offer(&mut limiter, "junk", "from [::1]:1".into()));
    }

    #[test]
    fn a_sender_that_chooses_the_words_gains_little() {
        let mut limiter = Limiter::default();
        let flood = (1..1000).filter(|n| offer(&mut limiter, "refused", "x".repeat(*n)));
        assert_eq!(flood.count(), MAX_WORDINGS);
        assert!(offer(&mut limiter, "expired", "x".into()));
    }
}
