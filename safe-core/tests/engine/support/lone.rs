//! One engine with a perfect host, for tests that bring their own peers.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Eid, Sa, Sai};
use bp_safe_core::sim::harness::EPOCH;
use bp_safe_core::{Config, Dropped, Engine, Event, Notice, Now, Received, Transmit};
use bp_safe_crypto::Secret;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

pub(crate) struct Lone {
    pub(crate) engine: Engine,
    pub(crate) sas: BTreeMap<Sai, Sa>,
    pub(crate) notices: Vec<Notice>,
    /// The bytes of all records that it has stored.
    pub(crate) written: usize,
    pub(crate) records: Records,
    /// How many commits have written.
    pub(crate) writes: usize,
    /// By how many milliseconds the date is ahead of the monotonic clock's progress.
    pub(crate) skew: i64,
    elapsed: Duration,
}

pub(crate) type Records = BTreeMap<Vec<u8>, Secret>;

fn now(elapsed: Duration, skew: i64) -> Now {
    let date = (EPOCH.0 + elapsed.as_millis() as u64).saturating_add_signed(skew);
    Now::new(elapsed, Some(DtnTime(date)))
}

impl Lone {
    pub(crate) fn new(config: Config, seed: u64) -> Self {
        let rng = Box::new(ChaCha8Rng::seed_from_u64(seed));
        Self {
            engine: Engine::new(config, rng, now(Duration::ZERO, 0)).unwrap(),
            sas: BTreeMap::new(),
            notices: Vec::new(),
            written: 0,
            records: Records::new(),
            writes: 0,
            skew: 0,
            elapsed: Duration::ZERO,
        }
    }

    pub(crate) fn now(&self) -> Now {
        now(self.elapsed, self.skew)
    }

    /// Kills the engine, and starts another from `records`.
    pub(crate) fn restore(&mut self, config: &Config, records: Records, seed: u64) {
        let rng = Box::new(ChaCha8Rng::seed_from_u64(seed));
        self.engine = Engine::restore(config.clone(), rng, self.now(), records.clone()).unwrap();
        self.records = records;
        self.sas.clear();
    }

    pub(crate) fn receive(&mut self, source: &Eid, pdu: &[u8]) -> Result<Received, Dropped> {
        self.engine.handle_pdu(self.now(), source, pdu)
    }

    /// Commits, and gives the PDUs that the engine then sends.
    pub(crate) fn flush(&mut self) -> Vec<Transmit> {
        let stored = self.engine.commit(self.now(), |writes| {
            let values = writes.iter().filter_map(|write| write.value.as_ref());
            self.written += values.map(|value| value.len()).sum::<usize>();
            self.writes += 1;
            for write in writes {
                match &write.value {
                    Some(value) => self.records.insert(write.key.clone(), value.clone()),
                    None => self.records.remove(&write.key),
                };
            }
            Ok::<(), Infallible>(())
        });
        stored.unwrap();
        while let Some(event) = self.engine.poll() {
            match event {
                Event::Install(sa) => drop(self.sas.insert(sa.local_sai.clone(), *sa)),
                Event::Retire(sai) => drop(self.sas.remove(&sai)),
                Event::Notice { notice, .. } => self.notices.push(notice),
                _ => {}
            }
        }
        std::iter::from_fn(|| self.engine.poll_transmit()).collect()
    }

    /// Lets time pass, and gives the PDUs that the engine sends meanwhile.
    pub(crate) fn wait(&mut self, time: Duration) -> Vec<Transmit> {
        let (end, mut sent) = (self.elapsed + time, Vec::new());
        while let Some(timeout) = self.engine.poll_timeout().filter(|timeout| *timeout <= end) {
            self.elapsed = self.elapsed.max(timeout);
            self.engine.handle_timeout(self.now());
            sent.extend(self.flush());
        }
        self.elapsed = end;
        sent
    }

    pub(crate) fn sending(&self) -> Vec<&Sa> {
        self.sas.values().filter(|sa| sa.tx.is_some()).collect()
    }
}
