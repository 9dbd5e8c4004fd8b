//! Making new bundles.

use bp_safe_cbor::WriteCbor;

use super::{BEGIN, Buffer, Bundle, Crc, END, Header, Primary, Timestamp, VERSION, block_type};
use crate::Eid;

const DAY_MS: u64 = 24 * 60 * 60 * 1000;

/// Encodes a bundle.
///
/// ```
/// use bp_safe_bpsec::{Bundle, BundleBuilder, DtnTime, Eid, Timestamp};
///
/// let created = Timestamp::new(DtnTime(800_000_000_000), 0);
/// let bytes = BundleBuilder::new(Eid::ipn(0, 1, 7), Eid::ipn(0, 2, 7), created).build(b"hello");
/// assert_eq!(Bundle::parse(&bytes)?.payload(), b"hello");
/// # Ok::<(), bp_safe_bpsec::BundleError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct BundleBuilder {
    primary: Primary,
    block_crc: Crc,
    payload_crc: Crc,
    blocks: Vec<(Header, Vec<u8>)>,
}

impl BundleBuilder {
    /// A bundle that lives for a day and asks for no reports. Its primary block has a CRC-16, and
    /// every other block a CRC-32C.
    ///
    /// An ION relay rewrites any other CRC of a primary block as CRC-16, which breaks the security
    /// blocks that authenticate that block.
    pub fn new(source: Eid, destination: Eid, timestamp: Timestamp) -> Self {
        Self {
            primary: Primary {
                flags: 0,
                crc: Crc::Crc16,
                destination,
                source,
                report_to: Eid::NULL,
                timestamp,
                lifetime: DAY_MS,
                fragment: None,
            },
            block_crc: Crc::Crc32c,
            payload_crc: Crc::Crc32c,
            blocks: Vec::new(),
        }
    }

    /// Sets the lifetime in milliseconds.
    pub fn lifetime(mut self, lifetime: u64) -> Self {
        self.primary.lifetime = lifetime;
        self
    }

    /// Sets the bundle processing control flags. [`Bundle::IS_FRAGMENT`] is ignored.
    pub fn flags(mut self, flags: u64) -> Self {
        self.primary.flags = flags & !Bundle::IS_FRAGMENT;
        self
    }

    /// Sets the report-to EID.
    pub fn report_to(mut self, eid: Eid) -> Self {
        self.primary.report_to = eid;
        self
    }

    /// Sets the primary block's CRC. RFC 9171 allows none only if a BIB will target the block.
    pub fn primary_crc(mut self, crc: Crc) -> Self {
        self.primary.crc = crc;
        self
    }

    /// Sets the CRC of the payload block and of the extension blocks.
    pub fn block_crc(mut self, crc: Crc) -> Self {
        self.block_crc = crc;
        self.payload_crc(crc)
    }

    /// Sets the CRC of the payload block alone.
    #[doc(hidden)]
    pub fn payload_crc(mut self, crc: Crc) -> Self {
        self.payload_crc = crc;
        self
    }

    /// Adds an extension block, so `block_type` is neither 0 nor 1. Numbers count from 2.
    pub fn block(mut self, block_type: u64, flags: u64, data: &[u8]) -> Self {
        let header = Header::new(block_type, self.next_number(), flags);
        self.blocks.push((header, data.to_vec()));
        self
    }

    fn next_number(&self) -> u64 {
        self.blocks.len() as u64 + 2
    }

    /// Encodes the bundle. As RFC 9171 demands, one created at time 0 gets a Bundle Age block if
    /// it has none, and one with a null source is marked as not to be fragmented.
    pub fn build(&self, payload: &[u8]) -> Buffer {
        let mut head = Vec::with_capacity(128);
        head.push(BEGIN);
        self.write_primary(&mut head);
        for (header, data) in &self.blocks {
            header.write_block(&mut head, self.block_crc, data);
        }
        let has_age = self
            .blocks
            .iter()
            .any(|(header, _)| header.block_type == block_type::BUNDLE_AGE);
        if self.primary.timestamp.time.0 == 0 && !has_age {
            let age = Header::new(block_type::BUNDLE_AGE, self.next_number(), 0);
            age.write_block(&mut head, self.block_crc, &[0]);
        }
        let start = head.len();
        let header = Header::new(block_type::PAYLOAD, 1, 0);
        header.begin_block(&mut head, self.payload_crc, payload.len());
        let split = head.len();
        self.payload_crc.reserve(&mut head);

        let mut buffer = Buffer::default();
        buffer.fill_from_parts(&[&head[..split], payload, &head[split..], &[END]]);
        let end = buffer.len() - 1;
        self.payload_crc.fill(&mut buffer[start..end]);
        buffer.vouch_for_crcs();
        buffer
    }

    fn write_primary(&self, out: &mut Vec<u8>) {
        let primary = &self.primary;
        let anonymous = if primary.source.is_null() {
            Bundle::DO_NOT_FRAGMENT
        } else {
            0
        };
        let start = out.len();
        out.array(8 + primary.crc.fields()).uint(VERSION);
        out.uint(primary.flags | anonymous).uint(primary.crc.code());
        for eid in [&primary.destination, &primary.source, &primary.report_to] {
            eid.encode(out);
        }
        let Timestamp { time, sequence } = primary.timestamp;
        out.array(2)
            .uint(time.0)
            .uint(sequence)
            .uint(primary.lifetime);
        primary.crc.append(out, start);
    }
}
