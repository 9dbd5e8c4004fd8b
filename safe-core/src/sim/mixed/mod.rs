//! A mixed run: a storm of faults and operator actions under traffic, and then a calm in which
//! both ends must converge and fall silent.

mod recovery;

use std::time::Duration;

use bp_safe_bpsec::DtnTime;

use super::harness::Checked;
use super::host::{Crash, Moment};
use super::pair::{EPOCH, Pair, Request, Sent, Side};
use super::random::Random;
use super::settings::Settings;
use super::setup::Setup;
use crate::Start;
use crate::time::millis;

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
    NewSuites,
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
    run.pair.check_preferences()?;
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
        let has_hybrid = self.setup.hybrid.is_some();
        let disruptions = (DISRUPTIONS.into_iter())
            .chain(has_hybrid.then_some((Disruption::NewSuites, 0.7)))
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
            self.pair.check_demands()?;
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
            Disruption::NewSuites => {
                if let Some(suites) = setup.hybrid.as_mut().map(|it| it.draw_suites(side)) {
                    pair.reconfigure(side, |config| config.peers[0].auth.suites = suites)?;
                    self.show_settings(side);
                }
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
}
