//! Finds the keys, certificates and lists in a file, however it was saved.

use base64ct::{Base64, Encoding};
use der::asn1::AnyRef;
use der::{Decode, Encode, Tag, Tagged};
use zeroize::Zeroizing;

use super::cbor::{self, Item};
use super::error::{Fault, check_size, quote};
use super::{CredentialError, asn1, c509};

/// The largest key, certificate or CRL file: room for a CRL of 300,000 entries.
pub const MAX_FILE_SIZE: usize = 16 << 20;

/// The most objects in one file.
const MAX_OBJECTS: usize = 1 << 16;

const BEGIN: &str = "-----BEGIN";
const END: &str = "-----END";
const DASHES: &str = "-----";

/// What an object is, going by its structure. PEM labels are too often wrong to go by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Content {
    X509,
    /// The CBOR sequence of one certificate.
    C509,
    Ccs,
    Crl,
    Request,
    Pkcs8,
    Sec1,
    RsaKey,
    EncryptedKey,
    PublicKey,
    /// Something of no use here, described for an error message.
    Other(String),
}

impl Content {
    fn describe(&self) -> &str {
        match self {
            Self::X509 | Self::C509 => "a certificate",
            Self::Ccs => "a raw public key (CCS)",
            Self::Crl => "a CRL",
            Self::Request => "a signing request, which a CA has yet to sign",
            Self::Pkcs8 | Self::Sec1 | Self::RsaKey | Self::EncryptedKey => "a private key",
            Self::PublicKey => "a bare public key",
            Self::Other(what) => what,
        }
    }

    fn of_der(value: AnyRef<'_>) -> Self {
        use Tag::{BitString, Integer, ObjectIdentifier, OctetString, Sequence};
        let fields = asn1::children(value, Sequence).unwrap_or_default();
        let tags: Vec<Tag> = fields.iter().map(Tagged::tag).collect();
        let other = |what: &str| Self::Other(what.to_owned());
        match tags[..] {
            [Sequence, Sequence, BitString] => {
                let body = asn1::children(fields[0], Sequence).unwrap_or_default();
                let is_time =
                    |field: &AnyRef<'_>| matches!(field.tag(), Tag::UtcTime | Tag::GeneralizedTime);
                match body.len() {
                    _ if body.iter().any(is_time) => Self::Crl,
                    3 | 4 => Self::Request,
                    _ => Self::X509,
                }
            }
            [Integer, Sequence, OctetString, ..] => Self::Pkcs8,
            [Integer, OctetString, ..] => Self::Sec1,
            [
                Integer,
                Integer,
                Integer,
                Integer,
                Integer,
                Integer,
                Integer,
                ..,
            ] => Self::RsaKey,
            [Sequence, OctetString] => Self::EncryptedKey,
            [Sequence, BitString] => Self::PublicKey,
            [Integer, Sequence, ..] => other("PKCS #12 (unpack it with `openssl pkcs12 -noenc`)"),
            [ObjectIdentifier, ..] => {
                other("PKCS #7 (unpack it with `openssl pkcs7 -print_certs`)")
            }
            _ => other("other DER data"),
        }
    }
}

/// One object of a file. Any of them may be a secret.
pub(super) struct Object {
    pub(super) content: Content,
    pub(super) bytes: Zeroizing<Vec<u8>>,
}

impl Object {
    fn new(content: Content, bytes: Vec<u8>) -> Self {
        Self {
            content,
            bytes: Zeroizing::new(bytes),
        }
    }
}

/// The objects in `file` that have one of the `wanted` contents: at least one. `expected` says
/// the same in words.
pub(super) fn read(
    file: &[u8],
    wanted: &[Content],
    expected: &'static str,
) -> Result<Vec<Object>, CredentialError> {
    let objects = objects(file).map_err(|fault| fault.within("file"))?;
    let (wanted, others): (Vec<_>, Vec<_>) = objects
        .into_iter()
        .partition(|object| wanted.contains(&object.content));
    if wanted.is_empty() {
        let found = others
            .last()
            .map_or("nothing", |other| other.content.describe());
        return Err(CredentialError::Unexpected {
            expected,
            found: found.to_owned(),
        });
    }
    Ok(wanted)
}

fn objects(file: &[u8]) -> Result<Vec<Object>, Fault> {
    check_size(file, MAX_FILE_SIZE)?;
    // Binary goes first: a field of a certificate may hold text that looks like PEM.
    let not_binary = match binary(file) {
        Ok(objects) => return Ok(objects),
        Err(past_limit @ Fault::Unsupported(_)) => return Err(past_limit),
        Err(fault) => fault,
    };
    let text = ascii(file);
    if text.contains(BEGIN) {
        pem(&text)
    } else if text.contains('\0') {
        Err(not_binary)
    } else {
        binary(
            &from_hex(&text)
                .or_else(|| from_base64(&text))
                .ok_or_else(unrecognised)?,
        )
    }
}

fn unrecognised() -> Fault {
    Fault::malformed("it is not PEM, DER or CBOR")
}

fn push(objects: &mut Vec<Object>, object: Object) -> Result<(), Fault> {
    if objects.len() == MAX_OBJECTS {
        return Err(Fault::Unsupported(format!(
            "it holds more than {MAX_OBJECTS} objects"
        )));
    }
    objects.push(object);
    Ok(())
}

/// Reads DER values that follow one another, C509 certificates, or a CCS.
fn binary(mut bytes: &[u8]) -> Result<Vec<Object>, Fault> {
    let mut objects = Vec::new();
    while !bytes.trim_ascii().is_empty() {
        let length = match bytes[0] {
            0x30 => {
                let (value, rest) = AnyRef::from_der_partial(bytes)?;
                push(
                    &mut objects,
                    Object::new(Content::of_der(value), value.to_der()?),
                )?;
                bytes.len() - rest.len()
            }
            _ => read_cbor(bytes, &mut objects)?,
        };
        bytes = &bytes[length..];
    }
    Ok(objects)
}

/// Reads the CBOR object that `bytes` start with, and returns its length.
fn read_cbor(bytes: &[u8], objects: &mut Vec<Object>) -> Result<usize, Fault> {
    let length_of = |items: usize| {
        let mut decoder = minicbor::Decoder::new(bytes);
        (0..items)
            .try_for_each(|_| decoder.skip())
            .map(|()| decoder.position())
    };
    let mut add = |content, bytes: &[u8]| push(objects, Object::new(content, bytes.to_vec()));
    match bytes {
        // ~C509Certificate, which starts with the certificate type and the serial number.
        [0..=3, 0x40..=0x58, ..] => {
            let length = length_of(c509::FIELDS)?;
            add(Content::C509, &bytes[..length]).map(|()| length)
        }
        [c509::ARRAY_HEAD, 0..=3, ..] => {
            let length = length_of(1)?;
            add(Content::C509, &bytes[1..length]).map(|()| length)
        }
        // COSE_C509: one byte string or an array of them. 0x58 and 0x59 are also letters.
        [0x58, _, 0..=3, ..] | [0x59, _, _, 0..=3, ..] | [0x81..=0x97, 0x58 | 0x59, ..] => {
            for certificate in Item::decode(bytes)?.each() {
                add(Content::C509, certificate.bytes()?)?;
            }
            Ok(length_of(1)?)
        }
        [0xa1..=0xb7, ..] => {
            let length = length_of(1)?;
            cbor::entries(&bytes[..length])?;
            add(Content::Ccs, &bytes[..length]).map(|()| length)
        }
        _ => Err(unrecognised()),
    }
}

/// Reduces UTF-8, UTF-16 or a legacy code page to ASCII. Blanks of every kind become spaces,
/// and what cannot be part of PEM becomes NUL.
fn ascii(file: &[u8]) -> Zeroizing<String> {
    let reduce = |c: Option<char>| match c {
        Some(c) if c.is_ascii_graphic() => c,
        Some(c) if c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}') => ' ',
        _ => '\0',
    };
    let unit: Option<fn([u8; 2]) -> u16> = match file {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    // A buffer that never grows leaves no copy of a key in freed memory.
    let mut text = Zeroizing::new(String::with_capacity(file.len()));
    match unit {
        Some(unit) => {
            let units = file.as_chunks().0.iter().map(|pair| unit(*pair));
            text.extend(char::decode_utf16(units).map(|c| reduce(c.ok())));
        }
        None => {
            for chunk in file.utf8_chunks() {
                text.extend(chunk.valid().chars().map(|c| reduce(Some(c))));
                text.extend(
                    chunk
                        .invalid()
                        .iter()
                        .map(|byte| reduce(Some(char::from(*byte)))),
                );
            }
        }
    }
    text
}

/// Reads the blocks of RFC 7468, in its lax form, and skips any text around them.
fn pem(text: &str) -> Result<Vec<Object>, Fault> {
    let mut objects = Vec::new();
    for (index, block) in text.split(BEGIN).enumerate().skip(1) {
        let damaged = |why: &str| Fault::Malformed(format!("PEM block {index} {why}"));
        let (label, body) = block
            .split_once(END)
            .and_then(|(block, _)| block.split_once(DASHES))
            .ok_or_else(|| damaged("has no END line, so the file may be cut short"))?;
        let label = label.trim();
        let object = if body.contains("ENCRYPTED") && body.contains("Proc-Type:") {
            Object::new(Content::EncryptedKey, Vec::new())
        } else {
            let bytes = from_base64(body).ok_or_else(|| damaged("is not valid Base64"))?;
            let content = match AnyRef::from_der(&bytes) {
                Ok(value) if !label.ends_with("PARAMETERS") => Content::of_der(value),
                Err(error)
                    if matches!(
                        label,
                        "CERTIFICATE" | "X509 CRL" | "PRIVATE KEY" | "EC PRIVATE KEY"
                    ) =>
                {
                    return Err(damaged(&format!("is damaged: {error}")));
                }
                _ => Content::Other(format!("a PEM block of type {}", quote(label))),
            };
            Object { content, bytes }
        };
        push(&mut objects, object)?;
    }
    Ok(objects)
}

fn without_spaces(text: &str) -> Zeroizing<Vec<u8>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(text.len()));
    bytes.extend(text.bytes().filter(|byte| *byte != b' '));
    bytes
}

fn from_base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut bytes = without_spaces(text);
    let length = Base64::decode_in_place(&mut bytes).ok()?.len();
    bytes.truncate(length);
    Some(bytes)
}

fn from_hex(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let digits = without_spaces(text);
    let mut bytes = Zeroizing::new(vec![0; digits.len() / 2]);
    base16ct::mixed::decode(&*digits, &mut bytes).ok()?;
    Some(bytes)
}

/// Writes one block in the strict form of RFC 7468.
pub(super) fn to_pem(label: &str, der: &[u8]) -> String {
    const BYTES_PER_LINE: usize = 48;
    // A buffer that never grows leaves no copy of a key in freed memory.
    let mut text = String::with_capacity(2 * (der.len() + label.len()) + 64);
    text.extend([BEGIN, " ", label, DASHES, "\n"]);
    for line in der.chunks(BYTES_PER_LINE) {
        text.extend([Zeroizing::new(Base64::encode_string(line)).as_str(), "\n"]);
    }
    text.extend([END, " ", label, DASHES, "\n"]);
    text
}
