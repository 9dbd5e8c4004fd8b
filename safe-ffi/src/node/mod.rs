//! What `bpsafe_node` points to: opening and closing, and the calls that drive the engine.

mod keys;
mod traffic;

use std::collections::HashMap;
use std::ffi::CString;
use std::fmt::Display;
use std::mem::MaybeUninit;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bp_safe_adapter::{self as adapter, Clock, Pdu, Request, SqliteStore, os_rng};
use bp_safe_bpsec::{DtnTime, Timestamp};
use bp_safe_config::Loaded;
use bp_safe_core::{Now, RequestId};
use tracing::Dispatch;
use tracing::dispatcher::with_default;

use crate::failure::{Failure, Result, c_string};
use crate::host::Callbacks;
use crate::log::Log;
use crate::output::{Output, Passed};
use crate::types::{
    BPSAFE_AGAIN, BPSAFE_CONNECT, BPSAFE_EVENT_DONE, BPSAFE_EVENT_KEYS, BPSAFE_EVENT_PDU,
    BPSAFE_FAILED, BPSAFE_REAUTHENTICATE, BPSAFE_REFUSED, BPSAFE_REKEY, BPSAFE_TEARDOWN, Event,
    Host,
};

/// How long after a failed write the next is tried.
const RETRY_MS: u32 = 1000;

/// One node. C sees only pointers to it.
pub struct Node {
    pub(crate) id: CString,
    pub(crate) endpoint: CString,
    node: adapter::Node,
    host: Callbacks,
    log: Dispatch,
    config: PathBuf,
    state: PathBuf,
    /// False while the config says that the clock is unset.
    knows_date: AtomicBool,
    has_panicked: AtomicBool,
    /// The host's tag for each open request.
    requests: Mutex<HashMap<RequestId, u64>>,
    passed: Mutex<Passed>,
    /// The event that did not fit the last buffer. Its lock makes polls take turns.
    next: Mutex<Option<Output>>,
}

/// A poisoned lock belongs to a node that takes no more calls.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn parse<T: FromStr<Err: Display>>(name: &str, text: &str) -> Result<T> {
    (text.parse()).map_err(|error| Failure::invalid(format_args!("`{name}`: {error}")))
}

/// Reads a config, and says whether it trusts the date.
fn load(path: &Path) -> Result<(Loaded, bool)> {
    let loaded = bp_safe_config::load(path).map_err(Failure::invalid)?;
    for warning in loaded.warnings() {
        tracing::warn!("{warning}");
    }
    let knows_date = !matches!(loaded.settings.options.clock, Clock::Unset);
    Ok((loaded, knows_date))
}

fn read_clocks(host: &Callbacks, knows_date: bool) -> Now {
    let now = host.now();
    Now::new(now.elapsed, now.dtn.filter(|_| knows_date))
}

impl Node {
    /// The engine sees the date at least this often. No timer tells of a suspension, or of a new date.
    pub(crate) const LONGEST_WAIT_MS: u32 = 5000;

    pub(crate) fn open(config: &Path, host: Host) -> Result<Self> {
        let host = Callbacks(host);
        let log = Dispatch::new(Log(host));
        with_default(&log.clone(), || {
            // A reload must find the same files after the host has changed its directory.
            let config = std::path::absolute(config)
                .map_err(|error| Failure::invalid(format_args!("`config`: {error}")))?;
            let (loaded, knows_date) = load(&config)?;
            let (store, settings) = (SqliteStore::open(&loaded.state)?, loaded.settings);
            let now = read_clocks(&host, knows_date);
            let node = adapter::Node::open(settings.safe, store, settings.options, os_rng(), now)?;
            node.set_waker(move |_| host.wake());
            Ok(Self {
                id: c_string(&node.id().to_string()),
                endpoint: c_string(&node.endpoint().to_string()),
                node,
                host,
                log,
                config,
                state: loaded.state,
                knows_date: knows_date.into(),
                has_panicked: false.into(),
                requests: Mutex::default(),
                passed: Mutex::default(),
                next: Mutex::default(),
            })
        })
    }

    /// Runs `body` with this node's log, unless an earlier call has panicked.
    pub(crate) fn enter(&self, body: impl FnOnce(&Self) -> Result) -> Result {
        struct Watch<'a>(&'a AtomicBool);
        impl Drop for Watch<'_> {
            fn drop(&mut self) {
                if std::thread::panicking() {
                    self.0.store(true, Ordering::Release);
                }
            }
        }
        if self.has_panicked.load(Ordering::Acquire) {
            return Err(Failure::new(
                BPSAFE_FAILED,
                "the node has stopped after a fault in libbpsafe; close it, and open it again",
            ));
        }
        let _watch = Watch(&self.has_panicked);
        with_default(&self.log, || body(self))
    }

    fn now(&self) -> Now {
        read_clocks(&self.host, self.knows_date.load(Ordering::Relaxed))
    }

    pub(crate) fn close(&self) -> Result {
        self.node.close(self.now())?;
        let (next, mut passed) = (lock(&self.next).take(), lock(&self.passed));
        let left = next.into_iter().chain(std::iter::from_fn(|| passed.pop()));
        match left.filter(Output::is_only_copy).count() {
            0 => Ok(()),
            lost => Err(Failure::new(
                BPSAFE_FAILED,
                format_args!(
                    "the node is closed, and bundles that were never polled are lost: {lost}"
                ),
            )),
        }
    }

    pub(crate) fn reload(&self) -> Result {
        let (loaded, knows_date) = load(&self.config)?;
        if loaded.state != self.state {
            return Err(Failure::invalid(
                "`state` cannot change while the node is open; close it, and open it again",
            ));
        }
        let (now, settings) = (read_clocks(&self.host, knows_date), loaded.settings);
        (self.node).reconfigure(now, settings.safe, &settings.options)?;
        self.knows_date.store(knows_date, Ordering::Relaxed);
        Ok(())
    }

    pub(crate) fn work(&self, wait_ms: &mut u32) -> Result {
        let (deadline, flushed) = (self.node.work(self.now()), self.node.flush());
        let left = deadline.map_or(Duration::MAX, |at| at.saturating_sub(self.now().elapsed));
        let longest = match flushed {
            Ok(()) => Self::LONGEST_WAIT_MS,
            Err(_) => RETRY_MS,
        };
        // Rounding down would have the host spin through the last millisecond.
        let left = u32::try_from(left.as_nanos().div_ceil(1_000_000));
        *wait_ms = left.map_or(longest, |left| left.min(longest));
        Ok(flushed?)
    }

    pub(crate) fn poll(&self, event: &mut Event, buffer: &mut [MaybeUninit<u8>]) -> Result {
        let next = &mut *lock(&self.next);
        // The engine's events go first, so that no backlog of bundles holds up a negotiation.
        while next.is_none()
            && let Some(event) = self.node.poll()
        {
            *next = self.translate(event);
        }
        if next.is_none() {
            *next = self.next_bundle()?;
        }
        match next {
            Some(_) => Output::take(next, event, buffer),
            None => Err(Failure::new(BPSAFE_AGAIN, "there is no event")),
        }
    }

    /// None for what is only logged.
    fn translate(&self, event: adapter::Event) -> Option<Output> {
        Some(match event {
            adapter::Event::Transmit(pdu) => {
                let output = Output::new(BPSAFE_EVENT_PDU, 0).with_peer(&pdu.peer);
                // The engine sends it again, as after any other loss.
                let bundle = self.node.wrap(self.now(), &pdu).inspect_err(|error| {
                    tracing::warn!(reason = "store", "cannot send a PDU: {error}");
                });
                output.with_bundle(bundle.ok()?).ok()?
            }
            adapter::Event::Installed { peer, name, .. } => {
                let output = Output::new(BPSAFE_EVENT_KEYS, 0);
                output.with_peer(peer).with_text(name)
            }
            adapter::Event::Done { request, outcome } => {
                let tag = lock(&self.requests).remove(&request)?;
                let output = Output::new(BPSAFE_EVENT_DONE, tag);
                match outcome {
                    Ok(()) => output,
                    Err(cause) => output.with_failure(cause),
                }
            }
            _ => return None,
        })
    }

    pub(crate) fn handle_pdu(&self, source: &str, created_ms: u64, pdu: &[u8]) -> Result {
        let (source, timestamp) = (
            parse("source", source)?,
            Timestamp::new(DtnTime(created_ms), 0),
        );
        let pdu = Pdu::new(source, self.node.endpoint(), timestamp, pdu.to_vec());
        Ok(self.node.handle_pdu(pdu)?)
    }

    pub(crate) fn request(&self, kind: u32, peer: &str, sa: Option<&str>, tag: u64) -> Result {
        let peer = parse("peer", peer)?;
        let request = match (kind, sa.map(str::to_owned)) {
            (BPSAFE_CONNECT, sa) => Request::Connect { peer, sa },
            (BPSAFE_REKEY, sa) => Request::Rekey { peer, sa },
            (BPSAFE_TEARDOWN, sa) => Request::Teardown { peer, sa },
            (BPSAFE_REAUTHENTICATE, None) => Request::Reauthenticate { peer },
            (BPSAFE_REAUTHENTICATE, Some(_)) => {
                return Err(Failure::invalid(
                    "BPSAFE_REAUTHENTICATE is about the primary SA, so `sa` must be NULL",
                ));
            }
            _ => return Err(Failure::invalid(format_args!("{kind} is no request"))),
        };
        // Held from before the request starts, so that no poll sees its end without its tag.
        let mut requests = lock(&self.requests);
        let id = self.node.request(self.now(), request);
        requests.insert(id.map_err(|why| Failure::new(BPSAFE_REFUSED, why))?, tag);
        Ok(())
    }

    pub(crate) fn set_link(&self, peer: &str, up: bool) -> Result {
        self.node.set_link(self.now(), &parse("peer", peer)?, up);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
