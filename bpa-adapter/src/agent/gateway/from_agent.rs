//! From the agent to an outbox.

use bp_safe_bpsec::{Buffer, Bundle, Evidence, NodeId, Point, Refusal, check_carried};
use bp_safe_core::Now;

use crate::agent::Dropped;
use crate::agent::inbound::{Inbound, room_for};
use crate::agent::routes::Path;
use crate::error::Discard;
use crate::link::Hop;
use crate::node::queued::{Staged, Storage};

/// Where a bundle from the agent goes.
struct Course {
    /// Whose outbox it joins.
    outbox: NodeId,
    path: Path,
    /// Whether it counts as this node's, and so is protected from end to end.
    is_own: bool,
}

impl Inbound<'_> {
    /// Takes what a link of the agent's side has brought, as [`receive`](Self::receive) does.
    pub(in crate::agent) fn receive_from_agent(
        &mut self,
        now: Now,
        origin: Option<Hop>,
        bundle: Buffer,
        is_promised: bool,
    ) -> Result<(), Dropped> {
        let (node, routes) = (self.node, self.shared.routes());
        let (Some(links), Some(side)) = (&self.shared.agent_links, &routes.agent) else {
            return Err(Discard::NoRoute);
        };
        let drop = |discard| node.discard(discard, &bundle);
        let view = bundle.parse().map_err(|error| drop(error.into()))?;
        // A fragment from an earlier run is only put back. The one that completes it has a port.
        let Some(hop) = origin else {
            return self.join(now, &view, None, is_promised);
        };
        *links.last_heard.lock() = Some(now.elapsed);
        let next_hop = side.next_hops.get(&hop.link);
        let next_hop = next_hop.ok_or_else(|| drop(Discard::NoRoute))?.as_ref();
        let course = self.course(now, &view, next_hop).map_err(drop)?;
        let outbound = &node.budgets.outbound;
        let has_room = || {
            outbound
                .charge(&course.path.next_hop, room_for(&view))
                .is_some()
        };
        if is_promised && (node.journal.failure().is_some() || !has_room()) {
            return Err(Discard::Full);
        }
        // Nothing can be added to a fragment (RFC 9172 section 5.2).
        let point = Point::OneHop(Some(&course.path.next_hop));
        let is_covered = || (node.plane).covers_outbound(point, view.source(), view.destination());
        if view.fragment().is_some() && (course.is_own || is_covered()) {
            return self.join(now, &view, next_hop, is_promised);
        }
        std::mem::drop(view);
        self.send_on(now, course, next_hop, bundle, is_promised)
    }

    fn join(
        &mut self,
        now: Now,
        fragment: &Bundle<'_>,
        next_hop: Option<&NodeId>,
        is_promised: bool,
    ) -> Result<(), Dropped> {
        let drop = |discard| self.node.discard(discard, fragment.as_bytes());
        let joined = self
            .state
            .agents_fragments
            .insert(now, fragment, is_promised);
        let joined = joined.map_err(|error| drop(error.into()))?;
        // If the agent's own fragments disagree, nothing can tell which version is right.
        let outcome = joined.versions.into_iter().next().map_or(Ok(()), |whole| {
            let course = self.course(now, fragment, next_hop).map_err(drop)?;
            self.send_on(now, course, next_hop, whole, joined.is_promised)
        });
        joined.records.erase(&self.node.journal);
        outcome
    }

    fn course(
        &self,
        now: Now,
        bundle: &Bundle<'_>,
        next_hop: Option<&NodeId>,
    ) -> Result<Course, Discard> {
        let (id, source, routes) = (self.node.id(), bundle.source(), self.shared.routes());
        check_carried(bundle, now.dtn)?;
        if *source == self.node.endpoint() {
            return Err(Discard::Reserved);
        }
        if id.contains(bundle.destination()) {
            return Err(Discard::Looping);
        }
        let is_own = id.contains(source) || source.is_null();
        let outbox = next_hop.cloned().or_else(|| bundle.destination().node());
        let outbox = outbox.filter(|_| is_own || routes.forward);
        let outbox = outbox.ok_or(Discard::NoRoute)?;
        let path = routes.path(&outbox).ok_or(Discard::NoRoute)?;
        // One that will be refused is not written, and does not wait for its turn to learn so.
        if is_own && !self.node.plane.may_send(source, bundle.destination()) {
            self.node.counters.add(["uncovered", ""], 1);
            return Err(Refusal::Uncovered.into());
        }
        Ok(Course {
            path,
            outbox,
            is_own,
        })
    }

    /// The bundle passes only `Forward`, which does the work of `Transmit` first.
    fn send_on(
        &self,
        now: Now,
        course: Course,
        next_hop: Option<&NodeId>,
        bundle: Buffer,
        is_promised: bool,
    ) -> Result<(), Dropped> {
        self.node.counters.add(["bundles", "from_agent"], 1);
        let storage = match is_promised {
            true => Storage::Promised,
            false => Storage::Durable,
        };
        let history = Evidence::of_agent(next_hop.cloned()).into();
        let staged = Staged::with(bundle, history, storage);
        self.shared.relay(now, course.outbox, &course.path, staged)
    }
}
