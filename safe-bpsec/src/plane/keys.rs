//! The keys of an installed SA, each with what it has been used for.

use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bp_safe_crypto::HashAlg;
use subtle::ConstantTimeEq;

use super::meter::Meter;
use super::replay::{Mark, Pool, Window};
use crate::security::ScheduledKey;
use crate::{Algorithm, Generation, Key, SaError, TxKey, Usage};

/// How many earlier sending keys of an SA have their counters remembered, in case one comes back.
const MAX_FORMER_KEYS: usize = 4;

/// No code that can panic runs under these locks, so what they guard is whole even if poisoned.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Recognises a key without holding it.
#[derive(Clone, Copy)]
struct KeyId([u8; 16]);

impl KeyId {
    fn of(key: &Key) -> Self {
        let digest =
            HashAlg::Sha256.digest(&[b"bpsafe key id", key.key.expose(), key.base_iv.expose()]);
        Self(std::array::from_fn(|at| digest[at]))
    }

    fn is(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

pub(super) fn check_lengths(algorithm: Algorithm, key: &Key) -> Result<(), SaError> {
    let fits = key.key.len() == algorithm.key_len() && key.base_iv.len() == algorithm.base_iv_len();
    fits.then_some(()).ok_or(SaError::KeyLength(key.generation))
}

fn schedule(algorithm: Algorithm, key: &Key) -> Result<ScheduledKey, SaError> {
    ScheduledKey::new(algorithm, key.key.expose(), key.base_iv.expose())
        .ok_or(SaError::KeyLength(key.generation))
}

pub(super) struct SendKey {
    pub(super) generation: Generation,
    pub(super) scheduled: ScheduledKey,
    id: KeyId,
    pub(super) meter: Meter,
}

pub(super) struct ReceiveKey {
    pub(super) generation: Generation,
    pub(super) scheduled: ScheduledKey,
    pub(super) has_verified: AtomicBool,
    id: KeyId,
    seen: Mutex<(Window, Usage)>,
}

impl ReceiveKey {
    /// Counts an operation on `len` bytes, unless `mark` has been seen before.
    #[inline]
    pub(super) fn admit(&self, mark: Option<Mark>, len: usize) -> bool {
        let (window, usage) = &mut *lock(&self.seen);
        let is_new = mark.is_none_or(|mark| window.admit(mark));
        if is_new {
            *usage = usage.plus(Usage {
                operations: 1,
                bytes: len as u64,
            });
        }
        is_new
    }
}

#[derive(Default)]
pub(super) struct Keys {
    pub(super) tx: Option<SendKey>,
    /// Newest first.
    pub(super) rx: Vec<ReceiveKey>,
    former: Vec<(KeyId, Usage)>,
}

impl Keys {
    pub(super) fn rx(&self, generation: Generation) -> Option<&ReceiveKey> {
        self.rx.iter().find(|key| key.generation == generation)
    }

    pub(super) fn received(&self) -> Usage {
        self.rx
            .iter()
            .fold(Usage::default(), |sum, key| sum.plus(lock(&key.seen).1))
    }

    /// Drops the keys, whose schedules are for another algorithm, but not the counters.
    pub(super) fn clear(&mut self) {
        self.rx.clear();
        self.stop_sending();
    }

    fn stop_sending(&mut self) {
        if let Some(key) = self.tx.take() {
            self.former.retain(|(id, _)| !id.is(&key.id));
            self.former.truncate(MAX_FORMER_KEYS - 1);
            self.former.reserve_exact(1);
            self.former.insert(0, (key.id, key.meter.used()));
        }
    }

    /// Makes `tx` the sending key, and returns any use to report. A counter never goes back.
    pub(super) fn set_tx(
        &mut self,
        algorithm: Algorithm,
        tx: Option<&TxKey>,
    ) -> Result<Option<Usage>, SaError> {
        let Some(tx) = tx else {
            self.stop_sending();
            return Ok(None);
        };
        let id = KeyId::of(&tx.key);
        if !self.tx.as_ref().is_some_and(|held| held.id.is(&id)) {
            self.stop_sending();
        }
        let key = match &mut self.tx {
            Some(key) => key,
            vacant => vacant.insert(SendKey {
                generation: tx.key.generation,
                scheduled: schedule(algorithm, &tx.key)?,
                id,
                meter: Meter::default(),
            }),
        };
        key.generation = tx.key.generation;
        let earlier = self
            .former
            .iter()
            .find(|(former, _)| former.is(&id))
            .map(|(_, used)| *used);
        let allowed = Usage {
            operations: tx.allowed.operations.min(algorithm.max_operations()),
            bytes: tx.allowed.bytes.min(algorithm.max_bytes()),
        };
        let highest = u64::MAX - 1 - algorithm.max_operations();
        key.meter.set_offset(tx.counter_offset.min(highest));
        Ok(key
            .meter
            .renew(tx.used, earlier.unwrap_or_default(), allowed, tx.report_at))
    }

    /// Makes `rx` the receiving keys. Those that stay keep their schedule and what they have seen.
    pub(super) fn set_rx(
        &mut self,
        algorithm: Algorithm,
        rx: &[Key],
        pool: &Pool,
    ) -> Result<(), SaError> {
        let mut old = std::mem::replace(&mut self.rx, Vec::with_capacity(rx.len()));
        for key in rx {
            let id = KeyId::of(key);
            let place = old
                .iter()
                .position(|held| held.generation == key.generation && held.id.is(&id));
            self.rx.push(match place {
                Some(place) => old.swap_remove(place),
                None => ReceiveKey {
                    generation: key.generation,
                    scheduled: schedule(algorithm, key)?,
                    has_verified: AtomicBool::new(false),
                    id,
                    seen: Mutex::new((Window::new(pool.clone()), Usage::default())),
                },
            });
        }
        self.rx
            .sort_unstable_by_key(|key| std::cmp::Reverse(key.generation));
        Ok(())
    }
}
