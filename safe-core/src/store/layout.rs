//! The fields of format version 4, in the order in which they are stored.
//!
//! A struct is an array of its fields; an enum is an array of a tag and its fields. The fields
//! after a plus sign are missing in version 1, and `hybrid` and `prefers_hybrid` also in version 2.
//! Those after a semicolon are not stored. Both kinds start from their default. A field that is
//! added to a type and not listed here fails to compile.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use bp_safe_bpsec::{DtnTime, Usage};
use bp_safe_cbor::{WriteCbor, Writer};
use minicbor::Decoder;

use crate::agenda::{Agenda, Basis, Part, Progress, Slot};
use crate::calendar::{Calendar, Reading};
use crate::codec::{Stored, stored_as};
use crate::config::Fingerprint;
use crate::context::BuiltPdu;
use crate::peer::{Attempt, Link, PeerCredential, Response, Restart, Restarts, State, Tombstone};
use crate::sa::{
    Activities, Activity, Closing, Handshake, IndexSet, Offer, Parent, PeerCapabilities, Phase,
    Presented, Primary, PrimaryKeys, ReceiveKey, ReceivedCounter, Rekey, Secondary, SendKey,
    SentCounter, Side, Target, Teardown, Work,
};
use crate::time::Timer;
use crate::wire::pdu::PduKey;
use crate::wire::proposal::Share;
use crate::wire::step::{Step, Summary};

/// A struct that is stored as an array, in which `fill` may deal with one item.
trait Fields: Sized {
    fn put_with(&self, w: &mut Writer, fill: impl FnOnce(&mut Writer));
    fn take_with(
        d: &mut Decoder<'_>,
        fill: impl FnOnce(&mut Decoder<'_>) -> Option<()>,
    ) -> Option<Self>;
}

macro_rules! count {
    ($($name:ident)*) => { [$(stringify!($name)),*].len() };
}

/// An item in square brackets is left to `fill`.
macro_rules! structs {
    ($($type:ident {
        $($field:ident),* $([$_gap:ident] $($later:ident),*)? $(+ $($added:ident),*)? $(; $($volatile:ident),*)?
    })*) => {$(
        impl Fields for $type {
            fn put_with(&self, w: &mut Writer, _fill: impl FnOnce(&mut Writer)) {
                w.array(count!($($field)* $($_gap $($later)*)? $($($added)*)?));
                $(self.$field.put(w);)*
                $(_fill(w); $(self.$later.put(w);)*)?
                $($(self.$added.put(w);)*)?
            }

            fn take_with(d: &mut Decoder<'_>, _fill: impl FnOnce(&mut Decoder<'_>) -> Option<()>) -> Option<Self> {
                let count = usize::try_from(d.array().ok()??).ok()?;
                let least = count!($($field)* $($_gap $($later)*)?);
                let most = count!($($field)* $($_gap $($later)*)? $($($added)*)?);
                if !(least..=most).contains(&count) {
                    return None;
                }
                let mut _added = least..count;
                $(let $field = Stored::take(d)?;)*
                $(_fill(d)?; $(let $later = Stored::take(d)?;)*)?
                Some(Self {
                    $($field,)* $($($later,)*)?
                    $($($added: if _added.next().is_some() { Stored::take(d)? } else { Default::default() },)*)?
                    $($($volatile: Default::default(),)*)?
                })
            }
        }
        structs!(@stored $type $($_gap)?);
    )*};
    (@stored $type:ident $gap:ident) => {};
    (@stored $type:ident) => {
        stored_as! { $type: |v, w| v.put_with(w, |_| ()), |d| Self::take_with(d, |_| Some(())); }
    };
}

macro_rules! enums {
    ($($type:ident { $(
        $tag:literal: $variant:ident $(($($item:ident),*))? $({ $($field:ident),* $(; $($volatile:ident),*)? })?
    ),* })*) => {$(
        impl Stored for $type {
            fn put(&self, w: &mut Writer) {
                match self {$(
                    Self::$variant $(($($item),*))? $({ $($field,)* .. })? => {
                        w.array(count!(tag $($($item)*)? $($($field)*)?)).uint($tag);
                        $($($item.put(w);)*)?
                        $($($field.put(w);)*)?
                    }
                )*}
            }

            fn take(d: &mut Decoder<'_>) -> Option<Self> {
                let count = usize::try_from(d.array().ok()??).ok()?;
                match d.u64().ok()? {
                    $($tag if count == count!(tag $($($item)*)? $($($field)*)?) => {
                        $($(let $item = Stored::take(d)?;)*)?
                        $($(let $field = Stored::take(d)?;)* $($(let $volatile = Default::default();)*)?)?
                        Some(Self::$variant $(($($item),*))? $({ $($field,)* $($($volatile,)*)? })?)
                    })*
                    _ => None,
                }
            }
        }
    )*};
}

structs! {
    Calendar { last, later; before_leap }
    Reading { date, at }
    Restarts { count, latest }
    Restart { missed, block, jump }
    Link { paused, down_since }
    State {
        moment, attempts, responses [primaries] credentials, tombstones, owes_handshake, failed_handshakes,
        retry_after, identities_refused + next_index, last_heard, prefers_hybrid; primaries, sas, message_1_limiter
    }
    Attempt { edhoc, local_sai, began, message_1, timer; try_next_method, unverified }
    Response { edhoc, local_sai, peer_sai, began, message_1, own_identity, refusals, message_2, timer, activities; is_fresh }
    PeerCredential { id, id_cred, digest, expires }
    Tombstone { local_sai, message_1, last_pdu, unheard, since; answers, limiter }
    BuiltPdu { bytes, summary }
    Summary { steps }
    Step { kind, index, step, error }
    Timer { started, retransmissions, deadline }

    Primary {
        local_sai, peer_sai, role, suite, began, peer_held, credential, own_identity, message_1,
        authenticated_at, handshake, keys, generation, keyed_at, used, rekey_after, partial_iv,
        activities, capabilities, announced [asked] peer_sc_at, closing + received; end, restored, probe, replace, heard_at
    }
    ReceivedCounter { stored; highest }
    Presented { refusals, refused_at }
    PrimaryKeys { generation, session, send, receive, prk, released }
    PduKey { key, base_iv }
    Closing { kind, by_peer, own }
    PeerCapabilities { concurrent_activities, schemes, contexts }
    Slot { basis, part }

    Activities { open, next, seen + gaps, unacknowledged, answers; acknowledgements, answered, skipped }
    IndexSet { ranges }
    Activity { step, message, timer, work; in_ead, is_overdue }
    Offer { share, key, name, slot, group, generation; is_fresh }
    Rekey { target, generation, share, key; is_fresh }
    Share { sai, ake, nonce }

    Secondary {
        local_sai, peer_sai, parent, credential, name, basis, terms, exported, role, hash, phase,
        generation, proven, prk, previous_prk, send, receive, born, expired, rekey_after + hybrid; is_fresh
    }
    SendKey { key, used, allowed, skipped + offset }
    ReceiveKey { key, released }
    Usage { operations, bytes }
}

enums! {
    Handshake {
        0: Over,
        1: AwaitingMessage4 { edhoc, message_3, timer, presented; message_2 },
        2: ReceivedMessage4 { message_4, answered },
        3: SentMessage4 { message_3, message_4; limiter },
        4: Answering
    }
    Work {
        0: Nothing, 1: Capabilities, 2: Offer(offer), 3: Rekey(rekey), 4: Proof(target, generation),
        5: Teardown(target), 6: AnsweredTeardown
    }
    Target { 0: Primary, 1: Secondary(sai) }
    Side { 0: Own, 1: Peer }
    Progress { 0: Open, 1: Retry(group), 2: HeldDown(until) }
    Teardown { 0: Erase, 1: Retire }
    Parent { 0: Primary(sai), 1: Lost(moment) }
    Phase { 0: Live, 1: Closing(kind), 2: Retired }
}

stored_as! {
    SentCounter: |v, w| v.stored.put(w), |d| Some(Self { stored: Stored::take(d)?, keepalives: 0 });
    Fingerprint: |v, w| v.0.get().put(w), |d| NonZeroU64::new(d.u64().ok()?).map(Self);
    Basis: |v, w| match v { Basis::StandIn => 0u64.put(w), Basis::Policy(policy) => policy.put(w) },
        |d| Some(NonZeroU64::new(d.u64().ok()?).map(Fingerprint).map_or(Self::StandIn, Self::Policy));
    Part: |v, w| match v { Part::From(start) => start.put(w), Part::Supplement => u64::MAX.put(w) },
        |d| d.u64().ok().map(|start| if start == u64::MAX { Self::Supplement } else { Self::From(DtnTime(start)) });
}

/// Writes the paused policies, and then the state. Each primary SA holds its part of the agenda.
pub(super) fn put_peer(state: &State, agenda: &Agenda, w: &mut Writer) {
    let (paused, asked) = agenda.stored();
    paused.put(w);
    state.put_with(w, |w| {
        w.array(state.primaries.len());
        for primary in &state.primaries {
            let own = asked.iter().filter(|(entry, _)| entry.1 == primary.began);
            let own: Vec<_> = own.map(|(entry, progress)| (entry.0, *progress)).collect();
            primary.put_with(w, |w| own.put(w));
        }
    });
}

pub(super) fn take_peer(d: &mut Decoder<'_>) -> Option<(State, Agenda)> {
    let (paused, mut asked, mut primaries) = (Stored::take(d)?, BTreeMap::new(), Vec::new());
    let state = State::take_with(d, |d| {
        for _ in 0..d.array().ok()?? {
            let mut own: Vec<(Slot, Progress)> = Vec::new();
            let primary = Primary::take_with(d, |d| Stored::take(d).map(|read| own = read))?;
            asked.extend(own.iter().map(|&(slot, at)| ((slot, primary.began), at)));
            primaries.reserve_exact(1);
            primaries.push(primary);
        }
        Some(())
    })?;
    Some((State { primaries, ..state }, Agenda::restore(paused, asked)))
}
