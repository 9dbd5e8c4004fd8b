//! The records of the bundles that a gateway has verified, and that wait for its agent.

use std::sync::Arc;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Now;

use super::Node;
use super::history::ForAgent;
use super::journal::Batch;
use super::queued::{HeldRecord, Life, Queued, Receipt, Staged, Storage};
use super::record::{self, Kind, Records};
use super::stage::Stage;
use crate::error::Discard;
use crate::queue::Charge;
use crate::store::StoreError;

impl Node {
    /// Gives such a bundle a receipt and a record, which is written together with what `also` notes.
    pub(crate) fn keep_for_agent(
        &self,
        now: Now,
        peer: &NodeId,
        staged: Staged,
        charge: Charge,
        also: impl FnOnce(&mut Batch),
    ) -> Result<Queued, Discard> {
        let Staged {
            bundle,
            history,
            storage,
        } = staged;
        let view = bundle
            .parse()
            .map_err(|error| self.discard(error.into(), &bundle));
        let life = Life::of(&view?, now);
        let is_durable = !matches!(storage, Storage::Unverified)
            || self.write_limit.lock().allow(now, peer, bundle.len());
        let stage = match history.for_agent {
            Some(ForAgent::Delivered) => Stage::Deliver,
            _ => Stage::Receive(None),
        };
        let record = HeldRecord::new(now, &stage, peer, &[], &bundle).with(&history.evidence);
        let journal = is_durable.then(|| Arc::clone(&self.journal));
        let mut receipt =
            Receipt::new(self.journal.next_id(), charge, journal).of_kind(Kind::ForAgent);
        let put = is_durable.then(|| record.put(&mut receipt));
        self.journal.write(|batch| {
            also(batch);
            put.into_iter().for_each(|put| put(batch));
        });
        Ok(Queued {
            bundle,
            life,
            receipt,
            history,
        })
    }

    /// Reads those records, in the order in which their bundles came.
    pub(crate) fn restore_for_agent(
        &self,
        now: Now,
        records: &mut Records,
    ) -> Result<Vec<Queued>, StoreError> {
        let restore = |stored: Result<(u64, Vec<u8>, bool), StoreError>| {
            let (id, value, reads_back) = stored?;
            let record: HeldRecord<'_> = record::decode(&value)?;
            let (for_agent, budget) = match record.stage()? {
                Stage::Deliver => (ForAgent::Delivered, &self.budgets.undelivered),
                _ => (ForAgent::InTransit, &self.budgets.transit),
            };
            let charge = budget.charge_past_limit(&record.peer()?, record.bundle.len());
            let journal = Some(Arc::clone(&self.journal));
            let receipt = Receipt::new(id, charge, journal).of_kind(Kind::ForAgent);
            let mut queued = record.queued(now, receipt, reads_back)?;
            queued.history.for_agent = Some(for_agent);
            Ok(queued)
        };
        let stored = records.take_bundles(Kind::ForAgent, &self.journal);
        stored.map(restore).collect()
    }
}
