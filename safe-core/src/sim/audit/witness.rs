//! A third party that is given every key that a node sends under. It tells from a bundle's bytes
//! alone which SAs protect it, and whether they are all that the node's policy demands.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use bp_safe_bpsec::{
    Buffer, DataPlane, DtnTime, Key, Mode, NodeId, Peers, Point, Policy, Refusal, Sa, Sai, Terms,
    Verdict,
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
    /// The mirror image of every SA that the node has sent under, with the latest generations.
    sas: BTreeMap<Sai, Sa>,
    plane: Option<DataPlane>,
    /// The SAs that `plane` lacks, or has in an older form.
    fresh: BTreeSet<Sai>,
}

impl Witness {
    pub(in crate::sim) fn learn(&mut self, sender: &NodeId, sa: &Sa) {
        let Some(tx) = sa.tx.as_ref().filter(|_| !sa.exported) else {
            return;
        };
        let earlier = self.sas.get(&sa.peer_sai).map_or(&[][..], |it| &it.rx);
        if earlier.contains(&tx.key) {
            return;
        }
        let others = (earlier.iter()).filter(|key| key.generation != tx.key.generation);
        let keys = [&tx.key].into_iter().chain(others).take(Sa::MAX_RX_KEYS);
        let mut terms = sa.terms.clone();
        mem::swap(&mut terms.local, &mut terms.remote);
        let (ours, theirs) = (sa.peer_sai.clone(), sa.local_sai.clone());
        let rx = keys.cloned().collect();
        let mirrored = Sa::new(sender.clone(), "", ours.clone(), theirs, terms, None, rx);
        self.sas.insert(ours.clone(), mirrored);
        self.fresh.insert(ours);
    }

    /// The SA of each mode that meets `policies`, which cover the bundle at its sender.
    pub(in crate::sim) fn examine(
        &mut self,
        [sender, receiver]: [&NodeId; 2],
        policies: &[&Policy],
        bundle: &[u8],
        now: Option<DtnTime>,
    ) -> Finding<Vec<Seal>> {
        let mut seals = self.open([sender, receiver], policies, bundle, now);
        // A bundle may leave twice, after a restart.
        if matches!(seals, Err(Refusal::Replay)) {
            (self.plane, self.fresh) = (None, self.sas.keys().cloned().collect());
            seals = self.open([sender, receiver], policies, bundle, now);
        }
        seals.map_err(|refusal| refusal.to_string())
    }

    fn open(
        &mut self,
        [sender, receiver]: [&NodeId; 2],
        policies: &[&Policy],
        bundle: &[u8],
        now: Option<DtnTime>,
    ) -> Result<Vec<Seal>, Refusal> {
        let plane = (self.plane).get_or_insert_with(|| DataPlane::new(receiver.clone()));
        for sai in mem::take(&mut self.fresh) {
            // The sender's data plane has taken the same terms and keys.
            let _ = plane.install(self.sas[&sai].clone());
        }
        let mirrored = policies.iter().map(|&policy| {
            let mut policy = policy.clone();
            mem::swap(&mut policy.local, &mut policy.remote);
            policy
        });
        plane.set_policies(vec![(Peers::Node(sender.clone()), mirrored.collect())]);

        let (mut bundle, mut seals) = (Buffer::from(bundle.to_vec()), Vec::new());
        for (mode, point) in [
            (Mode::OneHop, Point::OneHop(Some(sender))),
            (Mode::EndToEnd, Point::EndToEnd),
        ] {
            if !policies.iter().any(|policy| policy.mode == mode) {
                continue;
            }
            let Verdict::Accepted {
                sai, generation, ..
            } = plane.accept(point, &mut bundle, now)?
            else {
                return Err(Refusal::Uncovered);
            };
            let sa = &self.sas[&sai];
            let key = sa.rx.iter().find(|key| key.generation == generation);
            seals.push(Seal {
                sais: [sa.peer_sai.clone(), sai],
                key: key.ok_or(Refusal::ExpiredKey)?.clone(),
                terms: sa.terms.clone(),
            });
        }
        Ok(seals)
    }
}
