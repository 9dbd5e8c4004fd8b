//! No key and nonce may serve two messages. Both are read from the wire.

use std::collections::HashMap;
use std::fmt;

use bp_safe_bpsec::{Key, Sai};
use bp_safe_crypto::HashAlg;
use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;

use super::{Finding, require};
use crate::sim::pair::{Sent, Side};
use crate::{ActivityKind, Pdu};

const BCB: u64 = 12;
/// The IV parameter of BCB-AES-GCM (RFC 9173 §4.3.1).
const GCM_IV: i64 = 1;
const COSE_CONTEXT: i64 = 3;
const COSE_PARTIAL_IV: i64 = 6;
/// Every G_Y is at least this long.
const EPHEMERAL_KEY_LEN: usize = 32;

/// What fixes the key and nonce of a PDU, given its sender and the receiver's identifier.
#[derive(PartialEq, Eq, Hash)]
enum Slot {
    /// The responder's ephemeral key fixes the keystream of message_2.
    Message2(Vec<u8>),
    /// A session has one key and nonce for message_3, and one for message_4.
    Step(u16),
    /// The counter runs on through rekeys, so a value may not return under any generation.
    PartialIv(u128),
}

#[derive(Default)]
pub(in crate::sim) struct Nonces {
    pdus: HashMap<(bool, Sai, Slot), Vec<u8>>,
    /// The number of the bundle that used each digest of a key and a nonce.
    bundles: HashMap<Vec<u8>, u64>,
}

impl Nonces {
    /// A PDU may be sent again only with the very same bytes.
    pub(in crate::sim) fn pdu(&mut self, sent: &Sent) -> Finding {
        let (receiver, slot) = match Pdu::parse(&sent.pdu).map_err(|error| error.to_string())? {
            Pdu::Message1 { .. } | Pdu::Error { .. } => return Ok(()),
            Pdu::Confidential {
                partial_iv,
                receiver,
                ..
            } => (receiver, Slot::PartialIv(number(partial_iv))),
            // The three messages look alike, so only their step number is the engine's word.
            Pdu::Handshake { receiver, message } => {
                let step = sent
                    .summary
                    .steps
                    .first()
                    .filter(|step| step.kind == Some(ActivityKind::Ia));
                let body = Decoder::new(message).bytes().unwrap_or_default();
                match step
                    .ok_or("a handshake PDU has no IA step in its summary")?
                    .step
                {
                    1 => (
                        receiver,
                        Slot::Message2(body.iter().copied().take(EPHEMERAL_KEY_LEN).collect()),
                    ),
                    step => (receiver, Slot::Step(step)),
                }
            }
        };
        let first = self.pdus.entry((sent.from == Side::A, receiver, slot));
        require(
            *first.or_insert_with(|| sent.pdu.clone()) == sent.pdu,
            || {
                format!(
                    "{:?} sent two different PDUs with one key and nonce ({})",
                    sent.from,
                    Header(&sent.pdu)
                )
            },
        )
    }

    /// Records the nonces of a bundle that was encrypted with `key`. The same bundle may leave again.
    pub(in crate::sim) fn bundle(&mut self, id: u64, bundle: &[u8], key: &Key) -> Finding {
        let ivs = ivs_in(bundle).map_err(|error| format!("unreadable bundle: {error}"))?;
        for iv in ivs {
            // RFC 9052 §3.1. Context 2 has no Base IV, and sends the whole nonce.
            let nonce = number(key.base_iv.expose()) ^ iv;
            let digest = HashAlg::Sha256.digest(&[key.key.expose(), &nonce.to_be_bytes()]);
            require(
                *self.bundles.entry(digest.to_vec()).or_insert(id) == id,
                || {
                    format!(
                        "IV {iv:#x} is used twice under generation {}",
                        key.generation.0
                    )
                },
            )?;
        }
        Ok(())
    }
}

fn number(bytes: &[u8]) -> u128 {
    bytes
        .iter()
        .fold(0, |sum, &byte| sum << 8 | u128::from(byte))
}

/// The IV or Partial IV of each encryption in a bundle.
fn ivs_in(bundle: &[u8]) -> Result<Vec<u128>, Error> {
    let d = &mut Decoder::new(bundle);
    let mut ivs = Vec::new();
    d.array()?;
    d.skip()?;
    while d.datatype()? != Type::Break {
        let block = &mut d.clone();
        d.skip()?;
        block.array()?;
        if block.u64()? == BCB {
            // The block's number, flags and CRC type.
            (0..3).try_for_each(|_| block.skip())?;
            ivs.extend(ivs_of(block.bytes()?)?);
        }
    }
    Ok(ivs)
}

/// The IV of each target of an abstract security block (RFC 9172 §3.6).
fn ivs_of(asb: &[u8]) -> Result<Vec<u128>, Error> {
    let d = &mut Decoder::new(asb);
    let targets = d.array_iter::<u64>()?.count();
    let context = d.i64()?;
    // The flags and the security source.
    d.skip()?;
    d.skip()?;
    if context != COSE_CONTEXT {
        let count = d.array()?;
        return Ok(vec![labelled(d, count, GCM_IV, true)?; targets]);
    }
    d.skip()?;
    d.array()?;
    (0..targets)
        .map(|_| {
            d.array()?;
            d.array()?;
            d.skip()?;
            let message = &mut Decoder::new(d.bytes()?);
            message.array()?;
            message.skip()?;
            let count = message.map()?;
            labelled(message, count, COSE_PARTIAL_IV, false)
        })
        .collect()
}

/// The byte string under `wanted` among `count` pairs, each in an array of its own if `wrapped`.
fn labelled(
    d: &mut Decoder<'_>,
    count: Option<u64>,
    wanted: i64,
    wrapped: bool,
) -> Result<u128, Error> {
    for _ in 0..count.unwrap_or(0) {
        if wrapped {
            d.array()?;
        }
        if d.i64()? == wanted {
            return d.bytes().map(number);
        }
        d.skip()?;
    }
    Err(Error::message("a BCB has no IV"))
}

/// The clear part of a PDU.
pub(in crate::sim) struct Header<'a>(pub(in crate::sim) &'a [u8]);

impl fmt::Display for Header<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Pdu::parse(self.0) {
            Ok(Pdu::Message1 { .. }) => f.write_str("message_1"),
            Ok(Pdu::Handshake { receiver, .. }) => write!(f, "to {receiver}"),
            Ok(Pdu::Error { receiver, .. }) => write!(f, "EDHOC error to {receiver}"),
            Ok(Pdu::Confidential {
                partial_iv,
                receiver,
                ..
            }) => {
                write!(f, "to {receiver}, Partial IV {}", number(partial_iv))
            }
            Err(error) => error.fmt(f),
        }
    }
}
