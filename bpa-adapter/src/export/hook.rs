//! Runs the program that loads the export into an agent, and knows which peers wait for it.
//!
//! Nothing here blocks: the program is looked at in passing, each time the node does its work.

use std::collections::HashMap;
use std::path::{self, PathBuf};
use std::time::Duration;

use bp_safe_bpsec::NodeId;

use super::ExportFormat;
use crate::Options;
use crate::program::{Fault, Process, Program};

/// A run that takes longer is stopped, and counts as failed.
pub(super) const TIME_LIMIT: Duration = Duration::from_secs(30);
/// After this long the status mentions a run.
const SLOW: Duration = Duration::from_secs(2);
/// The pause after a failure doubles from the first of these to the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(8)];
/// The time between two looks at a run is a sixteenth of its age, within these bounds.
const LOOKS: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(250)];

#[derive(Default)]
pub(crate) struct Hook {
    /// The program, and the export that it is told of.
    setting: Option<(Program, PathBuf, ExportFormat)>,
    /// Counts the changes of the export.
    version: u64,
    /// The version at the start of the latest run, and of the latest that succeeded.
    tried: u64,
    loaded: u64,
    /// The version that brought each peer's newest receiving key, while that is not loaded.
    awaited: HashMap<NodeId, u64>,
    /// The present run, and when it began.
    run: Option<(Process, Duration)>,
    failure: Option<Fault>,
    pause: Duration,
    retry_at: Duration,
}

impl Hook {
    /// A hook that has changed, or is failing, runs at once.
    pub(super) fn configure(&mut self, options: &Options) {
        let setting = options.export_hook.clone().zip(options.export.as_ref());
        let setting = setting.map(|(program, export)| {
            let export = path::absolute(export).unwrap_or_else(|_| export.clone());
            (program, export, options.export_format)
        });
        if setting != self.setting {
            (self.run, self.failure) = (None, None);
            self.must_run();
        }
        if setting.is_none() {
            self.awaited.clear();
        }
        (self.setting, self.retry_at) = (setting, Duration::ZERO);
    }

    /// Notes that the agent may lack what is in the export.
    pub(crate) fn must_run(&mut self) {
        self.version += 1;
    }

    /// Notes that `peer` must not learn of a key that is now in the export, until that is loaded.
    pub(super) fn must_run_for(&mut self, peer: NodeId) {
        if self.is_behind() {
            self.awaited.insert(peer, self.version);
        }
    }

    pub(crate) fn holds_up(&self, peer: &NodeId) -> bool {
        self.awaited.contains_key(peer)
    }

    /// Takes the outcome of a run that has ended, and starts one that is due.
    pub(super) fn advance(&mut self, now: Duration) {
        if let Some((process, start)) = &mut self.run {
            let outcome = match process.exit() {
                None if now < start.saturating_add(TIME_LIMIT) => return,
                None => Err(process.fault(format_args!("did not end within {TIME_LIMIT:?}"))),
                Some(exit) => {
                    // What it has left running may be the agent itself.
                    process.child = None;
                    match exit {
                        Ok(status) if status.success() => Ok(()),
                        exit => Err(process.ended(exit)),
                    }
                }
            };
            self.finish(outcome, now);
        }
        let is_due = self.is_behind() && (self.tried < self.version || self.retry_at <= now);
        if let Some((program, export, format)) = self.setting.as_ref().filter(|_| is_due) {
            self.tried = self.version;
            let started = program.start("export_hook", |command| {
                let command = command.env("BPSAFE_EXPORT", export);
                command.env("BPSAFE_EXPORT_FORMAT", format.label())
            });
            match started {
                Ok(process) => self.run = Some((process, now)),
                Err(fault) => self.finish(Err(fault), now),
            }
        }
    }

    pub(super) fn deadline(&self, now: Duration) -> Option<Duration> {
        match &self.run {
            Some((_, start)) => {
                let wait = now.saturating_sub(*start) / 16;
                Some(now.saturating_add(wait.clamp(LOOKS[0], LOOKS[1])))
            }
            None => self.is_behind().then_some(self.retry_at),
        }
    }

    /// Why the agent lacks what is in the export, if that has lasted more than a moment.
    pub(crate) fn failure(&self, now: Duration) -> Option<String> {
        let slow = self.run.as_ref().and_then(|(process, start)| {
            let time = now.saturating_sub(*start);
            (time >= SLOW).then(|| process.fault(format_args!("has run for {}s", time.as_secs())))
        });
        let fault = self.failure.clone().or(slow)?;
        let waiting = match (self.awaited.keys().min(), self.awaited.len()) {
            (None, _) => String::new(),
            (Some(peer), 1) => format!("; PDUs for {peer} wait"),
            (Some(peer), count) => format!("; PDUs for {peer} and {} more wait", count - 1),
        };
        Some(format!("the export hook {fault}{waiting}"))
    }

    /// Gives a run a moment to end, stops it, and starts no other.
    pub(crate) fn close(&mut self) {
        self.setting = None;
        if let Some((mut process, _)) = self.run.take() {
            match process.await_exit() {
                Some(_) => process.child = None,
                None => process.stop(),
            }
        }
    }

    fn is_behind(&self) -> bool {
        self.setting.is_some() && self.loaded < self.version
    }

    fn finish(&mut self, outcome: Result<(), Fault>, now: Duration) {
        self.run = None;
        match &outcome {
            Ok(()) => {
                (self.loaded, self.pause) = (self.tried, Duration::ZERO);
                self.awaited.retain(|_, version| *version > self.loaded);
            }
            Err(Fault { what, .. }) => {
                tracing::error!(reason = "export_hook_failed", "the export hook {what}");
                self.pause = (2 * self.pause).clamp(PAUSES[0], PAUSES[1]);
                self.retry_at = now.saturating_add(self.pause);
            }
        }
        self.failure = outcome.err();
    }
}
