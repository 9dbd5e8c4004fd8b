//! Context 2: BCB-AES-GCM (RFC 9173 section 4, draft section 9.4.4).

use std::ops::RangeInclusive;

use bp_safe_cbor::{ARRAY, BYTES, WriteCbor};

use super::key::split_iv;
use super::operation::{self, Hint, Operation};
use super::{PAIR, SecurityBlock, begin_result};
use crate::algorithm::{GCM_CONTEXT, NONCE_LEN};
use crate::{Generation, Refusal};

const IV: u8 = 1;
const AES_VARIANT: u8 = 2;
const WRAPPED_KEY: u8 = 3;
const SCOPE_FLAGS: u8 = 4;
const AUTHENTICATION_TAG: u8 = 1;
/// A256GCM.
const DEFAULT_VARIANT: i64 = 3;
/// Section 4.3.1.
const IV_LENS: RangeInclusive<usize> = 8..=16;

#[inline]
pub(super) fn write_parameters(out: &mut Vec<u8>, iv: &[u8; NONCE_LEN], variant: i64, flags: u8) {
    // Every id, length and value here is below 24, and so fits its head.
    out.extend_from_slice(&[ARRAY | 3, PAIR, IV, BYTES | NONCE_LEN as u8]);
    out.extend_from_slice(iv);
    out.extend_from_slice(&[PAIR, AES_VARIANT, variant as u8, PAIR, SCOPE_FLAGS, flags]);
}

#[inline]
pub(super) fn write_result(out: &mut Vec<u8>, tag: &[u8]) {
    begin_result(out, AUTHENTICATION_TAG);
    out.bytes(tag);
}

/// A target without a tag among its results has it at the end of its data (section 4.4).
#[inline]
pub(super) fn read<'a>(block: &SecurityBlock<'a>, index: usize) -> Result<Operation<'a>, Refusal> {
    let [iv, variant, wrapped_key, flags] =
        block.pick([IV, AES_VARIANT, WRAPPED_KEY, SCOPE_FLAGS])?;
    let protection = operation::flagged(GCM_CONTEXT, variant, DEFAULT_VARIANT, flags)?;
    let mut operation = Operation::new(protection);
    let iv = operation::bytes(iv.ok_or(Refusal::MalformedSecurity("the IV is missing"))?)?;
    match iv.try_into() {
        Ok(iv) => operation.iv = iv,
        Err(_) if IV_LENS.contains(&iv.len()) => operation.other_iv = Some(iv),
        Err(_) => {
            return Err(Refusal::MalformedSecurity(
                "the IV does not have 8 to 16 bytes",
            ));
        }
    }
    match (wrapped_key, operation.other_iv) {
        (Some(wrapped), _) => {
            let len = operation.protection.algorithm.key_len();
            operation.read_wrapped_key(wrapped, len..=len)?;
        }
        (None, Some(_)) => {}
        (None, None) => operation.hint = Hint::Likely(Generation(split_iv(&operation.iv).0)),
    }
    operation.read_tags(block.results(index), AUTHENTICATION_TAG)?;
    Ok(operation)
}
