//! One simulated node: an engine and a data plane, with a disk and clocks that can fail.

use std::collections::BTreeMap;
use std::time::Duration;

use bp_safe_bpsec::{DataPlane, DtnTime, Sa, Sai};
use bp_safe_crypto::Secret;
use rand_chacha::ChaCha8Rng;

use crate::time::millis;
use crate::{Config, Engine, Now, RestoreError, Write};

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
    pub(super) engine: Engine,
    pub(super) plane: DataPlane,
    /// What the engine has told the data plane.
    pub(super) installed: BTreeMap<Sai, Sa>,
    /// A commit has succeeded, so the data plane has the stored SAs.
    pub(super) ready: bool,
    /// When to try again after a failed write.
    retry_at: Option<Duration>,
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
    pub(super) store: BTreeMap<Vec<u8>, Secret>,
    /// When the process started, or will start.
    pub(super) boot_at: Duration,
    /// The DTN time at virtual time zero by this node's clock, if that is set.
    pub(super) epoch: Option<DtnTime>,
    /// A crash that waits for the next write.
    pub(super) doom: Option<Crash>,
    pub(super) disk_fails_until: Duration,
    /// A write that reports failure has reached the disk all the same, as after a failed sync.
    pub(super) failed_writes_land: bool,
}

impl Host {
    pub(super) fn new(config: Config, epoch: DtnTime) -> Self {
        Self {
            max_pdu: config.peers[0].max_pdu,
            config,
            process: None,
            store: BTreeMap::new(),
            boot_at: Duration::ZERO,
            epoch: Some(epoch),
            doom: None,
            disk_fails_until: Duration::ZERO,
            failed_writes_land: false,
        }
    }

    /// The node's clocks at the virtual time `at`. The monotonic one restarts at each boot.
    pub(super) fn now(&self, at: Duration) -> Now {
        let dtn = self.epoch.map(|epoch| DtnTime(epoch.0 + millis(at)));
        Now::new(at.saturating_sub(self.boot_at), dtn)
    }

    pub(super) fn boot(&mut self, at: Duration, rng: ChaCha8Rng) -> Result<(), RestoreError> {
        let records = self.store.clone();
        let engine = Engine::restore(self.config.clone(), Box::new(rng), self.now(at), records)?;
        let plane = DataPlane::new(self.config.node.clone());
        plane.set_policies(self.config.policies());
        self.process = Some(Process {
            engine,
            plane,
            installed: BTreeMap::new(),
            ready: false,
            retry_at: None,
        });
        Ok(())
    }

    /// The next virtual time at which the node acts of its own accord. It oversleeps a mere
    /// checkpoint by up to `doze`, since a run with a delay of days would hold little else.
    pub(super) fn wake_at(&self, doze: Duration) -> Option<Duration> {
        let Some(process) = &self.process else {
            return Some(self.boot_at);
        };
        let late = self.boot_at + process.engine.slack().min(doze);
        let timeout = || {
            process
                .engine
                .poll_timeout()
                .map(|at| at.saturating_add(late))
        };
        process.retry_at.or_else(timeout)
    }

    /// Gives the engine the data plane's feedback, and commits.
    pub(super) fn commit(&mut self, at: Duration, retry: Duration) -> Committed {
        let now = self.now(at);
        let Some(process) = &mut self.process else {
            return Committed::Failed;
        };
        for feedback in process.plane.take_feedback() {
            process.engine.handle_feedback(now, feedback);
        }
        let mut outcome = Committed::Done;
        let _ = process.engine.commit(now, |writes| {
            let lands;
            (outcome, lands) = match self.doom.take_if(|_| !writes.is_empty()) {
                Some(crash) => (Committed::Died(crash), crash.moment != Moment::BeforeWrite),
                None if at < self.disk_fails_until => (Committed::Failed, self.failed_writes_land),
                None => (Committed::Done, true),
            };
            if lands {
                apply(&mut self.store, writes);
            }
            if outcome == Committed::Failed {
                Err(())
            } else {
                Ok(())
            }
        });
        let failed = outcome == Committed::Failed;
        process.ready |= !failed;
        process.retry_at = failed.then(|| self.disk_fails_until.min(at + retry));
        outcome
    }

    pub(super) fn stored_bytes(&self) -> usize {
        self.store
            .iter()
            .map(|(key, value)| key.len() + value.len())
            .sum()
    }
}

fn apply(store: &mut BTreeMap<Vec<u8>, Secret>, writes: &[Write]) {
    for write in writes {
        match &write.value {
            Some(value) => store.insert(write.key.clone(), value.clone()),
            None => store.remove(&write.key),
        };
    }
}
