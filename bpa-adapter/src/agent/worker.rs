//! The worker takes each bundle through the interaction points. There is only one at a time, so that
//! bundles stay in order.
//!
//! It has a thread of its own. But waking a thread costs more than protecting a datagram, so a
//! thread that has read datagrams does their work itself, as long as that cannot take long.

use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use bp_safe_bpsec::Buffer;
use bp_safe_core::Now;

use super::fragments::{self, Stored};
use super::inbound::{Inbound, State};
use super::sender::{self, MAX_SLEEP};
use super::{Dropped, Shared};
use crate::driver::RETRIES_PER_TURN;
use crate::error::Discard;
use crate::link::Hop;
use crate::link::stream::Ack;
use crate::node::queued::{Staged, Storage};
use crate::{Released, Stage};

/// How many bundles of one kind are handled before the others get a turn.
const TURN: usize = 48;

/// After this many bytes of datagrams, they are sent while the processor's cache still has them.
const MAX_UNSENT: usize = 200 << 10;

/// With more bytes than this in unfinished bundles, one fragment can bring so much work that a
/// socket would overflow meanwhile.
const MAX_UNFINISHED: usize = 1 << 20;

pub(super) async fn run(shared: &Shared) {
    loop {
        let mut worker = Worker::lock(shared);
        let has_worked = worker.turn();
        let wakes_at = worker.inbound.deadline().unwrap_or(Duration::MAX);
        worker.inbound.state.wakes_at = wakes_at;
        drop(worker);
        if has_worked {
            tokio::task::yield_now().await;
            continue;
        }
        let wait = wakes_at.saturating_sub(shared.driver.now().elapsed);
        tokio::select! {
            is_running = shared.driver.has_released() => if !is_running { return },
            () = shared.work.notified() => {}
            () = tokio::time::sleep(wait.min(MAX_SLEEP)) => {}
        }
    }
}

/// Takes a turn's worth of datagrams on the calling thread, or else leaves them to the worker's
/// own. True if the caller should come again without waiting.
pub(super) fn take_datagrams(shared: &Shared) -> bool {
    let is_quick = |state: &MutexGuard<'_, State>| state.unfinished() <= MAX_UNFINISHED;
    let Some(state) = shared.inbound.try_lock().filter(is_quick) else {
        shared.work.notify_one();
        return false;
    };
    let inbound = Inbound::new(shared, state);
    let mut worker = Worker { shared, inbound };
    let count = worker.receive_datagrams();
    worker.end_turn();
    let inbound = &mut worker.inbound;
    if let Some(at) = inbound.deadline().filter(|at| *at < inbound.state.wakes_at) {
        inbound.state.wakes_at = at;
        shared.work.notify_one();
    }
    count == TURN
}

pub(super) struct Worker<'a> {
    shared: &'a Shared,
    inbound: Inbound<'a>,
}

impl<'a> Worker<'a> {
    pub(super) fn lock(shared: &'a Shared) -> Self {
        Self {
            shared,
            inbound: Inbound::new(shared, shared.inbound.lock()),
        }
    }

    /// Takes up again the fragments that an earlier run has acknowledged.
    pub(super) fn restore(&mut self, stored: Vec<Stored>) {
        let driver = &self.shared.driver;
        for it in stored {
            let _: Result<(), Dropped> = match it.tag {
                fragments::NETWORK => {
                    self.inbound
                        .receive(driver.now(), None, it.fragment.into(), true)
                }
                fragments::AGENT if self.shared.is_gateway() => {
                    (self.inbound).receive_from_agent(driver.now(), None, it.fragment.into(), true)
                }
                _ => continue,
            };
            it.record.erase(&driver.node().journal);
        }
    }

    /// Does some of each kind of work, and says whether there was any.
    fn turn(&mut self) -> bool {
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
        done += self.receive_datagrams();
        let mut acks = Vec::new();
        done += some(
            || shared.transferred.lock().pop(),
            |(hop, bundle, ack)| {
                let outcome = self.receive(now(), hop, bundle.into(), ack.is_awaited());
                // One that is dropped for good is acknowledged too, as no repeat would fare better.
                if ack.is_awaited() && !matches!(outcome, Err(Discard::Full)) {
                    acks.push(ack);
                }
            },
        );
        self.acknowledge(acks);
        self.end_turn();
        done > 0
    }

    fn receive_datagrams(&mut self) -> usize {
        let (shared, now, mut unsent) = (self.shared, self.shared.driver.now(), 0);
        some(
            || shared.ingress.lock().pop(),
            |(hop, bundle)| {
                unsent += bundle.len();
                let _: Result<(), Dropped> = self.receive(now, hop, bundle, false);
                if unsent >= MAX_UNSENT {
                    self.send(now);
                    unsent = 0;
                }
            },
        )
    }

    fn send(&mut self, now: Now) {
        let _: Result<(), Dropped> = self.inbound.flush_to_agent(now);
        sender::send_queued(self.shared);
    }

    /// Sends what this turn has queued, and sees to what has become due.
    fn end_turn(&mut self) {
        let now = self.shared.driver.now();
        self.send(now);
        let (driver, inbound, now) = (&self.shared.driver, &mut self.inbound, now.elapsed);
        inbound.note_losses(now);
        inbound.state.seen.write_due(&driver.node().journal, now);
    }

    /// Takes what has been received already, so that it is not lost to a clean stop.
    pub(super) fn finish(mut self) {
        let shared = self.shared;
        while !shared.ingress.lock().is_empty() || !shared.transferred.lock().is_empty() {
            self.turn();
        }
        (self.inbound.state.seen).write_due(&shared.driver.node().journal, Duration::MAX);
    }

    fn receive(
        &mut self,
        now: Now,
        hop: Hop,
        bundle: Buffer,
        is_promised: bool,
    ) -> Result<(), Dropped> {
        let inbound = &mut self.inbound;
        if is_promised {
            // These may need the room that it is judged by, and it may be a copy of one of them.
            let _: Result<(), Dropped> = inbound.flush_to_agent(now);
        }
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
        let (bundle, history, receipt) =
            (released.bundle.into(), released.history, released.receipt);
        let now = self.shared.driver.now();
        let _: Result<(), Dropped> = match &released.stage {
            Stage::Receive(_) => {
                (self.inbound).dispatch(now, bundle, history, None, receipt.has_record())
            }
            Stage::Deliver => self.inbound.deliver(now, bundle, history, None, false),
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
