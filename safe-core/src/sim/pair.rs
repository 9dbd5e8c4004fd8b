//! Two nodes and their link, advanced from one event to the next.

use std::collections::VecDeque;
use std::fmt::{self, Write as _};
use std::mem;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, NodeId, Sa};

use super::audit::{self, Ledger, Nonces};
use super::harness::Checked;
use super::host::{Committed, Crash, Host, Moment};
use super::link::{Cargo, Link, Packet, Weather};
use super::traffic::Parcel;
use super::{Report, Stamp, Violation, dice};
use crate::{Config, Dropped, Event, Failure, Notice, Received, RequestId, Summary, Transmit};

/// The DTN time at which every run starts, in the year 2030.
pub const EPOCH: DtnTime = DtnTime(950_000_000_000);
/// More events than this at one instant mean that an engine asks to be woken for nothing.
const MAX_EVENTS_AT_ONCE: u32 = 20_000;
/// More PDUs than this in one run mean that the engines provoke each other.
const MAX_PDUS: usize = 200_000;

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
pub(super) struct Desk {
    pub(super) notices: Vec<Notice>,
    pub(super) pending: Vec<(RequestId, Request)>,
    pub(super) outcomes: Vec<(RequestId, Result<(), Failure>)>,
    /// Outbound bundles that wait for an SA.
    pub(super) held: VecDeque<Parcel>,
    /// Inbound bundles that wait for the node to come up.
    parked: Vec<Packet>,
}

/// Two simulated nodes. Every method that lets them act also applies the continuous checks.
pub struct Pair {
    /// What the link does to packets that are sent from now on.
    pub weather: Weather,
    seed: u64,
    pub(super) now: Duration,
    pub(super) hosts: [Host; 2],
    pub(super) desks: [Desk; 2],
    pub(super) link: Link,
    /// The hosts have told their engines that the link is down.
    pub(super) outage_announced: bool,
    pub(super) script: Option<Script>,
    pub(super) sent: Vec<Sent>,
    pub(super) nonces: Nonces,
    pub(super) ledger: Ledger,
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
            desks: Default::default(),
            link: Link::new(seed),
            outage_announced: false,
            script: None,
            sent: Vec::new(),
            nonces: Nonces::default(),
            ledger: Ledger::default(),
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
        let doze = self.beat() * 100;
        let wakes = Side::BOTH.map(|side| self.hosts[side].wake_at(doze));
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
        if let Some(process) = &mut self.hosts[side].process {
            process.engine.handle_timeout(now);
            return self.pump(side);
        }
        self.note(
            Some(side),
            format_args!("boots, DTN time {:?}", now.dtn.map(|time| time.0)),
        );
        let rng = dice::stream(self.seed, dice::ENGINES + self.boots);
        self.boots += 1;
        let booted = self.hosts[side].boot(self.now, rng);
        booted.map_err(|error| self.violation("restore", format_args!("{side:?}: {error}")))?;
        if self.outage_announced {
            self.act(side, |engine, now, peer| engine.set_link(now, peer, false))?;
        }
        self.pump(side)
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
        match packet.cargo {
            Cargo::Bundle(_) if !ready => self.desks[side].parked.push(packet),
            Cargo::Bundle(number) => {
                self.accept(side, number, packet.bytes, packet.intact)?;
                self.pump(side)?;
            }
            Cargo::Pdu(number) => {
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
        let process = self.hosts[side].process.as_mut();
        let result = process.map(|process| process.engine.handle_pdu(now, &source, pdu));
        match &result {
            None => self.note(Some(side), format_args!("is down, and misses {name}")),
            Some(Ok(got)) => self.note(Some(side), format_args!("gets {name}: {}", got.summary)),
            Some(Err(why)) => self.note(Some(side), format_args!("drops {name}: {why}")),
        }
        self.pump(side)?;
        Ok(result)
    }

    /// Commits, and carries out whatever the engine asks for, until it asks for nothing more.
    pub(super) fn pump(&mut self, side: Side) -> Checked {
        for _ in 0..MAX_EVENTS_AT_ONCE {
            let (retry, Some(was_ready)) = (
                self.beat(),
                self.hosts[side].process.as_ref().map(|p| p.ready),
            ) else {
                return Ok(());
            };
            let committed = self.hosts[side].commit(self.now, retry);
            if let Committed::Died(crash) = committed {
                if crash.moment == Moment::BeforeSend && self.drain_events(side)? {
                    self.release_held(side)?;
                }
                self.die(side, crash);
                return Ok(());
            }
            if committed == Committed::Failed {
                self.note(Some(side), format_args!("fails to write"));
            }
            let changed = self.drain_events(side)?;
            while let Some(transmit) = self.hosts[side]
                .process
                .as_mut()
                .and_then(|p| p.engine.poll_transmit())
            {
                self.transmit(side, transmit)?;
            }
            let booted = !was_ready && committed == Committed::Done;
            if booted {
                for packet in mem::take(&mut self.desks[side].parked) {
                    self.link.deliver_at(self.now, packet);
                }
            }
            if changed || booted {
                self.release_held(side)?;
            }
            if !self.hosts[side]
                .process
                .as_ref()
                .is_some_and(|p| p.plane.has_feedback())
            {
                self.end_teardowns(side);
                return audit::bounded(&self.hosts[side])
                    .map_err(|why| self.violation("memory", why));
            }
        }
        Err(self.violation(
            "silence",
            "an engine and its data plane provoke each other for ever",
        ))
    }

    /// Says whether the data plane has changed.
    fn drain_events(&mut self, side: Side) -> Checked<bool> {
        let mut changed = false;
        while let Some(process) = &mut self.hosts[side].process
            && let Some(event) = process.engine.poll()
        {
            changed |= matches!(event, Event::Install(_) | Event::Retire(_));
            match event {
                Event::Install(sa) => self.install(side, *sa)?,
                Event::Retire(sai) => {
                    process.plane.retire(&sai);
                    process.installed.remove(&sai);
                    self.note(Some(side), format_args!("erases {sai}"));
                }
                Event::Done { request, outcome } => {
                    self.note(Some(side), format_args!("{request:?} ends: {outcome:?}"));
                    self.desks[side].pending.retain(|(id, _)| *id != request);
                    self.desks[side].outcomes.push((request, outcome));
                }
                Event::Notice { notice, .. } => {
                    self.note(Some(side), format_args!("notice: {notice}"));
                    match notice {
                        Notice::Authenticated { .. } => {
                            self.report.handshakes += u64::from(side == Side::B)
                        }
                        Notice::Rekeyed { .. } => self.report.rekeys += 1,
                        _ => {}
                    }
                    self.desks[side].notices.push(notice);
                }
            }
        }
        Ok(changed)
    }

    fn install(&mut self, side: Side, sa: Sa) -> Checked {
        self.note(
            Some(side),
            format_args!("installs {}", audit::Described(&sa)),
        );
        audit::within_policy(&self.hosts[side].config, &sa)
            .map_err(|why| self.violation("policy", why))?;
        self.ledger
            .installed(side, &sa, &self.hosts[side.other()].config);
        let mut theirs = self.sas(side.other());
        let shared = sa.tx.is_some()
            && theirs.any(|their| their.tx.is_some() && their.local_sai == sa.peer_sai);
        drop(theirs);
        if shared {
            self.report.first_sa.get_or_insert(self.now);
        }
        let Some(process) = &mut self.hosts[side].process else {
            return Ok(());
        };
        process.installed.insert(sa.local_sai.clone(), sa.clone());
        let installed = process.plane.install(sa);
        installed.map_err(|error| {
            self.violation(
                "policy",
                format_args!("the data plane refuses an SA: {error}"),
            )
        })
    }

    fn transmit(&mut self, side: Side, transmit: Transmit) -> Checked {
        let number = self.sent.len();
        let sent = Sent {
            from: side,
            at: self.now,
            pdu: transmit.pdu,
            summary: transmit.summary,
        };
        let packet = Packet {
            to: side.other(),
            cargo: Cargo::Pdu(number),
            bytes: sent.pdu.clone(),
            intact: true,
        };
        let usual = self.now + self.weather.owlt;
        let fate = match self
            .script
            .as_mut()
            .map_or(Fate::Pass, |script| script(&sent))
        {
            Fate::Pass => self.link.send(self.now, &self.weather, packet),
            Fate::Lose => " [lost]",
            Fate::Delay(more) => {
                self.link.deliver_at(usual + more, packet);
                " [delayed]"
            }
            Fate::Duplicate(more) => {
                self.link.send(self.now, &self.weather, packet.clone());
                self.link.deliver_at(usual + more, packet);
                " [duplicated]"
            }
        };
        let (size, header) = (sent.pdu.len(), audit::Header(&sent.pdu));
        self.note(
            Some(side),
            format_args!(
                "sends PDU {number} ({size} B, {header}): {}{fate}",
                sent.summary
            ),
        );
        self.nonces
            .pdu(&sent)
            .map_err(|why| self.violation("nonce", why))?;
        audit::well_sized(&self.hosts[side], &sent).map_err(|why| self.violation("size", why))?;
        self.report.pdus += 1;
        self.sent.push(sent);
        if number >= MAX_PDUS {
            return Err(self.violation("silence", format_args!("more than {MAX_PDUS} PDUs")));
        }
        Ok(())
    }

    pub(super) fn die(&mut self, side: Side, crash: Crash) {
        self.note(Some(side), format_args!("dies: {crash:?}"));
        self.report.restarts += 1;
        let host = &mut self.hosts[side];
        (host.process, host.doom) = (None, None);
        host.boot_at = self.now + crash.downtime;
        // Requests do not survive the process, and their numbers start again.
        self.desks[side].pending.clear();
        self.desks[side].outcomes.clear();
        if !crash.keeps_state {
            host.store.clear();
        }
        self.ledger.crashed(side, crash.keeps_state);
    }
}
