//! A received bundle's way from the CLA, through both inbound stages, to Hardy.

use bp_safe_bpsec::{Buffer, Bundle, Eid, Point};

use super::bridge::Bridge;
use crate::{Discard, Pdu, Stage};

/// Whether Hardy may take this for another node's endpoint than the policies do. It decodes `%62`
/// in a node name to `b`, and finds `ipn:!.7` on this node.
pub(super) fn is_ambiguous(eid: &Eid) -> bool {
    const DTN: u64 = 1;
    let is_escaped = || {
        eid.node()
            .is_some_and(|node| node.to_string().contains('%'))
    };
    eid.is_local_node() || (eid.scheme() == DTN && is_escaped())
}

impl Bridge {
    /// Takes what a CLA has received, and returns what Hardy may have now.
    pub(super) fn arrive(&self, bundle: Vec<u8>) -> Vec<Vec<u8>> {
        // Hardy does not say whether the CLA has authenticated the neighbour that it names.
        let receive = |bundle| self.submit(Stage::Receive(None), bundle, &[]);
        let whole = self.admit(bundle).into_iter();
        whole
            .filter_map(|bundle| self.received(receive(bundle)?))
            .collect()
    }

    /// Routes a bundle that has passed `Receive`, and returns it if Hardy may have it now.
    pub(super) fn received(&self, bundle: Vec<u8>) -> Option<Vec<u8>> {
        let view = self.parse(&bundle)?;
        if self.node().is_pdu(&view) {
            // A refusal is counted and logged.
            let _ = self.driver.handle_pdu(Pdu::from_bundle(&view));
            return None;
        }
        if *view.destination() == self.node().endpoint() {
            self.node().discard(Discard::NotSafe, &bundle);
            return None;
        }
        if self.node().id().contains(view.destination()) {
            return self.submit(Stage::Deliver, bundle, &[]);
        }
        Some(bundle)
    }

    /// The bundles that are to be verified, now that this bundle or fragment has come.
    fn admit(&self, bundle: Vec<u8>) -> Vec<Vec<u8>> {
        let (node, Some(view)) = (self.node(), self.parse(&bundle)) else {
            return Vec::new();
        };
        let (source, destination) = (view.source(), view.destination());
        if is_ambiguous(source) || is_ambiguous(destination) {
            self.refuse(
                "ambiguous_eid",
                "it names a node by `!` or with a percent sign",
            );
            return Vec::new();
        }
        // On its way out it would pass for an application's, and be protected in our name.
        if node.id().contains(source) {
            node.discard(Discard::Looping, &bundle);
            return Vec::new();
        }
        // Nothing can be verified in a fragment or added to one (RFC 9172 section 5.2).
        let needed_whole = || {
            node.id().contains(destination)
                || node
                    .plane
                    .covers_inbound(Point::OneHop(None), source, destination)
                || node
                    .plane
                    .covers_outbound(Point::OneHop(None), source, destination)
        };
        if view.fragment().is_some() && needed_whole() {
            return self.reassemble(&view);
        }
        vec![bundle]
    }

    fn reassemble(&self, fragment: &Bundle<'_>) -> Vec<Vec<u8>> {
        let now = self.driver.now().elapsed;
        let mut reassembler = self.reassembler.lock();
        let (evicted, expired) = (reassembler.evicted(), reassembler.expire(now));
        let versions = reassembler.insert(fragment, now);
        let lost = expired as u64 + (reassembler.evicted() - evicted);
        drop(reassembler);
        (0..lost).for_each(|_| self.refuse("incomplete", "not all of its fragments came"));
        let versions =
            versions.map_err(|error| self.node().discard(error.into(), fragment.as_bytes()));
        versions
            .into_iter()
            .flatten()
            .map(Buffer::into_vec)
            .collect()
    }
}
