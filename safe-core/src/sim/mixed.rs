//! A mixed run: a storm of faults and operator actions under traffic, and then a calm in which
//! both ends must converge and fall silent.

use std::time::Duration;

use bp_safe_bpsec::DtnTime;

use super::harness::Checked;
use super::host::{Crash, Moment};
use super::link::Weather;
use super::pair::{EPOCH, Pair, Request, Sent, Side};
use super::random::Random;
use super::settings::Settings;
use super::setup::Setup;
use crate::time::millis;
use crate::{Failure, Lifetime, Notice, Pdu, Start, Step};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Disruption {
    Ask(Request),
    Restart,
    StateLoss,
    FailingDisk,
    ClockStep,
    Outage,
    Replay,
    NewPolicy,
    NewTuning,
    NewMode,
    SecondPolicy,
    Backup,
}

/// Each disruption, with the share of runs that have it. Leaving most out of each run lets the rest
/// interact more often, and keeps the excuses for lost bundles out of most runs.
const DISRUPTIONS: [(Disruption, f64); 13] = [
    (Disruption::Ask(Request::Connect), 0.4),
    (Disruption::Ask(Request::Rekey), 0.7),
    (Disruption::Ask(Request::Rekey), 0.4),
    (Disruption::Ask(Request::Reauthenticate), 0.3),
    (Disruption::Ask(Request::Teardown), 0.3),
    (Disruption::Restart, 0.5),
    (Disruption::StateLoss, 0.2),
    (Disruption::FailingDisk, 0.3),
    (Disruption::ClockStep, 0.3),
    (Disruption::Outage, 0.3),
    (Disruption::Replay, 0.5),
    (Disruption::NewPolicy, 0.2),
    (Disruption::NewTuning, 0.2),
];

/// The disruptions that only whole nodes meet.
const NODE_DISRUPTIONS: [(Disruption, f64); 3] = [
    (Disruption::NewMode, 0.4),
    (Disruption::SecondPolicy, 0.4),
    (Disruption::Backup, 0.2),
];

const MOMENTS: [Moment; 5] = [
    Moment::CleanExit,
    Moment::Idle,
    Moment::BeforeWrite,
    Moment::AfterWrite,
    Moment::BeforeSend,
];

/// A run takes about 200 PDUs. Past this many the ends were in a livelock, even if it ended.
const MAX_PDUS: u64 = 10_000;

struct Run<'a> {
    pair: &'a mut Pair,
    setup: Setup,
    random: Random,
    /// An operator has asked for a teardown, so SAs may stay down until traffic needs them.
    torn_down: bool,
    /// A node that starts only on demand has lost its state, or any node has gone back to a backup,
    /// and cannot know until it hears.
    unaware: bool,
    /// How many PDUs had been sent when a node last went back to a backup.
    restored_after: Option<usize>,
    /// A policy has been withdrawn, by a change of mode or with a lane's second policy.
    changed_lane: bool,
    /// The PDUs that were spent before an operator had to step in.
    futile_pdus: u64,
}

pub(super) fn play(pair: &mut Pair, setup: Setup, random: Random) -> Checked {
    let mut run = Run {
        pair,
        setup,
        random,
        torn_down: false,
        unaware: false,
        restored_after: None,
        changed_lane: false,
        futile_pdus: 0,
    };
    run.inject_faults()?;
    run.recover()?;
    run.go_idle()?;
    let futile_pdus = run.futile_pdus;
    pair.count_unsent()?;
    match pair.report().pdus - futile_pdus {
        ..=MAX_PDUS => Ok(()),
        pdus => Err(pair.violation("silence", format_args!("the run took {pdus} PDUs"))),
    }
}

impl Run<'_> {
    fn show_settings(&mut self, side: Side) {
        let config = self.pair.config(side).clone();
        self.pair
            .note(Some(side), format_args!("{}", Settings(&config)));
    }

    fn inject_faults(&mut self) -> Checked {
        self.pair
            .note(None, format_args!("storm: {:?}", self.setup.weather));
        Side::BOTH
            .into_iter()
            .for_each(|side| self.show_settings(side));
        let is_whole = self.setup.has_whole_nodes();
        if is_whole {
            self.pair.pause_chance = self.random.pick(&[0.0, 0.2, 0.6]);
            let (styles, pause_chance) = (self.setup.styles, self.pair.pause_chance);
            (self.pair).note(
                None,
                format_args!("agents: {styles:?}, pausing {pause_chance}"),
            );
        }
        let disruptions = (DISRUPTIONS.into_iter())
            .chain(NODE_DISRUPTIONS.into_iter().filter(|_| is_whole))
            .filter(|(_, share)| self.random.chance(*share));
        let disruptions: Vec<Disruption> = disruptions.map(|(disruption, _)| disruption).collect();
        let longest_pause = self.setup.beat * self.random.pick(&[1, 4, 4, 16]);
        for _ in 0..self.random.within(10..=60) {
            let side = self.random.pick(&Side::BOTH);
            if disruptions.is_empty() || self.random.chance(0.5) {
                self.offer_traffic(side)?;
            } else {
                let disruption = self.random.pick(&disruptions);
                self.cause(disruption, side)?;
                // Both ends doing the same at once is where protocols break.
                if self.random.chance(0.2) {
                    self.cause(disruption, side.other())?;
                }
            }
            let pause = self.random.maybe(0.85, |random| {
                random.spread(self.setup.weather.owlt / 4, longest_pause)
            });
            self.pair.run_for(pause.unwrap_or_default())?;
        }
        Ok(())
    }

    fn offer_traffic(&mut self, side: Side) -> Checked {
        let lane = &self.setup.lanes[self.random.index(self.setup.lanes.len())];
        let flow = self.setup.flow(lane, self.random.chance(0.1));
        (0..self.random.pick(&[1, 1, 2, 4])).try_for_each(|_| self.pair.send(side, &flow).map(drop))
    }

    fn cause(&mut self, disruption: Disruption, side: Side) -> Checked {
        let Self {
            pair,
            setup,
            random,
            ..
        } = self;
        let index = random.index(setup.lanes.len());
        let lane = &setup.lanes[index];
        let a_while = random.spread(setup.beat / 8, setup.beat * 30);
        match disruption {
            Disruption::Ask(request) => {
                self.torn_down |= request == Request::Teardown;
                pair.request(side, request, random.maybe(0.6, |_| lane.name.as_str()))?;
            }
            Disruption::Restart | Disruption::StateLoss => {
                let keeps_state = disruption == Disruption::Restart;
                self.unaware |= !keeps_state && pair.config(side).peers[0].start == Start::OnDemand;
                let downtime = random.pick(&[Duration::ZERO, a_while]);
                pair.crash(
                    side,
                    Crash {
                        moment: random.pick(&MOMENTS),
                        keeps_state,
                        downtime,
                    },
                )?;
            }
            Disruption::Backup if pair.hosts[side].backup.is_none() || random.chance(0.25) => {
                pair.back_up(side)
            }
            Disruption::Backup => {
                (self.unaware, self.restored_after) = (true, Some(pair.sent().len()));
                pair.restore_backup(side, random.pick(&[Duration::ZERO, a_while]));
            }
            Disruption::FailingDisk => pair.fail_writes(side, a_while, random.chance(0.5)),
            Disruption::ClockStep => {
                let step = millis(random.spread(setup.beat, setup.beat * 1000));
                let epochs = [
                    None,
                    Some(EPOCH.0),
                    Some(EPOCH.0 + step),
                    Some(EPOCH.0.saturating_sub(step).max(1)),
                ];
                pair.set_clock(side, random.pick(&epochs).map(DtnTime))?;
            }
            Disruption::Outage => pair.outage(
                a_while * random.pick(&[1, 1, 10]),
                random.chance(0.5),
                random.chance(0.5),
            )?,
            Disruption::Replay => self.replay(4, |_, _, _| true),
            Disruption::NewPolicy | Disruption::NewTuning => {
                pair.reconfigure(side, |config| match disruption {
                    Disruption::NewPolicy => {
                        setup.draw_policy(random, lane, side, &mut config.peers[0])
                    }
                    _ => setup.draw_tuning(random, &mut config.peers[0]),
                })?;
                self.show_settings(side);
            }
            Disruption::NewMode | Disruption::SecondPolicy => {
                self.change_lane(disruption, index, side)?
            }
        }
        Ok(())
    }

    /// Changes a lane's mode, or adds or removes its second policy, mostly at both ends. Each node
    /// learns of it by a reload or by a restart.
    fn change_lane(&mut self, disruption: Disruption, index: usize, first: Side) -> Checked {
        self.changed_lane = true;
        let lane = &mut self.setup.lanes[index];
        match disruption {
            Disruption::NewMode => lane.switch_mode(),
            _ => lane.switch_second(),
        }
        let sides = [first, first.other()];
        for &side in &sides[..self.random.pick(&[1, 2, 2, 2, 2])] {
            let Self {
                pair,
                setup,
                random,
                ..
            } = self;
            if random.chance(0.3) {
                let crash = Crash {
                    moment: random.pick(&[Moment::CleanExit, Moment::Idle]),
                    keeps_state: true,
                    downtime: Duration::ZERO,
                };
                pair.crash(side, crash)?;
            }
            let lane = &setup.lanes[index];
            pair.reconfigure(side, |config| {
                setup.follow(lane, side, &mut config.peers[0])
            })?;
            self.show_settings(side);
            let pause = (self.random).maybe(0.5, |random| random.up_to(self.setup.beat * 4));
            self.pair.run_for(pause.unwrap_or_default())?;
        }
        Ok(())
    }

    fn replay(&mut self, count: usize, eligible: impl Fn(&Pair, usize, &Sent) -> bool) {
        for _ in 0..count.min(self.pair.sent().len()) {
            let number = self.random.index(self.pair.sent().len());
            let reflected = self.random.chance(0.1);
            if eligible(self.pair, number, &self.pair.sent()[number]) {
                self.pair.replay(number, reflected);
            }
        }
    }

    /// The faults end, though the link may still lose packets.
    fn recover(&mut self) -> Checked {
        let Self { pair, setup, .. } = self;
        pair.weather = Weather {
            loss: self.random.pick(&[0.0, 0.0, setup.weather.loss.min(0.2)]),
            ..Weather::clear(setup.weather.owlt)
        };
        pair.pause_chance = 0.0;
        let loss = pair.weather.loss;
        pair.note(None, format_args!("calm: loss {loss}"));
        for side in Side::BOTH {
            pair.hosts[side].disk.next_crash = None;
            if pair.hosts[side].epoch != Some(EPOCH) {
                pair.set_clock(side, Some(EPOCH))?;
            }
        }
        let failing = Side::BOTH.map(|side| pair.hosts[side].disk_fails_until);
        let mended = failing[0].max(failing[1]).max(pair.link.closed_until);
        pair.run_for(mended.saturating_sub(pair.now()))?;
        if setup.has_whole_nodes() {
            // The agents' pauses end.
            pair.run_for(pair.beat() * 16)?;
        }

        let boots = Side::BOTH
            .into_iter()
            .any(|side| pair.config(side).peers[0].start == Start::Boot);
        if !self.unaware && !self.torn_down && boots {
            // Ends that each withdraw and restore a policy while their SCs cross may retire both
            // results, and then wait for traffic.
            match pair.converge(&[]) {
                Err(violation) if violation.check == "convergence" && self.changed_lane => {
                    pair.report.needed_traffic = 1;
                    pair.agree()?;
                }
                converged => converged?,
            }
        } else if !self.unaware && !self.torn_down {
            pair.agree()?;
        } else if !self.unaware {
            // A node that gives up on a teardown deletes alone, and its peer cannot know.
            let gave_up = |pair: &Pair, side| {
                pair.notices(side)
                    .contains(&Notice::Failed(Failure::NoAnswer))
            };
            let agreed = pair.agree();
            let excused = agreed
                .as_ref()
                .is_err_and(|violation| violation.check == "convergence")
                && Side::BOTH.into_iter().any(|side| gave_up(pair, side));
            if !excused {
                agreed?;
            }
        }
        pair.note(None, format_args!("traffic on every policy"));
        let flows: Vec<_> = setup
            .lanes
            .iter()
            .map(|lane| setup.flow(lane, false))
            .collect();
        // Traffic cannot show a restored node that its peer has erased an SA, and a node carries
        // none that an exported policy covers, or that no policy does. Then it takes an operator.
        let has_no_traffic = flows.iter().any(|flow| {
            let policies = Side::BOTH.map(|side| pair.covering(side, *flow)).concat();
            policies.iter().any(|it| it.exported) || policies.iter().all(|it| it.mode != flow.mode)
        });
        let is_restored = self.restored_after.is_some();
        match pair.converge(&flows) {
            Err(violation)
                if violation.check == "convergence" && (is_restored || has_no_traffic) =>
            {
                (self.futile_pdus, pair.report.needed_operator) = (pair.report().pdus, 1);
                for side in Side::BOTH {
                    if is_restored {
                        pair.request(side, Request::Reauthenticate, None)?;
                    }
                    pair.request(side, Request::Connect, None)?;
                }
                pair.converge(&flows)?;
            }
            converged => converged?,
        }
        // A whole node asks for the SAs of its waiting bundles for as long as they live.
        if setup.has_whole_nodes() {
            pair.expire_waiting()?;
        }
        Ok(())
    }

    /// With no trigger left to fire, the link must fall silent, and old PDUs must not wake it.
    fn go_idle(&mut self) -> Checked {
        self.pair.weather.loss = 0.0;
        self.pair
            .note(None, format_args!("rest: no loss, and no rekey by age"));
        for side in Side::BOTH {
            self.pair.reconfigure(side, |config| {
                let peer = &mut config.peers[0];
                (peer.rekey, peer.reauthenticate) = (Lifetime::default(), None);
                peer.policies
                    .iter_mut()
                    .for_each(|policy| policy.rekey.age = None);
            })?;
        }
        self.pair.converge(&[])?;
        let primary = |pair: &Pair| Some(pair.status(Side::A)?.primary?.local_sai);
        let before = primary(self.pair);
        // What a node has forgotten by going back to a backup is no duplicate to it.
        let first = self.restored_after.unwrap_or(0);
        self.replay(6, |pair, number, sent| {
            number >= first && !is_unheard_message_3(pair, sent)
        });
        self.pair.fall_silent()?;
        if primary(self.pair) != before {
            return Err(self
                .pair
                .violation("replay", "old PDUs have replaced the primary SA"));
        }
        self.pair.converge(&[])
    }
}

/// A message_3 that never arrived is no duplicate: it may still complete its handshake.
fn is_unheard_message_3(pair: &Pair, sent: &Sent) -> bool {
    let Ok(Pdu::Handshake { receiver, .. }) = Pdu::parse(&sent.pdu) else {
        return false;
    };
    // An `Authenticated` notice proves nothing, since a crash may have undone it.
    let to = sent.from.other();
    let ended = |notice: &Notice| matches!(notice, Notice::Closed { sai, .. } if *sai == receiver);
    let current = pair.status(to).and_then(|status| status.primary);
    let heard = current.is_some_and(|primary| primary.local_sai == receiver)
        || pair.notices(to).iter().any(ended);
    sent.summary.steps.first() == Some(&Step::ia(2)) && !heard
}
