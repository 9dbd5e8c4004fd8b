//! Explains a SAFE PDU (draft section 4.4), and as much of EDHOC as travels in clear.

use bp_safe_core::Pdu;
use bp_safe_crypto::{Curve, XWingKey};
use bp_safe_edhoc::Suite;
use minicbor::Decoder;

use super::cbor::{self, Reader};
use super::report::{Explained, Fault, Report, name_of, size};

/// RFC 9528 section 3.2.
const METHODS: [(i64, &str); 4] = [
    (0, "both sides sign"),
    (1, "the initiator signs, the responder uses a static DH key"),
    (2, "the initiator uses a static DH key, the responder signs"),
    (3, "both sides use static DH keys"),
];

/// The private-use suites of `docs/protocol.md`.
const HYBRID_SUITES: [(i64, &str); 2] = [
    (-24, "hybrid: X-Wing, ES256, A256GCM, SHA-256"),
    (-23, "hybrid: X-Wing, EdDSA, A256GCM, SHA-256"),
];

/// RFC 9528 section 6.
const ERRORS: [(i64, &str); 3] = [
    (1, "unspecified error"),
    (2, "wrong selected cipher suite"),
    (3, "unknown credential referenced"),
];

pub(super) fn explain<'a>(report: &mut Report<'a>, bytes: &'a [u8]) -> Explained {
    let pdu = Pdu::parse(bytes).map_err(|error| {
        let problem = format_args!("here a SAFE PDU must have {}", error.expected);
        Fault::new(report.offset_of(bytes) + error.offset, problem)
    })?;
    report.section(format_args!("SAFE PDU, {}", size(bytes)), |report| {
        match pdu {
            Pdu::Message1 { message } => {
                report.field("content", "EDHOC message_1");
                message_1(report, message)?;
            }
            Pdu::Handshake { receiver, message } => {
                report.field("content", "EDHOC message_2, message_3 or message_4");
                report.field("receiver's SAI", cbor::bytes(receiver.as_bytes()));
                let body = report
                    .reader(message)
                    .read("a byte string", Decoder::bytes)?;
                report.field("message", cbor::bytes(body));
            }
            Pdu::Error { receiver, message } => {
                report.field("content", "EDHOC error");
                report.field("receiver's SAI", cbor::bytes(receiver.as_bytes()));
                let r = &mut report.reader(message);
                report.field("code", named(r, "an error code", &ERRORS)?);
                report.field("information", r.show("the error's information")?);
                r.end("the PDU")?;
            }
            Pdu::Confidential {
                partial_iv,
                receiver,
                ciphertext,
            } => {
                report.field("content", "messages encrypted under a primary SA");
                report.field("receiver's SAI", cbor::bytes(receiver.as_bytes()));
                report.field("partial IV", cbor::bytes(partial_iv));
                report.field("ciphertext", cbor::bytes(ciphertext));
            }
            _ => report.field("content", cbor::bytes(bytes)),
        }
        Ok(())
    });
    Ok(())
}

/// Reads an integer, and adds its meaning.
fn named(
    r: &mut Reader<'_>,
    expected: &str,
    names: &[(i64, &'static str)],
) -> Result<String, Fault> {
    let code = r.read(expected, Decoder::i64)?;
    Ok(format!(
        "{code} ({})",
        name_of(code, names).unwrap_or("unknown")
    ))
}

/// RFC 9528 section 5.2.1.
fn message_1<'a>(report: &mut Report<'a>, message: &'a [u8]) -> Explained {
    const SUITES: &str = "a cipher suite, or an array of two or more";
    let r = &mut report.reader(message);
    report.field("method", named(r, "an EDHOC method", &METHODS)?);

    let at = r.offset();
    let mut suites = Vec::from_iter(r.optional(Decoder::i64));
    if suites.is_empty() {
        r.each(SUITES, Decoder::array, |r| {
            r.read("a cipher suite", Decoder::i64)
                .map(|id| suites.push(id))
        })?;
        if suites.len() < 2 {
            return Err(Fault::new(at, format_args!("expected {SUITES}")));
        }
    }
    if let Some((selected, preferred)) = suites.split_last() {
        let name = name_of(*selected, &HYBRID_SUITES).map(|name| format!(" ({name})"));
        let name = name.unwrap_or_default();
        report.field("cipher suite", format_args!("{selected}{name}"));
        if !preferred.is_empty() {
            report.field("preferred suites", format_args!("{preferred:?}"));
        }
    }

    let at = r.offset();
    let g_x = r.read("G_X, a byte string", Decoder::bytes)?;
    let selected = suites.last().and_then(|id| Suite::from_id(*id));
    match selected.is_some_and(Suite::is_hybrid) {
        true => report.section("X-Wing encapsulation key", |it| x_wing_key(it, g_x, at)),
        false => report.field("ephemeral key", cbor::bytes(g_x)),
    }
    // Section 3.3.2: an identifier whose one byte is a CBOR integer travels as that integer.
    let sai = match r.rest() {
        rest @ [0x00..=0x17 | 0x20..=0x37, ..] => {
            r.read("C_I", Decoder::skip).map(|()| &rest[..1])?
        }
        _ => r.read(
            "C_I, a byte string or an integer from -24 to 23",
            Decoder::bytes,
        )?,
    };
    report.field("sender's SAI", cbor::bytes(sai));

    while !r.rest().is_empty() {
        let name = match r.read("an EAD label, or the end of the PDU", Decoder::i64)? {
            0 => "padding".to_owned(),
            label @ 1.. => format!("EAD {label}"),
            label => format!("EAD {}, critical", label.unsigned_abs()),
        };
        report.field(
            name,
            r.optional(Decoder::bytes)
                .map_or("no value".into(), cbor::bytes),
        );
    }
    Ok(())
}

/// Explains the G_X of a hybrid suite, which starts at the offset `at`.
fn x_wing_key(report: &mut Report<'_>, g_x: &[u8], at: usize) -> Explained {
    const LEN: usize = XWingKey::PUBLIC_LEN;
    if g_x.len() != LEN {
        let problem = format_args!("an X-Wing key has {LEN} bytes, and G_X has {}", g_x.len());
        return Err(Fault::new(at, problem));
    }
    let (ml_kem, x25519) = g_x.split_at(LEN - Curve::X25519.key_len());
    report.field("ML-KEM-768", cbor::bytes(ml_kem));
    report.field("X25519", cbor::bytes(x25519));
    Ok(())
}
