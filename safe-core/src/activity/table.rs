//! The activity states of one primary SA (draft §3.2), and what they have ready to send.

use std::collections::BTreeMap;
use std::ops::Range;

use bp_safe_bpsec::{Generation, Sai};
use bp_safe_cbor::bytes_len;

use super::index_set::IndexSet;
use super::{sc, sr};
use crate::context::Context;
use crate::event::{ActivityKind, Step};
use crate::status::ActivityStatus;
use crate::time::{LinkTick, Tick, Timer};
use crate::wire::message::{ActivityIndex, Data, acknowledgement};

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
    Offer(sc::Offer),
    Rekey(sr::Rekey),
    /// We answered an SC or SR, and wait for proof that the peer has these keys.
    Proof(Target, Generation),
    Teardown(Target),
    /// We answered the teardown of the primary SA.
    Farewell,
}

/// An activity whose last step was ours.
#[derive(Debug)]
pub(crate) struct Activity {
    pub(crate) step: Step,
    pub(crate) message: Vec<u8>,
    /// The message as it goes in EAD, where that differs.
    pub(crate) in_ead: Option<Vec<u8>>,
    pub(crate) timer: Timer,
    pub(crate) work: Work,
    /// Our patience has run out, though the peer is heard.
    pub(crate) is_overdue: bool,
}

impl Activity {
    fn id(&self) -> (Side, ActivityIndex) {
        (
            Side::sending(self.step.step),
            ActivityIndex(self.step.index),
        )
    }

    pub(crate) fn new(
        kind: ActivityKind,
        index: ActivityIndex,
        step: u16,
        data: &Data,
        work: Work,
        now: LinkTick,
    ) -> Self {
        Self {
            message: data.encode(index, step, kind),
            step: Step {
                kind: Some(kind),
                index: index.0,
                step,
                error: data.is_error(),
            },
            in_ead: None,
            timer: Timer::new(now),
            work,
            is_overdue: false,
        }
    }
}

/// How messages travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Vehicle {
    Ead,
    Confidential,
}

#[derive(Debug, Default)]
pub(crate) struct Activities {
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
        let all = (side, ActivityIndex(0))..=(side, ActivityIndex(u64::MAX));
        self.open.range(all).map(|(_, activity)| &**activity)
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

    pub(crate) fn insert(&mut self, activity: Activity) {
        self.open.insert(activity.id(), Box::new(activity));
    }

    /// Stops sending a step that needs nothing but its acknowledgement.
    pub(crate) fn set_aside(&mut self, activity: Activity) {
        if self.unacknowledged.len() >= MAX_UNACKNOWLEDGED {
            self.unacknowledged.pop_first();
        }
        self.unacknowledged
            .insert(activity.id(), Box::new(activity));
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
        let open = self
            .open
            .get(&(Side::sending(step.step), ActivityIndex(step.index)));
        open.is_some_and(|activity| activity.step == step)
    }

    pub(crate) fn has_begun(&self, side: Side, index: ActivityIndex) -> bool {
        match side {
            Side::Own => index < self.next && !self.skipped.contains(&index.0),
            Side::Peer => self.seen.contains(index.0),
        }
    }

    /// Ends an activity with its final `step`.
    pub(crate) fn acknowledge(
        &mut self,
        kind: ActivityKind,
        index: ActivityIndex,
        step: u16,
        cx: &Context<'_>,
    ) {
        if cx.plan.expects_copies() {
            self.may_answer(index, step, cx);
        }
        self.acknowledgements
            .push(Step::last(Some(kind), index.0, step));
    }

    /// Sends the final `step` of a finished activity again, at a limited rate.
    pub(crate) fn acknowledge_again(&mut self, index: ActivityIndex, step: u16, cx: &Context<'_>) {
        let is_finished = !self.open.contains_key(&(Side::sending(step), index));
        if is_finished && cx.clock.link_up && self.may_answer(index, step, cx) {
            self.acknowledgements.push(Step::last(None, index.0, step));
        }
    }

    /// Whether the rate limit allows an answer now. If so, it is counted.
    fn may_answer(&mut self, index: ActivityIndex, step: u16, cx: &Context<'_>) -> bool {
        let id = (Side::sending(step), index);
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

    /// The oldest primary generation from which an SC of ours may still be answered.
    pub(crate) fn oldest_generation(&self) -> Option<Generation> {
        self.offers().map(|offer| offer.generation).min()
    }

    pub(crate) fn offers(&self) -> impl Iterator<Item = &sc::Offer> {
        self.iter(Side::Own)
            .filter_map(|activity| match &activity.work {
                Work::Offer(offer) => Some(offer),
                _ => None,
            })
    }

    /// Gives the steps that rode in message_3 a full interval from now.
    pub(crate) fn restart_timers(&mut self, cx: &Context<'_>) {
        for activity in self
            .open
            .values_mut()
            .filter(|activity| !activity.timer.is_due())
        {
            activity.timer.sent(cx.clock.link, cx.plan.timeout);
        }
    }

    /// Takes the messages that are due and fit in `room` bytes, and starts their timers.
    ///
    /// Answers get room first, because the peer waits for them. On the wire our own activities
    /// come first, as in Appendix A.
    pub(crate) fn take_flight(
        &mut self,
        vehicle: Vehicle,
        mut room: usize,
        cx: &Context<'_>,
    ) -> (Vec<Step>, Vec<Vec<u8>>) {
        let mut flight: Vec<(Step, Vec<u8>)> = Vec::new();
        let mut board = |step: Step, message: &[u8]| {
            let size = bytes_len(message.len()) + usize::from(vehicle == Vehicle::Ead);
            let fits = size <= room || (flight.is_empty() && vehicle == Vehicle::Confidential);
            if fits {
                room = room.saturating_sub(size);
                flight.push((step, message.to_vec()));
            }
            fits
        };
        self.acknowledgements.retain(|step| {
            !board(
                *step,
                &acknowledgement(ActivityIndex(step.index), step.step),
            )
        });
        for side in [Side::Peer, Side::Own] {
            let due = self
                .open
                .iter_mut()
                .filter(|(id, activity)| id.0 == side && activity.timer.is_due());
            for (_, activity) in due {
                let in_ead = activity.in_ead.take().filter(|_| vehicle == Vehicle::Ead);
                if !board(activity.step, in_ead.as_ref().unwrap_or(&activity.message)) {
                    break;
                }
                activity.timer.sent(cx.clock.link, cx.plan.timeout);
            }
        }
        flight.sort_by_key(|(step, _)| (Side::sending(step.step), step.index));
        flight.into_iter().unzip()
    }

    /// Gives back the memory of a burst, since most peers are idle most of the time.
    pub(crate) fn shrink(&mut self) {
        self.acknowledgements.shrink_to_fit();
        if self.open.is_empty() {
            self.open = BTreeMap::new();
        }
    }

    pub(crate) fn status(&self, now: LinkTick) -> impl Iterator<Item = ActivityStatus> {
        self.open
            .values()
            .map(move |activity| ActivityStatus::of(activity.step, &activity.timer, now))
    }
}
