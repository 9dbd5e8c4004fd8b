//! Context 1: BIB-HMAC-SHA2 (RFC 9173 section 3, draft section 9.3.4).

use std::ops::RangeInclusive;

use bp_safe_cbor::WriteCbor;

use super::operation::{self, Operation};
use super::{SecurityBlock, Site, begin_pair, begin_result};
use crate::Refusal;
use crate::algorithm::HMAC_CONTEXT;

const SHA_VARIANT: u8 = 1;
const WRAPPED_KEY: u8 = 2;
const SCOPE_FLAGS: u8 = 3;
const EXPECTED_HMAC: u8 = 1;
/// HMAC 384/384.
const DEFAULT_VARIANT: i64 = 6;
/// Section 3.5 asks for a key as long as the HMAC, but the RFC's own examples and BSL use 16 bytes.
const KEY_LENS: RangeInclusive<usize> = 16..=64;

#[inline]
pub(super) fn write_parameters(out: &mut Vec<u8>, variant: i64, flags: u8) {
    out.array(2);
    begin_pair(out, SHA_VARIANT);
    out.int(variant);
    begin_pair(out, SCOPE_FLAGS);
    out.uint(flags.into());
}

#[inline]
pub(super) fn write_result(out: &mut Vec<u8>, mac: &[u8]) {
    begin_result(out, EXPECTED_HMAC);
    out.bytes(mac);
}

/// Appends the IPPT (section 3.7), up to the content of the target.
#[inline]
pub(super) fn write_input(out: &mut Vec<u8>, site: &Site<'_>, flags: u8) -> Result<(), Refusal> {
    site.write_scoped(out, flags)?;
    // A primary block is wrapped in a byte string too, as in appendix A.3 and other implementations.
    out.bytes_head(site.data().len());
    Ok(())
}

/// What ION 4.1 authenticates in place of [`write_input`]: it ends with the head of the target's whole
/// block, without flags or a CRC, against section 3.7.
pub(super) fn write_ions_input(out: &mut Vec<u8>, site: &Site<'_>, flags: u8) -> Option<()> {
    site.write_scoped(out, flags).ok()?;
    let header = site.editor.slot(site.target)?.header;
    out.array(5);
    for field in [header.block_type, header.number, 0, 0] {
        out.uint(field);
    }
    out.bytes_head(site.data().len());
    Some(())
}

pub(super) fn read<'a>(block: &SecurityBlock<'a>, index: usize) -> Result<Operation<'a>, Refusal> {
    let [variant, wrapped_key, flags] = block.pick([SHA_VARIANT, WRAPPED_KEY, SCOPE_FLAGS])?;
    let protection = operation::flagged(HMAC_CONTEXT, variant, DEFAULT_VARIANT, flags)?;
    let mut operation = Operation::new(protection);
    if let Some(wrapped) = wrapped_key {
        operation.read_wrapped_key(wrapped, KEY_LENS)?;
    }
    operation.read_tags(block.results(index), EXPECTED_HMAC)?;
    match operation.tags.is_empty() {
        true => Err(Refusal::MalformedSecurity("a target has no HMAC")),
        false => Ok(operation),
    }
}
