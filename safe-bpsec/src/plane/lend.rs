//! Key look-up, for an agent that makes and checks end-to-end security blocks itself.
//!
//! The data plane still chooses the policy and the SA, counts each key's use, and records replays.
//! The agent draws random IVs, so it needs no share of a key's IV counter.

use std::sync::atomic::Ordering;

use bp_safe_crypto::{HashAlg, Secret};

use super::associations::Association;
use super::policies::{Demand, Demands, Targets};
use super::replay::Mark;
use super::search::{MAX_TRIALS, most_trials};
use super::{DataPlane, Job, PAYLOAD, Point};
use crate::bundle::{BEGIN, END, Editor, Header, Layout, Scratch};
use crate::security::ScheduledKey;
use crate::{
    Algorithm, Bundle, Crc, DtnTime, Feedback, Generation, Protection, Refusal, Sai, Scope,
    Service, Usage,
};

/// Where the parts of a [`Ticket`] start, after the four bytes of its generation.
const IS_PAYLOAD: usize = 4;
const SALT: usize = 5;
const SAI_LEN: usize = 21;
const SAI: usize = 22;

/// Names a receiving key and what it was lent for. It holds no secret.
pub type Ticket = [u8; SAI + Sai::MAX_LEN];

/// A bundle without the data of its blocks.
#[derive(Clone, Debug)]
pub struct Outline {
    layout: Layout,
    /// An encoded bundle in which every canonical block is empty.
    bytes: Vec<u8>,
    /// The number of each block, and the length of its data.
    lengths: Vec<(u64, u64)>,
}

impl Outline {
    /// Reads an encoded primary block, and the type, number and length of each other block.
    pub fn new(primary: &[u8], blocks: &[[u64; 3]]) -> Result<Self, Refusal> {
        let mut blocks = blocks.to_vec();
        blocks.sort_by_key(|&[_, number, _]| number == PAYLOAD);
        let mut bytes = [&[BEGIN], primary].concat();
        for &[block_type, number, _] in &blocks {
            Header::new(block_type, number, 0).write_block(&mut bytes, Crc::None, &[]);
        }
        bytes.push(END);
        let layout = Layout::parse(&bytes)?;
        if layout.primary_span.range().len() != primary.len() {
            return Err(Refusal::Conflict("bytes follow the primary block"));
        }
        let lengths = blocks.iter().map(|&[_, number, len]| (number, len));
        let lengths = lengths.chain([(0, primary.len() as u64)]).collect();
        Ok(Self {
            layout,
            bytes,
            lengths,
        })
    }

    /// The bundle, with empty blocks.
    pub fn bundle(&self) -> Result<Bundle<'_>, Refusal> {
        Ok(Bundle::parse(&self.bytes)?)
    }

    fn len(&self, number: u64) -> u64 {
        let found = self.lengths.iter().find(|(it, _)| *it == number);
        found.map_or(0, |(_, len)| *len)
    }
}

/// A key, and the one security operation that it may be used for.
#[derive(Debug)]
pub struct LentKey {
    /// The number of the block to protect.
    pub target: u64,
    /// An algorithm of RFC 9173.
    pub algorithm: Algorithm,
    /// The scope flags.
    pub scope: u8,
    /// The key's generation.
    pub generation: Generation,
    /// The key itself.
    pub key: Secret,
    /// For [`DataPlane::settle`].
    pub ticket: Ticket,
}

#[doc(hidden)]
impl DataPlane {
    /// The keys for the end-to-end operations that policy demands on a bundle, target by target.
    ///
    /// Outbound each target has one key, whose use this counts. Inbound it has all that may verify
    /// it, newest first.
    pub fn lend(
        &self,
        outline: &Outline,
        is_outbound: bool,
        now: Option<DtnTime>,
    ) -> Result<Vec<LentKey>, Refusal> {
        let (tables, point) = (&*self.read(), Point::EndToEnd);
        let job = Job::new(self, tables, &outline.layout, (point, is_outbound), now);
        let mut demands = Demands::new();
        tables.policies.demands(point, job.ends, &mut demands);
        if tables.policies.has_one_hop(job.ends) {
            return Err(Refusal::Conflict(
                "a one-hop policy covers the bundle, and key look-up is end to end only",
            ));
        } else if demands.is_empty() {
            return job.uncovered().map(|_| Vec::new());
        }
        let (mut keys, mut waiting) = (Vec::new(), None);
        for (demand, targets) in demands.iter().zip(targets(&demands, outline)?) {
            for target in targets {
                let operation = Operation {
                    job: &job,
                    outline,
                    demand,
                    target,
                };
                // Going on past a missing SA asks for all of them in one round trip.
                let outcome = match is_outbound {
                    true => operation.sending_key().map(|key| keys.push(key)),
                    false => operation.receiving_keys(&mut keys),
                };
                waiting = waiting.or(outcome.err());
            }
        }
        waiting.map_or(Ok(keys), Err)
    }

    /// Takes the outcome of an inbound operation: the tag that verified under the key of `ticket`,
    /// or none if no key verified it. Refuses a payload that has verified before.
    pub fn settle(&self, ticket: &Ticket, tag: Option<&[u8]>) -> Result<(), Refusal> {
        let generation = Generation(u32::from_be_bytes(std::array::from_fn(|at| ticket[at])));
        let tables = self.read();
        let sai = ticket[SAI..].get(..ticket[SAI_LEN].into());
        let found = sai.and_then(|sai| tables.sas.get(sai));
        let (flow, sa) = found.ok_or(Refusal::ExpiredKey)?;
        let Some(tag) = tag else {
            let peer = flow.terms.peer.clone();
            self.feedback.push(Feedback::UnknownKey { peer });
            return Ok(());
        };
        let key = sa.keys.rx(generation).ok_or(Refusal::ExpiredKey)?;
        if !key.has_verified.swap(true, Ordering::Relaxed) {
            let sai = sa.local_sai.clone();
            self.feedback.push(Feedback::Verified { sai, generation });
        }
        // If another block's tag were recorded, a copy with a damaged payload would shadow the good one.
        let mark = (ticket[IS_PAYLOAD] != 0).then(|| {
            let digest = HashAlg::Sha256.digest(&[&ticket[SALT..SAI_LEN], tag]);
            Mark::Fingerprint(u64::from_be_bytes(std::array::from_fn(|at| digest[at])))
        });
        key.admit(mark, 0).then_some(()).ok_or(Refusal::Replay)
    }
}

/// The blocks on which each of `demands` is made.
fn targets(demands: &[Demand<'_>], outline: &Outline) -> Result<Vec<Targets>, Refusal> {
    let mut all: Vec<Targets> = Vec::new();
    for demand in demands {
        if demand.policy.exported {
            return Err(Refusal::Conflict(
                "the bundle's policy has its keys exported to a file; remove `exported` to look them up",
            ));
        }
        demand.check(&outline.layout)?;
        let targets = Scratch::with(|scratch| {
            let editor = Editor::new(&outline.bytes, &outline.layout, &mut scratch.store);
            demand.targets(&editor)
        });
        // The BIB would have to be encrypted too, and has no number yet.
        if all.iter().flatten().any(|it| targets.contains(it)) {
            return Err(Refusal::Conflict(
                "key look-up cannot both sign and encrypt one block; encryption alone authenticates it",
            ));
        }
        all.push(targets);
    }
    Ok(all)
}

/// One service on one block.
struct Operation<'a> {
    job: &'a Job<'a>,
    outline: &'a Outline,
    demand: &'a Demand<'a>,
    target: u64,
}

impl Operation<'_> {
    fn sending_key(&self) -> Result<LentKey, Refusal> {
        let (flow, sa, key) = self.job.select(self.demand)?;
        let generation = key.generation;
        let mut lent = self.lent(&flow.terms.protection, sa, generation, &key.scheduled)?;
        // It then names no SA, and cannot be mistaken for the ticket of a receiving key.
        lent.ticket.fill(u8::MAX);
        let (granted, report) = key.meter.reserve(Usage {
            operations: 1,
            bytes: self.outline.len(self.target),
        });
        if let Some(usage) = report {
            self.job.plane.feedback.push(Feedback::Used {
                sai: sa.local_sai.clone(),
                generation,
                usage,
            });
        }
        granted
            .map(|_| lent)
            .ok_or_else(|| Refusal::KeyExhausted(self.demand.peer.clone()))
    }

    fn receiving_keys(&self, keys: &mut Vec<LentKey>) -> Result<(), Refusal> {
        let (job, mut sas) = (self.job, Vec::new());
        job.tables.sas.visit_flows(self.demand, job.ends, |flow| {
            let add = |sa| sas.push((&flow.terms.protection, sa));
            match job.binding_time() {
                Some(time) => flow.valid_at(Some(time)).take(MAX_TRIALS).for_each(add),
                None => flow.around(job.now).take(MAX_TRIALS).for_each(add),
            }
        });
        // The newest key of each SA, then the one before it, and so on.
        let ages = 0..sas
            .iter()
            .map(|(_, sa)| sa.keys.rx.len())
            .max()
            .unwrap_or(0);
        let candidates = ages.flat_map(|age| {
            sas.iter().filter_map(move |&(protection, sa)| {
                let key = sa.keys.rx.get(age)?;
                Some(self.lent(protection, sa, key.generation, &key.scheduled))
            })
        });
        let (before, mut unusable) = (keys.len(), None);
        let usable = candidates.filter_map(|lent| lent.map_err(|why| unusable = Some(why)).ok());
        let len = self.outline.len(self.target);
        keys.extend(usable.take(most_trials(len.try_into().unwrap_or(usize::MAX))));
        if keys.len() > before {
            return Ok(());
        }
        Err(unusable.unwrap_or_else(|| {
            let peer = self.demand.peer.clone();
            (job.plane.feedback).push(Feedback::UnknownKey { peer: peer.clone() });
            Refusal::UnknownKey(peer)
        }))
    }

    fn lent(
        &self,
        protection: &Protection,
        sa: &Association,
        generation: Generation,
        key: &ScheduledKey,
    ) -> Result<LentKey, Refusal> {
        let Scope::Flags(scope) = protection.scope else {
            return Err(Refusal::Conflict(
                "the SA is for the COSE context, and key look-up is not; set `contexts = [1, 2]`",
            ));
        };
        let (mut ticket, sai) = ([0; size_of::<Ticket>()], sa.local_sai.as_bytes());
        ticket[..IS_PAYLOAD].copy_from_slice(&generation.0.to_be_bytes());
        ticket[IS_PAYLOAD] = u8::from(self.target == PAYLOAD);
        // Two bundles with equal payloads have equal MACs under such a scope.
        if self.demand.service == Service::Integrity && !protection.scope.binds_primary() {
            let primary = &self.outline.bytes[self.outline.layout.primary_span.range()];
            let digest = HashAlg::Sha256.digest(&[primary]);
            ticket[SALT..SAI_LEN].copy_from_slice(&digest[..SAI_LEN - SALT]);
        }
        ticket[SAI_LEN] = sai.len() as u8;
        ticket[SAI..][..sai.len()].copy_from_slice(sai);
        Ok(LentKey {
            target: self.target,
            algorithm: protection.algorithm,
            scope,
            generation,
            key: key.secret().clone(),
            ticket,
        })
    }
}
