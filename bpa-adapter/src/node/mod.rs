//! Both planes and a store, joined without sockets, threads or clocks.

mod clock;
mod control;
mod for_agent;
pub(crate) mod history;
mod hold;
pub(crate) mod journal;
mod ledger;
mod lend;
mod log;
pub(crate) mod pdu;
pub(crate) mod queued;
pub(crate) mod record;
mod sequence;
#[cfg(feature = "sim")]
pub(crate) mod sim;
pub(crate) mod stage;
pub(crate) mod traffic;
mod unload;
mod upgrade;
mod wake;
mod withheld;
mod write_limit;

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bp_safe_bpsec::{DataPlane, Eid, NodeId};
use bp_safe_core::{Config, Engine, Now};
use bp_safe_crypto::CryptoRng;

use self::control::Control;
#[cfg(feature = "tokio")]
pub(crate) use self::control::STORE_RETRY;
use self::hold::{Held, Hold};
use self::journal::Journal;
use self::ledger::Ledger;
use self::log::Counters;
use self::pdu::{ByPeer, Fingerprint, Pdu};
use self::queued::{HeldRecord, Receipt};
use self::record::{Kind, Records};
use self::sequence::Sequence;
use self::stage::Host;
pub use self::wake::Wake;
use self::wake::Waker;
use self::write_limit::WriteLimit;
use crate::error::Error;
use crate::event::Event;
use crate::export::KeyExport;
use crate::options::Options;
use crate::queue::{Budget, FairQueue, Recent};
use crate::status::Wait;
use crate::store::{Store, StoreError};
use crate::sync::Lock;

/// BP SAFE for one node of a BPv7 agent. It does no I/O but through its [`Store`], and is told the
/// time in each call.
///
/// | The agent | calls |
/// | --- | --- |
/// | has a bundle at one of the four [`Stage`](crate::Stage)s | [`submit`](Self::submit), or [`apply`](Self::apply) |
/// | has received a bundle for [`endpoint`](Self::endpoint) | [`handle_pdu`](Self::handle_pdu) |
/// | sees a link go up or down | [`set_link`](Self::set_link) |
/// | after any of those, and at the time that `work` returned | [`work`](Self::work), [`flush`](Self::flush), then [`poll`](Self::poll) and [`poll_released`](Self::poll_released) until they return `None` |
///
/// The first two rows can run on many threads, and never wait for the others' public-key work or
/// disk writes. An agent with threads learns from [`set_waker`](Self::set_waker) which call is due.
pub struct Node {
    id: NodeId,
    endpoint: Eid,
    /// Set by the agents of this crate, before their first bundle.
    host: OnceLock<Host>,
    pub(crate) plane: DataPlane,
    ledger: Lock<Ledger>,
    control: Lock<Control>,
    pub(crate) journal: Arc<Journal>,
    sequence: Sequence,
    /// The date is earlier than one at which this node has run.
    clock_behind: AtomicBool,
    pub(crate) budgets: Budgets,
    write_limit: Lock<WriteLimit>,
    hold: Lock<Hold>,
    /// Whether `hold` has bundles, and whether some are due for a retry, for a look without the lock.
    holding: AtomicBool,
    due: AtomicBool,
    /// Counts changes of SAs and policies, so that one is not missed while a bundle is being tried.
    epoch: AtomicU64,
    retrying: Lock<()>,
    pdus: Lock<FairQueue<PduLine, Pdu>>,
    emitted: Lock<Recent<Fingerprint, ()>>,
    origins: Lock<Recent<NodeId, SocketAddr>>,
    round_trips: Lock<ByPeer<Duration>>,
    events: Lock<VecDeque<Event>>,
    pub(crate) counters: Counters,
    waker: Waker,
}

/// The peer that a PDU claims to be from, and its origin; `None` for those of unknown nodes.
type PduLine = Option<(NodeId, Option<SocketAddr>)>;

#[derive(Default)]
pub(crate) struct Budgets {
    pub(crate) outbound: Budget,
    pub(crate) transit: Budget,
    inbound: Budget,
    pub(crate) undelivered: Budget,
}

impl Node {
    /// Starts a node, carrying on from what `store` holds. A store that cannot be used is left as
    /// it is. Call [`work`](Self::work) next.
    pub fn open(
        config: Config,
        store: impl Store + 'static,
        options: Options,
        rng: Box<dyn CryptoRng + Send>,
        now: Now,
    ) -> Result<Self, Error> {
        let (node, _) = Self::restore(config, Box::new(store), &options, rng, now)?;
        node.resume(now)?;
        Ok(node)
    }

    /// The first half of opening: reads the store without writing to it, and returns the records
    /// that it has not used.
    pub(crate) fn restore(
        config: Config,
        mut store: Box<dyn Store>,
        options: &Options,
        mut rng: Box<dyn CryptoRng + Send>,
        now: Now,
    ) -> Result<(Self, Records), Error> {
        config.validate()?;
        KeyExport::check(&config, options)?;
        let mut records = Records::load(&mut *store)?;
        let sequence = Sequence::restore(&mut records, now, &mut *rng)?;
        if records.has_strays {
            return Err(record::corrupt("its key is of no known kind").into());
        }
        let waker = Waker::default();
        let plane = DataPlane::new(config.node.clone());
        plane.configure(Some(config.policies()), Some(options.allow_uncovered));
        let exported = KeyExport::policies(&config, options);
        let node = Self {
            id: config.node.clone(),
            endpoint: config.endpoint(),
            round_trips: Lock::new(pdu::round_trips(&config)),
            control: Lock::new(Control::new(Engine::restore(
                config,
                rng,
                now,
                std::mem::take(&mut records.engine),
            )?)),
            host: OnceLock::new(),
            plane,
            ledger: Lock::default(),
            journal: Arc::new(Journal::new(store, records.next_id()?, waker.clone())),
            sequence,
            clock_behind: AtomicBool::new(false),
            budgets: Budgets::default(),
            write_limit: Lock::default(),
            hold: Lock::default(),
            holding: AtomicBool::new(false),
            due: AtomicBool::new(false),
            epoch: AtomicU64::new(0),
            retrying: Lock::default(),
            pdus: Lock::new(FairQueue::new(pdu::PDU_QUEUE)),
            emitted: Lock::new(Recent::new(pdu::EMITTED)),
            origins: Lock::new(Recent::new(pdu::ORIGINS)),
            events: Lock::default(),
            counters: Counters::default(),
            waker,
        };
        node.set_limits(options);
        node.control.lock().export.configure(exported, options);
        *node.ledger.lock() = Ledger::restore(records.take(Kind::Evidence))?;
        node.restore_held(now, &mut records)?;
        Ok((node, records))
    }

    /// The second half of opening, once every record is known to be sound: installs the stored
    /// SAs, and writes for the first time. A node starts on a full disk too, since reading its
    /// payloads is what makes room; both writes are tried again.
    pub(crate) fn resume(&self, now: Now) -> Result<(), Error> {
        self.sequence.reserve(&self.journal);
        let unless_full = |error| match error {
            StoreError::Full(_) => Ok(()),
            error => Err(error),
        };
        self.flush().or_else(unless_full)?;
        self.commit(&mut self.control.lock(), now)
            .or_else(unless_full)?;
        self.upgrade_held(now);
        Ok(())
    }

    /// This node's ID.
    pub fn id(&self) -> &NodeId {
        &self.id
    }

    /// The endpoint that SAFE bundles come from and go to.
    pub fn endpoint(&self) -> Eid {
        self.endpoint.clone()
    }

    /// Sets the function that says which call is due, and returns false if one is set already.
    ///
    /// It is called from within the node's methods, on any thread. It must be quick, and must not
    /// call the node. Make each of the calls once after setting it, for what was due before.
    pub fn set_waker(&self, waker: impl Fn(Wake) + Send + Sync + 'static) -> bool {
        self.waker.set(Box::new(waker))
    }

    fn set_limits(&self, options: &Options) {
        self.budgets.outbound.set_limit(options.limits.outbound);
        self.budgets.transit.set_limit(options.limits.transit);
        self.budgets.inbound.set_limit(options.limits.inbound);
        self.budgets
            .undelivered
            .set_limit(options.limits.undelivered);
    }

    fn restore_held(&self, now: Now, records: &mut Records) -> Result<(), StoreError> {
        for stored in records.take_bundles(Kind::Held, &self.journal) {
            let (id, value, reads_back) = stored?;
            let record: HeldRecord<'_> = record::decode(&value)?;
            let (stage, peer) = (record.stage()?, record.peer()?);
            let budget = self.budget(&stage, &record.evidence()?);
            let charge = budget.charge_past_limit(&peer, record.bundle.len());
            let receipt = Receipt::new(id, charge, Some(Arc::clone(&self.journal)));
            let queued = record.queued(now, receipt, reads_back)?;
            let key = (stage.wait(), peer);
            let held = Held {
                queued,
                lacks_evidence: record.lacks_evidence() && !stage.is_first(),
                stage,
                tag: record.tag.to_vec(),
            };
            self.edit_hold(|hold| hold.insert(now, key, held));
        }
        self.edit_hold(|hold| hold.retry_all(&[Wait::Sa, Wait::Key]));
        Ok(())
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("id", &self.id)
            .finish_non_exhaustive()
    }
}
