//! A [`Node`] that runs by itself, with an async interface.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use bp_safe_bpsec::{Bundle, NodeId, Refusal};
use bp_safe_core::{Config, Now, Transmit};
use tokio::sync::{Notify, oneshot, watch};

use crate::error::{Discard, Error};
use crate::event::{Event, Request};
use crate::node::queued::{Life, edit};
use crate::node::record::Records;
use crate::node::{Node, STORE_RETRY, Wake};
use crate::options::{Clock, Options, os_rng};
use crate::status::Status;
use crate::store::{Store, StoreError};
use crate::sync::Lock;
use crate::{Outcome, Pdu, Released, Stage};

/// How many held bundles are tried before other tasks get a turn.
pub(crate) const RETRIES_PER_TURN: usize = 256;

/// How often a bundle that waits in place is tried, for an SA that becomes valid as time passes.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);

/// Runs a [`Node`]'s engine on one thread and its store on another, so that neither public-key work
/// nor the disk stalls traffic or an async runtime. Both threads sleep while there is nothing to do.
///
/// Clones are handles to the same node. Dropping the last one shuts it down in the background.
#[derive(Clone, Debug)]
pub struct Driver {
    shared: Arc<Shared>,
    commands: mpsc::Sender<Command>,
    _last: Arc<StopOnDrop>,
}

#[derive(Debug)]
struct Shared {
    node: Node,
    origin: Instant,
    clock: Lock<Clock>,
    /// Set while a [`Command::Work`] is in the channel, so that there is at most one.
    work_due: AtomicBool,
    events: Notify,
    released: Notify,
    changed: Notify,
    /// How the last write ended, once the node has stopped.
    stopped: watch::Sender<Option<Result<(), StoreError>>>,
}

enum Command {
    Work,
    Call(Box<dyn FnOnce(&Shared) + Send>),
    Stop,
}

#[derive(Debug)]
struct StopOnDrop(mpsc::Sender<Command>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        let _ = self.0.send(Command::Stop);
    }
}

impl Driver {
    /// Opens the node and starts its threads. This blocks while it reads the store.
    pub fn start(
        config: Config,
        store: impl Store + 'static,
        options: Options,
    ) -> Result<Self, Error> {
        Ok(Self::start_with(config, Box::new(store), options, |_, _, _| Ok(()))?.0)
    }

    /// `restore` reads an agent's own records before anything is written.
    pub(crate) fn start_with<T>(
        config: Config,
        store: Box<dyn Store>,
        options: Options,
        restore: impl FnOnce(&Node, Now, &mut Records) -> Result<T, StoreError>,
    ) -> Result<(Self, T), Error> {
        let (origin, now) = (
            Instant::now(),
            Now::new(Duration::ZERO, options.clock.read()),
        );
        let (node, mut records) = Node::restore(config, store, &options, os_rng(), now)?;
        let restored = restore(&node, now, &mut records)?;
        node.resume(now)?;
        let shared = Arc::new(Shared {
            node,
            origin,
            clock: Lock::new(options.clock),
            work_due: AtomicBool::new(false),
            events: Notify::new(),
            released: Notify::new(),
            changed: Notify::new(),
            stopped: watch::Sender::new(None),
        });

        let (commands, inbox) = mpsc::channel();
        let (flush, flush_due) = mpsc::sync_channel(1);
        let (weak, to_engine) = (Arc::downgrade(&shared), commands.clone());
        shared
            .node
            .set_waker(move |wake| match (wake, weak.upgrade()) {
                (Wake::Flush, _) => drop(flush.try_send(())),
                (Wake::Work, Some(shared)) if !shared.work_due.swap(true, Ordering::AcqRel) => {
                    drop(to_engine.send(Command::Work))
                }
                (Wake::Event, Some(shared)) => shared.events.notify_one(),
                (Wake::Released, Some(shared)) => shared.released.notify_one(),
                (Wake::Changed, Some(shared)) => shared.changed.notify_waiters(),
                _ => {}
            });
        let (for_store, for_engine) = (Arc::downgrade(&shared), Arc::clone(&shared));
        spawn("safe-store", move || run_store(&for_store, &flush_due))?;
        spawn("safe-engine", move || run_engine(&for_engine, &inbox))?;
        let last = Arc::new(StopOnDrop(commands.clone()));
        Ok((
            Self {
                shared,
                commands,
                _last: last,
            },
            restored,
        ))
    }

    /// The node itself. Its control methods block, so async code uses the driver's instead.
    pub fn node(&self) -> &Node {
        &self.shared.node
    }

    /// The time, for the node's methods.
    pub fn now(&self) -> Now {
        self.shared.now()
    }

    /// See [`Node::apply`].
    pub fn apply(&self, stage: &Stage, bundle: &mut Vec<u8>) -> Result<(), Refusal> {
        self.node().apply(self.now(), stage, bundle)
    }

    /// See [`Node::submit`].
    pub fn submit(&self, stage: Stage, bundle: Vec<u8>, tag: &[u8]) -> Outcome {
        self.node().submit(self.now(), stage, bundle, tag)
    }

    /// See [`Node::handle_pdu`].
    pub fn handle_pdu(&self, pdu: Pdu) -> Result<(), Discard> {
        self.node().handle_pdu(pdu)
    }

    /// See [`Node::wrap`].
    pub fn wrap(&self, transmit: &Transmit) -> Result<Vec<u8>, Error> {
        self.node().wrap(self.now(), transmit)
    }

    /// Like [`apply`](Self::apply), but waits for the keys until the bundle's lifetime ends. The
    /// bundle is not stored meanwhile. This needs a tokio runtime with timers.
    pub async fn apply_when_ready(
        &self,
        stage: &Stage,
        bundle: &mut Vec<u8>,
    ) -> Result<(), Discard> {
        let (node, mut life) = (self.node(), None);
        loop {
            let mut changed = pin!(self.shared.changed.notified());
            changed.as_mut().enable();
            let now = self.now();
            let refusal = match node.pass_in_place(now, stage, bundle) {
                Ok(()) => return Ok(()),
                Err(Discard::Refused(refusal)) if refusal.may_succeed_later() => refusal,
                Err(discard) => return Err(node.discard(discard, bundle)),
            };
            let life = match &mut life {
                Some(life) => life,
                None => {
                    node.log_refusal(&refusal, bundle);
                    life.insert(Life::of(&Bundle::parse(bundle)?, now))
                }
            };
            let left = life.expires.saturating_sub(now.elapsed);
            if left.is_zero() {
                return Err(node.discard(Discard::Expired, bundle));
            }
            tokio::select! {
                _ = tokio::time::timeout(left.min(RETRY_INTERVAL), changed) => edit(bundle, |it| life.age(it, self.now())),
                _ = self.stopped() => return Err(Discard::Stopped),
            }
        }
    }

    /// The next event, or `None` once the node has stopped. For one consumer; cancel-safe.
    pub async fn next_event(&self) -> Option<Event> {
        self.next(&self.shared.events, || self.node().poll()).await
    }

    /// The next held bundle that has passed its stage, or `None` once the node has stopped. For
    /// one consumer; cancel-safe.
    pub async fn next_released(&self) -> Option<Released> {
        self.next(&self.shared.released, || {
            self.node().retry_some(self.now(), RETRIES_PER_TURN)
        })
        .await
    }

    /// Waits until a held bundle is to be tried again, and takes none. False once stopped.
    #[cfg(feature = "udp")]
    pub(crate) async fn has_released(&self) -> bool {
        let is_due = || self.node().has_due().then_some(());
        self.next(&self.shared.released, is_due).await.is_some()
    }

    /// Starts a request and waits for its outcome. Dropping the future does not withdraw it.
    pub async fn request(&self, request: Request) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        let waiter = Box::new(|outcome| drop(done.send(outcome)));
        self.call(|shared| {
            shared
                .node
                .start_request(shared.now(), request, Some(waiter))
        })
        .await??;
        Ok(outcome.await.map_err(|_| Error::Stopped)??)
    }

    /// See [`Node::set_link`].
    pub async fn set_link(&self, peer: NodeId, up: bool) {
        // A node that has stopped has no timers to hold.
        let _ = self.tell_link(peer, up).await;
    }

    /// Like [`set_link`](Self::set_link), but takes effect whether or not the result is awaited.
    pub(crate) fn tell_link(&self, peer: NodeId, up: bool) -> oneshot::Receiver<()> {
        let (reply, done) = oneshot::channel();
        let _ = self.commands.send(Command::Call(Box::new(move |shared| {
            shared.node.set_link(shared.now(), &peer, up);
            let _ = reply.send(());
        })));
        done
    }

    /// See [`Node::status`].
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(|shared| shared.node.status(shared.now())).await
    }

    /// See [`Node::reconfigure`].
    pub async fn reconfigure(&self, config: Config, options: Options) -> Result<(), Error> {
        self.reconfigure_then(config, options, || ()).await
    }

    /// Runs `applied` on success, even if the caller has stopped waiting.
    pub(crate) async fn reconfigure_then(
        &self,
        config: Config,
        options: Options,
        applied: impl FnOnce() + Send + 'static,
    ) -> Result<(), Error> {
        self.call(move |shared| {
            let now = Now::new(shared.origin.elapsed(), options.clock.read());
            shared
                .node
                .reconfigure_then(now, config, &options, applied)?;
            *shared.clock.lock() = options.clock;
            Ok(())
        })
        .await?
    }

    /// Stops the threads, writes everything, and lets go of the store.
    pub async fn shutdown(&self) -> Result<(), Error> {
        let _ = self.commands.send(Command::Stop);
        Ok(self.stopped().await?)
    }

    pub(crate) async fn stopped(&self) -> Result<(), StoreError> {
        let mut stopped = self.shared.stopped.subscribe();
        let outcome = stopped
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|outcome| outcome.clone());
        outcome.unwrap_or(Ok(()))
    }

    async fn next<T>(&self, signal: &Notify, poll: impl Fn() -> Option<T>) -> Option<T> {
        while self.shared.stopped.borrow().is_none() {
            if let Some(item) = poll() {
                return Some(item);
            }
            tokio::select! {
                () = signal.notified() => tokio::task::yield_now().await,
                _ = self.stopped() => {}
            }
        }
        None
    }

    /// Runs `call` on the engine's thread.
    async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Shared) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, result) = oneshot::channel();
        let command = Command::Call(Box::new(|shared| drop(reply.send(call(shared)))));
        self.commands.send(command).map_err(|_| Error::Stopped)?;
        result.await.map_err(|_| Error::Stopped)
    }
}

impl Shared {
    fn now(&self) -> Now {
        let clock = self.clock.lock().clone();
        Now::new(self.origin.elapsed(), clock.read())
    }
}

pub(crate) fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    let spawned = thread::Builder::new().name(name.into()).spawn(run);
    spawned
        .map(drop)
        .map_err(|error| Error::Io(format!("cannot start a thread: {error}")))
}

/// Tells those who wait that the engine's thread has ended, even if it panicked.
struct Ending<'a>(&'a Shared, Result<(), StoreError>);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.stopped.send_replace(Some(self.1.clone()));
    }
}

/// The engine sees the date at least this often. No timer tells of a suspension, or of a new date.
const DATE_CHECK: Duration = Duration::from_secs(5);

fn run_engine(shared: &Shared, inbox: &mpsc::Receiver<Command>) {
    let mut ending = Ending(
        shared,
        Err(StoreError::Failed("the engine's thread panicked".into())),
    );
    'running: loop {
        let deadline = shared.node.work(shared.now());
        let wait = deadline.map_or(Duration::MAX, |at| {
            at.saturating_sub(shared.origin.elapsed())
        });
        let first = match inbox.recv_timeout(wait.min(DATE_CHECK)) {
            Ok(command) => command,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => Command::Stop,
        };
        // Commands that wait together share a commit, but a stream of them must not put it off.
        for command in [first].into_iter().chain(inbox.try_iter().take(64)) {
            match command {
                Command::Work => drop(shared.work_due.swap(false, Ordering::AcqRel)),
                Command::Call(call) => call(shared),
                Command::Stop => break 'running,
            }
        }
    }
    ending.1 = shared.node.close(shared.now());
}

/// Whatever is noted during one write goes into the next, so writes grow as traffic does.
fn run_store(shared: &Weak<Shared>, due: &mpsc::Receiver<()>) {
    while let Some(outcome) = shared.upgrade().map(|shared| shared.node.flush()) {
        // What is noted after a failure does not wait for the retry: it may be what makes room.
        let wait = outcome.map_or(STORE_RETRY, |()| Duration::MAX);
        if due.recv_timeout(wait) == Err(RecvTimeoutError::Disconnected) {
            return;
        }
    }
}
