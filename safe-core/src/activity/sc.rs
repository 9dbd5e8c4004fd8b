//! SA Creation (draft §5.3).

use bp_safe_bpsec::{Generation, PatternBudget, Sai, Terms};
use bp_safe_cbor::WriteCbor;
use bp_safe_crypto::Secret;
use bp_safe_edhoc::Role;

use super::demand::serves;
use super::limits::{MAX_COMPARISON_STEPS, MAX_PROPOSAL_STEPS};
use super::narrow::{self, Coverage, admits, has_endpoints_of, protection_groups, subsumes};
use super::{Conversation, Refusal, Reply};
use crate::agenda::{Basis, Change, Part, Slot};
use crate::config::Rule;
use crate::error::Failure;
use crate::sa::{Offer, Parent, Phase, Secondary, Target, Teardown, Work};
use crate::schedule::Exchange;
use crate::time::Tick;
use crate::wire::fault::Fault;
use crate::wire::message::{Data, Items, Message};
use crate::wire::proposal::{GENERATION, Proposal, Share, read_generation};
use crate::wire::step::ActivityKind;

impl<'c> Conversation<'_, 'c> {
    /// Proposes `rule`. False if it cannot be proposed.
    pub(super) fn begin_sc(
        &mut self,
        rule: &Rule,
        slot: Slot,
        coverage: Option<Coverage>,
        group: u16,
    ) -> bool {
        let peer = self.primary.capabilities.clone().unwrap_or_default();
        let prepared =
            narrow::offer(rule, coverage, group.into(), &peer, self.cx).and_then(|proposal| {
                let drawn = self.new_sai().and_then(|sai| self.first_share(sai));
                Ok((proposal, drawn.map_err(|fault| fault.reason)?))
            });
        let (name, entry) = (rule.name().to_owned(), (slot, self.primary.began));
        let (proposal, (share, key)) = match prepared {
            Ok(prepared) => prepared,
            Err(reason) => {
                self.cx.fail(Failure::CannotPropose { name, reason });
                self.cx.note(Change::Refused(entry, None));
                return false;
            }
        };
        let data = proposal.encode(&share);
        self.cx.claim(&share.sai);
        self.cx.note(Change::Proposed(entry));
        let generation = self.primary.generation;
        let offer = Offer {
            share: Share { ake: None, ..share },
            key,
            name,
            slot,
            group,
            generation,
            is_fresh: true,
        };
        self.begin(ActivityKind::Sc, &data, Work::Offer(offer));
        true
    }

    pub(super) fn answer_sc(&mut self, items: &Items<'_>) -> Result<Reply, Fault> {
        self.primary.peer_sc_at = self.cx.clock.link;
        let offer = Proposal::decode(items, false)?;
        let theirs = Share::decode(items)?;
        self.check_can_create(&theirs.sai)?;
        let (rule, terms, answer) = self.choose(&offer)?;
        let mut ours = self.new_sai().map(|sai| self.share(sai))?;
        let exchange = self.answer_share(&mut ours, &theirs)?;
        let prk = self.derive(&exchange, self.primary.generation)?;
        let stands_in = self.leaves_out_a_stand_in(rule, &terms);
        self.create(rule, terms, &exchange, prk, true)?;
        if stands_in {
            self.mark_stand_in(&ours.sai);
        }
        self.cx.note(Change::Granted(rule.fingerprint));
        let work = Work::Proof(Target::Secondary(ours.sai.clone()), Generation(0));
        Ok(Some((answer.encode(&ours), work)))
    }

    /// Whether `terms` omit endpoints of an SA from before `rule` changed. The offer may then be
    /// the peer's supplement to that SA, which must not keep us from proposing the whole rule.
    fn leaves_out_a_stand_in(&mut self, rule: &Rule, terms: &Terms) -> bool {
        self.cx.within(MAX_COMPARISON_STEPS, |_, budget| {
            self.sas.children(&self.primary.local_sai).any(|sa| {
                sa.basis != Basis::Policy(rule.fingerprint)
                    && sa.phase != Phase::Retired
                    && sa.name == rule.name()
                    && !has_endpoints_of(terms, &sa.terms, budget)
            })
        })
    }

    /// The policy of `offer`, unless it has changed since. Nothing may be noted for a changed one,
    /// or it would count as proposed if it came back.
    fn rule_of(&self, offer: &Offer) -> Option<&'c Rule> {
        let rule = self.cx.plan.rule(&offer.name);
        rule.filter(|rule| offer.slot.basis == Basis::Policy(rule.fingerprint))
    }

    fn mark_stand_in(&mut self, sai: &Sai) {
        if let Some(sa) = self.sas.get_mut(sai) {
            sa.basis = Basis::StandIn;
        }
    }

    /// Says which PRK_SA1 a step 1 used: the PDU that carries it may be sealed after a rekey.
    pub(super) fn name_generation(&self, data: &mut Data) {
        data.put(GENERATION, |w| w.uint(self.primary.generation.0.into()));
    }

    pub(super) fn conclude_sc(
        &mut self,
        offer: &Offer,
        step_0: &[u8],
        answer: Result<&Items<'_>, Refusal>,
        carrier: Generation,
    ) -> Option<Refusal> {
        let (rule, entry) = (self.rule_of(offer), (offer.slot, self.primary.began));
        // Before the answer is taken, since that can be a reason to ask again.
        if rule.is_some() {
            self.cx.note(Change::Answered(entry));
        }
        let accepted = answer.and_then(|items| {
            self.accept(offer, step_0, items, carrier)
                .map_err(Refusal::ByUs)
        });
        let refusal = accepted.err()?;
        self.cx.shared.owners.remove(&offer.share.sai);
        let peer = self.primary.capabilities.clone().unwrap_or_default();
        let Some(rule) = rule else {
            return Some(refusal);
        };
        let groups = protection_groups(rule, self.cx.plan.settings.wire, &peer).len();
        let next = Some(offer.group.saturating_add(1)).filter(|&next| usize::from(next) < groups);
        if refusal.fault().code == Fault::COLLISION {
            self.cx.note(Change::Collided(entry));
        } else {
            self.cx.note(Change::Refused(entry, next));
            if next.is_none() {
                self.cx
                    .fail(refusal.failure(ActivityKind::Sc, Some(&offer.name)));
            }
        }
        Some(refusal)
    }

    fn accept(
        &mut self,
        offer: &Offer,
        step_0: &[u8],
        items: &Items<'_>,
        carrier: Generation,
    ) -> Result<(), Fault> {
        let answer = Proposal::decode(items, true)?;
        let theirs = Share::decode(items)?;
        let sent = Message::parse(step_0).and_then(|message| message.body);
        let sent = sent.ok_or_else(|| Fault::value("the offer is lost"))?;
        let sent = Proposal::decode(&sent.items?, false)?;
        let mut check = |answer| {
            self.cx.within(MAX_PROPOSAL_STEPS, |cx, budget| {
                narrow::check_answer(&sent, answer, cx, budget)
            })
        };
        let terms = check(&answer)?;
        if offer.slot.part == Part::Supplement && !serves(&terms, &check(&sent)?) {
            return Err(Fault::value(
                "the answer leaves out bundles that wait for this SA",
            ));
        }
        self.check_can_create(&theirs.sai)?;
        let (plan, peer) = (self.cx.plan, self.cx.peer);
        let rule = self
            .rule_of(offer)
            .filter(|rule| !self.cx.agenda.is_paused(rule.fingerprint))
            .ok_or_else(|| Fault::collision("the policy was withdrawn"))?;
        if !admits(plan, rule, peer, &terms) {
            return Err(Fault::value("the answer lies outside the policy"));
        }
        let exchange = Exchange::conclude(&offer.key, &offer.share, &theirs)?;
        let prk = self.derive(&exchange, read_generation(items)?.unwrap_or(carrier))?;
        self.create(rule, terms, &exchange, prk, offer.is_fresh)?;
        if offer.slot.part == Part::Supplement {
            self.mark_stand_in(&offer.share.sai);
        }
        self.peer_uses(&Target::Secondary(offer.share.sai.clone()), Generation(0));
        Ok(())
    }

    fn new_sai(&mut self) -> Result<Sai, Fault> {
        self.sas.make_room()?;
        let mut taken = self.others.clone();
        taken.push(self.primary.local_sai.clone());
        let len = self.cx.config().identifier_lengths.sai;
        let sai = self.cx.draw_sai(len, &taken);
        sai.ok_or_else(|| Fault::value("SAI: none is free"))
    }

    fn check_can_create(&self, peer_sai: &Sai) -> Result<(), Fault> {
        if !self.primary.is_open() {
            return Err(Fault::collision("the primary SA is closing"));
        }
        let holder = self.sas.named_by_peer(&self.primary.local_sai, peer_sai);
        if *peer_sai == self.primary.peer_sai || holder.is_some_and(Secondary::is_live) {
            let allowed = "one that names no live SA";
            return Err(Fault::mismatch("SAI", peer_sai, allowed));
        }
        Ok(())
    }

    fn derive(&self, exchange: &Exchange<'_>, generation: Generation) -> Result<Secret, Fault> {
        let keys = self.primary.keys_of(generation);
        let keys =
            keys.ok_or_else(|| Fault::collision("that generation of the primary SA is not held"))?;
        Ok(exchange.secondary_prk(self.primary.suite.app_hash(), &keys.prk)?)
    }

    fn create(
        &mut self,
        rule: &Rule,
        mut terms: Terms,
        exchange: &Exchange<'_>,
        prk: Secret,
        is_fresh: bool,
    ) -> Result<(), Fault> {
        let (local, peer) = (&exchange.own.sai, &exchange.peer.sai);
        self.sas.make_room()?;
        rule.share_selectors(&mut terms);
        self.make_room_for(rule, &terms)?;
        let mut sa = Secondary {
            local_sai: local.clone(),
            peer_sai: peer.clone(),
            parent: Parent::Primary(self.primary.local_sai.clone()),
            credential: self.primary.credential,
            name: rule.name().to_owned(),
            basis: Basis::Policy(rule.fingerprint),
            terms,
            exported: rule.policy.traffic.exported,
            role: exchange.role,
            hash: self.primary.suite.app_hash(),
            hybrid: self.primary.suite.is_hybrid(),
            phase: Phase::Live,
            generation: Generation(0),
            proven: false,
            is_fresh,
            prk: None,
            previous_prk: None,
            send: None,
            receive: Vec::new(),
            born: None,
            expired: None,
            rekey_after: Tick::default(),
        };
        sa.add_generation(Generation(0), prk, is_fresh)?;
        self.cx.claim(local);
        self.sas.insert(sa);
        Ok(())
    }

    /// Retires what is redundant now that `sai` is confirmed. Of two equal SAs only the IA
    /// initiator retires one, or each side might retire another.
    pub(super) fn retire_redundant(&mut self, sai: &Sai) {
        let Some(new) = self.sas.get(sai).filter(|sa| sa.is_live() && sa.proven) else {
            return;
        };
        let policy = self.cx.plan.rule(&new.name).map(|rule| rule.fingerprint);
        if let Some(policy) = policy {
            self.cx.note(Change::Granted(policy));
        }
        let is_stand_in = |sa: &Secondary| sa.basis == Basis::StandIn;
        let siblings = self.sas.iter().filter(|old| old.parent == new.parent);
        let others =
            siblings.filter(|old| old.name == new.name && old.local_sai != *sai && old.is_live());
        let budget = &mut PatternBudget::new(MAX_COMPARISON_STEPS);
        let redundant = others.filter_map(|old| {
            let new_covers = subsumes(&new.terms, &old.terms, budget);
            match (new_covers, subsumes(&old.terms, &new.terms, budget)) {
                _ if budget.is_spent() => None,
                (true, true) if self.primary.role == Role::Initiator => Some(old),
                (true, false) if is_stand_in(old) => Some(old),
                (false, true) if is_stand_in(new) && old.send.is_some() => Some(new),
                _ => None,
            }
        });
        let redundant: Vec<_> = redundant.map(|sa| sa.local_sai.clone()).collect();
        self.cx.count_steps(budget.spent());
        if let Some(policy) = policy.filter(|_| !redundant.is_empty()) {
            let slot = Slot::new(policy, new.slot(self.cx.plan).part);
            self.cx.note(Change::Superseded((slot, self.primary.began)));
        }
        for sai in redundant {
            if let Some(sa) = self.sas.get_mut(&sai) {
                let reason = "another SA serves its policy";
                sa.stop(Phase::Closing(Teardown::Retire), reason, self.cx);
            }
        }
    }
}
