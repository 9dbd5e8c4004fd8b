//! Signed exchanges: draft-yasskin-http-origin-signed-responses-04, whose sections are cited here.
//!
//! The later format `b3`, which browsers read, is read too and is not written.

mod accept;
mod cbor;
mod list;
mod resources;
mod signature;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bp_safe_crypto::{IdentityKey, KeyType};
use ciborium::Value;

pub use self::accept::AcceptSignature;
pub use self::resources::{Validity, read_chain, write_chain};
pub use self::signature::Signature;
use self::signature::Signer;
use crate::key::{self, BASE64};
use crate::{Certificate, Error, MAX_SIGNATURES, Trust, check_time, first_valid, mice};

/// The longest time for which a signature can be valid, in seconds.
pub const MAX_LIFETIME: u64 = 7 * 86_400;

/// The label of the signatures that [`Exchange::sign`] makes.
const LABEL: &str = "sig";
const MAX_SIGNATURE_FIELD: usize = 16 << 10;
const MAX_URL: usize = 4 << 10;

/// How the file of every draft begins. The draft's name and a zero follow.
const MAGIC: &[u8] = b"sxg1-";
const BAD_HEADERS: Error = Error::Malformed("the signed headers are not canonical CBOR maps");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Format {
    Draft04,
    B3,
}

impl Format {
    /// Its name in the file's magic and in the signed message. For -04 each implementation must
    /// choose its own (sections 3.5 and 5.3).
    fn name(self) -> &'static [u8] {
        match self {
            Self::Draft04 => b"d04\0",
            Self::B3 => b"b3\0",
        }
    }

    /// The only value of a signature's `integrity` that is implemented.
    fn integrity(self) -> &'static str {
        match self {
            Self::Draft04 => "mi",
            Self::B3 => "digest/mi-sha256-03",
        }
    }
}

/// Header fields by their names, with the pseudo-headers such as `:status`.
type Fields = BTreeMap<Vec<u8>, Vec<u8>>;

/// A request, its response, and signatures of both. Nothing in it is trusted before
/// [`verify`](Self::verify) has succeeded, which is also the only way to its payload.
#[derive(Clone, Debug)]
pub struct Exchange<'a> {
    format: Format,
    url: String,
    response: Fields,
    /// The CBOR representation of the request's and the response's header fields (section 3.2).
    headers: Value,
    signatures: Vec<Signature>,
    /// The payload, encoded with MICE.
    body: Cow<'a, [u8]>,
}

/// Whether `bytes` begin as a signed exchange of some draft does.
pub fn has_magic(bytes: &[u8]) -> bool {
    bytes.starts_with(MAGIC)
}

impl<'a> Exchange<'a> {
    /// An exchange in which a GET of `url` gives `payload`. It has no signature yet.
    pub fn new(url: &str, content_type: &str, payload: &[u8]) -> Result<Self, Error> {
        check_url(url)?;
        let (body, proof) = mice::encode(payload, mice::MAX_RECORD_SIZE);
        let map = |fields: &[(&str, &str)]| {
            let fields = fields.iter();
            cbor::map(fields.map(|(name, value)| (name.as_bytes(), value.as_bytes().into())))
        };
        let request = map(&[(":method", "GET"), (":url", url)]);
        let response = map(&[
            (":status", "200"),
            ("content-type", content_type),
            ("content-encoding", "mi-sha256"),
            ("content-length", &body.len().to_string()),
            (
                "mi",
                &format!("mi-sha256={}", URL_SAFE_NO_PAD.encode(proof)),
            ),
        ]);
        Ok(Self {
            format: Format::Draft04,
            url: url.to_owned(),
            response: fields(&response)?,
            headers: Value::Array(vec![request, response]),
            signatures: Vec::new(),
            body: body.into(),
        })
    }

    /// Reads an `application/signed-exchange` file (section 5.3), of either format.
    pub fn parse(mut file: &'a [u8]) -> Result<Self, Error> {
        let format = read_magic(&mut file)?;
        let mut url: &[u8] = &[];
        if format == Format::B3 {
            let length = read_length(&mut file, 2)?;
            url = read(&mut file, length)?;
        }
        let lengths = (read_length(&mut file, 3)?, read_length(&mut file, 3)?);
        if lengths.0 > MAX_SIGNATURE_FIELD || lengths.1 > cbor::MAX_SIZE {
            return Err(Error::Malformed(
                "the signatures are over 16 KiB, or the headers over 512 KiB",
            ));
        }
        let (signatures, headers) = (read(&mut file, lengths.0)?, read(&mut file, lengths.1)?);
        let signatures = Signature::parse_all(signatures)?;
        let headers = cbor::decode_canonical(headers, &BAD_HEADERS)?;
        let (url, response) = match (format, headers.as_array().map(Vec::as_slice)) {
            (Format::Draft04, Some([request, response])) => {
                let mut request = fields(request)?;
                let url = request.remove(&b":url"[..]);
                let url = url.filter(|_| request.contains_key(&b":method"[..]));
                (url.unwrap_or_default(), fields(response)?)
            }
            (Format::Draft04, _) => return Err(BAD_HEADERS),
            (Format::B3, _) => (url.to_vec(), fields(&headers)?),
        };
        let url = String::from_utf8(url).ok().filter(|url| is_absolute(url));
        let exchange = Self {
            format,
            url: url.ok_or(Error::Malformed("the request lacks a method or a URL"))?,
            response,
            headers,
            signatures,
            body: file.into(),
        };
        if format == Format::B3 {
            exchange.check_b3()?;
        }
        Ok(exchange)
    }

    /// What `b3` demands and -04 does not.
    fn check_b3(&self) -> Result<(), Error> {
        let is_https = |url: &str| url.to_lowercase().starts_with("https://");
        let fault = match &self.signatures[..] {
            [only] if only.cert_sha256().is_none() => "b3 allows only a certificate to sign",
            [only] if !is_https(&only.validity_url) || !is_https(&self.url) => {
                "b3 needs https URLs"
            }
            [_] if self.header("content-type").is_none() => "b3 needs a Content-Type",
            [_] => return Ok(()),
            _ => "b3 allows only one signature",
        };
        Err(Error::Malformed(fault))
    }

    /// Writes the file, in the format of -04.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let members: Vec<_> = self.signatures.iter().map(Signature::to_string).collect();
        let (signatures, headers) = (members.join(", "), cbor::encode(&self.headers));
        if self.format != Format::Draft04 {
            return Err(Error::Unsupported("b3 is not written"));
        } else if !(1..=MAX_SIGNATURES).contains(&members.len()) {
            return Err(Error::Unusable("an exchange needs 1 to 16 signatures"));
        } else if signatures.len() > MAX_SIGNATURE_FIELD || headers.len() > cbor::MAX_SIZE {
            return Err(Error::Unusable("the signatures or headers are too long"));
        }
        let [first, second] = [signatures.len(), headers.len()].map(|it| (it as u32).to_be_bytes());
        let start = [MAGIC, self.format.name(), &first[1..], &second[1..]].concat();
        Ok([&start, signatures.as_bytes(), &headers, &self.body].concat())
    }

    /// The request's URL.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// A header field of the response, by its name in lower case. The status is `:status`.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.response.get(name.as_bytes()).map(Vec::as_slice)
    }

    /// The signatures, valid or not.
    pub fn signatures(&self) -> &[Signature] {
        &self.signatures
    }

    /// Adds a signature that is valid in the seconds `valid`, of which there may be
    /// [`MAX_LIFETIME`]. An Ed25519 key signs alone. A P-256 key needs its certificate, and the URL
    /// of that certificate's chain.
    pub fn sign(
        &mut self,
        key: &dyn IdentityKey,
        certificate: Option<(&Certificate, &str)>,
        validity_url: &str,
        valid: RangeInclusive<u64>,
    ) -> Result<&Signature, Error> {
        let (public, (date, expires)) = (key.public_key(), valid.into_inner());
        let signer = match certificate {
            None if public.key_type() == KeyType::Ed25519 => Signer::Key(public.as_bytes().into()),
            None => {
                return Err(Error::Unusable(
                    "only an Ed25519 key signs with no certificate",
                ));
            }
            Some((certificate, url)) if certificate.key == *public => Signer::Certificate {
                url: check_url(url)?.to_owned(),
                sha256: certificate.sha256,
            },
            Some(_) => return Err(Error::Unusable("the certificate is for another key")),
        };
        let mut signature = Signature {
            label: LABEL.to_owned(),
            validity_url: check_url(validity_url)?.to_owned(),
            date,
            expires,
            signer,
            integrity: self.format.integrity().to_owned(),
            sig: Vec::new(),
        };
        signature.sig = key::sign(key, &self.message(&signature)?)?;
        Ok(self.signatures.push_mut(signature))
    }

    /// Replaces the signatures that point to `validity_url` by those found there (section 3.6).
    pub fn renew(&mut self, validity_url: &str, validity: Validity) -> Result<(), Error> {
        let others = self.signatures.iter();
        let others = others.filter(|signature| signature.validity_url != validity_url);
        let renewed: Vec<_> = validity
            .signatures
            .into_iter()
            .chain(others.cloned())
            .collect();
        if renewed.len() > MAX_SIGNATURES {
            return Err(Error::Unsupported("it has more than 16 signatures"));
        }
        self.signatures = renewed;
        Ok(())
    }

    /// Gives the payload if a signature by `trust` is valid at `now` (section 3.5), and all of the
    /// payload matches it.
    pub fn verify(&self, trust: &Trust, now: Option<u64>) -> Result<Vec<u8>, Error> {
        first_valid(self.signatures.iter().map(|signature| {
            let key = signature.key(trust)?;
            key::verify(key, &self.message(signature)?, &signature.sig)?;
            if signature.integrity != self.format.integrity() {
                return Err(Error::Unsupported("the payload is not guarded by MICE"));
            }
            check_time(now, Some(signature.date), Some(signature.expires))
        }))?;
        let proof = self.proof();
        let proof = proof.ok_or(Error::Malformed(
            "the payload is not encoded with MICE alone",
        ))?;
        // MICE cannot tell a short last record from a changed one, but a signed length can.
        let length = self.text("content-length").and_then(|it| it.parse().ok());
        mice::decode(&self.body, &proof).map_err(|error| match length {
            Some(length) if self.body.len() < length => Error::Truncated,
            _ => error,
        })
    }

    /// Whether the parts that no signature covers, which are the labels and the record size, are as
    /// this crate writes them. A change to those does not affect the payload.
    pub fn has_usual_framing(&self) -> bool {
        let size = (mice::MAX_RECORD_SIZE.get() as u64).to_be_bytes();
        let has_size = self.body.is_empty() || self.body.starts_with(&size);
        has_size && self.signatures.iter().all(|it| it.label == LABEL)
    }

    /// The bytes that `signature` signs.
    fn message(&self, signature: &Signature) -> Result<Vec<u8>, Error> {
        let (date, expires) = (signature.date, signature.expires);
        if expires.checked_sub(date).is_none_or(|it| it > MAX_LIFETIME) {
            return Err(Error::Malformed("a signature must last from 0 to 7 days"));
        }
        let mut message = [&[b' '; 64][..], b"HTTP Exchange 1 ", self.format.name()].concat();
        let validity_url = signature.validity_url.as_bytes();
        if self.format == Format::Draft04 {
            let entries = [
                ("validity-url", validity_url.into()),
                ("date", date.into()),
                ("expires", expires.into()),
                ("headers", self.headers.clone()),
            ];
            let certificate = signature.cert_sha256().map(|it| ("cert-sha256", it.into()));
            let map = cbor::map(entries.into_iter().chain(certificate));
            message.extend(cbor::encode(&map));
            return Ok(message);
        }
        let sha256 = signature.cert_sha256().unwrap_or_default();
        let sized = |bytes: &[u8]| [&(bytes.len() as u64).to_be_bytes(), bytes].concat();
        message.push(sha256.len() as u8);
        message.extend(sha256);
        message.extend(sized(validity_url));
        message.extend([date, expires].into_iter().flat_map(u64::to_be_bytes));
        message.extend(sized(self.url.as_bytes()));
        message.extend(sized(&cbor::encode(&self.headers)));
        Ok(message)
    }

    /// The proof of the first record. Another coding under MICE would leave a payload that is not
    /// the content, so it is refused.
    fn proof(&self) -> Option<mice::Proof> {
        let (field, coding, base64) = match self.format {
            Format::Draft04 => ("mi", "mi-sha256", &URL_SAFE_NO_PAD),
            Format::B3 => ("digest", "mi-sha256-03", &BASE64),
        };
        let parameters = self.text(field)?.split([',', ';']);
        let parameters = parameters.filter_map(|it| it.trim().split_once('='));
        let proofs = parameters.filter(|(name, _)| name.eq_ignore_ascii_case(coding));
        let [(_, proof)] = proofs.collect::<Vec<_>>()[..] else {
            return None;
        };
        let is_sole = self.text("content-encoding")?.eq_ignore_ascii_case(coding);
        base64
            .decode(proof)
            .ok()
            .filter(|_| is_sole)?
            .try_into()
            .ok()
    }

    fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.header(name)?).ok().map(str::trim)
    }
}

fn read_magic(file: &mut &[u8]) -> Result<Format, Error> {
    for format in [Format::Draft04, Format::B3] {
        let magic = [MAGIC, format.name()].concat();
        if magic.starts_with(file) || file.starts_with(&magic) {
            return read(file, magic.len()).map(|_| format);
        }
    }
    Err(match has_magic(file) {
        true => Error::Unsupported("the exchange is damaged, or of a draft other than -04 and b3"),
        false => Error::NotAnExchange,
    })
}

fn read<'a>(file: &mut &'a [u8], length: usize) -> Result<&'a [u8], Error> {
    file.split_off(..length).ok_or(Error::Truncated)
}

/// A big-endian number of `width` bytes.
fn read_length(file: &mut &[u8], width: usize) -> Result<usize, Error> {
    let bytes = read(file, width)?.iter();
    Ok(bytes.fold(0, |length, byte| length << 8 | usize::from(*byte)))
}

fn fields(map: &Value) -> Result<Fields, Error> {
    let field = |(name, value): &(Value, Value)| {
        let name = name.as_bytes()?;
        let is_lower_case = !name.iter().any(u8::is_ascii_uppercase);
        is_lower_case.then_some((name.clone(), value.as_bytes()?.clone()))
    };
    let fields = map.as_map().and_then(|it| it.iter().map(field).collect());
    fields.ok_or(BAD_HEADERS)
}

/// Whether `url` has a scheme and no fragment. No URL is followed here, so the rest is not parsed.
fn is_absolute(url: &str) -> bool {
    let is_in_scheme = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
    url.split_once(':').is_some_and(|(scheme, rest)| {
        scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.chars().all(is_in_scheme)
            && !rest.is_empty()
            && !rest.contains(|c: char| c == '#' || c == ' ' || c.is_control())
    })
}

fn check_url(url: &str) -> Result<&str, Error> {
    let is_fit = url.len() <= MAX_URL && url.is_ascii() && is_absolute(url);
    is_fit.then_some(url).ok_or(Error::Unusable(
        "a URL must be absolute, as in https://example.org/file, and at most 4 KiB of ASCII \
         with no space and no #",
    ))
}
