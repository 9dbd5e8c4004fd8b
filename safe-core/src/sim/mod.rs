//! A seeded network simulator that drives two real engines and data planes in virtual time.
//!
//! A run is a function of its [`Scenario`] and its seed, so a [`Violation`] can be reproduced
//! and read with [`Scenario::trace`]. `docs/simulation.md` lists the faults and the checks.
//!
//! ```
//! use std::time::Duration;
//! use bp_safe_core::sim::Scenario;
//!
//! let mars = Scenario::first_sa(Duration::from_secs(1200), 0.3, 1)?;
//! assert!(mars.run(7)?.first_sa >= Some(Duration::from_secs(5 * 1200)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod agent;
mod arrival;
mod audit;
mod control;
mod disk;
mod host;
mod link;
mod mixed;
mod nodes;
mod output;
mod pair;
mod random;
mod settings;
mod setup;
mod stack;
mod suites;
mod traffic;
mod verdict;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use self::link::Weather;
use self::pair::{Pair, Side};
use self::random::Random;
use self::traffic::Flow;
use crate::config::Start;

/// The simulator's parts, for this project's scripted tests. Any release may change them.
#[doc(hidden)]
pub mod harness {
    pub use super::disk::Disk;
    pub use super::host::{Crash, Moment};
    pub use super::link::Weather;
    pub use super::nodes::{authentication, config, configs, configs_of, credential, node};
    pub use super::pair::{EPOCH, Fate, Pair, Request, Sent, Side};
    pub use super::stack::{Boot, Item, Outcome, Stack, Stage, Start, Style};
    pub use super::traffic::Flow;

    /// The result of anything that lets the checks run.
    pub type Checked<T = ()> = Result<T, super::Violation>;
}

use self::harness::Checked;

/// The longest one-way delay that [`Scenario::first_sa`] takes.
const MAX_OWLT: Duration = Duration::from_secs(30 * 86_400);
/// The round trips after which a run of [`Scenario::first_sa`] counts as not converged.
const MAX_ROUND_TRIPS: u32 = 20_000;

/// What to simulate.
#[derive(Clone, Debug)]
pub struct Scenario(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Mixed(Option<stack::Start>),
    FirstSa {
        owlt: Duration,
        loss: f64,
        repeat: u8,
    },
}

/// A parameter of a [`Scenario`] is out of range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ScenarioError(&'static str);

/// What happened in a run that passed every check.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// When both ends could first send under the same secondary SA.
    pub first_sa: Option<Duration>,
    /// PDUs sent, copies included.
    pub pdus: u64,
    /// Completed handshakes.
    pub handshakes: u64,
    /// Changes of a sending key, counted at both ends.
    pub rekeys: u64,
    /// Crashes and restarts.
    pub restarts: u64,
    /// Bundles that were accepted.
    pub delivered: u64,
    /// Bundles that arrived intact and were refused for a cause that the checks excuse.
    pub excused: u64,
    /// Bundles that applications offered.
    pub offered: u64,
    /// Those of them that never left their node.
    pub unsent: Unsent,
    /// 1 if an SA that the ends should have made by themselves waited for traffic, and else 0.
    pub needed_traffic: u64,
    /// 1 if the ends came to agree only after an operator's request, and else 0.
    pub needed_operator: u64,
}

/// The bundles that never left their node, by cause. Any other cause fails the run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unsent {
    /// The peer has no policy that matches one which covers them, so there can be no SA.
    pub no_agreement: u64,
    /// Their SAs have validity intervals, and none is for their time.
    pub outside_validity: u64,
    /// Their node's policy came to forbid them.
    pub refused: u64,
    /// Their node died with them, and lost its disk or had not been able to write to it.
    pub lost: u64,
}

/// A check that a run failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("seed {seed} fails the {check} check at {}: {detail}", Stamp(*at))]
#[non_exhaustive]
pub struct Violation {
    /// The seed that reproduces it.
    pub seed: u64,
    /// The virtual time.
    pub at: Duration,
    /// The name of the check, such as `convergence` or `nonce`.
    pub check: &'static str,
    /// What was seen.
    pub detail: String,
}

impl Scenario {
    /// Random settings, faults and operator actions, all drawn from the seed. Each node is an engine
    /// and a data plane; `bp_safe_adapter::mixed_scenario` runs whole nodes.
    pub fn mixed() -> Self {
        Self(Kind::Mixed(None))
    }

    /// Like [`mixed`](Self::mixed) on nodes that `start` makes, with changes of mode and export.
    #[doc(hidden)]
    pub fn mixed_on(start: stack::Start) -> Self {
        Self(Kind::Mixed(Some(start)))
    }

    /// One node with default settings calls another across a link with the one-way delay `owlt`,
    /// which loses each PDU with probability `loss`. Both send `repeat` copies of each PDU.
    pub fn first_sa(owlt: Duration, loss: f64, repeat: u8) -> Result<Self, ScenarioError> {
        if !(Duration::from_millis(1)..=MAX_OWLT).contains(&owlt) {
            return Err(ScenarioError(
                "the one-way delay must be from 1 ms to 30 days",
            ));
        }
        if !(0.0..=1.0).contains(&loss) {
            return Err(ScenarioError("the loss must be a probability, from 0 to 1"));
        }
        if !(1..=16).contains(&repeat) {
            return Err(ScenarioError("repeat must be from 1 to 16"));
        }
        Ok(Self(Kind::FirstSa { owlt, loss, repeat }))
    }

    /// Runs the scenario once.
    pub fn run(&self, seed: u64) -> Result<Report, Violation> {
        self.play(seed, false).0
    }

    /// Like [`run`](Self::run), and also gives a line for each PDU, bundle, notice and fault.
    pub fn trace(&self, seed: u64) -> (Result<Report, Violation>, String) {
        self.play(seed, true)
    }

    fn play(&self, seed: u64, traced: bool) -> (Result<Report, Violation>, String) {
        let mut pair = None;
        // The pair outlives a panic, so that the seed and the trace can still be reported.
        let played = catch_unwind(AssertUnwindSafe(|| match self.0 {
            Kind::Mixed(start) => {
                let mut random = Random::new(seed, random::SCENARIO);
                let hybrid = suites::Hybrid::draw(seed);
                let setup = setup::Setup::draw(&mut random, start.is_some(), hybrid);
                let pair = pair.insert(Pair::new(seed, setup.configs(), setup.weather, traced));
                for side in Side::BOTH {
                    (pair.hosts[side].start, pair.hosts[side].style) = (start, setup.styles[side]);
                }
                mixed::play(pair, setup, random)
            }
            Kind::FirstSa { owlt, loss, repeat } => {
                first_sa(pair.insert(first_sa_pair(seed, owlt, loss, repeat, traced)))
            }
        }));
        let outcome = played.unwrap_or_else(|payload| {
            let text = payload.downcast_ref::<String>().map(String::as_str);
            let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
            Err(Violation {
                seed,
                at: pair.as_ref().map_or(Duration::ZERO, Pair::now),
                check: "panic",
                detail: text.unwrap_or("no message").to_owned(),
            })
        });
        let (report, trace) = pair.map(Pair::finish).unwrap_or_default();
        (outcome.map(|()| report), trace)
    }
}

fn first_sa_pair(seed: u64, owlt: Duration, loss: f64, repeat: u8, traced: bool) -> Pair {
    let mut configs = nodes::configs(2 * owlt);
    for peer in configs.iter_mut().flat_map(|config| &mut config.peers) {
        peer.repeat = repeat;
    }
    configs[Side::B].peers[0].start = Start::OnDemand;
    let weather = Weather {
        loss,
        ..Weather::clear(owlt)
    };
    Pair::new(seed, configs, weather, traced)
}

fn first_sa(pair: &mut Pair) -> Checked {
    let limit = pair.beat() * MAX_ROUND_TRIPS;
    if !pair.run_until(limit, |pair| pair.report().first_sa.is_some())? {
        let detail = format!("no secondary SA within {MAX_ROUND_TRIPS} round trips");
        return Err(pair.violation("convergence", detail));
    }
    pair.weather.loss = 0.0;
    pair.converge(&[Flow::plain()])?;
    pair.fall_silent()
}

/// A virtual time, to the millisecond.
struct Stamp(Duration);

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!(
            "{}.{:03}s",
            self.0.as_secs(),
            self.0.subsec_millis()
        ))
    }
}
