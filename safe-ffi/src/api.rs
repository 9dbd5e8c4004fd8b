//! The functions of `bpsafe.h`. Each turns its pointers into values, and leaves the rest to [`Node`].
//!
//! All are unsafe for one reason, which the header states once: a pointer that is not NULL must
//! be valid for the call, and for its length if it has one.

#![allow(clippy::missing_safety_doc)]

use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;

use crate::failure::{self, call, required};
use crate::node::Node;
use crate::pointers::{items, path, room, text};
use crate::types::{Block, Event, Host, Key};

/// Why the latest call on this thread did not succeed. It is never NULL.
///
/// The library owns the text, which lasts until this thread's next call. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn bpsafe_error() -> *const c_char {
    failure::latest()
}

/// Opens the node that the `bpsafe.toml` at `config` describes, and locks its state folder.
/// `host` may be NULL. Call `bpsafe_work` next.
///
/// The caller owns `*node` until `bpsafe_close`; after a failure it is NULL. Any thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_open(
    config: *const c_char,
    host: Option<&Host>,
    node: Option<&mut MaybeUninit<Option<Box<Node>>>>,
) -> c_int {
    // SAFETY: the caller vouches for the string.
    let config = unsafe { path(config) };
    failure::guard(|| {
        let node = required("node", node)?.write(None);
        let host = host.copied().unwrap_or_default();
        *node = Some(Box::new(Node::open(required("config", config)?, host)?));
        Ok(())
    })
}

/// Writes the node's state and frees it, whatever the result. Poll first until nothing is left:
/// bundles that wait for keys are stored, but those that have passed their stage are not.
///
/// The library takes `node` back. No other thread may be using it. NULL is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn bpsafe_close(node: Option<Box<Node>>) -> c_int {
    failure::guard(|| node.map_or(Ok(()), |node| node.enter(Node::close)))
}

/// Reads the config again, and applies all of it or none.
///
/// Any thread. It waits for `bpsafe_work` and the disk.
#[unsafe(no_mangle)]
pub extern "C" fn bpsafe_reload(node: Option<&Node>) -> c_int {
    call(node, Node::reload)
}

/// The node's id, such as `ipn:1.0`, or NULL after a failure.
///
/// The node owns the text, which lasts until `bpsafe_close`. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn bpsafe_id(node: Option<&Node>) -> *const c_char {
    failure::or_null(required("node", node).map(|node| node.id.as_ptr()))
}

/// The endpoint from and to which PDUs go, such as `ipn:1.99`, or NULL after a failure.
///
/// The node owns the text, which lasts until `bpsafe_close`. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn bpsafe_endpoint(node: Option<&Node>) -> *const c_char {
    failure::or_null(required("node", node).map(|node| node.endpoint.as_ptr()))
}

/// Negotiates, runs the timers and writes the store. Poll afterwards, and call again within
/// `*wait_ms`, also after `BPSAFE_FAILED`.
///
/// Any thread; calls take turns. It does public-key work, and waits for the disk.
#[unsafe(no_mangle)]
pub extern "C" fn bpsafe_work(
    node: Option<&Node>,
    wait_ms: Option<&mut MaybeUninit<u32>>,
) -> c_int {
    let wait_ms = wait_ms.map(|wait_ms| wait_ms.write(Node::LONGEST_WAIT_MS));
    call(node, |node| node.work(required("wait_ms", wait_ms)?))
}

/// Takes the next event, or returns `BPSAFE_AGAIN` if there is none. With `BPSAFE_SHORT` the event
/// stays, and `event->size` is the capacity that it needs.
///
/// The caller owns `event` and `buffer`. Any thread; calls take turns.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_poll(
    node: Option<&Node>,
    event: Option<&mut MaybeUninit<Event>>,
    buffer: *mut c_void,
    capacity: usize,
) -> c_int {
    let event = event.map(|event| event.write(Event::default()));
    call(node, |node| {
        // SAFETY: the caller vouches for the buffer.
        let buffer = unsafe { room("buffer", buffer.cast(), capacity) }?;
        node.poll(required("event", event)?, buffer)
    })
}

/// Takes the payload of a bundle that was delivered to `bpsafe_endpoint`, with that bundle's source
/// and creation time. The time may be 0.
///
/// The arguments are copied. Any thread, and it does not wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_handle_pdu(
    node: Option<&Node>,
    source: *const c_char,
    created_ms: u64,
    pdu: *const u8,
    len: usize,
) -> c_int {
    call(node, |node| {
        // SAFETY: the caller vouches for the string and the bytes.
        let (source, pdu) = unsafe { (text("source", source)?, items("pdu", pdu, len)?) };
        node.handle_pdu(required("source", source)?, created_ms, pdu)
    })
}

/// Starts a request about the SA that the config names `sa`, or about the primary SA if that is
/// NULL. It ends with a `BPSAFE_EVENT_DONE` that has `tag`.
///
/// The arguments are copied. Any thread. It waits for `bpsafe_work`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_request(
    node: Option<&Node>,
    request: u32,
    peer: *const c_char,
    sa: *const c_char,
    tag: u64,
) -> c_int {
    call(node, |node| {
        // SAFETY: the caller vouches for the strings.
        let (peer, sa) = unsafe { (text("peer", peer)?, text("sa", sa)?) };
        node.request(request, required("peer", peer)?, sa, tag)
    })
}

/// Says whether PDUs can reach `peer`. Its timers stand still while `up` is 0.
///
/// The arguments are copied. Any thread. It waits for `bpsafe_work`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_set_link(
    node: Option<&Node>,
    peer: *const c_char,
    up: c_int,
) -> c_int {
    call(node, |node| {
        // SAFETY: the caller vouches for the string.
        let peer = unsafe { text("peer", peer) }?;
        node.set_link(required("peer", peer)?, up != 0)
    })
}

/// Passes a whole bundle through a stage. It comes back as a `BPSAFE_EVENT_BUNDLE` with `tag`: at
/// once, or when its keys have come. `BPSAFE_AGAIN` says that a queue is full.
///
/// `neighbour` is the next hop at `BPSAFE_FORWARD`, the previous one at `BPSAFE_RECEIVE` if the link
/// has authenticated it, and otherwise NULL.
///
/// The arguments are copied. Many threads at once, and it does not wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_submit(
    node: Option<&Node>,
    stage: u32,
    neighbour: *const c_char,
    bundle: *const u8,
    len: usize,
    tag: u64,
) -> c_int {
    call(node, |node| {
        // SAFETY: the caller vouches for the string and the bytes.
        let (neighbour, bundle) =
            unsafe { (text("neighbour", neighbour)?, items("bundle", bundle, len)?) };
        node.submit(stage, neighbour, bundle, tag)
    })
}

/// Makes a bundle and submits it at `BPSAFE_TRANSMIT`, for a host that makes none itself.
///
/// The arguments are copied. Many threads at once. It seldom waits for the disk.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_send(
    node: Option<&Node>,
    source: *const c_char,
    destination: *const c_char,
    lifetime_ms: u64,
    payload: *const u8,
    len: usize,
    tag: u64,
) -> c_int {
    call(node, |node| {
        // SAFETY: the caller vouches for the strings and the bytes.
        let (from, to, payload) = unsafe {
            (
                text("source", source)?,
                text("destination", destination)?,
                items("payload", payload, len)?,
            )
        };
        let ends = (required("source", from)?, required("destination", to)?);
        node.send(ends, lifetime_ms, payload, tag)
    })
}

/// Looks up the keys for one bundle at `BPSAFE_TRANSMIT` or `BPSAFE_DELIVER`, for a host with its
/// own BPSec. Give the encoded primary block and all canonical blocks. `*count` is how many keys
/// there are, also with `BPSAFE_SHORT`, and is 0 if the bundle may pass as it is. After
/// `BPSAFE_AGAIN`, keep the bundle and try again at each `BPSAFE_EVENT_KEYS`.
///
/// Outbound, use each key once, with a random IV of 12 bytes; the call counts that use. Inbound,
/// the keys of one target follow each other, newest first, and one of them must verify it.
///
/// The caller owns `keys`, and must wipe them after this bundle. Many threads at once, and it does
/// not wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_keys(
    node: Option<&Node>,
    stage: u32,
    primary: *const u8,
    primary_len: usize,
    blocks: *const Block,
    block_count: usize,
    keys: *mut Key,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    let count = count.map(|count| count.write(0));
    call(node, |node| {
        // SAFETY: the caller vouches for the three arrays.
        let (primary, blocks, keys) = unsafe {
            (
                items("primary", primary, primary_len)?,
                items("blocks", blocks, block_count)?,
                room("keys", keys, capacity)?,
            )
        };
        node.keys(stage, (primary, blocks), keys, required("count", count)?)
    })
}

/// Reports an inbound operation under a key from `bpsafe_keys`. Once all targets of a bundle have
/// verified, call this for each with the tag or MAC that verified, and deliver the bundle only if
/// every call succeeds: this is what refuses replays. If no key verifies a target, call
/// `bpsafe_unverified` instead.
///
/// The arguments are only read. Many threads at once, and it does not wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bpsafe_verified(
    node: Option<&Node>,
    key: Option<&Key>,
    mac: *const u8,
    len: usize,
) -> c_int {
    call(node, |node| {
        // SAFETY: the caller vouches for the bytes.
        let mac = unsafe { items("mac", mac, len) }?;
        node.verified(required("key", key)?, mac)
    })
}

/// Reports that none of a target's keys verified it, given any one of them. That is how a node that
/// was restored from a backup learns that it needs new keys.
///
/// The argument is only read. Many threads at once, and it does not wait.
#[unsafe(no_mangle)]
pub extern "C" fn bpsafe_unverified(node: Option<&Node>, key: Option<&Key>) -> c_int {
    call(node, |node| node.unverified(required("key", key)?))
}
