//! The evidence for bundles that an agent keeps itself between two stages.
//!
//! Verified protection comes off a bundle, so nothing in its bytes shows that it was there. The
//! ledger remembers it under a hash of the primary block and the payload.

use std::collections::{BTreeMap, HashMap};

use bp_safe_bpsec::{Bundle, Evidence, block_type, remaining_lifetime};
use bp_safe_core::Now;
use bp_safe_crypto::HashAlg;
use minicbor::{Decode, Encode};

use super::Node;
use super::record::{self, Kind, Table};
use crate::queue::Recent;
use crate::store::StoreError;

/// How many bundles may be between their two stages. Past it the oldest is forgotten, and so is
/// refused at its last stage.
const LIMIT: usize = 1 << 20;

/// How many of the latest bundles to pass their last stage may pass it again, as when a link fails.
const REPEATABLE: usize = 1 << 14;

pub(super) type Digest = [u8; 32];

/// What is kept for one bundle, in memory and in the store.
#[derive(Clone, Encode, Decode)]
struct Entry {
    #[cbor(n(0), with = "minicbor::bytes")]
    name: Digest,
    #[cbor(n(1), with = "minicbor::bytes")]
    blocks: Digest,
    /// The end of the bundle's lifetime, in DTN milliseconds, if that is known.
    #[n(2)]
    expires: Option<u64>,
    #[cbor(n(3), with = "minicbor::bytes")]
    evidence: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// By the number of their records, so oldest first.
    entries: BTreeMap<u64, Entry>,
    numbers: HashMap<Digest, u64>,
    /// In memory only.
    finished: Option<Recent<Digest, Entry>>,
}

impl Ledger {
    pub(super) fn restore(table: Table) -> Result<Self, StoreError> {
        let mut ledger = Self::default();
        for (key, value) in table {
            let (number, entry): (_, Entry) = (record::number(&key)?, record::decode(&value)?);
            ledger.numbers.insert(entry.name, number);
            ledger.entries.insert(number, entry);
        }
        Ok(ledger)
    }

    fn remove(&mut self, number: u64) -> Option<Entry> {
        let entry = self.entries.remove(&number)?;
        if self.numbers.get(&entry.name) == Some(&number) {
            self.numbers.remove(&entry.name);
        }
        Some(entry)
    }
}

fn digest(parts: &[&[u8]]) -> Digest {
    let digest = HashAlg::Sha256.digest(parts);
    std::array::from_fn(|index| digest[index])
}

fn name(bundle: &Bundle<'_>) -> Digest {
    digest(&[bundle.primary_block(), bundle.payload()])
}

/// Stands for the other verified blocks, but for those that an agent has to change.
fn verified_blocks(bundle: &Bundle<'_>, evidence: &Evidence) -> Digest {
    use block_type::{BUNDLE_AGE, HOP_COUNT, PAYLOAD, PREVIOUS_NODE};
    let blocks = bundle.blocks().filter(|block| {
        let kind = block.block_type();
        !matches!(kind, PAYLOAD | PREVIOUS_NODE | BUNDLE_AGE | HOP_COUNT)
            && evidence.has_verified(kind)
    });
    blocks.fold(Digest::default(), |earlier, block| {
        digest(&[&earlier, &block.block_type().to_be_bytes(), block.data()])
    })
}

impl Node {
    /// Remembers what a later stage cannot tell from the bundle that the agent is about to get.
    pub(super) fn remember(&self, now: Now, bundle: &[u8], evidence: &Evidence) {
        let view = Bundle::parse(bundle).ok();
        let Some(view) = view.filter(|view| self.plane.needs_evidence(view, evidence)) else {
            return;
        };
        let left = remaining_lifetime(&view, now.dtn).and_then(|it| it.as_millis().try_into().ok());
        let entry = Entry {
            name: name(&view),
            blocks: verified_blocks(&view, evidence),
            expires: now
                .dtn
                .zip(left)
                .map(|(now, left)| now.0.saturating_add(left)),
            evidence: evidence.to_cbor(),
        };
        let (number, value) = (self.journal.next_id(), record::encode(&entry));
        let ledger = &mut *self.ledger.lock();
        let mut stale = Vec::from_iter(ledger.numbers.insert(entry.name, number));
        stale.iter().for_each(|&it| drop(ledger.remove(it)));
        while let Some((&oldest, Entry { expires, .. })) = ledger.entries.first_key_value() {
            if expires.zip(now.dtn).is_none_or(|(end, now)| now.0 <= end) {
                if ledger.entries.len() < LIMIT {
                    break;
                }
                self.counters.add(["evidence", "forgotten"], 1);
                tracing::warn!(
                    reason = "evidence_forgotten",
                    "more than {LIMIT} bundles are between two stages; the oldest will be refused"
                );
            }
            ledger.remove(oldest);
            stale.push(oldest);
        }
        ledger.entries.insert(number, entry);
        self.journal.write(|batch| {
            batch.put(Kind::Evidence.numbered(number), value);
            (stale.into_iter()).for_each(|it| batch.erase(Kind::Evidence.numbered(it)));
        });
    }

    /// What has been remembered of a bundle that the agent brings back, and under which name.
    pub(super) fn recall(&self, bundle: &[u8]) -> Option<(Digest, Evidence)> {
        let is_empty = |it: &Ledger| it.entries.is_empty() && it.finished.is_none();
        if is_empty(&self.ledger.lock()) {
            return None;
        }
        let view = Bundle::parse(bundle).ok()?;
        let name = name(&view);
        let ledger = self.ledger.lock();
        let entry = match ledger.numbers.get(&name) {
            Some(number) => ledger.entries.get(number)?.clone(),
            None => ledger.finished.as_ref()?.get(&name)?.clone(),
        };
        drop(ledger);
        let evidence = Evidence::from_cbor(&entry.evidence)?;
        (entry.blocks == verified_blocks(&view, &evidence)).then_some((name, evidence))
    }

    /// Erases the record of a bundle that the agent has no need to bring back.
    pub(super) fn forget(&self, name: Option<Digest>) {
        let Some(name) = name else {
            return;
        };
        let ledger = &mut *self.ledger.lock();
        if let Some(&number) = ledger.numbers.get(&name)
            && let Some(entry) = ledger.remove(number)
        {
            (ledger
                .finished
                .get_or_insert_with(|| Recent::new(REPEATABLE)))
            .insert(name, entry);
            (self.journal).write(|batch| batch.erase(Kind::Evidence.numbered(number)));
        }
    }
}
