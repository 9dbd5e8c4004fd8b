//! The acceptor's side of one security operation.

use std::ops::RangeInclusive;

use bp_safe_cbor::{read_bytes, read_int};
use minicbor::Decoder;
use smallvec::SmallVec;

use super::key::{Cipher, split_iv};
use super::{NO_SUCH_TARGET, ParsedBlock, ScheduledKey, Site, cose, gcm, hmac};
use crate::algorithm::{COSE_CONTEXT, GCM_CONTEXT, HMAC_CONTEXT, NONCE_LEN};
use crate::bundle::{Editor, Header};
use crate::scope::flag;
use crate::{Algorithm, Generation, Protection, Refusal, Scope, Service};

/// The length of the tag of every cipher here.
const TAG_LEN: usize = 16;
/// AES Key Wrap works in blocks of this length, and adds one.
const WRAP_LEN: usize = 8;
/// The most tags tried for one target. Results of other kinds are skipped.
const MAX_TAGS: usize = 4;
const WRONG_TYPE: Refusal =
    Refusal::MalformedSecurity("a parameter, result or header has the wrong type");

/// What a security block says about the generation of its key.
#[derive(Clone, Copy)]
pub(crate) enum Hint {
    Absent,
    /// Worth trying first.
    Likely(Generation),
    /// This and no other; none if the `kid` names no generation.
    Exact(Option<Generation>),
}

/// One target's share of a received security block. Nothing in it is authentic until a key opens it.
pub(crate) struct Operation<'a> {
    pub(crate) protection: Protection,
    /// The SA that the block names.
    pub(crate) sai: Option<&'a [u8]>,
    pub(crate) hint: Hint,
    /// The key of this operation, wrapped under the SA's key. Without one, the SA's key is used.
    pub(crate) wrapped_key: Option<&'a [u8]>,
    /// The IV, or the Partial IV padded on its left.
    pub(super) iv: [u8; NONCE_LEN],
    /// An IV of another length, in place of `iv`.
    pub(super) other_iv: Option<&'a [u8]>,
    /// Any one must verify. With none, the tag ends the target's data.
    pub(super) tags: SmallVec<[&'a [u8]; 1]>,
    pub(super) bound: cose::Bound<'a>,
}

impl<'a> Operation<'a> {
    #[inline]
    pub(super) fn new(protection: Protection) -> Self {
        Self {
            protection,
            sai: None,
            hint: Hint::Absent,
            wrapped_key: None,
            iv: [0; NONCE_LEN],
            other_iv: None,
            tags: SmallVec::new(),
            bound: cose::Bound::default(),
        }
    }

    /// Reads the operation on the block's target at `index`.
    #[inline]
    pub(crate) fn read(found: &ParsedBlock<'a>, index: usize) -> Result<Self, Refusal> {
        match (found.block.context(), found.service()) {
            (HMAC_CONTEXT, Service::Integrity) => hmac::read(&found.block, index),
            (GCM_CONTEXT, Service::Confidentiality) => gcm::read(&found.block, index),
            (COSE_CONTEXT, service) => cose::read(&found.block, service, index),
            (HMAC_CONTEXT | GCM_CONTEXT, _) => Err(Refusal::WrongAlgorithm),
            _ => Err(Refusal::Unsupported("an unknown security context")),
        }
    }

    #[inline]
    pub(super) fn read_tags(&mut self, results: &[(u64, &'a [u8])], id: u8) -> Result<(), Refusal> {
        for (_, value) in results
            .iter()
            .filter(|(held, _)| *held == u64::from(id))
            .take(MAX_TAGS)
        {
            self.tags.push(bytes(value)?);
        }
        Ok(())
    }

    /// Reads a parameter that must wrap a key of one of these lengths.
    pub(super) fn read_wrapped_key(
        &mut self,
        value: &'a [u8],
        lens: RangeInclusive<usize>,
    ) -> Result<(), Refusal> {
        let wrapped = bytes(value)?;
        let len = wrapped.len().saturating_sub(WRAP_LEN);
        if !lens.contains(&len) || !len.is_multiple_of(WRAP_LEN) {
            return Err(Refusal::MalformedSecurity(
                "the wrapped key has the wrong length",
            ));
        }
        if !matches!(self.protection.algorithm.key_len(), 16 | 32) {
            return Err(Refusal::Unsupported(
                "a wrapped key under an SA whose key is no AES key",
            ));
        }
        self.wrapped_key = Some(wrapped);
        Ok(())
    }

    /// The sender's counter under the key `generation`, if the IV holds one. Other senders' IVs may
    /// be random, and under fresh wrapped keys they may all be equal.
    #[inline]
    pub(crate) fn counter(&self, generation: Generation) -> Option<u64> {
        let (prefix, counter) = split_iv(&self.iv);
        let is_counter = counter > 0 && (prefix == 0 || prefix == generation.0);
        (is_counter && self.wrapped_key.is_none()).then_some(counter)
    }

    /// Replaces `input` with what is authenticated before the target's data.
    #[inline]
    pub(crate) fn prepare(
        &self,
        input: &mut Vec<u8>,
        editor: &Editor<'_>,
        bundle: &[u8],
        block: Header,
        target: u64,
    ) -> Result<(), Refusal> {
        write_input(
            input,
            &Site {
                editor,
                bundle,
                block,
                target,
            },
            &self.protection,
            self.bound,
        )
    }

    /// Checks the MAC of `data`, and returns the tag that verified.
    #[inline]
    pub(crate) fn verify(&self, key: &ScheduledKey, input: &[u8], data: &[u8]) -> Option<&'a [u8]> {
        let Cipher::Mac(mac) = key.cipher()? else {
            return None;
        };
        self.tags
            .iter()
            .copied()
            .find(|tag| mac.verify(&[input, data], tag).is_ok())
    }

    /// Whether a MAC that did not verify is ION's, which is refused by name and not as a forgery.
    #[cold]
    pub(crate) fn is_ions_mac(
        &self,
        key: &ScheduledKey,
        editor: &Editor<'_>,
        bundle: &[u8],
        block: Header,
        target: u64,
    ) -> bool {
        let (Some(_), Scope::Flags(flags)) = (self.wrapped_key, &self.protection.scope) else {
            return false;
        };
        let (mut input, site) = (
            Vec::new(),
            Site {
                editor,
                bundle,
                block,
                target,
            },
        );
        hmac::write_ions_input(&mut input, &site, *flags).is_some()
            && self.verify(key, &input, site.data()).is_some()
    }

    /// Gives `target` its plaintext in the editor, and returns the tag that verified. The bundle
    /// keeps its ciphertext.
    #[inline]
    pub(crate) fn decrypt(
        &self,
        key: &ScheduledKey,
        input: &[u8],
        editor: &mut Editor<'_>,
        bundle: &'a [u8],
        target: u64,
    ) -> Option<&'a [u8]> {
        let Cipher::Aead(aead) = key.cipher()? else {
            return None;
        };
        let slot = *editor.slot(target)?;
        let nonce = key.nonce(&self.iv);
        let mut open = |text: &[u8], tag: &[u8]| {
            editor.decrypt(&slot, text.len(), |out| match self.other_iv {
                None => aead.open_into(&nonce, input, text, tag, out).is_ok(),
                Some(iv) => {
                    out.copy_from_slice(text);
                    key.open_gcm(iv, input, out, tag)
                }
            })
        };
        let data = slot.received(bundle);
        if self.tags.is_empty() {
            let (text, tag) = data.split_last_chunk::<TAG_LEN>()?;
            return open(text, tag).then_some(tag);
        }
        self.tags.iter().copied().find(|tag| open(data, tag))
    }
}

/// Replaces `out` with the AAD of a cipher, or with what a MAC takes before the target's data.
#[inline]
pub(super) fn write_input(
    out: &mut Vec<u8>,
    site: &Site<'_>,
    protection: &Protection,
    bound: cose::Bound<'_>,
) -> Result<(), Refusal> {
    out.clear();
    if site.target != 0 && site.editor.slot(site.target).is_none() {
        return Err(NO_SUCH_TARGET);
    }
    match (&protection.scope, protection.algorithm.service()) {
        (Scope::Flags(flags), Service::Integrity) => hmac::write_input(out, site, *flags),
        (Scope::Flags(flags), Service::Confidentiality) => site.write_scoped(out, *flags),
        (Scope::Cose(scope), service) => cose::write_input(out, site, service, scope, bound),
    }
}

/// The protection that the variant and scope parameters of an RFC 9173 context name.
#[inline]
pub(super) fn flagged(
    context: i64,
    variant: Option<&[u8]>,
    default_variant: i64,
    flags: Option<&[u8]>,
) -> Result<Protection, Refusal> {
    let code = variant.map_or(Ok(default_variant), integer)?;
    let flags = flags.map_or(Ok(flag::ALL.into()), integer)?;
    Ok(Protection {
        algorithm: Algorithm::from_code(context, code).ok_or(Refusal::WrongAlgorithm)?,
        scope: Scope::Flags(flags.try_into().map_err(|_| Refusal::WrongScope)?),
    })
}

#[inline]
fn integer(value: &[u8]) -> Result<i64, Refusal> {
    read_int(&mut Decoder::new(value)).map_err(|_| WRONG_TYPE)
}

/// The content of an encoded byte string.
#[inline]
pub(super) fn bytes(value: &[u8]) -> Result<&[u8], Refusal> {
    read_bytes(&mut Decoder::new(value)).map_err(|_| WRONG_TYPE)
}
