//! One bundle on its way out, in as many fragments as its path needs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Buffer, Bundle, FragmentError, Fragments};

use crate::link::stream::{Ending, Handover};

/// What the host loses with its carrier may have been in its queues for this long.
const QUEUE_TIME: Duration = Duration::from_secs(1);

/// The sizes to which a bundle is cut: the first that its flags and blocks allow. The last is all
/// that the link can carry, for a bundle that must not be fragmented.
pub(super) type Sizes = [usize; 3];

enum Form {
    /// A session shares it, and writes it from where it lies.
    Whole(Arc<Buffer>),
    Cut(Box<Fragments>),
}

/// The bundle is kept whole until all of it has left, so that any part can be sent again.
pub(super) struct Datagrams {
    form: Form,
    /// The size that was preferred when it was cut.
    cut_for: usize,
    next: usize,
    /// Two earlier values of `next`, the older first, and the time of the newer.
    marks: ([usize; 2], Duration),
    /// The parts that sessions have taken, from the first that is not known to have arrived.
    handovers: VecDeque<Arc<Handover>>,
}

impl Datagrams {
    pub(super) fn new(bundle: Buffer) -> Self {
        Self {
            form: Form::Whole(Arc::new(bundle)),
            cut_for: usize::MAX,
            next: 0,
            marks: Default::default(),
            handovers: VecDeque::new(),
        }
    }

    pub(super) fn bundle(&self) -> &[u8] {
        match &self.form {
            Form::Whole(bundle) => bundle,
            Form::Cut(fragments) => fragments.bundle(),
        }
    }

    /// Parses the bundle, unless that has been done.
    pub(super) fn view(&self) -> Option<Bundle<'_>> {
        match &self.form {
            Form::Whole(bundle) => bundle.parse().ok(),
            Form::Cut(fragments) => fragments.view().ok(),
        }
    }

    fn count(&self) -> usize {
        match &self.form {
            Form::Whole(_) => 1,
            Form::Cut(fragments) => fragments.len(),
        }
    }

    /// The next datagram, which stays the next until it is [`sent`](Self::sent).
    pub(super) fn next(&mut self, sizes: Sizes) -> Result<Arc<Buffer>, FragmentError> {
        Ok(self.unsent(sizes)?.next().unwrap_or_default())
    }

    /// That one and all after it. If the path has become narrower, the bundle starts again in
    /// smaller fragments.
    pub(super) fn unsent(
        &mut self,
        sizes: Sizes,
    ) -> Result<impl Iterator<Item = Arc<Buffer>>, FragmentError> {
        if sizes[0] < self.cut_for {
            self.cut(sizes)?;
            self.cut_for = sizes[0];
            self.restart();
        }
        if self.ending() == Some(Ending::Cut) {
            self.rewind();
        }
        let form = &self.form;
        Ok((self.next..self.count()).map(move |index| match form {
            Form::Whole(bundle) => Arc::clone(bundle),
            Form::Cut(all) => Arc::new(all.get(index).unwrap_or_default().into_owned().into()),
        }))
    }

    fn cut(&mut self, sizes: Sizes) -> Result<(), FragmentError> {
        if let Form::Whole(bundle) = &mut self.form
            && bundle.len() > sizes[0]
        {
            let bundle = Arc::unwrap_or_clone(std::mem::take(bundle));
            self.form = Form::Cut(Box::new(Fragments::whole(bundle)));
        }
        let Form::Cut(fragments) = &mut self.form else {
            return Ok(());
        };
        let mut cut = |size| fragments.cut(size);
        cut(sizes[0])
            .or_else(|_| cut(sizes[1]))
            .or_else(|error| match error {
                FragmentError::MustNotFragment => cut(sizes[2]),
                error => Err(error),
            })
    }

    pub(super) fn sent(&mut self, now: Duration, handover: Option<Arc<Handover>>) {
        let ([_, newer], at) = self.marks;
        if now >= at + QUEUE_TIME {
            self.marks = ([newer, self.next], now);
        }
        self.next += 1;
        self.handovers.extend(handover);
    }

    pub(super) fn is_whole(&self) -> bool {
        self.count() == 1
    }

    pub(super) fn is_sent(&self) -> bool {
        self.next == self.count()
    }

    /// About how many bytes of the bundle have been sent. On a session, those that have arrived.
    pub(super) fn bytes_sent(&self) -> usize {
        let (len, parts) = (self.bundle().len(), self.next - self.handovers.len());
        let of_first = self.handovers.front().map_or(0, |it| it.progress());
        len.min(len / self.count() * parts + of_first)
    }

    /// What has become of the parts that sessions have taken, once that is known.
    pub(super) fn ending(&mut self) -> Option<Ending> {
        while let Some(handover) = self.handovers.front() {
            match handover.ending()? {
                Ending::Done => self.handovers.pop_front(),
                other => return Some(other),
            };
        }
        Some(Ending::Done)
    }

    /// Goes back to before whatever the host may just have lost, or to the first part that a
    /// session has not delivered.
    pub(super) fn rewind(&mut self) {
        let ([older, _], _) = self.marks;
        match self.handovers.is_empty() {
            true => (self.next, self.marks.0) = (older, [older; 2]),
            false => self.next -= self.handovers.len(),
        }
        self.withdraw();
    }

    fn restart(&mut self) {
        (self.next, self.marks) = (0, Default::default());
        self.withdraw();
    }

    fn withdraw(&mut self) {
        self.handovers.drain(..).for_each(|it| it.withdraw());
    }
}

/// No session goes on writing a bundle that the agent has dropped, or is to protect afresh.
impl Drop for Datagrams {
    fn drop(&mut self) {
        self.withdraw();
    }
}

#[cfg(test)]
mod tests {
    use bp_safe_bpsec::{BundleBuilder, DtnTime, Timestamp};

    use super::*;

    fn datagrams(flags: u64) -> Datagrams {
        let (from, to) = ("ipn:1.1".parse().unwrap(), "ipn:2.1".parse().unwrap());
        let builder = BundleBuilder::new(from, to, Timestamp::new(DtnTime(1), 0));
        Datagrams::new(builder.flags(flags).build(&[7; 50_000]))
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
            datagrams.sent(Duration::from_millis(500 * datagrams.next as u64), None);
            offset
        });
        datagrams.rewind();
        assert_eq!(next_offset(&mut datagrams, 1400), offsets[6]);
        assert_eq!(next_offset(&mut datagrams, 9000), offsets[6]);
        assert_eq!(next_offset(&mut datagrams, 576), 0);
    }
}
