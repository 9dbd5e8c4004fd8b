//! The checks that take time: that both ends come to agree, and then fall silent.

use std::time::Duration;

use super::audit::{self, Finding};
use super::harness::Checked;
use super::pair::{Pair, Sent, Side};
use super::traffic::Flow;
use crate::{ActivityKind, Validity};

/// The beats that the ends get to agree. The default patience lasts for about 170.
const DEADLINE: u32 = 2000;
/// The beats, beside two retention times, for which timers may still run after agreement.
const FINAL_BEATS: u32 = 500;
/// The beats for which the link must then be silent.
const SILENCE: u32 = 500;

impl Pair {
    /// Runs until nothing is under way and `goal` holds, doing `retry` at growing intervals.
    fn reach(
        &mut self,
        goal: fn(&Self) -> Finding,
        mut retry: impl FnMut(&mut Self) -> Checked,
    ) -> Checked {
        let reached = |pair: &Self| match pair.link.next_arrival() {
            Some(_) => Err("packets are still under way".to_owned()),
            None => goal(pair),
        };
        let start = self
            .link
            .last_arrival()
            .unwrap_or_default()
            .max(self.link.closed_until)
            .max(self.now);
        let deadline = start + self.beat() * DEADLINE;
        let (mut wait, longest) = (self.beat() * 4, self.beat() * 128);
        while self.now < deadline {
            retry(self)?;
            let is_done = |pair: &Self| pair.link.next_arrival().is_none() && goal(pair).is_ok();
            if self.run_until(wait, is_done)? {
                return Ok(());
            }
            // Bundles that no SA can serve ask for one again and again. Enough of them leave the
            // ends no quiet moment until they have expired.
            if wait == longest
                && self.hosts[0].style.is_some()
                && (self.report.needed_operator > 0 || audit::one_per_policy(self).is_ok())
            {
                self.expire_waiting()?;
                if self.run_until(wait, is_done)? {
                    return Ok(());
                }
            }
            wait = (2 * wait).min(longest);
        }
        let finding = goal(self).and_then(|()| reached(self));
        finding.map_err(|why| self.violation("convergence", why))
    }

    /// Both ends must come to hold the same SAs and keys, if any, with no help from traffic.
    pub fn agree(&mut self) -> Checked {
        self.reach(audit::same_sas, |_| Ok(()))
    }

    /// Both ends must come to hold the same SAs and keys, one for each policy, while bundles of
    /// `flows` are offered. Then each of those must get through at once, both ways.
    pub fn converge(&mut self, flows: &[Flow]) -> Checked {
        let complete =
            |pair: &Self| audit::same_sas(pair).and_then(|()| audit::one_per_policy(pair));
        let offer = |pair: &mut Self| {
            let mut offers = flows
                .iter()
                .flat_map(|flow| Side::BOTH.map(|side| (side, flow)));
            offers.try_for_each(|(side, flow)| pair.send(side, flow).map(drop))
        };
        self.reach(complete, |pair| {
            if complete(pair).is_ok() {
                Ok(())
            } else {
                offer(pair)
            }
        })?;
        if flows.is_empty() {
            return Ok(());
        }
        offer(self)?;
        self.nothing_stranded()?;
        self.reach(complete, |_| Ok(()))
    }

    /// With no rekey by age configured, the link must fall silent for good, except that chains
    /// grow, and old keys must go.
    pub fn fall_silent(&mut self) -> Checked {
        let peers = Side::BOTH.map(|side| &self.config(side).peers[0]);
        let retain = peers[0].retain.max(peers[1].retain);
        let periods =
            peers
                .iter()
                .flat_map(|peer| &peer.policies)
                .filter_map(|policy| match policy.validity {
                    Validity::Chain { period, .. } => {
                        Some((self.beat() * SILENCE).div_duration_f64(period) as usize + 2)
                    }
                    _ => None,
                });
        let links: usize = periods.sum();
        let copies = usize::from(peers[0].repeat.max(peers[1].repeat));

        if links > 0 {
            // Each new link has the host try its waiting bundles, which ask for their SAs again.
            self.expire_waiting()?;
        }
        self.run_for(2 * retain + self.beat() * FINAL_BEATS)?;
        let before = self.sent.len();
        self.run_for(self.beat() * SILENCE)?;
        let noise = &self.sent[before..];
        // A link of a chain takes an SC for each of up to three contexts, and an ST when it ends.
        // Each has three steps, which an impatient timer may send twice.
        let unprompted = noise.iter().find(|sent| links == 0 || !grows_a_chain(sent));
        if let Some(sent) = unprompted.or(noise.get(links * copies * 24)) {
            return Err(self.violation(
                "silence",
                format_args!("{:?} still sends {}", sent.from, sent.summary),
            ));
        }
        self.agree()?;
        audit::when_idle(self).map_err(|why| self.violation("memory", why))
    }

    /// Runs until no packet is under way, for `limit` at most.
    pub fn drain(&mut self, limit: Duration) -> Checked {
        self.run_until(limit, |pair| pair.link.next_arrival().is_none())
            .map(drop)
    }
}

fn grows_a_chain(sent: &Sent) -> bool {
    let mut kinds = sent.summary.steps.iter().map(|step| step.kind);
    kinds.all(|kind| matches!(kind, None | Some(ActivityKind::Sc | ActivityKind::St)))
}
