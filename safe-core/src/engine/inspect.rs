//! What the replay and the simulator see of an engine, beyond its public interface.

use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_crypto::Secret;
use bp_safe_edhoc::Role;

use super::Engine;

impl Engine {
    /// The secrets of the current primary SA with `peer`, by their names in the draft's §8.1.
    pub(crate) fn primary_secrets(&self, peer: &NodeId) -> Option<[(&'static str, Secret); 6]> {
        let primary = self.peers.get(peer)?.state.current_primary()?;
        let keys = primary.keys_of(primary.generation)?;
        let (ir, ri) = match primary.role {
            Role::Initiator => (&keys.send, &keys.receive),
            Role::Responder => (&keys.receive, &keys.send),
        };
        let secrets = [
            ("prk_out", keys.session.prk_out()),
            ("key_ir", &ir.key),
            ("biv_ir", &ir.base_iv),
            ("key_ri", &ri.key),
            ("biv_ri", &ri.base_iv),
            ("prk_sa1", &keys.prk),
        ];
        Some(secrets.map(|(name, secret)| (name, secret.clone())))
    }

    /// PRK_SA2 of the first secondary SA with `peer`.
    pub(crate) fn secondary_prk(&self, peer: &NodeId) -> Option<&Secret> {
        self.peers.get(peer)?.state.sas.iter().next()?.prk.as_ref()
    }

    /// How long a host may sleep past [`poll_timeout`](Self::poll_timeout) and miss nothing but
    /// checkpoints of the engine's clock.
    pub(crate) fn slack(&self) -> Duration {
        let timer = self.timers.first().filter(|_| self.pending.is_empty());
        timer.map_or(Duration::ZERO, |(at, _)| at.since(self.checkpoint_at))
    }
}
