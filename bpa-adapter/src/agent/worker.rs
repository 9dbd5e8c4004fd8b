//! The thread that takes each bundle through the interaction points. There is only one, so that
//! bundles stay in order.

use std::sync::Arc;
use std::time::Duration;

use super::fragments::{self, Stored};
use super::inbound::Inbound;
use super::seen::Seen;
use super::sender::MAX_SLEEP;
use super::{Dropped, Shared};
use crate::driver::RETRIES_PER_TURN;
use crate::error::Discard;
use crate::link::Hop;
use crate::link::stream::Ack;
use crate::node::queued::{Staged, Storage};
use crate::{Released, Stage};

/// How many bundles of one kind are handled before the others get a turn.
const TURN: usize = 32;

pub(super) struct Worker<'a> {
    shared: &'a Shared,
    inbound: Inbound<'a>,
}

impl<'a> Worker<'a> {
    pub(super) fn new(shared: &'a Shared, seen: Seen) -> Self {
        Self {
            shared,
            inbound: Inbound::new(shared, seen),
        }
    }

    /// Takes up again the fragments that an earlier run has acknowledged.
    pub(super) fn restore(&mut self, stored: Vec<Stored>) {
        let driver = &self.shared.driver;
        for it in stored {
            let _: Result<(), Dropped> = match it.tag {
                fragments::NETWORK => self.inbound.receive(driver.now(), None, it.fragment, true),
                fragments::AGENT if self.shared.is_gateway() => {
                    (self.inbound).receive_from_agent(driver.now(), None, it.fragment, true)
                }
                _ => continue,
            };
            it.record.erase(&driver.node().journal);
        }
    }

    pub(super) async fn run(&mut self) {
        let Shared { driver, work, .. } = self.shared;
        loop {
            if self.turn() {
                tokio::task::yield_now().await;
                continue;
            }
            let wait = self
                .inbound
                .deadline()
                .map_or(MAX_SLEEP, |at| at.saturating_sub(driver.now().elapsed));
            tokio::select! {
                released = driver.next_released() => match released {
                    Some(released) => self.resume(released),
                    None => return,
                },
                () = work.notified() => {}
                () = tokio::time::sleep(wait.min(MAX_SLEEP)) => {}
            }
        }
    }

    /// Does some of each kind of work, and says whether there was any.
    pub(super) fn turn(&mut self) -> bool {
        let shared = self.shared;
        let now = || shared.driver.now();
        let released = || shared.driver.node().retry_some(now(), RETRIES_PER_TURN);
        let mut done = some(released, |released| self.resume(released));
        done += some(
            || shared.links.lock().next_deferred(),
            |queued| drop(shared.protect(now(), queued)),
        );
        done += some(
            || shared.fresh.lock().pop_front(),
            |(queued, admitted)| drop(admitted.send(shared.originate(now(), queued))),
        );
        done += some(
            || shared.ingress.lock().pop(),
            |(hop, bundle)| {
                let _: Result<(), Dropped> = self.receive(hop, bundle, false);
            },
        );
        let mut acks = Vec::new();
        done += some(
            || shared.transferred.lock().pop(),
            |(hop, bundle, ack)| {
                let outcome = self.receive(hop, bundle, ack.is_awaited());
                // One that is dropped for good is acknowledged too, as no repeat would fare better.
                if ack.is_awaited() && !matches!(outcome, Err(Discard::Full)) {
                    acks.push(ack);
                }
            },
        );
        self.acknowledge(acks);
        let (journal, now) = (&shared.driver.node().journal, now().elapsed);
        self.inbound.note_losses(now);
        self.inbound.seen.write_due(journal, now);
        done > 0
    }

    /// Takes what has been received already, so that it is not lost to a clean stop.
    pub(super) fn finish(mut self) {
        let shared = self.shared;
        while !shared.ingress.lock().is_empty() || !shared.transferred.lock().is_empty() {
            self.turn();
        }
        (self.inbound.seen).write_due(&shared.driver.node().journal, Duration::MAX);
    }

    fn receive(&mut self, hop: Hop, bundle: Vec<u8>, is_promised: bool) -> Result<(), Dropped> {
        let (inbound, now) = (&mut self.inbound, self.shared.driver.now());
        match self.shared.ports.is_reserved(hop.link) {
            true => inbound.receive_from_agent(now, Some(hop), bundle, is_promised),
            false => inbound.receive(now, Some(hop), bundle, is_promised),
        }
    }

    /// Accepts transfers once all that has been noted so far is on disk. That includes earlier
    /// writes, since a duplicate is safe to acknowledge only if its original is stored.
    fn acknowledge(&self, acks: Vec<Ack>) {
        if acks.is_empty() {
            return;
        }
        let journal = &self.shared.driver.node().journal;
        let flushed = Arc::clone(journal);
        journal.write(|batch| {
            batch.on_outcome(move |outcome| {
                if outcome.is_ok() && flushed.failure().is_none() {
                    acks.into_iter().for_each(Ack::accept);
                }
            });
        });
    }

    /// Carries on with a bundle that was held.
    fn resume(&mut self, released: Released) {
        let (bundle, history, receipt) = (released.bundle, released.history, released.receipt);
        let now = self.shared.driver.now();
        let _: Result<(), Dropped> = match &released.stage {
            Stage::Receive(_) => {
                (self.inbound).dispatch(now, bundle, history, None, receipt.has_record())
            }
            Stage::Deliver => self.inbound.deliver(now, bundle, history, None),
            stage @ (Stage::Transmit | Stage::Forward(_)) => {
                let staged = Staged::with(bundle, history, Storage::Taken(receipt));
                return drop(self.shared.resume(now, stage, staged, &released.tag));
            }
        };
        // The record goes only after what takes its place has been noted.
        receipt.done();
    }
}

/// Handles one turn's worth of items, and counts them.
fn some<T>(next: impl FnMut() -> Option<T>, handle: impl FnMut(T)) -> usize {
    std::iter::from_fn(next)
        .take(TURN)
        .map(handle)
        .fold(0, |count, ()| count + 1)
}
