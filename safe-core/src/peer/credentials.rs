//! The peer's credentials behind our SAs. When one expires or is revoked, its SAs stop.

use bp_safe_bpsec::DtnTime;
use bp_safe_edhoc::IdCred;

use super::State;
use crate::context::Context;
use crate::error::Failure;
use crate::sa::{Manner, Moment, Parent, Secondary};

#[derive(Debug)]
pub(crate) struct PeerCredential {
    /// What SAs know it by.
    pub(crate) id: Moment,
    pub(crate) id_cred: IdCred,
    /// The first instant at which it is no longer valid.
    pub(crate) expires: Option<DtnTime>,
}

impl State {
    /// `not_after` is the last valid second, in Unix time.
    pub(super) fn remember_credential(
        &mut self,
        id_cred: &IdCred,
        not_after: Option<u64>,
    ) -> Moment {
        let expires = not_after
            .map(|last| DtnTime::from_unix_ms(last.saturating_add(1).saturating_mul(1000)));
        if let Some(known) = self
            .credentials
            .iter_mut()
            .find(|known| known.id_cred == *id_cred)
        {
            known.expires = expires;
            return known.id;
        }
        let (id, id_cred) = (self.moment.advance(), id_cred.clone());
        self.credentials.reserve_exact(1);
        self.credentials.push(PeerCredential {
            id,
            id_cred,
            expires,
        });
        id
    }

    /// Stops the SAs of credentials that the settings no longer trust.
    pub(super) fn recheck_credentials(&mut self, cx: &mut Context<'_>) {
        let auth = &cx.plan.settings.auth;
        let verdicts: Vec<_> = self
            .credentials
            .iter()
            .map(|c| (c.id, auth.recheck(&c.id_cred, cx.peer)))
            .collect();
        for (id, verdict) in verdicts {
            if let Err(cause) = verdict {
                self.distrust(id, cause.to_string(), cx);
            }
        }
    }

    /// Stops the SAs of credentials that have expired, and forgets those that nothing relies on.
    pub(super) fn expire_credentials(&mut self, cx: &mut Context<'_>) {
        let is_used = |id| {
            self.primaries.iter().any(|p| p.credential == id)
                || self.sas.iter().any(|sa| sa.credential == id)
        };
        self.credentials.retain(|credential| is_used(credential.id));
        let deadlines = self
            .credentials
            .iter()
            .filter_map(|c| Some((c.id, c.expires?)));
        let deadlines: Vec<_> = deadlines
            .filter(|_| cx.plan.settings.auth.check_time)
            .collect();
        for (id, expires) in deadlines {
            if cx.clock.dtn_reached(expires) {
                self.distrust(id, format!("it expired at {expires}"), cx);
            }
        }
    }

    fn distrust(&mut self, id: Moment, cause: String, cx: &mut Context<'_>) {
        const REASON: &str = "the peer's credential is no longer valid";
        let is_in_use = self
            .primaries
            .iter()
            .any(|primary| primary.credential == id && primary.is_open())
            || self
                .sas
                .iter()
                .any(|sa| sa.credential == id && !sa.receive.is_empty());
        if is_in_use {
            cx.fail(Failure::Credential(cause));
            self.close(
                |primary| primary.credential == id,
                Manner::Erase,
                REASON,
                cx,
            );
            let orphans =
                |sa: &Secondary| sa.credential == id && matches!(sa.parent, Parent::Lost(_));
            self.sas
                .update(orphans, |sa| sa.finish(Manner::Erase, REASON, cx));
        }
    }
}
