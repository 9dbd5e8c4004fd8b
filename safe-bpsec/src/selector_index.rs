//! Finds the selectors that may match an EID without looking at the others.
//!
//! An `ipn` selector is a few rectangles of nodes by services. Each side of a rectangle is filed
//! in a grid whose cells are the smallest power of two that is as wide, so it touches at most two
//! cells, and a cell meets at most three disjoint intervals. A lookup reads one cell per width in
//! use: first for the node, then, within what it found there, for the service.

use foldhash::HashMap;

use crate::eid::{Eid, NodeKey};
use crate::pattern::{IpnItem, Ranges, Span};
use crate::selector::Selector;

/// The most rectangles filed for a selector that the operator wrote.
pub(crate) const POLICY_RECTANGLES: usize = 1024;
/// The same for one that a peer may have chosen, and may repeat in thousands of SAs.
pub(crate) const SA_RECTANGLES: usize = 8;

/// Values filed under selectors. A selector of more than `RECTANGLES` is filed by the outlines of
/// its items or, if those are too many as well, by one outline of them all.
#[derive(Clone, Debug)]
pub(crate) struct SelectorIndex<T, const RECTANGLES: usize> {
    ipn: Grid<Grid<Vec<T>>>,
    dtn_nodes: HashMap<Box<str>, Vec<T>>,
    /// Under patterns that take a whole scheme other than `ipn`.
    other_schemes: Vec<T>,
}

impl<T, const RECTANGLES: usize> Default for SelectorIndex<T, RECTANGLES> {
    fn default() -> Self {
        Self {
            ipn: Grid::default(),
            dtn_nodes: HashMap::default(),
            other_schemes: Vec::new(),
        }
    }
}

impl<T: Clone + PartialEq, const RECTANGLES: usize> SelectorIndex<T, RECTANGLES> {
    pub(crate) fn insert(&mut self, selector: &Selector, value: T) {
        self.edit(selector, |values| {
            if values.is_empty() {
                values.reserve_exact(1);
            }
            values.push(value.clone());
        });
    }

    /// Undoes one [`Self::insert`] with the same arguments.
    pub(crate) fn remove(&mut self, selector: &Selector, value: &T) {
        self.edit(selector, |values| {
            if let Some(at) = values.iter().position(|held| held == value) {
                values.swap_remove(at);
            }
        });
    }

    /// Every value whose selector matches `eid`, in no order, among a few whose selector does not.
    /// One whose pattern has several intervals may come more than once.
    pub(crate) fn candidates<'a>(
        &'a self,
        eid: &Eid,
    ) -> impl Iterator<Item = &'a T> + use<'a, T, RECTANGLES> {
        let ipn = eid.ipn_parts().map(|[allocator, node, service]| {
            self.ipn
                .at(allocator << 32 | node)
                .flat_map(move |grid| grid.at(service))
                .flatten()
        });
        let node = match eid.node_key() {
            Some(NodeKey::Dtn(name)) => self.dtn_nodes.get(name),
            _ => None,
        };
        let schemes = ipn.is_none().then_some(&self.other_schemes);
        ipn.into_iter()
            .flatten()
            .chain(node.into_iter().chain(schemes).flatten())
    }

    /// Applies `change` to each list that `selector` is filed in, and drops what becomes empty.
    fn edit(&mut self, selector: &Selector, mut change: impl FnMut(&mut Vec<T>)) {
        if let Selector::Node(node) = selector
            && let NodeKey::Dtn(name) = node.key()
        {
            let values = self.dtn_nodes.entry(name.into()).or_default();
            change(values);
            if values.is_empty() {
                self.dtn_nodes.remove(name);
            }
        }
        let Some(pattern) = selector.to_pattern() else {
            return;
        };
        if pattern.reaches_beyond_ipn() {
            change(&mut self.other_schemes);
        }
        for (nodes, services) in cells(pattern.ipn_items(), RECTANGLES) {
            self.ipn.edit(nodes, |grid| {
                grid.edit(services, |values| {
                    change(values);
                    !values.is_empty()
                });
                !grid.cells.is_empty()
            });
        }
    }
}

/// The pairs of node cell and service cell that the items touch.
fn cells(items: &[IpnItem], most: usize) -> Vec<(Cell, Cell)> {
    if items.len() > most {
        let outline = std::array::from_fn(|element| {
            let hulls = items.iter().map(|item| item[element].hull());
            let (first, last) = hulls.fold((u64::MAX, 0), |a, b| (a.0.min(b.0), a.1.max(b.1)));
            Ranges::span(first, last)
        });
        return cells(&[outline], 1);
    }
    let rectangles = |[_, nodes, services]: &IpnItem| nodes.spans().len() * services.spans().len();
    let exact = items.iter().map(rectangles).sum::<usize>() <= most;
    let mut cells = Vec::new();
    for [allocators, nodes, services] in items {
        let (low, high) = allocators.hull();
        let outline = ([nodes.hull()], [services.hull()]);
        let nodes = if exact && low == high {
            nodes.spans()
        } else {
            &outline.0
        };
        let services = if exact { services.spans() } else { &outline.1 };
        for node in nodes
            .iter()
            .flat_map(|span| Cell::cover((low << 32 | span.0, high << 32 | span.1)))
        {
            cells.extend(
                services
                    .iter()
                    .copied()
                    .flat_map(Cell::cover)
                    .map(|cell| (node, cell)),
            );
        }
    }
    cells.sort_unstable();
    cells.dedup();
    cells
}

/// The numbers that equal `index` once their lowest `bits` bits are dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Cell {
    bits: u32,
    index: u64,
}

impl Cell {
    fn of(bits: u32, x: u64) -> Self {
        Self {
            bits,
            index: x.checked_shr(bits).unwrap_or(0),
        }
    }

    /// Two cells, perhaps the same, that hold the interval between them.
    fn cover((first, last): Span) -> [Self; 2] {
        let bits = u64::BITS - (last - first).leading_zeros();
        [Self::of(bits, first), Self::of(bits, last)]
    }
}

#[derive(Clone, Debug)]
struct Grid<V> {
    /// Each `bits` in use, with its number of cells.
    widths: Vec<(u32, u32)>,
    cells: HashMap<Cell, V>,
}

impl<V> Default for Grid<V> {
    fn default() -> Self {
        Self {
            widths: Vec::new(),
            cells: HashMap::default(),
        }
    }
}

impl<V: Default> Grid<V> {
    fn at(&self, x: u64) -> impl Iterator<Item = &V> {
        self.widths
            .iter()
            .filter_map(move |(bits, _)| self.cells.get(&Cell::of(*bits, x)))
    }

    /// Changes a cell, made if need be. `change` says whether to keep it.
    fn edit(&mut self, cell: Cell, change: impl FnOnce(&mut V) -> bool) {
        let existed = self.cells.contains_key(&cell);
        let keep = change(self.cells.entry(cell).or_default());
        if !keep {
            self.cells.remove(&cell);
        }
        match self.widths.iter_mut().find(|(bits, _)| *bits == cell.bits) {
            Some((_, count)) => *count = *count + u32::from(keep) - u32::from(existed),
            None => self.widths.push((cell.bits, keep.into())),
        }
        self.widths.retain(|(_, count)| *count > 0);
    }
}

#[cfg(test)]
mod tests {
    use rand_chacha::ChaCha8Rng;
    use rand_chacha::rand_core::{Rng, SeedableRng};

    use super::*;

    fn found<const N: usize>(index: &SelectorIndex<usize, N>, eid: &Eid) -> Vec<usize> {
        index.candidates(eid).copied().collect()
    }

    #[test]
    fn no_match_is_missed_and_removal_leaves_nothing() {
        fill_and_empty::<POLICY_RECTANGLES>();
        fill_and_empty::<SA_RECTANGLES>();
        fill_and_empty::<1>();
    }

    #[test]
    fn the_selector_of_an_sa_takes_few_cells_however_large_it_is() {
        let spread = |count: u64| (0..count).map(|n| format!("{}-{}", n * 8 + 3, n * 8 + 4));
        let list = |count| spread(count).collect::<Vec<_>>().join(",");
        let items: Vec<_> = spread(256).map(|r| format!("ipn:0.[{r}].[{r}]")).collect();
        for text in [
            format!("ipn:0.[{0}].[{0}]", list(32)),
            format!("ipn:0.[{}].[{}]", list(2), list(4)),
            items.join("|"),
        ] {
            let pattern: crate::EidPattern = text.parse().unwrap();
            assert!(cells(pattern.ipn_items(), SA_RECTANGLES).len() <= 32);
        }
    }

    fn fill_and_empty<const N: usize>() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let mut element = |size: u32| {
            let [a, b, c] = [(); 3].map(|()| rng.next_u32() % size);
            match rng.next_u32() % 5 {
                0 => "*".to_owned(),
                1 => format!("[{a}+]"),
                2 => format!("[{a}-{b},{c}]"),
                _ => a.to_string(),
            }
        };
        let mut item = || format!("ipn:{}.{}.{}", element(2), element(9), element(20));
        let evens = (0..40)
            .map(|n| (n * 2).to_string())
            .collect::<Vec<_>>()
            .join(",");
        let fixed = ["*:**", "dtn:**|ipn:1.1", "ipn:**", "dtn://a/", "dtn://b/"];
        let selectors: Vec<Selector> = (0..100)
            .map(|_| format!("{}|{}", item(), item()))
            .chain(fixed.map(String::from))
            .chain([format!("ipn:0.[{evens}].[{evens}]")])
            .map(|text| text.parse().unwrap())
            .chain([Selector::Node("ipn:1.3.0".parse().unwrap())])
            .collect();
        let eids: Vec<Eid> = (0..600)
            .map(|n| Eid::ipn(n % 3, n / 3 % 10, (n / 30).into()))
            .chain(["dtn://a/x", "dtn://c/", "dtn:none"].map(|text| text.parse().unwrap()))
            .chain([Eid::ipn(u32::MAX, u32::MAX, u64::MAX)])
            .collect();

        let mut index = SelectorIndex::<_, N>::default();
        selectors
            .iter()
            .enumerate()
            .for_each(|(n, selector)| index.insert(selector, n));
        for parity in [0, 1] {
            for eid in &eids {
                let found = found(&index, eid);
                for (n, selector) in selectors.iter().enumerate() {
                    if n % 2 < parity {
                        assert!(!found.contains(&n), "{selector} was removed");
                    } else if selector.matches(eid) {
                        assert!(found.contains(&n), "{selector} missed for {eid}");
                    }
                }
            }
            for (n, selector) in selectors.iter().enumerate().skip(parity).step_by(2) {
                index.remove(selector, &n);
            }
        }
        assert!(index.ipn.cells.is_empty() && index.ipn.widths.is_empty());
        assert!(index.dtn_nodes.is_empty() && index.other_schemes.is_empty());
    }

    #[test]
    fn a_lookup_among_100_000_entries_yields_a_handful() {
        let mut index = SelectorIndex::<_, SA_RECTANGLES>::default();
        for n in 0..100_000 {
            let text = match n % 4 {
                0 => format!("ipn:0.{}.*", n + 10),
                1 => format!("ipn:0.1.[{}-{}]", n * 10, n * 10 + n % 37),
                2 => format!("ipn:5.*.{n}"),
                _ => format!("dtn://node{n}/"),
            };
            index.insert(&text.parse().unwrap(), n);
        }
        for (eid, n) in [
            ("ipn:410.7", 400),
            ("ipn:1.50011", 5001),
            ("ipn:5.9.6", 6),
            ("dtn://node7/x", 7),
        ] {
            let found = found(&index, &eid.parse().unwrap());
            assert!(found.contains(&n) && found.len() <= 3, "{eid}: {found:?}");
        }
    }
}
