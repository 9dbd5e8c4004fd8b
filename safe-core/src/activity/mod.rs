//! The activities that run under a primary SA, and the sequencing that they share (draft §4.3).
//!
//! Every activity follows one rule: a message with data waits for the next step, and a message
//! without data ends the activity. An error is a message with data like any other.

mod choice;
mod ci;
mod demand;
mod en;
mod index_set;
mod limits;
mod narrow;
mod sc;
mod sr;
mod st;
mod start;
mod table;

use bp_safe_bpsec::{Generation, Sai};
use bp_safe_crypto::EphemeralKey;

pub(crate) use ci::{PeerCapabilities, announcement};
pub(crate) use demand::{Demand, Flow, Lack};
pub(crate) use index_set::IndexSet;
pub(crate) use narrow::admits;
pub(crate) use sc::Offer;
pub(crate) use sr::Rekey;
pub(crate) use st::primary_teardown;
pub(crate) use start::{Asked, Slot};
pub(crate) use table::{Activities, Activity, Side, Target, Vehicle, Work};

use crate::context::Context;
use crate::digest::Digest;
use crate::error::Failure;
use crate::event::{ActivityKind, Step};
use crate::sa::{End, Primary, Secondaries};
use crate::wire::fault::Fault;
use crate::wire::message::{ActivityIndex, Body, Data, Items, Message};
use crate::wire::proposal::Share;

/// One primary SA with all that its activities may touch.
pub(crate) struct Conversation<'a, 'c> {
    pub(crate) primary: &'a mut Primary,
    pub(crate) sas: &'a mut Secondaries,
    pub(crate) next_index: &'a mut ActivityIndex,
    /// Our SAIs of the other primary SAs with this peer, held or in progress.
    pub(crate) others: Vec<Sai>,
    /// The bytes of our answers that wait under those.
    pub(crate) answers_elsewhere: usize,
    pub(crate) cx: &'a mut Context<'c>,
    /// The same list of the peer's, once a CI has brought it.
    pub(crate) peer_holds: Option<Vec<Sai>>,
}

/// Our step 1, and what then remains to do. `None` ends the activity with an acknowledgement.
type Reply = Option<(Data, Work)>;

/// Why a step of ours came to nothing.
enum Setback {
    /// The peer answered with this error.
    Refused(Fault),
    /// We cannot accept the peer's answer, and tell it so.
    Unacceptable(Fault),
}

impl Setback {
    fn fault(&self) -> &Fault {
        let (Self::Refused(fault) | Self::Unacceptable(fault)) = self;
        fault
    }

    fn failure(&self, activity: ActivityKind, name: Option<&str>) -> Failure {
        let Fault { code, reason } = self.fault().clone();
        match self {
            Self::Refused(_) => Failure::RefusedByPeer {
                activity,
                name: name.map(str::to_owned),
                code,
                reason,
            },
            Self::Unacceptable(_) => Failure::Refused {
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
        let is_ci = |message: &&Message<'_>| {
            message
                .body
                .as_ref()
                .is_some_and(|b| b.kind == ActivityKind::Ci)
        };
        let ordered = messages
            .iter()
            .filter(is_ci)
            .chain(messages.iter().filter(|m| !is_ci(m)));
        steps.extend(messages.iter().map(|message| self.summarise(message)));
        let mut any_new = false;
        let mut intake = limits::Intake::new(self);
        for message in ordered {
            match intake.take(self, message, |c| {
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
        let step = message.summary();
        let open = self
            .primary
            .activities
            .open
            .get(&(Side::sending(message.step + 1), message.index));
        Step {
            kind: step.kind.or(open.and_then(|activity| activity.step.kind)),
            ..step
        }
    }

    fn receive_one(&mut self, message: &Message<'_>, carrier: Generation) -> bool {
        let (index, next_step) = (message.index, message.step + 1);
        let side = Side::sending(next_step);
        let activities = &mut self.primary.activities;
        if let Some(activity) = activities.unacknowledged.remove(&(side, index)) {
            activities.insert(*activity);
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
            self.primary.doubt_if_restored();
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
            Ok(None) => {
                return self
                    .primary
                    .activities
                    .acknowledge(kind, message.index, 1, self.cx);
            }
            Err(fault) => {
                let data = Data::error(&fault);
                // These two are how crossed activities are meant to end.
                if !matches!(fault.code, Fault::COLLISION | Fault::UNKNOWN_SA) {
                    self.cx
                        .fail(Setback::Unacceptable(fault).failure(kind, None));
                }
                (data, Work::Nothing)
            }
        };
        let in_ead = (kind == ActivityKind::Sc && !data.is_error()).then(|| {
            let in_ead = data.encode(message.index, 1, kind);
            self.name_generation(&mut data);
            in_ead
        });
        let activity = Activity::new(kind, message.index, 1, &data, work, self.cx.clock.link);
        self.primary
            .activities
            .insert(Activity { in_ead, ..activity });
    }

    /// Handles the step that `activity` waited for.
    fn proceed(&mut self, activity: Activity, message: &Message<'_>, carrier: Generation) {
        let kind = activity.step.kind.unwrap_or(ActivityKind::Ia);
        let answer =
            match (message.error(), &message.body) {
                (Some(fault), _) => Err(Setback::Refused(fault)),
                (None, None) => Ok(None),
                (None, Some(body)) if body.kind != kind => Err(Setback::Unacceptable(
                    Fault::mismatch("activity type", body.kind, kind),
                )),
                (None, Some(body)) => body
                    .items
                    .as_ref()
                    .map(Some)
                    .map_err(|f| Setback::Unacceptable(f.clone())),
            };
        if kind == ActivityKind::Sc && Side::sending(activity.step.step) == Side::Peer {
            self.primary.quiet_since = self.cx.clock.link;
        }
        if matches!(activity.work, Work::Offer(_) | Work::Rekey(_)) {
            let activities = &mut self.primary.activities;
            activities.remember_answer(message.index, share_digest(message));
        }
        self.cx
            .intent
            .resolve(|failure| activity.is_overdue && *failure == Failure::Unanswered(kind));
        let sent = &activity.message;
        let objection = match (activity.work, message.step) {
            (Work::Capabilities, 1) => self.conclude_ci(required(answer)),
            (Work::Offer(offer), _) => self.conclude_sc(&offer, sent, required(answer), carrier),
            (Work::Rekey(rekey), _) => self.conclude_sr(&rekey, required(answer)),
            (work, _) => {
                let refusal = answer
                    .err()
                    .filter(|setback| matches!(setback, Setback::Refused(_)));
                self.finish(work, kind, message.index, refusal);
                None
            }
        };
        let (activities, step) = (&mut self.primary.activities, message.step + 1);
        match objection {
            Some(Setback::Unacceptable(fault)) => {
                let data = Data::error(&fault);
                activities.insert(Activity::new(
                    kind,
                    message.index,
                    step,
                    &data,
                    Work::Nothing,
                    self.cx.clock.link,
                ));
            }
            _ if message.body.is_some() => {
                activities.acknowledge(kind, message.index, step, self.cx)
            }
            _ => {}
        }
    }

    /// Completes work that needs nothing from the peer's step but its arrival.
    fn finish(
        &mut self,
        work: Work,
        kind: ActivityKind,
        index: ActivityIndex,
        refusal: Option<Setback>,
    ) {
        match (work, refusal) {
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
            (Work::Farewell, _) => self.primary.end = Some(End::Acknowledged),
            _ => {}
        }
    }

    /// Sends step 0 of a new activity of ours.
    fn begin(&mut self, kind: ActivityKind, data: &Data, work: Work) -> ActivityIndex {
        let index = self.primary.activities.take_index(self.next_index);
        if self.primary.activities.gaps >= index_set::MAX_OWN_GAPS {
            self.primary.activities.gaps = 0;
            self.primary.replace = Some("our activity indexes have too many gaps");
        }
        self.primary.activities.insert(Activity::new(
            kind,
            index,
            0,
            data,
            work,
            self.cx.clock.link,
        ));
        index
    }

    /// A fresh ARN and AKE, drawn in that order.
    fn share(&mut self, sai: Sai) -> Result<(Share, EphemeralKey), Fault> {
        let nonce = self.cx.random(self.cx.config().identifier_lengths.nonce);
        let key = EphemeralKey::generate(self.primary.suite.curve(), &mut *self.cx.shared.rng)
            .map_err(|error| Fault::value(format_args!("AKE: {error}")))?;
        let public_key = Some(key.public().to_vec());
        Ok((
            Share {
                sai,
                public_key,
                nonce,
            },
            key,
        ))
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
    answer: Result<Option<&'a Items<'m>>, Setback>,
) -> Result<&'a Items<'m>, Setback> {
    answer?.ok_or_else(|| Setback::Refused(Fault::value("the answer holds no data")))
}
