//! Lets fuzzers and tests speak as an authenticated peer that misbehaves. Not a stable interface.

use bp_safe_bpsec::NodeId;

use crate::Engine;
use crate::wire::message::Message;
use crate::wire::pdu::{Pdu, aggregate, split};
use crate::wire::proposal::{Proposal, Share};

/// A confidential PDU from `engine` to `peer` that holds these encoded messages.
pub fn seal(engine: &mut Engine, peer: &NodeId, messages: &[Vec<u8>]) -> Option<Vec<u8>> {
    seal_plaintext(engine, peer, aggregate(messages, None, 0))
}

/// A confidential PDU from `engine` to `peer` with any plaintext at all.
pub fn seal_plaintext(engine: &mut Engine, peer: &NodeId, plaintext: Vec<u8>) -> Option<Vec<u8>> {
    engine
        .peers
        .get_mut(peer)?
        .state
        .primaries
        .last_mut()?
        .seal(plaintext)
}

/// The encoded messages in a confidential PDU from `peer` to `engine`, which is left unchanged.
pub fn open(engine: &Engine, peer: &NodeId, pdu: &[u8]) -> Option<Vec<Vec<u8>>> {
    let Pdu::Confidential {
        partial_iv,
        receiver,
        ciphertext,
    } = Pdu::parse(pdu).ok()?
    else {
        return None;
    };
    let primaries = &engine.peers.get(peer)?.state.primaries;
    let (_, plaintext) = primaries
        .iter()
        .find(|primary| primary.local_sai == receiver)?
        .open(partial_iv, ciphertext)?;
    Some(
        split(&plaintext)
            .ok()?
            .into_iter()
            .map(<[u8]>::to_vec)
            .collect(),
    )
}

/// Runs the message decoders. An SC that decodes is returned as this implementation encodes it.
pub fn reencode_message(bytes: &[u8]) -> Option<Vec<u8>> {
    let message = Message::parse(bytes)?;
    let kind = message.summary().kind?;
    let items = message.body?.items.ok()?;
    let proposal = Proposal::decode(&items, message.step == 1).ok()?;
    let share = Share::decode(&items).ok()?;
    // We read an SC without a nonce, or with no protection that we support, but never send one.
    let sendable = !share.nonce.is_empty() && !proposal.protections.is_empty();
    sendable.then(|| {
        proposal
            .encode(&share)
            .encode(message.index, message.step, kind)
    })
}
