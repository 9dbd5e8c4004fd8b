//! The acceptance of one bundle: every demand is verified, and only then is the bundle changed.

use bp_safe_crypto::HashAlg;
use smallvec::SmallVec;

use super::associations::Association;
use super::keys::ReceiveKey;
use super::policies::{Demand, Demands, Targets};
use super::replay::Mark;
use super::search::Match;
use super::{Evidence, Job, PAYLOAD, Point, Verdict};
use crate::algorithm::COSE_CONTEXT;
use crate::bundle::{Editor, Scratch};
use crate::security::{Operation, ParsedBlock, SecurityBlocks, remove_operations};
use crate::{Block, Buffer, Crc, Refusal, Service, block_type};

/// The most operations that no policy demands which may fail to decrypt before the rest are left.
const MAX_SPARE_FAILURES: usize = 8;

const IONS_BIB: Refusal = Refusal::Unsupported("ION's own form of BIB");

/// An operation that has verified.
struct Verified<'a> {
    /// The numbers of the security block and of its target.
    block: u64,
    target: u64,
    /// Whether the security block has no other target.
    is_alone: bool,
    /// Whether the context had the target's CRC removed.
    lost_crc: bool,
    len: usize,
    demand: &'a Demand<'a>,
    sa: &'a Association,
    key: &'a ReceiveKey,
    /// Stands for the bundle, as far as this operation authenticates it.
    mark: Mark,
}

/// The acceptance of one bundle under one set of demands.
struct Acceptance<'a, 's> {
    job: &'a Job<'a>,
    demands: &'a [Demand<'a>],
    editor: Editor<'s>,
    done: SmallVec<[Verified<'a>; 2]>,
    /// The blocks that stay encrypted.
    sealed: Targets,
    /// The blocks that have no place in the accepted bundle.
    discarded: Targets,
}

impl Job<'_> {
    /// Accepts the bundle if it meets all of `demands`, less what `evidence` shows to be met.
    #[inline]
    pub(super) fn meet(
        &self,
        demands: &mut Demands<'_>,
        buffer: &mut Buffer,
        scratch: &mut Scratch,
        mut evidence: Option<&mut Evidence>,
    ) -> Result<Verdict, Refusal> {
        if let Some(evidence) = &mut evidence {
            self.discount(demands, (buffer, scratch), evidence);
            if demands.is_empty() {
                return Ok(Verdict::Uncovered);
            }
        }
        let demands = &demands[..];
        if demands.iter().all(|demand| demand.policy.exported) {
            return Ok(Verdict::Exported);
        }
        demands
            .iter()
            .filter(|demand| !demand.policy.exported)
            .try_for_each(|demand| demand.check(self.layout))?;
        let (input, output) = (&mut scratch.input, &mut scratch.output);
        let mut acceptance = Acceptance {
            job: self,
            demands,
            editor: Editor::new(buffer, self.layout, &mut scratch.store),
            done: SmallVec::new(),
            sealed: Targets::new(),
            discarded: Targets::new(),
        };
        // RFC 9172 section 5.1: BCBs first, then BIBs.
        acceptance.decrypt(buffer, input)?;
        if acceptance.editor.has_type(block_type::BIB)
            || ours(demands, Service::Integrity).next().is_some()
        {
            acceptance.verify(buffer, input)?;
        }
        let Some(verdict) = acceptance.admit(buffer)? else {
            return Ok(Verdict::Exported);
        };
        if let Some(evidence) = evidence {
            acceptance.note(evidence);
        }
        acceptance.strip(buffer);
        acceptance.editor.commit(buffer, output);
        Ok(verdict)
    }
}

/// The demands for `service` that are the data plane's to meet.
#[inline]
fn ours<'a>(demands: &'a [Demand<'a>], service: Service) -> impl Iterator<Item = &'a Demand<'a>> {
    demands
        .iter()
        .filter(move |demand| demand.service == service && !demand.policy.exported)
}

/// The operation in `found` that should meet `demand`.
#[inline]
fn read<'b>(
    found: &ParsedBlock<'b>,
    index: usize,
    demand: &Demand<'_>,
) -> Result<Operation<'b>, Refusal> {
    match demand.peer.contains(found.block.source()) {
        true => Operation::read(found, index),
        false => Err(Refusal::WrongSource),
    }
}

fn fingerprint(parts: &[&[u8]]) -> Mark {
    Mark::Fingerprint(leading(&HashAlg::Sha256.digest(parts)))
}

fn leading(bytes: &[u8]) -> u64 {
    bytes.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

impl<'a> Acceptance<'a, '_> {
    /// Whether the bundle has reached its destination, and no agent will do more BPSec on it.
    #[inline]
    fn is_last_acceptor(&self) -> bool {
        self.job.point == Point::EndToEnd
            && !self.demands.iter().any(|demand| demand.policy.exported)
    }

    #[inline]
    fn record(
        &self,
        bundle: &[u8],
        (found, index): (&ParsedBlock<'_>, usize),
        demand: &'a Demand<'a>,
        operation: &Operation<'_>,
        Match { sa, key, tag }: Match<'a, '_>,
    ) -> Verified<'a> {
        let target = found.block.targets()[index];
        let mark = match operation.counter(key.generation) {
            Some(counter) => Mark::Counter(counter),
            // Two bundles with equal payloads have equal MACs under such a scope.
            None if demand.service == Service::Integrity
                && !operation.protection.scope.binds_primary() =>
            {
                fingerprint(&[tag, self.editor.primary(bundle)])
            }
            None => Mark::Fingerprint(leading(tag)),
        };
        Verified {
            block: found.header.number,
            target,
            is_alone: found.block.targets().len() == 1,
            lost_crc: found.block.context() != COSE_CONTEXT,
            len: self.editor.target_data(bundle, target).len(),
            demand,
            sa,
            key,
            mark,
        }
    }

    #[inline]
    fn decrypt(&mut self, bundle: &[u8], input: &mut Vec<u8>) -> Result<(), Refusal> {
        let mut bcbs = SecurityBlocks::default();
        bcbs.read_bcbs(&self.editor, bundle)?;
        for demand in ours(self.demands, Service::Confidentiality) {
            for &target in demand.targets(&self.editor).iter() {
                let place = bcbs
                    .find(target)
                    .ok_or(Refusal::MissingProtection(demand.service, target))?;
                self.decrypt_one(bundle, input, place, demand)?;
            }
        }
        let operations = bcbs.blocks.iter().map(|found| found.block.targets().len());
        if operations.sum::<usize>() > self.done.len() {
            self.decrypt_rest(bundle, input, &bcbs)?;
        }
        Ok(())
    }

    #[inline]
    fn decrypt_one<'b>(
        &mut self,
        bundle: &'b [u8],
        input: &mut Vec<u8>,
        (found, index): (&ParsedBlock<'b>, usize),
        demand: &'a Demand<'a>,
    ) -> Result<(), Refusal> {
        let target = found.block.targets()[index];
        let operation = read(found, index, demand)?;
        operation.prepare(input, &self.editor, bundle, found.header, target)?;
        let len = self.editor.target_data(bundle, target).len();
        let editor = &mut self.editor;
        let attempt = |key: &_| operation.decrypt(key, input, editor, bundle, target);
        let matched = self.job.search(demand, &operation, len, attempt)?;
        self.done
            .push(self.record(bundle, (found, index), demand, &operation, matched));
        Ok(())
    }

    /// Deals with the operations that no demand names. A BIB is encrypted along with its targets,
    /// and the destination must decrypt every block or discard it (RFC 9172 section 5.1.1).
    fn decrypt_rest<'b>(
        &mut self,
        bundle: &'b [u8],
        input: &mut Vec<u8>,
        bcbs: &SecurityBlocks<'b>,
    ) -> Result<(), Refusal> {
        let is_last = self.is_last_acceptor();
        for found in &bcbs.blocks {
            for (index, &target) in found.block.targets().iter().enumerate() {
                if self.done.iter().any(|done| done.target == target) {
                    continue;
                }
                let is_bib = self
                    .editor
                    .slot(target)
                    .is_some_and(|slot| slot.header.block_type == block_type::BIB);
                let mut outcome = Err(Refusal::Undecryptable);
                if (is_bib || is_last) && self.sealed.len() < MAX_SPARE_FAILURES {
                    for demand in ours(self.demands, Service::Confidentiality) {
                        outcome = outcome
                            .or_else(|_| self.decrypt_one(bundle, input, (found, index), demand));
                    }
                }
                match outcome {
                    Ok(()) => {}
                    // All operations of one block have one source, so this one is damaged.
                    Err(refusal)
                        if is_bib
                            && self
                                .done
                                .iter()
                                .any(|done| done.block == found.header.number) =>
                    {
                        return Err(refusal);
                    }
                    Err(_) if is_last && target == PAYLOAD => return Err(Refusal::Undecryptable),
                    Err(_) => self.sealed.push(target),
                }
            }
        }
        if is_last {
            self.discarded = self.sealed.clone();
        }
        Ok(())
    }

    #[inline]
    fn verify(&mut self, bundle: &[u8], input: &mut Vec<u8>) -> Result<(), Refusal> {
        let mut bibs = SecurityBlocks::default();
        bibs.read_bibs(&self.editor, bundle, |number| self.sealed.contains(&number))?;
        for demand in ours(self.demands, Service::Integrity) {
            for &target in demand.targets(&self.editor).iter() {
                let Some((found, index)) = bibs.find(target) else {
                    let unreadable = bibs.unreadable.first().map(|(_, reason)| reason.clone());
                    return Err(
                        unreadable.unwrap_or(Refusal::MissingProtection(demand.service, target))
                    );
                };
                if self.sealed.contains(&target) {
                    return Err(Refusal::Conflict(
                        "a BIB cannot be checked while its target is encrypted",
                    ));
                }
                let operation = read(found, index, demand)?;
                operation.prepare(input, &self.editor, bundle, found.header, target)?;
                let data = self.editor.target_data(bundle, target);
                let mut is_ions = false;
                let matched = self.job.search(demand, &operation, data.len(), |key| {
                    operation.verify(key, input, data).or_else(|| {
                        is_ions |=
                            operation.is_ions_mac(key, &self.editor, bundle, found.header, target);
                        None
                    })
                });
                let matched =
                    matched.map_err(|refusal| if is_ions { IONS_BIB } else { refusal })?;
                self.done
                    .push(self.record(bundle, (found, index), demand, &operation, matched));
            }
        }
        // RFC 9171 section 5.6: the flags of a block that cannot be processed decide its fate.
        for (header, reason) in &bibs.unreadable {
            if header.flags & Block::DELETE_BUNDLE_IF_UNPROCESSED != 0 {
                return Err(reason.clone());
            } else if header.flags & Block::DISCARD_IF_UNPROCESSED != 0 {
                self.discarded.push(header.number);
            }
        }
        Ok(())
    }

    /// Records the bundle as seen, unless it has been. None if no operation was ours.
    #[inline]
    fn admit(&self, bundle: &[u8]) -> Result<Option<Verdict>, Refusal> {
        let Some(main) = self
            .done
            .iter()
            .find(|done| done.target == PAYLOAD)
            .or(self.done.first())
        else {
            return Ok(None);
        };
        // A copy that is damaged where this point does not look must not shadow the good one. So
        // if the payload is unchecked, or a later check may yet fail, only an exact copy is a replay.
        let job = self.job;
        let is_rechecked =
            job.point != Point::EndToEnd && job.tables.policies.has_end_to_end(job.ends);
        let mark = if main.target == PAYLOAD && !is_rechecked {
            main.mark
        } else {
            fingerprint(&[bundle])
        };
        if !main.key.admit(Some(mark), main.len) {
            return Err(Refusal::Replay);
        }
        for other in self.done.iter().filter(|done| !std::ptr::eq(*done, main)) {
            other.key.admit(None, other.len);
        }
        let (peer, sai) = (main.demand.peer.clone(), main.sa.local_sai.clone());
        Ok(Some(Verdict::Accepted {
            peer,
            sai,
            generation: main.key.generation,
        }))
    }

    fn note(&self, evidence: &mut Evidence) {
        let type_of = |number| self.editor.slot(number).map(|slot| slot.header.block_type);
        for demand in self.demands {
            let mut done = (self.done.iter()).filter(|done| std::ptr::eq(done.demand, demand));
            let all = done.clone();
            let Some(first) = done.next() else {
                continue;
            };
            for wanted in demand.block_types() {
                let done = all
                    .clone()
                    .find(|done| type_of(done.target) == Some(wanted));
                let sai = done.unwrap_or(first).sa.local_sai.as_bytes();
                if let Some((flow, _)) = self.job.tables.sas.get(sai) {
                    evidence.note(self.job.place(), demand, &flow.terms.protection, wanted);
                }
            }
        }
    }

    /// Removes the accepted operations, and the discarded blocks with the operations on them.
    #[inline]
    fn strip(&mut self, bundle: &[u8]) {
        let Self {
            job,
            editor,
            done,
            discarded,
            ..
        } = self;
        discarded.iter().for_each(|&number| editor.remove(number));
        for entry in &job.layout.blocks {
            let number = entry.header.number;
            let accepted = done.iter().filter(|done| done.block == number);
            if accepted.clone().any(|done| done.is_alone) {
                editor.remove(number);
            } else if matches!(entry.header.block_type, block_type::BIB | block_type::BCB)
                && (accepted.clone().next().is_some() || !discarded.is_empty())
            {
                let is_gone = |target| {
                    discarded.contains(&target)
                        || accepted.clone().any(|done| done.target == target)
                };
                remove_operations(editor, bundle, number, is_gone);
            }
        }
        // RFC 9173 sections 3.8.2 and 4.8.2: a block that travels on gets a CRC again.
        if job.point != Point::EndToEnd && !job.plane.node.contains(job.ends.local) {
            for done in done.iter().filter(|done| done.lost_crc) {
                editor.set_crc(done.target, |crc| {
                    if crc == Crc::None { Crc::Crc32c } else { crc }
                });
            }
        }
    }
}
