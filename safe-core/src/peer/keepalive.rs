//! Showing the peer where we are, and telling which of its PDUs show where it is.

use super::State;
use crate::context::Context;
use crate::time::millis;

impl State {
    /// Sends a keepalive if no other PDU has left for the configured time.
    pub(super) fn keep_alive(&mut self, cx: &mut Context<'_>) {
        let interval = cx.plan.settings.keepalive.filter(|_| cx.clock.link_up);
        let Some((interval, position)) = interval.map(millis).zip(self.current()) else {
            return;
        };
        let last_sent = cx.intent.last_sent;
        if last_sent.is_none_or(|at| cx.clock.reached(at.plus(interval))) {
            if let Some(pdu) = self.primaries[position].seal_keepalive(cx.plan) {
                cx.send(&pdu);
            }
            cx.clock.reached(cx.clock.now.plus(interval));
        }
    }

    /// Whether the peer has moved on to a later primary SA than the one at `position`.
    pub(super) fn is_superseded(&self, position: usize) -> bool {
        let primary = &self.primaries[position];
        self.primaries.iter().any(|other| {
            other.peer_held > primary.peer_held && (other.is_open() || !primary.is_open())
        })
    }
}
