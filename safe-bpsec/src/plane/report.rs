//! What the data plane tells others: feedback for the control plane, and counters.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use foldhash::HashMap;

use super::Verdict;
use super::keys::lock;
use crate::refusal::LABELS;
use crate::{Feedback, Refusal, Usage};

/// The most `NeedSa` and `UnknownKey` that wait to be taken. Later ones are dropped, and come
/// again with the next bundle.
const MAX_HINTS: usize = 1 << 16;
/// The most feedback of all kinds. Each key has at most one item waiting.
const MAX_FEEDBACK: usize = 1 << 20;

#[derive(Default)]
pub(super) struct FeedbackQueue {
    queue: Mutex<Queue>,
    is_filled: AtomicBool,
}

#[derive(Default)]
struct Queue {
    items: Vec<Feedback>,
    /// The place of each item, by what it is about.
    places: HashMap<Feedback, usize>,
    hints: usize,
}

impl FeedbackQueue {
    /// Queues `feedback`, in place of any earlier item about the same thing.
    #[cold]
    pub(super) fn push(&self, feedback: Feedback) {
        let mut subject = feedback.clone();
        match &mut subject {
            Feedback::Used { usage, .. } => *usage = Usage::default(),
            Feedback::NeedSa { time, .. } => *time = None,
            _ => {}
        }
        let is_hint = matches!(
            feedback,
            Feedback::NeedSa { .. } | Feedback::UnknownKey { .. }
        );
        let queue = &mut *lock(&self.queue);
        if let Some(&place) = queue.places.get(&subject) {
            match (&mut queue.items[place], feedback) {
                (Feedback::NeedSa { time: held, .. }, Feedback::NeedSa { time, .. }) => {
                    *held = time.min(*held)
                }
                (held, feedback) => *held = feedback,
            }
        } else if queue.items.len() < MAX_FEEDBACK && !(is_hint && queue.hints == MAX_HINTS) {
            queue.places.insert(subject, queue.items.len());
            queue.items.push(feedback);
            queue.hints += usize::from(is_hint);
            self.is_filled.store(true, Ordering::Release);
        }
    }

    pub(super) fn is_filled(&self) -> bool {
        self.is_filled.load(Ordering::Acquire)
    }

    pub(super) fn take(&self) -> Vec<Feedback> {
        let mut queue = lock(&self.queue);
        self.is_filled.store(false, Ordering::Release);
        std::mem::take(&mut *queue).items
    }
}

const VERDICTS: [&str; 3] = ["protected", "accepted", "exported"];
const COUNTERS: usize = VERDICTS.len() + LABELS.len();
/// Threads beyond this many share their counters' cache lines.
pub(super) const SHARDS: usize = 16;

/// Which copy of a counter this thread uses.
#[inline]
pub(super) fn shard() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARDS);
    SHARD.with(|shard| *shard)
}

/// A count for each outcome. Each thread adds to a copy of its own.
pub(super) struct Counters(Box<[CachePadded<[AtomicU64; COUNTERS]>]>);

impl Default for Counters {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| CachePadded::default()).collect())
    }
}

impl Counters {
    #[inline]
    pub(super) fn count(&self, outcome: &Result<Verdict, Refusal>) {
        let index = match outcome {
            Ok(Verdict::Protected { .. }) => 0,
            Ok(Verdict::Accepted { .. }) => 1,
            Ok(Verdict::Exported) => 2,
            Ok(Verdict::Uncovered) => return,
            Err(refusal) => VERDICTS.len() + refusal.index(),
        };
        self.0[shard()][index].fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn read(&self) -> Vec<(&'static str, u64)> {
        let total = |index: usize| {
            self.0
                .iter()
                .map(|shard| shard[index].load(Ordering::Relaxed))
                .sum()
        };
        VERDICTS
            .into_iter()
            .chain(LABELS)
            .enumerate()
            .map(|(index, label)| (label, total(index)))
            .collect()
    }
}
