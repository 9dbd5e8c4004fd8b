//! The activities that run under a primary SA, and the sequencing that they share (draft §4.3).
//!
//! Every activity follows one rule: a message with data waits for the next step, and a message
//! without data ends the activity. An error is a message with data like any other.

mod choice;
mod ci;
mod demand;
mod en;
mod limits;
mod narrow;
mod sc;
mod sr;
mod st;
mod start;

use bp_safe_bpsec::{Generation, Sai};
use bp_safe_crypto::ExchangeKey;

pub(crate) use ci::announcement;
pub(crate) use narrow::admits;
pub(crate) use st::primary_teardown;

use crate::context::Context;
use crate::digest::Digest;
use crate::error::Failure;
use crate::sa::{Activity, End, MAX_OWN_GAPS, Primary, Secondaries, Side, Work};
use crate::schedule::{Exchange, generate_ake};
use crate::wire::fault::Fault;
use crate::wire::message::{ActivityIndex, Body, Data, Items, Message};
use crate::wire::proposal::Share;
use crate::wire::step::{ActivityKind, Step};

/// The exchanges under one primary SA: that SA, and all that its activities may touch.
pub(crate) struct Conversation<'a, 'c> {
    /// The primary SA.
    pub(crate) primary: &'a mut Primary,
    /// The peer's secondary SAs, also those of other primary SAs.
    pub(crate) sas: &'a mut Secondaries,
    /// The index of our next activity, which all primary SAs with the peer share.
    pub(crate) next_index: &'a mut ActivityIndex,
    /// Our SAIs of the other primary SAs with this peer, held or in progress.
    pub(crate) others: Vec<Sai>,
    /// The bytes of our answers that wait under those.
    pub(crate) answers_elsewhere: usize,
    /// The settings, the time and the output.
    pub(crate) cx: &'a mut Context<'c>,
    /// The peer's SAIs of its other primary SAs, once a CI has brought them.
    pub(crate) peer_holds: Option<Vec<Sai>>,
}

/// Our step 1, and what then remains to do. `None` ends the activity with an acknowledgement.
type Reply = Option<(Data, Work)>;

/// Why a step of ours came to nothing.
enum Refusal {
    /// The peer answered with this error.
    ByPeer(Fault),
    /// We cannot accept the peer's answer, and tell it so.
    ByUs(Fault),
}

impl Refusal {
    fn fault(&self) -> &Fault {
        let (Self::ByPeer(fault) | Self::ByUs(fault)) = self;
        fault
    }

    fn failure(&self, activity: ActivityKind, name: Option<&str>) -> Failure {
        let Fault { code, reason } = self.fault().clone();
        match self {
            Self::ByPeer(_) => Failure::RefusedByPeer {
                activity,
                name: name.map(str::to_owned),
                code,
                reason,
            },
            Self::ByUs(_) => Failure::Refused {
                activity,
                code,
                reason,
            },
        }
    }
}

impl Conversation<'_, '_> {
    /// Handles the authenticated messages of one PDU, which was sealed under `carrier`. Adds them
    /// to `steps`, and says whether any was new.
    pub(crate) fn receive(
        &mut self,
        messages: &[Message<'_>],
        carrier: Generation,
        steps: &mut Vec<Step>,
    ) -> bool {
        // CI goes first wherever it stands, since the others depend on the peer's capabilities.
        let is_ci = |m: &&Message<'_>| m.body.as_ref().is_some_and(|b| b.kind == ActivityKind::Ci);
        let others = messages.iter().filter(|message| !is_ci(message));
        let ordered = messages.iter().filter(is_ci).chain(others);
        steps.extend(messages.iter().map(|message| self.summarise(message)));
        let mut any_new = false;
        let mut budget = limits::PduBudget::new(self);
        for message in ordered {
            match budget.take(self, message, |c| {
                c.primary.end.is_none() && c.receive_one(message, carrier)
            }) {
                Some(true) => any_new = true,
                Some(false) => self.cx.shared.count("messages_ignored", ""),
                None => self.cx.shared.count("messages_deferred", ""),
            }
        }
        any_new
    }

    fn summarise(&self, message: &Message<'_>) -> Step {
        let mut step = message.summary();
        let id = (Side::sending(message.step + 1), message.index);
        let open = self.primary.activities.open.get(&id);
        step.kind = step.kind.or(open.and_then(|activity| activity.step.kind));
        step
    }

    fn receive_one(&mut self, message: &Message<'_>, carrier: Generation) -> bool {
        let (index, next_step) = (message.index, message.step + 1);
        let side = Side::sending(next_step);
        let activities = &mut self.primary.activities;
        if let Some(activity) = activities.unacknowledged.remove(&(side, index)) {
            activities.open.insert((side, index), activity);
        }
        if let Some(activity) = activities.open.get(&(side, index)) {
            // A waiting side ignores duplicates, and relies on its timer.
            if message.step != activity.step.step + 1 {
                return false;
            }
            if let Some(activity) = activities.open.remove(&(side, index)) {
                self.proceed(*activity, message, carrier);
            }
            return true;
        }
        if message.step > 0 && !activities.has_begun(side, index) {
            self.primary.replace_if_restored();
            return false;
        }
        let Some(body) = &message.body else {
            return false;
        };
        if activities.has_begun(side, index) {
            // An acknowledgement would tell the peer that we have the keys of this other answer.
            let differs = |(answered, digest): &(ActivityIndex, u64)| {
                *answered == index && *digest != share_digest(message)
            };
            if message.step == 1 && activities.answers.iter().any(differs) {
                self.primary.replace =
                    Some("the peer has answered one step in two ways, as from a restored backup");
                return false;
            }
            let our_answer_was_final =
                message.step > 0 || body.kind == ActivityKind::En || message.error().is_some();
            if our_answer_was_final {
                activities.acknowledge_again(index, next_step, self.cx);
            }
            return false;
        }
        // Past our CAS a step 0 goes unanswered, and comes again when there may be room.
        let cas = usize::from(self.cx.config().capabilities.concurrent_activities);
        let has_room = activities.open.len() < cas || activities.iter(Side::Peer).count() < cas;
        let begins = has_room && activities.seen.insert(index.0);
        if begins {
            self.respond(message, body);
        }
        begins
    }

    /// Answers a step 0.
    fn respond(&mut self, message: &Message<'_>, body: &Body<'_>) {
        let kind = body.kind;
        let step = Step::new(Some(kind), message.index.0, 1);
        let reply = match &body.items {
            Err(fault) => Err(fault.clone()),
            Ok(_) if message.error().is_some() => Ok(None),
            Ok(items) => match kind {
                ActivityKind::Ci => self.answer_ci(items),
                ActivityKind::Sc => self.answer_sc(items),
                ActivityKind::Sr => self.answer_sr(items),
                ActivityKind::St => self.answer_st(items),
                ActivityKind::En => self.answer_en(items),
                _ => Err(Fault::mismatch("activity type", kind.code(), "1 to 5")),
            },
        };
        let (mut data, work) = match reply {
            Ok(Some(reply)) => {
                // What the peer began together with a refused activity does not mend that one.
                let is_later = self.cx.has_not_failed_for(2 * self.cx.plan.timeout);
                self.cx.intent.resolve(|failure| {
                    is_later
                        && matches!(failure, Failure::Refused { activity, .. } if *activity == kind)
                });
                reply
            }
            Ok(None) => return self.primary.activities.acknowledge(step, self.cx),
            Err(fault) => {
                let data = Data::error(&fault);
                // These two are how crossed activities are meant to end.
                if !matches!(fault.code, Fault::COLLISION | Fault::UNKNOWN_SA) {
                    self.cx.fail(Refusal::ByUs(fault).failure(kind, None));
                }
                (data, Work::Nothing)
            }
        };
        let in_ead = (kind == ActivityKind::Sc && !data.is_error()).then(|| {
            let in_ead = data.encode(message.index, 1, kind);
            self.name_generation(&mut data);
            in_ead
        });
        let activities = &mut self.primary.activities;
        activities.send(step, &data, work, self.cx).in_ead = in_ead;
    }

    /// Handles the step that `activity` waited for.
    fn proceed(&mut self, activity: Activity, message: &Message<'_>, carrier: Generation) {
        let kind = activity.step.kind.unwrap_or(ActivityKind::Ia);
        let answer = match (message.error(), &message.body) {
            (Some(fault), _) => Err(Refusal::ByPeer(fault)),
            (None, None) => Ok(None),
            (None, Some(body)) => match &body.items {
                _ if body.kind != kind => Err(Fault::mismatch("activity type", body.kind, kind)),
                items => items.as_ref().map(Some).map_err(Fault::clone),
            }
            .map_err(Refusal::ByUs),
        };
        if kind == ActivityKind::Sc && Side::sending(activity.step.step) == Side::Peer {
            self.primary.peer_sc_at = self.cx.clock.link;
        }
        if matches!(activity.work, Work::Offer(_) | Work::Rekey(_)) {
            let activities = &mut self.primary.activities;
            activities.remember_answer(message.index, share_digest(message));
        }
        self.cx
            .intent
            .resolve(|failure| activity.is_overdue && *failure == Failure::Unanswered(kind));
        let sent = &activity.message;
        let refusal = match (activity.work, message.step) {
            (Work::Capabilities, 1) => self.conclude_ci(required(answer)),
            (Work::Offer(offer), _) => self.conclude_sc(&offer, sent, required(answer), carrier),
            (Work::Rekey(rekey), _) => self.conclude_sr(&rekey, required(answer)),
            (work, _) => {
                self.finish(work, kind, message.index, answer.err());
                None
            }
        };
        let activities = &mut self.primary.activities;
        let step = Step::new(Some(kind), message.index.0, message.step + 1);
        if let Some(Refusal::ByUs(fault)) = refusal {
            activities.send(step, &Data::error(&fault), Work::Nothing, self.cx);
        } else if message.body.is_some() {
            activities.acknowledge(step, self.cx);
        }
    }

    /// Completes work that needs nothing from the peer's step but its arrival.
    fn finish(
        &mut self,
        work: Work,
        kind: ActivityKind,
        index: ActivityIndex,
        refusal: Option<Refusal>,
    ) {
        match (work, refusal.filter(|r| matches!(r, Refusal::ByPeer(_)))) {
            (Work::Capabilities, _) => self.primary.announced = true,
            (Work::Proof(target, generation), None) => self.peer_uses(&target, generation),
            (Work::Proof(target, generation), Some(refusal)) => {
                self.withdraw(&target, generation);
                if refusal.fault().code != Fault::COLLISION {
                    self.cx.fail(refusal.failure(kind, None));
                }
            }
            // Whatever the peer answers, it no longer uses the SA.
            (Work::Teardown(target), _) => self.conclude_st(&target, index),
            (Work::AnsweredTeardown, _) => self.primary.end = Some(End::Acknowledged),
            _ => {}
        }
    }

    /// Sends step 0 of a new activity of ours.
    fn begin(&mut self, kind: ActivityKind, data: &Data, work: Work) -> ActivityIndex {
        let index = self.primary.activities.take_index(self.next_index);
        if self.primary.activities.gaps >= MAX_OWN_GAPS {
            self.primary.activities.gaps = 0;
            self.primary.replace = Some("our activity indexes have too many gaps");
        }
        let step = Step::new(Some(kind), index.0, 0);
        self.primary.activities.send(step, data, work, self.cx);
        index
    }

    /// A share with a fresh ARN. Its AKE is drawn next, in the way of our role.
    fn share(&mut self, sai: Sai) -> Share {
        let nonce = self.cx.random(self.cx.config().identifier_lengths.nonce);
        let ake = None;
        Share { sai, ake, nonce }
    }

    /// Our share for a step 0, and the private key of its AKE.
    fn first_share(&mut self, sai: Sai) -> Result<(Share, ExchangeKey), Fault> {
        let mut share = self.share(sai);
        let key = generate_ake(self.primary.suite, &mut *self.cx.shared.rng)?;
        share.ake = Some(key.public().to_vec());
        Ok((share, key))
    }

    /// Completes our share for a step 1.
    fn answer_share<'s>(
        &mut self,
        ours: &'s mut Share,
        theirs: &'s Share,
    ) -> Result<Exchange<'s>, Fault> {
        Exchange::answer(self.primary.suite, ours, theirs, &mut *self.cx.shared.rng)
    }
}

/// Tells the answers to one SC or SR apart, by the SAI, AKE and ARN that go into its keys.
fn share_digest(message: &Message<'_>) -> u64 {
    let items = message.body.iter().flat_map(|body| &body.items);
    let values = items.flat_map(|items| (1..=3).filter_map(|label| items.get(label)));
    Digest::of(&values.map(|d| d.input()).collect::<Vec<_>>().concat()).short()
}

/// A step 1 must carry data.
fn required<'a, 'm>(
    answer: Result<Option<&'a Items<'m>>, Refusal>,
) -> Result<&'a Items<'m>, Refusal> {
    answer?.ok_or_else(|| Refusal::ByPeer(Fault::value("the answer holds no data")))
}
