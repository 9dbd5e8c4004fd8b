//! The [`Node`] as the software of a simulated node.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{NodeId, Peers};
use bp_safe_core::sim::Scenario;
use bp_safe_core::sim::harness::{self as sim, Boot, Disk, Item, Stack, Style};
use bp_safe_core::{Config, Engine, Now, Transmit};

use super::Node;
use super::queued::{Staged, Storage};
use super::record::Kind;
use super::stage::{Host, Stage};
use super::traffic::Outcome;
use crate::sync::Lock;
use crate::{Change, Discard, Event, Options, Store, StoreError};

/// [`Scenario::mixed`] on two [`Node`]s, with their queues and their records. Bundles pause between
/// the stages, and the modes and exports of policies change meanwhile.
pub fn mixed_scenario() -> Scenario {
    Scenario::mixed_on(Simulated::start)
}

/// The node's store. It has the simulator's disk for the length of a call.
#[derive(Clone, Default)]
struct Drive(Arc<Lock<Disk>>);

impl Drive {
    fn with<T>(&self, disk: &mut Disk, call: impl FnOnce() -> T) -> T {
        mem::swap(&mut *self.0.lock(), disk);
        let result = call();
        mem::swap(&mut *self.0.lock(), disk);
        result
    }
}

impl Store for Drive {
    fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        for (is_engine, key, value) in self.0.lock().read() {
            match is_engine {
                true => visit(&Kind::Engine.key(key), value),
                false => visit(key, value),
            }
        }
        Ok(())
    }

    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        let changes = changes.iter().map(|change| {
            let is_engine = Kind::of(change.key) == Some(Kind::Engine);
            (
                is_engine,
                &change.key[usize::from(is_engine)..],
                change.value,
            )
        });
        let written = self.0.lock().write(changes);
        (written.then_some(())).ok_or_else(|| StoreError::Failed("the disk fails".into()))
    }
}

struct Simulated {
    node: Node,
    drive: Drive,
    options: Options,
    style: Style,
    peer: NodeId,
}

impl Simulated {
    fn start(boot: Boot<'_>) -> Result<Box<dyn Stack>, String> {
        let Some(Peers::Node(peer)) = boot.config.peers.first().map(|it| it.nodes.clone()) else {
            return Err("a simulated node has one peer".into());
        };
        let options = Options {
            exports_nowhere: true,
            ..Options::default()
        };
        let drive = Drive::default();
        let node = drive.with(boot.disk, || {
            let store = Box::new(drive.clone());
            let (node, _) = Node::restore(boot.config, store, &options, boot.rng, boot.now)?;
            if boot.style == Style::Daemon {
                node.set_host(Host::BuiltIn);
            }
            node.control.lock().observed = Some(Default::default());
            node.resume(boot.now).map(|()| node)
        });
        Ok(Box::new(Self {
            node: node.map_err(|error| error.to_string())?,
            drive,
            options,
            style: boot.style,
            peer,
        }))
    }

    /// As the daemon's agent does it. `stage` is none for the write to the link.
    fn carry(&self, now: Now, stage: Option<Stage>, item: Item) -> Result<sim::Outcome, Discard> {
        let (node, tag) = (&self.node, item.tag.to_be_bytes());
        let attached = item.attached.and_then(|it| it.downcast::<Staged>().ok());
        let mut staged = match (attached, &stage) {
            (Some(staged), _) => Staged {
                bundle: item.bytes.into(),
                ..*staged
            },
            (None, Some(stage @ Stage::Transmit)) => {
                let fresh = Staged::new(item.bytes.into(), Storage::Durable);
                node.take_on(now, stage, &self.peer, fresh, &tag)?.into()
            }
            (None, _) => Staged::new(item.bytes.into(), Storage::Unverified),
        };
        let Some(stage) = stage else {
            if !node.may_leave(&self.peer, &staged.bundle, &mut staged.history) {
                staged.history.start_over(now, &mut staged.bundle);
                return Ok(sim::Outcome::StartOver(attach(item.tag, staged)));
            }
            if let Storage::Taken(receipt) = staged.storage {
                receipt.done();
            }
            return Ok(sim::Outcome::Passed(plain(
                item.tag,
                staged.bundle.into_vec(),
            )));
        };
        Ok(match node.offer(now, stage, staged, &tag)? {
            Some(staged) => sim::Outcome::Passed(attach(item.tag, staged)),
            None => sim::Outcome::Held,
        })
    }
}

fn plain(tag: u64, bytes: Vec<u8>) -> Item {
    Item {
        tag,
        bytes,
        attached: None,
    }
}

fn attach(tag: u64, mut staged: Staged) -> Item {
    Item {
        tag,
        bytes: mem::take(&mut staged.bundle).into_vec(),
        attached: Some(Box::new(staged)),
    }
}

fn number(tag: &[u8]) -> u64 {
    tag.try_into().map_or(0, u64::from_be_bytes)
}

fn refused(discard: Discard) -> sim::Outcome {
    sim::Outcome::Refused(discard.label(), discard.to_string())
}

impl Stack for Simulated {
    fn with_engine(&self, call: &mut dyn FnMut(&mut Engine)) {
        call(&mut self.node.control.lock().engine);
    }

    fn reconfigure(&mut self, now: Now, config: Config, disk: &mut Disk) -> Result<(), String> {
        let reconfigure = || self.node.reconfigure(now, config, &self.options);
        (self.drive.with(disk, reconfigure)).map_err(|error| error.to_string())
    }

    fn commit(&mut self, now: Now, disk: &mut Disk) -> Result<(), Duration> {
        let flushed = self.drive.with(disk, || {
            self.node.work(now);
            self.node.flush()
        });
        let retry_at = self.node.control.lock().retry_at;
        (retry_at.or(flushed.err().map(|_| Duration::ZERO))).map_or(Ok(()), Err)
    }

    fn has_feedback(&self) -> bool {
        self.node.plane.has_feedback()
    }

    fn poll(&mut self) -> Result<Option<bp_safe_core::Event>, String> {
        let mut control = self.node.control.lock();
        Ok(control.observed.as_mut().and_then(|it| it.pop_front()))
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        std::iter::from_fn(|| self.node.poll()).find_map(|event| match event {
            Event::Transmit(transmit) => Some(transmit),
            _ => None,
        })
    }

    fn pass(&mut self, now: Now, stage: sim::Stage, mut item: Item) -> sim::Outcome {
        let stage = match stage {
            sim::Stage::Transmit => Some(Stage::Transmit),
            sim::Stage::Forward => Some(Stage::Forward(self.peer.clone())),
            sim::Stage::Write => None,
            sim::Stage::Receive => Some(Stage::Receive(None)),
            sim::Stage::Deliver => Some(Stage::Deliver),
        };
        match (self.style, stage) {
            (Style::Daemon, stage) => self.carry(now, stage, item).unwrap_or_else(refused),
            (_, None) => sim::Outcome::Passed(item),
            (Style::Submit, Some(stage)) => {
                match (self.node).submit(now, stage, item.bytes, &item.tag.to_be_bytes()) {
                    Outcome::Ready(bundle) => sim::Outcome::Passed(plain(item.tag, bundle)),
                    Outcome::Held => sim::Outcome::Held,
                    Outcome::Refused(discard) => refused(discard),
                }
            }
            (Style::Apply, Some(stage)) => match self.node.apply(now, &stage, &mut item.bytes) {
                Ok(()) => sim::Outcome::Passed(item),
                Err(refusal) if refusal.may_succeed_later() => sim::Outcome::Later(item),
                Err(refusal) => refusal.into(),
            },
        }
    }

    fn poll_released(&mut self, now: Now) -> Option<(sim::Stage, Item)> {
        let released = self.node.poll_released(now)?;
        let (stage, is_outbound) = match released.stage {
            Stage::Transmit => (sim::Stage::Transmit, true),
            Stage::Forward(_) => (sim::Stage::Forward, true),
            Stage::Receive(_) => (sim::Stage::Receive, false),
            Stage::Deliver => (sim::Stage::Deliver, false),
        };
        let (tag, is_daemon) = (number(&released.tag), self.style == Style::Daemon);
        let mut staged = Staged::with(
            released.bundle.into(),
            released.history,
            Storage::Unverified,
        );
        match is_daemon && is_outbound {
            true => staged.storage = Storage::Taken(released.receipt),
            false => released.receipt.done(),
        }
        Some(match is_daemon {
            true => (stage, attach(tag, staged)),
            false => (stage, plain(tag, staged.bundle.into_vec())),
        })
    }

    fn held(&self) -> Vec<u64> {
        let hold = self.node.hold.lock();
        hold.outbound().map(|held| number(&held.tag)).collect()
    }

    fn expire(&mut self, now: Now) {
        let end_of_time = Now::new(Duration::MAX, now.dtn);
        for held in self.node.edit_hold(|hold| hold.advance(end_of_time)) {
            self.node.drop_queued(Discard::Expired, held.queued);
        }
    }
}
