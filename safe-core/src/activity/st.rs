//! SA Teardown (draft §5.5).

use bp_safe_bpsec::Sai;
use bp_safe_cbor::WriteCbor;

use super::{Conversation, Reply};
use crate::agenda::Change;
use crate::sa::{End, Phase, ReceiveKey, Secondary, Target, Teardown, Work};
use crate::wire::cbor::read_sai;
use crate::wire::fault::Fault;
use crate::wire::message::{ActivityIndex, Data, Item, Items};
use crate::wire::proposal::SAI;
use crate::wire::step::ActivityKind;

/// Private use: keep the receive keys for the retention time.
const RETIRE: Item = Item(-3, "retire");

fn by_peer(kind: Teardown) -> &'static str {
    match kind {
        Teardown::Erase => "the peer tore it down",
        Teardown::Retire => "the peer retired it",
    }
}

/// Whether a teardown would change nothing, so that repeating one does not store the SA again.
fn is_finished(sa: &Secondary, kind: Teardown) -> bool {
    let is_retained = |key: &ReceiveKey| kind == Teardown::Retire && key.released.is_some();
    sa.phase == Phase::Retired && sa.receive.iter().all(is_retained)
}

/// Data that names the secondary or primary SA `sai` or, with `None`, everything.
fn naming(sai: Option<&Sai>, kind: Teardown) -> Data {
    let mut data = Data::default();
    data.put(SAI, |w| match sai {
        Some(sai) => w.identifier(sai.as_bytes()),
        None => w.bool(true),
    });
    if kind == Teardown::Retire {
        data.put(RETIRE, |w| w.bool(true));
    }
    data
}

/// Step 0 of the teardown of a primary SA with all its secondary SAs.
pub(crate) fn primary_teardown(kind: Teardown) -> Data {
    naming(None, kind)
}

impl Conversation<'_, '_> {
    pub(super) fn begin_st(&mut self, target: Target, kind: Teardown) -> ActivityIndex {
        let data = match &target {
            Target::Primary => primary_teardown(kind),
            Target::Secondary(sai) => naming(Some(sai), kind),
        };
        self.begin(ActivityKind::St, &data, Work::Teardown(target))
    }

    pub(super) fn answer_st(&mut self, items: &Items<'_>) -> Result<Reply, Fault> {
        items.labels_up_to(SAI.0)?;
        let named = items.required(SAI, |d| match d.probe().bool() {
            Ok(everything) => everything.then_some(None),
            Err(_) => read_sai(d).map(Some),
        })?;
        let kind = match items.optional(RETIRE, |d| d.bool().ok())? {
            Some(true) => Teardown::Retire,
            _ => Teardown::Erase,
        };
        let (ours, work) = match named {
            Some(sai) if sai != self.primary.peer_sai => {
                (Some(self.close_secondary(&sai, kind)?), Work::Nothing)
            }
            Some(_) => {
                self.close_primary(kind);
                (Some(self.primary.local_sai.clone()), Work::AnsweredTeardown)
            }
            None => {
                self.close_primary(kind);
                self.finish_children(kind);
                (None, Work::AnsweredTeardown)
            }
        };
        Ok(Some((naming(ours.as_ref(), Teardown::Erase), work)))
    }

    pub(super) fn conclude_st(&mut self, target: &Target, index: ActivityIndex) {
        match target {
            Target::Primary => {
                let closing = self.primary.closing;
                self.finish_children(closing.map_or(Teardown::Retire, |closing| closing.kind));
                self.primary.end = Some(End::Answered(index));
            }
            Target::Secondary(sai) => {
                self.resume_if_overtaken(sai);
                // An erasing teardown has erased the keys when it began.
                if let Some(sa) = self.sas.get_mut(sai) {
                    sa.finish(Teardown::Retire, by_peer(Teardown::Retire), self.cx);
                }
            }
        }
    }

    /// Our erasing ST of `sai` has paused its policy at the peer, and the peer's may have paused
    /// it here. If newer SAs serve the policy by now, one side must go on extending their chain.
    /// Every ST is concluded after it arrives, so the side that concludes last is left to do it.
    fn resume_if_overtaken(&mut self, sai: &Sai) {
        let is_erased = |sa: &&Secondary| sa.phase == Phase::Closing(Teardown::Erase);
        let erased = self.sas.get(sai).filter(is_erased);
        let Some(rule) = erased.and_then(|sa| self.cx.plan.rule(&sa.name)) else {
            return;
        };
        let is_successor = |sa: &Secondary| sa.name == rule.name() && sa.is_live() && sa.proven;
        if self.sas.iter().any(is_successor) {
            let change = Change::TeardownOvertaken(rule.fingerprint, self.primary.began);
            self.cx.note(change);
        }
    }

    /// Returns our SAI for the SA.
    fn close_secondary(&mut self, peer_sai: &Sai, kind: Teardown) -> Result<Sai, Fault> {
        let sa = self.sas.named_by_peer(&self.primary.local_sai, peer_sai);
        let sa = sa.ok_or_else(|| Fault::unknown_sa(peer_sai))?;
        let (sai, name) = (sa.local_sai.clone(), sa.name.clone());
        // Neither side proposes the policy again until traffic or an operator asks for it. If our
        // own operator tore the SA down too, that has been seen to, and one may have asked since.
        if kind == Teardown::Erase
            && sa.phase != Phase::Closing(Teardown::Erase)
            && let Some(rule) = self.cx.plan.rule(&name)
        {
            let entry = (sa.slot(self.cx.plan), self.primary.began);
            self.cx
                .note(Change::TornDownByPeer(rule.fingerprint, entry));
        }
        let is_leftover = |sa: &Secondary| {
            kind == Teardown::Erase && sa.name == name && sa.phase == Phase::Retired
        };
        self.sas.update(
            |sa| (sa.local_sai == sai || is_leftover(sa)) && !is_finished(sa, kind),
            |sa| sa.finish(kind, by_peer(kind), self.cx),
        );
        Ok(sai)
    }

    fn close_primary(&mut self, kind: Teardown) {
        if self.primary.is_open() {
            // After a retirement the peer expects us to hold a successor.
            self.cx.intent.wanted = kind == Teardown::Retire;
            let sai = &self.primary.local_sai;
            self.cx.notify_closed(None, sai, by_peer(kind));
        }
        self.primary.close(kind).by_peer = true;
    }

    /// Ends the secondary SAs. An erasure also takes what earlier primary SAs have left behind.
    fn finish_children(&mut self, kind: Teardown) {
        let parent = &self.primary.local_sai;
        let is_leftover = |sa: &Secondary| kind == Teardown::Erase && sa.is_orphan();
        self.sas.update(
            |sa| (sa.is_child_of(parent) || is_leftover(sa)) && !is_finished(sa, kind),
            |sa| sa.finish(kind, by_peer(kind), self.cx),
        );
        if kind == Teardown::Erase {
            self.cx.note(Change::AllTornDownByPeer);
        }
    }
}
