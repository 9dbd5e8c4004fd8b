//! The activity states of one primary SA (draft §3.2), and what they have ready to send.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use bp_safe_bpsec::{Generation, Sai};
use bp_safe_cbor::bytes_len;
use bp_safe_crypto::ExchangeKey;

use super::IndexSet;
use crate::agenda::Slot;
use crate::context::Context;
use crate::time::{Tick, Timer};
use crate::wire::message::{ActivityIndex, Data, acknowledgement};
use crate::wire::proposal::Share;
use crate::wire::step::{ActivityKind, Step};

/// The most duplicates answered in half a retransmission interval.
const MAX_ANSWERED: usize = 2048;
/// The most steps kept that were never acknowledged. Past it one of the oldest goes.
const MAX_UNACKNOWLEDGED: usize = 32;
/// How many of the latest answers are remembered.
const MAX_ANSWERS: usize = 16;

/// Who initiated an activity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Side {
    Own,
    Peer,
}

impl Side {
    /// The side on which an activity began in which we send `step`.
    pub(crate) fn sending(step: u16) -> Self {
        if step.is_multiple_of(2) {
            Self::Own
        } else {
            Self::Peer
        }
    }
}

/// The SA that an activity is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Target {
    Primary,
    /// By local SAI.
    Secondary(Sai),
}

/// What to do when the next step arrives.
#[derive(Debug)]
pub(crate) enum Work {
    /// Nothing: the step that we sent was an error, or has taken effect.
    Nothing,
    Capabilities,
    Offer(Offer),
    Rekey(Rekey),
    /// We answered an SC or SR, and wait for proof that the peer has these keys.
    Proof(Target, Generation),
    Teardown(Target),
    /// We answered the teardown of the primary SA.
    AnsweredTeardown,
}

/// What the initiator of an SC keeps beside its step 0, which holds the proposal itself.
#[derive(Debug)]
pub(crate) struct Offer {
    /// The SAI and ARN that we sent.
    pub(crate) share: Share,
    /// The private key of the AKE that we sent.
    pub(crate) key: ExchangeKey,
    /// The name of the policy.
    pub(crate) name: String,
    /// Where the agenda notes the outcome.
    pub(crate) slot: Slot,
    /// Which of the policy's protection groups was offered.
    pub(crate) group: u16,
    /// The primary generation when the SC began; the answer names this one or a later one.
    pub(crate) generation: Generation,
    /// This process drew the share, and did not find it in the store.
    pub(crate) is_fresh: bool,
}

/// What the initiator of an SR keeps beside its step 0.
#[derive(Debug)]
pub(crate) struct Rekey {
    /// The SA to rekey.
    pub(crate) target: Target,
    /// The generation being replaced.
    pub(crate) generation: Generation,
    /// The SAI and ARN that we sent.
    pub(crate) share: Share,
    /// The private key of the AKE that we sent.
    pub(crate) key: ExchangeKey,
    /// This process drew the share, and did not find it in the store.
    pub(crate) is_fresh: bool,
}

/// An activity whose last step was ours.
#[derive(Debug)]
pub(crate) struct Activity {
    /// The identity of that step.
    pub(crate) step: Step,
    /// The step as encoded, to be sealed again for each retransmission.
    pub(crate) message: Vec<u8>,
    /// The message as it goes in EAD, where that differs.
    pub(crate) in_ead: Option<Vec<u8>>,
    /// When to send it again.
    pub(crate) timer: Timer,
    /// What to do when the next step arrives.
    pub(crate) work: Work,
    /// Our patience has run out, though the peer is heard.
    pub(crate) is_overdue: bool,
}

/// Where the activity is kept in which we send `step`.
fn id(step: Step) -> (Side, ActivityIndex) {
    (Side::sending(step.step), ActivityIndex(step.index))
}

fn all_of(side: Side) -> RangeInclusive<(Side, ActivityIndex)> {
    (side, ActivityIndex(0))..=(side, ActivityIndex(u64::MAX))
}

/// How messages travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transport {
    Ead,
    Confidential,
}

#[derive(Debug, Default)]
pub(crate) struct Activities {
    /// The activities that wait for the peer's next step.
    pub(crate) open: BTreeMap<(Side, ActivityIndex), Box<Activity>>,
    /// Steps that have taken effect, and that the peer has never acknowledged. Each is sent again
    /// only for a duplicate of the step before.
    pub(crate) unacknowledged: BTreeMap<(Side, ActivityIndex), Box<Activity>>,
    /// Digests of the latest answers to our SCs and SRs.
    pub(crate) answers: Vec<(ActivityIndex, u64)>,
    /// The index after that of our latest activity; those below it are open, finished or skipped.
    pub(crate) next: ActivityIndex,
    /// The indexes that the latest restart skipped. Only another run can have used them.
    pub(crate) skipped: Range<u64>,
    /// How often our indexes have skipped some. The peer has to remember each such gap.
    pub(crate) gaps: u32,
    /// The peer's activities that are open or finished.
    pub(crate) seen: IndexSet,
    /// Final steps to send. They are not stored: a duplicate brings them back.
    pub(crate) acknowledgements: Vec<Step>,
    /// When a duplicate was last answered.
    pub(crate) answered: BTreeMap<(Side, ActivityIndex), Tick>,
}

impl Activities {
    pub(crate) fn iter(&self, side: Side) -> impl Iterator<Item = &Activity> {
        self.open
            .range(all_of(side))
            .map(|(_, activity)| &**activity)
    }

    /// Whether such an activity is open, and worth waiting for.
    pub(crate) fn any_of(&self, side: Side, kind: ActivityKind) -> bool {
        self.iter(side).any(|activity| {
            activity.step.kind == Some(kind) && !(side == Side::Peer && activity.is_overdue)
        })
    }

    /// Takes an index from `counter`, which all primary SAs with the peer share (§4.2).
    pub(crate) fn take_index(&mut self, counter: &mut ActivityIndex) -> ActivityIndex {
        let index = self.next.max(*counter);
        self.gaps = self.gaps.saturating_add((index != self.next).into());
        self.next = ActivityIndex(index.0.saturating_add(1));
        *counter = self.next;
        index
    }

    /// Keeps an activity open, with `data` as our `step` of it.
    pub(crate) fn send(
        &mut self,
        mut step: Step,
        data: &Data,
        work: Work,
        cx: &Context<'_>,
    ) -> &mut Activity {
        step.error = data.is_error();
        let kind = step.kind.unwrap_or(ActivityKind::Ia);
        let activity = Box::new(Activity {
            step,
            message: data.encode(ActivityIndex(step.index), step.step, kind),
            in_ead: None,
            timer: Timer::new(cx.clock.link),
            work,
            is_overdue: false,
        });
        self.open.entry(id(step)).insert_entry(activity).into_mut()
    }

    /// Stops sending a step that needs nothing but its acknowledgement.
    pub(crate) fn set_aside(&mut self, activity: Box<Activity>) {
        if self.unacknowledged.len() >= MAX_UNACKNOWLEDGED {
            self.unacknowledged.pop_first();
        }
        self.unacknowledged.insert(id(activity.step), activity);
    }

    /// Notes the answer to our SC or SR `index`.
    pub(crate) fn remember_answer(&mut self, index: ActivityIndex, digest: u64) {
        if self.answers.len() >= MAX_ANSWERS {
            self.answers.remove(0);
        }
        self.answers.reserve_exact(1);
        self.answers.push((index, digest));
    }

    pub(crate) fn awaits_answer_to(&self, step: Step) -> bool {
        let open = self.open.get(&id(step));
        open.is_some_and(|activity| activity.step == step)
    }

    pub(crate) fn has_begun(&self, side: Side, index: ActivityIndex) -> bool {
        match side {
            Side::Own => index < self.next && !self.skipped.contains(&index.0),
            Side::Peer => self.seen.contains(index.0),
        }
    }

    /// Ends an activity with its final `step`.
    pub(crate) fn acknowledge(&mut self, step: Step, cx: &Context<'_>) {
        if cx.plan.expects_copies() {
            self.may_answer(id(step), cx);
        }
        self.acknowledgements.push(step);
    }

    /// Sends the final `step` of a finished activity again, at a limited rate.
    pub(crate) fn acknowledge_again(&mut self, index: ActivityIndex, step: u16, cx: &Context<'_>) {
        let step = Step::new(None, index.0, step);
        if !self.open.contains_key(&id(step)) && cx.clock.link_up && self.may_answer(id(step), cx) {
            self.acknowledgements.push(step);
        }
    }

    /// Whether the rate limit allows an answer now. If so, it is counted.
    fn may_answer(&mut self, id: (Side, ActivityIndex), cx: &Context<'_>) -> bool {
        let is_recent = |at: &Tick| cx.clock.now < at.plus(cx.plan.answer_pause());
        if self.answered.len() >= MAX_ANSWERED {
            self.answered.retain(|_, at| is_recent(at));
        }
        let allowed =
            self.answered.len() < MAX_ANSWERED && !self.answered.get(&id).is_some_and(is_recent);
        if allowed {
            self.answered.insert(id, cx.clock.now);
        }
        allowed
    }

    pub(crate) fn offers(&self) -> impl Iterator<Item = &Offer> {
        self.iter(Side::Own)
            .filter_map(|activity| match &activity.work {
                Work::Offer(offer) => Some(offer),
                _ => None,
            })
    }

    /// Gives the steps that went in message_3 a full interval from now.
    pub(crate) fn restart_timers(&mut self, cx: &Context<'_>) {
        for activity in self.open.values_mut().filter(|a| !a.timer.is_due()) {
            activity.timer.sent(cx.clock.link, cx.plan.timeout);
        }
    }

    /// Takes the messages that are due and fit in `room` bytes, and starts their timers.
    ///
    /// Answers get room first, because the peer waits for them. On the wire our own activities
    /// come first, as in Appendix A.
    pub(crate) fn take_flight(
        &mut self,
        transport: Transport,
        mut room: usize,
        cx: &Context<'_>,
    ) -> (Vec<Step>, Vec<Vec<u8>>) {
        let mut flight: Vec<(Step, Vec<u8>)> = Vec::new();
        let mut add = |step: Step, message: &[u8]| {
            let size = bytes_len(message.len()) + usize::from(transport == Transport::Ead);
            let fits = size <= room || (flight.is_empty() && transport == Transport::Confidential);
            if fits {
                room = room.saturating_sub(size);
                flight.push((step, message.to_vec()));
            }
            fits
        };
        let encode = |step: &Step| acknowledgement(ActivityIndex(step.index), step.step);
        self.acknowledgements
            .retain(|step| !add(*step, &encode(step)));
        for side in [Side::Peer, Side::Own] {
            let of_side = self.open.range_mut(all_of(side)).map(|(_, open)| open);
            for activity in of_side.filter(|activity| activity.timer.is_due()) {
                let in_ead = activity
                    .in_ead
                    .take()
                    .filter(|_| transport == Transport::Ead);
                if !add(activity.step, in_ead.as_ref().unwrap_or(&activity.message)) {
                    break;
                }
                activity.timer.sent(cx.clock.link, cx.plan.timeout);
            }
        }
        flight.sort_by_key(|(step, _)| id(*step));
        flight.into_iter().unzip()
    }

    /// Gives back the memory of a burst, since most peers are idle most of the time.
    pub(crate) fn shrink(&mut self) {
        self.acknowledgements.shrink_to_fit();
        if self.open.is_empty() {
            self.open = BTreeMap::new();
        }
    }
}
