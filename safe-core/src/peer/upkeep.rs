//! What happens to secondary SAs as time passes, and when the settings change.

use bp_safe_bpsec::Terms;
use bp_safe_edhoc::{Identity, Role};

use super::State;
use crate::activity::admits;
use crate::agenda::{Basis, Change};
use crate::config::{Plan, Rule};
use crate::context::Context;
use crate::digest::Digest;
use crate::sa::{Parent, Phase, Primary, ReceiveKey, Secondary, Teardown};
use crate::time::{Clock, Tick};

/// Where the DTN time stands in an SA's validity interval.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Timing {
    Before,
    Within,
    After,
}

fn timing_of(terms: &Terms, clock: &mut Clock) -> Option<Timing> {
    let validity = terms.validity.filter(|_| clock.dtn.is_some())?;
    Some(match clock.dtn_reached(validity.start) {
        false => Timing::Before,
        true if clock.dtn_reached(validity.end) => Timing::After,
        true => Timing::Within,
    })
}

impl Secondary {
    /// Tears the SA down: by ST if it has a primary SA, and otherwise here alone.
    pub(super) fn tear_down(&mut self, reason: &'static str, cx: &mut Context<'_>) {
        match self.parent {
            Parent::Primary(_) if self.phase != Phase::Retired => {
                self.stop(Phase::Closing(Teardown::Erase), reason, cx)
            }
            _ => self.finish(Teardown::Erase, reason, cx),
        }
    }

    /// Erases our keys, but only retires the SA at the peer. An erasure would also take the peer's
    /// other keys for that policy, and stop it from proposing the policy again.
    fn discard(&mut self, reason: &'static str, cx: &mut Context<'_>) {
        self.tear_down(reason, cx);
        if self.phase != Phase::Retired {
            self.phase = Phase::Closing(Teardown::Retire);
        }
    }
}

impl State {
    /// Retires the SAs of lost primary SAs once a later handshake has reached the peer. The peer
    /// stops using them when it has our CI, so their retention runs from when we know that it has.
    pub(super) fn replace_orphans(&mut self, cx: &mut Context<'_>) {
        const REASON: &str = "a new handshake replaces it";

        for primary in self.primaries.iter().filter(|p| p.capabilities.is_some()) {
            let is_orphan =
                |sa: &Secondary| matches!(sa.parent, Parent::Lost(at) if at < primary.began);
            self.sas.update(
                |sa| is_orphan(sa) && sa.is_live(),
                |sa| sa.stop(Phase::Retired, REASON, cx),
            );
            if primary.announced {
                let is_awaited =
                    |sa: &Secondary| sa.receive.iter().any(|key| key.released.is_none());
                self.sas.update(
                    |sa| is_orphan(sa) && is_awaited(sa),
                    |sa| sa.finish(Teardown::Retire, REASON, cx),
                );
                self.owes_handshake.take_if(|since| *since < primary.began);
                if self.owes_handshake.is_none() {
                    self.failed_handshakes = 0;
                }
            }
        }
    }

    /// Follows validity intervals. An expired SA is kept for the retention time, for the bundles
    /// that were created within it; that also makes a clock step harmless if it is taken back.
    pub(super) fn follow_validity(&mut self, cx: &mut Context<'_>) {
        let (now, retain) = (cx.clock.now, cx.plan.retain());
        let mut changed = Vec::new();
        for sa in self.sas.iter().filter(|sa| sa.is_live()) {
            let Some(timing) = timing_of(&sa.terms, &mut cx.clock) else {
                continue;
            };
            let is_retained = |at: Tick| !cx.clock.reached(at.plus(retain));
            let is_noted = match timing {
                Timing::Before => sa.expired.is_none(),
                Timing::Within => sa.born.is_some() && sa.expired.is_none(),
                Timing::After => sa.expired.is_some_and(is_retained),
            };
            changed.extend((!is_noted).then(|| (sa.local_sai.clone(), timing)));
        }
        for (sai, timing) in changed {
            let Some(sa) = self.sas.get_mut(&sai) else {
                continue;
            };
            if timing != Timing::After {
                sa.expired = None;
                sa.born = sa.born.or((timing == Timing::Within).then_some(now));
                continue;
            }
            // A policy that the peer cut short is proposed again, unless its SA was never valid.
            let parent = self.primaries.iter().find(|p| sa.is_child_of(&p.local_sai));
            if let Some(parent) = parent.filter(|_| sa.expired.is_none() && sa.born.is_some()) {
                cx.note(Change::Expired((sa.slot(cx.plan), parent.began)));
            }
            if cx.clock.reached(sa.expired.get_or_insert(now).plus(retain)) {
                // The peer may have no clock, so it is told.
                sa.discard("its validity has ended", cx);
            }
        }
    }

    /// Erases receive keys whose retention is over, and SAs of which nothing is left.
    pub(super) fn erase_old_keys(&mut self, cx: &mut Context<'_>) {
        let (now, retain) = (cx.clock.now, cx.plan.retain());
        let mut is_over = |key: &ReceiveKey| {
            key.released
                .is_some_and(|at| cx.clock.reached(at.plus(retain)))
        };
        self.sas.update(
            |sa| sa.receive.iter().filter(|key| is_over(key)).count() > 0,
            |sa| {
                sa.receive
                    .retain(|key| key.released.is_none_or(|at| now < at.plus(retain)))
            },
        );
        self.sas
            .remove_where(|sa| sa.phase == Phase::Retired && sa.receive.is_empty());
        self.primaries
            .iter_mut()
            .for_each(|primary| primary.erase_old_keys(cx));
    }

    /// Brings the state into line with new settings; `before` is the plan that they replace.
    pub(crate) fn replan(&mut self, before: Option<&Plan>, cx: &mut Context<'_>) {
        let (plan, peer) = (cx.plan, cx.peer);
        self.recheck_credentials(cx);

        let fits = |rule: &Rule, sa: &Secondary| {
            rule.policy.traffic.exported == sa.exported && admits(plan, rule, peer, &sa.terms)
        };
        let is_unaffected = |sa: &Secondary| {
            let old = before.and_then(|before| before.rule(&sa.name));
            // What fitted a policy still fits it, unless the peer has moved to or from a pattern.
            // The two forms of the default algorithms share a fingerprint.
            plan.rule(&sa.name).zip(old).is_some_and(|(new, old)| {
                (new.fingerprint, new.policy.rekey) == (old.fingerprint, old.policy.rekey)
                    && new.policy.traffic.protect == old.policy.traffic.protect
                    && (before.map(Plan::is_pattern) == Some(plan.is_pattern()) || fits(new, sa))
            })
        };
        let is_affected = |sa: &Secondary| !sa.receive.is_empty() && !is_unaffected(sa);
        self.sas.revise(is_affected, |sa| {
            let mut rules = plan.rule(&sa.name).into_iter().chain(&plan.rules);
            let Some(rule) = rules.find(|rule| fits(rule, sa)) else {
                sa.discard("no policy allows it any longer", cx);
                return true;
            };
            rule.share_selectors(&mut sa.terms);
            let (basis, is_renamed) = (sa.basis, sa.name != rule.name());
            rule.name().clone_into(&mut sa.name);
            if basis != Basis::Policy(rule.fingerprint) {
                sa.basis = Basis::StandIn;
            }
            // After a reload the data plane needs the new triggers. After a restart it gets every SA.
            before.is_some() || is_renamed || sa.basis != basis
        });

        let policies = plan.rules.iter().map(|rule| rule.fingerprint);
        cx.note(Change::Replanned(policies.collect()));

        let auth = &plan.settings.auth;
        let presented = |identity: &Identity| Digest::of(identity.id_cred().as_map());
        let is_ours = |digest| auth.identities.iter().any(|own| presented(own) == digest);
        self.responses.retain(|response| {
            let suites = auth.usable_suites(response.edhoc.method(), Role::Responder);
            is_ours(response.own_identity) && suites.contains(&response.edhoc.suite())
        });
        self.replace_classical_keys(cx);
        // A waiting message_1 may offer what the settings no longer allow. Otherwise it stands, or
        // reloads that came more often than the round trip would never let a handshake finish.
        self.attempts.retain_mut(|attempt| {
            let method = attempt.edhoc.method();
            let offered = |plan: &Plan| plan.settings.auth.listed_suites(method, Role::Initiator);
            let suites = offered(plan);
            attempt.unverified = None;
            suites.contains(&attempt.edhoc.suite())
                && before.is_none_or(|old| offered(old) == suites)
        });
        self.retry_after = self.retry_after.min(cx.clock.link);
        if before.is_some_and(|before| before.timeout > plan.timeout) {
            let latest = Some(cx.clock.link.plus(plan.timeout));
            self.timers()
                .for_each(|timer| timer.deadline = timer.deadline.min(latest));
        }
        let newest = self.open_primaries().next_back();
        // A primary SA does not record its method, so it may have used any that is gone.
        let mut methods = before.iter().flat_map(|old| &old.settings.auth.methods);
        let drops_a_method = methods.any(|method| !auth.methods.contains(method));
        let is_outdated = |primary: &Primary| {
            drops_a_method
                || !is_ours(primary.own_identity)
                || !auth.suites.contains(&primary.suite)
        };
        if newest.is_some_and(|primary| {
            is_outdated(primary) && self.owes_handshake < Some(primary.began)
        }) {
            self.owe_handshake();
        }
    }

    /// After a restart, once the counters have jumped: sends again what waits for an answer,
    /// since the last commit may have been the last thing that happened.
    pub(crate) fn resume(&mut self, cx: &mut Context<'_>) {
        self.sas.iter().for_each(|sa| cx.claim(&sa.local_sai));
        for offer in self.primaries.iter().flat_map(|p| p.activities.offers()) {
            cx.claim(&offer.share.sai);
        }
        self.timers().for_each(|timer| timer.deadline = None);
        cx.intent.wanted |= !self.attempts.is_empty() && !cx.plan.is_pattern();
        // There is one key and nonce for message_3, which another run from these records may have
        // used. So a handshake that awaits message_2 starts afresh.
        self.attempts.clear();
        self.replan(None, cx);
    }
}
