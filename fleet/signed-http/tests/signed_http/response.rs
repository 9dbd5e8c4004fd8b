//! Signed responses, and the rules of each profile.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bp_safe_crypto::{HashAlg, IdentityKey, KeyType};
use bp_safe_signed_http::http::{Request, Response};
use bp_safe_signed_http::response::{Profile, sign, verify};
use bp_safe_signed_http::{Error, format_key};

use crate::{NOW, ed25519, key};

const BODY: &[u8] = b"console.log(1)";
const DIGEST: &str = "\"unencoded-digest\";sf";
const TAG: &str = ";tag=\"ed25519-integrity\"";

fn check(fields: &[(&str, String)], body: &[u8]) -> Result<(), Error> {
    let mut response = Response::builder();
    for (name, value) in fields {
        response = response.header(*name, value);
    }
    let request = Request::get("https://Example.org:443/a%20b?v=1").body(());
    let (request, response) = (request.unwrap(), response.body(body).unwrap());
    verify(ed25519(1).public_key(), &request, &response, Some(NOW))
}

fn digest(name: &str, algorithm: HashAlg, body: &[u8]) -> String {
    format!("{name}=:{}:", STANDARD.encode(&*algorithm.digest(&[body])))
}

/// Signs any components and parameters, with a signature base that is put together here.
/// `KEYID` in the parameters stands for that parameter.
fn signed(covered: &[(&str, &str)], parameters: &str) -> Vec<(&'static str, String)> {
    let key = ed25519(1);
    let keyid = format!(
        ";keyid=\"{}\"",
        STANDARD.encode(key.public_key().as_bytes())
    );
    let names: Vec<_> = covered.iter().map(|(name, _)| *name).collect();
    let input = format!(
        "({}){}",
        names.join(" "),
        parameters.replace("KEYID", &keyid)
    );
    let lines = covered.iter().map(|(name, it)| format!("{name}: {it}\n"));
    let base = format!(
        "{}\"@signature-params\": {input}",
        lines.collect::<String>()
    );
    let signature = STANDARD.encode(key.sign(base.as_bytes()).unwrap());
    vec![
        ("signature-input", format!("a={input}")),
        ("signature", format!("a=:{signature}:")),
        ("unencoded-digest", covered[0].1.to_owned()),
        ("identity-digest", covered[0].1.to_owned()),
        ("x-list", "1".into()),
        ("x-list", "2".into()),
    ]
}

#[test]
fn no_change_to_the_body_or_a_field_passes() {
    for profile in [Profile::Current, Profile::Draft2024] {
        let fields = sign(&ed25519(1), BODY, profile).unwrap();
        assert_eq!(check(&fields, BODY), Ok(()));
        assert_eq!(check(&fields, &BODY[1..]), Err(Error::BadDigest));
        for index in 0..fields.len() {
            for at in 0..fields[index].1.len() {
                let mut changed = fields.clone();
                let byte = changed[index].1.as_bytes()[at] ^ 1;
                let text = char::from(byte).to_string();
                changed[index].1.replace_range(at..=at, &text);
                assert!(check(&changed, BODY).is_err(), "{changed:?}");
            }
            let mut fewer = fields.clone();
            fewer.remove(index);
            assert!(check(&fewer, BODY).is_err());
        }
    }
    assert_eq!(check(&[], BODY), Err(Error::Unsigned));
    assert!(sign(&key(KeyType::P256, 1), BODY, Profile::Current).is_err());
}

#[test]
fn the_key_that_a_response_offers_is_not_trusted() {
    let other = sign(&ed25519(2), BODY, Profile::Current).unwrap();
    let named = format_key(ed25519(2).public_key());
    assert_eq!(check(&other, BODY), Err(Error::OtherKey(named)));

    let ours = sign(&ed25519(1), BODY, Profile::Current).unwrap();
    let claimed = [ours[0].clone(), ours[1].clone(), other[2].clone()];
    assert_eq!(check(&claimed, BODY), Err(Error::BadSignature));

    let relabel = |(name, it): &(&'static str, String)| (*name, it.replace("signature=", "b="));
    let both: Vec<_> = other[1..].iter().map(relabel).chain(ours).collect();
    assert_eq!(check(&both, BODY), Ok(()));
}

#[test]
fn components_are_derived_as_rfc_9421_says() {
    let sha256 = digest("sha-256", HashAlg::Sha256, BODY);
    for component in [
        ("\"@method\";req", "GET"),
        ("\"@authority\";req", "example.org"),
        ("\"@scheme\";req", "https"),
        ("\"@target-uri\";req", "https://example.org/a%20b?v=1"),
        ("\"@request-target\";req", "/a%20b?v=1"),
        ("\"@path\";req", "/a%20b"),
        ("\"@query\";req", "?v=1"),
        ("\"@status\"", "200"),
        ("\"x-list\"", "1, 2"),
    ] {
        let with = |it| signed(&[(DIGEST, &sha256), it], &format!("KEYID{TAG};new=?0"));
        assert_eq!(check(&with(component), BODY), Ok(()), "{component:?}");
        let wrong = with((component.0, "other"));
        assert_eq!(check(&wrong, BODY), Err(Error::BadSignature));
    }
}

#[test]
fn a_genuine_signature_outside_the_profile_is_refused_by_name() {
    let sha256 = digest("sha-256", HashAlg::Sha256, BODY);
    let (new, old) = ((DIGEST, &*sha256), ("\"identity-digest\";sf", &*sha256));
    let current = |more: &str| format!("KEYID{TAG}{more}");
    for (covered, parameters, cause) in [
        (vec![new], current(";alg=\"ed25519\""), "forbids"),
        (vec![new], "KEYID;tag=\"x\"".into(), "tag"),
        (vec![new], current(";expires=1799999999"), "expired"),
        (vec![new], current(";created=1800000001"), "not valid until"),
        (vec![new], current(";expires=-1"), "Unix time"),
        (vec![new, new], current(""), "twice"),
        (vec![new, ("\"@path\"", "/a%20b")], current(""), "outside"),
        (vec![new, ("\"absent\"", "")], current(""), "missing"),
        (
            vec![("\"unencoded-digest\"", &sha256)],
            current(""),
            "cover",
        ),
        (vec![(DIGEST, "md5=:AAAA:")], current(""), "no digest"),
        (vec![old], current(""), "cover"),
        (vec![old], "KEYID;tag=\"sri\"".into(), "alg"),
        (
            vec![old],
            "KEYID;alg=\"ed25519\";tag=\"sri\"".into(),
            "order",
        ),
    ] {
        let error = check(&signed(&covered, &parameters), BODY).unwrap_err();
        assert!(error.to_string().contains(cause), "{parameters}: {error}");
    }
    let in_date = current(";created=1800000000;expires=1800000000");
    assert_eq!(check(&signed(&[new], &in_date), BODY), Ok(()));
}

#[test]
fn every_known_digest_must_match() {
    let verdict = |last: &[u8]| {
        let sha384 = digest("sha-384", HashAlg::Sha384, BODY);
        let sha512 = digest("sha-512", HashAlg::Sha512, last);
        let digests = format!("md5=:AAAA:, {sha384}, {sha512}");
        check(&signed(&[(DIGEST, &digests)], &format!("KEYID{TAG}")), BODY)
    };
    assert_eq!(verdict(BODY), Ok(()));
    assert_eq!(verdict(b"other"), Err(Error::BadDigest));
}
