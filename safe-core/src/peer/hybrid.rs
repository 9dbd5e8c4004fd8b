//! Moving from classical keys to hybrid ones, when the settings come to ask for that.

use super::State;
use crate::context::Context;
use crate::sa::{Phase, Primary, Secondary, Teardown};

const REASON: &str = "its keys are classical, and the settings demand hybrid ones";

fn is_classical(primary: &Primary) -> bool {
    primary.is_open() && !primary.suite.is_hybrid()
}

impl State {
    /// Whether there are keys to send under, and all of them come from a hybrid key exchange.
    pub(super) fn is_hybrid(&self) -> bool {
        let primaries = self.open_primaries().map(|p| p.suite.is_hybrid());
        let live = self.sas.iter().filter(|sa| sa.is_live());
        let mut hybrid = primaries.chain(live.map(|sa| sa.hybrid)).peekable();
        hybrid.peek().is_some() && hybrid.all(|is_hybrid| is_hybrid)
    }

    /// Acts on new settings that prefer or demand a hybrid suite.
    pub(super) fn replace_classical_keys(&mut self, cx: &mut Context<'_>) {
        let auth = cx.auth();
        let preferred_before = std::mem::replace(&mut self.prefers_hybrid, auth.prefers_hybrid());
        let is_demanded = auth.demands_hybrid();
        // A preference is put to the peer once. If the peer comes to share it later, it is the peer
        // that starts a handshake.
        if !self.prefers_hybrid || (preferred_before && !is_demanded) {
            return;
        }
        self.responses
            .retain(|response| response.edhoc.suite().is_hybrid());
        let is_classical_sa = |sa: &Secondary| sa.is_live() && !sa.hybrid;
        if self.primaries.iter().any(is_classical) || self.sas.iter().any(is_classical_sa) {
            self.owe_handshake();
        }
        // What is sent under a classical key can be recorded, so bundles wait for the new SAs.
        // Receive keys are retained: refusing a bundle that has already travelled would hide nothing.
        if is_demanded {
            self.close(is_classical, Teardown::Retire, REASON, cx);
            self.sas
                .update(is_classical_sa, |sa| sa.stop(Phase::Retired, REASON, cx));
        }
    }
}
