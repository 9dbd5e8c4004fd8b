//! The verdict on each bundle that reaches a node.

use bp_safe_bpsec::{Bundle, Mode, block_type};

use super::harness::Checked;
use super::pair::{Pair, Side};
use super::stack::{Item, Stage, Style};
use crate::Wire;

/// The engine's limit on the generations of receive keys that one SA holds.
const MAX_GENERATIONS: usize = 64;

/// One copy of a bundle that has reached a node.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    /// Its place among the bundles that have left.
    pub(super) entry: usize,
    intact: bool,
    /// It is the first intact copy, and has met no obstacle yet. With make before break, its key is
    /// there before it is sent, so it must be accepted without a wait.
    must_pass: bool,
    /// How many restarts the run had had when it arrived.
    restarts: u64,
}

impl Pair {
    pub(super) fn accept(
        &mut self,
        to: Side,
        entry: usize,
        bytes: Vec<u8>,
        intact: bool,
    ) -> Checked {
        let sealed = &mut self.ledger.bundles[entry];
        let must_pass = intact && !sealed.settled;
        sealed.settled |= intact;
        let item = Item {
            tag: self.arrivals.len() as u64,
            bytes,
            attached: None,
        };
        self.arrivals.push(Arrival {
            entry,
            intact,
            must_pass,
            restarts: self.report.restarts,
        });
        self.carry(to, Stage::Receive, item)
    }

    /// Notes that a copy has passed the one-hop point.
    pub(super) fn received(&mut self, to: Side, tag: u64) {
        self.verified(to, tag, Mode::OneHop);
    }

    fn verified(&mut self, to: Side, tag: u64, mode: Mode) {
        let entry = self.arrivals[tag as usize].entry;
        let number = self.ledger.bundles[entry].number;
        let policies = self.covering(to, self.offered.get(number).flow);
        if policies.iter().any(|policy| policy.mode == mode) {
            self.ledger.accepted(to, entry, mode);
            self.offered.get_mut(number).is_recorded = true;
        }
    }

    /// How a bundle's protection differs from what `to` demands at present, if it does.
    fn shortfall(&self, to: Side, entry: usize) -> Option<&'static str> {
        let sealed = &self.ledger.bundles[entry];
        let policies = self.covering(to, self.offered.get(sealed.number).flow);
        let is_met = |mode| {
            let mut policies = policies.iter().filter(|policy| policy.mode == mode);
            let seal = sealed.seals.iter().find(|seal| seal.terms.mode == mode);
            let Some(seal) = seal else {
                return policies.next().is_none()
                    || (mode == Mode::EndToEnd && sealed.has_former_seal);
            };
            let mut policies = policies.peekable();
            policies.peek().is_none()
                || policies.any(|policy| policy.protect.contains(&seal.terms.protection))
        };
        if policies.is_empty() {
            Some("no policy of the receiver covers it")
        } else if policies.iter().any(|policy| policy.exported) {
            Some("an exported policy of the receiver covers it")
        } else if !(is_met(Mode::OneHop) && is_met(Mode::EndToEnd)) {
            Some("it lacks protection that the receiver demands")
        } else {
            None
        }
    }

    /// A bundle reaches the application only with all that policy demands at this moment.
    pub(super) fn deliver(&mut self, to: Side, item: &Item) -> Checked {
        let view = Bundle::parse(&item.bytes).ok();
        let Some(view) = view.filter(|view| !view.is_encrypted(1)) else {
            return self.refused(to, item.tag, Some(("encrypted", "it is still encrypted")));
        };
        let Arrival { entry, intact, .. } = self.arrivals[item.tag as usize];
        let number = self.ledger.bundles[entry].number;
        let offer = self.offered.get(number);
        // Damage may have turned it into a bundle for another node.
        if !intact && !self.node(to).contains(view.destination()) {
            return Ok(());
        }
        // An embedder's node takes two copies with one primary block and payload for the same.
        let is_proven = |other: &Arrival| {
            let is_same = self.ledger.bundles[other.entry].number == number;
            is_same && offer.is_recorded && self.shortfall(to, other.entry).is_none()
        };
        if let Some(why) = self.shortfall(to, entry)
            && !(self.is_embedder(to) && self.arrivals.iter().any(is_proven))
        {
            let detail = format_args!("{to:?} delivers bundle {number}, though {why}");
            return Err(self.violation("clear", detail));
        }
        let policies = self.covering(to, offer.flow);
        let is_covered = (policies.iter()).any(|it| it.targets.contains(&block_type::PAYLOAD));
        if view.payload() != offer.payload() && (intact || is_covered) {
            let detail = format_args!("bundle {number} was accepted altered");
            return Err(self.violation("clear", detail));
        }
        self.verified(to, item.tag, Mode::EndToEnd);
        let offer = self.offered.get_mut(number);
        self.report.delivered += u64::from(!offer.is_delivered);
        offer.is_delivered = true;
        let damaged = if intact { "" } else { " (damaged)" };
        self.note(Some(to), format_args!("accepts bundle {number}{damaged}"));
        Ok(())
    }

    /// A copy has been refused, with a label and a reason, or else has to wait.
    pub(super) fn refused(&mut self, to: Side, tag: u64, refusal: Option<(&str, &str)>) -> Checked {
        let arrival = self.arrivals[tag as usize];
        self.arrivals[tag as usize].must_pass = false;
        let sealed = &self.ledger.bundles[arrival.entry];
        let (number, offer) = (sealed.number, self.offered.get(sealed.number));
        let (label, why) = refusal.unwrap_or(("", "it waits for a key"));
        let is_copy = offer.is_delivered || offer.is_recorded && label == "replay";
        let mut excuse = "";
        if arrival.must_pass && !is_copy {
            excuse = self.excuse(to, arrival).ok_or_else(|| {
                self.violation(
                    "loss",
                    format_args!("{to:?} refuses bundle {number}: {why}"),
                )
            })?;
            self.report.excused += 1;
        } else if refusal.is_none() {
            return Ok(());
        }
        // The node verifies what is its own to verify before it finds the rest exported.
        self.offered.get_mut(number).is_recorded |= label == "exported";
        let damaged = if arrival.intact { "" } else { " (damaged)" };
        self.note(
            Some(to),
            format_args!("refuses bundle {number}{damaged}: {why}. {excuse}"),
        );
        Ok(())
    }

    fn is_embedder(&self, side: Side) -> bool {
        (self.hosts[side].style).is_some_and(|style| style != Style::Daemon)
    }

    fn excuse(&self, to: Side, arrival: Arrival) -> Option<&'static str> {
        let entry = arrival.entry;
        let (host, sealed) = (&self.hosts[to], &self.ledger.bundles[entry]);
        let offer = self.offered.get(sealed.number);
        let policies = self.covering(to, offer.flow);
        let under_sa = sealed.seals.iter().find_map(|seal| {
            let sa = self.sas(to).find(|sa| sa.local_sai == seal.sais[1]);
            let held = sa.map_or(&[][..], |sa| &sa.rx);
            let displaced = held.len() >= MAX_GENERATIONS
                && held.iter().all(|key| key.generation > seal.key.generation);
            let is_surplus = policies.iter().all(|it| it.mode != seal.terms.mode);
            (self
                .ledger
                .excuse(to, seal, self.now - sealed.at, self.now, host))
            .or(displaced.then_some("more rekeys overtook it than an SA holds generations"))
            .or(is_surplus.then_some("it has protection that the receiver does not demand"))
        });
        let is_overtaken = offer.is_overtaken || sealed.has_former_seal;
        let is_forgotten = self.is_embedder(to)
            && arrival.restarts < self.report.restarts
            && (self.arrivals.iter()).any(|it| it.entry == entry && !it.intact);
        let repeats_indexes = Side::BOTH.into_iter().any(|side| {
            self.ledger.was_restored(side) && self.config(side).peers[0].wire == Wire::Appendix
        });
        (under_sa.or_else(|| self.shortfall(to, entry)))
            .or(repeats_indexes.then_some("a restored node repeats its activity indexes"))
            .or(is_overtaken.then_some("its sender's policy changed while it was kept protected"))
            .or(is_forgotten.then_some("a damaged copy took what the node remembered of it"))
    }
}
