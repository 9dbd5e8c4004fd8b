//! Lets a bundle that waits, and that the store has, leave memory until its turn comes.

use std::sync::Arc;

use super::Node;
use super::queued::{HeldRecord, Progress, Queued, Receipt};
use super::record;
use crate::error::Discard;
use crate::store::StoreError;

impl Node {
    /// Drops the bytes of a bundle, if its queue is long and its record has the very same bytes.
    pub(crate) fn unload(&self, queued: &mut Queued) {
        let Queued {
            bundle,
            receipt,
            history,
            ..
        } = queued;
        if receipt.unloaded.is_some()
            || !receipt.charge.is_backlog()
            || !receipt.has_record()
            || !self.journal.reads_back()
        {
            return;
        }
        let is_same = |value: Arc<Vec<u8>>| {
            record::decode(&value).is_ok_and(|record: HeldRecord<'_>| record.bundle == &bundle[..])
        };
        if !history.has_original() && self.record_of(receipt).is_ok_and(is_same) {
            receipt.unloaded = Some(std::mem::take(bundle).len());
        }
    }

    /// Undoes [`unload`](Self::unload). If that fails, the record stays for the next run.
    pub(crate) fn load(&self, mut queued: Queued) -> Option<Queued> {
        if queued.receipt.unloaded.take().is_none() {
            return Some(queued);
        }
        let bundle =
            |value: Arc<Vec<u8>>| Ok(record::decode::<HeldRecord<'_>>(&value)?.bundle.into());
        match self.record_of(&queued.receipt).and_then(bundle) {
            Ok(bundle) => Some(Queued { bundle, ..queued }),
            Err(error) => {
                tracing::error!(
                    reason = "store_failed",
                    "{error}; that bundle waits for the next start"
                );
                queued.receipt.report(Progress::Dropped(Discard::Stopped));
                None
            }
        }
    }

    fn record_of(&self, receipt: &Receipt) -> Result<Arc<Vec<u8>>, StoreError> {
        let read = || self.journal.read(&receipt.key()).map(Arc::new);
        receipt.unwritten.upgrade().map_or_else(read, Ok)
    }
}
