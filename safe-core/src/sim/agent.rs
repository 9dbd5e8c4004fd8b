//! The bundle agent of a simulated node: it takes each bundle from stage to stage, at once or after
//! a pause in which anything may change.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use super::harness::Checked;
use super::link::{Content, Packet};
use super::pair::{Pair, Side};
use super::stack::{Item, Outcome, Stage, Style};

/// The most bundles that an agent keeps for want of an SA or a key. Past it the oldest goes.
const MAX_WAITING: usize = 1024;

/// The bundles that an agent has, each with the stage that it comes to next.
#[derive(Default)]
pub(super) struct Agent {
    /// They wait for SAs or policies to change, or for the node to come up.
    waiting: VecDeque<(Stage, Item)>,
    /// By the number of the pause.
    paused: BTreeMap<u64, (Stage, Item)>,
    pauses: u64,
}

impl Agent {
    /// The tags of its outbound bundles.
    pub(super) fn outbound(&self) -> impl Iterator<Item = u64> {
        let all = self.waiting.iter().chain(self.paused.values());
        all.filter_map(|(stage, item)| stage.is_outbound().then_some(item.tag))
    }

    /// Forgets what was in memory only and, unless it `keeps_state`, what has passed a stage.
    pub(super) fn crashed(&mut self, keeps_state: bool) {
        let survives = |(stage, item): &(Stage, Item)| {
            item.attached.is_none() && (keeps_state || *stage != Stage::Deliver)
        };
        self.waiting.retain(survives);
        self.paused.retain(|_, kept| survives(kept));
    }
}

impl Pair {
    /// Brings a bundle to a stage, and on from there as far as it gets.
    pub(super) fn carry(&mut self, side: Side, stage: Stage, item: Item) -> Checked {
        let (tag, host) = (item.tag, &mut self.hosts[side]);
        let now = host.now(self.now);
        let Some(process) = host.process.as_mut().filter(|process| process.ready) else {
            return self.keep(side, stage, item);
        };
        match process.stack.pass(now, stage, item) {
            Outcome::Passed(item) => self.passed(side, stage, item),
            Outcome::StartOver(item) => {
                self.note(Some(side), format_args!("starts over with bundle {tag}"));
                self.carry(side, Stage::Transmit, item)
            }
            Outcome::Held => self.stopped(side, stage, tag, None),
            Outcome::Later(item) => {
                self.keep(side, stage, item)?;
                self.stopped(side, stage, tag, None)
            }
            Outcome::Refused(label, why) => self.stopped(side, stage, tag, Some((label, &why))),
        }
    }

    fn keep(&mut self, side: Side, stage: Stage, item: Item) -> Checked {
        let waiting = &mut self.states[side].agent.waiting;
        waiting.push_back((stage, item));
        if waiting.len() > MAX_WAITING
            && let Some((stage, oldest)) = waiting.pop_front()
            && stage.is_outbound()
        {
            self.offered.crowded_out(oldest.tag);
        }
        Ok(())
    }

    fn passed(&mut self, side: Side, stage: Stage, item: Item) -> Checked {
        let style = self.hosts[side].style;
        let (next, may_pause) = match stage {
            Stage::Transmit => (Stage::Forward, true),
            // An agent that is not the daemon has undertaken to call this last.
            Stage::Forward => (Stage::Write, style == Some(Style::Daemon)),
            Stage::Write => return self.depart(side, item),
            Stage::Receive => (Stage::Deliver, true),
            Stage::Deliver => return self.deliver(side, &item),
        };
        match stage {
            Stage::Receive => self.received(side, item.tag),
            _ => self.offered.begun(item.tag, self.now),
        }
        if !(may_pause && self.pauses.chance(self.pause_chance)) {
            return self.carry(side, next, item);
        }
        let pause = self.pauses.spread(self.beat() / 8, self.beat() * 16);
        let number = self.number_of(stage, item.tag);
        self.note(
            Some(side),
            format_args!("keeps bundle {number} for {pause:?} before {next:?}"),
        );
        let agent = &mut self.states[side].agent;
        agent.pauses += 1;
        agent.paused.insert(agent.pauses, (next, item));
        let reminder = Packet {
            to: side,
            content: Content::Pause(agent.pauses),
            bytes: Vec::new(),
            intact: true,
        };
        self.link.deliver_at(self.now + pause, reminder);
        Ok(())
    }

    pub(super) fn end_pause(&mut self, side: Side, pause: u64) -> Checked {
        match self.states[side].agent.paused.remove(&pause) {
            Some((stage, item)) => self.carry(side, stage, item),
            None => Ok(()),
        }
    }

    /// Tries again the bundles that the agent keeps waiting.
    pub(super) fn retry_waiting(&mut self, side: Side) -> Checked {
        let waiting = mem::take(&mut self.states[side].agent.waiting);
        (waiting.into_iter()).try_for_each(|(stage, item)| self.carry(side, stage, item))
    }

    /// Carries on with the bundles that the stack lets go of, and says whether there were any.
    pub(super) fn take_released(&mut self, side: Side) -> Checked<bool> {
        let (now, mut any) = (self.hosts[side].now(self.now), false);
        while let Some(process) = self.hosts[side].process.as_mut().filter(|it| it.ready)
            && let Some((stage, item)) = process.stack.poll_released(now)
        {
            any = true;
            self.passed(side, stage, item)?;
        }
        Ok(any)
    }

    /// Ends the lifetime of every bundle that still waits.
    pub(super) fn expire_waiting(&mut self) -> Checked {
        self.count_unsent()?;
        for side in Side::BOTH {
            let now = self.hosts[side].now(self.now);
            self.states[side].agent.waiting.clear();
            if let Some(process) = &mut self.hosts[side].process {
                process.stack.expire(now);
            }
        }
        Ok(())
    }
}
