//! What a host does after each call of its engine: commit, and carry out what is released.

use std::mem;

use bp_safe_bpsec::Sa;

use super::audit;
use super::harness::Checked;
use super::host::{Committed, Crash, Moment};
use super::link::{Content, Packet};
use super::pair::{Fate, MAX_EVENTS_AT_ONCE, Pair, Sent, Side};
use crate::{Event, Notice, Transmit};

/// More PDUs than this in one run mean that the engines answer each other without end.
const MAX_PDUS: usize = 200_000;

impl Pair {
    /// Commits, and carries out whatever the engine asks for, until it asks for nothing more.
    pub(super) fn take_output(&mut self, side: Side) -> Checked {
        for _ in 0..MAX_EVENTS_AT_ONCE {
            let (retry, Some(was_ready)) = (
                self.beat(),
                self.hosts[side].process.as_ref().map(|p| p.ready),
            ) else {
                return Ok(());
            };
            let committed = self.hosts[side].commit(self.now, retry);
            if committed != Committed::Done {
                self.take_stock(side);
            }
            if let Committed::Died(crash) = committed {
                if crash.moment == Moment::BeforeSend && self.drain_events(side)? {
                    self.take_released(side)?;
                    self.retry_waiting(side)?;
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
                .and_then(|p| p.stack.poll_transmit())
            {
                self.transmit(side, transmit)?;
            }
            let booted = !was_ready && committed == Committed::Done;
            if booted {
                for packet in mem::take(&mut self.states[side].parked) {
                    self.link.deliver_at(self.now, packet);
                }
            }
            // First, or the node would hold the agent's bundles just to keep their order.
            let released = self.take_released(side)?;
            if changed || booted {
                self.retry_waiting(side)?;
            }
            let process = self.hosts[side].process.as_ref();
            // Bundles that have moved may have left something to write.
            let has_moved = released || (changed || booted) && self.hosts[side].start.is_some();
            if !has_moved && !process.is_some_and(|p| p.stack.has_feedback()) {
                self.end_teardowns(side);
                self.nothing_dropped(side)?;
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
        while let Some(process) = &mut self.hosts[side].process {
            let event = match process.stack.poll() {
                Ok(Some(event)) => event,
                Ok(None) => break,
                Err(why) => {
                    let detail = format_args!("the data plane refuses an SA: {why}");
                    return Err(self.violation("policy", detail));
                }
            };
            changed |= matches!(event, Event::Install(_) | Event::Retire(_));
            match event {
                Event::Install(sa) => self.install(side, *sa)?,
                Event::Retire(sai) => {
                    process.installed.remove(&sai);
                    self.note(Some(side), format_args!("erases {sai}"));
                }
                Event::Done { request, outcome } => {
                    self.note(Some(side), format_args!("{request:?} ends: {outcome:?}"));
                    self.states[side].pending.retain(|(id, _)| *id != request);
                    self.states[side].outcomes.push((request, outcome));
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
                    self.states[side].notices.push(notice);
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
        let (sais, config) = (
            [&sa.local_sai, &sa.peer_sai],
            &self.hosts[side.other()].config,
        );
        self.ledger.holds(side, &sa.policy, sais, &sa.terms, config);
        let mut theirs = self.sas(side.other());
        let shared = sa.tx.is_some()
            && theirs.any(|their| their.tx.is_some() && their.local_sai == sa.peer_sai);
        drop(theirs);
        if shared {
            self.report.first_sa.get_or_insert(self.now);
        }
        let host = &mut self.hosts[side];
        self.states[side].witness.learn(&host.config.node, &sa);
        if let Some(process) = &mut host.process {
            process.installed.insert(sa.local_sai.clone(), sa);
        }
        Ok(())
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
            content: Content::Pdu(number),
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
        let has_unwritten = host.disk.crashed_by.is_some()
            || (host.process.as_ref()).is_some_and(|process| process.has_unwritten());
        (host.process, host.disk.next_crash, host.disk.crashed_by) = (None, None, None);
        host.boot_at = self.now + crash.downtime;
        // Requests do not survive the process, and their numbers start again.
        self.states[side].pending.clear();
        self.states[side].outcomes.clear();
        if !crash.keeps_state {
            host.disk.records = Default::default();
        }
        let is_whole = crash.keeps_state && !has_unwritten;
        if !is_whole {
            self.offered.lost_state(side);
        }
        self.states[side].agent.crashed(is_whole);
        self.ledger.crashed(side, crash.keeps_state);
    }
}
