//! The abstract security block (RFC 9172 section 3.6).

use bp_safe_cbor::{Items, WriteCbor, out_of_line, read_bytes, read_int, read_raw, read_uint};
use minicbor::Decoder;
use minicbor::decode::Error;
use smallvec::SmallVec;

use crate::bundle::Cursor;
use crate::{Bundle, BundleError, Eid, Refusal};

/// The most parameters in a security block, and the most results for one target.
const MAX_PAIRS: usize = 32;
/// The longest value of a parameter or result, in bytes.
const MAX_VALUE_LEN: usize = 1 << 16;
/// The context flag that announces parameters.
pub(super) const HAS_PARAMETERS: u64 = 1;

/// An id, and a value that is still encoded.
type Pair<'a> = (u64, &'a [u8]);

/// The data of a BIB or BCB, read as far as all security contexts agree.
#[derive(Clone, Debug)]
pub struct SecurityBlock<'a> {
    targets: SmallVec<[u64; 2]>,
    context: i64,
    source: Eid,
    encoded_source: &'a [u8],
    /// The parameters, then the results of each target in turn.
    pairs: SmallVec<[Pair<'a>; 4]>,
    /// Where in `pairs` the parameters end, then where each target's results do.
    ends: SmallVec<[u16; 8]>,
}

impl<'a> SecurityBlock<'a> {
    #[inline]
    pub(super) fn empty() -> Self {
        Self {
            targets: SmallVec::new(),
            context: 0,
            source: Eid::NULL,
            encoded_source: &[],
            pairs: SmallVec::new(),
            ends: SmallVec::new(),
        }
    }

    /// Reads a security block's data. An error's offset counts from the start of `data`.
    pub fn parse(data: &'a [u8]) -> Result<Self, BundleError> {
        let mut block = Self::empty();
        block.read(data)?;
        Ok(block)
    }

    /// Fills an empty block where it lies. A block is large enough for a move to cost time.
    pub(super) fn read(&mut self, data: &'a [u8]) -> Result<(), BundleError> {
        let c = &mut Cursor::new(data);
        c.read("the security targets", |d| self.read_targets(d))?;
        self.context = c.read("the security context id", read_int)?;
        let flags = c.read("the security context flags", read_uint)?;
        let at = c.position();
        self.source = c.read("the security source", Eid::decode)?;
        self.encoded_source = c.since(at);
        if flags & HAS_PARAMETERS == 0 {
            self.ends.push(0);
        } else {
            c.read("the security parameters", |d| self.read_pairs(d))?;
        }
        let mut results = c.read("the security results", Items::open)?;
        for _ in 0..self.targets.len() {
            c.field(&mut results, "a target's security results", |d| {
                self.read_pairs(d)
            })?;
        }
        c.read("the security results", |d| results.close(d))?;
        c.finish("the security block")
    }

    #[inline]
    fn read_targets(&mut self, d: &mut Decoder<'_>) -> Result<(), Error> {
        let mut list = Items::open(d)?;
        while list.next(d)? {
            let number = read_uint(d)?;
            if self.targets.len() > Bundle::MAX_BLOCKS {
                return Err(Error::message("there are more than a bundle has blocks"));
            }
            if self.targets.contains(&number) {
                return Err(Error::message("a block is listed twice"));
            }
            self.targets.push(number);
        }
        match self.targets.is_empty() {
            true => Err(Error::message("the list is empty")),
            false => Ok(()),
        }
    }

    #[inline(always)]
    fn read_pairs(&mut self, d: &mut Decoder<'a>) -> Result<(), Error> {
        let limit = self.pairs.len() + MAX_PAIRS;
        let mut list = Items::open(d)?;
        while list.next(d)? {
            if self.pairs.len() == limit {
                return Err(Error::message("there are more than 32"));
            }
            let mut pair = Items::open(d)?;
            pair.expect(d)?;
            let id = read_uint(d)?;
            pair.expect(d)?;
            self.pairs.push((id, value(d)?));
            pair.close(d)?;
        }
        self.ends.push(self.pairs.len() as u16);
        Ok(())
    }

    /// The numbers of the target blocks; 0 is the primary block.
    pub fn targets(&self) -> &[u64] {
        &self.targets
    }

    /// The security context id.
    pub fn context(&self) -> i64 {
        self.context
    }

    /// The security source.
    pub fn source(&self) -> &Eid {
        &self.source
    }

    /// The parameters: each an id and an encoded CBOR value.
    pub fn parameters(&self) -> &[(u64, &'a [u8])] {
        &self.pairs[..self.ends[0].into()]
    }

    /// The results for the target at `index` in [`Self::targets`], in the form of the parameters.
    pub fn results(&self, index: usize) -> &[(u64, &'a [u8])] {
        match self.ends.get(index..) {
            Some(&[start, end, ..]) => &self.pairs[start.into()..end.into()],
            _ => &[],
        }
    }

    pub(super) fn encoded_source(&self) -> &'a [u8] {
        self.encoded_source
    }

    /// The value of each parameter in `ids`. Others are skipped, but none may come twice.
    #[inline]
    pub(super) fn pick<const N: usize>(
        &self,
        ids: [u8; N],
    ) -> Result<[Option<&'a [u8]>; N], Refusal> {
        let parameters = self.parameters();
        let mut values = [None; N];
        let mut highest = None;
        for (at, &(id, value)) in parameters.iter().enumerate() {
            // Ids usually ascend, and then none can be a repeat.
            if Some(id) <= highest && parameters[..at].iter().any(|&(earlier, _)| earlier == id) {
                return Err(Refusal::MalformedSecurity("a parameter is repeated"));
            }
            highest = highest.max(Some(id));
            for (held, wanted) in values.iter_mut().zip(ids) {
                if id == u64::from(wanted) {
                    *held = Some(value);
                }
            }
        }
        Ok(values)
    }

    /// The data of a block with only the operations on the targets to `keep`.
    pub(super) fn encode_subset(&self, keep: impl Fn(u64) -> bool) -> Vec<u8> {
        let kept = self
            .targets
            .iter()
            .enumerate()
            .filter(|&(_, &target)| keep(target));
        let (indexes, targets): (Vec<usize>, Vec<u64>) = kept.unzip();
        let flags = if self.parameters().is_empty() {
            0
        } else {
            HAS_PARAMETERS
        };
        let mut out = Vec::new();
        begin(&mut out, &targets, self.context, flags, self.encoded_source);
        if flags == HAS_PARAMETERS {
            write_pairs(&mut out, self.parameters());
        }
        out.list(&indexes, |out, &index| {
            write_pairs(out, self.results(index))
        });
        out
    }
}

/// Appends the fields that come before the parameters.
#[inline]
pub(super) fn begin(out: &mut Vec<u8>, targets: &[u64], context: i64, flags: u64, source: &[u8]) {
    out.list(targets, |out, &target| out.uint(target));
    out.int(context).uint(flags).raw(source);
}

fn write_pairs<'w>(out: &'w mut Vec<u8>, pairs: &[Pair<'_>]) -> &'w mut Vec<u8> {
    out.list(pairs, |out, &(id, value)| out.array(2).uint(id).raw(value))
}

/// Steps over one value, and returns its encoding.
#[inline(always)]
pub(super) fn value<'a>(d: &mut Decoder<'a>) -> Result<&'a [u8], Error> {
    let start = d.position();
    match d.input().get(start) {
        // Nearly all values are small integers or short byte strings.
        Some(0x00..=0x17) => d.set_position(start + 1),
        Some(0x40..=0x58) => drop(read_bytes(d)?),
        _ => return out_of_line(d, |d| read_raw(d, MAX_VALUE_LEN)),
    }
    Ok(&d.input()[start..d.position()])
}
