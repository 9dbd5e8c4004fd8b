//! A third party that is given every key that a node sends under. It tells from a bundle's bytes
//! alone which SAs protect it, and whether they are all that the node's policy demands.

use std::mem;

use bp_safe_bpsec::{
    Buffer, Bundle, DataPlane, DtnTime, Key, Mode, NodeId, Peers, Point, Policy, Sa, Sai, Terms,
    Verdict, block_type,
};

use super::Finding;

/// An SA under which a bundle has left.
pub(in crate::sim) struct Seal {
    /// The sender's identifier of the SA, and the receiver's.
    pub(in crate::sim) sais: [Sai; 2],
    pub(in crate::sim) key: Key,
    /// As the receiver sees them.
    pub(in crate::sim) terms: Terms,
}

#[derive(Default)]
pub(in crate::sim) struct Witness {
    /// A mirror image of an SA for each key that the node has sent under. After a backup is
    /// restored, two keys may have the same SAI and generation.
    sas: Vec<Sa>,
}

impl Witness {
    pub(in crate::sim) fn learn(&mut self, sender: &NodeId, sa: &Sa) {
        let Some(tx) = sa.tx.as_ref().filter(|_| !sa.exported) else {
            return;
        };
        if self.sas.iter().rev().any(|it| it.rx.contains(&tx.key)) {
            return;
        }
        let mut terms = sa.terms.clone();
        mem::swap(&mut terms.local, &mut terms.remote);
        let (ours, theirs) = (sa.peer_sai.clone(), sa.local_sai.clone());
        let rx = vec![tx.key.clone()];
        (self.sas).push(Sa::new(sender.clone(), "", ours, theirs, terms, None, rx));
    }

    /// The SA of each mode that meets `policies`, which cover the bundle at its sender, and
    /// whether the bundle has more protection than that.
    pub(in crate::sim) fn examine(
        &self,
        [sender, receiver]: [&NodeId; 2],
        policies: &[&Policy],
        bundle: &[u8],
        now: Option<DtnTime>,
    ) -> Finding<(Vec<Seal>, bool)> {
        let mirrored = policies.iter().map(|&policy| {
            let mut policy = policy.clone();
            mem::swap(&mut policy.local, &mut policy.remote);
            policy
        });
        let plane = DataPlane::new(receiver.clone());
        plane.set_policies(vec![(Peers::Node(sender.clone()), mirrored.collect())]);

        let (mut bundle, mut seals) = (Buffer::from(bundle.to_vec()), Vec::new());
        for (mode, point) in [
            (Mode::OneHop, Point::OneHop(Some(sender))),
            (Mode::EndToEnd, Point::EndToEnd),
        ] {
            let policies = policies.iter().filter(|policy| policy.mode == mode);
            let Some(policy) = policies.clone().next() else {
                continue;
            };
            let is_candidate = |sa: &&Sa| {
                let mut policies = policies.clone();
                sa.terms.mode == mode
                    && policies.any(|it| it.protect.contains(&sa.terms.protection))
            };
            let opens = |sa: &&Sa| {
                // The sender's data plane has taken the same terms and keys.
                let _ = plane.install(Sa::clone(sa));
                let verdict = plane.accept(point, &mut bundle, now);
                plane.retire(&sa.local_sai);
                matches!(verdict, Ok(Verdict::Accepted { .. }))
            };
            let sa = self.sas.iter().rev().filter(is_candidate).find(opens);
            let sa = sa.ok_or_else(|| format!("no key meets the policy {:?}", policy.name))?;
            seals.push(Seal {
                sais: [sa.peer_sai.clone(), sa.local_sai.clone()],
                key: sa.rx[0].clone(),
                terms: sa.terms.clone(),
            });
        }
        let has =
            |kind| Bundle::parse(&bundle).is_ok_and(|view| view.block_of_type(kind).is_some());
        Ok((seals, has(block_type::BIB) || has(block_type::BCB)))
    }
}
