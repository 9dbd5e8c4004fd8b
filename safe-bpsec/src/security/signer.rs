//! The security source's side: adding one security block.

use bp_safe_cbor::WriteCbor;

use super::cose::{self, Body};
use super::key::{Cipher, join_iv};
use super::operation::write_input;
use super::{NO_SUCH_TARGET, ScheduledKey, Site, asb, gcm, hmac};
use crate::algorithm::GCM_CONTEXT;
use crate::bundle::{Editor, Header};
use crate::{Crc, Protection, Refusal, Scope, Service};

/// A key, and all that its security blocks say about it.
pub(crate) struct Signer<'a> {
    pub(crate) protection: &'a Protection,
    pub(crate) key: &'a ScheduledKey,
    /// The encoded security source.
    pub(crate) source: &'a [u8],
    /// The `kid` in context 3. In context 2, the first four bytes of the IV, less leading zeros.
    pub(crate) key_id: &'a [u8],
    pub(crate) kid_context: Option<&'a [u8]>,
}

impl Signer<'_> {
    /// Adds the block `header` over `targets`, whose operations take the counters from `counter`
    /// on. If the payload is encrypted it must be the last target; until then `bundle` is unchanged.
    #[inline]
    pub(crate) fn add_block(
        &self,
        (editor, bundle): (&mut Editor<'_>, &mut [u8]),
        (input, out): (&mut Vec<u8>, &mut Vec<u8>),
        header: Header,
        targets: &[u64],
        counter: u64,
    ) -> Result<(), Refusal> {
        let algorithm = self.protection.algorithm;
        let is_gcm = algorithm.context() == GCM_CONTEXT;
        if is_gcm && targets.len() != 1 {
            return Err(Refusal::Conflict(
                "the targets of a context 2 BCB would share an IV",
            ));
        }
        let cipher = self.key.cipher();
        let cipher = cipher.ok_or(Refusal::Unsupported("a key that its cipher does not take"))?;
        let prefix = self
            .key_id
            .iter()
            .fold(0, |value: u32, &byte| value << 8 | u32::from(byte));
        let iv = |counter| join_iv(if is_gcm { prefix } else { 0 }, counter);
        let protected = cose::protected_header(algorithm);
        let bound = cose::Bound {
            source: self.source,
            protected: &protected,
            additional: &[],
        };

        out.clear();
        asb::begin(
            out,
            targets,
            algorithm.context(),
            asb::HAS_PARAMETERS,
            self.source,
        );
        match (&self.protection.scope, algorithm.service()) {
            (Scope::Flags(flags), Service::Integrity) => {
                hmac::write_parameters(out, algorithm.code(), *flags)
            }
            (Scope::Flags(flags), _) => {
                gcm::write_parameters(out, &iv(counter), algorithm.code(), *flags)
            }
            (Scope::Cose(scope), _) => cose::write_parameters(out, scope),
        }
        let is_cose = matches!(self.protection.scope, Scope::Cose(_));
        out.array(targets.len());
        for (&target, counter) in targets
            .iter()
            .zip(0..)
            .map(|(target, index)| (target, counter + index))
        {
            if !is_cose {
                // RFC 9173 sections 3.8.1 and 4.8.1. The primary block is no slot, and keeps its CRC.
                editor.set_crc(target, |_| Crc::None);
            }
            let site = Site {
                editor,
                bundle,
                block: header,
                target,
            };
            write_input(input, &site, self.protection, bound)?;
            let tag = match cipher {
                Cipher::Mac(mac) => mac.sign(&[input, site.data()]),
                Cipher::Aead(aead) => {
                    let slot = *editor.slot(target).ok_or(NO_SUCH_TARGET)?;
                    let nonce = self.key.nonce(&iv(counter));
                    let tag = editor.encrypt(bundle, slot, is_cose, |text| {
                        aead.seal(&nonce, input, text).ok()
                    });
                    tag.ok_or(Refusal::Unsupported(
                        "a target longer than its cipher takes",
                    ))?
                }
            };
            self.write_result(out, &protected, tag.as_ref(), counter);
        }
        editor.insert(header, out);
        Ok(())
    }

    #[inline]
    fn write_result(&self, out: &mut Vec<u8>, protected: &[u8], tag: &[u8], counter: u64) {
        let counter = counter.to_be_bytes();
        let body = match (&self.protection.scope, self.protection.algorithm.service()) {
            (Scope::Flags(_), Service::Integrity) => return hmac::write_result(out, tag),
            (Scope::Flags(_), Service::Confidentiality) => return gcm::write_result(out, tag),
            (Scope::Cose(_), Service::Integrity) => Body::Mac0 { tag },
            (Scope::Cose(_), Service::Confidentiality) => Body::Encrypt0 {
                partial_iv: shortest(&counter),
            },
        };
        cose::write_result(out, protected, self.key_id, self.kid_context, body);
    }
}

/// A big-endian number without its leading zeros, but at least one byte long.
#[inline]
pub(crate) fn shortest(mut number: &[u8]) -> &[u8] {
    while let [0, rest @ ..] = number
        && !rest.is_empty()
    {
        number = rest;
    }
    number
}
