//! Context 3: COSE_Mac0 and COSE_Encrypt0 (draft-ietf-dtn-bpsec-cose-17, draft section 9.5.4).

use bp_safe_cbor::{BYTES, Items, MAP, UINT, WriteCbor, read_bytes, read_int, read_whole};
use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;
use smallvec::SmallVec;

use super::operation::{self, Hint, Operation};
use super::{SecurityBlock, Site, asb, begin_pair, begin_result, shortest};
use crate::algorithm::{COSE_CONTEXT, NONCE_LEN};
use crate::bundle::canonical;
use crate::{Algorithm, CoseScope, Generation, Protection, Refusal, Scope, Service};

const ADDITIONAL_PROTECTED: u8 = 3;
const ADDITIONAL_UNPROTECTED: u8 = 4;
const AAD_SCOPE: u8 = 5;

const ENCRYPT0: u8 = 16;
const MAC0: u8 = 17;

const ALG: i64 = 1;
const CRIT: i64 = 2;
const KID: i64 = 4;
const IV: i64 = 5;
const PARTIAL_IV: i64 = 6;
const KID_CONTEXT: i64 = 10;

/// The most header parameters in a message, and in the two additional maps together.
const MAX_HEADERS: usize = 32;

/// The parts of a security block and its message that a COSE structure authenticates.
#[derive(Clone, Copy, Default)]
pub(super) struct Bound<'a> {
    /// The encoded security source.
    pub(super) source: &'a [u8],
    /// The content of the message's protected header.
    pub(super) protected: &'a [u8],
    /// The content of the Additional Protected parameter.
    pub(super) additional: &'a [u8],
}

/// The protected header that we send: `{1: alg}`.
#[inline]
pub(super) fn protected_header(algorithm: Algorithm) -> SmallVec<[u8; 8]> {
    match algorithm.code() as u8 {
        code @ 0..24 => SmallVec::from_slice(&[MAP | 1, ALG as u8, code]),
        code => SmallVec::from_slice(&[MAP | 1, ALG as u8, UINT | 24, code]),
    }
}

#[inline]
pub(super) fn write_parameters(out: &mut Vec<u8>, scope: &CoseScope) {
    out.array(1);
    begin_pair(out, AAD_SCOPE);
    scope.encode(out);
}

/// What tells one of our two kinds of message from the other.
pub(super) enum Body<'a> {
    Mac0 { tag: &'a [u8] },
    Encrypt0 { partial_iv: &'a [u8] },
}

/// Appends a target's results: one untagged message with a detached payload (section 2.3).
#[inline]
pub(super) fn write_result(
    out: &mut Vec<u8>,
    protected: &[u8],
    kid: &[u8],
    kid_context: Option<&[u8]>,
    body: Body<'_>,
) {
    let (id, partial_iv, tag) = match body {
        Body::Mac0 { tag } => (MAC0, None, Some(tag)),
        Body::Encrypt0 { partial_iv } => (ENCRYPT0, Some(partial_iv), None),
    };
    begin_result(out, id);
    let start = out.len();
    out.array(3 + usize::from(tag.is_some())).bytes(protected);
    out.map(1 + usize::from(partial_iv.is_some()) + usize::from(kid_context.is_some()));
    for (label, value) in [
        (KID, Some(kid)),
        (PARTIAL_IV, partial_iv),
        (KID_CONTEXT, kid_context),
    ] {
        if let Some(value) = value {
            out.int(label).bytes(value);
        }
    }
    out.null();
    if let Some(tag) = tag {
        out.bytes(tag);
    }
    wrap(out, start);
}

/// Makes a byte string of what has been written since `start`.
#[inline]
fn wrap(out: &mut Vec<u8>, start: usize) {
    canonical::insert_head(out, start, BYTES, (out.len() - start) as u64);
}

/// Appends the Enc_structure, or the MAC_structure up to the content of its payload (RFC 9052
/// sections 5.3 and 6.3).
#[inline]
pub(super) fn write_input(
    out: &mut Vec<u8>,
    site: &Site<'_>,
    service: Service,
    scope: &CoseScope,
    bound: Bound<'_>,
) -> Result<(), Refusal> {
    let (fields, context) = match service {
        Service::Integrity => (4, "MAC0"),
        Service::Confidentiality => (3, "Encrypt0"),
    };
    out.array(fields).text(context).bytes(bound.protected);
    let start = out.len();
    write_external_aad(out, site, scope, bound)?;
    wrap(out, start);
    if service == Service::Integrity {
        out.bytes_head(site.data().len());
    }
    Ok(())
}

/// Section 2.5.1.
#[inline]
fn write_external_aad(
    out: &mut Vec<u8>,
    site: &Site<'_>,
    scope: &CoseScope,
    bound: Bound<'_>,
) -> Result<(), Refusal> {
    canonical::encode(out, bound.source);
    scope.encode(out);
    for &(key, flags) in scope.entries() {
        let number = match key {
            CoseScope::TARGET => site.target,
            CoseScope::SECURITY_BLOCK => site.block.number,
            _ => key
                .try_into()
                .map_err(|_| Refusal::Unsupported("an unknown key in its AAD scope"))?,
        };
        let has = |flag| flags & flag != 0;
        if has(CoseScope::DATA) && [0, site.target, site.block.number].contains(&number) {
            return Err(Refusal::Conflict(
                "the AAD scope takes the data of the target or the security block",
            ));
        }
        if number == 0 {
            out.extend_from_slice(site.editor.primary(site.bundle));
        } else if key == CoseScope::SECURITY_BLOCK {
            site.block.encode(out);
        } else {
            let missing =
                Refusal::Conflict("the AAD scope names a block that is not in the bundle");
            let slot = site.editor.slot(number).ok_or(missing)?;
            if has(CoseScope::METADATA) {
                slot.header.encode(out);
            }
            if has(CoseScope::DATA) {
                out.bytes(site.editor.data(site.bundle, slot));
            }
        }
    }
    out.bytes(bound.additional);
    Ok(())
}

/// The AAD Scope parameter of a block, or its default.
pub(super) fn read_scope(encoded: Option<&[u8]>) -> Result<CoseScope, Refusal> {
    let scope = encoded.map(CoseScope::received).transpose();
    Ok(scope
        .map_err(|_| Refusal::MalformedSecurity("the AAD scope is malformed"))?
        .unwrap_or_default())
}

pub(super) fn read<'a>(
    block: &SecurityBlock<'a>,
    service: Service,
    index: usize,
) -> Result<Operation<'a>, Refusal> {
    let [protected, unprotected, scope] =
        block.pick([ADDITIONAL_PROTECTED, ADDITIONAL_UNPROTECTED, AAD_SCOPE])?;
    let &[(id, message)] = block.results(index) else {
        return Err(Refusal::MalformedSecurity(
            "a target has not exactly one COSE message",
        ));
    };
    let expected = if service == Service::Integrity {
        MAC0
    } else {
        ENCRYPT0
    };
    if id != u64::from(expected) {
        return Err(Refusal::Unsupported(
            "a COSE message other than Mac0 in a BIB or Encrypt0 in a BCB",
        ));
    }
    let message = read_whole(operation::bytes(message)?, |d| Message::read(d, service))
        .map_err(|_| Refusal::MalformedSecurity("the COSE message is malformed"))?;

    // Section 2.2.1: the additional maps supply what the message lacks.
    let mut shared = Headers::default();
    let mut additional = [&[][..]; 2];
    for (content, parameter) in additional.iter_mut().zip([protected, unprotected]) {
        *content = parameter
            .map(operation::bytes)
            .transpose()?
            .unwrap_or_default();
        let read = shared.read_serialized(content);
        read.map_err(|_| {
            Refusal::MalformedSecurity("the additional headers are malformed or repeat a label")
        })?;
    }
    let header = |label| message.headers.get(label).or_else(|| shared.get(label));
    let bytes = |label| header(label).map(operation::bytes).transpose();

    message.check_critical(header(CRIT).is_some())?;
    let algorithm = message.algorithm()?;
    if algorithm.service() != service {
        return Err(Refusal::WrongAlgorithm);
    }
    let mut operation = Operation::new(Protection {
        algorithm,
        scope: Scope::Cose(read_scope(scope)?),
    });
    operation.bound = Bound {
        source: block.encoded_source(),
        protected: message.protected,
        additional: additional[0],
    };
    operation.sai = bytes(KID_CONTEXT)?;
    operation.hint = Hint::Exact(generation(
        bytes(KID)?.ok_or(Refusal::MalformedSecurity("the kid is missing"))?,
    ));
    operation.tags.extend(message.tag);
    if service == Service::Confidentiality {
        let partial_iv = match (bytes(PARTIAL_IV)?, bytes(IV)?) {
            (Some(partial_iv), None) if partial_iv.len() <= NONCE_LEN => partial_iv,
            (None, Some(iv)) if iv.len() == NONCE_LEN => {
                return Err(Refusal::Unsupported("a full IV in place of a Partial IV"));
            }
            _ => {
                return Err(Refusal::MalformedSecurity(
                    "the message needs a Partial IV, and no IV",
                ));
            }
        };
        operation.iv[NONCE_LEN - partial_iv.len()..].copy_from_slice(partial_iv);
    }
    Ok(operation)
}

/// The generation that a `kid` is the shortest big-endian form of.
fn generation(kid: &[u8]) -> Option<Generation> {
    let is_shortest = (1..=4).contains(&kid.len()) && shortest(kid) == kid;
    is_shortest.then(|| {
        Generation(
            kid.iter()
                .fold(0, |value, &byte| value << 8 | u32::from(byte)),
        )
    })
}

/// Header parameters by label. A text label is left out: none means anything here.
#[derive(Default)]
struct Headers<'a>(SmallVec<[(i64, &'a [u8]); 4]>);

impl<'a> Headers<'a> {
    fn get(&self, label: i64) -> Option<&'a [u8]> {
        self.0
            .iter()
            .find(|(held, _)| *held == label)
            .map(|(_, value)| *value)
    }

    /// Adds a map's entries. RFC 9052 section 3 lets no label occur twice.
    fn read(&mut self, d: &mut Decoder<'a>) -> Result<(), Error> {
        let mut map = Items::open_map(d)?;
        while map.next(d)? {
            let label = match d.datatype()? {
                Type::String => d.str().map(|_| None)?,
                _ => Some(read_int(d)?),
            };
            let value = asb::value(d)?;
            if let Some(label) = label {
                if self.0.len() == MAX_HEADERS || self.get(label).is_some() {
                    return Err(Error::message("a label is repeated, or there are too many"));
                }
                self.0.push((label, value));
            }
        }
        Ok(())
    }

    fn read_serialized(&mut self, content: &'a [u8]) -> Result<(), Error> {
        match content {
            [] => Ok(()),
            _ => read_whole(content, |d| self.read(d)),
        }
    }
}

struct Message<'a> {
    protected: &'a [u8],
    /// The protected headers, then the unprotected.
    headers: Headers<'a>,
    protected_count: usize,
    tag: Option<&'a [u8]>,
}

impl<'a> Message<'a> {
    fn read(d: &mut Decoder<'a>, service: Service) -> Result<Self, Error> {
        let mut fields = Items::open(d)?;
        fields.expect(d)?;
        let mut message = Self {
            protected: read_bytes(d)?,
            headers: Headers::default(),
            protected_count: 0,
            tag: None,
        };
        message.headers.read_serialized(message.protected)?;
        message.protected_count = message.headers.0.len();
        fields.expect(d)?;
        message.headers.read(d)?;
        fields.expect(d)?;
        d.null()?;
        if service == Service::Integrity {
            fields.expect(d)?;
            message.tag = Some(read_bytes(d)?);
        }
        fields.close(d)?;
        Ok(message)
    }

    fn protected(&self, label: i64) -> Option<&'a [u8]> {
        let protected = &self.headers.0[..self.protected_count];
        protected
            .iter()
            .find(|(held, _)| *held == label)
            .map(|(_, value)| *value)
    }

    fn algorithm(&self) -> Result<Algorithm, Refusal> {
        let encoded = self.protected(ALG).ok_or(Refusal::MalformedSecurity(
            "the protected header has no alg",
        ))?;
        let code = Decoder::new(encoded).i64().ok();
        code.and_then(|code| Algorithm::from_code(COSE_CONTEXT, code))
            .ok_or(Refusal::WrongAlgorithm)
    }

    /// RFC 9052 section 3.1: `crit` is protected, and lists protected headers that we must know.
    fn check_critical(&self, is_present: bool) -> Result<(), Refusal> {
        if !is_present {
            return Ok(());
        }
        let encoded = self
            .protected(CRIT)
            .ok_or(Refusal::MalformedSecurity("crit is not protected"))?;
        let labels: Vec<i64> = minicbor::decode(encoded).unwrap_or_default();
        let is_known = |label: &i64| {
            [ALG, KID, PARTIAL_IV, KID_CONTEXT].contains(label) && self.protected(*label).is_some()
        };
        match !labels.is_empty() && labels.iter().all(is_known) {
            true => Ok(()),
            false => Err(Refusal::Unsupported("an unknown critical header")),
        }
    }
}
