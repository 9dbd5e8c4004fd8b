//! The roster: a CA's revocation list and its nodes' addresses, under a serial number.
//!
//! It travels signed, as a response or as an exchange. The serial alone decides which of two
//! rosters is the newer, so the dates of a signature are not checked: a roster may be weeks on its
//! way, and its revocations still count when it arrives.

use bp_safe_bpsec::NodeId;
use bp_safe_crypto::PublicKey;
use bp_safe_signed_http::exchange::{self, Exchange};
use bp_safe_signed_http::http::{Request, Response};
use bp_safe_signed_http::{self as signed_http, Trust, response};
use minicbor::{Decoder, decode};

/// The largest roster, in bytes: room for 100,000 addresses and 200,000 revocations.
pub const MAX_SIZE: usize = 16 << 20;
/// The largest roster with its signature.
pub const MAX_SIGNED_SIZE: usize = MAX_SIZE + (1 << 20);

/// Tells a roster from any other file that its key has signed.
const MAGIC: &str = "bpsafe roster";
const VERSION: u64 = 1;

/// One publication of a CA.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Roster {
    /// Greater than that of every earlier roster of this key.
    pub serial: u64,
    /// When it was published, in seconds since 1970.
    pub published: u64,
    /// The CA's revocation list, in DER.
    pub crl: Vec<u8>,
    /// Where nodes are, as a config would say it. They are in ascending order.
    pub addresses: Vec<(NodeId, String)>,
}

/// Why bytes are not taken as a roster.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RosterError {
    /// The trusted key has not signed these bytes.
    #[error(transparent)]
    Unverified(#[from] signed_http::Error),
    /// It is some other file, or a damaged one.
    #[error("it is not a well-formed roster")]
    Malformed,
    /// A later release wrote it.
    #[error("it has format version {0}, which this release cannot read; run a later release")]
    Version(u64),
    /// It is past [`MAX_SIZE`].
    #[error("it is larger than the limit of 16 MiB")]
    TooLarge,
}

impl Roster {
    /// A roster from its parts. Of two addresses for one node, the first is kept.
    pub fn new(
        serial: u64,
        published: u64,
        crl: Vec<u8>,
        mut addresses: Vec<(NodeId, String)>,
    ) -> Self {
        addresses.sort_by(|a, b| a.0.cmp(&b.0));
        addresses.dedup_by(|a, b| a.0 == b.0);
        Self {
            serial,
            published,
            crl,
            addresses,
        }
    }

    /// The bytes that are signed.
    pub fn encode(&self) -> Result<Vec<u8>, RosterError> {
        let addresses = self.addresses.iter();
        let addresses: Vec<_> = addresses.map(|(node, at)| (node.to_string(), at)).collect();
        let crl: &minicbor::bytes::ByteSlice = self.crl.as_slice().into();
        let fields = (MAGIC, VERSION, self.serial, self.published, crl, addresses);
        let bytes = minicbor::to_vec(fields).ok();
        let bytes = bytes.filter(|bytes| bytes.len() <= MAX_SIZE);
        bytes.ok_or(RosterError::TooLarge)
    }

    /// Reads what [`encode`](Self::encode) writes. This checks no signature.
    pub fn decode(bytes: &[u8]) -> Result<Self, RosterError> {
        if bytes.len() > MAX_SIZE {
            return Err(RosterError::TooLarge);
        }
        let decoder = &mut Decoder::new(bytes);
        let (length, magic, version) = (decoder.array()?, decoder.str()?, decoder.u64()?);
        match (magic, version, length) {
            (MAGIC, VERSION, Some(6)) => {}
            (MAGIC, later, _) if later > VERSION => return Err(RosterError::Version(later)),
            _ => return Err(RosterError::Malformed),
        }
        let (serial, published, crl) = (decoder.u64()?, decoder.u64()?, decoder.bytes()?);
        let mut addresses = Vec::new();
        for entry in decoder.array_iter::<(&str, &str)>()? {
            let (node, address) = entry?;
            let node = node.parse().map_err(|_| RosterError::Malformed)?;
            addresses.push((node, address.to_owned()));
        }
        let roster = Self::new(serial, published, crl.to_vec(), addresses);
        let is_whole = decoder.position() == bytes.len();
        is_whole.then_some(roster).ok_or(RosterError::Malformed)
    }

    /// The roster in a signed exchange, if `key` has signed it.
    pub fn from_exchange(key: &PublicKey, file: &[u8]) -> Result<Self, RosterError> {
        let exchange = Exchange::parse(file)?;
        let payload = exchange.verify(&Trust::Key(key.clone()), None)?;
        // Such a change is harmless, but the operator should hear of a carrier that makes one.
        if !exchange.has_usual_framing() {
            let fault = "its label or its record size is damaged";
            return Err(signed_http::Error::Malformed(fault).into());
        }
        Self::decode_signed(&payload)
    }

    /// The roster in a mirror's answer, of either form, if `key` has signed it.
    pub fn from_response(
        key: &PublicKey,
        request: &Request<()>,
        answer: &Response<Vec<u8>>,
    ) -> Result<Self, RosterError> {
        let body = answer.body();
        if exchange::has_magic(body) {
            return Self::from_exchange(key, body);
        }
        match response::verify(key, request, answer, None) {
            Ok(()) => Self::decode_signed(body),
            // A digest cannot tell a short body from a changed one.
            Err(signed_http::Error::BadDigest) if Self::decode(body) == Err(TRUNCATED) => {
                Err(TRUNCATED)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// What has verified is whole, so if it ends early it is some other file.
    fn decode_signed(bytes: &[u8]) -> Result<Self, RosterError> {
        Self::decode(bytes).map_err(|error| match error {
            RosterError::Unverified(_) => RosterError::Malformed,
            error => error,
        })
    }
}

const TRUNCATED: RosterError = RosterError::Unverified(signed_http::Error::Truncated);

impl From<decode::Error> for RosterError {
    fn from(error: decode::Error) -> Self {
        match error.is_end_of_input() {
            true => TRUNCATED,
            false => Self::Malformed,
        }
    }
}
