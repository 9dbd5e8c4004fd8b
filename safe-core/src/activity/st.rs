//! SA Teardown (draft §5.5).

use bp_safe_bpsec::Sai;
use bp_safe_cbor::WriteCbor;

use super::{Asked, Conversation, Reply, Slot, Target, Work};
use crate::event::{ActivityKind, Notice};
use crate::sa::{Closing, End, Manner, Parent, Phase, ReceiveKey, Secondary};
use crate::wire::cbor::read_sai;
use crate::wire::fault::Fault;
use crate::wire::message::{ActivityIndex, Data, Item, Items};
use crate::wire::proposal::SAI;

/// Private use: keep the receive keys for the retention time.
const RETIRE: Item = Item(-3, "retire");

fn by_peer(manner: Manner) -> &'static str {
    match manner {
        Manner::Erase => "the peer tore it down",
        Manner::Retire => "the peer retired it",
    }
}

/// Whether a teardown would change nothing, so that repeating one does not store the SA again.
fn is_finished(sa: &Secondary, manner: Manner) -> bool {
    let is_retained = |key: &ReceiveKey| manner == Manner::Retire && key.released.is_some();
    sa.phase == Phase::Retired && sa.receive.iter().all(is_retained)
}

/// Data that names the secondary or primary SA `sai` or, with `None`, everything.
fn naming(sai: Option<&Sai>, manner: Manner) -> Data {
    let mut data = Data::default();
    data.put(SAI, |w| match sai {
        Some(sai) => w.identifier(sai.as_bytes()),
        None => w.bool(true),
    });
    if manner == Manner::Retire {
        data.put(RETIRE, |w| w.bool(true));
    }
    data
}

/// Step 0 of the teardown of a primary SA with all its secondary SAs.
pub(crate) fn primary_teardown(manner: Manner) -> Data {
    naming(None, manner)
}

impl Conversation<'_, '_> {
    pub(super) fn begin_st(&mut self, target: Target, manner: Manner) -> ActivityIndex {
        let data = match &target {
            Target::Primary => primary_teardown(manner),
            Target::Secondary(sai) => naming(Some(sai), manner),
        };
        self.begin(ActivityKind::St, &data, Work::Teardown(target))
    }

    pub(super) fn answer_st(&mut self, items: &Items<'_>) -> Result<Reply, Fault> {
        items.labels_up_to(SAI.0)?;
        let named = items.required(SAI, |d| match d.probe().bool() {
            Ok(everything) => everything.then_some(None),
            Err(_) => read_sai(d).map(Some),
        })?;
        let retires = items.optional(RETIRE, |d| d.bool().ok())? == Some(true);
        let manner = if retires {
            Manner::Retire
        } else {
            Manner::Erase
        };
        let (ours, work) = match named {
            Some(sai) if sai != self.primary.peer_sai => {
                (Some(self.close_secondary(&sai, manner)?), Work::Nothing)
            }
            Some(_) => {
                self.close_primary(manner);
                (Some(self.primary.local_sai.clone()), Work::Farewell)
            }
            None => {
                self.close_primary(manner);
                self.finish_children(manner);
                (None, Work::Farewell)
            }
        };
        Ok(Some((naming(ours.as_ref(), Manner::Erase), work)))
    }

    pub(super) fn conclude_st(&mut self, target: &Target, index: ActivityIndex) {
        match target {
            Target::Primary => {
                self.finish_children(
                    self.primary
                        .closing
                        .map_or(Manner::Retire, |closing| closing.manner),
                );
                self.primary.end = Some(End::Answered(index));
            }
            Target::Secondary(sai) => {
                self.resume_if_overtaken(sai);
                // An erasing teardown has erased the keys when it began.
                if let Some(sa) = self.sas.get_mut(sai) {
                    sa.finish(Manner::Retire, by_peer(Manner::Retire), self.cx);
                }
            }
        }
    }

    /// Our erasing ST of `sai` has paused its policy at the peer, and the peer's may have paused
    /// it here. If newer SAs serve the policy by now, one side must go on extending their chain.
    /// Every ST is concluded after it arrives, so the side that concludes last is left to do it.
    fn resume_if_overtaken(&mut self, sai: &Sai) {
        let is_erased = |sa: &&Secondary| sa.phase == Phase::Closing(Manner::Erase);
        let erased = self.sas.get(sai).filter(is_erased);
        let Some(rule) = erased.and_then(|sa| self.cx.plan.rule(&sa.name)) else {
            return;
        };
        let is_successor = |sa: &Secondary| sa.name == rule.name() && sa.is_live() && sa.proven;
        if self.sas.iter().any(is_successor) {
            self.cx.intent.paused.remove(&rule.fingerprint);
            self.primary
                .asked
                .extract_if(Slot::all(rule.fingerprint), |_, asked| {
                    asked.rests_until().is_some()
                })
                .for_each(drop);
        }
    }

    /// Returns our SAI for the SA.
    fn close_secondary(&mut self, peer_sai: &Sai, manner: Manner) -> Result<Sai, Fault> {
        let sa = self.sas.named_by_peer(&self.primary.local_sai, peer_sai);
        let sa = sa.ok_or_else(|| Fault::unknown_sa(peer_sai))?;
        let (sai, name) = (sa.local_sai.clone(), sa.name.clone());
        // Neither side proposes the policy again until traffic or an operator asks for it. If our
        // own operator tore the SA down too, that has been seen to, and one may have asked since.
        if manner == Manner::Erase && sa.phase != Phase::Closing(Manner::Erase) {
            let slot = Slot::of(sa, self.cx.plan);
            if self.rule_of(&name, slot).is_some() {
                self.primary
                    .asked
                    .entry(slot)
                    .or_insert(Asked::Done(self.cx.clock.link));
            }
            self.cx
                .intent
                .paused
                .extend(self.cx.plan.rule(&name).map(|rule| rule.fingerprint));
        }
        let is_remnant = |sa: &Secondary| {
            manner == Manner::Erase && sa.name == name && sa.phase == Phase::Retired
        };
        self.sas.update(
            |sa| (sa.local_sai == sai || is_remnant(sa)) && !is_finished(sa, manner),
            |sa| sa.finish(manner, by_peer(manner), self.cx),
        );
        Ok(sai)
    }

    fn close_primary(&mut self, manner: Manner) {
        if self.primary.is_open() {
            // After a retirement the peer expects us to hold a successor.
            self.cx.intent.wanted = manner == Manner::Retire;
            self.cx.notify(Notice::Closed {
                name: None,
                sai: self.primary.local_sai.clone(),
                reason: by_peer(manner),
            });
        }
        let begun = Closing {
            manner,
            by_peer: true,
            own: None,
        };
        self.primary.closing.get_or_insert(begun).by_peer = true;
    }

    /// Ends the secondary SAs. An erasure also takes what earlier primary SAs have left behind.
    fn finish_children(&mut self, manner: Manner) {
        let parent = &self.primary.local_sai;
        let is_remnant =
            |sa: &Secondary| manner == Manner::Erase && matches!(sa.parent, Parent::Lost(_));
        self.sas.update(
            |sa| (sa.is_child_of(parent) || is_remnant(sa)) && !is_finished(sa, manner),
            |sa| sa.finish(manner, by_peer(manner), self.cx),
        );
        if manner == Manner::Erase {
            self.cx.intent.paused.clear();
        }
    }
}
