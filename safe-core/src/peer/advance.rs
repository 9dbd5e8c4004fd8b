//! The round that runs before each commit: timers, decisions, and sending.

use super::State;
use crate::context::{BuiltPdu, Context};
use crate::event::Notice;
use crate::sa::{Handshake, Primary, Secondary, Transport};
use crate::time::Timer;

impl State {
    /// Does all that is due. Afterwards `cx.clock.wake` says when to run again.
    pub(crate) fn advance(&mut self, cx: &mut Context<'_>) {
        self.expire_timers(cx);
        self.expire_responses(cx);
        // Sealing can exhaust a key, and so end a primary SA after all.
        loop {
            self.remove_ended(cx);
            self.expire_credentials(cx);
            self.replace_orphans(cx);
            self.follow_validity(cx);
            if let Some(current) = self
                .current()
                .filter(|_| cx.agenda.demands().next().is_some())
            {
                self.converse(current, cx, |conversation| conversation.meet_demands());
            }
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
        let responses = self.responses.iter_mut().filter(|r| !r.is_passive());
        let responses = responses.map(|response| &mut response.timer);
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
        let newest = self.open_primaries().next_back();
        if let Some(primary) = newest.filter(|_| self.owes_handshake.is_none())
            && let Some(age) = cx.plan.settings.reauthenticate
            && let at = cx.plan.renewal(primary.authenticated_at, age, primary.role)
            && cx.clock.reached(at)
        {
            self.owe_handshake();
        }
        let latest = self.open_primaries().map(|primary| primary.began).max();
        let is_due_orphan =
            |sa: &Secondary| sa.is_orphan() && sa.needs_rekey(cx.plan, sa.role, &mut cx.clock);
        let needed = self.owes_handshake > latest
            || (latest.is_none()
                && (!cx.intent.is_idle(cx.agenda) || self.sas.iter().any(is_due_orphan)));
        self.expire_attempts(needed, cx);
        cx.intent.lost_state &= self.primaries.is_empty() && self.attempts.is_empty();
        if (needed || cx.intent.lost_state) && self.attempts.is_empty() && cx.clock.link_up {
            if cx.clock.link_reached(self.retry_after) {
                cx.intent.lost_state = false;
                self.initiate(None, cx);
            }
            cx.clock.link_reached(self.retry_after);
        }
    }

    fn transmit(&mut self, cx: &mut Context<'_>) {
        if !cx.clock.link_up {
            for primary in &mut self.primaries {
                primary.activities.acknowledgements.clear();
            }
            return;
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
    let is_repeat = |timer: &mut Timer| timer.is_due() && timer.retransmissions > 0;
    if primary.timers().any(is_repeat) {
        cx.shared.count("retransmissions", "");
    }
    let room = primary.room(cx.plan);
    loop {
        let (steps, messages) = primary
            .activities
            .take_flight(Transport::Confidential, room, cx);
        if messages.is_empty() {
            return primary.activities.shrink();
        }
        match primary.seal_messages(steps, &messages, Some(cx.plan)) {
            Some(pdu) => cx.send(&pdu),
            None => return,
        }
    }
}
