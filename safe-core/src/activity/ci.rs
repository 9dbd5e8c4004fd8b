//! Capability Indication (draft §5.2).

use bp_safe_bpsec::Sai;
use bp_safe_cbor::WriteCbor;

use super::{Conversation, Refusal, Reply};
use crate::config::Capabilities;
use crate::sa::{LEAST_CAS, PeerCapabilities, Work};
use crate::wire::cbor::{read_array, read_nonempty, read_sai};
use crate::wire::fault::Fault;
use crate::wire::message::{Data, Item, Items};
use crate::wire::step::ActivityKind;

const CAS: Item = Item(1, "CAS");
const ESS: Item = Item(2, "ESS");
const BCS: Item = Item(3, "BCS");
/// Private use: the sender's other primary SAs with this peer.
const OTHER_PRIMARIES: Item = Item(-1, "list of primary SAs");

/// Our data for step 0 or 1.
pub(crate) fn announcement(capabilities: &Capabilities, other_primaries: &[Sai]) -> Data {
    let mut data = Data::default();
    data.put(CAS, |w| w.uint(capabilities.concurrent_activities.into()));
    data.put(ESS, |w| {
        w.list(&capabilities.schemes, |w, scheme| w.uint(*scheme))
    });
    data.put(BCS, |w| {
        w.list(&capabilities.contexts, |w, context| w.int(*context))
    });
    if !other_primaries.is_empty() {
        data.put(OTHER_PRIMARIES, |w| {
            w.list(other_primaries, |w, sai| w.identifier(sai.as_bytes()))
        });
    }
    data
}

impl Conversation<'_, '_> {
    /// Starts a CI: the one that the IA responder should have started, or a probe.
    pub(super) fn begin_ci(&mut self) {
        let data = announcement(&self.cx.config().capabilities, &self.others);
        self.begin(ActivityKind::Ci, &data, Work::Capabilities);
    }

    pub(super) fn answer_ci(&mut self, items: &Items<'_>) -> Result<Reply, Fault> {
        self.learn(items)?;
        let data = announcement(&self.cx.config().capabilities, &self.others);
        Ok(Some((data, Work::Capabilities)))
    }

    pub(super) fn conclude_ci(&mut self, answer: Result<&Items<'_>, Refusal>) -> Option<Refusal> {
        self.primary.announced = true;
        let refusal = answer
            .and_then(|items| self.learn(items).map_err(Refusal::ByUs))
            .err()?;
        // SAs can still be negotiated, one at a time.
        self.primary.capabilities.get_or_insert_default();
        self.cx.fail(refusal.failure(ActivityKind::Ci, None));
        Some(refusal)
    }

    fn learn(&mut self, items: &Items<'_>) -> Result<(), Fault> {
        items.labels_up_to(BCS.0)?;
        let cas = items.optional(CAS, |d| {
            d.u16().ok().filter(|cas| (LEAST_CAS..=1024).contains(cas))
        })?;
        let capabilities = PeerCapabilities {
            concurrent_activities: cas.unwrap_or(LEAST_CAS),
            schemes: items.optional(ESS, |d| read_nonempty(d, |d| d.u64().ok()))?,
            contexts: items.optional(BCS, |d| read_nonempty(d, |d| d.i16().ok().map(i64::from)))?,
        };
        let holds = items.optional(OTHER_PRIMARIES, |d| read_array(d, read_sai))?;
        self.peer_holds = Some(holds.unwrap_or_default());
        self.primary.capabilities = Some(capabilities);
        Ok(())
    }
}
