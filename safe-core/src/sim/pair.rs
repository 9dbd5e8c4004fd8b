//! Two nodes and their link, advanced from one event to the next.

use std::fmt::{self, Write as _};
use std::ops::{Index, IndexMut};
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, NodeId};

use super::agent::Agent;
use super::arrival::Arrival;
use super::audit::{Ledger, Nonces, Witness};
use super::harness::Checked;
use super::host::Host;
use super::link::{Content, Link, Packet, Weather};
use super::random::Random;
use super::traffic::Offered;
use super::{Report, Stamp, Violation, random};
use crate::{Config, Dropped, Failure, Notice, Received, RequestId, Summary};

/// The DTN time at which every run starts, in the year 2030.
pub const EPOCH: DtnTime = DtnTime(950_000_000_000);
/// More events than this at one instant mean that an engine asks to be woken for nothing.
pub(super) const MAX_EVENTS_AT_ONCE: u32 = 20_000;

/// One of the two nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    /// The node of the first config.
    A,
    /// The node of the second config.
    B,
}

impl Side {
    /// A, then B.
    pub const BOTH: [Self; 2] = [Self::A, Self::B];

    /// This node's peer.
    pub fn other(self) -> Self {
        match self {
            Self::A => Self::B,
            Self::B => Self::A,
        }
    }
}

impl<T> Index<Side> for [T; 2] {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        &self[side as usize]
    }
}

impl<T> IndexMut<Side> for [T; 2] {
    fn index_mut(&mut self, side: Side) -> &mut T {
        &mut self[side as usize]
    }
}

/// A PDU that left a node.
#[derive(Clone, Debug)]
pub struct Sent {
    /// The sender.
    pub from: Side,
    /// When it left.
    pub at: Duration,
    /// Its bytes.
    pub pdu: Vec<u8>,
    /// What the sender says that it carries.
    pub summary: Summary,
}

/// What a script does with a PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Leaves it to the weather.
    Pass,
    /// Loses it.
    Lose,
    /// Delivers it after this time more than usual.
    Delay(Duration),
    /// Passes it, and delivers a copy after this time more than usual.
    Duplicate(Duration),
}

/// What an operator can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Establishes SAs.
    Connect,
    /// Changes keys.
    Rekey,
    /// Runs a new handshake.
    Reauthenticate,
    /// Erases SAs.
    Teardown,
}

pub(super) type Script = Box<dyn FnMut(&Sent) -> Fate>;

/// What the simulator keeps about a node, beyond the reach of its crashes.
#[derive(Default)]
pub(super) struct HostState {
    pub(super) notices: Vec<Notice>,
    pub(super) pending: Vec<(RequestId, Request)>,
    pub(super) outcomes: Vec<(RequestId, Result<(), Failure>)>,
    pub(super) agent: Agent,
    pub(super) witness: Witness,
    /// Inbound bundles that wait for the node to come up.
    pub(super) parked: Vec<Packet>,
}

/// Two simulated nodes. Every method that lets them act also applies the continuous checks.
pub struct Pair {
    /// What the link does to packets that are sent from now on.
    pub weather: Weather,
    seed: u64,
    pub(super) now: Duration,
    pub(super) hosts: [Host; 2],
    pub(super) states: [HostState; 2],
    pub(super) link: Link,
    /// The hosts have told their engines that the link is down.
    pub(super) outage_announced: bool,
    pub(super) script: Option<Script>,
    pub(super) sent: Vec<Sent>,
    pub(super) nonces: Nonces,
    pub(super) ledger: Ledger,
    pub(super) offered: Offered,
    pub(super) arrivals: Vec<Arrival>,
    /// The probability that an agent pauses between two stages.
    pub(super) pause_chance: f64,
    pub(super) pauses: Random,
    pub(super) report: Report,
    boots: u64,
    events_at_once: u32,
    trace: Option<String>,
}

impl Pair {
    /// Both nodes boot when time first runs. Each config has the other node as its one peer, and
    /// names its policies.
    pub fn new(seed: u64, configs: [Config; 2], weather: Weather, traced: bool) -> Self {
        Self {
            weather,
            seed,
            now: Duration::ZERO,
            hosts: configs.map(|config| Host::new(config, EPOCH)),
            states: Default::default(),
            link: Link::new(seed),
            outage_announced: false,
            script: None,
            sent: Vec::new(),
            nonces: Nonces::default(),
            ledger: Ledger::default(),
            offered: Offered::default(),
            arrivals: Vec::new(),
            pause_chance: 0.0,
            pauses: Random::new(seed, random::PAUSES),
            report: Report::default(),
            boots: 0,
            events_at_once: 0,
            trace: traced.then(String::new),
        }
    }

    /// The virtual time.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The counts so far.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// What has happened so far, if the pair is traced.
    pub fn trace(&self) -> &str {
        self.trace.as_deref().unwrap_or_default()
    }

    pub(super) fn finish(self) -> (Report, String) {
        (self.report, self.trace.unwrap_or_default())
    }

    pub(super) fn note(&mut self, side: Option<Side>, line: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.trace {
            let side = side.map_or("-", |side| ["A", "B"][side]);
            // Writing to a string cannot fail.
            let _ = writeln!(trace, "{:>14} {side} {line}", Stamp(self.now));
        }
    }

    pub(super) fn violation(&self, check: &'static str, detail: impl fmt::Display) -> Violation {
        Violation {
            seed: self.seed,
            at: self.now,
            check,
            detail: detail.to_string(),
        }
    }

    pub(super) fn node(&self, side: Side) -> NodeId {
        self.hosts[side].config.node.clone()
    }

    /// Lets time pass.
    pub fn run_for(&mut self, time: Duration) -> Checked {
        self.run_until(time, |_| false).map(drop)
    }

    /// Runs until `done` holds, for `limit` at most, and says whether it did.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut done: impl FnMut(&Self) -> bool,
    ) -> Checked<bool> {
        let end = self.now + limit;
        while !done(self) {
            if !self.step(end)? {
                self.now = end;
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Handles the next event, unless it comes after `end`.
    fn step(&mut self, end: Duration) -> Checked<bool> {
        let max_delay = self.beat() * 100;
        let wakes = Side::BOTH.map(|side| self.hosts[side].wake_at(max_delay));
        let contact = self.outage_announced.then_some(self.link.closed_until);
        let times = [wakes[0], wakes[1], contact, self.link.next_arrival()];
        let Some(at) = times.into_iter().flatten().min().filter(|at| *at <= end) else {
            return Ok(false);
        };
        self.events_at_once = if at > self.now {
            0
        } else {
            self.events_at_once + 1
        };
        if self.events_at_once > MAX_EVENTS_AT_ONCE {
            return Err(
                self.violation("silence", "an engine's timer fires for ever at one instant")
            );
        }
        self.now = self.now.max(at);
        if let Some(side) = Side::BOTH.into_iter().find(|&side| wakes[side] == Some(at)) {
            self.wake(side)?;
        } else if contact == Some(at) {
            self.note(None, format_args!("contact resumes"));
            self.announce(true)?;
        } else if let Some(packet) = self.link.take_arrived(self.now) {
            self.arrive(packet)?;
        }
        Ok(true)
    }

    fn wake(&mut self, side: Side) -> Checked {
        let now = self.hosts[side].now(self.now);
        if let Some(process) = &self.hosts[side].process {
            process.engine(|engine| engine.handle_timeout(now));
            return self.take_output(side);
        }
        self.note(
            Some(side),
            format_args!("boots, DTN time {:?}", now.dtn.map(|time| time.0)),
        );
        let rng = random::stream(self.seed, random::ENGINES + self.boots);
        self.boots += 1;
        let (peer, retry) = (self.node(side.other()), self.now + self.beat() * 4);
        let host = &mut self.hosts[side];
        match host.boot(self.now, rng, peer) {
            Ok(()) => {}
            // A whole node writes as it starts.
            Err(_) if host.disk.is_failing && host.start.is_some() => {
                host.boot_at = host.disk_fails_until.min(retry);
                return Ok(());
            }
            Err(error) => return Err(self.violation("restore", format_args!("{side:?}: {error}"))),
        }
        if self.outage_announced {
            self.act(side, |engine, now, peer| engine.set_link(now, peer, false))?;
        }
        self.take_output(side)
    }

    pub(super) fn announce(&mut self, up: bool) -> Checked {
        self.outage_announced = !up;
        for side in Side::BOTH {
            self.act(side, |engine, now, peer| engine.set_link(now, peer, up))?;
        }
        Ok(())
    }

    fn arrive(&mut self, packet: Packet) -> Checked {
        let side = packet.to;
        let ready = self.hosts[side]
            .process
            .as_ref()
            .is_some_and(|process| process.ready);
        match packet.content {
            Content::Bundle(_) if !ready => self.states[side].parked.push(packet),
            Content::Bundle(number) => {
                self.accept(side, number, packet.bytes, packet.intact)?;
                self.take_output(side)?;
            }
            Content::Pause(number) => {
                self.end_pause(side, number)?;
                self.take_output(side)?;
            }
            Content::Pdu(number) => {
                let damaged = if packet.intact { "" } else { " (damaged)" };
                self.receive(side, &packet.bytes, format_args!("PDU {number}{damaged}"))?;
            }
        }
        Ok(())
    }

    /// Gives a node a PDU in its peer's name. `None` if the node is down.
    pub(super) fn receive(
        &mut self,
        side: Side,
        pdu: &[u8],
        name: fmt::Arguments<'_>,
    ) -> Checked<Option<Result<Received, Dropped>>> {
        let source = self.hosts[side.other()].config.endpoint();
        let now = self.hosts[side].now(self.now);
        let process = self.hosts[side].process.as_ref();
        let result =
            process.and_then(|it| it.engine(|engine| engine.handle_pdu(now, &source, pdu)));
        match &result {
            None => self.note(Some(side), format_args!("is down, and misses {name}")),
            Some(Ok(got)) => self.note(Some(side), format_args!("gets {name}: {}", got.summary)),
            Some(Err(why)) => self.note(Some(side), format_args!("drops {name}: {why}")),
        }
        self.take_output(side)?;
        Ok(result)
    }
}
