//! Starting from the records of an earlier run.

use bp_safe_bpsec::NodeId;
use bp_safe_crypto::{CryptoRng, Secret};

use super::Engine;
use crate::config::Config;
use crate::error::RestoreError;
use crate::peer::{Restart, Restarts, Saved, State};
use crate::store::{self, PeerRecord};
use crate::time::Now;
use crate::wire::proposal::Wire;

/// The retransmission interval of a peer whose record does not give one.
const USUAL_TIMEOUT_MS: u64 = 2750;

impl Engine {
    /// An engine that carries on from the records that earlier commits wrote.
    ///
    /// The records may be an old copy: every nonce counter jumps by a distance drawn from `rng`,
    /// which must therefore never repeat its output. Nothing guards against a copy of a running
    /// engine's memory. The SAs of peers and policies that `config` no longer has are erased by the
    /// first commit, and such a peer is sent a teardown.
    pub fn restore(
        config: Config,
        rng: Box<dyn CryptoRng + Send>,
        now: Now,
        records: impl IntoIterator<Item = (Vec<u8>, Secret)>,
    ) -> Result<Self, RestoreError> {
        config.validate()?;
        let (own, records) = store::load(&config.node, records)?;
        let mut engine = Self::start(config, rng, now, own.clock);
        let mut restored = Vec::new();
        for (node, record) in records {
            let earlier = own.restarts.since(record.restarts).ok_or_else(|| {
                RestoreError::Corrupt(format!(
                    "the records of {node} and of this node do not match"
                ))
            })?;
            let is_current = engine.load_peer(&node, record, earlier, now);
            restored.extend(is_current.map(|is_current| (node, is_current)));
        }
        (engine.calendar, engine.restarts) = (own.calendar, own.restarts);
        let before = engine.tick(now);
        engine.observe(now);
        if !restored.is_empty() {
            engine.restart(engine.now.0.saturating_sub(before.0), restored);
        }
        Ok(engine)
    }

    /// Gives a peer its record as the `earlier` restarts have left it, and says whether that is
    /// also what the store should hold. None if the node is no longer a peer.
    fn load_peer(
        &mut self,
        node: &NodeId,
        mut record: PeerRecord,
        earlier: &[Restart],
        now: Now,
    ) -> Option<bool> {
        let clock = self.now;
        let Some(peer) = self.admit(node) else {
            let state = &mut record.state;
            let sais = state.sas.iter().map(|sa| &sa.local_sai);
            self.erasures.extend(store::erasures(node, sais));
            state.jump_primaries(true, &mut self.shared, now.dtn);
            let usual = (self.shared.config.service, USUAL_TIMEOUT_MS);
            let sealed = state.seal_teardowns(None);
            self.queue_teardowns(node, sealed, record.contact.unwrap_or(usual));
            return None;
        };
        // Without a date, only its stored jump puts a later run's Partial IVs above this run's.
        let is_current = now.dtn.is_some()
            && record.link.down_since.is_none()
            && record.contact == Some((peer.plan.service, peer.plan.timeout))
            && earlier.len() < Restarts::MAX_KEPT;
        // Only the host knows whether the link is still down.
        record.link.set(clock, true);
        (peer.link, peer.agenda, peer.state) = (record.link, record.agenda, record.state);
        (peer.saved, peer.restarts) = (Saved::Unknown, record.restarts);
        for restart in earlier {
            peer.skip_time(restart.missed);
            peer.state.jump_secondaries(*restart);
        }
        Some(is_current)
    }

    /// Applies this restart to the peers that were loaded, and has the next commit store it.
    fn restart(&mut self, missed: u64, restored: Vec<(NodeId, bool)>) {
        let restart = Restart {
            missed,
            block: self.shared.config.counter_reserve,
            jump: self.shared.jump(),
        };
        self.restarts.latest.push(restart);
        self.restarts.count = self.restarts.count.saturating_add(1);
        self.clock_unsaved = true;
        let mut oldest = self.restarts.count;
        for (node, is_current) in restored {
            let Some(peer) = self.peers.get_mut(&node) else {
                continue;
            };
            // A peer that follows the draft to the letter may insist on indexes in steps of one.
            let skips_indexes = peer.plan.settings.wire != Wire::Appendix;
            peer.state.jump_secondaries(restart);
            (peer.state).jump_primaries(skips_indexes, &mut self.shared, self.dtn);
            if is_current {
                peer.state.sas.changed.clear();
                peer.saved = store::peer_record(peer, self.restarts.count).1;
                oldest = oldest.min(peer.restarts);
            }
            self.change(&node, State::resume);
        }
        self.restarts.keep_since(oldest);
    }
}
