//! The mixed runs that have a hybrid cipher suite, and what must hold in them.

use bp_safe_edhoc::{Method, Suite};

use super::harness::Checked;
use super::nodes;
use super::pair::{Pair, Side};
use super::random::{self, Random};
use crate::{Authentication, SaState};

/// The share of runs that have a hybrid suite.
const SHARE: f64 = 0.06;

pub(super) struct Hybrid {
    suite: Suite,
    /// The lists of suites that each node may have. Any two of them have a suite in common.
    lists: [Vec<Vec<Suite>>; 2],
    random: Random,
}

impl Hybrid {
    pub(super) fn draw(seed: u64) -> Option<Self> {
        let mut random = Random::new(seed, random::SUITES);
        let suite = random.maybe(SHARE, |random| random.pick(Suite::HYBRID))?;
        // Suite 2 lets a P-256 key serve method 3 too, so a damaged message_1 can lead there.
        let classical = Suite::from_id(if suite.id() == -24 { 2 } else { 0 })?;
        let (demands, prefers) = (vec![suite], vec![suite, classical]);
        let (allows, lacks) = (vec![classical, suite], vec![classical]);
        let mut lists = match random.chance(0.3) {
            true => [0, 1].map(|_| vec![demands.clone(), prefers.clone()]),
            false => [
                vec![prefers.clone(), prefers.clone(), allows.clone()],
                vec![demands, prefers, allows, lacks],
            ],
        };
        lists.rotate_left(random.index(2));
        Some(Self {
            suite,
            lists,
            random,
        })
    }

    pub(super) fn draw_suites(&mut self, side: Side) -> Vec<Suite> {
        self.random.pick(&self.lists[side])
    }

    /// How the first of `names`, which is at `side`, authenticates with the second.
    pub(super) fn authentication(&mut self, names: [&str; 2], side: Side) -> Authentication {
        let mut auth = nodes::authentication(names, self.suite, Method::SignSign);
        auth.suites = self.draw_suites(side);
        auth.methods.push(Method::StaticStatic);
        auth
    }
}

impl Pair {
    /// A node that demands a hybrid suite must never be able to send under classical keys.
    pub(super) fn check_demands(&self) -> Checked {
        for side in Side::BOTH {
            let demands = self.config(side).peers[0].auth.demands_hybrid();
            let status = demands.then(|| self.status(side)).flatten();
            let mut sas = status.iter().flat_map(|status| &status.sas);
            if let Some(sa) = sas.find(|sa| !sa.hybrid && sa.state != SaState::Retired) {
                let detail = format_args!("{side:?} keeps the classical SA {}", sa.local_sai);
                return Err(self.violation("hybrid", detail));
            }
        }
        Ok(())
    }

    /// Two nodes that both prefer a hybrid suite must come to rest with hybrid keys.
    pub(super) fn check_preferences(&self) -> Checked {
        let prefers = |side| self.config(side).peers[0].auth.prefers_hybrid();
        let is_classical = |side| self.status(side).is_some_and(|status| !status.hybrid);
        if Side::BOTH.into_iter().all(prefers) && Side::BOTH.into_iter().any(is_classical) {
            return Err(self.violation("hybrid", "both prefer hybrid keys, and lack them"));
        }
        Ok(())
    }
}
