//! The evidence for bundles that an agent keeps itself between two stages.
//!
//! Verified protection comes off a bundle, so nothing in its bytes shows that it was there. The
//! ledger remembers it under a hash of the primary block and the payload.

use bp_safe_bpsec::{Bundle, Evidence, block_type};
use bp_safe_crypto::HashAlg;

use super::Node;
use crate::queue::Recent;

/// How many of the latest bundles are remembered.
const LIMIT: usize = 1 << 18;

type Digest = [u8; 32];

#[derive(Default)]
pub(super) struct Ledger(Option<Recent<Digest, (Evidence, Digest)>>);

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
    pub(super) fn remember(&self, bundle: &[u8], evidence: &Evidence) {
        if let Ok(view) = Bundle::parse(bundle)
            && self.plane.needs_evidence(&view, evidence)
        {
            let entry = (evidence.clone(), verified_blocks(&view, evidence));
            let name = name(&view);
            let ledger = &mut self.ledger.lock().0;
            (ledger.get_or_insert_with(|| Recent::new(LIMIT))).insert(name, entry);
        }
    }

    /// What has been remembered of a bundle that the agent brings back.
    pub(super) fn recall(&self, bundle: &[u8]) -> Option<Evidence> {
        self.ledger.lock().0.as_ref()?;
        let view = Bundle::parse(bundle).ok()?;
        let name = name(&view);
        let (evidence, blocks) = self.ledger.lock().0.as_ref()?.get(&name)?.clone();
        (blocks == verified_blocks(&view, &evidence)).then_some(evidence)
    }
}
