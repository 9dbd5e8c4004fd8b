//! The random settings of a mixed run: the link, both nodes, and their policies.

use std::time::Duration;

use bp_safe_bpsec::{
    Algorithm, DtnTime, Interval, Mode, Policy, Protection, Scope, Selector, Service, block_type,
};
use bp_safe_edhoc::{Method, Suite};

use super::control::BEAT_MARGIN;
use super::link::Weather;
use super::nodes;
use super::pair::{EPOCH, Side};
use super::random::Random;
use super::stack::Style;
use super::suites::Hybrid;
use super::traffic::Flow;
use crate::time::millis;
use crate::{Config, Lifetime, PeerConfig, SaPolicy, Start, Validity, Wire};

/// A class of traffic, with what every version of its policy has in common.
#[derive(Clone, Debug)]
pub(super) struct Lane {
    pub(super) name: String,
    /// Its service numbers are this and the next nine; `None` for the whole of both nodes.
    first_service: Option<u32>,
    mode: Mode,
    protections: Vec<Protection>,
    validity: Validity,
    /// The block that its policy protects in the one-hop mode.
    hop_target: u64,
    /// Whether the mode may change.
    is_switchable: bool,
    second: Option<Second>,
    /// Whether the operators mean it to have that second policy at present.
    has_second: bool,
}

/// A further policy for the traffic of a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Second {
    /// One-hop integrity, beside end-to-end protection.
    Hop,
    /// The other service, end to end and exported. Only a daemon has it, which must then carry none
    /// of the traffic; any other agent would meet it itself.
    Exported,
}

pub(super) struct Setup {
    pub(super) weather: Weather,
    pub(super) lanes: Vec<Lane>,
    /// About one round trip.
    pub(super) beat: Duration,
    /// How each agent uses its node, if the nodes are whole ones.
    pub(super) styles: [Option<Style>; 2],
    pub(super) hybrid: Option<Hybrid>,
    configs: [Config; 2],
}

impl Setup {
    pub(super) fn draw(random: &mut Random, has_adapter: bool, mut hybrid: Option<Hybrid>) -> Self {
        let owlt = random.spread(Duration::from_millis(5), Duration::from_secs(3 * 86_400));
        let beat = 2 * owlt + BEAT_MARGIN;
        let weather = Weather {
            owlt,
            jitter: random.pick(&[Duration::ZERO, owlt / 4, owlt * 3]),
            loss: random.pick(&[0.0, 0.05, 0.2, 0.35, 0.6]),
            duplication: random.pick(&[0.0, 0.05, 0.3]),
            corruption: random.pick(&[0.0, 0.05, 0.2]),
            straggling: random.pick(&[0.0, 0.05, 0.2]),
            detour: beat * random.pick(&[10, 60, 400]),
        };
        let names = random.pick(&[
            ["ipn:1.0", "ipn:2.0"],
            ["ipn:2.0", "ipn:1.0"],
            ["ipn:7.1.0", "ipn:2.0"],
        ]);
        let names = if random.chance(0.1) {
            ["dtn://lander/", "dtn://earth/"]
        } else {
            names
        };
        let appendix = Side::BOTH.map(|_| random.chance(0.07));
        let whole_nodes = names[0].starts_with("dtn") || random.chance(0.2);
        let count = if whole_nodes {
            1
        } else {
            random.pick(&[1, 1, 1, 2, 2, 2, 3, 4])
        };
        let mut lanes: Vec<Lane> = (1..=count)
            .map(|number| Lane::draw(random, number, whole_nodes, appendix.contains(&true), beat))
            .collect();

        let styles = [Style::Daemon, Style::Daemon, Style::Submit, Style::Apply];
        let styles = Side::BOTH.map(|_| has_adapter.then(|| random.pick(&styles)));
        for lane in lanes.iter_mut().filter(|_| has_adapter) {
            lane.widen(random, appendix.contains(&true));
        }

        let (suite, method) = match random.chance(0.02) {
            true => (random.pick(Suite::ALL), random.pick(Method::ALL)),
            false => (Suite::ALL[0], Method::StaticStatic),
        };
        let configs = Side::BOTH.map(|side| {
            let nodes = [names[side], names[side.other()]];
            let auth = match &mut hybrid {
                Some(hybrid) => hybrid.authentication(nodes, side),
                None => nodes::authentication(nodes, suite, method),
            };
            let mut config = nodes::config(nodes[0], nodes[1], auth);
            config.capabilities.concurrent_activities =
                random.pick(&[2, 3, 4, 8, 1024, 1024, 1024]);
            config.counter_reserve = random.pick(&[256, 1 << 20]);
            config.peers[0].policies.clear();
            config.peers[0].wire = if appendix[side] {
                Wire::Appendix
            } else {
                Wire::Standard
            };
            config
        });
        let mut setup = Self {
            weather,
            lanes,
            beat,
            styles,
            hybrid,
            configs,
        };
        for side in Side::BOTH {
            let mut config = setup.configs[side].clone();
            setup.draw_settings(random, &mut config.peers[0]);
            for lane in &setup.lanes {
                setup.draw_policy(random, lane, side, &mut config.peers[0]);
            }
            setup.configs[side] = config;
        }
        setup
    }

    pub(super) fn configs(&self) -> [Config; 2] {
        self.configs.clone()
    }

    pub(super) fn has_whole_nodes(&self) -> bool {
        self.styles[0].is_some()
    }

    fn beats(&self, random: &mut Random, least: u32, most: u32) -> Duration {
        random.spread(self.beat * least, self.beat * most)
    }

    fn draw_settings(&self, random: &mut Random, peer: &mut PeerConfig) {
        peer.start = random.pick(&[Start::Boot, Start::Boot, Start::OnDemand]);
        peer.retain = self.beats(random, 30, 500);
        peer.patience = random.pick(&[2, 4, 8, 16, 16]);
        self.draw_tuning(random, peer);
    }

    /// The settings that can change without excusing a lost bundle.
    pub(super) fn draw_tuning(&self, random: &mut Random, peer: &mut PeerConfig) {
        // Now and then the operator has underestimated the round trip.
        peer.rtt = self.weather.owlt * random.pick(&[1, 2, 2, 2, 3, 4]);
        peer.repeat = random.pick(&[1, 1, 1, 2, 3]);
        peer.max_pdu = random.pick(&[256, 400, 1200, 32_768, 32_768]);
        peer.padding = random.maybe(0.2, |random| random.pick(&[16, 100, 256]));
        peer.rekey = self.draw_lifetime(random);
        peer.rekey.operations = peer.rekey.operations.map(|few| few + 10);
        peer.rekey.bytes = None;
        peer.reauthenticate = random.maybe(0.1, |random| self.beats(random, 80, 300));
    }

    fn draw_lifetime(&self, random: &mut Random) -> Lifetime {
        Lifetime {
            age: random.maybe(0.3, |random| self.beats(random, 30, 240)),
            operations: random.maybe(0.25, |random| random.within(2..=12)),
            bytes: random.maybe(0.1, |random| random.within(60..=600)),
        }
    }

    /// Gives a node a new version of a lane's policy, or sometimes none.
    pub(super) fn draw_policy(
        &self,
        random: &mut Random,
        lane: &Lane,
        side: Side,
        peer: &mut PeerConfig,
    ) {
        peer.policies
            .retain(|policy| policy.traffic.name != lane.name);
        if !peer.policies.is_empty() && random.chance(0.1) {
            return;
        }
        let [local, remote] = [side, side.other()].map(|end| {
            let node = &self.configs[end].node;
            let Some(first) = lane.first_service else {
                return Selector::Node(node.clone());
            };
            // Every range holds the services of the flows, so that narrowing leaves something.
            let [low, high] = random
                .maybe(0.2, |random| [random.pick(&[0, 2]), random.pick(&[5, 7])])
                .unwrap_or([0, 9]);
            nodes::services(node, first + low..=first + high)
        });
        let mut traffic = Policy::new(lane.name.clone(), local, remote);
        traffic.protect = lane.protections.clone();
        if random.chance(0.3) {
            traffic.protect.reverse();
            traffic
                .protect
                .truncate(random.index(lane.protections.len()) + 1);
        }
        peer.policies.push(SaPolicy {
            default_protect: false,
            traffic,
            rekey: self.draw_lifetime(random),
            validity: match lane.validity {
                Validity::Chain { period, .. } if random.chance(0.2) => {
                    Validity::Chain { period, ahead: 2 }
                }
                other => other,
            },
        });
        self.follow(lane, side, peer);
    }

    /// Gives a node's policy for `lane` the lane's present mode, and its second policy or none.
    pub(super) fn follow(&self, lane: &Lane, side: Side, peer: &mut PeerConfig) {
        let mut policies = peer.policies.iter_mut();
        let Some(first) = policies.find(|policy| policy.traffic.name == lane.name) else {
            return;
        };
        (first.traffic.mode, first.traffic.targets) = match lane.mode {
            Mode::OneHop => (lane.mode, vec![lane.hop_target]),
            _ => (lane.mode, vec![block_type::PAYLOAD]),
        };
        let Policy { local, remote, .. } = first.traffic.clone();
        let mut second = Policy::new(format!("{}+", lane.name), local, remote);
        peer.policies.retain(|it| it.traffic.name != second.name);
        match lane.second.filter(|_| lane.has_second) {
            Some(Second::Hop) => {
                (second.mode, second.targets) = (Mode::OneHop, vec![block_type::PREVIOUS_NODE]);
                second.protect = vec![Algorithm::CoseHmac256.into()];
            }
            Some(Second::Exported) if self.styles[side] == Some(Style::Daemon) => {
                second.exported = true;
                second.protect = vec![match lane.service() {
                    Service::Integrity => Algorithm::CoseA256Gcm.into(),
                    _ => Algorithm::CoseHmac256.into(),
                }];
            }
            _ => return,
        }
        let mut second = SaPolicy::new(second);
        second.rekey.age = None;
        peer.policies.push(second);
    }

    /// A flow that both nodes' policies for `lane` cover, or with `fringe` one that they may not.
    pub(super) fn flow(&self, lane: &Lane, fringe: bool) -> Flow {
        Flow {
            mode: lane.mode,
            service: lane.first_service.unwrap_or(1) + if fringe { 8 } else { 3 },
        }
    }
}

impl Lane {
    fn draw(
        random: &mut Random,
        number: u32,
        whole_nodes: bool,
        appendix: bool,
        beat: Duration,
    ) -> Self {
        let one_hop = !appendix && random.chance(0.2);
        let service = if one_hop || random.chance(0.2) {
            Service::Integrity
        } else {
            Service::Confidentiality
        };
        let mut choices = Algorithm::ALL.to_vec();
        choices.retain(|algorithm| {
            algorithm.service() == service && (!appendix || algorithm.context() == 3)
        });
        let protections = (0..random.pick(&[1, 2, 3])).map(|_| {
            let mut protection = Protection::new(choices.swap_remove(random.index(choices.len())));
            if let Scope::Flags(flags) = &mut protection.scope {
                *flags = random.pick(&[7, 7, 7, 1]);
            }
            protection
        });
        let protections = protections.collect();
        let validity = match random.index(20) {
            0..=1 => Validity::Chain {
                period: random.spread(beat * 100, beat * 800),
                ahead: random.pick(&[1, 1, 3]),
            },
            2 => Validity::Interval(Interval {
                start: DtnTime(EPOCH.0 + millis(random.up_to(beat * 20))),
                end: DtnTime(EPOCH.0 + millis(beat * random.pick(&[60, 1_000_000]))),
            }),
            _ => Validity::Always,
        };
        Self {
            name: format!("lane{number}"),
            first_service: (!whole_nodes).then_some(10 * number),
            mode: if one_hop {
                Mode::OneHop
            } else {
                Mode::EndToEnd
            },
            protections,
            validity,
            hop_target: block_type::PREVIOUS_NODE,
            is_switchable: false,
            second: None,
            has_second: false,
        }
    }

    fn service(&self) -> Service {
        self.protections[0].algorithm.service()
    }

    /// Draws what only whole nodes are given. The appendix form cannot express one hop.
    fn widen(&mut self, random: &mut Random, appendix: bool) {
        let has_hop = !appendix && self.mode == Mode::EndToEnd && random.chance(0.25);
        self.second = Some(if has_hop {
            Second::Hop
        } else {
            Second::Exported
        });
        self.has_second = has_hop && random.chance(0.6);
        self.is_switchable = !appendix && !has_hop;
        if self.service() == Service::Confidentiality || random.chance(0.5) {
            self.hop_target = block_type::PAYLOAD;
        }
        if random.chance(0.15) {
            self.switch_mode();
        }
    }

    pub(super) fn switch_mode(&mut self) {
        self.mode = match (self.is_switchable, self.mode) {
            (false, mode) => mode,
            (true, Mode::OneHop) => Mode::EndToEnd,
            (true, _) => Mode::OneHop,
        };
    }

    pub(super) fn switch_second(&mut self) {
        self.has_second = !self.has_second;
    }
}
