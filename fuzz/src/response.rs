//! A signed HTTP response.
//!
//! The input is lines of header fields, an empty line, and the body.

use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey};
use bp_safe_signed_http::http::{Request, Response};
use bp_safe_signed_http::response::{self, Profile};

const BODY: &[u8] = b"console.log(1)";

fn key() -> PrivateKey {
    PrivateKey::generate(KeyType::Ed25519, &mut crate::rng(1)).unwrap()
}

/// Runs one input.
pub fn run(data: &[u8]) {
    let end = data.windows(2).position(|it| it == b"\n\n");
    let (head, body) = end.map_or((data, &[][..]), |at| (&data[..at], &data[at + 2..]));
    let mut answer = Response::builder();
    for line in head.split(|byte| *byte == b'\n').take(100) {
        let mut parts = line.splitn(2, |byte| *byte == b':');
        answer = answer.header(parts.next().unwrap(), parts.next().unwrap_or_default());
    }
    let Ok(answer) = answer.body(body) else {
        return;
    };
    let request = Request::get("https://example.org/a?b").body(()).unwrap();
    match response::verify(key().public_key(), &request, &answer, Some(1000)) {
        Ok(()) => assert_eq!(body, BODY),
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
}

/// A response in each profile, and each again with more components and parameters.
pub fn seeds() -> Vec<Vec<u8>> {
    let more = ";sf \"@status\" \"@path\";req \"signature\");created=1;expires=2000";
    let seeds = [Profile::Current, Profile::Draft2024].map(|profile| {
        let fields = response::sign(&key(), BODY, profile).unwrap();
        let lines = fields.iter().map(|(name, it)| format!("{name}: {it}\n"));
        let head: String = lines.collect();
        [head.replace(";sf)", more), head].map(|head| [head.as_bytes(), b"\n", BODY].concat())
    });
    seeds.concat()
}
