//! What an agent does with extension blocks and lifetimes on receiving a bundle (RFC 9171
//! section 5.6) and on forwarding it (section 5.4). No status reports are made.

mod edit;

use std::cell::LazyCell;
use std::time::Duration;

use bp_safe_cbor::{Items, WriteCbor, read_whole};
use minicbor::Decoder;
use minicbor::decode::Error;

use crate::block_type::{BCB, BIB, BUNDLE_AGE, HOP_COUNT, PAYLOAD, PREVIOUS_NODE};
use crate::{Block, Buffer, Bundle, BundleError, DtnTime, Eid, NodeId, SecurityBlock};
use edit::Edit;

/// Why RFC 9171 has a bundle deleted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TransitError {
    /// The bundle, or a block that RFC 9171 defines, is malformed. Block flags do not excuse that.
    #[error("malformed bundle {0}")]
    Malformed(#[from] BundleError),
    /// A block of this type cannot be processed, and its flags say to delete the bundle.
    #[error("a block of type {0} cannot be processed, and is marked as essential")]
    Unsupported(u64),
    /// The bundle is older than its lifetime.
    #[error("the bundle's lifetime has expired")]
    Expired,
    /// The bundle has used up this hop limit.
    #[error("the bundle is past its limit of {0} hops")]
    HopLimit(u64),
    /// The source or destination is `ipn:!.N` (RFC 9758 section 5.4).
    #[error("a bundle from or to a LocalNode endpoint must not cross a link")]
    LocalNode,
    /// There is no room for a Previous Node block.
    #[error("the bundle already has the most blocks allowed")]
    TooManyBlocks,
}

impl TransitError {
    /// A stable name for counters.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "malformed",
            Self::Unsupported(_) => "block_unsupported",
            Self::Expired => "expired",
            Self::HopLimit(_) => "hop_limit",
            Self::LocalNode => "local_node",
            Self::TooManyBlocks => "too_many_blocks",
        }
    }
}

/// Decides whether a bundle or fragment from a link may be processed further. Encrypted blocks
/// are not read. `now` is `None` on a node without a trusted clock.
pub fn check_received(bundle: &Bundle<'_>, now: Option<DtnTime>) -> Result<(), TransitError> {
    check(bundle, now, |_| true)
}

/// Like [`check_received`], for a gateway. A block of an unknown type may be known to its agent, so
/// it is left for the agent to judge.
#[doc(hidden)]
pub fn check_carried(bundle: &Bundle<'_>, now: Option<DtnTime>) -> Result<(), TransitError> {
    check(bundle, now, |block_type| matches!(block_type, BIB | BCB))
}

/// `is_judged` says of which types a block that cannot be processed may doom the bundle.
fn check(
    bundle: &Bundle<'_>,
    now: Option<DtnTime>,
    is_judged: impl Fn(u64) -> bool,
) -> Result<(), TransitError> {
    check_routable(bundle)?;
    read_single(
        bundle,
        PREVIOUS_NODE,
        "the Previous Node block",
        Eid::decode,
    )?;
    if let Some((_, hops)) = hops(bundle)? {
        hops.check()?;
    }
    let mut essential = unprocessable(bundle, Block::DELETE_BUNDLE_IF_UNPROCESSED);
    if let Some(block) = essential.find(|block| is_judged(block.block_type())) {
        return Err(TransitError::Unsupported(block.block_type()));
    }
    let stated = age_block(bundle)?.map(|(_, age)| age);
    match stated.max(age_by_clock(bundle, now)) {
        Some(age) if age > bundle.lifetime() => Err(TransitError::Expired),
        _ => Ok(()),
    }
}

/// How long the bundle has left, by the clock or its Bundle Age block, whichever says less.
/// Zero once it has expired, and `None` if neither tells its age.
pub fn remaining_lifetime(bundle: &Bundle<'_>, now: Option<DtnTime>) -> Option<Duration> {
    let stated = age_block(bundle).ok().flatten().map(|(_, age)| age);
    let age = stated.max(age_by_clock(bundle, now))?;
    Some(Duration::from_millis(bundle.lifetime().saturating_sub(age)))
}

/// Readies a received bundle for its next hop: counts the hop, names `node` as the previous node,
/// and removes the blocks that cannot be processed and ask to be discarded.
///
/// Call it after one-hop acceptance and before one-hop protection. A removed block takes its
/// security operations with it. A Hop Count block that is still protected is not changed, since
/// its acceptor would refuse it. On an error the bundle is as it was.
pub fn prepare_forward(bundle: &mut Buffer, node: &NodeId) -> Result<(), TransitError> {
    edit::apply(bundle, |bundle, edit| {
        check_routable(bundle)?;
        if let Some((block, mut hops)) = hops(bundle)? {
            hops.count = hops.count.saturating_add(1);
            hops.check()?;
            edit.update(&block, hops.encode());
        }
        for block in unprocessable(bundle, Block::DISCARD_IF_UNPROCESSED) {
            // Without its BCB, ciphertext would pass for plaintext (RFC 9172 section 3.8).
            if block.block_type() != BCB {
                edit.remove(&block);
            }
        }
        replace_previous_node(bundle, edit, node);
        Ok(())
    })
}

/// Names `node` as the previous node, and changes nothing else.
pub fn set_previous_node(bundle: &mut Buffer, node: &NodeId) -> Result<(), TransitError> {
    edit::apply(bundle, |bundle, edit| {
        replace_previous_node(bundle, edit, node);
        Ok(())
    })
}

/// Adds the time spent at this node to the Bundle Age block, if there is one and it is not
/// protected.
pub fn add_age(bundle: &mut Buffer, dwell: Duration) -> Result<(), TransitError> {
    edit::apply(bundle, |bundle, edit| {
        if let Some((block, age)) = age_block(bundle)? {
            let dwell = u64::try_from(dwell.as_millis()).unwrap_or(u64::MAX);
            let mut data = Vec::new();
            data.uint(age.saturating_add(dwell));
            edit.update(&block, data);
        }
        Ok(())
    })
}

fn replace_previous_node(bundle: &Bundle<'_>, edit: &mut Edit<'_>, node: &NodeId) {
    for block in bundle
        .blocks()
        .filter(|block| block.block_type() == PREVIOUS_NODE)
    {
        edit.remove(&block);
    }
    edit.add(PREVIOUS_NODE, node.to_cbor());
}

fn check_routable(bundle: &Bundle<'_>) -> Result<(), TransitError> {
    match bundle.source().is_local_node() || bundle.destination().is_local_node() {
        true => Err(TransitError::LocalNode),
        false => Ok(()),
    }
}

/// The blocks with `flag` that cannot be processed. A security block for some other node counts as
/// processed: passing it on is all there is to do.
fn unprocessable<'a>(bundle: &Bundle<'a>, flag: u64) -> impl Iterator<Item = Block<'a>> {
    let encrypted = LazyCell::new(|| bundle.encrypted());
    bundle
        .blocks()
        .filter(move |block| block.flags() & flag != 0)
        .filter(move |block| match block.block_type() {
            PAYLOAD | PREVIOUS_NODE | BUNDLE_AGE | HOP_COUNT => false,
            BIB if encrypted(block.number()) => false,
            BIB | BCB => SecurityBlock::parse(block.data()).is_err(),
            _ => true,
        })
}

/// Reads a block of which there may be only one. `None` if it is absent or encrypted.
fn read_single<'a, T>(
    bundle: &Bundle<'a>,
    block_type: u64,
    what: &str,
    read: impl FnOnce(&mut Decoder<'a>) -> Result<T, Error>,
) -> Result<Option<(Block<'a>, T)>, BundleError> {
    let mut blocks = bundle
        .blocks()
        .filter(|block| block.block_type() == block_type);
    match (blocks.next(), blocks.next()) {
        (_, Some(second)) => Err(BundleError::new(
            second.range().start,
            format_args!("{what} comes twice"),
        )),
        (Some(block), _) if !bundle.is_encrypted(block.number()) => {
            let value = read_whole(block.data(), read).map_err(|error| {
                BundleError::new(block.data_range().start, format_args!("{what}: {error}"))
            })?;
            Ok(Some((block, value)))
        }
        _ => Ok(None),
    }
}

fn age_block<'a>(bundle: &Bundle<'a>) -> Result<Option<(Block<'a>, u64)>, BundleError> {
    read_single(bundle, BUNDLE_AGE, "the Bundle Age block", Decoder::u64)
}

fn age_by_clock(bundle: &Bundle<'_>, now: Option<DtnTime>) -> Option<u64> {
    let created = bundle.timestamp().time.0;
    now.filter(|_| created != 0)
        .map(|now| now.0.saturating_sub(created))
}

fn hops<'a>(bundle: &Bundle<'a>) -> Result<Option<(Block<'a>, Hops)>, BundleError> {
    read_single(bundle, HOP_COUNT, "the Hop Count block", Hops::decode)
}

/// The data of a Hop Count block (RFC 9171 section 4.4.3).
struct Hops {
    limit: u64,
    count: u64,
}

impl Hops {
    fn decode(d: &mut Decoder<'_>) -> Result<Self, Error> {
        let mut pair = Items::open(d)?;
        let mut next = || pair.expect(d).and_then(|()| d.u64());
        let (limit, count) = (next()?, next()?);
        pair.close(d)?;
        match limit {
            1..=255 => Ok(Self { limit, count }),
            _ => Err(Error::message("the hop limit is not from 1 to 255")),
        }
    }

    fn encode(&self) -> Vec<u8> {
        let mut data = Vec::new();
        data.array(2).uint(self.limit).uint(self.count);
        data
    }

    fn check(&self) -> Result<(), TransitError> {
        match self.count > self.limit {
            true => Err(TransitError::HopLimit(self.limit)),
            false => Ok(()),
        }
    }
}
