//! What a scenario can see of a [`Pair`], and what it can do to it.

use std::time::Duration;

use bp_safe_bpsec::{DtnTime, NodeId, Sa};
use bp_safe_crypto::Secret;

use super::harness::Checked;
use super::host::{Crash, Moment};
use super::link::{Content, Packet};
use super::pair::{Fate, Pair, Request, Sent, Side};
use crate::time::millis;
use crate::{
    Config, Dropped, Engine, Failure, Notice, Now, PeerStatus, Received, RequestError, RequestId,
};

/// Added to the round trip in [`Pair::beat`], so that a beat is never negligible to an engine.
pub(super) const BEAT_MARGIN: Duration = Duration::from_millis(250);

impl Pair {
    /// The unit in which deadlines are counted: the longest round trip, real or configured.
    pub fn beat(&self) -> Duration {
        let configured = self.hosts.iter().map(|host| host.config.peers[0].rtt);
        configured.fold(2 * self.weather.owlt, Duration::max) + BEAT_MARGIN
    }

    /// A node's present settings.
    pub fn config(&self, side: Side) -> &Config {
        &self.hosts[side].config
    }

    /// Every PDU so far, whatever became of it.
    pub fn sent(&self) -> &[Sent] {
        &self.sent
    }

    /// Every notice of a node so far.
    pub fn notices(&self, side: Side) -> &[Notice] {
        &self.states[side].notices
    }

    /// How a request of the node's present process ended, if it has.
    pub fn outcome(&self, side: Side, request: RequestId) -> Option<&Result<(), Failure>> {
        let mut outcomes = self.states[side].outcomes.iter();
        outcomes
            .find(|(id, _)| *id == request)
            .map(|(_, outcome)| outcome)
    }

    fn engine<T>(&self, side: Side, call: impl FnOnce(&mut Engine) -> T) -> Option<T> {
        self.hosts[side].process.as_ref()?.engine(call)
    }

    /// The keys of a node's current primary SA, by name.
    pub fn primary_secrets(&self, side: Side) -> Option<[(&'static str, Secret); 6]> {
        self.engine(side, |engine| {
            engine.primary_secrets(&self.node(side.other()))
        })?
    }

    /// What a node says of its peer; `None` while it is down.
    pub fn status(&self, side: Side) -> Option<PeerStatus> {
        let now = self.hosts[side].now(self.now);
        self.engine(side, |engine| {
            engine.peer_status(now, &self.node(side.other()))
        })?
    }

    /// The SAs in a node's data plane.
    pub fn sas(&self, side: Side) -> impl Iterator<Item = &Sa> {
        self.hosts[side]
            .process
            .iter()
            .flat_map(|process| process.installed.values())
    }

    /// What is on a node's disk.
    pub fn records(&self, side: Side) -> impl Iterator<Item = (&Vec<u8>, &Secret)> {
        self.hosts[side].disk.records.engine.iter()
    }

    /// Replaces what is on a node's disk, for its next boot.
    pub fn set_records(
        &mut self,
        side: Side,
        records: impl IntoIterator<Item = (Vec<u8>, Secret)>,
    ) {
        self.hosts[side].disk.records.engine = records.into_iter().collect();
    }

    /// Decides the fate of each PDU from now on.
    pub fn script(&mut self, script: impl FnMut(&Sent) -> Fate + 'static) {
        self.script = Some(Box::new(script));
    }

    /// Calls a node's engine, with its time and its peer, and commits. `None` if the node is down.
    pub fn act<T>(
        &mut self,
        side: Side,
        action: impl FnOnce(&mut Engine, Now, &NodeId) -> T,
    ) -> Checked<Option<T>> {
        let result = self.call(side, action);
        self.take_output(side).map(|()| result)
    }

    fn call<T>(
        &mut self,
        side: Side,
        action: impl FnOnce(&mut Engine, Now, &NodeId) -> T,
    ) -> Option<T> {
        let (now, peer) = (self.hosts[side].now(self.now), self.node(side.other()));
        self.engine(side, |engine| action(engine, now, &peer))
    }

    /// Makes an operator's request, about the SA `name` or else the primary SA. `None` if the
    /// node is down or declines.
    pub fn request(
        &mut self,
        side: Side,
        request: Request,
        name: Option<&str>,
    ) -> Checked<Option<RequestId>> {
        let started: Option<Result<RequestId, RequestError>> =
            self.call(side, |engine, now, peer| match request {
                Request::Connect => engine.connect(now, peer, name),
                Request::Rekey => engine.rekey(now, peer, name),
                Request::Reauthenticate => engine.reauthenticate(now, peer),
                Request::Teardown => engine.teardown(now, peer, name),
            });
        self.note(
            Some(side),
            format_args!("operator: {request:?} {name:?}: {started:?}"),
        );
        let id = started.and_then(Result::ok);
        if let Some(id) = id {
            self.states[side].pending.push((id, request));
            if request == Request::Teardown {
                self.ledger.begin_teardown(side, name);
            }
        }
        self.take_output(side).map(|()| id)
    }

    /// Tells the ledger of SAs that the engine holds, but a failed write keeps from the data plane.
    pub(super) fn take_stock(&mut self, side: Side) {
        for sa in self.status(side).into_iter().flat_map(|status| status.sas) {
            let theirs = &self.hosts[side.other()].config;
            self.ledger.holds(
                side,
                &sa.name,
                [&sa.local_sai, &sa.peer_sai],
                &sa.terms,
                theirs,
            );
        }
    }

    /// Tells the ledger once a node's teardowns are over, including those that outlived a crash.
    pub(super) fn end_teardowns(&mut self, side: Side) {
        if self.ledger.is_tearing_down(side)
            && self.states[side]
                .pending
                .iter()
                .all(|(_, request)| *request != Request::Teardown)
            && self
                .status(side)
                .is_some_and(|status| status.activities.is_empty())
        {
            self.ledger.end_teardowns(side);
        }
    }

    /// Changes a node's settings. If it is down, it boots with them.
    pub fn reconfigure(&mut self, side: Side, change: impl FnOnce(&mut Config)) -> Checked {
        let mut config = self.hosts[side].config.clone();
        change(&mut config);
        self.note(Some(side), format_args!("is reconfigured"));
        self.ledger.reconfigured(side, &config);
        self.hosts[side].max_pdu = self.hosts[side].max_pdu.max(config.peers[0].max_pdu);
        let earlier = std::mem::replace(&mut self.hosts[side].config, config);
        self.review_offered(side, &earlier.peers[0].policies);
        if let Err(error) = self.hosts[side].reconfigure(self.now) {
            return Err(self.violation(
                "restore",
                format_args!("{side:?} refuses its config: {error}"),
            ));
        }
        self.take_output(side)?;
        if self.hosts[side].start.is_some() {
            self.retry_waiting(side)?;
            self.take_output(side)?;
        }
        Ok(())
    }

    /// Kills a node, at once or in its next write.
    pub fn crash(&mut self, side: Side, crash: Crash) -> Checked {
        if self.hosts[side].process.is_none() {
            return Ok(());
        }
        match crash.moment {
            Moment::CleanExit => {
                self.act(side, |engine, now, _| engine.checkpoint(now))?;
                self.die(side, crash);
            }
            Moment::Idle => self.die(side, crash),
            Moment::BeforeWrite | Moment::AfterWrite | Moment::BeforeSend => {
                self.hosts[side].disk.next_crash = Some(crash)
            }
        }
        Ok(())
    }

    /// Takes a copy of a node's disk.
    pub(super) fn back_up(&mut self, side: Side) {
        self.note(Some(side), format_args!("is backed up"));
        self.hosts[side].backup = Some(self.hosts[side].disk.records.clone());
    }

    /// Kills a node, and has it start from the copy of its disk.
    pub(super) fn restore_backup(&mut self, side: Side, downtime: Duration) {
        self.take_stock(side);
        let crash = Crash {
            moment: Moment::Idle,
            keeps_state: false,
            downtime,
        };
        self.die(side, crash);
        self.note(Some(side), format_args!("is restored from its backup"));
        self.hosts[side].disk.records = self.hosts[side].backup.clone().unwrap_or_default();
        self.ledger.restored(side);
    }

    /// Makes a node's writes fail for a time. If they `land`, they reach the disk nonetheless.
    pub fn fail_writes(&mut self, side: Side, time: Duration, land: bool) {
        self.note(
            Some(side),
            format_args!("disk fails for {time:?}; writes land: {land}"),
        );
        self.hosts[side].disk_fails_until = self.now + time;
        self.hosts[side].disk.failed_writes_land = land;
    }

    /// Steps a node's DTN clock, to what it would have shown at the start of the run.
    pub fn set_clock(&mut self, side: Side, epoch: Option<DtnTime>) -> Checked {
        self.ledger.clock_stepped(side, self.hosts[side].epoch);
        self.hosts[side].epoch = epoch;
        let shown = epoch.map(|epoch| epoch.0 + millis(self.now));
        self.note(Some(side), format_args!("clock is set to {shown:?}"));
        self.act(side, |engine, now, _| engine.handle_timeout(now))
            .map(drop)
    }

    /// Closes the link for a time. If that is `announced`, the hosts tell their engines. If the
    /// link `stores`, packets wait for the next contact; otherwise they are lost.
    pub fn outage(&mut self, time: Duration, announced: bool, stores: bool) -> Checked {
        self.note(
            None,
            format_args!("no contact for {time:?}; announced: {announced}, stores: {stores}"),
        );
        self.link.closed_until = self.link.closed_until.max(self.now + time);
        self.link.stores = stores;
        if announced {
            self.announce(false)?;
        }
        Ok(())
    }

    /// Delivers an earlier PDU again, to the node that it was for or else back to its sender.
    pub fn replay(&mut self, number: usize, reflected: bool) {
        let Sent { from, pdu, .. } = &self.sent[number];
        let packet = Packet {
            to: if reflected { *from } else { from.other() },
            content: Content::Pdu(number),
            bytes: pdu.clone(),
            intact: true,
        };
        self.link.deliver_at(self.now, packet);
        self.note(
            None,
            format_args!("replays PDU {number}; reflected: {reflected}"),
        );
    }

    /// Gives a node any bytes as a PDU from its peer. `None` if the node is down.
    pub fn inject(&mut self, side: Side, pdu: &[u8]) -> Checked<Option<Result<Received, Dropped>>> {
        self.receive(side, pdu, format_args!("an injected PDU"))
    }
}
