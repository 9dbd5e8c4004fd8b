//! A random source that gives an engine the example's values.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bp_safe_crypto::rand_core::{SeedableRng, TryCryptoRng, TryRng, utils};
use rand_chacha::ChaCha8Rng;

use super::Party;

#[derive(Clone)]
pub(super) struct Script {
    /// The draws that are still to come, the next one last.
    draws: Vec<Vec<u8>>,
    /// Answers draws that the script does not foresee, so that an engine's search for an unused
    /// identifier ends. The replay then fails.
    filler: ChaCha8Rng,
    left: Arc<AtomicBool>,
}

impl Script {
    pub(super) fn new(party: &Party) -> Self {
        let draws = [
            &party.connection_id,
            &party.ephemeral_key,
            &party.sc_sai,
            &party.sc_arn,
            &party.sc_ake_key,
        ];
        Self {
            draws: draws.into_iter().rev().cloned().collect(),
            filler: ChaCha8Rng::seed_from_u64(0),
            left: Arc::default(),
        }
    }

    /// Whether this script, or a clone of it, was asked for something that it does not hold.
    pub(super) fn was_left(&self) -> bool {
        self.left.load(Ordering::Relaxed)
    }
}

impl TryRng for Script {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        if let Some(draw) = self.draws.pop_if(|draw| draw.len() == out.len()) {
            out.copy_from_slice(&draw);
            return Ok(());
        }
        self.left.store(true, Ordering::Relaxed);
        self.filler.try_fill_bytes(out)
    }
}

impl TryCryptoRng for Script {}
