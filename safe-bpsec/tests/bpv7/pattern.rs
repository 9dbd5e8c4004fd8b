use std::path::Path;

use bp_safe_bpsec::{EidPattern, Selector};

fn pattern(text: &str) -> EidPattern {
    text.parse().unwrap()
}

fn from_hex(text: &str) -> Result<EidPattern, String> {
    EidPattern::from_cbor(&hex::decode(text).unwrap()).map_err(|error| error.to_string())
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_examples_of_the_draft() {
    let folder = std::env::var("BPSAFE_PUBLIC_VECTORS").unwrap();
    let file = std::fs::read(Path::new(&folder).join("eid-pattern-08.json")).unwrap();
    let vectors: serde_json::Value = serde_json::from_slice(&file).unwrap();
    let list = |name: &str| vectors[name].as_array().unwrap();
    assert_eq!(
        (list("encodings").len(), list("equivalences").len()),
        (14, 10)
    );
    for case in list("encodings") {
        let (text, printed) = (
            case["text"].as_str().unwrap(),
            case["cbor"].as_str().unwrap(),
        );
        let cbor = case["corrected_cbor"].as_str().unwrap_or(printed);
        assert_eq!(from_hex(cbor).unwrap(), pattern(text));
        assert_eq!(from_hex(printed).is_ok(), cbor == printed, "{text}");
        // We name a known scheme once, where this example names it both ways.
        if text != "[2,ipn]:**" {
            assert_eq!(hex::encode(pattern(text).to_cbor()), cbor);
            assert_eq!(pattern(text).to_string(), text);
        }
    }
    for case in list("equivalences") {
        let [a, b] = ["text", "equivalent"].map(|key| pattern(case[key].as_str().unwrap()));
        assert_eq!(a, b);
    }
}

#[test]
fn typed_patterns_become_canonical() {
    for (typed, canonical) in [
        ("ipn:2.*", "ipn:0.2.*"),
        ("ipn:2.7", "ipn:0.2.7"),
        ("ipn:[3-5].[1,2]", "ipn:0.[3-5].[1-2]"),
        (" IPN: 0 . 2 . [ 9 - 5 , 20 + ] \r\n", "ipn:0.2.[5-9,20+]"),
        (
            "ipn:0.2.[7-99999999999999999999999999999999999999999]",
            "ipn:0.2.[7+]",
        ),
        ("ipn:0.[1,5000000000].1", "ipn:0.1.1"),
        ("ipn:9.1 | DTN:** | ipn:9.1", "dtn:**|ipn:0.9.1"),
        (
            "ipn:9.1|Zz:**|[70000,2,example]:**",
            "[70000,zz,ipn,example]:**",
        ),
        (" * : ** ", "*:**"),
    ] {
        assert_eq!(pattern(typed).to_string(), canonical);
        assert_eq!(
            EidPattern::from_cbor(&pattern(typed).to_cbor()).unwrap(),
            pattern(canonical)
        );
    }
}

#[test]
fn bad_or_ambiguous_text_is_refused_with_its_cause() {
    let items = (0..=EidPattern::MAX_ITEMS)
        .map(|n| format!("ipn:1.{n}"))
        .collect::<Vec<_>>();
    for (text, cause) in [
        ("*", "expected an item"),
        ("ipn:1.1|", "expected an item"),
        ("ipn:*.1", "ALLOCATOR.NODE.SERVICE"),
        ("ipn:*", "ALLOCATOR.NODE.SERVICE"),
        ("ipn:0.1.[]", "expected a number"),
        ("ipn:0.1.[,3]", "expected a number"),
        ("ipn:0.1.1-3", "range like"),
        ("ipn:0.4294967296.1", "too large"),
        ("*:**|ipn:1.1", "stands alone"),
        ("dtn://a/*", "whole scheme"),
        ("0:**", "reserved"),
        ("a\u{1b}:**", "scheme name"),
        (&items.join("|"), "256 items"),
        (
            &format!("ipn:0.1.[{}1]", "1,".repeat(EidPattern::MAX_INTERVALS)),
            "1024 intervals",
        ),
    ] {
        let error = text.parse::<EidPattern>().unwrap_err().to_string();
        assert!(
            error.contains(cause) && !error.contains('\u{1b}'),
            "{text}: {error}"
        );
    }
}

#[test]
fn cbor_widths_past_the_domain_are_cut() {
    let huge = "1bffffffffffffffff";
    let cbor = format!("8182028300840a{huge}{huge}{huge}8205{huge}");
    assert_eq!(from_hex(&cbor).unwrap().to_string(), "ipn:0.[10+].[5+]");
}

#[test]
fn bad_cbor_is_refused_with_its_cause() {
    for (cbor, cause) in [
        ("f4", "expected array"),
        ("f500", "after the end"),
        ("8181f6", "too few"),
        ("818202820102", "too few"),
        ("81820283000180", "too few"),
        ("818201f5", "only the ipn scheme"),
        ("9bffffffffffffffff", "end of input"),
        (
            &format!("818202830001990802{}", "00".repeat(2050)),
            "1024 intervals",
        ),
    ] {
        let error = from_hex(cbor).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn selectors_read_whole_dtn_nodes() {
    let node = Selector::Node("dtn://a/".parse().unwrap());
    for text in [
        "dtn://a/",
        "DTN://a",
        " dtn://a/* ",
        "dtn://a/**",
        &node.to_string(),
    ] {
        assert_eq!(text.parse::<Selector>().unwrap(), node);
    }
    for text in ["", "dtn://a/b", "dtn://*/*", "dtn://a*"] {
        assert!(text.parse::<Selector>().is_err(), "{text}");
    }
    assert_eq!(node.to_pattern(), None);
    assert_eq!(
        Selector::Node("ipn:7.1.0".parse().unwrap()).to_string(),
        "ipn:7.1.*"
    );
}
