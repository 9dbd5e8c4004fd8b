//! SA Rekey (draft §5.4), and the make-before-break that it shares with SA Creation.

use bp_safe_bpsec::{Generation, Sai};
use bp_safe_cbor::WriteCbor;
use bp_safe_edhoc::Role;

use super::{Conversation, Refusal, Reply};
use crate::agenda::Change;
use crate::context::Goal;
use crate::sa::{Activity, PrimaryKeys, Rekey, Side, Target, Teardown, Work};
use crate::schedule::Exchange;
use crate::wire::fault::Fault;
use crate::wire::message::Items;
use crate::wire::proposal::{GENERATION, Share, read_generation};
use crate::wire::step::ActivityKind;

const LAST_LABEL: i16 = 3;

impl Conversation<'_, '_> {
    pub(super) fn begin_sr(&mut self, target: Target, generation: Generation) {
        let (share, key) = match self.first_share(self.local_sai(&target)) {
            Ok(drawn) => drawn,
            Err(fault) => {
                let failure = Refusal::ByUs(fault).failure(ActivityKind::Sr, None);
                return self.cx.fail(failure);
            }
        };
        let mut data = share.encode();
        data.put(GENERATION, |w| w.uint(generation.0.into()));
        let rekey = Rekey {
            target,
            generation,
            share: Share { ake: None, ..share },
            key,
            is_fresh: true,
        };
        self.begin(ActivityKind::Sr, &data, Work::Rekey(rekey));
    }

    pub(super) fn answer_sr(&mut self, items: &Items<'_>) -> Result<Reply, Fault> {
        items.labels_up_to(LAST_LABEL)?;
        let theirs = Share::decode(items)?;
        let named = read_generation(items)?;
        let (target, newest) = self
            .rekeyable(&theirs.sai)
            .ok_or_else(|| Fault::unknown_sa(&theirs.sai))?;
        if named > Some(newest) {
            self.primary.replace_if_restored();
        }
        if named.is_some_and(|named| named != newest) {
            return Err(Fault::collision("that generation is not the current one"));
        }
        self.peer_uses(&target, newest);
        let crosses = |own: &Activity| matches!(&own.work, Work::Rekey(r) if r.target == target);
        let activities = &self.primary.activities;
        if self.primary.role == Role::Initiator && activities.iter(Side::Own).any(crosses) {
            return Err(Fault::collision("the IA initiator's rekey goes first"));
        }
        let mut ours = self.share(self.local_sai(&target));
        let exchange = self.answer_share(&mut ours, &theirs)?;
        let generation = self.add_generation(&target, newest, &exchange, true)?;
        Ok(Some((ours.encode(), Work::Proof(target, generation))))
    }

    pub(super) fn conclude_sr(
        &mut self,
        rekey: &Rekey,
        answer: Result<&Items<'_>, Refusal>,
    ) -> Option<Refusal> {
        let refusal = answer
            .and_then(|items| self.adopt(rekey, items).map_err(Refusal::ByUs))
            .err()?;
        let code = refusal.fault().code;
        // The peer's own rekey or teardown is on its way, unless the refusal is a real one.
        let expected = matches!(code, Fault::COLLISION | Fault::UNKNOWN_SA);
        let pause = match code {
            Fault::COLLISION => 2 * self.cx.plan.timeout,
            _ => self.cx.plan.patience_span(),
        };
        let after = self.cx.clock.now.plus(pause);
        let mut name = None;
        match &rekey.target {
            Target::Primary if self.primary.newest() == rekey.generation => {
                self.primary.rekey_after = after;
                if expected {
                    self.primary.replace_if_restored();
                }
            }
            Target::Primary => {}
            Target::Secondary(sai) => {
                let sa = self.sas.get_mut(sai)?;
                name = Some(sa.name.clone());
                if sa.generation == rekey.generation {
                    sa.rekey_after = after;
                    if expected && sa.is_live() {
                        self.primary.replace_if_restored();
                    }
                }
                if code == Fault::UNKNOWN_SA && sa.is_live() {
                    sa.finish(Teardown::Retire, "the peer no longer holds it", self.cx);
                    let entry = (sa.slot(self.cx.plan), self.primary.began);
                    self.cx.note(Change::Lost(entry));
                }
            }
        }
        if !expected {
            let sai = self.local_sai(&rekey.target);
            let failure = refusal.failure(ActivityKind::Sr, name.as_deref());
            let waits = |goal: &Goal| matches!(goal, Goal::Rekey(sas) if sas.contains_key(&sai));
            self.cx.fail_requests(failure, waits);
        }
        Some(refusal)
    }

    fn adopt(&mut self, rekey: &Rekey, items: &Items<'_>) -> Result<(), Fault> {
        items.labels_up_to(LAST_LABEL)?;
        let theirs = Share::decode(items)?;
        let (peer_sai, newest) = match &rekey.target {
            Target::Primary => (&self.primary.peer_sai, self.primary.newest()),
            Target::Secondary(sai) => match self.sas.get(sai).filter(|sa| sa.prk.is_some()) {
                Some(sa) => (&sa.peer_sai, sa.generation),
                // A teardown has overtaken this answer.
                None => return Ok(()),
            },
        };
        if theirs.sai != *peer_sai {
            return Err(Fault::mismatch("SAI", &theirs.sai, peer_sai));
        }
        if newest != rekey.generation {
            return Err(Fault::collision("another rekey came first"));
        }
        // The peer would not have answered without the generation that we named.
        self.peer_uses(&rekey.target, newest);
        let exchange = Exchange::conclude(&rekey.key, &rekey.share, &theirs)?;
        let generation = self.add_generation(&rekey.target, newest, &exchange, rekey.is_fresh)?;
        // We send under the new keys now, but the peer still sends under the old ones.
        match &rekey.target {
            Target::Primary => self.primary.prove(generation, self.cx),
            Target::Secondary(sai) => self.sas.get_mut(sai).map_or((), |sa| sa.prove(self.cx)),
        }
        Ok(())
    }

    fn local_sai(&self, target: &Target) -> Sai {
        match target {
            Target::Primary => self.primary.local_sai.clone(),
            Target::Secondary(sai) => sai.clone(),
        }
    }

    /// The SA that the peer calls `peer_sai`, and its newest generation. ST beats SR.
    fn rekeyable(&self, peer_sai: &Sai) -> Option<(Target, Generation)> {
        if *peer_sai == self.primary.peer_sai {
            let newest = (Target::Primary, self.primary.newest());
            return self.primary.is_open().then_some(newest);
        }
        let sa = self.sas.named_by_peer(&self.primary.local_sai, peer_sai)?;
        sa.is_live()
            .then(|| (Target::Secondary(sa.local_sai.clone()), sa.generation))
    }

    /// Derives the generation after `newest`, for receiving.
    fn add_generation(
        &mut self,
        target: &Target,
        newest: Generation,
        exchange: &Exchange<'_>,
        is_fresh: bool,
    ) -> Result<Generation, Fault> {
        let next = newest.0.checked_add(1).map(Generation);
        let next = next.ok_or_else(|| Fault::value("the SA has used up its generations"))?;
        let gone = || Fault::unknown_sa("with keys");
        match target {
            Target::Primary => {
                let session = exchange
                    .next_session(&self.primary.keys_of(newest).ok_or_else(gone)?.session)?;
                let keys = PrimaryKeys::derive(next, session, self.primary.role)?;
                self.primary.add_generation(keys);
            }
            Target::Secondary(sai) => {
                let sa = self.sas.get_mut(sai).ok_or_else(gone)?;
                let prk = exchange.secondary_prk(sa.hash, sa.prk.as_ref().ok_or_else(gone)?)?;
                sa.add_generation(next, prk, is_fresh)?;
            }
        }
        Ok(next)
    }

    /// The peer has shown that it holds `generation` of `target`, and sends under it.
    pub(crate) fn peer_uses(&mut self, target: &Target, generation: Generation) {
        match target {
            Target::Primary => self.primary.prove(generation, self.cx),
            Target::Secondary(sai) => {
                if self
                    .sas
                    .get(sai)
                    .is_some_and(|sa| sa.learns_from(generation))
                    && let Some(sa) = self.sas.get_mut(sai)
                {
                    sa.peer_uses(generation, self.cx);
                    if generation == Generation(0) {
                        self.retire_redundant(sai);
                    }
                }
            }
        }
    }

    /// The initiator has refused our answer, so `generation` of `target` never came into use.
    pub(super) fn withdraw(&mut self, target: &Target, generation: Generation) {
        match target {
            Target::Primary if generation > self.primary.generation => {
                self.primary.keys.retain(|k| k.generation != generation);
            }
            Target::Primary => {}
            Target::Secondary(sai) => match self.sas.get_mut(sai) {
                Some(sa) if sa.generation != generation || sa.proven => {}
                Some(sa) if generation > Generation(0) => sa.undo_generation(),
                Some(sa) => sa.finish(Teardown::Erase, "the peer refused our answer", self.cx),
                None => {}
            },
        }
    }
}
