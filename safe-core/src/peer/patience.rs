//! What becomes of a step that stays unanswered.
//!
//! A peer that follows §4.3 to the letter never repeats its last step, and acknowledges no error.
//! So silence in one activity says little: only a peer that is silent altogether is given up.

use bp_safe_bpsec::Generation;

use super::State;
use super::initiator::RETRIES_AFTER_REFUSAL;
use crate::agenda::{Basis, Change};
use crate::context::{Context, Goal};
use crate::error::Failure;
use crate::sa::{Activity, End, Handshake, Primary, Secondaries, Target, Work};
use crate::time::Timer;
use crate::wire::proposal::Wire;
use crate::wire::step::ActivityKind;

/// Patience doubles with each primary SA given up in a row, up to this many times: the link may
/// be slower than its configured round trip.
const MAX_DOUBLINGS: u32 = 4;
/// With `wire = "appendix"`, the patience for a last step without which no bundle can be sent.
/// Waiting longer is futile if the peer has sent it once already.
const APPENDIX_PATIENCE: u32 = 2;

/// How many retransmissions a step gets.
#[derive(Clone, Copy)]
struct Patience {
    /// For most steps.
    usual: u32,
    /// For a step whose answer is the peer's last, and is needed before bundles can be sent.
    urgent: u32,
}

impl State {
    /// Runs the retransmission timers of every primary SA.
    pub(super) fn expire_timers(&mut self, cx: &mut Context<'_>) {
        let (settings, doublings) = (&cx.plan.settings, self.failed_handshakes.min(MAX_DOUBLINGS));
        let urgent = match settings.wire {
            Wire::Appendix => settings.patience.min(APPENDIX_PATIENCE),
            Wire::Standard => settings.patience,
        };
        let patience = Patience {
            usual: settings.patience << doublings,
            urgent: urgent << doublings,
        };
        for primary in &mut self.primaries {
            finish_proven(primary, &self.sas, cx);
            if expire_handshake(primary, patience, cx) {
                continue;
            }
            let expired = expire_activities(primary, &mut self.sas, patience, cx);
            // The answers that we miss may be in a lost message_4, which only message_3 brings back.
            if let Handshake::AwaitingMessage4 { message_3, .. } = &primary.handshake
                && expired
                && primary.end.is_none()
            {
                cx.send(message_3);
            }
        }
    }
}

/// Proof that the peer has the keys says all that its step 2 would.
fn finish_proven(primary: &mut Primary, sas: &Secondaries, cx: &Context<'_>) {
    primary.activities.open.retain(|_, activity| {
        let is_proven = match &activity.work {
            Work::Proof(Target::Primary, generation) => primary.generation >= *generation,
            Work::Proof(Target::Secondary(sai), generation) => sas
                .get(sai)
                .is_some_and(|sa| (sa.generation, sa.proven) >= (*generation, true)),
            _ => false,
        };
        if is_proven && activity.step.kind == Some(ActivityKind::Sc) {
            primary.peer_sc_at = cx.clock.link;
        }
        !is_proven
    });
}

/// Says whether message_3 is still unconfirmed, in which case its timer is the only one to run.
fn expire_handshake(primary: &mut Primary, patience: Patience, cx: &Context<'_>) -> bool {
    let Handshake::AwaitingMessage4 {
        message_3,
        timer,
        presented,
        ..
    } = &mut primary.handshake
    else {
        return false;
    };
    let Some(timer) = timer else {
        let mut steps = message_3.summary.steps.iter();
        if !steps.any(|step| primary.activities.awaits_answer_to(*step)) {
            // All that message_4 could have told us has come another way.
            primary.handshake = Handshake::Over;
        }
        return false;
    };
    let refused = presented
        .refused_at
        .map(|count| count + RETRIES_AFTER_REFUSAL);
    let patience = patience.urgent.min(refused.unwrap_or(u32::MAX));
    if timer.expire(cx.clock.link) && timer.retransmissions > patience {
        primary.end.get_or_insert(End::GivenUp);
    }
    true
}

/// Says whether any timer has expired.
fn expire_activities(
    primary: &mut Primary,
    sas: &mut Secondaries,
    patience: Patience,
    cx: &mut Context<'_>,
) -> bool {
    let (mut any_expired, mut exhausted) = (false, Vec::new());
    for (id, activity) in &mut primary.activities.open {
        let limit = match activity.work {
            Work::Proof(_, Generation(0)) => patience.urgent,
            Work::Capabilities if activity.step.step == 1 => patience.urgent,
            _ => patience.usual,
        };
        if activity.timer.expire(cx.clock.link) {
            any_expired = true;
            exhausted.extend((activity.timer.retransmissions > limit).then_some(*id));
        }
    }
    let span = Timer::span(cx.plan.timeout, patience.usual);
    let heard_at = primary.heard_at.filter(|at| cx.clock.link < at.plus(span));
    for id in exhausted {
        let Some(mut activity) = primary.activities.open.remove(&id) else {
            continue;
        };
        if primary.is_open() && matches!(activity.work, Work::Nothing) {
            primary.activities.set_aside(activity);
            continue;
        }
        if !primary.is_open() || heard_at <= Some(activity.timer.started) {
            primary.end.get_or_insert(End::GivenUp);
        } else if !std::mem::replace(&mut activity.is_overdue, true) {
            stop_waiting(&activity, primary, sas, cx);
        }
        primary.activities.open.insert(id, activity);
    }
    any_expired
}

/// The peer is heard, but does not answer `activity`. The step goes on being sent, but nothing
/// waits for it any longer.
fn stop_waiting(
    activity: &Activity,
    primary: &mut Primary,
    sas: &mut Secondaries,
    cx: &mut Context<'_>,
) {
    let about = match &activity.work {
        // The peer may well have the SA, but we cannot send under it. So we propose another.
        Work::Proof(Target::Secondary(sai), Generation(0)) => {
            if let Some(sa) = sas.get_mut(sai) {
                cx.note(Change::Unconfirmed((sa.slot(cx.plan), primary.began)));
                sa.basis = Basis::StandIn;
            }
            return;
        }
        _ if activity.step.step > 0 => return,
        Work::Rekey(rekey) => Some(&rekey.target),
        Work::Teardown(target) => Some(target),
        _ => None,
    };
    let about = about.map(|target| match target {
        Target::Primary => &primary.local_sai,
        Target::Secondary(sai) => sai,
    });
    let kind = activity.step.kind.unwrap_or(ActivityKind::Ia);
    cx.fail_requests(Failure::Unanswered(kind), |goal| match (goal, about) {
        (Goal::Rekey(wanted), Some(sai)) => wanted.contains_key(sai),
        (Goal::Teardown(awaited), Some(sai)) => awaited.contains(sai),
        (goal, about) => goal.is_connect() && about.is_none(),
    });
    primary.replace_if_restored();
}
