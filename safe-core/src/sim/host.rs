//! One simulated node: its software, with a disk and clocks that can fail.

use std::collections::BTreeMap;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, NodeId, Sa, Sai};
use rand_chacha::ChaCha8Rng;

use super::disk::{Disk, Records};
use super::stack::{Bare, Boot, Stack, Start, Style};
use crate::time::millis;
use crate::{Config, Engine, Now};

/// The point at which a node dies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// At once, after a checkpoint.
    CleanExit,
    /// At once.
    Idle,
    /// In its next write, which is lost.
    BeforeWrite,
    /// In its next write, which is kept, though nothing that follows from it is seen.
    AfterWrite,
    /// After its next write, when the keys are in use but no PDU has left.
    BeforeSend,
}

/// How a node dies and comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crash {
    /// When it dies.
    pub moment: Moment,
    /// Whether its disk survives.
    pub keeps_state: bool,
    /// How long it stays down.
    pub downtime: Duration,
}

/// What lives in memory, and so is lost in a crash.
pub(super) struct Process {
    pub(super) stack: Box<dyn Stack>,
    /// What the engine has told the data plane.
    pub(super) installed: BTreeMap<Sai, Sa>,
    /// A commit has succeeded, so the data plane has the stored SAs.
    pub(super) ready: bool,
    /// When to try again after a failed write.
    retry_at: Option<Duration>,
}

impl Process {
    pub(super) fn engine<T>(&self, call: impl FnOnce(&mut Engine) -> T) -> Option<T> {
        let (mut call, mut result) = (Some(call), None);
        (self.stack).with_engine(&mut |engine| result = call.take().map(|call| call(engine)));
        result
    }

    pub(super) fn has_unwritten(&self) -> bool {
        self.retry_at.is_some()
    }
}

/// How a commit ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Committed {
    Done,
    Failed,
    Died(Crash),
}

pub(super) struct Host {
    pub(super) config: Config,
    /// The largest size limit that it has had: a stored PDU is sent again as it is.
    pub(super) max_pdu: usize,
    pub(super) process: Option<Process>,
    /// Its software and the way that its agent uses it, if it has more than the two planes.
    pub(super) start: Option<Start>,
    pub(super) style: Option<Style>,
    pub(super) disk: Disk,
    /// An older copy of the disk.
    pub(super) backup: Option<Records>,
    /// When the process started, or will start.
    pub(super) boot_at: Duration,
    /// The DTN time at virtual time zero by this node's clock, if that is set.
    pub(super) epoch: Option<DtnTime>,
    pub(super) disk_fails_until: Duration,
}

impl Host {
    pub(super) fn new(config: Config, epoch: DtnTime) -> Self {
        Self {
            max_pdu: config.peers[0].max_pdu,
            config,
            process: None,
            start: None,
            style: None,
            disk: Disk::default(),
            backup: None,
            boot_at: Duration::ZERO,
            epoch: Some(epoch),
            disk_fails_until: Duration::ZERO,
        }
    }

    /// The node's clocks at the virtual time `at`. The monotonic one restarts at each boot.
    pub(super) fn now(&self, at: Duration) -> Now {
        let dtn = self.epoch.map(|epoch| DtnTime(epoch.0 + millis(at)));
        Now::new(at.saturating_sub(self.boot_at), dtn)
    }

    pub(super) fn boot(
        &mut self,
        at: Duration,
        rng: ChaCha8Rng,
        peer: NodeId,
    ) -> Result<(), String> {
        self.disk.is_failing = at < self.disk_fails_until;
        let boot = Boot {
            config: self.config.clone(),
            style: self.style.unwrap_or(Style::Apply),
            rng: Box::new(rng),
            now: self.now(at),
            disk: &mut self.disk,
        };
        self.process = Some(Process {
            stack: match self.start {
                Some(start) => start(boot)?,
                None => Bare::start(boot, peer)?,
            },
            installed: BTreeMap::new(),
            ready: false,
            retry_at: None,
        });
        Ok(())
    }

    /// The next virtual time at which the node acts of its own accord. It oversleeps a mere
    /// checkpoint by up to `max_delay`, since a run with a delay of days would hold little else.
    pub(super) fn wake_at(&self, max_delay: Duration) -> Option<Duration> {
        let Some(process) = &self.process else {
            return Some(self.boot_at);
        };
        let timeout = |engine: &mut Engine| {
            let late = self.boot_at + engine.slack().min(max_delay);
            engine.poll_timeout().map(|at| at.saturating_add(late))
        };
        process.retry_at.or_else(|| process.engine(timeout)?)
    }

    pub(super) fn reconfigure(&mut self, at: Duration) -> Result<(), String> {
        let now = self.now(at);
        self.disk.is_failing = at < self.disk_fails_until;
        match &mut self.process {
            Some(process) => (process.stack).reconfigure(now, self.config.clone(), &mut self.disk),
            None => Ok(()),
        }
    }

    /// Gives the engine the data plane's feedback, and commits.
    pub(super) fn commit(&mut self, at: Duration, retry: Duration) -> Committed {
        let now = self.now(at);
        let Some(process) = &mut self.process else {
            return Committed::Failed;
        };
        self.disk.is_failing = at < self.disk_fails_until;
        let outcome = process.stack.commit(now, &mut self.disk);
        if let Some(crash) = self.disk.crashed_by {
            process.ready = true;
            return Committed::Died(crash);
        }
        process.ready |= outcome.is_ok();
        let mended = self.disk_fails_until.min(at + retry);
        process.retry_at = outcome.err().map(|own| mended.max(self.boot_at + own));
        outcome.map_or(Committed::Failed, |()| Committed::Done)
    }

    /// The size of the engine's records.
    pub(super) fn stored_bytes(&self) -> usize {
        let records = self.disk.records.engine.iter();
        records.map(|(key, value)| key.len() + value.len()).sum()
    }
}
