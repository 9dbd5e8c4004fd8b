//! The URI form of an EID.

use std::fmt::{self, Write};
use std::str::FromStr;

use super::{Eid, EidError, LOCAL_NODE, Repr, split_dtn};

type Reason = &'static str;

/// As much of a user's text as an error message quotes.
pub(crate) fn excerpt(input: &str) -> String {
    input.chars().take(80).collect()
}

pub(super) fn error(input: &str, reason: Reason) -> EidError {
    EidError::Text {
        text: excerpt(input),
        reason,
    }
}

/// Strips spaces and what editors and web pages add unseen: byte order marks, zero-width spaces.
pub(crate) fn trim(input: &str) -> &str {
    input.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'))
}

/// A decimal number of at most `max`.
pub(crate) fn number(input: &str, max: u64) -> Result<u64, Reason> {
    let digits = trim(input);
    if digits.is_empty() || !digits.bytes().all(|b| b.is_ascii_digit()) {
        return Err("expected a decimal number");
    }
    let value = digits.parse().ok().filter(|value| *value <= max);
    value.ok_or("number too large: allocators and nodes have 32 bits, services 64")
}

/// A fully qualified node number written as one element.
pub(crate) fn fqnn(input: &str) -> Result<u64, Reason> {
    match trim(input) {
        "!" => Ok(LOCAL_NODE),
        digits => number(digits, u64::MAX),
    }
}

/// Parses an EID. `ipn:N` is read with `default_service`, if there is one.
pub(super) fn parse(input: &str, default_service: Option<u64>) -> Result<Eid, Reason> {
    let (scheme, ssp) = input.split_once(':').unwrap_or_default();
    let (scheme, ssp) = (trim(scheme), trim(ssp));
    if ssp.len() > Eid::MAX_LEN {
        Err("longer than 1024 bytes")
    } else if scheme.eq_ignore_ascii_case("ipn") {
        parse_ipn(ssp, default_service)
    } else if scheme.eq_ignore_ascii_case("dtn") {
        parse_dtn(ssp)
    } else {
        Err("it must start with ipn: or dtn:, as in ipn:1.0 or dtn://name/")
    }
}

fn parse_ipn(ssp: &str, default_service: Option<u64>) -> Result<Eid, Reason> {
    let parts: Vec<&str> = ssp.split('.').collect();
    let (fqnn, service) = match (parts.as_slice(), default_service) {
        ([node], Some(service)) => (fqnn(node)?, service),
        ([node, service], _) => (fqnn(node)?, number(service, u64::MAX)?),
        ([allocator, node, service], _) => (
            number(allocator, LOCAL_NODE)? << 32 | number(node, LOCAL_NODE)?,
            number(service, u64::MAX)?,
        ),
        _ => return Err("expected ipn:NODE.SERVICE or ipn:ALLOCATOR.NODE.SERVICE"),
    };
    Ok(Eid::from_fqnn(fqnn, service))
}

fn parse_dtn(ssp: &str) -> Result<Eid, Reason> {
    if ssp.eq_ignore_ascii_case("none") {
        return Ok(Eid::NULL);
    }
    let (name, demux) = split_dtn(ssp).ok_or("expected dtn://NAME/SERVICE or dtn:none")?;
    if !ssp.bytes().all(|b| b.is_ascii_graphic()) {
        return Err("a dtn ID is printable ASCII without spaces: percent-encode anything else");
    }
    // `reg-name` of RFC 3986 section 3.2.2.
    if !name
        .bytes()
        .all(|b| b.is_ascii_alphanumeric() || b"-._~%!$&'()*+,;=".contains(&b))
    {
        return Err("a dtn node name holds only letters, digits and -._~%!$&'()*+,;=");
    }
    let ssp = format!("//{name}/{demux}");
    if ssp.len() > Eid::MAX_LEN {
        return Err("longer than 1024 bytes");
    }
    Ok(Eid(Repr::Dtn(ssp.into())))
}

/// The scheme name may be in any case, and spaces around the parts are ignored.
impl FromStr for Eid {
    type Err = EidError;

    fn from_str(input: &str) -> Result<Self, EidError> {
        parse(input, None).map_err(|reason| error(input, reason))
    }
}

/// Always printable ASCII: other bytes that a peer put in a `dtn` EID are percent-encoded.
impl fmt::Display for Eid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        match &self.0 {
            Repr::DtnNone => text.push_str("dtn:none"),
            Repr::Dtn(ssp) => {
                text.push_str("dtn:");
                for byte in ssp.bytes() {
                    match byte {
                        b'!'..=b'~' => text.push(byte.into()),
                        _ => write!(text, "%{byte:02X}")?,
                    }
                }
            }
            Repr::Ipn {
                fqnn: LOCAL_NODE,
                service,
            } => write!(text, "ipn:!.{service}")?,
            Repr::Ipn { fqnn, service } => match fqnn >> 32 {
                0 => write!(text, "ipn:{fqnn}.{service}")?,
                allocator => write!(text, "ipn:{allocator}.{}.{service}", fqnn & LOCAL_NODE)?,
            },
            Repr::Other(other) => {
                write!(text, "scheme-{}:", other.0)?;
                other
                    .1
                    .iter()
                    .try_for_each(|byte| write!(text, "{byte:02x}"))?;
            }
        }
        f.pad(&text)
    }
}

impl fmt::Debug for Eid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
