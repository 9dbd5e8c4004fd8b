//! The CBOR form (sections 2.1.2, 2.3.4 and 2.4.4).

use bp_safe_cbor::{Items, WriteCbor, read_whole};
use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;

use super::ranges::{TOO_LARGE, TOO_MANY_INTERVALS};
use super::{DOMAINS, EidPattern, PatternError, Ranges, Scheme, Set};
use crate::eid::IPN;

const TRUE: u8 = 0xf5;

impl EidPattern {
    /// The canonical CBOR form, not wrapped in a byte string. Known schemes go by code alone.
    pub fn to_cbor(&self) -> Vec<u8> {
        let Set {
            any, schemes, ipn, ..
        } = &*self.0;
        if *any {
            return vec![TRUE];
        }
        let mut out = Vec::with_capacity(24);
        out.array(ipn.len() + usize::from(!schemes.is_empty()));
        if !schemes.is_empty() {
            out.array(schemes.len() + 1).null();
        }
        for scheme in schemes {
            match scheme {
                Scheme::Code(code) => out.uint(*code),
                Scheme::Name(_, name) => out.text(name),
            };
        }
        for elements in ipn {
            out.array(2).uint(IPN).array(3);
            for (ranges, max) in elements.iter().zip(DOMAINS) {
                encode_element(&mut out, ranges, max);
            }
        }
        out
    }

    /// Reads the CBOR form, which must fill `bytes`.
    pub fn from_cbor(bytes: &[u8]) -> Result<Self, PatternError> {
        read_whole(bytes, decode).map_err(|error| PatternError::Cbor(error.to_string()))
    }
}

fn encode_element<'w>(out: &'w mut Vec<u8>, ranges: &Ranges, max: u64) -> &'w mut Vec<u8> {
    match *ranges.spans() {
        [(first, last)] if first == last => return out.uint(first),
        [(0, last)] if last == max => return out.bool(true),
        _ => {}
    }
    let open_ended = ranges.hull().1 == max;
    out.array(ranges.spans().len() * 2 - usize::from(open_ended));
    let mut origin = 0;
    for &(first, last) in ranges.spans() {
        out.uint(first - origin);
        if last != max {
            out.uint(last - first);
        }
        // An excluded interval of width 0 holds one value.
        origin = last.saturating_add(2);
    }
    out
}

fn decode(d: &mut Decoder<'_>) -> Result<EidPattern, Error> {
    if take_true(d)? {
        return Ok(EidPattern::any());
    }
    let mut set = Set::default();
    let mut items = Items::open(d)?;
    while items.next(d)? {
        let at = d.position();
        let fail = |reason| Error::message(reason).at(at);
        let mut fields = Items::open(d)?;
        fields.expect(d)?;
        if d.datatype()? == Type::Null {
            d.null()?;
            fields.expect(d)?;
            loop {
                let scheme = match d.datatype()? {
                    Type::String => Scheme::from_name(d.str()?),
                    _ => Scheme::from_code(d.u64()?),
                };
                scheme
                    .and_then(|scheme| set.add_scheme(scheme))
                    .map_err(fail)?;
                if !fields.next(d)? {
                    break;
                }
            }
        } else if d.u64()? == IPN {
            fields.expect(d)?;
            let mut elements = Items::open(d)?;
            let mut next = |max| elements.expect(d).and_then(|()| decode_element(d, max));
            let item = [next(DOMAINS[0])?, next(DOMAINS[1])?, next(DOMAINS[2])?];
            elements.close(d)?;
            fields.close(d)?;
            set.add_ipn(item).map_err(fail)?;
        } else {
            return Err(fail("only the ipn scheme has a pattern syntax"));
        }
    }
    Ok(set.finish())
}

fn take_true(d: &mut Decoder<'_>) -> Result<bool, Error> {
    Ok(d.input().get(d.position()) == Some(&TRUE) && d.bool()?)
}

fn decode_element(d: &mut Decoder<'_>, max: u64) -> Result<Ranges, Error> {
    let at = d.position();
    let fail = |reason| Error::message(reason).at(at);
    if take_true(d)? {
        return Ok(Ranges::span(0, max));
    }
    if !matches!(d.datatype()?, Type::Array | Type::ArrayIndef) {
        let value = Some(d.u64()?).filter(|value| *value <= max);
        return value
            .map(|x| Ranges::span(x, x))
            .ok_or_else(|| fail(TOO_LARGE));
    }
    let mut numbers = Items::open(d)?;
    numbers.expect(d)?;
    // The limit on intervals keeps these sums far below 2^128.
    let mut first = u128::from(d.u64()?);
    let mut spans = Vec::new();
    while spans.len() < EidPattern::MAX_INTERVALS {
        let last = if numbers.next(d)? {
            first + u128::from(d.u64()?)
        } else {
            u128::MAX
        };
        spans.push((first, last));
        if !numbers.next(d)? {
            return Ranges::normalize(spans, max).map_err(fail);
        }
        first = last + 2 + u128::from(d.u64()?);
    }
    Err(fail(TOO_MANY_INTERVALS))
}
