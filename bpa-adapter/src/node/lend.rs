//! What `bp-safe-ffi` needs beyond the public calls. These items can change at any time.

use bp_safe_bpsec::{
    Bundle, LentKey, NodeId, Outline, Refusal, Ticket, block_type, set_previous_node,
};
use bp_safe_core::Now;

use super::queued::edit;
use super::{Node, Wake};
use crate::error::Discard;

#[doc(hidden)]
impl Node {
    /// The keys with which an agent's own BPSec protects or verifies a bundle, end to end.
    ///
    /// SAFE's own bundles need none. There is no payload here by which to recognise ours, so the
    /// agent must let nothing else send from the SAFE endpoint.
    pub fn lend(
        &self,
        now: Now,
        outline: &Outline,
        is_outbound: bool,
    ) -> Result<Vec<LentKey>, Refusal> {
        let bundle = outline.bundle()?;
        let is_pdu = match is_outbound {
            true => *bundle.source() == self.endpoint,
            false => self.may_be_pdu(&bundle),
        };
        if is_pdu {
            return Ok(Vec::new());
        }
        let keys = self.plane.lend(outline, is_outbound, now.dtn);
        self.wake_for_feedback();
        keys.inspect_err(|refusal| self.log_refusal(refusal, bundle.as_bytes()))
    }

    /// Takes the outcome of an inbound operation under a key from [`lend`](Self::lend).
    pub fn settle(&self, ticket: &Ticket, tag: Option<&[u8]>) -> Result<(), Refusal> {
        let outcome = self.plane.settle(ticket, tag);
        self.wake_for_feedback();
        outcome.inspect_err(|refusal| self.log_refusal(refusal, &[]))
    }

    /// Gives a bundle of this node a Previous Node block, if a one-hop policy has it as a
    /// target. An agent adds that block only to the bundles that it relays.
    pub fn add_own_previous_node(
        &self,
        next_hop: &NodeId,
        bundle: &mut Vec<u8>,
    ) -> Result<(), Discard> {
        let lacks_it = Bundle::parse(bundle).is_ok_and(|view| {
            self.id.contains(view.source())
                && view.block_of_type(block_type::PREVIOUS_NODE).is_none()
                && (self.plane).targets_outbound(next_hop, &view, block_type::PREVIOUS_NODE)
        });
        if lacks_it {
            edit(bundle, |buffer| set_previous_node(buffer, &self.id))?;
        }
        Ok(())
    }

    fn wake_for_feedback(&self) {
        if self.plane.has_feedback() {
            self.waker.wake(Wake::Work);
        }
    }
}
