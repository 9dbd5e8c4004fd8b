//! The security source: from a bundle's demands to its security blocks.

use smallvec::SmallVec;

use super::associations::{Association, Flow};
use super::keys::SendKey;
use super::policies::{Demand, Demands, Targets};
use super::{Evidence, Job, PAYLOAD, Point, Verdict};
use crate::algorithm::GCM_CONTEXT;
use crate::bundle::{Editor, Header, Scratch};
use crate::security::{SecurityBlocks, Signer, shortest, split_bib};
use crate::{Block, Buffer, Bundle, Feedback, Refusal, Scope, Service, Usage, block_type};

/// A demand, with the key that will meet it.
struct Step<'a> {
    /// The place of its demand in the bundle's list.
    demand: usize,
    service: Service,
    targets: Targets,
    flow: &'a Flow,
    sa: &'a Association,
    key: &'a SendKey,
}

impl Step<'_> {
    fn encrypts(&self, number: u64) -> bool {
        self.service == Service::Confidentiality && self.targets.contains(&number)
    }
}

/// A bundle being edited, with the memory for it.
struct Work<'a, 's> {
    editor: &'a mut Editor<'s>,
    bundle: &'a mut [u8],
    input: &'a mut Vec<u8>,
    output: &'a mut Vec<u8>,
}

impl<'a> Job<'a> {
    #[inline]
    pub(super) fn protect(
        &self,
        buffer: &mut Buffer,
        scratch: &mut Scratch,
        mut evidence: Option<&mut Evidence>,
    ) -> Result<Verdict, Refusal> {
        let policies = &self.tables.policies;
        let mut demands = Demands::new();
        policies.demands(self.point, self.ends, &mut demands);
        if self.point == Point::OneHop(None) && policies.has_one_hop(self.ends) {
            return Err(Refusal::UnknownNextHop);
        }
        if demands.is_empty() {
            return self.uncovered();
        }
        if let Some(evidence) = &mut evidence {
            self.discount(&mut demands, (buffer, scratch), evidence);
            if demands.is_empty() {
                return Ok(Verdict::Uncovered);
            }
        }
        let (input, output) = (&mut scratch.input, &mut scratch.output);
        let mut editor = Editor::new(buffer, self.layout, &mut scratch.store);
        let mut steps = SmallVec::<[Step<'_>; 2]>::new();
        self.plan(&demands, &editor, buffer, &mut steps)?;
        let Some(main) = steps
            .iter()
            .rfind(|step| step.targets.contains(&PAYLOAD))
            .or(steps.first())
        else {
            return Ok(Verdict::Exported);
        };
        let verdict = Verdict::Protected {
            peer: main.flow.terms.peer.clone(),
            sai: main.sa.local_sai.clone(),
            generation: main.key.generation,
        };
        self.apply(
            &mut steps,
            &mut Work {
                editor: &mut editor,
                bundle: buffer,
                input,
                output,
            },
        )?;
        editor.commit(buffer, output);
        if let Some(evidence) = evidence {
            for step in &steps {
                let (demand, protection) = (&demands[step.demand], &step.flow.terms.protection);
                for block_type in demand.block_types() {
                    evidence.note(self.place(), demand, protection, block_type);
                }
            }
        }
        Ok(verdict)
    }

    /// Finds each demand's targets and key. Steps come in the order to run them: integrity first
    /// (RFC 9172 section 3.9), and the payload's encryption last.
    #[inline]
    fn plan(
        &self,
        demands: &[Demand<'_>],
        editor: &Editor<'_>,
        bundle: &[u8],
        steps: &mut SmallVec<[Step<'a>; 2]>,
    ) -> Result<(), Refusal> {
        let mut waiting = None;
        let demands = demands.iter().enumerate();
        for (place, demand) in demands.filter(|(_, demand)| !demand.policy.exported) {
            demand.check(self.layout)?;
            let targets = demand.targets(editor);
            if targets.is_empty() {
                continue;
            }
            check_free(editor, bundle, demand.service, &targets)?;
            // Going on past a missing SA asks for all of them in one round trip.
            match self.select(demand) {
                Ok((flow, sa, key)) => steps.push(Step {
                    demand: place,
                    service: demand.service,
                    targets,
                    flow,
                    sa,
                    key,
                }),
                Err(refusal) => waiting = waiting.or(Some(refusal)),
            }
        }
        if steps.len() > 1 {
            steps.sort_by_key(|step| (step.service, step.encrypts(PAYLOAD)));
        }
        waiting.map_or(Ok(()), Err)
    }

    #[inline]
    pub(super) fn select(
        &self,
        demand: &Demand<'_>,
    ) -> Result<(&'a Flow, &'a Association, &'a SendKey), Refusal> {
        let time = self.binding_time().or(self.now);
        let mut best: Option<(&Flow, &Association, &SendKey)> = None;
        let mut has_intervals = false;
        self.tables.sas.visit_flows(demand, self.ends, |flow| {
            has_intervals |= flow.has_intervals();
            let sendable = flow
                .valid_at(time)
                .find_map(|sa| Some((sa, sa.keys.tx.as_ref()?)));
            if let Some((sa, key)) = sendable
                && best.is_none_or(|(_, held, _)| sa.rank() > held.rank())
            {
                best = Some((flow, sa, key));
            }
        });
        if let Some(best) = best {
            return Ok(best);
        }
        let peer = demand.peer.clone();
        if time.is_none() && has_intervals {
            return Err(Refusal::NoClock(peer));
        }
        self.plane.feedback.push(Feedback::NeedSa {
            peer: peer.clone(),
            policy: demand.policy.name.clone(),
            local: self.ends.local.clone(),
            remote: self.ends.remote.clone(),
            time,
        });
        Err(Refusal::NoSa(peer))
    }

    #[inline]
    fn apply(&self, steps: &mut [Step<'_>], work: &mut Work<'_, '_>) -> Result<(), Refusal> {
        let (signing, encrypting) =
            steps.split_at_mut(steps.partition_point(|s| s.service == Service::Integrity));
        for step in signing.iter() {
            // A BIB is encrypted whole, and one that authenticates its own header cannot be split
            // later. So targets that will be encrypted, here or for a hop, get a BIB apart.
            let is_encrypted = |target: &u64| encrypting.iter().any(|step| step.encrypts(*target));
            let (hidden, open): (Targets, Targets) =
                step.targets.iter().copied().partition(is_encrypted);
            let apart = self.point == Point::EndToEnd && self.tables.policies.encrypts_hops;
            self.add_blocks(step, &open, apart, work)?;
            self.add_blocks(step, &hidden, false, work)?;
        }
        if work.editor.has_type(block_type::BIB) {
            add_bib_targets(encrypting, work)?;
        }
        for step in encrypting.iter() {
            if let Scope::Cose(scope) = &step.flow.terms.protection.scope
                && scope
                    .blocks_with_data()
                    .any(|number| encrypting.iter().any(|step| step.encrypts(number)))
            {
                return Err(Refusal::Conflict(
                    "the AAD scope takes the data of a block that is being encrypted",
                ));
            }
            // A context 2 BCB has one IV, which must not serve two targets.
            let apart = step.flow.terms.protection.algorithm.context() == GCM_CONTEXT;
            self.add_blocks(step, &step.targets, apart, work)?;
        }
        Ok(())
    }

    /// Adds one security block over `targets`, or one over each if `apart`.
    #[inline]
    fn add_blocks(
        &self,
        step: &Step<'_>,
        targets: &[u64],
        apart: bool,
        work: &mut Work<'_, '_>,
    ) -> Result<(), Refusal> {
        if targets.is_empty() {
            return Ok(());
        }
        let mut counter = self.reserve(step, targets, work)?;
        let generation = step.key.generation.0.to_be_bytes();
        let signer = Signer {
            protection: &step.flow.terms.protection,
            key: &step.key.scheduled,
            source: &self.plane.source,
            key_id: shortest(&generation),
            kid_context: Some(step.sa.peer_sai.as_bytes()),
        };
        for group in targets.chunks(if apart { 1 } else { targets.len() }) {
            if work.editor.slots().len() >= Bundle::MAX_BLOCKS {
                return Err(Refusal::Conflict(
                    "the bundle would have more than 128 blocks",
                ));
            }
            let (block_type, flags) = match step.service {
                Service::Integrity => (block_type::BIB, 0),
                // RFC 9172 section 3.8: every fragment must show that its payload is ciphertext.
                Service::Confidentiality if group.contains(&PAYLOAD) => {
                    (block_type::BCB, Block::REPLICATE)
                }
                Service::Confidentiality => (block_type::BCB, 0),
            };
            let header = Header::new(block_type, work.editor.free_number(), flags);
            signer.add_block(
                (work.editor, work.bundle),
                (work.input, work.output),
                header,
                group,
                counter,
            )?;
            counter += group.len() as u64;
        }
        Ok(())
    }

    /// Takes a counter for each target, and returns the first.
    #[inline]
    fn reserve(
        &self,
        step: &Step<'_>,
        targets: &[u64],
        work: &Work<'_, '_>,
    ) -> Result<u64, Refusal> {
        let bytes = targets
            .iter()
            .map(|&target| work.editor.target_data(work.bundle, target).len() as u64)
            .sum();
        let (first, report) = step.key.meter.reserve(Usage {
            operations: targets.len() as u64,
            bytes,
        });
        if let Some(usage) = report {
            let (sai, generation) = (step.sa.local_sai.clone(), step.key.generation);
            self.plane.feedback.push(Feedback::Used {
                sai,
                generation,
                usage,
            });
        }
        first.ok_or_else(|| Refusal::KeyExhausted(step.flow.terms.peer.clone()))
    }
}

/// Refuses to add `service` where the bundle's security blocks forbid it (RFC 9172 sections 3.2, 3.9).
#[inline]
fn check_free(
    editor: &Editor<'_>,
    bundle: &[u8],
    service: Service,
    targets: &[u64],
) -> Result<(), Refusal> {
    if !editor.has_type(block_type::BIB) && !editor.has_type(block_type::BCB) {
        return Ok(());
    }
    let (mut bcbs, mut bibs) = (SecurityBlocks::default(), SecurityBlocks::default());
    bcbs.read_bcbs(editor, bundle)?;
    bibs.read_bibs(editor, bundle, |number| bcbs.covers(number))?;
    targets
        .iter()
        .try_for_each(|&target| match (service, bcbs.covers(target)) {
            (Service::Confidentiality, true) => {
                Err(Refusal::Conflict("a block to encrypt is encrypted already"))
            }
            (Service::Integrity, true) => {
                Err(Refusal::Conflict("an encrypted block cannot take a BIB"))
            }
            (Service::Integrity, false) if bibs.covers(target) => {
                Err(Refusal::Conflict("a block to sign has a BIB already"))
            }
            _ => Ok(()),
        })
}

/// Has each BIB encrypted along with its targets (RFC 9172 section 3.9).
fn add_bib_targets(steps: &mut [Step<'_>], work: &mut Work<'_, '_>) -> Result<(), Refusal> {
    let bibs: SmallVec<[(Header, Targets); 2]> = {
        let (mut bcbs, mut bibs) = (SecurityBlocks::default(), SecurityBlocks::default());
        bcbs.read_bcbs(work.editor, work.bundle)?;
        bibs.read_bibs(work.editor, work.bundle, |number| bcbs.covers(number))?;
        bibs.blocks
            .iter()
            .map(|found| (found.header, found.block.targets().into()))
            .collect()
    };
    for (header, targets) in bibs {
        let shares = |step: &Step<'_>| targets.iter().any(|&target| step.encrypts(target));
        let Some(place) = steps.iter().position(shares) else {
            continue;
        };
        let is_encrypted = |target: u64| steps.iter().any(|step| step.encrypts(target));
        let number = match targets.iter().copied().all(is_encrypted) {
            true => header.number,
            false => split_bib(work.editor, work.bundle, header, is_encrypted)?,
        };
        steps[place].targets.insert(0, number);
    }
    Ok(())
}
