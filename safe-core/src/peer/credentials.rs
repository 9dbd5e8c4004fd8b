//! The peer's credentials behind our SAs. When one expires or is revoked, its SAs stop.

use std::collections::BTreeSet;

use bp_safe_bpsec::DtnTime;
use bp_safe_edhoc::credential::{CredentialError, Time, Verified};
use bp_safe_edhoc::{IdCred, PeerIdentity};

use super::State;
use crate::context::Context;
use crate::digest::Digest;
use crate::error::Failure;
use crate::sa::{Secondary, Teardown};
use crate::time::{Moment, from_unix_seconds};

/// The most bytes of one peer's credentials, which each commit stores: some 200 usual chains.
const MAX_CREDENTIAL_BYTES: usize = 256 << 10;
/// What is stored with a credential beside its ID_CRED.
const CREDENTIAL_OVERHEAD: usize = 64;

#[derive(Debug)]
pub(crate) struct PeerCredential {
    /// What SAs know it by.
    pub(crate) id: Moment,
    /// How the peer last named it, without the parameters that were not used.
    pub(crate) id_cred: IdCred,
    /// Of the credential itself: a URL or a kid may come to name another.
    pub(crate) digest: Digest,
    /// The first instant at which it is no longer valid.
    pub(crate) expires: Option<DtnTime>,
}

impl PeerCredential {
    fn note_expiry(&mut self, verified: &Verified) {
        let after = |last_second: u64| from_unix_seconds(last_second.saturating_add(1));
        self.expires = verified.not_after.map(after);
    }

    /// Checks that it is still trusted. Expiry has its own timer, so that a node which boots with
    /// no clock, or with one that is behind, keeps its SAs.
    fn recheck(&mut self, cx: &Context<'_>) -> Result<(), String> {
        let auth = cx.auth();
        let verified = match auth.verify(&self.id_cred, cx.peer, cx.clock.dtn) {
            Ok(verified) if auth.check_time => {
                Ok(verified).inspect(|verified| self.note_expiry(verified))
            }
            Err(CredentialError::NoClock | CredentialError::NotYetValid { .. }) => {
                auth.verify_at(&self.id_cred, cx.peer, Time::Ignore)
            }
            other => other,
        };
        let verified = verified.map_err(|cause| cause.to_string())?;
        if Digest::of(verified.identity.cred()) != self.digest {
            return Err("another credential has taken its place".to_owned());
        }
        // The store of an earlier release may hold parameters that were not used.
        self.id_cred = verified.id_cred;
        Ok(())
    }
}

/// Checks the credential that an EDHOC message names, and leaves the result in `verified`.
pub(super) fn resolve(
    id_cred: &IdCred,
    verified: &mut Option<Verified>,
    cx: &Context<'_>,
) -> Result<PeerIdentity, CredentialError> {
    let checked = cx.auth().verify(id_cred, cx.peer, cx.clock.dtn)?;
    Ok(verified.insert(checked).identity.clone())
}

impl State {
    /// A credential has one entry, in however many ways the peer names it. The latest comes last.
    pub(super) fn remember_credential(&mut self, verified: &Verified) -> Moment {
        let digest = Digest::of(verified.identity.cred());
        let known = self.credentials.iter().position(|c| c.digest == digest);
        let id = match known {
            Some(position) => self.credentials.remove(position).id,
            None => self.moment.advance(),
        };
        let mut credential = PeerCredential {
            id,
            id_cred: verified.id_cred.clone(),
            digest,
            expires: None,
        };
        credential.note_expiry(verified);
        self.credentials.reserve_exact(1);
        self.credentials.push(credential);
        id
    }

    /// Stops the SAs of credentials that the settings no longer trust.
    pub(super) fn recheck_credentials(&mut self, cx: &mut Context<'_>) {
        for position in 0..self.credentials.len() {
            if let Err(cause) = self.credentials[position].recheck(cx) {
                self.distrust(self.credentials[position].id, cause, cx);
            }
        }
    }

    /// Stops the SAs of credentials that have expired, and forgets those that nothing relies on.
    pub(super) fn expire_credentials(&mut self, cx: &mut Context<'_>) {
        self.forget_unused_credentials();
        self.limit_credentials(cx);
        let checked = self.credentials.iter().filter(|_| cx.auth().check_time);
        let deadlines: Vec<_> = checked.filter_map(|c| Some((c.id, c.expires?))).collect();
        for (id, expires) in deadlines {
            if cx.clock.dtn_reached(expires) {
                self.distrust(id, format!("it expired at {expires}"), cx);
            }
        }
    }

    fn forget_unused_credentials(&mut self) {
        let mut unused: BTreeSet<_> = self.credentials.iter().map(|c| c.id).collect();
        let primaries = self.primaries.iter().map(|primary| primary.credential);
        for used in primaries.chain(self.sas.iter().map(|sa| sa.credential)) {
            if unused.remove(&used) && unused.is_empty() {
                return;
            }
        }
        self.credentials.retain(|c| !unused.contains(&c.id));
    }

    /// Stops the SAs of the least recently presented credentials, if all are too large together.
    fn limit_credentials(&mut self, cx: &mut Context<'_>) {
        let mut bytes = 0;
        let excess = self.credentials.iter().rev().skip_while(|credential| {
            bytes += credential.id_cred.as_map().len() + CREDENTIAL_OVERHEAD;
            bytes <= MAX_CREDENTIAL_BYTES
        });
        for id in excess.map(|credential| credential.id).collect::<Vec<_>>() {
            let limit = MAX_CREDENTIAL_BYTES >> 10;
            let cause = format!("the peer has presented {limit} KiB of other credentials since");
            self.distrust(id, cause, cx);
        }
    }

    fn distrust(&mut self, id: Moment, cause: String, cx: &mut Context<'_>) {
        const REASON: &str = "the peer's credential is no longer valid";
        let has_keys = |sa: &Secondary| sa.credential == id && !sa.receive.is_empty();
        if self.open_primaries().any(|p| p.credential == id) || self.sas.iter().any(has_keys) {
            cx.fail(Failure::Credential(cause));
            self.close(|p| p.credential == id, Teardown::Erase, REASON, cx);
            let orphans = |sa: &Secondary| sa.credential == id && sa.is_orphan();
            self.sas
                .update(orphans, |sa| sa.finish(Teardown::Erase, REASON, cx));
        }
    }
}
