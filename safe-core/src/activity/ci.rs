//! Capability Indication (draft §5.2).

use bp_safe_bpsec::Sai;
use bp_safe_cbor::WriteCbor;

use super::{Conversation, Reply, Setback, Work};
use crate::config::Capabilities;
use crate::event::ActivityKind;
use crate::wire::cbor::{read_array, read_nonempty, read_sai};
use crate::wire::fault::Fault;
use crate::wire::message::{Data, Item, Items};

const CAS: Item = Item(1, "CAS");
const ESS: Item = Item(2, "ESS");
const BCS: Item = Item(3, "BCS");
/// Private use: the sender's other primary SAs with this peer.
const OTHER_PRIMARIES: Item = Item(-1, "list of primary SAs");

/// The CAS that every implementation supports (§6.2).
const LEAST_CAS: u16 = 2;

/// What the peer has announced. A list that it left out restricts nothing.
#[derive(Clone, Debug)]
pub(crate) struct PeerCapabilities {
    pub(crate) concurrent_activities: u16,
    pub(crate) schemes: Option<Vec<u64>>,
    pub(crate) contexts: Option<Vec<i64>>,
}

impl Default for PeerCapabilities {
    fn default() -> Self {
        Self {
            concurrent_activities: LEAST_CAS,
            schemes: None,
            contexts: None,
        }
    }
}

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

    pub(super) fn conclude_ci(&mut self, answer: Result<&Items<'_>, Setback>) -> Option<Setback> {
        self.primary.announced = true;
        let setback = answer
            .and_then(|items| self.learn(items).map_err(Setback::Unacceptable))
            .err()?;
        // SAs can still be negotiated, one at a time.
        self.primary.capabilities.get_or_insert_default();
        self.cx.fail(setback.failure(ActivityKind::Ci, None));
        Some(setback)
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
