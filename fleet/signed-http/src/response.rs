//! Signed responses: HTTP Message Signatures (RFC 9421) in the profile for Subresource Integrity.
//!
//! One header field holds a digest of the body, and an Ed25519 signature covers that field.

use std::collections::HashSet;

use base64::Engine;
use bp_safe_crypto::{HashAlg, IdentityKey, KeyType, PublicKey};
use http::{HeaderMap, Request, Response, Uri};
use sfv::{BareItem, Dictionary, FieldType, InnerList, Item, ListEntry};

use crate::key::{self, BASE64};
use crate::{Error, MAX_SIGNATURES, check_time, first_valid};

/// The longest value of a header field that is read, with all of its lines together.
const MAX_FIELD: usize = 16 << 10;

const DIGESTS: [(&str, HashAlg); 3] = [
    ("sha-256", HashAlg::Sha256),
    ("sha-384", HashAlg::Sha384),
    ("sha-512", HashAlg::Sha512),
];

/// A revision of the profile.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// The one that browsers enforce: `Unencoded-Digest`, and the tag `ed25519-integrity`.
    #[default]
    Current,
    /// That of draft-west-sri-signature-profile: `Identity-Digest`, and the tag `sri`.
    Draft2024,
}

impl Profile {
    fn digest_field(self) -> &'static str {
        match self {
            Self::Current => "Unencoded-Digest",
            Self::Draft2024 => "Identity-Digest",
        }
    }

    /// The identifier under which a signature covers the digest.
    fn digest_component(self) -> String {
        format!("\"{}\";sf", self.digest_field().to_lowercase())
    }

    fn signature_input(self, key: &PublicKey) -> String {
        let (component, key) = (self.digest_component(), BASE64.encode(key.as_bytes()));
        match self {
            Self::Current => format!("({component});keyid=\"{key}\";tag=\"ed25519-integrity\""),
            Self::Draft2024 => format!("({component});alg=\"ed25519\";keyid=\"{key}\";tag=\"sri\""),
        }
    }
}

/// The names and values of the header fields that sign `body`, wherever and whenever it is served.
pub fn sign(
    key: &dyn IdentityKey,
    body: &[u8],
    profile: Profile,
) -> Result<Vec<(&'static str, String)>, Error> {
    if key.public_key().key_type() != KeyType::Ed25519 {
        return Err(Error::Unusable("only an Ed25519 key can sign a response"));
    }
    let digest = format!("sha-256=:{}:", BASE64.encode(key::sha256(&[body])));
    let input = profile.signature_input(key.public_key());
    let base = signature_base(&[(profile.digest_component(), digest.clone())], &input);
    let signature = BASE64.encode(key::sign(key, base.as_bytes())?);
    Ok(vec![
        (profile.digest_field(), digest),
        ("Signature-Input", format!("signature={input}")),
        ("Signature", format!("signature=:{signature}:")),
    ])
}

/// The value of the `Accept-Signature` field with which a client asks for a signature by `key`.
pub fn accept_signature(key: &PublicKey) -> String {
    format!("sig0={}", Profile::Current.signature_input(key))
}

/// Checks that `key` has signed the body of `response`, from which any content coding must have
/// been removed. This says nothing of the other header fields, or of the status.
pub fn verify(
    key: &PublicKey,
    request: &Request<()>,
    response: &Response<impl AsRef<[u8]>>,
    now: Option<u64>,
) -> Result<(), Error> {
    let headers = response.headers();
    let inputs = dictionary(headers, "signature-input")?;
    if inputs.is_empty() {
        return Err(Error::Unsigned);
    }
    if inputs.len() > MAX_SIGNATURES {
        return Err(Error::Unsupported("it has more than 16 signatures"));
    }
    let signatures = dictionary(headers, "signature")?;
    let in_profile = inputs.iter().filter_map(|(label, input)| match input {
        ListEntry::InnerList(input) => Some((label, input)),
        ListEntry::Item(_) => None,
    });
    let in_profile = in_profile
        .filter(|(_, input)| matches!(text(input, "tag"), Some("ed25519-integrity" | "sri")));
    let verdict = first_valid(in_profile.map(|(label, input)| {
        let offered = BASE64.decode(text(input, "keyid").unwrap_or_default());
        let offered = offered.unwrap_or_default();
        if offered != key.as_bytes() {
            return Err(key::other_key(&offered));
        }
        let profile = profile_of(input)?;
        let signature = signatures.get(label).and_then(bytes);
        let signature = signature.ok_or(Error::Malformed("Signature lacks a signature"))?;
        let covered = components(input, profile, request, response)?;
        let parameters = vec![ListEntry::InnerList(input.clone())].serialize();
        let base = signature_base(&covered, &parameters.unwrap_or_default());
        key::verify(key, base.as_bytes(), signature)?;
        check_time(now, time(input, "created")?, time(input, "expires")?)?;
        Ok(profile)
    }));
    let profile = verdict.map_err(|error| match error {
        Error::Unsigned => Error::Unsupported("no signature has the tag ed25519-integrity or sri"),
        error => error,
    })?;
    let digests = dictionary(headers, profile.digest_field())?;
    check_digests(&digests, response.body().as_ref())
}

/// The profile whose rules `input` keeps. For some months browsers took the present digest with
/// the old tag, so the digest decides.
fn profile_of(input: &InnerList) -> Result<Profile, Error> {
    let covers = |profile: Profile| {
        let component = profile.digest_component();
        input.items.iter().any(|it| it.serialize() == component)
    };
    if covers(Profile::Current) {
        return match input.params.contains_key("alg") {
            true => Err(Error::Malformed("the profile forbids the parameter alg")),
            false => Ok(Profile::Current),
        };
    }
    let fault = if !covers(Profile::Draft2024) || text(input, "tag") != Some("sri") {
        "the signature does not cover the digest that its tag calls for"
    } else if text(input, "alg") != Some("ed25519") {
        "the profile of 2024 needs alg=\"ed25519\""
    } else if !input.params.keys().is_sorted() {
        "the profile of 2024 needs the parameters in alphabetical order"
    } else {
        return Ok(Profile::Draft2024);
    };
    Err(Error::Malformed(fault))
}

/// The identifier and the value of each component that `input` covers (RFC 9421 section 2).
fn components<T>(
    input: &InnerList,
    profile: Profile,
    request: &Request<()>,
    response: &Response<T>,
) -> Result<Vec<(String, String)>, Error> {
    let (mut covered, mut seen, headers) = (Vec::new(), HashSet::new(), response.headers());
    for item in &input.items {
        let identifier = item.serialize();
        if !seen.insert(identifier.clone()) {
            return Err(Error::Malformed("the signature covers a component twice"));
        }
        let name = item.bare_item.as_string().map_or("", |name| name.as_str());
        let value = match identifier.strip_prefix(&format!("\"{name}\"")) {
            _ if identifier == profile.digest_component() => dictionary(headers, name)?.serialize(),
            Some("") if name == "@status" => Some(response.status().as_str().to_owned()),
            Some("") if !name.contains(|c: char| c == '@' || c.is_ascii_uppercase()) => {
                field(headers, name)?
            }
            Some(";req") => Some(derived(name, request)?),
            _ => return Err(UNKNOWN_COMPONENT),
        };
        let value = value.ok_or(Error::Malformed("a signed header field is missing"))?;
        covered.push((identifier, value));
    }
    Ok(covered)
}

const UNKNOWN_COMPONENT: Error =
    Error::Unsupported("the signature covers a component that is outside the profile");

/// A component that is derived from the request (RFC 9421 section 2.2).
fn derived(name: &str, request: &Request<()>) -> Result<String, Error> {
    let uri = request.uri();
    let scheme = uri.scheme_str().unwrap_or_default().to_lowercase();
    let query = uri.query().map(|query| format!("?{query}"));
    let target = format!("{}{}", uri.path(), query.as_deref().unwrap_or_default());
    Ok(match name {
        "@method" => request.method().to_string(),
        "@target-uri" => format!("{scheme}://{}{target}", authority(uri, &scheme)),
        "@authority" => authority(uri, &scheme),
        "@scheme" => scheme,
        "@request-target" => target,
        "@path" => uri.path().to_owned(),
        "@query" => query.unwrap_or("?".into()),
        _ => return Err(UNKNOWN_COMPONENT),
    })
}

fn authority(uri: &Uri, scheme: &str) -> String {
    let host = uri.host().unwrap_or_default().to_lowercase();
    match (scheme, uri.port_u16()) {
        (_, None) | ("http", Some(80)) | ("https", Some(443)) => host,
        (_, Some(port)) => format!("{host}:{port}"),
    }
}

/// RFC 9421 section 2.5.
fn signature_base(covered: &[(String, String)], parameters: &str) -> String {
    let line = |(identifier, value): &(String, String)| format!("{identifier}: {value}\n");
    let lines: String = covered.iter().map(line).collect();
    format!("{lines}\"@signature-params\": {parameters}")
}

/// Every digest of a known algorithm must match, and there must be one.
fn check_digests(digests: &Dictionary, body: &[u8]) -> Result<(), Error> {
    let mut verdict = Err(Error::Unsupported("no digest is SHA-256, -384 or -512"));
    for (name, algorithm) in DIGESTS {
        if let Some(digest) = digests.get(name) {
            if bytes(digest) != Some(&algorithm.digest(&[body])) {
                return Err(Error::BadDigest);
            }
            verdict = Ok(());
        }
    }
    verdict
}

/// The lines of a header field, joined as RFC 9421 section 2.1 says.
fn field(headers: &HeaderMap, name: &str) -> Result<Option<String>, Error> {
    let lines = headers.get_all(name).iter();
    let lines: Result<Vec<_>, _> = lines.map(|line| line.to_str().map(str::trim)).collect();
    let lines = lines.map_err(|_| Error::Malformed("a header field is not ASCII"))?;
    match lines.join(", ") {
        value if value.len() > MAX_FIELD => {
            Err(Error::Unsupported("a header field is over 16 KiB"))
        }
        value => Ok((!lines.is_empty()).then_some(value)),
    }
}

/// A header field that is a Dictionary (RFC 9651). One that is absent is empty.
fn dictionary(headers: &HeaderMap, name: &str) -> Result<Dictionary, Error> {
    let value = field(headers, name)?.unwrap_or_default();
    let parsed = sfv::Parser::new(&value).parse();
    parsed.map_err(|_| Error::Malformed("a signature or digest header is not a Dictionary"))
}

fn bytes(entry: &ListEntry) -> Option<&[u8]> {
    match entry {
        ListEntry::Item(Item { bare_item, .. }) => bare_item.as_byte_sequence(),
        ListEntry::InnerList(_) => None,
    }
}

fn text<'a>(input: &'a InnerList, name: &str) -> Option<&'a str> {
    Some(input.params.get(name)?.as_string()?.as_str())
}

fn time(input: &InnerList, name: &str) -> Result<Option<u64>, Error> {
    let seconds = |value: &BareItem| {
        let seconds = value.as_integer().and_then(|it| it.try_into().ok());
        seconds.ok_or(Error::Malformed("created or expires is not a Unix time"))
    };
    input.params.get(name).map(seconds).transpose()
}
