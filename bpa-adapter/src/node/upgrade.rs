//! Held bundles that store format 1 recorded without evidence.

use std::collections::HashMap;

use bp_safe_bpsec::Bundle;
use bp_safe_core::Now;

use super::Node;
use super::queued::HeldRecord;

impl Node {
    /// Gives such bundles their evidence, once the stored SAs are installed.
    ///
    /// Their one-hop protection came off when it verified. A stored SA shows that its policy was in
    /// force, so it vouches for them. Their records are written again, so that no later SA can.
    pub(super) fn upgrade_held(&self, now: Now) {
        let mut by_ends = HashMap::new();
        for (peer, held) in self.hold.lock().lacking_evidence() {
            let queued = &mut held.queued;
            let view = Bundle::parse(&queued.bundle).ok();
            let Some(view) = view.filter(|view| !self.id.contains(view.source())) else {
                continue;
            };
            let ends = (view.source().clone(), view.destination().clone());
            let evidence = (by_ends.entry(ends))
                .or_insert_with_key(|(from, to)| self.plane.presume_received(from, to));
            *queued.history.evidence = evidence.clone();
            let record = HeldRecord::new(now, &held.stage, peer, &held.tag, &queued.bundle);
            let record = record.with(evidence).waited(queued.life.since.waited(now));
            self.journal.write(record.put(&mut queued.receipt));
        }
    }
}
