//! Explains a bundle (RFC 9171 section 4).

use std::time::Duration;

use bp_safe_bpsec::block_type::{BCB, BIB, BUNDLE_AGE, HOP_COUNT, PAYLOAD, PREVIOUS_NODE};
use bp_safe_bpsec::{Block, Bundle, Crc, Eid, TransitError, check_received};
use bp_safe_config::units::format_duration;
use bp_safe_core::Config;
use minicbor::Decoder;

use super::report::{Explained, Fault, Report, flag_names, size};
use super::{cbor, pdu, security};

/// Section 4.2.3.
const BUNDLE_FLAGS: [(u64, &str); 9] = [
    (Bundle::IS_FRAGMENT, "fragment"),
    (Bundle::IS_ADMIN_RECORD, "administrative record"),
    (Bundle::DO_NOT_FRAGMENT, "must not be fragmented"),
    (0x20, "acknowledgement requested"),
    (0x40, "times in status reports"),
    (0x4000, "report reception"),
    (0x1_0000, "report forwarding"),
    (0x2_0000, "report delivery"),
    (0x4_0000, "report deletion"),
];

/// Section 4.2.4.
const BLOCK_FLAGS: [(u64, &str); 4] = [
    (Block::REPLICATE, "in every fragment"),
    (Block::REPORT_IF_UNPROCESSED, "report if unprocessed"),
    (
        Block::DELETE_BUNDLE_IF_UNPROCESSED,
        "delete bundle if unprocessed",
    ),
    (Block::DISCARD_IF_UNPROCESSED, "discard if unprocessed"),
];

pub(super) fn explain<'a>(report: &mut Report<'a>, bytes: &'a [u8]) -> Explained {
    let bundle = Bundle::parse(bytes).map_err(|error| {
        malformed(report, bytes);
        Fault::new(error.offset(), error.reason())
    })?;
    report.section(format_args!("bundle, {}", size(bytes)), |report| {
        report.section("primary block, at byte 1", |report| {
            primary(report, &bundle)
        });
        for block in bundle.blocks() {
            let (number, name) = (block.number(), type_name(block.block_type()));
            let title = format!("block {number}: {name}, at byte {}", block.range().start);
            report.section(title, |report| canonical(report, &bundle, &block));
        }
        match check_received(&bundle, None) {
            Err(TransitError::Malformed(error)) => Err(Fault::new(error.offset(), error.reason())),
            Err(error) => {
                report.field("a receiver deletes it", error);
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    });
    Ok(())
}

/// Shows the blocks of a malformed bundle as plain CBOR, for as long as they are that.
fn malformed<'a>(report: &mut Report<'a>, bytes: &'a [u8]) {
    report.section(
        format_args!("malformed bundle, {}", size(bytes)),
        |report| {
            let r = &mut report.reader(&bytes[1..]);
            for _ in 0..=Bundle::MAX_BLOCKS {
                let at = r.offset();
                let Ok(block) = r.show("a block") else { break };
                report.field(format_args!("at byte {at}"), block);
            }
            Ok(())
        },
    );
}

pub(super) fn type_name(block_type: u64) -> String {
    match block_type {
        PAYLOAD => "payload".into(),
        PREVIOUS_NODE => "Previous Node".into(),
        BUNDLE_AGE => "Bundle Age".into(),
        HOP_COUNT => "Hop Count".into(),
        BIB => "integrity (BIB)".into(),
        BCB => "confidentiality (BCB)".into(),
        other => format!("unknown type {other}"),
    }
}

/// A bundle with a wrong CRC does not parse.
fn crc_text(crc: Crc) -> &'static str {
    match crc {
        Crc::None => "none",
        Crc::Crc16 => "CRC-16, correct",
        Crc::Crc32c => "CRC-32C, correct",
        _ => "correct",
    }
}

fn milliseconds(count: u64) -> String {
    format_duration(Duration::from_millis(count))
}

fn primary(report: &mut Report<'_>, bundle: &Bundle<'_>) -> Explained {
    report.field("source", bundle.source());
    report.field("destination", bundle.destination());
    report.field("report to", bundle.report_to());
    let created = bundle.timestamp();
    let time = match created.time.0 {
        0 => "0 (the source has no clock)".into(),
        _ => created.time.to_string(),
    };
    report.field(
        "created",
        format_args!("{time}, sequence {}", created.sequence),
    );
    report.field("lifetime", milliseconds(bundle.lifetime()));
    report.field("flags", flag_names(bundle.flags(), &BUNDLE_FLAGS));
    if let Some(at) = bundle.fragment() {
        let part = size(bundle.payload());
        report.field(
            "fragment",
            format_args!("{part} from offset {} of {}", at.offset, at.total_len),
        );
    }
    report.field("CRC", crc_text(bundle.crc()));
    Ok(())
}

fn canonical<'a>(report: &mut Report<'a>, bundle: &Bundle<'a>, block: &Block<'a>) -> Explained {
    report.field("flags", flag_names(block.flags(), &BLOCK_FLAGS));
    report.field("CRC", crc_text(block.crc()));
    let data = block.data();
    if block.block_type() != BCB && bundle.is_encrypted(block.number()) {
        report.field("ciphertext", cbor::bytes(data));
        return Ok(());
    }
    let r = &mut report.reader(data);
    match block.block_type() {
        PAYLOAD => return payload(report, bundle),
        BIB | BCB => return security::explain(report, bundle, data),
        PREVIOUS_NODE => report.field("node", r.read("an EID", |_| Eid::from_cbor(data))?),
        BUNDLE_AGE => report.field("age", milliseconds(r.read("an age", Decoder::u64)?)),
        HOP_COUNT => {
            r.read("an array of hop limit and hop count", Decoder::array)?;
            report.field("hop limit", r.read("a hop limit", Decoder::u64)?);
            report.field("hop count", r.read("a hop count", Decoder::u64)?);
        }
        _ => report.field("data", cbor::bytes(data)),
    }
    Ok(())
}

fn payload<'a>(report: &mut Report<'a>, bundle: &Bundle<'a>) -> Explained {
    let data = bundle.payload();
    if bundle.fragment().is_none() {
        if bundle.flags() & Bundle::IS_ADMIN_RECORD != 0 {
            let record = report.reader(data).show("an administrative record")?;
            report.field("record", record);
            return Ok(());
        }
        // The service number can be configured, so a PDU is also known by being well formed.
        let to = bundle.destination();
        let to_safe = to
            .node()
            .is_some_and(|node| Config::new(node).endpoint() == *to);
        if to_safe || report.is_well_formed(|report| pdu::explain(report, data)) {
            return pdu::explain(report, data);
        }
    }
    let is_text = |text: &&str| text.chars().all(|c| !c.is_control() || c.is_whitespace());
    match str::from_utf8(data).ok().filter(is_text) {
        Some(text) => report.field(
            "text",
            format_args!("{} ({})", cbor::text(text), size(data)),
        ),
        None => report.field("data", cbor::bytes(data)),
    }
    Ok(())
}
