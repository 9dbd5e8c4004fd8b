//! The fuzz targets. Each module has `run`, which panics on a finding, and `seeds`.

#![forbid(unsafe_code)]

pub mod bridge;
pub mod bundle;
pub mod credential;
pub mod edhoc;
pub mod engine;
pub mod enrolment;
pub mod exchange;
pub mod link;
pub mod message;
mod pair;
pub mod pattern;
pub mod pdu;
pub mod queue;
pub mod reassembly;
pub mod response;
pub mod roster;
pub mod session;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

/// A target's name, its body, and the inputs to start from.
pub type Target = (&'static str, fn(&[u8]), fn() -> Vec<Vec<u8>>);

/// Every target.
pub const TARGETS: [Target; 16] = [
    ("pattern", pattern::run, pattern::seeds),
    ("bundle", bundle::run, bundle::seeds),
    ("reassembly", reassembly::run, reassembly::seeds),
    ("credential", credential::run, credential::seeds),
    ("enrolment", enrolment::run, enrolment::seeds),
    ("edhoc", edhoc::run, edhoc::seeds),
    ("message", message::run, message::seeds),
    ("pdu", pdu::run, pdu::seeds),
    ("engine", engine::run, engine::seeds),
    ("queue", queue::run, queue::seeds),
    ("link", link::run, link::seeds),
    ("bridge", bridge::run, bridge::seeds),
    ("response", response::run, response::seeds),
    ("exchange", exchange::run, exchange::seeds),
    ("roster", roster::run, roster::seeds),
    ("session", session::run, session::seeds),
];

/// All randomness is seeded, so that a finding can be replayed.
fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

/// Reads a fuzzer's bytes as a script. Past the end it gives zeros and empty chunks.
struct Script<'a>(&'a [u8]);

impl<'a> Script<'a> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// A length byte, then that many bytes.
    fn chunk(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }
}

/// Encodes what [`Script::chunk`] reads.
fn chunk(bytes: &[u8]) -> Vec<u8> {
    [&[u8::try_from(bytes.len()).unwrap()], bytes].concat()
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_seed_runs_clean() {
        for (name, run, seeds) in super::TARGETS {
            let seeds = seeds();
            assert!(!seeds.is_empty(), "{name}");
            seeds.iter().for_each(|seed| run(seed));
        }
    }
}
