//! Carrying on from stored records, and after time that the engine's clock did not count.
//!
//! Nothing tells the latest records from an old copy, from which another process may have run.
//! So every start is treated as if it were from a copy: whatever that process could have encrypted
//! is out of bounds, and the peer may have moved on to keys that the records lack.

use bp_safe_bpsec::DtnTime;

use super::{Peer, State};
use crate::context::{Context, Shared};
use crate::sa::{Probe, Secondary};
use crate::time::Tick;

/// At a restart the activity index jumps ahead by less than this.
const MAX_INDEX_JUMP: u64 = 1 << 24;

/// What one restart does to the records of every peer, whatever they hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Restart {
    /// The milliseconds by which the engine's clock has leapt.
    pub(crate) missed: u64,
    /// The size of a counter reservation.
    pub(crate) block: u64,
    /// How far the IV counters of the secondary SAs jump.
    pub(crate) jump: u64,
}

/// The restarts that some peer's records do not show yet.
///
/// Writing every SA again would take most of a restart's time. So the restart itself is stored, and
/// is applied whenever a peer is loaded whose records are older. They catch up with their next write.
#[derive(Debug, Default)]
pub(crate) struct Restarts {
    /// How many there have been in all.
    pub(crate) count: u64,
    /// The last of them, oldest first.
    pub(crate) latest: Vec<Restart>,
}

impl Restarts {
    /// A peer whose records are behind by this many is written again, although it is idle.
    pub(crate) const MAX_KEPT: usize = 32;

    /// Those after the first `count`. None if they are not all known.
    pub(crate) fn since(&self, count: u64) -> Option<&[Restart]> {
        let wanted = usize::try_from(self.count.checked_sub(count)?).ok()?;
        self.latest.get(self.latest.len().checked_sub(wanted)?..)
    }

    /// Forgets all but those after the first `count`.
    pub(crate) fn keep_since(&mut self, count: u64) {
        if let Some(kept) = self.since(count) {
            self.latest = kept.to_vec();
        }
    }
}

impl State {
    /// Moves the counters of the secondary SAs away from those of any other run from the same records.
    pub(crate) fn jump_secondaries(&mut self, restart: Restart) {
        for sa in self.sas.unnoted() {
            if let Some(send) = &mut sa.send {
                send.skip_reserved(sa.terms.protection.algorithm, restart.block);
                send.jump(restart.jump);
            }
        }
    }

    /// The same for the counters in PDUs. These are stored before the next PDU is sent.
    pub(crate) fn jump_primaries(
        &mut self,
        skips_indexes: bool,
        shared: &mut Shared,
        date: Option<DtnTime>,
    ) {
        for primary in &mut self.primaries {
            primary.restored = true;
            primary.partial_iv.jump(shared.jump(), date);
        }
        // Records of format version 1 count only per primary SA.
        let held = self.primaries.iter().map(|primary| &primary.activities);
        let half_open = self.responses.iter().map(|response| &response.activities);
        let Some(next) = held.chain(half_open).map(|table| table.next).max() else {
            return;
        };
        self.next_index = self.next_index.max(next);
        // Under the same index, the peer's answer to another run would pass for an answer to this one.
        if skips_indexes {
            let jump = shared.jump() % MAX_INDEX_JUMP;
            self.next_index.0 = self.next_index.0.saturating_add(jump);
        }
        for table in self.primaries.iter_mut().map(|p| &mut p.activities) {
            table.skipped = table.next.0..self.next_index.0;
        }
    }

    /// A bundle uses keys that we lack. No activity can show which secondary SAs the peer holds, so
    /// only a handshake helps. Anyone can forge such a bundle, so there is one for each start.
    pub(super) fn replace_restored_keys(&mut self) {
        if let Some(position) = self.current() {
            self.primaries[position].replace_if_restored();
        }
    }

    /// A PDU uses keys that we lack. It may be a mere replay, so the peer is asked first.
    pub(super) fn probe_restored_keys(&mut self, cx: &mut Context<'_>) {
        let current = self.current().map(|position| &mut self.primaries[position]);
        if let Some(primary) = current.filter(|p| p.restored && p.probe == Probe::Unused) {
            primary.probe = Probe::Due;
            cx.intent.has_work = true;
        }
    }
}

impl Peer {
    /// The engine's clock has leapt by `missed` milliseconds, on the word of the date alone. That
    /// makes keys older. It must not use up retention or patience, since the date may be wrong.
    pub(crate) fn skip_time(&mut self, missed: u64) {
        if self.link.down_since.is_none() {
            self.link.paused = self.link.paused.saturating_add(missed);
        }
        let put_off = |at: &mut Tick| *at = at.plus(missed);
        let is_retained = |sa: &Secondary| {
            sa.expired.is_some() || sa.receive.iter().any(|key| key.released.is_some())
        };
        self.state.sas.update(is_retained, |sa| {
            let released = sa.receive.iter_mut().flat_map(|key| &mut key.released);
            released.chain(&mut sa.expired).for_each(put_off);
        });
        for tombstone in &mut self.state.tombstones {
            put_off(&mut tombstone.since);
        }
    }
}
