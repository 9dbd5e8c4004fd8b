//! Joins fragments in bounded memory.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::extents::Extents;
use super::primary::PrimaryParts;
use super::{PayloadFrame, position};
use crate::bundle::{BEGIN, END};
use crate::{Buffer, Bundle, BundleError, remaining_lifetime};

/// What one unfinished bundle costs beyond its bytes: four trees, and the first node of a fifth.
const BUNDLE_OVERHEAD: usize = 1024;

/// Why a fragment is not kept.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReassemblyError {
    /// The fragment contradicts itself.
    #[error("malformed fragment {0}")]
    Malformed(#[from] BundleError),
    /// Fragments of different anonymous bundles cannot be told apart.
    #[error("the fragment has a null source")]
    Anonymous,
    /// The whole payload would be longer than [`Reassembler::MAX_PAYLOAD`].
    #[error("the fragment is of a payload of {0} bytes, past the limit of 64 MiB")]
    TooLarge(u64),
    /// This bundle's fragments alone are past the memory limit, and have been dropped.
    #[error("the fragments of one bundle need more than the {0} bytes set aside for reassembly")]
    OutOfMemory(usize),
}

impl ReassemblyError {
    /// A stable name for counters.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Malformed(_) | Self::Anonymous => "bad_fragment",
            Self::TooLarge(_) | Self::OutOfMemory(_) => "too_large",
        }
    }
}

/// Joins fragments that come in any order, with overlaps and repeats.
///
/// Fragments cannot be verified, so none is trusted:
/// - Memory is charged for bytes received, never for a stated length. When it runs out, the bundle
///   that has gone longest without new bytes is dropped.
/// - Where fragments disagree, the first two versions are kept and both come out.
/// - A finished bundle is forgotten. If it fails to verify, the next copy starts afresh.
pub struct Reassembler {
    bundles: BTreeMap<Arc<Identity>, Unfinished>,
    /// By [`Unfinished::progress`].
    by_progress: BTreeMap<u64, Arc<Identity>>,
    by_deadline: BTreeSet<(Duration, Arc<Identity>)>,
    ticks: u64,
    memory: usize,
    memory_limit: usize,
    evicted: u64,
}

/// What the fragments of one bundle share. It is more than the source and timestamp, so that a
/// forged length or destination cannot spoil the real bundle.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Identity {
    total_len: usize,
    primary: PrimaryParts,
}

/// What the fragment at offset zero adds.
#[derive(PartialEq)]
struct Head {
    extensions: Box<[u8]>,
    frame: PayloadFrame,
}

#[derive(Default)]
struct Unfinished {
    /// The first, and at most one that differs from it.
    heads: Vec<Head>,
    payload: Extents,
    /// Fragments that disagree with `payload`.
    conflicting: Extents,
    deadline: Duration,
    /// The tick at which it last grew.
    progress: u64,
}

impl Reassembler {
    /// The longest payload: 64 MiB, and room for the tags that encryption appends.
    pub const MAX_PAYLOAD: usize = (64 << 20) + 1024;
    /// A memory limit that holds three of the longest payloads at once.
    pub const DEFAULT_MEMORY: usize = 256 << 20;
    /// The longest that fragments are kept, whatever lifetime they state.
    pub const MAX_WAIT: Duration = Duration::from_secs(30 * 24 * 60 * 60);

    /// Holds at most `memory_limit` bytes of unfinished bundles, bookkeeping included.
    pub fn new(memory_limit: usize) -> Self {
        Self {
            bundles: BTreeMap::new(),
            by_progress: BTreeMap::new(),
            by_deadline: BTreeSet::new(),
            ticks: 0,
            memory: 0,
            memory_limit,
            evicted: 0,
        }
    }

    /// Takes a fragment, and returns the bundle that it completes, if any. If fragments disagreed
    /// there are two versions: try each. A bundle that is no fragment completes itself.
    ///
    /// `now` is on any monotonic scale.
    pub fn insert(
        &mut self,
        fragment: &Bundle<'_>,
        now: Duration,
    ) -> Result<Vec<Buffer>, ReassemblyError> {
        if fragment.fragment().is_none() {
            return Ok(vec![fragment.as_bytes().into()]);
        }
        let position = position(fragment)?;
        // Only the first fragment's extension blocks are kept.
        if position.offset == 0
            && let Some(renumbered) = fragment.renumbered()
        {
            return self.insert(&Bundle::parse(&renumbered)?, now);
        }
        if position.total_len > Self::MAX_PAYLOAD as u64 {
            return Err(ReassemblyError::TooLarge(position.total_len));
        }
        if fragment.source().is_null() {
            return Err(ReassemblyError::Anonymous);
        }
        let identity = Identity {
            total_len: position.total_len as usize,
            primary: PrimaryParts::of(fragment)?,
        };
        let (identity, mut bundle) = self.take(&identity).unwrap_or_else(|| {
            let lifetime = Duration::from_millis(fragment.lifetime());
            let wait = remaining_lifetime(fragment, None).unwrap_or(lifetime);
            let deadline = now.saturating_add(wait.min(Self::MAX_WAIT));
            (
                Arc::new(identity),
                Unfinished {
                    deadline,
                    ..Unfinished::default()
                },
            )
        });

        let before = bundle.memory(&identity);
        bundle.add(fragment, position.offset as usize);
        if bundle.payload.len() == identity.total_len && !bundle.heads.is_empty() {
            return Ok(bundle.finish(&identity));
        }
        let memory = bundle.memory(&identity);
        if memory > self.memory_limit {
            return Err(ReassemblyError::OutOfMemory(self.memory_limit));
        }
        while self.memory + memory > self.memory_limit
            && let Some((_, stalest)) = self.by_progress.pop_first()
        {
            self.take(&stalest);
            self.evicted += 1;
        }
        if memory > before || bundle.progress == 0 {
            self.ticks += 1;
            bundle.progress = self.ticks;
        }
        self.memory += memory;
        self.by_progress
            .insert(bundle.progress, Arc::clone(&identity));
        self.by_deadline
            .insert((bundle.deadline, Arc::clone(&identity)));
        self.bundles.insert(identity, bundle);
        Ok(Vec::new())
    }

    /// Drops what has come of the bundle to which `fragment` belongs.
    pub fn forget(&mut self, fragment: &Bundle<'_>) {
        if let (Ok(position), Ok(primary)) = (position(fragment), PrimaryParts::of(fragment))
            && let Ok(total_len) = position.total_len.try_into()
        {
            self.take(&Identity { total_len, primary });
        }
    }

    /// Drops the bundles whose lifetime has passed since their first fragment came, and counts them.
    pub fn expire(&mut self, now: Duration) -> usize {
        let before = self.len();
        while self.next_expiry().is_some_and(|deadline| deadline <= now)
            && let Some((_, identity)) = self.by_deadline.pop_first()
        {
            self.take(&identity);
        }
        before - self.len()
    }

    /// When [`Self::expire`] next has work.
    pub fn next_expiry(&self) -> Option<Duration> {
        self.by_deadline.first().map(|(deadline, _)| *deadline)
    }

    /// The number of unfinished bundles.
    pub fn len(&self) -> usize {
        self.bundles.len()
    }

    /// Whether no bundle is unfinished.
    pub fn is_empty(&self) -> bool {
        self.bundles.is_empty()
    }

    /// The bytes charged against the limit.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// How many unfinished bundles have been dropped to make room for others.
    pub fn evicted(&self) -> u64 {
        self.evicted
    }

    /// Removes a bundle from every table.
    fn take(&mut self, identity: &Identity) -> Option<(Arc<Identity>, Unfinished)> {
        let (identity, bundle) = self.bundles.remove_entry(identity)?;
        self.by_progress.remove(&bundle.progress);
        self.by_deadline
            .remove(&(bundle.deadline, Arc::clone(&identity)));
        self.memory -= bundle.memory(&identity);
        Some((identity, bundle))
    }
}

/// Leaves out the payloads, which may be plaintext.
impl fmt::Debug for Reassembler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Reassembler({} bundles, {} bytes)",
            self.len(),
            self.memory
        )
    }
}

impl Unfinished {
    fn memory(&self, identity: &Identity) -> usize {
        let heads: usize = self.heads.iter().map(|head| head.extensions.len()).sum();
        BUNDLE_OVERHEAD
            + identity.primary.len()
            + heads
            + self.payload.memory()
            + self.conflicting.memory()
    }

    fn add(&mut self, fragment: &Bundle<'_>, offset: usize) {
        if offset == 0 && self.heads.len() < 2 {
            let (frame, extensions) = PayloadFrame::of(fragment);
            let head = Head {
                extensions: fragment.as_bytes()[extensions].into(),
                frame,
            };
            if !self.heads.contains(&head) {
                self.heads.push(head);
            }
        }
        if !self.payload.add(offset, fragment.payload()) {
            self.conflicting.add(offset, fragment.payload());
        }
    }

    /// The version that came first, then the one that disagreed with it, if any.
    fn finish(&self, identity: &Identity) -> Vec<Buffer> {
        let disputed = self.heads.len() > 1 || self.conflicting.len() > 0;
        let first = self
            .heads
            .first()
            .map(|head| self.join(identity, head, &Extents::default()));
        let second = self.heads.last().filter(|_| disputed);
        first
            .into_iter()
            .chain(second.map(|head| self.join(identity, head, &self.conflicting)))
            .collect()
    }

    fn join(&self, identity: &Identity, head: &Head, patches: &Extents) -> Buffer {
        let PayloadFrame { header, crc } = head.frame;
        let mut front = vec![BEGIN];
        identity.primary.write(&mut front, None);
        front.extend_from_slice(&head.extensions);
        let block_start = front.len();
        header.begin_block(&mut front, crc, identity.total_len);
        let mut back = Vec::new();
        crc.reserve(&mut back);
        back.push(END);

        let pieces = self.payload.iter().map(|(_, piece)| piece);
        let parts: Vec<&[u8]> = [&front[..]]
            .into_iter()
            .chain(pieces)
            .chain([&back[..]])
            .collect();
        let mut bundle = Buffer::default();
        bundle.fill_from_parts(&parts);
        for (offset, patch) in patches.iter() {
            bundle[front.len() + offset..][..patch.len()].copy_from_slice(patch);
        }
        let block_end = bundle.len() - 1;
        crc.fill(&mut bundle[block_start..block_end]);
        bundle
    }
}
