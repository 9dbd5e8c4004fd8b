//! The software on a simulated node. The simulator has the least that will do, an engine and a data
//! plane. `bp-safe-adapter`, which depends on this crate, brings its `Node`.

use std::any::Any;
use std::cell::RefCell;
use std::time::Duration;

use bp_safe_bpsec::{Buffer, DataPlane, NodeId, Point, Refusal};
use bp_safe_crypto::CryptoRng;

use super::disk::Disk;
use crate::{Config, Engine, Event, Now, Transmit};

/// How an agent uses the adapter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// As the daemon: the node stores each bundle of its own, and the agent runs no BPSec.
    Daemon,
    /// The node holds the bundles that wait for keys, and the agent keeps the others.
    Submit,
    /// The agent keeps every bundle.
    Apply,
}

/// A step on a bundle's way through a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The end-to-end point, outbound.
    Transmit,
    /// The one-hop point, outbound.
    Forward,
    /// The link takes the bundle.
    Write,
    /// The one-hop point, inbound.
    Receive,
    /// The end-to-end point, inbound.
    Deliver,
}

/// A bundle between two stages.
pub struct Item {
    /// The simulator's number for it.
    pub tag: u64,
    /// Its bytes.
    pub bytes: Vec<u8>,
    /// What the stack keeps with it in memory. An item that has any ends with the process; the
    /// others are in the agent's own storage.
    pub attached: Option<Box<dyn Any>>,
}

/// What became of a bundle at a stage.
pub enum Outcome {
    /// It may go on.
    Passed(Item),
    /// The stack keeps it, until [`Stack::poll_released`].
    Held,
    /// The agent is to try it again once SAs or policies have changed.
    Later(Item),
    /// It has to pass the outbound stages again.
    StartOver(Item),
    /// It is dropped, under this label and for this reason.
    Refused(&'static str, String),
}

impl From<Refusal> for Outcome {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal.label(), refusal.to_string())
    }
}

/// What a node starts with.
pub struct Boot<'a> {
    /// Its settings, with one peer.
    pub config: Config,
    /// How its agent works.
    pub style: Style,
    /// Its source of randomness.
    pub rng: Box<dyn CryptoRng + Send>,
    /// Its clocks.
    pub now: Now,
    /// Its disk.
    pub disk: &'a mut Disk,
}

/// Starts a node, or says why it cannot.
pub type Start = fn(Boot<'_>) -> Result<Box<dyn Stack>, String>;

/// A running node.
pub trait Stack {
    /// Lends the engine.
    fn with_engine(&self, call: &mut dyn FnMut(&mut Engine));
    /// Applies new settings.
    fn reconfigure(&mut self, now: Now, config: Config, disk: &mut Disk) -> Result<(), String>;
    /// Gives the engine the data plane's feedback, and writes. After a failure, says from when on
    /// the node's monotonic clock it will try again.
    fn commit(&mut self, now: Now, disk: &mut Disk) -> Result<(), Duration>;
    /// Whether the data plane has feedback for the engine.
    fn has_feedback(&self) -> bool;
    /// The engine's next event. The data plane has it by then.
    fn poll(&mut self) -> Result<Option<Event>, String>;
    /// The next PDU to send.
    fn poll_transmit(&mut self) -> Option<Transmit>;
    /// Takes a bundle through a stage.
    fn pass(&mut self, now: Now, stage: Stage, item: Item) -> Outcome;
    /// The next held bundle that has passed its stage.
    fn poll_released(&mut self, _: Now) -> Option<(Stage, Item)> {
        None
    }
    /// The tags of the outbound bundles that it holds.
    fn held(&self) -> Vec<u64> {
        Vec::new()
    }
    /// Ends the lifetime of every bundle that it holds.
    fn expire(&mut self, _: Now) {}
}

/// An engine and a data plane, with no queues.
pub(super) struct Bare {
    engine: RefCell<Engine>,
    plane: DataPlane,
    peer: NodeId,
}

impl Bare {
    pub(super) fn start(boot: Boot<'_>, peer: NodeId) -> Result<Box<dyn Stack>, String> {
        let plane = DataPlane::new(boot.config.node.clone());
        plane.set_policies(boot.config.policies());
        let records = boot.disk.records.engine.clone();
        let engine = Engine::restore(boot.config, boot.rng, boot.now, records);
        Ok(Box::new(Self {
            engine: RefCell::new(engine.map_err(|error| error.to_string())?),
            plane,
            peer,
        }))
    }
}

impl Stack for Bare {
    fn with_engine(&self, call: &mut dyn FnMut(&mut Engine)) {
        call(&mut self.engine.borrow_mut());
    }

    fn reconfigure(&mut self, now: Now, config: Config, _: &mut Disk) -> Result<(), String> {
        self.plane.set_policies(config.policies());
        let outcome = self.engine.get_mut().reconfigure(now, config);
        outcome.map_err(|error| error.to_string())
    }

    fn commit(&mut self, now: Now, disk: &mut Disk) -> Result<(), Duration> {
        let engine = self.engine.get_mut();
        for feedback in self.plane.take_feedback() {
            engine.handle_feedback(now, feedback);
        }
        engine.commit(now, |writes| {
            let changes = writes.iter().map(|write| {
                let value = write.value.as_ref().map(|value| value.expose());
                (true, &write.key[..], value)
            });
            disk.write(changes).then_some(()).ok_or(Duration::ZERO)
        })
    }

    fn has_feedback(&self) -> bool {
        self.plane.has_feedback()
    }

    fn poll(&mut self) -> Result<Option<Event>, String> {
        let event = self.engine.get_mut().poll();
        match &event {
            Some(Event::Install(sa)) => {
                (self.plane.install(*sa.clone())).map_err(|error| error.to_string())?
            }
            Some(Event::Retire(sai)) => self.plane.retire(sai),
            _ => {}
        }
        Ok(event)
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.engine.get_mut().poll_transmit()
    }

    fn pass(&mut self, now: Now, stage: Stage, mut item: Item) -> Outcome {
        let (plane, mut bundle) = (&self.plane, Buffer::from(item.bytes));
        let verdict = match stage {
            Stage::Transmit => plane.protect(Point::EndToEnd, &mut bundle, now.dtn),
            Stage::Forward => plane.protect(Point::OneHop(Some(&self.peer)), &mut bundle, now.dtn),
            Stage::Write => Ok(bp_safe_bpsec::Verdict::Uncovered),
            Stage::Receive => plane.accept(Point::OneHop(None), &mut bundle, now.dtn),
            Stage::Deliver => plane.accept(Point::EndToEnd, &mut bundle, now.dtn),
        };
        item.bytes = bundle.into_vec();
        match verdict {
            Ok(_) => Outcome::Passed(item),
            Err(refusal) if refusal.may_succeed_later() && stage.is_outbound() => {
                Outcome::Later(item)
            }
            Err(refusal) => refusal.into(),
        }
    }
}

impl Stage {
    pub(super) fn is_outbound(self) -> bool {
        matches!(self, Self::Transmit | Self::Forward | Self::Write)
    }
}
