//! EID patterns (draft-ietf-dtn-eid-pattern-08).

mod budget;
mod cbor;
mod logic;
mod ranges;
mod text;

use std::sync::{Arc, LazyLock};

use smallvec::{SmallVec, smallvec};

use crate::eid::{DTN, Eid, IPN};
pub use budget::PatternBudget;
pub(crate) use ranges::{Ranges, Span};

/// The largest allocator, node and service numbers (section 2.4).
const DOMAINS: [u64; 3] = [u32::MAX as u64, u32::MAX as u64, u64::MAX];
/// The most bytes in a scheme name.
const MAX_SCHEME_NAME: usize = 64;
/// How many intervals take the memory of the longest scheme name.
const SCHEME_SIZE: usize = MAX_SCHEME_NAME / size_of::<Span>();

/// Why a pattern cannot be read or computed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PatternError {
    /// The text is malformed or past a limit.
    #[error("{text:?} is not a valid EID pattern: {reason}")]
    Text {
        /// The start of the text.
        text: String,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// The CBOR is malformed or past a limit.
    #[error("malformed EID pattern: {0}")]
    Cbor(String),
    /// The result is past a limit, or would take more than [`EidPattern::MAX_STEPS`] to find.
    #[error("the EID patterns are too complex to intersect: use fewer items or intervals")]
    TooComplex,
}

/// A set of endpoints, such as `ipn:0.3.[10-19]|dtn:**`. Clones are cheap.
///
/// Items and intervals are kept sorted and without repeats, and `==` compares that form. Two
/// unequal patterns match the same EIDs if each [is a subset](Self::is_subset) of the other.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct EidPattern(Arc<Set>);

#[derive(Default, PartialEq, Eq, Hash)]
struct Set {
    /// See [`EidPattern::size`]. It is compared first, which settles most comparisons.
    size: usize,
    /// `*:**`. The lists are then empty.
    any: bool,
    /// The any-SSP item.
    schemes: Vec<Scheme>,
    /// Empty if `schemes` holds ipn.
    ipn: SmallVec<[IpnItem; 1]>,
}

/// The allocators, nodes and services of one item. None is empty.
pub(crate) type IpnItem = [Ranges; 3];

/// A scheme that we know is always held by its code.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Scheme {
    Code(u64),
    /// Length first, which gives the canonical order of section 2.3.4.
    Name(usize, String),
}

impl Scheme {
    fn from_code(code: u64) -> Result<Self, &'static str> {
        match code {
            0 => Err("scheme code 0 is reserved"),
            _ => Ok(Self::Code(code)),
        }
    }

    fn from_name(name: &str) -> Result<Self, &'static str> {
        // `scheme` of RFC 3986 section 3.1.
        let valid = name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.len() <= MAX_SCHEME_NAME
            && name
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b));
        if !valid {
            return Err("expected a URI scheme name of at most 64 bytes");
        }
        Ok(match name.to_ascii_lowercase().as_str() {
            "dtn" => Self::Code(DTN),
            "ipn" => Self::Code(IPN),
            other => Self::Name(other.len(), other.to_owned()),
        })
    }
}

impl Set {
    fn add_scheme(&mut self, scheme: Scheme) -> Result<(), &'static str> {
        if let Some(at) = place_for(&self.schemes, &scheme, "more than 256 schemes")? {
            self.schemes.insert(at, scheme);
        }
        Ok(())
    }

    fn add_ipn(&mut self, item: IpnItem) -> Result<(), &'static str> {
        if let Some(at) = place_for(&self.ipn, &item, "more than 256 items")? {
            self.ipn.insert(at, item);
        }
        Ok(())
    }

    fn finish(mut self) -> EidPattern {
        if self.schemes.contains(&Scheme::Code(IPN)) {
            self.ipn.clear();
        }
        self.ipn.shrink_to_fit();
        let intervals = self.ipn.iter().flatten().map(|ranges| ranges.spans().len());
        self.size = intervals.sum::<usize>() + self.schemes.len() * SCHEME_SIZE;
        EidPattern(Arc::new(self))
    }
}

/// Where `value` belongs in a sorted list, unless it is there. The error is for a `full` list.
fn place_for<T: Ord>(
    list: &[T],
    value: &T,
    full: &'static str,
) -> Result<Option<usize>, &'static str> {
    match list.binary_search(value) {
        Ok(_) => Ok(None),
        Err(at) if list.len() < EidPattern::MAX_ITEMS => Ok(Some(at)),
        Err(_) => Err(full),
    }
}

impl EidPattern {
    /// The most `ipn` items in a pattern, and the most schemes.
    pub const MAX_ITEMS: usize = 256;
    /// The most intervals in one range.
    pub const MAX_INTERVALS: usize = 1024;
    /// The most interval comparisons that a subset test or an intersection may take.
    pub const MAX_STEPS: usize = 1 << 21;

    fn any() -> Self {
        Set {
            any: true,
            ..Set::default()
        }
        .finish()
    }

    /// `ipn:A.N.*`.
    pub(crate) fn ipn_node(fqnn: u64) -> Self {
        let [allocator, node] = Ranges::of_fqnn(fqnn);
        let ipn = smallvec![[allocator, node, Ranges::span(0, u64::MAX)]];
        Set {
            ipn,
            ..Set::default()
        }
        .finish()
    }

    /// Whether this is what [`Self::ipn_node`] makes of `fqnn`.
    pub(crate) fn is_ipn_node(&self, fqnn: u64) -> bool {
        let [allocator, node] = Ranges::of_fqnn(fqnn);
        self.0.schemes.is_empty()
            && self.0.ipn[..] == [[allocator, node, Ranges::span(0, u64::MAX)]]
    }

    /// Whether any item matches `eid`.
    #[inline]
    pub fn matches(&self, eid: &Eid) -> bool {
        // Nearly every pattern is one item, with one interval for each element.
        if let (Some([allocator, node, service]), [item]) = (eid.ipn_parts(), &self.0.ipn[..])
            && let [[allocators], [nodes], [services]] = item.each_ref().map(Ranges::spans)
        {
            let is_in = |x: u64, &(first, last): &Span| first <= x && x <= last;
            return is_in(service, services) && is_in(node, nodes) && is_in(allocator, allocators);
        }
        self.search(eid)
    }

    #[inline(never)]
    fn search(&self, eid: &Eid) -> bool {
        let Some([allocator, node, service]) = eid.ipn_parts() else {
            return self.has_scheme(eid.scheme());
        };
        let mut items = self.ipn_items().iter();
        items.any(|[allocators, nodes, services]| {
            services.contains(service) && nodes.contains(node) && allocators.contains(allocator)
        })
    }

    /// The number of its intervals, with a few for each scheme.
    pub(crate) fn size(&self) -> usize {
        self.0.size
    }

    /// Whether the pattern has no items, and so matches nothing.
    pub fn is_empty(&self) -> bool {
        !self.0.any && self.0.schemes.is_empty() && self.0.ipn.is_empty()
    }

    /// The codes of the schemes that it names, ascending. `*:**` gives those of `dtn` and `ipn`.
    pub fn schemes(&self) -> Vec<u64> {
        if self.0.any {
            return vec![DTN, IPN];
        }
        let whole = self.0.schemes.iter().filter_map(|scheme| match scheme {
            Scheme::Code(code) => Some(*code),
            Scheme::Name(..) => None,
        });
        let mut codes: Vec<u64> = whole.chain(self.0.ipn.first().map(|_| IPN)).collect();
        codes.sort_unstable();
        codes
    }

    /// Whether it matches every EID of a scheme, by an any-scheme or any-SSP item.
    pub(crate) fn has_scheme(&self, code: u64) -> bool {
        self.0.any || self.0.schemes.binary_search(&Scheme::Code(code)).is_ok()
    }

    /// Whether it can match an EID that is not `ipn`.
    pub(crate) fn reaches_beyond_ipn(&self) -> bool {
        self.0.any
            || self
                .0
                .schemes
                .iter()
                .any(|scheme| *scheme != Scheme::Code(IPN))
    }

    /// The `ipn` EIDs that it matches, however they were written.
    pub(crate) fn ipn_items(&self) -> &[IpnItem] {
        static ALL: LazyLock<[IpnItem; 1]> =
            LazyLock::new(|| [DOMAINS.map(|max| Ranges::span(0, max))]);
        if self.has_scheme(IPN) {
            &*ALL
        } else {
            &self.0.ipn
        }
    }
}
