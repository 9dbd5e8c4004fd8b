//! The Partial IVs of one primary SA: the count of those sent, and the highest received.

use bp_safe_bpsec::DtnTime;

use crate::context::JUMP_BITS;

/// How many keepalives are sent between two writes. A restart jumps much further than this.
const UNSTORED_KEEPALIVES: u64 = 1024;
/// How many of the peer's keepalives are received between two writes. After a crash, that many
/// may go by before one counts as new.
const RECEIVED_RESERVE: u128 = 8;
/// A date is cut to this many seconds, which leaves half of a 12-byte Partial IV's range.
const MAX_SECONDS: u64 = 1 << 39;

/// The Partial IVs that we send. They count on through rekeys, and jump ahead at a restart.
#[derive(Debug, Default)]
pub(crate) struct SentCounter {
    /// The last one sent, but for the keepalives since.
    pub(crate) stored: u128,
    /// How many keepalives have been sent since.
    pub(crate) keepalives: u64,
}

impl SentCounter {
    /// The next Partial IV, and how many PDUs now count as use of the key. Most keepalives are
    /// counted later, so that they change nothing that is stored.
    pub(crate) fn next(&mut self, is_keepalive: bool) -> (u128, u64) {
        self.keepalives += 1;
        let partial_iv = self.stored.saturating_add(self.keepalives.into());
        if is_keepalive && self.keepalives < UNSTORED_KEEPALIVES {
            return (partial_iv, 0);
        }
        self.stored = partial_iv;
        (partial_iv, std::mem::take(&mut self.keepalives))
    }

    /// Moves ahead by `jump`. The date goes above the random bits, so that the peer also takes a
    /// run from an old copy of the state for newer than the runs before it.
    pub(crate) fn jump(&mut self, jump: u64, date: Option<DtnTime>) {
        let seconds = date.map_or(0, |date| (date.0 / 1000).min(MAX_SECONDS));
        let start = self.stored.max(u128::from(seconds) << JUMP_BITS);
        self.stored = start.saturating_add(jump.into());
    }
}

/// Tells the newest of the peer's PDUs from copies of earlier ones.
#[derive(Debug, Default)]
pub(crate) struct ReceivedCounter {
    /// No Partial IV above this has arrived. Records of format version 1 do not say.
    pub(crate) stored: Option<u128>,
    /// The highest that has arrived, if this process knows.
    pub(crate) highest: Option<u128>,
}

impl ReceivedCounter {
    pub(crate) fn new() -> Self {
        Self {
            stored: Some(0),
            highest: None,
        }
    }

    /// Notes an authentic PDU, and says whether it was sent after all that have arrived before.
    pub(crate) fn admit(&mut self, partial_iv: &[u8], is_keepalive: bool, has_news: bool) -> bool {
        let number = partial_iv
            .iter()
            .fold(0, |number, &byte| number << 8 | u128::from(byte));
        let is_newest = match self.highest.or(self.stored) {
            Some(highest) => number > highest,
            None => is_keepalive || has_news,
        };
        if is_newest {
            self.highest = Some(number);
            if !is_keepalive {
                self.stored = self.highest;
            } else if self.stored < self.highest {
                self.stored = Some(number + RECEIVED_RESERVE - 1);
            }
        }
        is_newest
    }

    /// Gives up the reserve, and says whether there was one.
    pub(crate) fn settle(&mut self) -> bool {
        let exact = self.highest.or(self.stored);
        std::mem::replace(&mut self.stored, exact) != exact
    }
}
