//! Application bundles, from their creation to the verdict on their arrival.

use std::mem;

use bp_safe_bpsec::{
    Buffer, Bundle, BundleBuilder, Crc, DtnTime, Eid, Mode, Point, Policy, Service, Timestamp,
    Verdict, block_type,
};

use super::audit::Sealed;
use super::harness::Checked;
use super::link::{Cargo, Packet};
use super::pair::{Pair, Side};
use crate::SaPolicy;

/// The most bundles that a node holds for want of an SA. Past it the oldest goes.
const MAX_HELD: usize = 1024;
/// The engine's limit on the generations of receive keys that one SA holds.
const MAX_GENERATIONS: usize = 64;

/// Traffic between the same service on both nodes.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    /// The interaction points that the bundles pass.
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

/// What it takes to build a bundle again.
#[derive(Clone, Copy, Debug)]
pub(super) struct Parcel {
    flow: Flow,
    created: DtnTime,
    number: u64,
}

impl Parcel {
    fn payload(&self) -> [u8; Flow::PAYLOAD_LEN] {
        let mut payload = *b"the payload of a bundle 00000000";
        payload[24..].copy_from_slice(&self.number.to_be_bytes());
        payload
    }
}

impl Pair {
    /// The bundles that were offered and have not been accepted, for whatever reason.
    pub fn undelivered(&self) -> u64 {
        self.ledger.created - self.report.delivered
    }

    fn ends(&self, from: Side, flow: Flow) -> [Eid; 2] {
        [from, from.other()].map(|side| self.hosts[side].config.node.endpoint(flow.service, "app"))
    }

    /// The policy of `side` that covers a flow, going by its config alone.
    fn policy_for(&self, side: Side, flow: Flow) -> Option<&SaPolicy> {
        let [local, remote] = self.ends(side, flow);
        let covers = |p: &Policy| {
            p.mode == flow.mode && p.local.matches(&local) && p.remote.matches(&remote)
        };
        self.config(side).peers[0]
            .policies
            .iter()
            .find(|policy| covers(&policy.traffic))
    }

    /// Offers a node a bundle, and says whether it left at once. A covered one otherwise waits.
    pub fn send(&mut self, from: Side, flow: &Flow) -> Checked<bool> {
        if self.policy_for(from, *flow).is_none() {
            return Ok(false);
        }
        self.ledger.created += 1;
        let parcel = Parcel {
            flow: *flow,
            created: self.hosts[from].now(self.now).dtn.unwrap_or(DtnTime(0)),
            number: self.ledger.created,
        };
        let left = self.dispatch(from, parcel)?;
        if !left {
            self.note(
                Some(from),
                format_args!(
                    "holds bundle {} for service {}",
                    parcel.number, flow.service
                ),
            );
        }
        self.pump(from).map(|()| left)
    }

    pub(super) fn release_held(&mut self, side: Side) -> Checked {
        let held = mem::take(&mut self.desks[side].held);
        held.into_iter()
            .try_for_each(|parcel| self.dispatch(side, parcel).map(drop))
    }

    /// Protects and sends a bundle, or holds it.
    fn dispatch(&mut self, from: Side, parcel: Parcel) -> Checked<bool> {
        if self.policy_for(from, parcel.flow).is_none() {
            return Ok(false);
        }
        let [source, destination] = self.ends(from, parcel.flow);
        let (host, peer) = (&self.hosts[from], self.node(from.other()));
        // Without block CRCs, damage has to be caught by the cryptography.
        let mut bundle = BundleBuilder::new(
            source,
            destination,
            Timestamp::new(parcel.created, parcel.number),
        )
        .block_crc(Crc::None)
        .block(block_type::PREVIOUS_NODE, 0, &host.config.node.to_cbor())
        .build(&parcel.payload());
        let point = match parcel.flow.mode {
            Mode::OneHop => Point::OneHop(Some(&peer)),
            _ => Point::EndToEnd,
        };
        let process = host.process.as_ref().filter(|process| process.ready);
        let verdict = process.map(|process| {
            process
                .plane
                .protect(point, &mut bundle, host.now(self.now).dtn)
        });
        let (sai, generation) = match verdict {
            Some(Ok(Verdict::Protected {
                sai, generation, ..
            })) => (sai, generation),
            Some(Ok(other)) => {
                return Err(self.violation("clear", format_args!("a covered bundle is {other:?}")));
            }
            Some(Err(refusal)) if !refusal.may_succeed_later() => {
                return Err(self.violation(
                    "loss",
                    format_args!("{from:?} refuses to send a bundle: {refusal}"),
                ));
            }
            _ => {
                let held = &mut self.desks[from].held;
                held.drain(..held.len().saturating_sub(MAX_HELD - 1));
                held.push_back(parcel);
                return Ok(false);
            }
        };

        let sa = process.and_then(|process| process.installed.get(&sai));
        let key = sa
            .and_then(|sa| sa.tx.as_ref())
            .map(|tx| &tx.key)
            .filter(|key| key.generation == generation);
        let (Some(sa), Some(key)) = (sa, key) else {
            return Err(self.violation(
                "nonce",
                format_args!("{from:?} sends under a withdrawn key of {sai}"),
            ));
        };
        let blocks = self
            .nonces
            .bundle(&bundle, key)
            .map_err(|why| self.violation("nonce", why))?;
        let conceals = sa.terms.protection.algorithm.service() == Service::Confidentiality;
        let legible = bundle
            .windows(Flow::PAYLOAD_LEN)
            .any(|window| window == parcel.payload());
        if blocks == 0 || conceals && legible {
            return Err(self.violation(
                "clear",
                format_args!("bundle {} left unprotected", parcel.number),
            ));
        }
        let packet = Packet {
            to: from.other(),
            cargo: Cargo::Bundle(self.ledger.bundles.len()),
            bytes: bundle.into_vec(),
            intact: true,
        };
        self.ledger.bundles.push(Sealed {
            parcel,
            at: self.now,
            sai: sa.peer_sai.clone(),
            generation,
            validity: sa.terms.validity,
            settled: false,
        });
        let fate = self.link.send(self.now, &self.weather, packet);
        self.note(
            Some(from),
            format_args!(
                "sends bundle {} under {sai}, generation {}{fate}",
                parcel.number, generation.0
            ),
        );
        Ok(true)
    }

    /// The first intact copy of a bundle must be accepted on arrival: with make before break,
    /// its key is there before it is sent.
    pub(super) fn accept(
        &mut self,
        to: Side,
        entry: usize,
        bytes: Vec<u8>,
        intact: bool,
    ) -> Checked {
        let (host, sealed) = (&self.hosts[to], &self.ledger.bundles[entry]);
        let (Some(process), parcel) = (&host.process, sealed.parcel) else {
            return Ok(());
        };
        let point = match parcel.flow.mode {
            Mode::OneHop => Point::OneHop(None),
            _ => Point::EndToEnd,
        };
        let mut bundle = Buffer::from(bytes);
        let verdict = process
            .plane
            .accept(point, &mut bundle, host.now(self.now).dtn);
        let accepted = matches!(verdict, Ok(Verdict::Accepted { .. }));
        let payload = Bundle::parse(&bundle).map(|bundle| bundle.payload() == parcel.payload());
        // One hop protects the Previous Node block, and not the payload.
        if accepted && payload != Ok(true) && (intact || parcel.flow.mode == Mode::EndToEnd) {
            return Err(self.violation(
                "clear",
                format_args!("bundle {} was accepted altered", parcel.number),
            ));
        }

        let first = !sealed.settled && (accepted || intact);
        let mut excuse = "";
        if first && !accepted {
            let held = process
                .installed
                .get(&sealed.sai)
                .map_or(&[][..], |sa| &sa.rx);
            let displaced = held.len() >= MAX_GENERATIONS
                && held.iter().all(|key| key.generation > sealed.generation);
            let excused = self.ledger.excuse(to, sealed, self.now, host);
            let excused = excused
                .or(displaced.then_some("more rekeys overtook it than an SA holds generations"));
            excuse = excused.ok_or_else(|| {
                let (number, sai, generation) = (parcel.number, &sealed.sai, sealed.generation.0);
                self.violation("loss", format_args!("{to:?} refuses bundle {number} under {sai}, generation {generation}: {verdict:?}"))
            })?;
        }
        if accepted {
            self.ledger.accepted(to, entry);
        }
        self.ledger.bundles[entry].settled |= first;
        self.report.delivered += u64::from(first && accepted);
        self.report.excused += u64::from(first && !accepted);
        let (number, damaged) = (parcel.number, if intact { "" } else { " (damaged)" });
        match verdict {
            Err(refusal) => self.note(
                Some(to),
                format_args!("refuses bundle {number}{damaged}: {refusal}. {excuse}"),
            ),
            Ok(_) if accepted => {
                self.note(Some(to), format_args!("accepts bundle {number}{damaged}"))
            }
            Ok(other) => self.note(
                Some(to),
                format_args!("finds bundle {number}{damaged} {other:?}"),
            ),
        }
        Ok(())
    }

    /// No bundle may still wait that an SA could carry.
    pub(super) fn nothing_stranded(&self) -> Checked {
        for side in Side::BOTH {
            for Parcel {
                flow,
                created,
                number,
            } in &self.desks[side].held
            {
                let [local, remote] = self.ends(side, *flow);
                let mut sas = self
                    .sas(side)
                    .filter(|sa| sa.tx.is_some())
                    .map(|sa| &sa.terms);
                let carried = sas.any(|terms| {
                    (terms.mode == flow.mode
                        && terms.local.matches(&local)
                        && terms.remote.matches(&remote))
                        && terms.validity.is_none_or(|valid| {
                            flow.mode == Mode::EndToEnd && valid.contains(*created)
                        })
                });
                if carried {
                    return Err(self
                        .violation("loss", format_args!("{side:?} still holds bundle {number}")));
                }
            }
        }
        Ok(())
    }
}
