//! Application bundles, from their creation to their departure, or to the reason why they stay.

use std::collections::BTreeSet;
use std::mem;
use std::time::Duration;

use bp_safe_bpsec::{
    BundleBuilder, Crc, DtnTime, Eid, Mode, Policy, Sa, Service, Timestamp, block_type,
};

use super::audit::{Seal, Sealed};
use super::harness::Checked;
use super::link::{Content, Packet};
use super::pair::{Pair, Side};
use super::stack::{Item, Stage, Style};
use crate::{SaPolicy, Validity};

/// The lifetime of every bundle, in milliseconds. It is longer than any run.
const LIFETIME: u64 = 1 << 50;

/// Traffic between the same service on both nodes.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    /// Bundles are offered only while a policy of this mode covers them.
    pub mode: Mode,
    /// The ipn service number.
    pub service: u32,
}

impl Flow {
    /// The size of every payload.
    pub const PAYLOAD_LEN: usize = 32;

    /// A flow that the default policy covers.
    pub fn plain() -> Self {
        Self {
            mode: Mode::EndToEnd,
            service: 1,
        }
    }
}

/// A bundle that an application has offered, and how far it has come.
pub(super) struct OfferedBundle {
    from: Side,
    pub(super) flow: Flow,
    created: DtnTime,
    number: u64,
    /// When it first passed a stage, and so may have been protected.
    begun: Option<Duration>,
    /// Why its node may drop it.
    excuse: Option<Dropped>,
    /// Policy changed while an agent kept it with protection that nothing can take off.
    pub(super) is_overtaken: bool,
    /// A copy has verified at its receiver, which from then on refuses the others.
    pub(super) is_recorded: bool,
    pub(super) is_delivered: bool,
}

/// Why a node may drop a bundle of its own.
#[derive(Clone, Copy, Debug)]
enum Dropped {
    ByPolicy,
    WithState,
}

impl OfferedBundle {
    pub(super) fn payload(&self) -> [u8; Flow::PAYLOAD_LEN] {
        let mut payload = *b"the payload of a bundle 00000000";
        payload[24..].copy_from_slice(&self.number.to_be_bytes());
        payload
    }
}

/// Every bundle that was offered, numbered from 1.
#[derive(Default)]
pub(super) struct Offered {
    offers: Vec<OfferedBundle>,
    /// Those that have neither left nor been counted as unsent.
    pending: BTreeSet<u64>,
}

impl Offered {
    pub(super) fn get(&self, number: u64) -> &OfferedBundle {
        &self.offers[number as usize - 1]
    }

    pub(super) fn get_mut(&mut self, number: u64) -> &mut OfferedBundle {
        &mut self.offers[number as usize - 1]
    }

    fn pending(&self, side: Side) -> impl Iterator<Item = &OfferedBundle> {
        let offers = self.pending.iter().map(|&number| self.get(number));
        offers.filter(move |offer| offer.from == side)
    }

    pub(super) fn begun(&mut self, number: u64, at: Duration) {
        self.get_mut(number).begun.get_or_insert(at);
    }

    pub(super) fn crowded_out(&mut self, number: u64) {
        self.get_mut(number).excuse = Some(Dropped::WithState);
    }

    /// A node has died with bundles that were not on its disk.
    pub(super) fn lost_state(&mut self, side: Side) {
        for offer in self.offers.iter_mut().filter(|it| it.from == side) {
            offer.excuse = Some(Dropped::WithState);
        }
    }
}

impl Pair {
    /// The bundles that were offered and have not been accepted, for whatever reason.
    pub fn undelivered(&self) -> u64 {
        self.report.offered - self.report.delivered
    }

    fn ends(&self, from: Side, flow: Flow) -> [Eid; 2] {
        [from, from.other()].map(|side| self.hosts[side].config.node.endpoint(flow.service, "app"))
    }

    fn sa_policies(&self, side: Side, flow: Flow) -> impl Iterator<Item = &SaPolicy> {
        let [local, remote] = self.ends(side, flow);
        let policies = self.config(side).peers[0].policies.iter();
        policies.filter(move |it| {
            it.traffic.local.matches(&local) && it.traffic.remote.matches(&remote)
        })
    }

    /// The policies of `side` that cover a flow, going by its config alone.
    pub(super) fn covering(&self, side: Side, flow: Flow) -> Vec<&Policy> {
        (self.sa_policies(side, flow).map(|policy| &policy.traffic)).collect()
    }

    /// The application's number for the bundle that has this tag at `stage`.
    pub(super) fn number_of(&self, stage: Stage, tag: u64) -> u64 {
        match stage.is_outbound() {
            true => tag,
            false => self.ledger.bundles[self.arrivals[tag as usize].entry].number,
        }
    }

    /// Offers a node a bundle, and says whether it left at once. A covered one otherwise waits.
    pub fn send(&mut self, from: Side, flow: &Flow) -> Checked<bool> {
        let policies = self.covering(from, *flow);
        if policies.iter().all(|policy| policy.mode != flow.mode) {
            return Ok(false);
        }
        let excuse = (policies.iter().any(|it| it.exported)).then_some(Dropped::ByPolicy);
        self.report.offered += 1;
        let (host, number) = (&self.hosts[from], self.report.offered);
        let offer = OfferedBundle {
            from,
            flow: *flow,
            created: host.now(self.now).dtn.unwrap_or(DtnTime(0)),
            number,
            begun: None,
            excuse,
            is_overtaken: false,
            is_recorded: false,
            is_delivered: false,
        };
        let [source, destination] = self.ends(from, *flow);
        // Without block CRCs, damage has to be caught by the cryptography.
        let bundle = BundleBuilder::new(source, destination, Timestamp::new(offer.created, number))
            .lifetime(LIFETIME)
            .block_crc(Crc::None)
            .block(block_type::PREVIOUS_NODE, 0, &host.config.node.to_cbor())
            .build(&offer.payload());
        self.offered.offers.push(offer);
        self.offered.pending.insert(number);
        let item = Item {
            tag: number,
            bytes: bundle.into_vec(),
            attached: None,
        };
        let before = self.ledger.bundles.len();
        self.carry(from, Stage::Transmit, item)?;
        let left = self.ledger.bundles.len() > before;
        if !left {
            let service = flow.service;
            self.note(
                Some(from),
                format_args!("has bundle {number} for service {service}"),
            );
        }
        self.take_output(from).map(|()| left)
    }

    /// A bundle has been refused at `stage`, with a label and a reason, or else has to wait.
    pub(super) fn stopped(
        &mut self,
        side: Side,
        stage: Stage,
        tag: u64,
        refusal: Option<(&str, &str)>,
    ) -> Checked {
        if !stage.is_outbound() {
            return self.refused(side, tag, refusal);
        }
        if let Some((_, why)) = refusal {
            self.note(
                Some(side),
                format_args!("does not send bundle {tag}: {why}"),
            );
        }
        Ok(())
    }

    /// A bundle leaves only with all that policy demands at this moment.
    pub(super) fn depart(&mut self, from: Side, item: Item) -> Checked {
        let (number, offer) = (item.tag, self.offered.get(item.tag));
        let policies: Vec<_> = self
            .covering(from, offer.flow)
            .into_iter()
            .cloned()
            .collect();
        let policies: Vec<_> = policies.iter().collect();
        let conceals = policies.iter().any(|policy| {
            policy.service() == Some(Service::Confidentiality)
                && policy.targets.contains(&block_type::PAYLOAD)
        });
        let mut windows = item.bytes.windows(Flow::PAYLOAD_LEN);
        let (nodes, at) = ([from, from.other()].map(|it| self.node(it)), offer.begun);
        let seals = if conceals && windows.any(|window| window == offer.payload()) {
            Err("its payload is legible".to_owned())
        } else if policies.is_empty() || policies.iter().any(|policy| policy.exported) {
            Err("the node is not to send it at all".to_owned())
        } else {
            let now = self.hosts[from].now(self.now).dtn;
            (self.states[from].witness).examine(nodes.each_ref(), &policies, &item.bytes, now)
        };
        let (seals, has_former_seal) = seals.map_err(|why| {
            let detail = format_args!("bundle {number} leaves {from:?} unprotected: {why}");
            self.violation("clear", detail)
        })?;

        let at = at.unwrap_or(self.now);
        for Seal { sais, key, terms } in &seals {
            let mut sas = self.sas(from).filter(|sa| sa.local_sai == sais[0]);
            let is_current = sas.any(|sa| sa.tx.as_ref().is_some_and(|tx| tx.key == *key));
            drop(sas);
            if !is_current && self.hosts[from].style.is_none() && seals.len() == 1 {
                let detail = format_args!("{from:?} sends under a withdrawn key of {}", sais[0]);
                return Err(self.violation("nonce", detail));
            }
            if terms.protection.algorithm.service() == Service::Confidentiality {
                let fresh = self.nonces.bundle(number, &item.bytes, key);
                fresh.map_err(|why| self.violation("nonce", why))?;
            }
        }
        let packet = Packet {
            to: from.other(),
            content: Content::Bundle(self.ledger.bundles.len()),
            bytes: item.bytes,
            intact: true,
        };
        let fate = self.link.send(self.now, &self.weather, packet);
        for Seal { sais, key, .. } in &seals {
            let (sai, generation) = (&sais[0], key.generation);
            self.note(
                Some(from),
                format_args!("sends bundle {number} under {sai}, generation {generation}{fate}"),
            );
        }
        self.offered.pending.remove(&number);
        self.ledger.bundles.push(Sealed {
            number,
            at,
            seals,
            has_former_seal,
            settled: false,
        });
        Ok(())
    }

    /// Notes which of a node's bundles its new policies excuse. It had `earlier` ones.
    pub(super) fn review_offered(&mut self, side: Side, earlier: &[SaPolicy]) {
        let is_daemon = self.hosts[side].style == Some(Style::Daemon);
        for number in 1..=self.report.offered {
            let offer = self.offered.get(number);
            if offer.from != side {
                continue;
            }
            let policies = self.covering(side, offer.flow);
            let [local, remote] = self.ends(side, offer.flow);
            let mut earlier = earlier.iter().map(|policy| &policy.traffic);
            let is_withdrawn = earlier.any(|old| {
                let is_kept = |new: &&Policy| {
                    new.mode == old.mode && old.protect.iter().all(|it| new.protect.contains(it))
                };
                (old.mode == Mode::EndToEnd && old.local.matches(&local))
                    && (old.remote.matches(&remote) && !policies.iter().any(is_kept))
            });
            let is_overtaken = is_withdrawn && !is_daemon && offer.begun.is_some();
            let is_barred = policies.is_empty() || policies.iter().any(|policy| policy.exported);
            let offer = self.offered.get_mut(number);
            offer.is_overtaken |= is_overtaken && offer.excuse.is_none();
            if is_barred || is_overtaken {
                offer.excuse = Some(Dropped::ByPolicy);
            }
        }
    }

    /// A bundle that has not left must still be with its node, unless there is an excuse.
    pub(super) fn nothing_dropped(&mut self, side: Side) -> Checked {
        let process = self.hosts[side].process.as_ref();
        let (Some(process), Some(_)) = (process, self.offered.pending(side).next()) else {
            return Ok(());
        };
        let mut kept = process.stack.held();
        kept.extend(self.states[side].agent.outbound());
        kept.sort_unstable();
        let pending = self.offered.pending(side);
        let gone = pending.filter(|offer| kept.binary_search(&offer.number).is_err());
        for (number, excuse) in gone.map(|it| (it.number, it.excuse)).collect::<Vec<_>>() {
            self.offered.pending.remove(&number);
            match excuse {
                Some(Dropped::ByPolicy) => self.report.unsent.refused += 1,
                Some(Dropped::WithState) => self.report.unsent.lost += 1,
                None => {
                    let detail = format_args!("{side:?} has dropped bundle {number}");
                    return Err(self.violation("loss", detail));
                }
            }
        }
        Ok(())
    }

    /// Counts the bundles that still wait, by the reason for which no SA can exist for them.
    pub(super) fn count_unsent(&mut self) -> Checked {
        for number in mem::take(&mut self.offered.pending) {
            let OfferedBundle { from, flow, .. } = *self.offered.get(number);
            let theirs: Vec<_> = self.sa_policies(from.other(), flow).collect();
            let (mut is_agreed, mut has_intervals) = (true, false);
            for ours in self.sa_policies(from, flow) {
                let theirs = theirs.iter().find(|theirs| {
                    let (a, b) = (&ours.traffic, &theirs.traffic);
                    a.mode == b.mode && a.protect.iter().any(|it| b.protect.contains(it))
                });
                is_agreed &= theirs.is_some();
                has_intervals |= ours.validity != Validity::Always
                    || theirs.is_some_and(|theirs| theirs.validity != Validity::Always);
            }
            match (is_agreed, has_intervals) {
                (false, _) => self.report.unsent.no_agreement += 1,
                (true, true) => self.report.unsent.outside_validity += 1,
                // A scripted test may leave its SAs down.
                (true, false) if self.hosts[from].style.is_none() => {}
                (true, false) => {
                    let detail = format_args!("{from:?} never sends bundle {number}");
                    return Err(self.violation("loss", detail));
                }
            }
        }
        Ok(())
    }

    /// No bundle may still wait that SAs could carry.
    pub(super) fn nothing_stranded(&self) -> Checked {
        for side in Side::BOTH {
            for offer in self.offered.pending(side) {
                let [local, remote] = self.ends(side, offer.flow);
                let is_served = |policy: &&Policy| {
                    let mut sas = self.sas(side).filter(|sa| sa.tx.is_some());
                    sas.any(|Sa { terms, .. }| {
                        (terms.mode == policy.mode && policy.protect.contains(&terms.protection))
                            && (terms.local.matches(&local) && terms.remote.matches(&remote))
                            && terms.validity.is_none_or(|valid| {
                                policy.mode == Mode::EndToEnd && valid.contains(offer.created)
                            })
                    })
                };
                let policies = self.covering(side, offer.flow);
                if !policies.is_empty() && policies.iter().all(is_served) {
                    let detail = format_args!("{side:?} still holds bundle {}", offer.number);
                    return Err(self.violation("loss", detail));
                }
            }
        }
        Ok(())
    }
}
