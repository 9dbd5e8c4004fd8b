//! Subset and intersection (sections 2.3.2 and 2.4.2), extended from items to unions of items.
//!
//! A peer chooses one operand, so both draw on a fixed budget and fail closed when it runs out.

use super::{EidPattern, IpnItem, PatternBudget, PatternError, Ranges, Scheme, Set};

/// How many intervals are compared for equality, or items by their bounds, in the time of a step.
const QUICK_PER_STEP: usize = 4;

impl EidPattern {
    /// Whether `other` matches every EID that `self` does, also where it takes several of its
    /// items to cover one of ours. Gives `false` past [`Self::MAX_STEPS`].
    pub fn is_subset(&self, other: &Self) -> bool {
        self.is_subset_within(other, &mut PatternBudget::unlimited())
    }

    /// The EIDs that both match. If one operand is a subset of the other, it is the result.
    pub fn intersection(&self, other: &Self) -> Result<Self, PatternError> {
        self.intersection_within(other, &mut PatternBudget::unlimited())
    }

    pub(crate) fn is_subset_within(&self, other: &Self, budget: &mut PatternBudget) -> bool {
        let compared = if self.size() == other.size() {
            self.size()
        } else {
            0
        };
        let first_look = (compared + other.0.ipn.len()) / QUICK_PER_STEP + self.0.schemes.len();
        if budget.spend(first_look).is_err() {
            return false;
        }
        if other.0.any || self == other {
            return true;
        }
        let is_listed = |s: &Scheme| *s == Scheme::Code(super::IPN) || other.lists(s);
        if self.0.any || !self.0.schemes.iter().all(is_listed) {
            return false;
        }
        let cover: Vec<&IpnItem> = other.ipn_items().iter().collect();
        let mut items = self.ipn_items().iter();
        budget.run(|budget| items.all(|item| covered(item, 0, &cover, budget) == Ok(true)))
    }

    pub(crate) fn intersection_within(
        &self,
        other: &Self,
        budget: &mut PatternBudget,
    ) -> Result<Self, PatternError> {
        if self.is_subset_within(other, budget) {
            return Ok(self.clone());
        }
        if other.is_subset_within(self, budget) {
            return Ok(other.clone());
        }
        let pairs = self.ipn_items().len() * other.ipn_items().len();
        budget.spend(1 + pairs / QUICK_PER_STEP)?;
        let mut set = Set::default();
        let schemes = self.0.schemes.iter().filter(|scheme| other.lists(scheme));
        set.schemes.extend(schemes.cloned());
        budget.run(|budget| {
            for a in self.ipn_items() {
                for b in other.ipn_items() {
                    if let Some(item) = intersect_items(a, b, budget)? {
                        set.add_ipn(item).map_err(|_| PatternError::TooComplex)?;
                    }
                }
            }
            Ok(set.finish())
        })
    }

    fn lists(&self, scheme: &Scheme) -> bool {
        self.0.schemes.binary_search(scheme).is_ok()
    }
}

fn intersect_items(
    a: &IpnItem,
    b: &IpnItem,
    budget: &mut PatternBudget,
) -> Result<Option<IpnItem>, PatternError> {
    let apart = |(a, b): (&Ranges, &Ranges)| a.hull().1 < b.hull().0 || b.hull().1 < a.hull().0;
    if a.iter().zip(b).any(apart) {
        return Ok(None);
    }
    budget.spend(a.iter().chain(b).map(|ranges| ranges.spans().len()).sum())?;
    let [Some(allocators), Some(nodes), Some(services)] =
        [0, 1, 2].map(|i| a[i].intersection(&b[i]))
    else {
        return Ok(None);
    };
    let item = [allocators, nodes, services];
    if item
        .iter()
        .any(|ranges| ranges.spans().len() > EidPattern::MAX_INTERVALS)
    {
        return Err(PatternError::TooComplex);
    }
    Ok(Some(item))
}

/// Whether the union of `cover` holds `item`, looking only at the elements from `from` on.
///
/// Cuts the element into runs over which the same items of `cover` apply, and asks the same
/// question of those items for the next element.
fn covered(
    item: &IpnItem,
    from: usize,
    cover: &[&IpnItem],
    budget: &mut PatternBudget,
) -> Result<bool, PatternError> {
    for one in cover {
        if inside(&item[from..], &one[from..], budget)? {
            return Ok(true);
        }
    }
    let Some(element) = item.get(from) else {
        return Ok(false);
    };
    let mut active = Vec::new();
    for &(mut x, last) in element.spans() {
        loop {
            budget.spend(cover.len())?;
            active.clear();
            let mut run_end = last;
            for one in cover {
                let (applies, until) = one[from].run_at(x);
                run_end = run_end.min(until);
                active.extend(applies.then_some(*one));
            }
            if active.is_empty() || !covered(item, from + 1, &active, budget)? {
                return Ok(false);
            }
            if run_end == last {
                break;
            }
            x = run_end + 1;
        }
    }
    Ok(true)
}

/// Whether each element of `a` is a subset of its counterpart in `b`.
fn inside(a: &[Ranges], b: &[Ranges], budget: &mut PatternBudget) -> Result<bool, PatternError> {
    for (a, b) in a.iter().zip(b) {
        for &(first, last) in a.spans() {
            budget.spend(1)?;
            if !matches!(b.run_at(first), (true, until) if last <= until) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
