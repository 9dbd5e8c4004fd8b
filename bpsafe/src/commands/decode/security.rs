//! Explains a security block (RFC 9172 section 3.6) in the contexts of RFC 9173 and of COSE.

use bp_safe_bpsec::{Algorithm, Bundle, SecurityBlock};
use minicbor::Decoder;

use super::bundle::type_name;
use super::cbor::Reader;
use super::report::{Explained, Fault, Report, flag_names, name_of};

const HMAC: i64 = 1;
const AES_GCM: i64 = 2;
const COSE: i64 = 3;

const CONTEXTS: [(i64, &str); 3] = [
    (HMAC, "BIB-HMAC-SHA2"),
    (AES_GCM, "BCB-AES-GCM"),
    (COSE, "COSE"),
];
const SCOPE_FLAGS: [(u64, &str); 3] = [
    (1, "primary block"),
    (2, "target header"),
    (4, "security header"),
];
const COSE_HEADERS: [(i64, &str); 7] = [
    (1, "alg"),
    (4, "kid"),
    (5, "IV"),
    (6, "partial IV"),
    (10, "kid context"),
    (33, "x5chain"),
    (34, "x5t"),
];

/// How to show a value.
#[derive(Clone, Copy)]
enum Form {
    Plain,
    Algorithm,
    ScopeFlags,
    CoseMessage,
}

/// The two kinds of pairs of an id and a value.
const PARAMETER: &str = "parameter";
const RESULT: &str = "result";

fn meaning(kind: &str, context: i64, id: u64) -> Option<(&'static str, Form)> {
    Some(match (kind, context, id) {
        (PARAMETER, HMAC, 1) => ("SHA variant", Form::Algorithm),
        (PARAMETER, AES_GCM, 1) => ("IV", Form::Plain),
        (PARAMETER, AES_GCM, 2) => ("AES variant", Form::Algorithm),
        (PARAMETER, HMAC, 2) | (PARAMETER, AES_GCM, 3) => ("wrapped key", Form::Plain),
        (PARAMETER, HMAC, 3) | (PARAMETER, AES_GCM, 4) => ("scope", Form::ScopeFlags),
        (PARAMETER, COSE, 3) => ("protected headers", Form::Plain),
        (PARAMETER, COSE, 4) => ("unprotected headers", Form::Plain),
        (PARAMETER, COSE, 5) => ("AAD scope", Form::Plain),
        (RESULT, HMAC, 1) => ("MAC", Form::Plain),
        (RESULT, AES_GCM, 1) => ("tag", Form::Plain),
        (RESULT, COSE, 16) => ("COSE_Encrypt0", Form::CoseMessage),
        (RESULT, COSE, 17) => ("COSE_Mac0", Form::CoseMessage),
        (RESULT, COSE, 18) => ("COSE_Sign1", Form::CoseMessage),
        (RESULT, COSE, 96) => ("COSE_Encrypt", Form::CoseMessage),
        (RESULT, COSE, 97) => ("COSE_Mac", Form::CoseMessage),
        (RESULT, COSE, 98) => ("COSE_Sign", Form::CoseMessage),
        _ => return None,
    })
}

pub(super) fn explain<'a>(
    report: &mut Report<'a>,
    bundle: &Bundle<'_>,
    data: &'a [u8],
) -> Explained {
    let block = SecurityBlock::parse(data)
        .map_err(|error| Fault::new(report.offset_of(data) + error.offset(), error.reason()))?;
    let context = block.context();
    let context_name = name_of(context, &CONTEXTS).unwrap_or("unknown");
    report.field("context", format_args!("{context} ({context_name})"));
    report.field("security source", block.source());
    for &(id, value) in block.parameters() {
        pair(report, PARAMETER, context, id, value)?;
    }
    for (index, &number) in block.targets().iter().enumerate() {
        let target = bundle.blocks().find(|block| block.number() == number);
        let name = target.map(|block| type_name(block.block_type()));
        let name = name.or((number == 0).then(|| "primary".into()));
        let title = format!(
            "target: block {number}, {}",
            name.as_deref().unwrap_or("absent")
        );
        report.section(title, |report| {
            for &(id, value) in block.results(index) {
                pair(report, RESULT, context, id, value)?;
            }
            // A target may be travelling in another fragment.
            if name.is_none() && bundle.fragment().is_none() {
                return Err(Fault::new(
                    report.offset_of(data),
                    format_args!("the bundle has no block {number}"),
                ));
            }
            Ok(())
        });
    }
    Ok(())
}

/// Shows a parameter or result: by its `meaning`, or else by its kind and id.
fn pair<'a>(
    report: &mut Report<'a>,
    kind: &str,
    context: i64,
    id: u64,
    value: &'a [u8],
) -> Explained {
    let r = &mut report.reader(value);
    match meaning(kind, context, id) {
        None => report.field(format_args!("{kind} {id}"), r.show("a value")?),
        Some((name, Form::Plain)) => report.field(name, r.show("a value")?),
        Some((name, Form::Algorithm)) => report.field(name, algorithm(r, context)?),
        Some((name, Form::ScopeFlags)) => {
            report.field(
                name,
                flag_names(r.read("scope flags", Decoder::u64)?, &SCOPE_FLAGS),
            );
        }
        Some((name, Form::CoseMessage)) => {
            let message = r.read("a COSE message in a byte string", Decoder::bytes)?;
            report.section(name, |report| cose_message(report, message));
        }
    }
    Ok(())
}

/// An algorithm's code, with the name that a config gives it.
fn algorithm(r: &mut Reader<'_>, context: i64) -> Result<String, Fault> {
    let Some(code) = r.optional(Decoder::i64) else {
        return r.show("an algorithm");
    };
    Ok(Algorithm::from_code(context, code)
        .map_or(code.to_string(), |name| format!("{code} ({name})")))
}

/// RFC 9052 section 2: two maps of headers and the detached payload, then what the type adds.
fn cose_message<'a>(report: &mut Report<'a>, message: &'a [u8]) -> Explained {
    let r = &mut report.reader(message);
    let mut index = 0;
    r.each("a COSE message", Decoder::array, |r| {
        match index {
            0 => match r.read("protected headers in a byte string", Decoder::bytes)? {
                [] => {}
                headers => cose_headers(report, &mut report.reader(headers), ", protected")?,
            },
            1 => cose_headers(report, r, "")?,
            2 => r.read("null, for a detached payload", Decoder::null)?,
            _ => {
                let name = if matches!(r.rest(), [0x40..=0x5f, ..]) {
                    "tag or signature"
                } else {
                    "recipients"
                };
                report.field(name, r.show("a tag, a signature or recipients")?);
            }
        }
        index += 1;
        Ok(())
    })?;
    r.end("the COSE message")
}

fn cose_headers(report: &mut Report<'_>, r: &mut Reader<'_>, note: &str) -> Explained {
    r.each("a map of COSE headers", Decoder::map, |r| {
        let label = r.show("a header label")?;
        let name = label
            .parse()
            .ok()
            .and_then(|label| name_of(label, &COSE_HEADERS));
        let value = match name {
            Some("alg") => algorithm(r, COSE)?,
            _ => r.show("a header value")?,
        };
        report.field(
            name.map_or(format!("header {label}"), String::from),
            value + note,
        );
        Ok(())
    })
}
