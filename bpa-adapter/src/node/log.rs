//! Counters, and the log lines for what a node drops.
//!
//! Every line that traffic can cause has a static `reason`, by which a subscriber can limit its
//! rate. EIDs and errors escape a peer's text when displayed.

use std::collections::BTreeMap;
use std::fmt;

use bp_safe_bpsec::{Bundle, Refusal};
use bp_safe_core::Notice;

use super::Node;
use super::queued::{Progress, Queued, Storage};
use crate::error::Discard;
use crate::sync::Lock;

/// Counts by a name in two parts, of which the second may be empty.
#[derive(Default)]
pub(crate) struct Counters(Lock<BTreeMap<[&'static str; 2], u64>>);

impl Counters {
    pub(crate) fn add(&self, name: [&'static str; 2], amount: u64) {
        *self.0.lock().entry(name).or_default() += amount;
    }

    pub(super) fn snapshot(&self) -> Vec<(String, u64)> {
        self.0
            .lock()
            .iter()
            .map(|(name, count)| (name.join("_").trim_end_matches('_').into(), *count))
            .collect()
    }
}

/// Names a bundle. The bytes are read only if the line is logged.
struct Described<'a>(&'a [u8]);

impl fmt::Display for Described<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Bundle::parse(self.0) {
            Ok(bundle) => write!(
                f,
                "a bundle from {} to {}",
                bundle.source(),
                bundle.destination()
            ),
            Err(_) if self.0.is_empty() => f.write_str("a bundle"),
            Err(_) => write!(f, "{} bytes", self.0.len()),
        }
    }
}

impl Node {
    /// Logs a refusal, which the data plane has counted.
    pub(crate) fn log_refusal(&self, refusal: &Refusal, bundle: &[u8]) {
        if refusal.may_succeed_later() {
            tracing::info!(
                reason = refusal.label(),
                "{} waits: {refusal}",
                Described(bundle)
            );
        } else {
            tracing::warn!(
                reason = refusal.label(),
                "refused {}: {refusal}",
                Described(bundle)
            );
        }
    }

    /// Counts and logs a bundle that goes no further.
    pub(crate) fn discard(&self, discard: Discard, bundle: &[u8]) -> Discard {
        if let Discard::Refused(refusal) = &discard {
            self.log_refusal(refusal, bundle);
        } else {
            self.counters.add(["dropped", discard.label()], 1);
            tracing::warn!(
                reason = discard.label(),
                "dropped {}: {discard}",
                Described(bundle)
            );
        }
        discard
    }

    /// Like [`discard`](Self::discard), for a bundle that may have a record and a waiting sender.
    pub(crate) fn abandon(&self, discard: Discard, bundle: &[u8], storage: Storage) -> Discard {
        if let Storage::Taken(receipt) = storage {
            receipt.finish(Progress::Dropped(discard.clone()));
        }
        self.discard(discard, bundle)
    }

    pub(crate) fn drop_queued(&self, discard: Discard, queued: Queued) {
        // The log names the bundle.
        if let Some(queued) = self.load(queued) {
            self.abandon(discard, &queued.bundle, Storage::Taken(queued.receipt));
        }
    }
}

pub(super) fn notice(peer: &bp_safe_bpsec::NodeId, notice: &Notice) {
    match notice {
        Notice::Failed(failure) => {
            tracing::warn!(reason = failure_label(failure), %peer, "{notice}")
        }
        _ => tracing::info!(%peer, "{notice}"),
    }
}

/// Failures that anyone can cause must not use up the log's allowance for the others.
fn failure_label(failure: &bp_safe_core::Failure) -> &'static str {
    use bp_safe_core::Failure;
    match failure {
        Failure::Credential(_) => "credential",
        Failure::Handshake(_) => "handshake",
        Failure::HandshakeRefused(_) => "handshake_refused",
        Failure::NoAnswer => "no_answer",
        _ => "negotiation",
    }
}
