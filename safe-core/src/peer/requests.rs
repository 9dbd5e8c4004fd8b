//! An operator's requests: what each starts, and when it has ended.

use std::collections::BTreeMap;

use bp_safe_bpsec::{Generation, Sai};

use super::State;
use crate::agenda::Change;
use crate::config::Rule;
use crate::context::{Context, Goal};
use crate::error::{Failure, RequestError};
use crate::sa::{Phase, Secondary, Teardown};

const BY_OPERATOR: &str = "the operator tore it down";

impl<'a> Context<'a> {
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
            cx.note(Change::Wanted(rule.fingerprint));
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
        let position = self.current().ok_or(RequestError::NoSa)?;
        let primary = &mut self.primaries[position];
        let mut wanted = BTreeMap::new();
        // Each request gets a rekey of its own, also when one is already under way.
        let mut want = |sai: &Sai, newest: Generation| {
            let asked = cx.intent.wanted_generation(sai);
            let last = asked.map_or(newest, |asked| asked.max(newest));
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
        let goal = (!wanted.is_empty()).then_some(Goal::Rekey(wanted));
        goal.ok_or(RequestError::NoSa)
    }

    pub(crate) fn teardown(
        &mut self,
        name: Option<&str>,
        cx: &mut Context<'_>,
    ) -> Result<Goal, RequestError> {
        let mut awaited = Vec::new();
        if let Some(name) = name {
            let rule = cx.named_rule(name)?;
            let named = self.sas.iter().filter(|sa| sa.name == name);
            awaited.extend(named.map(|sa| sa.local_sai.clone()));
            if awaited.is_empty() {
                return Err(RequestError::NoSa);
            }
            cx.note(Change::TornDown(rule.fingerprint, name));
            self.sas
                .update(|sa| sa.name == name, |sa| sa.tear_down(BY_OPERATOR, cx));
        } else {
            if self.primaries.is_empty()
                && self.attempts.is_empty()
                && self.sas.is_empty()
                && cx.intent.is_idle(cx.agenda)
            {
                return Err(RequestError::NoSa);
            }
            awaited.extend(self.primaries.iter().map(|p| p.local_sai.clone()));
            (cx.intent.wanted, cx.intent.lost_state, self.owes_handshake) = (false, false, None);
            cx.note(Change::AllTornDown);
            self.attempts.clear();
            self.responses.clear();
            self.close(|_| true, Teardown::Erase, BY_OPERATOR, cx);
            self.sas
                .update(Secondary::is_orphan, |sa| sa.tear_down(BY_OPERATOR, cx));
        }
        let is_undone = |goal: &Goal| matches!(goal, Goal::Connect { name: wanted, .. } if name.is_none() || wanted.as_deref() == name);
        cx.settle_requests(|goal| is_undone(goal).then_some(Err(Failure::Overtaken)));
        Ok(Goal::Teardown(awaited))
    }

    pub(super) fn settle_requests(&mut self, cx: &mut Context<'_>) {
        if cx.intent.requests.is_empty() {
            return;
        }
        // Once a new enough handshake has completed, any primary SA that survives will do.
        let confirmed = self.primaries.iter().filter(|p| p.is_confirmed());
        let latest = confirmed.map(|primary| primary.began).max();
        for (_, goal) in &mut cx.intent.requests {
            if let Goal::Connect { after, .. } = goal {
                after.take_if(|after| latest > Some(*after) || self.owes_handshake.is_none());
            }
        }
        let settled = self.settled(cx).map(|position| &self.primaries[position]);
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
                let mut sas = self.sas.children(&primary.local_sai);
                let is_missing = |name: &&String| !sas.any(|sa| sa.is_live() && sa.name == **name);
                let missing = name.as_ref().filter(is_missing);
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
                    let secondary = self.sas.get(sai).filter(|sa| sa.phase != Phase::Retired);
                    secondary.is_some() || self.primary(sai).is_some()
                };
                (!awaited.iter().any(remains)).then_some(Ok(()))
            }
        });
    }

    /// The generation under which `sai` sends, if it does; the outer `None` if it cannot be rekeyed.
    fn sending_generation(&self, sai: &Sai) -> Option<Option<Generation>> {
        if let Some(primary) = self.primary(sai) {
            return primary.is_open().then_some(Some(primary.generation));
        }
        let sa = self
            .sas
            .get(sai)
            .filter(|sa| sa.is_live() && !sa.is_orphan())?;
        Some(sa.send.as_ref().map(|send| send.key.generation))
    }
}
