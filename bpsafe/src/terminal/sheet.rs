//! The layout of `status` and `check`: headings with indented `label: value` rows.

use std::fmt::Display;

use crate::failure::Outcome;
use crate::output;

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
        self.lines
            .push(output::escape(line.trim_end()).into_owned());
    }

    pub(crate) fn print(&self) -> Outcome {
        output::line(self.lines.join("\n"))
    }
}

/// Items with commas between them, or `none`.
pub(crate) fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() {
        return "none".into();
    }
    items.join(", ")
}

/// `1 bundle`, `2 bundles`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
