//! The fields of format version 2, in the order in which they are stored.
//!
//! A struct is an array of its fields; an enum is an array of a tag and its fields. The fields
//! after a plus sign are missing in version 1, and those after a semicolon are not stored; both
//! start from their default. A field that is added to a type and not listed here fails to compile.

use bp_safe_bpsec::Usage;
use bp_safe_cbor::{WriteCbor, Writer};
use minicbor::Decoder;

use super::codec::Stored;
use crate::activity::{
    Activities, Activity, Asked, IndexSet, Offer, PeerCapabilities, Rekey, Side, Slot, Target, Work,
};
use crate::calendar::{Calendar, Reading};
use crate::context::BuiltPdu;
use crate::event::{Step, Summary};
use crate::peer::{Attempt, Link, PeerCredential, Response, State, Tombstone};
use crate::sa::{
    Closing, Handshake, Manner, Parent, Phase, Presented, Primary, PrimaryKeys, ReceiveKey,
    ReceivedCounter, Secondary, SendKey,
};
use crate::time::Timer;
use crate::wire::pdu::PduKey;
use crate::wire::proposal::Share;

macro_rules! structs {
    ($($type:ident { $($field:ident),* $(+ $($added:ident),*)? $(; $($volatile:ident),*)? })*) => {$(
        impl Stored for $type {
            fn put(&self, w: &mut Writer) {
                w.array([$(stringify!($field),)* $($(stringify!($added)),*)?].len());
                $(self.$field.put(w);)*
                $($(self.$added.put(w);)*)?
            }

            fn take(d: &mut Decoder<'_>) -> Option<Self> {
                let count = usize::try_from(d.array().ok()??).ok()?;
                let is_whole = count == [$(stringify!($field),)* $($(stringify!($added)),*)?].len();
                if !is_whole && count != [$(stringify!($field)),*].len() {
                    return None;
                }
                Some(Self {
                    $($field: Stored::take(d)?,)*
                    $($($added: if is_whole { Stored::take(d)? } else { Default::default() },)*)?
                    $($($volatile: Default::default(),)*)?
                })
            }
        }
    )*};
}

macro_rules! enums {
    ($($type:ident { $(
        $tag:literal: $variant:ident $(($($item:ident),*))? $({ $($field:ident),* $(; $($volatile:ident),*)? })?
    ),* })*) => {$(
        impl Stored for $type {
            fn put(&self, w: &mut Writer) {
                match self {$(
                    Self::$variant $(($($item),*))? $({ $($field,)* .. })? => {
                        w.array(["tag" $($(, stringify!($item))*)? $($(, stringify!($field))*)?].len()).uint($tag);
                        $($($item.put(w);)*)?
                        $($($field.put(w);)*)?
                    }
                )*}
            }

            fn take(d: &mut Decoder<'_>) -> Option<Self> {
                let count = usize::try_from(d.array().ok()??).ok()?;
                match d.u64().ok()? {
                    $($tag if count == ["tag" $($(, stringify!($item))*)? $($(, stringify!($field))*)?].len() => {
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
    Link { paused, down_since }
    State {
        moment, attempts, responses, primaries, credentials, tombstones, owes_handshake, strikes,
        retry_after, identity_turn + next_index, last_heard; sas, message_1_limiter
    }
    Attempt { edhoc, local_sai, began, message_1, timer; try_next_method, doubt }
    Response { edhoc, local_sai, peer_sai, began, message_1, own_identity, turn, message_2, timer, activities; is_fresh }
    PeerCredential { id, id_cred, digest, expires }
    Tombstone { local_sai, message_1, last_pdu, unheard, since; answers, limiter }
    BuiltPdu { bytes, summary }
    Summary { steps }
    Step { kind, index, step, error }
    Timer { started, retransmissions, deadline }

    Primary {
        local_sai, peer_sai, role, suite, began, peer_held, credential, own_identity, message_1,
        authenticated_at, handshake, keys, generation, keyed_at, used, rekey_after, partial_iv,
        activities, capabilities, announced, asked, quiet_since, closing + received; end, restored, probe, replace, heard_at
    }
    ReceivedCounter { stored; highest }
    Presented { turn, refused_at }
    PrimaryKeys { generation, session, send, receive, prk, released }
    PduKey { key, base_iv }
    Closing { manner, by_peer, own }
    PeerCapabilities { concurrent_activities, schemes, contexts }
    Slot { fingerprint, start }

    Activities { open, next, seen + gaps, unacknowledged, answers; acknowledgements, answered, skipped }
    IndexSet { ranges }
    Activity { step, message, timer, work; in_ead, is_overdue }
    Offer { share, key, name, slot, group, generation; is_fresh }
    Rekey { target, generation, share, key; is_fresh }
    Share { sai, public_key, nonce }

    Secondary {
        local_sai, peer_sai, parent, credential, name, fingerprint, terms, exported, role, hash, phase,
        generation, proven, prk, previous_prk, send, receive, born, expired, rekey_after; is_fresh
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
        5: Teardown(target), 6: Farewell
    }
    Target { 0: Primary, 1: Secondary(sai) }
    Side { 0: Own, 1: Peer }
    Asked { 0: Open, 1: Next(group), 2: Done(until) }
    Manner { 0: Erase, 1: Retire }
    Parent { 0: Primary(sai), 1: Lost(moment) }
    Phase { 0: Live, 1: Closing(manner), 2: Retired }
}
