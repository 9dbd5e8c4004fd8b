//! The text form (sections 2.1.1, 2.3.3 and 2.4.3).

use std::fmt::{self, Write};
use std::str::FromStr;

use super::ranges::TOO_MANY_INTERVALS;
use super::{DOMAINS, EidPattern, IpnItem, PatternError, Ranges, Scheme, Set};
use crate::eid::text::{excerpt, fqnn, number, trim};
use crate::eid::{DTN, IPN};

type Reason = &'static str;

/// Beyond the draft's grammar, this ignores spaces around the parts and the case of scheme names,
/// and takes a wildcard or range in the two-element form where that has one meaning (`ipn:2.*`).
impl FromStr for EidPattern {
    type Err = PatternError;

    fn from_str(input: &str) -> Result<Self, PatternError> {
        let mut set = Set::default();
        match input.split_once(':') {
            Some((scheme, ssp)) if trim(scheme) == "*" && trim(ssp) == "**" => {
                return Ok(Self::any());
            }
            _ if trim(input).is_empty() => return Ok(set.finish()),
            _ => {}
        }
        for item in input.split('|') {
            add_item(&mut set, item).map_err(|reason| PatternError::Text {
                text: excerpt(trim(item)),
                reason,
            })?;
        }
        Ok(set.finish())
    }
}

fn add_item(set: &mut Set, item: &str) -> Result<(), Reason> {
    let (scheme, ssp) = item
        .split_once(':')
        .ok_or("expected an item like ipn:0.2.*, dtn:** or *:**")?;
    let (scheme, ssp) = (trim(scheme), trim(ssp));
    if scheme == "*" {
        Err("the pattern for every scheme is *:** and stands alone")
    } else if ssp == "**" {
        let names = bracketed(scheme).unwrap_or(scheme);
        names
            .split(',')
            .try_for_each(|name| set.add_scheme(parse_scheme(trim(name))?))
    } else if scheme.eq_ignore_ascii_case("ipn") {
        set.add_ipn(parse_ipn(ssp)?)
    } else {
        Err("only ipn patterns can be narrower than a whole scheme, which is written like dtn:**")
    }
}

fn bracketed(text: &str) -> Option<&str> {
    text.strip_prefix('[')?.strip_suffix(']')
}

fn parse_scheme(name: &str) -> Result<Scheme, Reason> {
    number(name, u64::MAX).map_or_else(|_| Scheme::from_name(name), Scheme::from_code)
}

fn parse_ipn(ssp: &str) -> Result<IpnItem, Reason> {
    const SHAPE: Reason = "expected ipn:ALLOCATOR.NODE.SERVICE, such as ipn:0.2.* or ipn:0.*.*";
    match ssp.splitn(4, '.').map(trim).collect::<Vec<_>>()[..] {
        [allocator, node, service] => Ok([
            parse_element(allocator, DOMAINS[0])?,
            parse_element(node, DOMAINS[1])?,
            parse_element(service, DOMAINS[2])?,
        ]),
        [node, service] => {
            let [allocator, node] = match fqnn(node) {
                Ok(fqnn) => Ranges::of_fqnn(fqnn),
                Err(_) => {
                    // `ipn:*.1` may mean the default allocator's nodes or every allocator's.
                    let nodes = parse_element(node, u64::MAX)?;
                    if nodes.hull().1 > DOMAINS[1] {
                        return Err(SHAPE);
                    }
                    [Ranges::span(0, 0), nodes]
                }
            };
            Ok([allocator, node, parse_element(service, DOMAINS[2])?])
        }
        _ => Err(SHAPE),
    }
}

fn parse_element(text: &str, max: u64) -> Result<Ranges, Reason> {
    if text == "*" {
        return Ok(Ranges::span(0, max));
    }
    let Some(list) = bracketed(text) else {
        return Ranges::normalize(vec![(bound(text)?, bound(text)?)], max);
    };
    if list.split(',').count() > EidPattern::MAX_INTERVALS {
        return Err(TOO_MANY_INTERVALS);
    }
    Ranges::normalize(
        list.split(',')
            .map(parse_interval)
            .collect::<Result<_, _>>()?,
        max,
    )
}

fn parse_interval(text: &str) -> Result<(u128, u128), Reason> {
    if let Some(first) = trim(text).strip_suffix('+') {
        return Ok((bound(first)?, u128::MAX));
    }
    let (a, b) = text.split_once('-').unwrap_or((text, text));
    let (a, b) = (bound(a)?, bound(b)?);
    Ok((a.min(b), a.max(b)))
}

/// A number of any size, since a bound past the domain is cut rather than refused.
fn bound(text: &str) -> Result<u128, Reason> {
    let digits = trim(text);
    if digits.is_empty() || !digits.bytes().all(|b| b.is_ascii_digit()) {
        return Err("expected a number, * or a range like [1-5,9,20+]");
    }
    Ok(digits.parse().unwrap_or(u128::MAX))
}

/// The canonical text form.
impl fmt::Display for EidPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.any {
            return f.pad("*:**");
        }
        let mut items = Vec::from_iter(any_ssp_text(&self.0.schemes));
        for item in &self.0.ipn {
            let mut text = String::from("ipn");
            for ((ranges, max), separator) in item.iter().zip(DOMAINS).zip([':', '.', '.']) {
                text.push(separator);
                write_element(&mut text, ranges, max)?;
            }
            items.push(text);
        }
        f.pad(&items.join("|"))
    }
}

impl fmt::Debug for EidPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

fn any_ssp_text(schemes: &[Scheme]) -> Option<String> {
    let mut names: Vec<(bool, String)> = schemes
        .iter()
        .map(|scheme| match scheme {
            Scheme::Code(DTN) => (true, "dtn".to_owned()),
            Scheme::Code(IPN) => (true, "ipn".to_owned()),
            Scheme::Code(code) => (false, code.to_string()),
            Scheme::Name(_, name) => (true, name.clone()),
        })
        .collect();
    names.sort_by(|a, b| (a.0, a.1.len(), &a.1).cmp(&(b.0, b.1.len(), &b.1)));
    let names: Vec<String> = names.into_iter().map(|(_, name)| name).collect();
    match names.as_slice() {
        [] => None,
        [name] => Some(format!("{name}:**")),
        _ => Some(format!("[{}]:**", names.join(","))),
    }
}

fn write_element(out: &mut String, ranges: &Ranges, max: u64) -> fmt::Result {
    match *ranges.spans() {
        [(first, last)] if first == last => return write!(out, "{first}"),
        [(0, last)] if last == max => return out.write_char('*'),
        _ => {}
    }
    for (i, &(first, last)) in ranges.spans().iter().enumerate() {
        write!(out, "{}{first}", if i == 0 { '[' } else { ',' })?;
        if last == max {
            out.push('+');
        } else if last != first {
            write!(out, "-{last}")?;
        }
    }
    out.write_char(']')
}
