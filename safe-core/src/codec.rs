//! How values are written into records. Wherever the protocol has an encoding, it is that one.

use std::collections::{BTreeMap, BTreeSet};

use bp_safe_bpsec::{
    Algorithm, CoseScope, DtnTime, EidPattern, Generation, Interval, Key, Mode, NodeId, Protection,
    Sai, Scope, Selector, Terms,
};
use bp_safe_cbor::{WriteCbor, Writer};
use bp_safe_crypto::{Curve, EphemeralKey, ExchangeKey, HashAlg, Secret, XWingKey};
use bp_safe_edhoc::{
    AwaitingMessage2, AwaitingMessage3, AwaitingMessage4, IdCred, Role, Session, Suite,
};
use minicbor::Decoder;
use minicbor::data::Type;

use crate::digest::Digest;
use crate::time::{LinkTick, Moment, Tick};
use crate::wire::message::ActivityIndex;
use crate::wire::proposal::{mode_code, mode_of};
use crate::wire::step::ActivityKind;

/// A value that is one CBOR item in a record.
pub(crate) trait Stored: Sized {
    fn put(&self, w: &mut Writer);
    fn take(d: &mut Decoder<'_>) -> Option<Self>;
}

/// Implements [`Stored`] from an expression that writes and one that reads.
macro_rules! stored_as {
    ($($type:ty: |$this:ident, $w:ident| $put:expr, |$d:ident| $take:expr;)*) => {$(
        impl Stored for $type {
            fn put(&self, $w: &mut Writer) {
                let $this = self;
                $put;
            }

            fn take($d: &mut Decoder<'_>) -> Option<Self> {
                $take
            }
        }
    )*};
}

pub(crate) use stored_as;

macro_rules! stored_newtypes {
    ($($type:ident),*) => {
        stored_as! { $($type: |v, w| v.0.put(w), |d| Stored::take(d).map($type);)* }
    };
}

macro_rules! stored_edhoc_states {
    ($($type:ident),*) => {
        stored_as! { $($type: |v, w| v.save().put(w), |d| Self::load(d.bytes().ok()?).ok();)* }
    };
}

stored_newtypes!(Tick, LinkTick, Moment, ActivityIndex, Generation, DtnTime);
stored_edhoc_states!(
    AwaitingMessage2,
    AwaitingMessage3,
    AwaitingMessage4,
    Session
);

/// The kind of an [`ExchangeKey`] is stored as the position of its curve here, or as [`X_WING`].
const CURVES: [Curve; 3] = [Curve::X25519, Curve::P256, Curve::P384];
const X_WING: usize = 3;

stored_as! {
    bool: |v, w| w.bool(*v), |d| d.bool().ok();
    u16: |v, w| w.uint((*v).into()), |d| d.u16().ok();
    u32: |v, w| w.uint((*v).into()), |d| d.u32().ok();
    u64: |v, w| w.uint(*v), |d| d.u64().ok();
    u128: |v, w| match u64::try_from(*v) {
        Ok(short) => w.uint(short),
        Err(_) => w.bytes(&v.to_be_bytes()),
    }, |d| match d.datatype().ok()? {
        Type::Bytes => d.bytes().ok()?.try_into().ok().map(u128::from_be_bytes),
        _ => d.u64().ok().map(u128::from),
    };
    i64: |v, w| w.int(*v), |d| d.i64().ok();
    String: |v, w| w.text(v), |d| d.str().ok().map(str::to_owned);
    Vec<u8>: |v, w| w.bytes(v), |d| d.bytes().ok().map(<[u8]>::to_vec);
    Secret: |v, w| w.bytes(v.expose()), |d| d.bytes().ok().map(Secret::from);
    Digest: |v, w| w.bytes(&v.0), |d| d.bytes().ok()?.try_into().ok().map(Digest);
    Sai: |v, w| w.bytes(v.as_bytes()), |d| Sai::new(d.bytes().ok()?).ok();
    NodeId: |v, w| w.bytes(&v.to_cbor()), |d| NodeId::from_cbor(d.bytes().ok()?).ok();
    IdCred: |v, w| w.bytes(v.as_map()), |d| IdCred::from_map(d.bytes().ok()?).ok();
    Suite: |v, w| w.int(v.id()), |d| Suite::from_id(d.i64().ok()?);
    HashAlg: |v, w| w.int(v.cose_id()), |d| HashAlg::from_cose_id(d.i64().ok()?);
    Mode: |v, w| w.int(mode_code(*v)), |d| mode_of(d.i64().ok()?);
    ActivityKind: |v, w| w.int(v.code().into()), |d| d.i16().ok().map(ActivityKind::from_code);
    Role: |v, w| w.bool(*v == Role::Initiator), |d| Some(if d.bool().ok()? { Role::Initiator } else { Role::Responder });
    Interval: |v, w| w.array(2).uint(v.start.0).uint(v.end.0), |d| {
        fields(d, 2)?;
        Some(Interval::new(Stored::take(d)?, Stored::take(d)?))
    };
    ExchangeKey: |v, w| {
        let kind = match v {
            ExchangeKey::DiffieHellman(key) => CURVES.iter().position(|curve| *curve == key.curve()),
            ExchangeKey::XWing(_) => Some(X_WING),
            _ => None,
        };
        v.secret().put(w.array(2).uint(kind.map_or(u64::MAX, |kind| kind as u64)))
    }, |d| {
        fields(d, 2)?;
        match (usize::from(d.u8().ok()?), Secret::take(d)?) {
            (X_WING, seed) => XWingKey::from_secret(&seed).map(Self::XWing),
            (curve, scalar) => EphemeralKey::from_secret(*CURVES.get(curve)?, &scalar).map(Self::DiffieHellman),
        }.ok()
    };
    Key: |v, w| w.array(3).uint(v.generation.0.into()).bytes(v.key.expose()).bytes(v.base_iv.expose()), |d| {
        fields(d, 3)?;
        Some(Key::new(Stored::take(d)?, Stored::take(d)?, Stored::take(d)?))
    };
    Selector: |v, w| match v {
        Selector::Node(node) => node.put(w.array(2).bool(true)),
        other => other.to_pattern().map(|pattern| pattern.to_cbor()).put(w.array(2).bool(false)),
    }, |d| {
        fields(d, 2)?;
        match d.bool().ok()? {
            true => NodeId::take(d).map(Selector::Node),
            false => EidPattern::from_cbor(d.bytes().ok()?).ok().map(Selector::Pattern),
        }
    };
    Protection: |v, w| {
        w.array(3).int(v.algorithm.context()).int(v.algorithm.code());
        match &v.scope {
            Scope::Flags(flags) => w.uint((*flags).into()),
            Scope::Cose(scope) => w.bytes(&scope.to_cbor()),
            _ => w.null(),
        }
    }, |d| {
        fields(d, 3)?;
        let mut protection = Protection::new(Algorithm::from_code(d.i64().ok()?, d.i64().ok()?)?);
        protection.scope = match d.datatype().ok()? {
            Type::Bytes => Scope::Cose(CoseScope::from_cbor(d.bytes().ok()?).ok()?),
            _ => Scope::Flags(d.u8().ok()?),
        };
        Some(protection)
    };
    Terms: |v, w| {
        v.mode.put(w.array(6));
        v.local.put(w);
        v.remote.put(w);
        v.targets.put(w);
        v.protection.put(w);
        v.validity.put(w)
    }, |d| {
        fields(d, 6)?;
        let (mode, local, remote) = (Stored::take(d)?, Stored::take(d)?, Stored::take(d)?);
        Some(Terms::new(mode, local, remote, Stored::take(d)?, Stored::take(d)?, Stored::take(d)?))
    };
}

/// Reads the head of an array of `count` items.
fn fields(d: &mut Decoder<'_>, count: usize) -> Option<()> {
    (d.array().ok()? == Some(count as u64)).then_some(())
}

impl<T: Stored> Stored for Option<T> {
    fn put(&self, w: &mut Writer) {
        match self {
            Some(value) => value.put(w),
            None => drop(w.null()),
        }
    }

    fn take(d: &mut Decoder<'_>) -> Option<Self> {
        match d.datatype().ok()? {
            Type::Null => d.null().ok().map(|()| None),
            _ => T::take(d).map(Some),
        }
    }
}

impl<T: Stored> Stored for Box<T> {
    fn put(&self, w: &mut Writer) {
        T::put(self, w);
    }

    fn take(d: &mut Decoder<'_>) -> Option<Self> {
        T::take(d).map(Box::new)
    }
}

impl<A: Stored, B: Stored> Stored for (A, B) {
    fn put(&self, w: &mut Writer) {
        self.0.put(w.array(2));
        self.1.put(w);
    }

    fn take(d: &mut Decoder<'_>) -> Option<Self> {
        fields(d, 2)?;
        Some((A::take(d)?, B::take(d)?))
    }
}

fn take_all<T: Stored, C: FromIterator<T>>(d: &mut Decoder<'_>) -> Option<C> {
    (0..d.array().ok()??).map(|_| T::take(d)).collect()
}

impl<T: Stored> Stored for Vec<T> {
    fn put(&self, w: &mut Writer) {
        w.array(self.len());
        self.iter().for_each(|item| item.put(w));
    }

    fn take(d: &mut Decoder<'_>) -> Option<Self> {
        let mut items: Self = take_all(d)?;
        items.shrink_to_fit();
        Some(items)
    }
}

impl<T: Stored + Ord> Stored for BTreeSet<T> {
    fn put(&self, w: &mut Writer) {
        w.array(self.len());
        self.iter().for_each(|item| item.put(w));
    }

    fn take(d: &mut Decoder<'_>) -> Option<Self> {
        take_all(d)
    }
}

impl<K: Stored + Ord, V: Stored> Stored for BTreeMap<K, V> {
    fn put(&self, w: &mut Writer) {
        w.array(self.len());
        for (key, value) in self {
            key.put(w.array(2));
            value.put(w);
        }
    }

    fn take(d: &mut Decoder<'_>) -> Option<Self> {
        take_all::<(K, V), _>(d)
    }
}
