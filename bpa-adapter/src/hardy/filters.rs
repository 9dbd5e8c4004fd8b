//! Hardy's four hooks: end-to-end protection at one, and guards at the others.
//!
//! All are write filters, which run on the task that carries the bundle. None returns `Err`, which
//! makes Hardy panic at Ingress and strand the bundle elsewhere.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::Bundle;
use hardy_bpa::async_trait;
use hardy_bpa::bpa::Bpa;
use hardy_bpa::bundle::Bundle as Stored;
use hardy_bpa::filter::{self, Filter, Hook, WriteFilter, WriteResult};
use tokio::task;

use super::bridge::Bridge;
use super::{NAME, cla};
use crate::Stage;
use crate::queue::Recent;
use crate::sync::Lock;

/// How long a `send` from within a delivery waits for an SA. It occupies one of Hardy's few
/// workers, and the handshake that it waits for needs one too.
const WAIT_IN_DELIVERY: Duration = Duration::from_secs(5);

/// How many of the latest deliveries are known by their task.
const DELIVERIES: usize = 4096;

const PASS: WriteResult = WriteResult::Continue(None, None);
/// With no reason, so that Hardy sends no status report.
const DROP: WriteResult = WriteResult::Drop(None);

pub(super) fn register(bpa: &Bpa, bridge: &Arc<Bridge>) -> Result<(), filter::Error> {
    let hooks = Arc::new(Hooks {
        bridge: Arc::clone(bridge),
        deliveries: Lock::new(Recent::new(DELIVERIES)),
    });
    for hook in [
        || Hook::Originate,
        || Hook::Egress,
        || Hook::Ingress,
        || Hook::Deliver,
    ] {
        let filter = Arc::new(At(hook(), Arc::clone(&hooks)));
        bpa.register_filter(hook(), NAME, &[], Filter::Write(filter))?;
    }
    Ok(())
}

struct At(Hook, Arc<Hooks>);

#[async_trait]
impl WriteFilter for At {
    async fn filter(&self, stored: &Stored, data: &[u8]) -> Result<WriteResult, hardy_bpa::Error> {
        let Self(hook, hooks) = self;
        Ok(match hook {
            Hook::Originate => hooks.originate(data).await,
            Hook::Egress => hooks.guard(cla::is_marked()),
            Hook::Ingress => {
                // There is no name when Hardy recovers a bundle from its own storage.
                let cla = stored.metadata.read_only.ingress_cla.as_deref();
                hooks.guard(cla.is_none_or(|name| name.split('/').next() == Some(NAME)))
            }
            Hook::Deliver => {
                task::try_id().inspect(|id| hooks.deliveries.lock().insert(*id, ()));
                PASS
            }
        })
    }
}

struct Hooks {
    bridge: Arc<Bridge>,
    deliveries: Lock<Recent<task::Id, ()>>,
}

impl Hooks {
    /// Protects a bundle before Hardy stores it. This is the one hook that may wait.
    async fn originate(&self, data: &[u8]) -> WriteResult {
        if Bundle::parse(data).is_ok_and(|bundle| !self.bridge.needs_transmit(&bundle)) {
            return PASS;
        }
        let mut bundle = data.to_vec();
        let passed = tokio::select! {
            biased;
            passed = self.bridge.driver.apply_when_ready(&Stage::Transmit, &mut bundle) => passed.is_ok(),
            () = self.bridge.stopped() => false,
            () = self.out_of_patience() => false,
        };
        if passed {
            WriteResult::Continue(None, Some(bundle))
        } else {
            DROP
        }
    }

    async fn out_of_patience(&self) {
        if task::try_id().is_none_or(|id| self.deliveries.lock().get(&id).is_none()) {
            return pending().await;
        }
        tokio::time::sleep(WAIT_IN_DELIVERY).await;
        let why = "it has no SA yet, and was sent from `on_receive`; send from a task of your own";
        self.bridge.refuse("sent_in_delivery", why);
    }

    fn guard(&self, is_wrapped: bool) -> WriteResult {
        if is_wrapped {
            return PASS;
        }
        let why = "its CLA was given to Hardy's builder; register it with the attached agent";
        self.bridge.refuse("unwrapped_cla", why);
        DROP
    }
}
