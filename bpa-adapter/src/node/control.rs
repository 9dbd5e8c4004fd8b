//! The calls that drive the engine. They may do public-key work, and wait for the disk.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bp_safe_bpsec::{NodeId, Sa, Usage};
use bp_safe_core::{Config, Dropped, Engine, Failure, Now, RequestError, RequestId};

use super::pdu::{self, Pdu};
use super::withheld::Withheld;
use super::{Node, Wake, log};
use crate::error::{Discard, Error};
use crate::event::{Event, Request};
use crate::export::KeyExport;
use crate::options::Options;
use crate::status::{Status, Wait};
use crate::store::StoreError;

/// How many PDUs share one commit. More would delay the answers to the first.
const PDUS_PER_COMMIT: usize = 64;

/// How long after a failed write the next is tried.
pub(crate) const STORE_RETRY: Duration = Duration::from_secs(1);

/// How many events may wait for the host. Past it the oldest are dropped.
const MAX_EVENTS: usize = 1 << 18;
/// How many there is still room for once a burst has been taken.
const KEPT_EVENTS: usize = 256;

pub(crate) type OnDone = Box<dyn FnOnce(Result<(), Failure>) + Send>;

pub(super) struct Control {
    pub(super) engine: Engine,
    /// Set while commits fail.
    pub(super) retry_at: Option<Duration>,
    pub(super) export: KeyExport,
    pub(super) withheld: Withheld,
    /// For the simulator, a copy of each of the engine's events.
    pub(super) observed: Option<VecDeque<bp_safe_core::Event>>,
}

impl Control {
    pub(super) fn new(engine: Engine) -> Self {
        Self {
            engine,
            retry_at: None,
            export: KeyExport::default(),
            withheld: Withheld::default(),
            observed: None,
        }
    }
}

impl Node {
    /// Runs the engine on what has come in and on its timers, stores its state, and then applies
    /// its SAs and releases its PDUs.
    ///
    /// Returns when, on the scale of [`Now::elapsed`], to call again if no [`Wake::Work`] comes
    /// first. That time may have passed already.
    pub fn work(&self, now: Now) -> Option<Duration> {
        let control = &mut *self.control.lock();
        for feedback in self.plane.take_feedback() {
            control.engine.handle_feedback(now, feedback);
        }
        for _ in 0..PDUS_PER_COMMIT {
            let Some(pdu) = self.pdus.lock().pop() else {
                break;
            };
            self.feed(&mut control.engine, now, &pdu);
        }
        control.engine.handle_timeout(now);
        if control.retry_at.is_none_or(|at| at <= now.elapsed) {
            let failed = self.commit(control, now).is_err();
            control.retry_at = failed.then(|| now.elapsed.saturating_add(STORE_RETRY));
        }

        for held in self.edit_hold(|hold| hold.advance(now)) {
            self.drop_queued(Discard::Expired, held.queued);
        }

        let more_pdus = (!self.pdus.lock().is_empty()).then_some(now.elapsed);
        // While commits fail the engine can send nothing, so its timers wait for the retry.
        let timers = match control.retry_at {
            Some(at) => [Some(at), None],
            None => [control.engine.poll_timeout(), control.export.deadline(now)],
        };
        [more_pdus, self.hold.lock().deadline()]
            .into_iter()
            .chain(timers)
            .flatten()
            .min()
    }

    /// Writes the bundles that have been held or finished since the last call. What cannot be
    /// written stays in memory, and holds up nothing else: call again later.
    pub fn flush(&self) -> Result<(), StoreError> {
        self.journal.flush()
    }

    /// The next event.
    pub fn poll(&self) -> Option<Event> {
        let mut events = self.events.lock();
        if events.is_empty() {
            events.shrink_to(KEPT_EVENTS);
        }
        events.pop_front()
    }

    /// Says whether PDUs can reach `peer`. Its timers stand still while they cannot.
    pub fn set_link(&self, now: Now, peer: &NodeId, up: bool) {
        self.control.lock().engine.set_link(now, peer, up);
        self.waker.wake(Wake::Work);
    }

    /// Runs the export hook again, for an agent that may have lost its keys.
    pub(crate) fn rerun_export_hook(&self) {
        self.control.lock().export.hook.must_run();
        self.waker.wake(Wake::Work);
    }

    /// Starts an operator's request, which ends with an [`Event::Done`].
    pub fn request(&self, now: Now, request: Request) -> Result<RequestId, RequestError> {
        self.start_request(now, request, None)
    }

    pub(crate) fn start_request(
        &self,
        now: Now,
        request: Request,
        waiter: Option<OnDone>,
    ) -> Result<RequestId, RequestError> {
        let Control {
            engine, withheld, ..
        } = &mut *self.control.lock();
        let (id, peer) = match request {
            Request::Connect { peer, sa } => (engine.connect(now, &peer, sa.as_deref())?, peer),
            Request::Rekey { peer, sa } => (engine.rekey(now, &peer, sa.as_deref())?, peer),
            Request::Teardown { peer, sa } => (engine.teardown(now, &peer, sa.as_deref())?, peer),
            Request::Reauthenticate { peer } => (engine.reauthenticate(now, &peer)?, peer),
        };
        withheld.requests.insert(id, (peer, waiter));
        self.waker.wake(Wake::Work);
        Ok(id)
    }

    /// Applies new settings, and keeps the SAs that they still allow. On an error nothing changes.
    ///
    /// The node ID and the SAFE endpoint cannot change. New policies hold at once, also for the
    /// bundles that are held or have passed their first stage.
    pub fn reconfigure(&self, now: Now, config: Config, options: &Options) -> Result<(), Error> {
        self.reconfigure_then(now, config, options, || ())
    }

    /// Runs `accepted` once the settings are known to be good, and before any PDU follows from them.
    pub(crate) fn reconfigure_then(
        &self,
        now: Now,
        config: Config,
        options: &Options,
        accepted: impl FnOnce(),
    ) -> Result<(), Error> {
        let control = &mut *self.control.lock();
        let (policies, round_trips) = (config.policies(), pdu::round_trips(&config));
        // The agent has registered the endpoint, and PDUs are on their way to it.
        if config.node == self.id && config.endpoint() != self.endpoint {
            return Err(Error::Setting(format!(
                "`service` cannot change while the node runs, since its SAFE endpoint is {}; restart it to use {}",
                self.endpoint,
                config.endpoint()
            )));
        }
        KeyExport::check(&config, options)?;
        control.export.check_move(options)?;
        let exported = KeyExport::policies(&config, options);
        control.engine.reconfigure(now, config)?;
        control.export.configure(exported, options);
        *self.round_trips.lock() = round_trips;
        self.set_limits(options);
        self.plane
            .configure(Some(policies), Some(options.allow_uncovered));
        accepted();
        // A failure is logged, and the next commit tries again.
        let _ = self.commit(control, now);
        self.edit_hold(|hold| {
            self.epoch.fetch_add(1, Ordering::AcqRel);
            hold.retry_all(&[Wait::Sa, Wait::Key]);
        });
        self.waker.wake(Wake::Changed);
        self.waker.wake(Wake::Work);
        Ok(())
    }

    /// A snapshot for operators.
    pub fn status(&self, now: Now) -> Status {
        let control = self.control.lock();
        let (engine, export_failure) = (control.engine.status(now), control.export.failure());
        let export_hook_failure = control.export.hook.failure(now.elapsed);
        drop(control);
        let sas = engine.peers.iter().flat_map(|peer| &peer.sas);
        let usage = sas.filter_map(|sa| {
            let sent = self.plane.usage(&sa.local_sai)?.sent;
            let operations = sent.operations.saturating_sub(sa.skipped.operations);
            Some((
                sa.local_sai.clone(),
                Usage {
                    operations,
                    bytes: sent.bytes.saturating_sub(sa.skipped.bytes),
                },
            ))
        });
        let mut counters = engine.counters.clone();
        let plane = self
            .plane
            .counters()
            .into_iter()
            .map(|(name, count)| (name.to_owned(), count));
        for (name, count) in plane.chain(self.counters.snapshot()) {
            *counters.entry(name).or_default() += count;
        }
        let mut waiting: Vec<_> = self.hold.lock().waiting(now).collect();
        waiting.sort_by_key(|waiting| (waiting.peer.clone(), waiting.reason));
        Status {
            usage: usage.collect(),
            engine,
            waiting,
            paths: Default::default(),
            listening: Vec::new(),
            sessions: Vec::new(),
            gateway: None,
            reassembling: (0, 0),
            counters,
            store_failure: self.journal.failure().or(export_failure),
            export_hook_failure,
            bridge: None,
        }
    }

    /// Writes everything for the last time, and lets go of the store. A node that ends without
    /// this loses no SA, but its timers carry on from its last write.
    pub fn close(&self, now: Now) -> Result<(), StoreError> {
        let control = &mut *self.control.lock();
        for feedback in self.plane.take_feedback() {
            control.engine.handle_feedback(now, feedback);
        }
        control.engine.checkpoint(now);
        let committed = self.commit(control, now);
        control.withheld = Withheld::default();
        control.export.hook.close();
        self.journal.close().and(committed)
    }

    fn feed(&self, engine: &mut Engine, now: Now, pdu: &Pdu) {
        let (source, size, origin) = (&pdu.source, pdu.data.len(), pdu.origin);
        let outcome = engine.handle_pdu(now, source, &pdu.data);
        if let Some((peer, origin)) = source.node().zip(origin) {
            match &outcome {
                Ok(received) if received.authenticated => self.origins.lock().remove(&peer),
                Err(Dropped::UnknownPeer | Dropped::Malformed(_) | Dropped::RateLimited) => {}
                _ => self.origins.lock().insert(peer, origin),
            }
        }
        match outcome {
            Ok(received) => {
                let created = pdu.timestamp.time;
                if received.authenticated {
                    engine.handle_peer_date(&received.peer, created);
                }
                tracing::debug!(peer = %received.peer, %created, "received {size} bytes: {}", received.summary);
                self.emit(Event::Received {
                    received,
                    size,
                    origin,
                });
            }
            Err(Dropped::Duplicate) => tracing::debug!(
                reason = "duplicate",
                "a handshake message from {source} came again"
            ),
            Err(dropped) => tracing::warn!(
                reason = dropped.label(),
                "dropped a PDU from {source}: {dropped}"
            ),
        }
    }

    pub(super) fn commit(&self, control: &mut Control, now: Now) -> Result<(), StoreError> {
        // While PDUs wait for the exported keys to be written, the engine is to release no more.
        let failing = control.export.failure().is_some();
        let caught_up = if failing {
            control.export.flush(now)
        } else {
            Ok(())
        };
        let store = |writes: &[_]| caught_up.and_then(|()| self.journal.commit(writes));
        let outcome = control.engine.commit(now, store);
        self.watch_clock(&control.engine);
        // SAs go first, so that the keys are in place before the peer learns that it may use them.
        self.apply_events(control, now);
        control.export.flush(now)?;
        self.release(control, now);
        outcome
    }

    /// Applies the changes to SAs that the engine has released.
    fn apply_events(&self, control: &mut Control, now: Now) {
        let (mut changed, mut retired) = (false, false);
        while let Some(event) = control.engine.poll() {
            if let Some(observed) = &mut control.observed {
                observed.push_back(event.clone());
            }
            match event {
                bp_safe_core::Event::Install(sa) => {
                    changed = true;
                    let rtt = self.round_trip(&sa.peer).unwrap_or_default();
                    control.export.install(&sa, now.elapsed, rtt);
                    self.install(*sa);
                }
                bp_safe_core::Event::Retire(sai) => {
                    retired = true;
                    self.plane.retire(&sai);
                    control.export.retire(&sai);
                    self.emit(Event::Retired { sai });
                }
                bp_safe_core::Event::Done { request, outcome } => {
                    control.withheld.done.push((request, outcome))
                }
                bp_safe_core::Event::Notice { peer, notice } => {
                    log::notice(&peer, &notice);
                    self.emit(Event::Notice { peer, notice });
                }
                _ => {}
            }
        }
        if retired {
            // Bundles that waited for an SA that has gone must ask for another.
            self.edit_hold(|hold| hold.retry_all(&[Wait::Sa]));
        }
        if changed || retired {
            self.waker.wake(Wake::Changed);
        }
    }

    fn install(&self, sa: Sa) {
        let (peer, name, sai) = (sa.peer.clone(), sa.policy.clone(), sa.local_sai.clone());
        // Under the lock, so that a bundle that finds the new keys also finds the retry begun.
        let installed = self.edit_hold(|hold| {
            let installed = self.plane.install(sa);
            self.epoch.fetch_add(1, Ordering::AcqRel);
            hold.retry(&(Wait::Sa, peer.clone()));
            hold.retry(&(Wait::Key, peer.clone()));
            installed
        });
        match installed {
            Ok(()) => self.emit(Event::Installed { peer, name, sai }),
            Err(error) => {
                tracing::error!(reason = "install", %peer, "cannot use SA {name:?}: {error}")
            }
        }
    }

    pub(super) fn emit(&self, event: Event) {
        let mut events = self.events.lock();
        if events.len() == MAX_EVENTS {
            events.pop_front();
            self.counters.add(["events", "dropped"], 1);
        }
        events.push_back(event);
        drop(events);
        self.waker.wake(Wake::Event);
    }
}
