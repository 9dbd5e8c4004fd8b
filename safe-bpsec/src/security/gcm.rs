//! Context 2: BCB-AES-GCM (RFC 9173 section 4, draft section 9.4.4).

use super::key::split_iv;
use super::operation::{self, Hint, Operation};
use super::{SecurityBlock, begin_pair, begin_result};
use crate::algorithm::{GCM_CONTEXT, NONCE_LEN};
use crate::item::{self, ARRAY, BYTES, UINT};
use crate::{Generation, Refusal};

const IV: u8 = 1;
const AES_VARIANT: u8 = 2;
const WRAPPED_KEY: u8 = 3;
const SCOPE_FLAGS: u8 = 4;
const AUTHENTICATION_TAG: u8 = 1;
/// A256GCM.
const DEFAULT_VARIANT: i64 = 3;

#[inline]
pub(super) fn write_parameters(out: &mut Vec<u8>, iv: &[u8; NONCE_LEN], variant: i64, flags: u8) {
    item::head(out, ARRAY, 3);
    begin_pair(out, IV);
    item::string(out, BYTES, iv);
    begin_pair(out, AES_VARIANT);
    item::int(out, variant);
    begin_pair(out, SCOPE_FLAGS);
    item::head(out, UINT, flags.into());
}

#[inline]
pub(super) fn write_result(out: &mut Vec<u8>, tag: &[u8]) {
    begin_result(out, AUTHENTICATION_TAG);
    item::string(out, BYTES, tag);
}

/// A target without a tag among its results has it at the end of its data (section 4.4).
#[inline]
pub(super) fn read<'a>(block: &SecurityBlock<'a>, index: usize) -> Result<Operation<'a>, Refusal> {
    let [iv, variant, wrapped_key, flags] =
        block.pick([IV, AES_VARIANT, WRAPPED_KEY, SCOPE_FLAGS])?;
    let mut operation = Operation::new(operation::flagged(
        GCM_CONTEXT,
        variant,
        DEFAULT_VARIANT,
        flags,
    )?);
    let iv = operation::bytes(iv.ok_or(Refusal::MalformedSecurity("the IV is missing"))?)?;
    operation.iv = iv
        .try_into()
        .map_err(|_| Refusal::Unsupported("an IV that is not 12 bytes long"))?;
    operation.hint = Hint::Likely(Generation(split_iv(&operation.iv).0));
    operation.has_wrapped_key = wrapped_key.is_some();
    operation.read_tags(block.results(index), AUTHENTICATION_TAG)?;
    Ok(operation)
}
