//! SA Creation (draft §5.3).

use bp_safe_bpsec::{Generation, PatternBudget, Sai, Terms};
use bp_safe_cbor::WriteCbor;
use bp_safe_crypto::{EphemeralKey, Secret};
use bp_safe_edhoc::Role;

use super::demand::serves;
use super::limits::{MAX_COMPARISON_STEPS, MAX_PROPOSAL_STEPS};
use super::narrow::{self, Reach, admits, has_endpoints_of, protection_groups, subsumes};
use super::{Asked, Conversation, Reply, Setback, Slot, Target, Work};
use crate::config::{Fingerprint, Rule};
use crate::error::Failure;
use crate::event::ActivityKind;
use crate::sa::{Manner, Parent, Phase, Secondary};
use crate::schedule::Exchange;
use crate::time::Tick;
use crate::wire::fault::Fault;
use crate::wire::message::{Data, Items, Message};
use crate::wire::proposal::{GENERATION, Proposal, Share, read_generation};

/// Retransmission intervals before traffic may ask again for an SA that was granted, or refused.
const PAUSE_AFTER_SUCCESS: u64 = 2;
const PAUSE_AFTER_REFUSAL: u64 = 8;

/// What the initiator keeps beside its step 0, which holds the proposal itself.
#[derive(Debug)]
pub(crate) struct Offer {
    pub(crate) share: Share,
    pub(crate) key: EphemeralKey,
    pub(crate) name: String,
    pub(crate) slot: Slot,
    /// Which of the policy's protection groups was offered.
    pub(crate) group: u16,
    /// The primary generation when the SC began; the answer names this one or a later one.
    pub(crate) generation: Generation,
    /// This process drew the share, and did not find it in the store.
    pub(crate) is_fresh: bool,
}

impl<'c> Conversation<'_, 'c> {
    /// Proposes `rule`. False if it cannot be proposed.
    pub(super) fn begin_sc(
        &mut self,
        rule: &Rule,
        slot: Slot,
        reach: Option<Reach>,
        group: u16,
    ) -> bool {
        let peer = self.primary.capabilities.clone().unwrap_or_default();
        let prepared = narrow::offer(rule, reach, group.into(), &peer, self.cx)
            .and_then(|proposal| Ok((proposal, self.new_share().map_err(|fault| fault.reason)?)));
        let name = rule.name().to_owned();
        let (proposal, (share, key)) = match prepared {
            Ok(prepared) => prepared,
            Err(reason) => {
                self.cx.fail(Failure::CannotPropose { name, reason });
                self.rest(slot, PAUSE_AFTER_REFUSAL);
                return false;
            }
        };
        let data = proposal.encode(&share);
        self.cx.claim(&share.sai);
        self.primary.asked.insert(slot, Asked::Open);
        let generation = self.primary.generation;
        let offer = Offer {
            share,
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
        self.primary.quiet_since = self.cx.clock.link;
        let offer = Proposal::decode(items, false)?;
        let theirs = Share::decode(items)?;
        self.check_can_create(&theirs.sai)?;
        let (rule, terms, answer) = self.choose(&offer)?;
        let (ours, key) = self.new_share()?;
        let exchange = Exchange::new(Role::Responder, &key, &ours, &theirs)?;
        let prk = self.derive(&exchange, self.primary.generation)?;
        let stands_in = self.leaves_out_a_stand_in(rule, &terms);
        self.create(
            Role::Responder,
            rule,
            terms,
            [&ours.sai, &theirs.sai],
            (prk, true),
        )?;
        if stands_in {
            self.mark_stand_in(&ours.sai);
        }
        self.cx.intent.paused.remove(&rule.fingerprint);
        let work = Work::Proof(Target::Secondary(ours.sai.clone()), Generation(0));
        Ok(Some((answer.encode(&ours), work)))
    }

    /// Whether `terms` omit endpoints of an SA from before `rule` changed. The offer may then be
    /// the peer's supplement to that SA, which must not keep us from proposing the whole rule.
    fn leaves_out_a_stand_in(&mut self, rule: &Rule, terms: &Terms) -> bool {
        self.cx.within(MAX_COMPARISON_STEPS, |_, budget| {
            self.sas.children(&self.primary.local_sai).any(|sa| {
                sa.fingerprint != rule.fingerprint
                    && sa.phase != Phase::Retired
                    && sa.name == rule.name()
                    && !has_endpoints_of(terms, &sa.terms, budget)
            })
        })
    }

    /// The policy `name`, if it is still the one that `slot` belongs to. Nothing may be noted for
    /// any other slot, or its policy would count as proposed if it came back.
    pub(super) fn rule_of(&self, name: &str, slot: Slot) -> Option<&'c Rule> {
        self.cx
            .plan
            .rule(name)
            .filter(|rule| rule.fingerprint == slot.fingerprint)
    }

    fn mark_stand_in(&mut self, sai: &Sai) {
        if let Some(sa) = self.sas.get_mut(sai) {
            sa.fingerprint = Fingerprint::STAND_IN;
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
        answer: Result<&Items<'_>, Setback>,
        carrier: Generation,
    ) -> Option<Setback> {
        let rule = self.rule_of(&offer.name, offer.slot);
        // Before the answer is taken, since that can be a reason to ask again.
        if rule.is_some() {
            let pause = if offer.slot.is_supplement() {
                0
            } else {
                PAUSE_AFTER_SUCCESS
            };
            self.rest(offer.slot, pause);
        }
        let accepted = answer.and_then(|items| {
            self.accept(offer, step_0, items, carrier)
                .map_err(Setback::Unacceptable)
        });
        let setback = accepted.err()?;
        self.cx.shared.owners.remove(&offer.share.sai);
        let peer = self.primary.capabilities.clone().unwrap_or_default();
        let Some(rule) = rule else {
            return Some(setback);
        };
        let groups = protection_groups(rule, self.cx.plan.settings.wire, &peer).len();
        let next = offer.group.saturating_add(1);
        if setback.fault().code == Fault::COLLISION {
            self.rest(offer.slot, PAUSE_AFTER_SUCCESS);
        } else if usize::from(next) < groups {
            self.primary.asked.insert(offer.slot, Asked::Next(next));
        } else {
            self.rest(offer.slot, PAUSE_AFTER_REFUSAL);
            self.cx
                .fail(setback.failure(ActivityKind::Sc, Some(&offer.name)));
        }
        Some(setback)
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
        let sent = sent
            .ok_or_else(|| Fault::value("the offer is lost"))?
            .items?;
        let sent = Proposal::decode(&sent, false)?;
        let mut check = |answer| {
            self.cx.within(MAX_PROPOSAL_STEPS, |cx, budget| {
                narrow::check_answer(&sent, answer, cx, budget)
            })
        };
        let terms = check(&answer)?;
        if offer.slot.is_supplement() && !serves(&terms, &check(&sent)?) {
            return Err(Fault::value(
                "the answer leaves out bundles that wait for this SA",
            ));
        }
        self.check_can_create(&theirs.sai)?;
        let (plan, peer) = (self.cx.plan, self.cx.peer);
        let rule = self
            .rule_of(&offer.name, offer.slot)
            .filter(|rule| !self.cx.intent.paused.contains(&rule.fingerprint))
            .ok_or_else(|| Fault::collision("the policy was withdrawn"))?;
        if !admits(plan, rule, peer, &terms) {
            return Err(Fault::value("the answer lies outside the policy"));
        }
        let exchange = Exchange::new(Role::Initiator, &offer.key, &offer.share, &theirs)?;
        let prk = self.derive(&exchange, read_generation(items)?.unwrap_or(carrier))?;
        self.create(
            Role::Initiator,
            rule,
            terms,
            [&offer.share.sai, &theirs.sai],
            (prk, offer.is_fresh),
        )?;
        if offer.slot.is_supplement() {
            self.mark_stand_in(&offer.share.sai);
        }
        self.peer_uses(&Target::Secondary(offer.share.sai.clone()), Generation(0));
        Ok(())
    }

    /// Leaves `slot` alone until traffic asks for it, and at least for some `intervals`.
    pub(super) fn rest(&mut self, slot: Slot, intervals: u64) {
        let until = self.cx.clock.link.plus(intervals * self.cx.plan.timeout);
        self.primary.asked.insert(slot, Asked::Done(until));
    }

    fn new_share(&mut self) -> Result<(Share, EphemeralKey), Fault> {
        self.sas.make_room()?;
        let taken = [
            &self.others[..],
            std::slice::from_ref(&self.primary.local_sai),
        ]
        .concat();
        let sai = self
            .cx
            .draw_sai(self.cx.config().identifier_lengths.sai, &taken);
        self.share(sai.ok_or_else(|| Fault::value("SAI: none is free"))?)
    }

    fn check_can_create(&self, peer_sai: &Sai) -> Result<(), Fault> {
        if !self.primary.is_open() {
            return Err(Fault::collision("the primary SA is closing"));
        }
        let holder = self.sas.named_by_peer(&self.primary.local_sai, peer_sai);
        if *peer_sai == self.primary.peer_sai || holder.is_some_and(Secondary::is_live) {
            return Err(Fault::mismatch(
                "SAI",
                peer_sai,
                "one that names no live SA",
            ));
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
        role: Role,
        rule: &Rule,
        mut terms: Terms,
        [local, peer]: [&Sai; 2],
        (prk, is_fresh): (Secret, bool),
    ) -> Result<(), Fault> {
        self.sas.make_room()?;
        rule.share_selectors(&mut terms);
        self.make_room_for(rule, &terms)?;
        let mut sa = Secondary {
            local_sai: local.clone(),
            peer_sai: peer.clone(),
            parent: Parent::Primary(self.primary.local_sai.clone()),
            credential: self.primary.credential,
            name: rule.name().to_owned(),
            fingerprint: rule.fingerprint,
            terms,
            exported: rule.policy.traffic.exported,
            role,
            hash: self.primary.suite.app_hash(),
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
        // An SA that has come about since a teardown shows that the policy is wanted again.
        if let Some(rule) = self.cx.plan.rule(&new.name) {
            self.cx.intent.paused.remove(&rule.fingerprint);
        }
        let is_stand_in = |sa: &Secondary| sa.fingerprint == Fingerprint::STAND_IN;
        let rivals = self.sas.iter().filter(|old| {
            old.name == new.name
                && old.local_sai != *sai
                && old.is_live()
                && old.parent == new.parent
        });
        let budget = &mut PatternBudget::new(MAX_COMPARISON_STEPS);
        let losers = rivals.filter_map(|old| {
            match (
                subsumes(&new.terms, &old.terms, budget),
                subsumes(&old.terms, &new.terms, budget),
            ) {
                _ if budget.is_spent() => None,
                (true, true) if self.primary.role == Role::Initiator => Some(old),
                (true, false) if is_stand_in(old) => Some(old),
                (false, true) if is_stand_in(new) && old.send.is_some() => Some(new),
                _ => None,
            }
        });
        let losers: Vec<_> = losers.map(|sa| sa.local_sai.clone()).collect();
        self.cx.count_steps(budget.spent());
        if let Some(rule) = self.cx.plan.rule(&new.name).filter(|_| !losers.is_empty()) {
            // The peer may be withdrawing the very SA that we keep. We then propose once more.
            let slot = Slot {
                fingerprint: rule.fingerprint,
                ..Slot::of(new, self.cx.plan)
            };
            self.primary
                .asked
                .extract_if(slot..=slot, |_, asked| asked.rests_until().is_some())
                .for_each(drop);
        }
        for loser in losers {
            if let Some(sa) = self.sas.get_mut(&loser) {
                sa.stop(
                    Phase::Closing(Manner::Retire),
                    "another SA serves its policy",
                    self.cx,
                );
            }
        }
    }
}
