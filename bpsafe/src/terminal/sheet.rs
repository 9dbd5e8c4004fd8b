//! The layout of `status` and `check`: headings with indented `label: value` rows.

use std::fmt::Display;

use bp_safe_config::text;

use crate::failure::Outcome;
use crate::terminal;

/// Lines under construction. A value can never start a line of its own.
#[derive(Default)]
pub(crate) struct Sheet {
    lines: Vec<String>,
    depth: usize,
}

impl Sheet {
    /// Starts a section. The rows after it are indented one step more than `depth`.
    pub(crate) fn heading(&mut self, depth: usize, label: &str, value: impl Display) {
        if depth == 0 && !self.lines.is_empty() {
            self.lines.push(String::new());
        }
        self.depth = depth;
        self.row(label, value);
        self.depth = depth + 1;
    }

    pub(crate) fn row(&mut self, label: &str, value: impl Display) {
        let line = format!("{:indent$}{label}: {value}", "", indent = 2 * self.depth);
        self.lines.push(text::escape(line.trim_end()));
    }

    pub(crate) fn print(&self) -> Outcome {
        terminal::line(self.lines.join("\n"))
    }
}
