//! A peer's EDHOC application profile (draft §3.1), and the choices that follow from it.

use std::sync::Arc;

use bp_safe_bpsec::{DtnTime, NodeId};
use bp_safe_edhoc::credential::{
    Credential, CredentialError, CredentialKind, Time, Trust, Verified,
};
use bp_safe_edhoc::{IdCred, Identity, Method, Role, Suite};

use crate::time::from_unix_seconds;

/// How this node and a peer authenticate each other. Every list is in order of preference.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Authentication {
    /// What this node presents. The next one is tried when the peer does not know one.
    pub identities: Vec<Identity>,
    /// The credentials and anchors that the peer is checked against.
    pub trust: Arc<Trust>,
    /// The forms in which the peer may name its credential. Default all.
    pub accept: Vec<CredentialKind>,
    /// Cipher suites; those that no identity's key can serve are skipped. Default
    /// [`Suite::ALL`]. With only [`Suite::HYBRID`] ones, nothing is sent under classical keys.
    pub suites: Vec<Suite>,
    /// EDHOC methods; those that no identity's key can serve are skipped. Default 0, 3, 1, 2.
    pub methods: Vec<Method>,
    /// Whether the validity period of the peer's credential is enforced. Default true.
    pub check_time: bool,
}

/// The method in which `suite` is selected, when it was listed in `method`.
pub(crate) fn method_for(suite: Suite, method: Method) -> Method {
    match suite.allows(method) {
        true => method,
        false => Method::SignSign,
    }
}

impl Authentication {
    /// Presents `identity`, and accepts whatever `trust` vouches for.
    pub fn new(identity: Identity, trust: Arc<Trust>) -> Self {
        Self {
            identities: vec![identity],
            trust,
            accept: CredentialKind::ALL.to_vec(),
            suites: Suite::ALL.to_vec(),
            // Peers tend to have keys of one kind, and a refused method costs a round trip.
            methods: vec![
                Method::SignSign,
                Method::StaticStatic,
                Method::SignStatic,
                Method::StaticSign,
            ],
            check_time: true,
        }
    }

    /// The suites in which this node can play `role` in `method`.
    pub fn usable_suites(&self, method: Method, role: Role) -> Vec<Suite> {
        let usable = |suite: &Suite| self.can_use(*suite, method, role);
        self.suites.iter().copied().filter(usable).collect()
    }

    /// The suites to list in SUITES_I or SUITES_R in `method`: those that it can use, and the
    /// hybrid ones. Anyone can forge the error that makes an initiator try another method, and only
    /// this list then shows the responder that both have a better suite in method 0.
    pub(crate) fn listed_suites(&self, method: Method, role: Role) -> Vec<Suite> {
        let is_listed = |suite: &Suite| self.can_use(*suite, method_for(*suite, method), role);
        self.suites.iter().copied().filter(is_listed).collect()
    }

    fn can_use(&self, suite: Suite, method: Method, role: Role) -> bool {
        self.methods.contains(&method) && self.identity(suite, method, role, 0).is_some()
    }

    /// The suites that this node can use in some method and role.
    pub(super) fn served_suites(&self) -> impl Iterator<Item = Suite> {
        self.suites.iter().copied().filter(|&suite| {
            let mut roles = [Role::Initiator, Role::Responder].into_iter();
            roles.any(|role| self.methods.iter().any(|&m| self.can_use(suite, m, role)))
        })
    }

    /// Whether the best suite is hybrid.
    pub(crate) fn prefers_hybrid(&self) -> bool {
        self.served_suites().next().is_some_and(Suite::is_hybrid)
    }

    /// Whether every suite is hybrid.
    pub(crate) fn demands_hybrid(&self) -> bool {
        self.served_suites().all(Suite::is_hybrid)
    }

    /// The identity to present after `refusals` of them were unknown to the peer.
    pub(crate) fn identity(
        &self,
        suite: Suite,
        method: Method,
        role: Role,
        refusals: u32,
    ) -> Option<&Identity> {
        let needed = suite.key_type(method, role);
        let fits = |identity: &&Identity| {
            suite.allows(method)
                && identity.key_type() == needed
                && identity.permits(method.key_use(role))
        };
        let mut fitting = self.identities.iter().filter(fits);
        let position = (refusals as usize).checked_rem(fitting.clone().count())?;
        fitting.nth(position)
    }

    /// The first instant at which one of `identities` is no longer valid.
    pub(super) fn own_expiry(&self) -> Option<DtnTime> {
        let not_after = |identity: &Identity| {
            // CRED_x wraps an X.509 certificate in a byte string, and nothing else.
            let cred = identity.cred();
            let file = minicbor::Decoder::new(cred).bytes().unwrap_or(cred);
            Credential::parse(file).ok()?.not_after()
        };
        let last_second = self.identities.iter().filter_map(not_after).min()?;
        Some(from_unix_seconds(last_second.saturating_add(1)))
    }

    /// Checks that `id_cred` names a credential that is valid now and belongs to `node`.
    pub(crate) fn verify(
        &self,
        id_cred: &IdCred,
        node: &NodeId,
        now: Option<DtnTime>,
    ) -> Result<Verified, CredentialError> {
        let time = match now {
            _ if !self.check_time => Time::Ignore,
            Some(now) => Time::Unix(now.to_unix_ms() / 1000),
            None => Time::Unknown,
        };
        self.verify_at(id_cred, node, time)
    }

    pub(crate) fn verify_at(
        &self,
        id_cred: &IdCred,
        node: &NodeId,
        time: Time,
    ) -> Result<Verified, CredentialError> {
        let is_node = |name: &str| name.parse::<NodeId>().is_ok_and(|named| named == *node);
        self.trust.verify(id_cred, &self.accept, time, &is_node)
    }
}
