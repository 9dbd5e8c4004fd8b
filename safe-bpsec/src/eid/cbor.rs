//! The CBOR form of an EID (RFC 9171 section 4.2.5.1, RFC 9758 section 6).

use std::sync::Arc;

use bp_safe_cbor::{Items, WriteCbor, out_of_line, read_raw, read_uint, read_whole};
use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;

use super::{DTN, Eid, EidError, IPN, Repr};

const TOO_LONG: &str = "an endpoint ID is longer than 1024 bytes";

impl Eid {
    /// The CBOR encoding. An `ipn` EID has three elements only if its allocator is not 0.
    pub fn to_cbor(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(24);
        self.encode(&mut out);
        out
    }

    /// Reads one encoded EID, which must fill `bytes`.
    pub fn from_cbor(bytes: &[u8]) -> Result<Self, EidError> {
        read_whole(bytes, Self::decode).map_err(|error| EidError::Cbor(error.to_string()))
    }

    /// Appends the CBOR encoding.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.array(2).uint(self.scheme());
        match &self.0 {
            Repr::DtnNone => out.uint(0),
            Repr::Dtn(ssp) => out.text(ssp),
            Repr::Ipn { fqnn, service } => {
                match fqnn >> 32 {
                    0 => out.array(2),
                    allocator => out.array(3).uint(allocator),
                };
                out.uint(fqnn & u64::from(u32::MAX)).uint(*service)
            }
            Repr::Other(other) => out.raw(&other.1),
        };
    }

    /// Reads an EID, without allocating if it is `ipn` or null. Errors carry their position.
    #[inline(always)]
    pub(crate) fn decode(d: &mut Decoder<'_>) -> Result<Self, Error> {
        // A bundle has four EIDs, and nearly all are `[2, [node, service]]` or `[1, 0]`.
        let at = d.position();
        match d.input().get(at..) {
            Some([0x82, 2, 0x82, ..]) => {
                d.set_position(at + 3);
                Ok(Self::from_fqnn(read_uint(d)?, read_uint(d)?))
            }
            Some([0x82, 1, 0, ..]) => {
                d.set_position(at + 3);
                Ok(Self::NULL)
            }
            _ => out_of_line(d, Self::decode_any),
        }
    }

    fn decode_any(d: &mut Decoder<'_>) -> Result<Self, Error> {
        let mut pair = Items::open(d)?;
        pair.expect(d)?;
        let scheme = read_uint(d)?;
        pair.expect(d)?;
        let eid = match scheme {
            IPN => decode_ipn(d)?,
            DTN => decode_dtn(d)?,
            _ => decode_other(d, scheme)?,
        };
        pair.close(d)?;
        Ok(eid)
    }
}

#[inline]
fn decode_ipn(d: &mut Decoder<'_>) -> Result<Eid, Error> {
    let at = d.position();
    let mut parts = Items::open(d)?;
    parts.expect(d)?;
    let first = read_uint(d)?;
    parts.expect(d)?;
    let second = read_uint(d)?;
    if !parts.next(d)? {
        return Ok(Eid::from_fqnn(first, second));
    }
    let service = read_uint(d)?;
    parts.close(d)?;
    match (first.try_into(), second.try_into()) {
        (Ok(allocator), Ok(node)) => Ok(Eid::ipn(allocator, node, service)),
        _ => Err(Error::message("an ipn allocator or node number is past 32 bits").at(at)),
    }
}

fn decode_dtn(d: &mut Decoder<'_>) -> Result<Eid, Error> {
    let at = d.position();
    let joined: String;
    let ssp = match d.datatype()? {
        Type::String => d.str()?,
        Type::StringIndef => {
            joined = d.str_iter()?.collect::<Result<_, _>>()?;
            &joined
        }
        _ if d.u64().is_ok_and(|code| code == 0) => "none",
        _ => return Err(Error::message("a dtn endpoint ID must be text or 0").at(at)),
    };
    match ssp {
        "none" => Ok(Eid::NULL),
        _ if ssp.len() > Eid::MAX_LEN => Err(Error::message(TOO_LONG).at(at)),
        _ => Ok(Eid(Repr::Dtn(ssp.into()))),
    }
}

#[cold]
fn decode_other(d: &mut Decoder<'_>, scheme: u64) -> Result<Eid, Error> {
    let at = d.position();
    let ssp = read_raw(d, Eid::MAX_LEN).map_err(|error| {
        if error.is_end_of_input() && d.input().len() - at > Eid::MAX_LEN {
            Error::message(TOO_LONG).at(at)
        } else {
            error
        }
    })?;
    Ok(Eid(Repr::Other(Arc::new((scheme, ssp.to_vec())))))
}
