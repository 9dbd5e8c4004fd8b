//! One bundle on its way out, in as many fragments as its path needs.

use std::borrow::Cow;
use std::time::Duration;

use bp_safe_bpsec::{FragmentError, Fragments};

/// What the host loses with its carrier may have been in its queues for this long.
const QUEUE_TIME: Duration = Duration::from_secs(1);

/// The sizes to which a bundle is cut: the first that its flags and blocks allow. The last is all
/// that the link can carry, for a bundle that must not be fragmented.
pub(super) type Sizes = [usize; 3];

/// The bundle is kept whole until all of it has left, so that any part can be sent again.
pub(super) struct Datagrams {
    fragments: Fragments,
    /// The size that was preferred when it was cut.
    cut_for: usize,
    next: usize,
    /// Two earlier values of `next`, the older first, and the time of the newer.
    marks: ([usize; 2], Duration),
}

impl Datagrams {
    pub(super) fn new(bundle: Vec<u8>) -> Self {
        Self {
            fragments: Fragments::whole(bundle),
            cut_for: usize::MAX,
            next: 0,
            marks: Default::default(),
        }
    }

    pub(super) fn bundle(&self) -> &[u8] {
        self.fragments.bundle()
    }

    /// The next datagram, which stays the next until it is [`sent`](Self::sent). If the path has
    /// become narrower, the bundle starts again in smaller fragments.
    pub(super) fn next(&mut self, sizes: Sizes) -> Result<Cow<'_, [u8]>, FragmentError> {
        if sizes[0] < self.cut_for {
            let mut cut = |size| self.fragments.cut(size);
            cut(sizes[0])
                .or_else(|_| cut(sizes[1]))
                .or_else(|error| match error {
                    FragmentError::MustNotFragment => cut(sizes[2]),
                    error => Err(error),
                })?;
            (self.cut_for, self.next, self.marks) = (sizes[0], 0, Default::default());
        }
        Ok(self.fragments.get(self.next).unwrap_or_default())
    }

    pub(super) fn sent(&mut self, now: Duration) {
        let ([_, newer], at) = self.marks;
        if now >= at + QUEUE_TIME {
            self.marks = ([newer, self.next], now);
        }
        self.next += 1;
    }

    pub(super) fn is_sent(&self) -> bool {
        self.next == self.fragments.len()
    }

    /// About how many bytes of the bundle have been sent.
    pub(super) fn bytes_sent(&self) -> usize {
        self.bundle().len() / self.fragments.len() * self.next
    }

    /// Goes back to before whatever the host may just have lost.
    pub(super) fn rewind(&mut self) {
        let ([older, _], _) = self.marks;
        (self.next, self.marks.0) = (older, [older; 2]);
    }
}

#[cfg(test)]
mod tests {
    use bp_safe_bpsec::{Bundle, BundleBuilder, DtnTime, Timestamp};

    use super::*;

    fn datagrams(flags: u64) -> Datagrams {
        let (from, to) = ("ipn:1.1".parse().unwrap(), "ipn:2.1".parse().unwrap());
        let builder = BundleBuilder::new(from, to, Timestamp::new(DtnTime(1), 0));
        Datagrams::new(builder.flags(flags).build(&[7; 50_000]).into_vec())
    }

    fn next_offset(datagrams: &mut Datagrams, size: usize) -> u64 {
        let next = datagrams.next([size, 65_000, 65_507]).unwrap();
        assert!(next.len() <= size);
        Bundle::parse(&next).unwrap().fragment().unwrap().offset
    }

    #[test]
    fn a_bundle_that_must_not_be_fragmented_goes_whole_if_the_link_can_carry_it() {
        let whole = |sizes| Ok(datagrams(Bundle::DO_NOT_FRAGMENT).next(sizes)?.len());
        assert!(whole([1200, 1400, 65_507]).unwrap() > 50_000);
        assert_eq!(
            whole([1200, 1400, 9000]),
            Err(FragmentError::MustNotFragment)
        );
    }

    #[test]
    fn a_loss_repeats_the_last_second_and_a_narrower_path_repeats_everything() {
        let mut datagrams = datagrams(0);
        let offsets = [(); 10].map(|()| {
            let offset = next_offset(&mut datagrams, 1400);
            datagrams.sent(Duration::from_millis(500 * datagrams.next as u64));
            offset
        });
        datagrams.rewind();
        assert_eq!(next_offset(&mut datagrams, 1400), offsets[6]);
        assert_eq!(next_offset(&mut datagrams, 9000), offsets[6]);
        assert_eq!(next_offset(&mut datagrams, 576), 0);
    }
}
