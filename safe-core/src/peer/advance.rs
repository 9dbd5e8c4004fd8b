//! The round that runs before each commit: timers, decisions, and sending.

use super::State;
use crate::activity::Vehicle;
use crate::context::{BuiltPdu, Context};
use crate::event::{Notice, Summary};
use crate::sa::{Handshake, Parent, Primary, Secondary};
use crate::time::Timer;
use crate::wire::pdu::aggregate;

impl State {
    /// Does all that is due. Afterwards `cx.clock.wake` says when to run again.
    pub(crate) fn advance(&mut self, cx: &mut Context<'_>) {
        self.expire_timers(cx);
        self.expire_responses(cx);
        // Sealing can exhaust a key, and so end a primary SA after all.
        loop {
            self.bury_ended(cx);
            self.expire_credentials(cx);
            self.replace_orphans(cx);
            self.follow_validity(cx);
            self.meet_demands(cx);
            self.handshake_if_needed(cx);
            self.start_activities(cx);
            if self.retire_superseded(cx) {
                self.start_activities(cx);
            }
            self.transmit(cx);
            self.keep_alive(cx);
            if self.primaries.iter().all(|primary| primary.end.is_none()) {
                break;
            }
        }
        self.erase_old_keys(cx);
        self.settle_requests(cx);
        for deadline in self.timers().filter_map(|timer| timer.deadline) {
            cx.clock.link_reached(deadline);
        }
    }

    /// The retransmission timers that are running.
    pub(super) fn timers(&mut self) -> impl Iterator<Item = &mut Timer> {
        let attempts = self.attempts.iter_mut().map(|attempt| &mut attempt.timer);
        let responses = self
            .responses
            .iter_mut()
            .filter(|r| !r.is_quiet())
            .map(|response| &mut response.timer);
        attempts
            .chain(responses)
            .chain(self.primaries.iter_mut().flat_map(Primary::timers))
    }

    fn start_activities(&mut self, cx: &mut Context<'_>) {
        for position in 0..self.primaries.len() {
            self.converse(position, cx, |conversation| conversation.start_activities());
        }
    }

    fn handshake_if_needed(&mut self, cx: &mut Context<'_>) {
        let newest = self.primaries.iter_mut().rfind(|primary| primary.is_open());
        if let Some(reason) = newest.and_then(|primary| primary.replace.take())
            && self.attempts.is_empty()
        {
            cx.notify(Notice::Reauthenticating(reason));
            self.owe_handshake();
        }
        let newest = self.primaries.iter().rfind(|primary| primary.is_open());
        if let (Some(primary), Some(age), None) =
            (newest, cx.plan.settings.reauthenticate, self.owes_handshake)
            && cx
                .clock
                .reached(cx.plan.renewal(primary.authenticated_at, age, primary.role))
        {
            self.owe_handshake();
        }
        let latest = self
            .primaries
            .iter()
            .filter(|primary| primary.is_open())
            .map(|primary| primary.began)
            .max();
        let is_worn_orphan = |sa: &Secondary| {
            matches!(sa.parent, Parent::Lost(_)) && sa.is_worn(cx.plan, sa.role, &mut cx.clock)
        };
        let needed = self.owes_handshake > latest
            || (latest.is_none() && (!cx.intent.is_idle() || self.sas.iter().any(is_worn_orphan)));
        self.expire_attempts(needed, cx);
        cx.intent.provoked &= self.primaries.is_empty() && self.attempts.is_empty();
        if (needed || cx.intent.provoked) && self.attempts.is_empty() && cx.clock.link_up {
            if cx.clock.link_reached(self.retry_after) {
                cx.intent.provoked = false;
                self.initiate(None, cx);
            }
            cx.clock.link_reached(self.retry_after);
        }
    }

    fn transmit(&mut self, cx: &mut Context<'_>) {
        if !cx.clock.link_up {
            return self
                .primaries
                .iter_mut()
                .for_each(|primary| primary.activities.acknowledgements.clear());
        }
        self.attempts
            .iter_mut()
            .for_each(|attempt| send_if_due(&attempt.message_1, &mut attempt.timer, cx));
        self.responses
            .iter_mut()
            .for_each(|response| send_if_due(&response.message_2, &mut response.timer, cx));
        for primary in &mut self.primaries {
            match &mut primary.handshake {
                Handshake::AwaitingMessage4 {
                    message_3,
                    timer: Some(timer),
                    ..
                } => send_if_due(message_3, timer, cx),
                _ => send_messages(primary, cx),
            }
        }
    }
}

fn send_if_due(pdu: &BuiltPdu, timer: &mut Timer, cx: &mut Context<'_>) {
    if timer.is_due() {
        timer.sent(cx.clock.link, cx.plan.timeout);
        if timer.retransmissions > 0 {
            cx.shared.count("retransmissions", "");
        }
        cx.send(pdu);
    }
}

/// Sends every message that is due, in as few confidential PDUs as the size limit allows.
fn send_messages(primary: &mut Primary, cx: &mut Context<'_>) {
    if primary
        .timers()
        .any(|timer| timer.is_due() && timer.retransmissions > 0)
    {
        cx.shared.count("retransmissions", "");
    }
    let room = primary.room(cx.plan);
    loop {
        let (steps, messages) = primary
            .activities
            .take_flight(Vehicle::Confidential, room, cx);
        if messages.is_empty() {
            return primary.activities.shrink();
        }
        let Some(bytes) = primary.seal(aggregate(&messages, cx.plan.settings.padding, room)) else {
            return;
        };
        cx.send(&BuiltPdu {
            bytes,
            summary: Summary { steps },
        });
    }
}
