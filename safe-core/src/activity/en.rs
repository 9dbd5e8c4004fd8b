//! Event Notification (draft §5.6). The draft defines no events, so none is ever sent.

use super::{Conversation, Reply};
use crate::event::Notice;
use crate::wire::cbor::read_pair;
use crate::wire::fault::Fault;
use crate::wire::message::{Item, Items};

/// The identity of the message that caused the event.
const CAUSE: Item = Item(1, "cause");

impl Conversation<'_, '_> {
    pub(super) fn answer_en(&mut self, items: &Items<'_>) -> Result<Reply, Fault> {
        items.labels_up_to(CAUSE.0)?;
        items.optional(CAUSE, |d| {
            read_pair(d)?
                .iter_mut()
                .try_for_each(|d| d.u64().ok().map(drop))
        })?;
        self.cx.notify(Notice::Notified);
        Ok(None)
    }
}
