//! Whole bundles, on their way into a stage and out of it.

use bp_safe_adapter::{Error, Outcome, Stage};
use bp_safe_bpsec::{BundleBuilder, Eid};

use super::{Node, lock, parse};
use crate::failure::{Failure, Result};
use crate::output::Output;
use crate::types::{BPSAFE_AGAIN, BPSAFE_DELIVER, BPSAFE_FORWARD, BPSAFE_RECEIVE, BPSAFE_TRANSMIT};

impl Node {
    pub(crate) fn submit(
        &self,
        stage: u32,
        neighbour: Option<&str>,
        bundle: &[u8],
        tag: u64,
    ) -> Result {
        let neighbour = neighbour.map(|text| parse("neighbour", text)).transpose()?;
        let stage = match (stage, neighbour) {
            (BPSAFE_TRANSMIT, None) => Ok(Stage::Transmit),
            (BPSAFE_FORWARD, Some(next_hop)) => Ok(Stage::Forward(next_hop)),
            (BPSAFE_RECEIVE, neighbour) => Ok(Stage::Receive(neighbour)),
            (BPSAFE_DELIVER, None) => Ok(Stage::Deliver),
            (BPSAFE_FORWARD, None) => {
                Err("BPSAFE_FORWARD needs the next hop in `neighbour`".into())
            }
            (BPSAFE_TRANSMIT | BPSAFE_DELIVER, _) => {
                Err("this stage is end to end, so `neighbour` must be NULL".into())
            }
            _ => Err(format!("{stage} is no stage")),
        };
        self.pass(stage.map_err(Failure::invalid)?, bundle.to_vec(), tag)
    }

    pub(crate) fn send(
        &self,
        (source, destination): (&str, &str),
        lifetime_ms: u64,
        payload: &[u8],
        tag: u64,
    ) -> Result {
        let source: Eid = parse("source", source)?;
        let destination = parse("destination", destination)?;
        if !self.node.id().contains(&source) {
            return Err(Error::NotLocal(source).into());
        } else if lifetime_ms == 0 {
            return Err(Failure::invalid("`lifetime_ms` is 0"));
        }
        let builder = BundleBuilder::new(source, destination, self.node.timestamp(self.now())?);
        let bundle = builder.lifetime(lifetime_ms).build(payload);
        self.pass(Stage::Transmit, bundle.into_vec(), tag)
    }

    fn pass(&self, stage: Stage, mut bundle: Vec<u8>, tag: u64) -> Result {
        // This comes first, since a bundle that has verified would be a replay the next time.
        if lock(&self.passed).is_full() {
            return Err(Failure::new(
                BPSAFE_AGAIN,
                "64 MiB of bundles wait for bpsafe_poll",
            ));
        }
        if let Stage::Forward(next_hop) = &stage {
            self.node.add_own_previous_node(next_hop, &mut bundle)?;
        }
        match (self.node).submit(self.now(), stage.clone(), bundle, &tag.to_be_bytes()) {
            Outcome::Ready(bundle) => {
                let output = Output::passed(stage, bundle, tag, None)?;
                lock(&self.passed).push(output);
                self.host.wake();
                Ok(())
            }
            Outcome::Refused(discard) => Err(discard.into()),
            _ => Ok(()),
        }
    }

    /// One bundle whose keys have come joins the queue each time. So such bundles keep their order
    /// among the others, and are not starved by them.
    pub(super) fn next_bundle(&self) -> Result<Option<Output>> {
        let has_room = !lock(&self.passed).is_full();
        if has_room && let Some(held) = self.node.poll_released(self.now()) {
            // A daemon that ran on this state folder may have left bundles with no tag.
            let tag = held.tag.try_into().map_or(0, u64::from_be_bytes);
            let output = Output::passed(held.stage, held.bundle, tag, Some(held.receipt))?;
            lock(&self.passed).push(output);
        }
        Ok(lock(&self.passed).pop())
    }
}
