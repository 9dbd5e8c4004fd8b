//! What the operator and the traffic want of a peer, and when they have it.

use std::collections::{BTreeMap, BTreeSet};

use bp_safe_bpsec::{DtnTime, Generation, Sai};

use super::State;
use crate::activity::{Asked, Demand, Flow, Lack, Slot};
use crate::config::{Fingerprint, Rule};
use crate::context::Context;
use crate::error::{Failure, RequestError};
use crate::event::{Event, RequestId};
use crate::sa::{Manner, Moment, Parent, Phase, Secondary};
use crate::time::{LinkTick, Tick};

/// The most requests that wait, per peer. Past it the oldest fails.
const MAX_REQUESTS: usize = 64;
/// The most flows that wait for an SA, per peer. Others ask again with their next bundle.
const MAX_DEMANDS: usize = 256;
const BY_OPERATOR: &str = "the operator tore it down";

#[derive(Debug, Default)]
pub(crate) struct Intent {
    /// A primary SA should exist.
    pub(crate) wanted: bool,
    /// The peer seems to hold an SA that we have lost.
    pub(crate) provoked: bool,
    /// The flows in which a bundle found no SA.
    pub(crate) demands: BTreeMap<Flow, Demand>,
    /// The policies whose SAs an operator has torn down, on either side.
    pub(crate) paused: BTreeSet<Fingerprint>,
    pub(crate) requests: Vec<(RequestId, Goal)>,
    pub(crate) last_failure: Option<(Failure, Tick)>,
    /// When this process last sent the peer a PDU.
    pub(crate) last_sent: Option<Tick>,
    /// A PDU that was dropped has nevertheless left something to do.
    pub(crate) stirred: bool,
}

/// What a request waits for.
#[derive(Clone, Debug)]
pub(crate) enum Goal {
    /// A primary SA with its secondary SAs, or the named one; and perhaps, first, a handshake
    /// begun after some moment.
    Connect {
        after: Option<Moment>,
        name: Option<String>,
    },
    /// These SAs, by local SAI, send under these generations.
    Rekey(BTreeMap<Sai, Generation>),
    /// These SAs, by local SAI, are gone.
    Teardown(Vec<Sai>),
}

impl Goal {
    pub(crate) fn is_connect(&self) -> bool {
        matches!(self, Self::Connect { .. })
    }
}

impl Intent {
    pub(crate) fn is_idle(&self) -> bool {
        !self.wanted
            && self.demands.is_empty()
            && !self.requests.iter().any(|(_, goal)| goal.is_connect())
    }

    pub(crate) fn demand(&mut self, flow: Flow, time: Option<DtnTime>) {
        if self.demands.len() < MAX_DEMANDS {
            let demand = self.demands.entry(flow).or_insert(Demand {
                time,
                proposed: false,
                due: None,
            });
            demand.time = demand.time.into_iter().chain(time).min();
        }
    }

    fn wanted_generation(&self, sai: &Sai) -> Option<Generation> {
        let wanted = self.requests.iter().filter_map(|(_, goal)| match goal {
            Goal::Rekey(wanted) => wanted.get(sai).copied(),
            _ => None,
        });
        wanted.max()
    }

    pub(crate) fn wants_rekey(&self, sai: &Sai, current: Generation) -> bool {
        self.wanted_generation(sai) > Some(current)
    }
}

impl<'a> Context<'a> {
    pub(crate) fn await_goal(&mut self, request: RequestId, goal: Goal) {
        if self.intent.requests.len() == MAX_REQUESTS {
            let (request, _) = self.intent.requests.remove(0);
            let outcome = Err(Failure::Overtaken);
            self.shared
                .staged_events
                .push(Event::Done { request, outcome });
        }
        self.intent.requests.push((request, goal));
    }

    fn named_rule(&self, name: &str) -> Result<&'a Rule, RequestError> {
        self.plan
            .rule(name)
            .ok_or_else(|| RequestError::UnknownPolicy(name.to_owned()))
    }
}

impl State {
    pub(crate) fn connect(
        &mut self,
        name: Option<&str>,
        cx: &mut Context<'_>,
    ) -> Result<Goal, RequestError> {
        let rules = match name {
            Some(name) => std::slice::from_ref(cx.named_rule(name)?),
            None => &cx.plan.rules,
        };
        for rule in rules {
            self.ask_again(rule, LinkTick(u64::MAX), cx);
        }
        cx.intent.wanted = true;
        self.retry_after = cx.clock.link;
        self.attempts
            .iter_mut()
            .for_each(|attempt| attempt.timer.deadline = None);
        let name = name.map(str::to_owned);
        Ok(Goal::Connect { after: None, name })
    }

    pub(crate) fn reauthenticate(&mut self, cx: &mut Context<'_>) -> Goal {
        self.retry_after = cx.clock.link;
        Goal::Connect {
            after: Some(self.owe_handshake()),
            name: None,
        }
    }

    pub(crate) fn rekey(
        &mut self,
        name: Option<&str>,
        cx: &mut Context<'_>,
    ) -> Result<Goal, RequestError> {
        name.map(|name| cx.named_rule(name)).transpose()?;
        let primary = self
            .current()
            .map(|position| &mut self.primaries[position])
            .ok_or(RequestError::NoSa)?;
        let mut wanted = BTreeMap::new();
        // Each request gets a rekey of its own, also when one is already under way.
        let mut want = |sai: &Sai, newest: Generation| {
            let last = cx
                .intent
                .wanted_generation(sai)
                .map_or(newest, |asked| asked.max(newest));
            wanted.insert(sai.clone(), Generation(last.0.saturating_add(1)));
        };
        if name.is_none() {
            primary.rekey_after = cx.clock.now;
            want(&primary.local_sai, primary.newest());
        }
        self.sas.update(
            |sa| Some(&*sa.name) == name && sa.is_live() && sa.is_child_of(&primary.local_sai),
            |sa| {
                sa.rekey_after = cx.clock.now;
                want(&sa.local_sai, sa.generation);
            },
        );
        if wanted.is_empty() {
            Err(RequestError::NoSa)
        } else {
            Ok(Goal::Rekey(wanted))
        }
    }

    pub(crate) fn teardown(
        &mut self,
        name: Option<&str>,
        cx: &mut Context<'_>,
    ) -> Result<Goal, RequestError> {
        let mut awaited = Vec::new();
        if let Some(name) = name {
            let rule = cx.named_rule(name)?;
            awaited.extend(
                self.sas
                    .iter()
                    .filter(|sa| sa.name == name)
                    .map(|sa| sa.local_sai.clone()),
            );
            if awaited.is_empty() {
                return Err(RequestError::NoSa);
            }
            cx.intent.demands.retain(|flow, _| flow.policy != name);
            cx.intent.paused.insert(rule.fingerprint);
            self.sas
                .update(|sa| sa.name == name, |sa| sa.tear_down(BY_OPERATOR, cx));
        } else {
            if self.primaries.is_empty()
                && self.attempts.is_empty()
                && self.sas.is_empty()
                && cx.intent.is_idle()
            {
                return Err(RequestError::NoSa);
            }
            awaited.extend(
                self.primaries
                    .iter()
                    .map(|primary| primary.local_sai.clone()),
            );
            (cx.intent.wanted, cx.intent.provoked, self.owes_handshake) = (false, false, None);
            cx.intent.demands.clear();
            cx.intent.paused.clear();
            self.attempts.clear();
            self.responses.clear();
            self.close(|_| true, Manner::Erase, BY_OPERATOR, cx);
            let orphans = |sa: &Secondary| matches!(sa.parent, Parent::Lost(_));
            self.sas.update(orphans, |sa| sa.tear_down(BY_OPERATOR, cx));
        }
        let is_undone = |goal: &Goal| matches!(goal, Goal::Connect { name: wanted, .. } if name.is_none() || wanted.as_deref() == name);
        cx.settle_requests(|goal| is_undone(goal).then_some(Err(Failure::Overtaken)));
        Ok(Goal::Teardown(awaited))
    }

    fn end_of_rests(&self, rule: &Rule) -> LinkTick {
        let asked = self
            .primaries
            .iter()
            .flat_map(|primary| primary.asked.range(Slot::all(rule.fingerprint)));
        asked
            .filter_map(|(_, asked)| asked.rests_until())
            .max()
            .unwrap_or_default()
    }

    /// Lets `rule` be proposed again wherever its rest ends `by` then.
    fn ask_again(&mut self, rule: &Rule, by: LinkTick, cx: &mut Context<'_>) {
        cx.intent.paused.remove(&rule.fingerprint);
        let has_rested =
            |_: &Slot, asked: &mut Asked| asked.rests_until().is_some_and(|until| until <= by);
        for primary in &mut self.primaries {
            primary
                .asked
                .extract_if(Slot::all(rule.fingerprint), has_rested)
                .for_each(drop);
        }
    }

    /// Turns each demand into one more proposal, once there is a primary SA to carry it.
    pub(super) fn meet_demands(&mut self, cx: &mut Context<'_>) {
        let Some(current) = self.current().filter(|_| !cx.intent.demands.is_empty()) else {
            return;
        };
        let mut demands = std::mem::take(&mut cx.intent.demands);
        demands.retain(|flow, demand| {
            let Some(rule) = cx.plan.rule(&flow.policy) else {
                return false;
            };
            match self.converse(current, cx, |c| c.lack(rule, flow, demand.time)) {
                Lack::Nothing => false,
                Lack::Supplement(reach) => {
                    self.converse(current, cx, |c| c.supplement(rule, reach, demand))
                }
                Lack::Policy => {
                    let due = *demand.due.get_or_insert_with(|| self.end_of_rests(rule));
                    let is_due = cx.clock.link_reached(due);
                    if is_due {
                        self.ask_again(rule, due, cx);
                    }
                    !is_due
                }
            }
        });
        cx.intent.demands = demands;
    }

    pub(super) fn settle_requests(&mut self, cx: &mut Context<'_>) {
        if cx.intent.requests.is_empty() {
            return;
        }
        // Once a new enough handshake has completed, any primary SA that survives will do.
        let confirmed = self
            .primaries
            .iter()
            .filter(|primary| primary.is_confirmed());
        let latest = confirmed.map(|primary| primary.began).max();
        for (_, goal) in &mut cx.intent.requests {
            if let Goal::Connect { after, .. } = goal {
                after.take_if(|after| latest > Some(*after) || self.owes_handshake.is_none());
            }
        }
        let settled = self
            .current()
            .filter(|&position| self.converse(position, cx, |c| c.is_settled()));
        let settled = settled.map(|position| &self.primaries[position]);
        let last_failure = cx.intent.last_failure.clone();
        // The latest failure may be that of another policy.
        let refusal = |name: &str| match &last_failure {
            Some((failure, _)) if failure.policy().is_none_or(|about| about == name) => {
                failure.clone()
            }
            Some(_) => Failure::NotAgreed(name.to_owned()),
            None => Failure::Overtaken,
        };
        cx.settle_requests(|goal| match goal {
            Goal::Connect { after, name } => {
                let primary = settled.filter(|_| after.is_none())?;
                let mut sas = self
                    .sas
                    .children(&primary.local_sai)
                    .filter(|sa| sa.is_live());
                let missing = name
                    .as_ref()
                    .filter(|name| !sas.any(|sa| sa.name == **name));
                Some(missing.map_or(Ok(()), |name| Err(refusal(name))))
            }
            Goal::Rekey(wanted) => {
                let reached: Option<Vec<bool>> = wanted
                    .iter()
                    .map(|(sai, wanted)| Some(self.sending_generation(sai)? >= Some(*wanted)))
                    .collect();
                reached.map_or(Some(Err(Failure::Overtaken)), |reached| {
                    reached.into_iter().all(|r| r).then_some(Ok(()))
                })
            }
            Goal::Teardown(awaited) => {
                let remains = |sai: &Sai| {
                    self.primaries
                        .iter()
                        .any(|primary| primary.local_sai == *sai)
                        || self
                            .sas
                            .get(sai)
                            .is_some_and(|sa| sa.phase != Phase::Retired)
                };
                (!awaited.iter().any(remains)).then_some(Ok(()))
            }
        });
    }

    /// The generation under which `sai` sends, if it does; the outer `None` if it cannot be rekeyed.
    fn sending_generation(&self, sai: &Sai) -> Option<Option<Generation>> {
        if let Some(primary) = self
            .primaries
            .iter()
            .find(|primary| primary.local_sai == *sai)
        {
            return primary.is_open().then_some(Some(primary.generation));
        }
        let sa = self
            .sas
            .get(sai)
            .filter(|sa| sa.is_live() && matches!(sa.parent, Parent::Primary(_)))?;
        Some(sa.send.as_ref().map(|send| send.key.generation))
    }
}
