//! The data items of SA Creation (draft §5.3 and §6.5 to §6.12), in both forms.

use bp_safe_bpsec::{
    Algorithm, CoseScope, DtnTime, EidPattern, Generation, Interval, Mode, NodeId, Protection, Sai,
    Scope, Selector, Service,
};
use bp_safe_cbor::{WriteCbor, Writer};
use minicbor::Decoder;
use minicbor::data::Type;

use super::cbor::{is_int, read_alternatives, read_nonempty, read_pair, read_raw, read_sai};
use super::fault::Fault;
use super::message::{Data, Item, Items};

pub(crate) const SAI: Item = Item(1, "SAI");
pub(crate) const AKE: Item = Item(2, "AKE");
const ARN: Item = Item(3, "ARN");
const SOS: Item = Item(4, "SOS");
const KUS: Item = Item(5, "KUS");
const ESI: Item = Item(6, "ESI");
const ESR: Item = Item(7, "ESR");
const NTI: Item = Item(8, "NTI");
const SMS: Item = Item(9, "SMS");
/// Private use, in SC step 1 and SR step 0.
pub(crate) const GENERATION: Item = Item(-1, "generation");

/// The map order of Appendix A.
const APPENDIX_ORDER: &[i16] = &[1, 3, 4, 5, 9, 6, 7, 2];
const COSE_CONTEXT: i64 = 3;
const PAYLOAD: u64 = 1;

/// The KUS options of contexts 1 and 2, of the COSE context, and of the appendix form.
const VARIANT: Item = Item(1, "variant");
const SCOPE_FLAGS: Item = Item(2, "scope flags");
const COSE_ALGORITHM: Item = Item(3, "algorithm");
const COSE_SCOPE: Item = Item(-1, "AAD scope");
const APPENDIX_ALGORITHM: Item = Item(1, "algorithm");

/// The form of SA Creation that a node sends first. Both are always accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wire {
    /// As the body of the draft defines it.
    Standard,
    /// As in the draft's Appendix A, which can only express the COSE context on the payload.
    Appendix,
}

/// One side's contribution to new keys, in SC and SR.
#[derive(Clone, Debug)]
pub(crate) struct Share {
    /// The sender's SAI.
    pub(crate) sai: Sai,
    /// AKE, if it was sent: an ephemeral public key or, in step 1 of a hybrid suite, a ciphertext.
    pub(crate) ake: Option<Vec<u8>>,
    /// ARN: empty when absent, as it enters the key schedule.
    pub(crate) nonce: Vec<u8>,
}

impl Share {
    pub(crate) fn decode(items: &Items<'_>) -> Result<Self, Fault> {
        let bytes = |d: &mut Decoder<'_>| d.bytes().ok().map(<[u8]>::to_vec);
        let nonce = |d: &mut Decoder<'_>| bytes(d).filter(|nonce| (1..=256).contains(&nonce.len()));
        Ok(Self {
            sai: items.required(SAI, read_sai)?,
            ake: items.optional(AKE, bytes)?,
            nonce: items.optional(ARN, nonce)?.unwrap_or_default(),
        })
    }

    pub(crate) fn encode(&self) -> Data {
        let mut data = Data::for_sc();
        data.put(SAI, |w| w.identifier(self.sai.as_bytes()));
        if let Some(ake) = &self.ake {
            data.put(AKE, |w| w.bytes(ake));
        }
        data.put(ARN, |w| w.bytes(&self.nonce));
        data
    }
}

pub(crate) fn read_generation(items: &Items<'_>) -> Result<Option<Generation>, Fault> {
    items.optional(GENERATION, |d| d.u32().ok().map(Generation))
}

/// One endpoint selector proposal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Endpoints {
    /// `null`: every endpoint of the node on that side.
    WholeNode,
    Pattern(EidPattern),
}

impl Endpoints {
    /// `selector` as sent for the side of `node`; `None` if the wire cannot express it.
    pub(crate) fn of(selector: &Selector, node: &NodeId, prefer_null: bool) -> Option<Self> {
        let whole_node = || selector.same_set(&Selector::Node(node.clone()));
        match selector.to_pattern() {
            Some(pattern) if !(prefer_null && whole_node()) => Some(Self::Pattern(pattern)),
            _ => whole_node().then_some(Self::WholeNode),
        }
    }

    pub(crate) fn selector(&self, node: &NodeId) -> Selector {
        match self {
            Self::WholeNode => Selector::Node(node.clone()),
            Self::Pattern(pattern) => Selector::Pattern(pattern.clone()),
        }
    }

    fn write<'w>(&self, w: &'w mut Writer) -> &'w mut Writer {
        match self {
            Self::WholeNode => w.null(),
            Self::Pattern(pattern) => w.bytes(&pattern.to_cbor()),
        }
    }

    /// The inner `None` is a pattern that we cannot read; another proposal may still do.
    fn read(d: &mut Decoder<'_>) -> Option<Option<Self>> {
        match d.datatype().ok()? {
            Type::Null => d.null().ok().map(|()| Some(Self::WholeNode)),
            _ => {
                let pattern = EidPattern::from_cbor(d.bytes().ok()?);
                Some(pattern.ok().map(Self::Pattern))
            }
        }
    }
}

/// What SC step 0 offers, or step 1 chooses. Lists hold the alternatives that we understand.
#[derive(Clone, Debug)]
pub(crate) struct Proposal {
    /// The form in which it is encoded. An answer has that of its offer.
    pub(crate) form: Wire,
    /// SMS: end to end, or one hop.
    pub(crate) mode: Mode,
    /// ESI: the endpoints on the side of the SC's initiator.
    pub(crate) initiator: Vec<Endpoints>,
    /// ESR: the endpoints on the side of its responder.
    pub(crate) responder: Vec<Endpoints>,
    /// NTI; `None` is all time.
    pub(crate) validity: Option<Interval>,
    /// SOS: the types of the blocks to protect.
    pub(crate) targets: Vec<u64>,
    /// KUS: the BPSec context.
    pub(crate) context: i64,
    /// KUS: the algorithms and scopes, all of `context` and of one service.
    pub(crate) protections: Vec<Protection>,
}

/// Whether the appendix form can express `protection` on `targets`.
pub(crate) fn fits_appendix_form(targets: &[u64], protection: &Protection) -> bool {
    targets == [PAYLOAD]
        && protection.algorithm.context() == COSE_CONTEXT
        && *protection == Protection::new(protection.algorithm)
}

impl Proposal {
    /// Decodes step 0 or, with `single`, step 1, where no item may hold alternatives (§5.3).
    pub(crate) fn decode(items: &Items<'_>, single: bool) -> Result<Self, Fault> {
        items.labels_up_to(SMS.0)?;
        let only_one = |item: Item, count: usize| match count {
            2.. if single => Err(item.fault("holds several proposals in an answer")),
            _ => Ok(()),
        };
        let endpoints = |item| {
            let proposals = items.required(item, |d| read_alternatives(d, Endpoints::read))?;
            only_one(item, proposals.len())?;
            let readable: Vec<_> = proposals.into_iter().flatten().collect();
            match readable.is_empty() {
                true => Err(item.fault("holds no readable EID pattern")),
                false => Ok(readable),
            }
        };

        let appendix_context = items
            .get(SOS.0)
            .filter(is_int)
            .and_then(|mut d| d.i64().ok());
        let (form, targets, service, context, options) = match appendix_context {
            Some(COSE_CONTEXT) => {
                let options = items.required(KUS, |d| read_alternatives(d, read_raw))?;
                (Wire::Appendix, vec![PAYLOAD], None, COSE_CONTEXT, options)
            }
            Some(other) => {
                let item = "context (appendix form)";
                return Err(Fault::mismatch(item, other, COSE_CONTEXT));
            }
            None => {
                let (targets, service) = items.required(SOS, read_operation)?;
                let (context, options) = items.required(KUS, |d| {
                    let [mut context, mut options] = read_pair(d)?;
                    let options = read_alternatives(&mut options, read_raw)?;
                    Some((context.i64().ok()?, options))
                })?;
                (Wire::Standard, targets, Some(service), context, options)
            }
        };
        only_one(KUS, options.len())?;
        let mut protections = Vec::new();
        for options in options {
            let options = Items::parse(&mut Decoder::new(options))?;
            protections.extend(read_protection(&options, form, context));
        }
        protections.retain(|p| service.is_none_or(|service| p.algorithm.service() == service));

        Ok(Self {
            form,
            mode: items.required(SMS, |d| mode_of(d.i64().ok()?))?,
            initiator: endpoints(ESI)?,
            responder: endpoints(ESR)?,
            validity: items.optional(NTI, read_interval)?,
            targets,
            context,
            protections,
        })
    }

    pub(crate) fn encode(&self, share: &Share) -> Data {
        let mut data = share.encode();

        if self.form == Wire::Appendix {
            data.leading = APPENDIX_ORDER;
            data.put(SOS, |w| w.int(self.context));
        } else {
            let mut services = self.protections.iter().map(|p| p.algorithm.service());
            let integrity = services.any(|service| service == Service::Integrity);
            let service = if integrity { 1 } else { 2 };
            data.put(SOS, |w| {
                w.array(2)
                    .list(&self.targets, |w, t| w.uint(*t))
                    .uint(service)
            });
        }
        data.put(KUS, |w| {
            if self.form == Wire::Standard {
                w.array(2).int(self.context);
            }
            alternatives(w, &self.protections, |w, p| {
                options_of(p, self.form).write(w)
            })
        });
        data.put(ESI, |w| alternatives(w, &self.initiator, |w, e| e.write(w)));
        data.put(ESR, |w| alternatives(w, &self.responder, |w, e| e.write(w)));
        if let Some(interval) = self.validity {
            data.put(NTI, |w| {
                w.array(2).uint(interval.start.0).uint(interval.end.0)
            });
        }
        data.put(SMS, |w| w.int(mode_code(self.mode)));
        data
    }
}

/// The SMS code point (draft Table 20).
pub(crate) fn mode_code(mode: Mode) -> i64 {
    if mode == Mode::OneHop { 2 } else { 1 }
}

pub(crate) fn mode_of(code: i64) -> Option<Mode> {
    [Mode::EndToEnd, Mode::OneHop]
        .into_iter()
        .find(|mode| mode_code(*mode) == code)
}

fn alternatives<'w, T>(
    w: &'w mut Writer,
    items: &[T],
    write: impl for<'v> Fn(&'v mut Writer, &T) -> &'v mut Writer,
) -> &'w mut Writer {
    match items {
        [only] => write(w, only),
        _ => w.list(items, write),
    }
}

fn read_operation(d: &mut Decoder<'_>) -> Option<(Vec<u64>, Service)> {
    let [mut targets, mut service] = read_pair(d)?;
    let service = match service.u64().ok()? {
        1 => Service::Integrity,
        2 => Service::Confidentiality,
        _ => return None,
    };
    Some((read_nonempty(&mut targets, |d| d.u64().ok())?, service))
}

fn read_interval(d: &mut Decoder<'_>) -> Option<Interval> {
    let [start, end] = read_pair(d)?.map(|mut d| d.u64().ok().map(DtnTime));
    let (start, end) = (start?, end?);
    (start < end).then_some(Interval { start, end })
}

/// The KUS options that name the algorithm and the scope.
fn option_items(form: Wire, context: i64) -> (Item, Item) {
    match (form, context) {
        (Wire::Appendix, _) => (APPENDIX_ALGORITHM, COSE_SCOPE),
        (_, COSE_CONTEXT) => (COSE_ALGORITHM, COSE_SCOPE),
        _ => (VARIANT, SCOPE_FLAGS),
    }
}

/// `None` for options that we do not support, which leaves the other proposals standing.
fn read_protection(options: &Items<'_>, form: Wire, context: i64) -> Option<Protection> {
    let (algorithm, scope) = option_items(form, context);
    let is_unknown = |label| label >= 0 && label != algorithm.0 && label != scope.0;
    if options.labels().any(is_unknown) {
        return None;
    }
    let code = options.get(algorithm.0)?.i64().ok()?;
    let mut protection = Protection::new(Algorithm::from_code(context, code)?);
    if let Some(mut d) = options.get(scope.0) {
        protection.scope = match context {
            COSE_CONTEXT => Scope::Cose(CoseScope::from_cbor(d.input()).ok()?),
            _ => Scope::Flags(d.u8().ok()?),
        };
    }
    Some(protection)
}

fn options_of(protection: &Protection, form: Wire) -> Data {
    let mut options = Data::default();
    let (algorithm, _) = option_items(form, protection.algorithm.context());
    options.put(algorithm, |w| w.int(protection.algorithm.code()));
    match &protection.scope {
        Scope::Flags(flags) => options.put(SCOPE_FLAGS, |w| w.uint((*flags).into())),
        Scope::Cose(scope) if *scope != CoseScope::default() => {
            options.put(COSE_SCOPE, |w| w.raw(&scope.to_cbor()));
        }
        _ => {}
    }
    options
}
