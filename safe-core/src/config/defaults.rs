//! Fits a policy's default algorithms to the settings around it.

use std::borrow::Cow;

use bp_safe_bpsec::Protection;

use super::{Config, PeerConfig, SaPolicy};
use crate::wire::proposal::Wire;

impl Config {
    /// The policies that this node applies to `peer`, one of its entries.
    ///
    /// The default algorithms start with a context of RFC 9173. They start with the COSE context
    /// for an exported policy, whose keys another agent expects in that form; for
    /// [`Wire::Appendix`], which can express no other; and if this node does not announce the other.
    pub fn policies_of<'a>(&self, peer: &'a PeerConfig) -> Cow<'a, [SaPolicy]> {
        let mut policies = peer.effective_policies(&self.node);
        let is_announced = |protection: &Protection| {
            let context = protection.algorithm.context();
            self.capabilities.contexts.contains(&context)
        };
        for index in 0..policies.len() {
            let policy = &policies[index];
            let needs_cose = policy.traffic.exported
                || peer.wire == Wire::Appendix
                || !policy.traffic.protect.first().is_some_and(is_announced);
            if needs_cose && let Some(protect) = policy.cose_default() {
                policies.to_mut()[index].traffic.protect = protect;
            }
        }
        policies
    }
}

impl SaPolicy {
    /// The form of its default algorithms that prefers COSE; none if its algorithms were chosen.
    pub(super) fn cose_default(&self) -> Option<Vec<Protection>> {
        self.traffic.cose_default().filter(|_| self.default_protect)
    }
}
