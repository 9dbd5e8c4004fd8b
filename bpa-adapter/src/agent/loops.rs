//! Ends a loop in the routes, which a bundle without a Hop Count block would follow until it expired.

use std::hash::{BuildHasher, Hasher};

use bp_safe_bpsec::{Bundle, block_type};
use foldhash::HashMap;
use foldhash::quality::RandomState;

use crate::error::Discard;

/// No bundle may come more than `MAX_TRANSITS` times. One is forgotten once between one and two
/// times `RECENT_TRANSITS` others have come since.
const RECENT_TRANSITS: usize = 1 << 16;
const MAX_TRANSITS: u8 = 32;

const CHANGED_EN_ROUTE: [u64; 3] = [
    block_type::PREVIOUS_NODE,
    block_type::BUNDLE_AGE,
    block_type::HOP_COUNT,
];

/// Short, so that the tables stay in the processor's cache. Two bundles share one so seldom that
/// `MAX_TRANSITS` of them never do, and a sender cannot know which do.
type Name = [u8; 4];

/// How often each of the latest bundles has passed, by a hash of what stays the same in it.
#[derive(Default)]
pub(super) struct Transits<H = RandomState> {
    counts: HashMap<Name, u8>,
    /// What `counts` held when it was last full. Forgetting them all at once costs least.
    earlier: HashMap<Name, u8>,
    hash: H,
}

impl<H: BuildHasher> Transits<H> {
    /// Counts a bundle that is about to be forwarded, unless it has come too often.
    pub(super) fn count(&mut self, bundle: &Bundle<'_>) -> Result<(), Discard> {
        let mut hasher = self.hash.build_hasher();
        hasher.write(bundle.primary_block());
        let lasting = bundle
            .blocks()
            .filter(|block| !CHANGED_EN_ROUTE.contains(&block.block_type()));
        lasting.for_each(|block| hasher.write(block.data()));
        let name = (hasher.finish() as u32).to_ne_bytes();
        if self.counts.len() == RECENT_TRANSITS {
            std::mem::swap(&mut self.counts, &mut self.earlier);
            self.counts.clear();
        }
        let earlier = || self.earlier.get(&name).copied().unwrap_or(0);
        let count = self.counts.entry(name).or_insert_with(earlier);
        if *count == MAX_TRANSITS {
            return Err(Discard::Looping);
        }
        *count += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use bp_safe_bpsec::{BundleBuilder, DtnTime, Eid, Timestamp};

    use foldhash::quality::FixedState;

    use super::*;

    fn pass(transits: &mut Transits<FixedState>, sequence: usize) -> bool {
        let timestamp = Timestamp::new(DtnTime(1), sequence as u64);
        let bundle = BundleBuilder::new(Eid::ipn(0, 1, 1), Eid::ipn(0, 2, 1), timestamp).build(b"");
        transits.count(&bundle.parse().unwrap()).is_ok()
    }

    #[test]
    fn a_loop_is_ended_amid_other_traffic_and_then_forgotten() {
        let (transits, mut others) = (&mut Transits::default(), 1..);
        for lap in 0..=MAX_TRANSITS {
            assert_eq!(pass(transits, 0), lap < MAX_TRANSITS);
            assert!(others.by_ref().take(2100).all(|it| pass(transits, it)));
        }
        assert!(
            others
                .take(2 * RECENT_TRANSITS)
                .all(|it| pass(transits, it))
        );
        assert!(pass(transits, 0));
    }
}
