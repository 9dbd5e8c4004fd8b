//! Subset and intersection (sections 2.3.2 and 2.4.2), extended from items to unions of items.
//!
//! A peer chooses one operand, so both draw on a fixed budget and fail closed when it runs out.

use super::{EidPattern, IpnItem, PatternError, Ranges, Set};

struct Budget(usize);

impl Budget {
    fn spend(&mut self, steps: usize) -> Result<(), PatternError> {
        self.0 = self.0.checked_sub(steps).ok_or(PatternError::TooComplex)?;
        Ok(())
    }
}

impl EidPattern {
    /// Whether `other` matches every EID that `self` does, also where it takes several of its
    /// items to cover one of ours. Gives `false` past [`Self::MAX_STEPS`].
    pub fn is_subset(&self, other: &Self) -> bool {
        if other.0.any || self == other {
            return true;
        }
        let mut budget = Budget(Self::MAX_STEPS);
        let cover: Vec<&IpnItem> = other.ipn_items().iter().collect();
        let ipn = super::Scheme::Code(super::IPN);
        !self.0.any
            && self
                .0
                .schemes
                .iter()
                .all(|s| *s == ipn || other.0.schemes.contains(s))
            && self
                .ipn_items()
                .iter()
                .all(|item| covered(item, 0, &cover, &mut budget) == Ok(true))
    }

    /// The EIDs that both match. If one operand is a subset of the other, it is the result.
    pub fn intersection(&self, other: &Self) -> Result<Self, PatternError> {
        if self.is_subset(other) {
            return Ok(self.clone());
        }
        if other.is_subset(self) {
            return Ok(other.clone());
        }
        let mut set = Set::default();
        set.schemes.extend(
            self.0
                .schemes
                .iter()
                .filter(|s| other.0.schemes.contains(s))
                .cloned(),
        );
        let mut budget = Budget(Self::MAX_STEPS);
        for a in self.ipn_items() {
            for b in other.ipn_items() {
                if let Some(item) = intersect_items(a, b, &mut budget)? {
                    set.add_ipn(item).map_err(|_| PatternError::TooComplex)?;
                }
            }
        }
        Ok(set.finish())
    }
}

fn intersect_items(
    a: &IpnItem,
    b: &IpnItem,
    budget: &mut Budget,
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
    budget: &mut Budget,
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
fn inside(a: &[Ranges], b: &[Ranges], budget: &mut Budget) -> Result<bool, PatternError> {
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
