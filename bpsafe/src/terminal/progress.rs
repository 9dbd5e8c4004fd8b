//! A progress line on standard error, drawn only on a terminal and only for slow work.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use bp_safe_config::units;

/// Time before the first drawing, so that quick work shows nothing, and between drawings.
const REDRAW: Duration = Duration::from_millis(200);
const BAR_WIDTH: u64 = 24;

/// Shows how far a job has come. The line is erased when this is dropped.
pub(crate) struct Progress {
    label: &'static str,
    total: Option<u64>,
    format: fn(u64) -> String,
    /// `None` when standard error is not a terminal.
    next_drawing: Option<Instant>,
    drawn: bool,
}

impl Progress {
    /// For a job of `total` items.
    pub(crate) fn items(label: &'static str, total: u64) -> Self {
        Self::new(label, Some(total), |count| count.to_string())
    }

    /// For a transfer, whose size may be unknown.
    pub(crate) fn bytes(label: &'static str, total: Option<u64>) -> Self {
        Self::new(label, total, units::format_size)
    }

    fn new(label: &'static str, total: Option<u64>, format: fn(u64) -> String) -> Self {
        Self {
            label,
            total,
            format,
            next_drawing: io::stderr().is_terminal().then(|| Instant::now() + REDRAW),
            drawn: false,
        }
    }

    /// Records how much is done. Cheap enough to call for every item.
    pub(crate) fn set(&mut self, done: u64) {
        if self.next_drawing.is_some_and(|next| Instant::now() >= next) {
            self.next_drawing = Some(Instant::now() + REDRAW);
            self.drawn = true;
            draw(&self.render(done));
        }
    }

    fn render(&self, done: u64) -> String {
        let (label, amount) = (self.label, (self.format)(done));
        match self.total.filter(|total| *total > 0) {
            None => format!("{label} {amount}"),
            Some(total) => {
                let filled = done.min(total).saturating_mul(BAR_WIDTH) / total;
                let bar = "#".repeat(filled as usize) + &"-".repeat((BAR_WIDTH - filled) as usize);
                format!("{label} [{bar}] {amount} of {}", (self.format)(total))
            }
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.drawn {
            draw("");
        }
    }
}

fn draw(line: &str) {
    // Progress is a courtesy: the job goes on if the terminal has gone.
    let _ = write!(io::stderr(), "\r\x1b[K{line}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bar_fills_in_proportion() {
        assert_eq!(
            Progress::items("runs", 100).render(25),
            "runs [######------------------] 25 of 100"
        );
        assert_eq!(Progress::bytes("sent", None).render(2048), "sent 2 KiB");
    }
}
