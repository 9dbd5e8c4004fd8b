use std::collections::HashSet;

use bp_safe_bpsec::{Eid, NodeId};

fn eid(text: &str) -> Eid {
    text.parse().unwrap()
}

fn from_hex(text: &str) -> Result<Eid, String> {
    Eid::from_cbor(&hex::decode(text).unwrap()).map_err(|error| error.to_string())
}

#[test]
fn text_and_cbor_round_trip() {
    for (text, cbor) in [
        ("dtn:none", "820100"),
        ("dtn://a/b", "8201652f2f612f62"),
        ("ipn:0.0", "8202820000"),
        ("ipn:1.256", "82028201190100"),
        ("ipn:7.24.1", "82028307181801"),
        ("ipn:!.7", "8202821affffffff07"),
        ("ipn:1.18446744073709551615", "820282011bffffffffffffffff"),
    ] {
        assert_eq!(hex::encode(eid(text).to_cbor()), cbor);
        assert_eq!(from_hex(cbor).unwrap().to_string(), text);
    }
}

#[test]
fn every_encoding_of_an_endpoint_is_equal() {
    for (cbor, text) in [
        ("8202821b000000070000001801", "ipn:7.24.1"),
        ("820283000102", "ipn:1.2"),
        ("9f029f0102ffff", "ipn:1.2"),
        ("8202820005", "ipn:0.0"),
        ("82017f622f2f62612fff", "dtn://a/"),
        ("8201646e6f6e65", "dtn:none"),
    ] {
        assert_eq!(from_hex(cbor).unwrap(), eid(text));
    }
}

#[test]
fn case_and_stray_spaces_do_not_matter() {
    for (typed, clean) in [
        ("\u{feff} IPN: 1 . 2\r\n", "ipn:1.2"),
        ("ipn:0.01.2\u{a0}", "ipn:1.2"),
        ("ipn:30064771096.1", "ipn:7.24.1"),
        ("\tDTN://Mars/In ", "dtn://Mars/In"),
        ("dtn://a", "dtn://a/"),
        ("Dtn:NONE", "dtn:none"),
    ] {
        assert_eq!(eid(typed).to_string(), clean);
    }
}

#[test]
fn bad_text_is_refused_with_its_cause() {
    for (text, cause) in [
        ("", "must start with"),
        ("1.2", "must start with"),
        ("ipn:1", "NODE.SERVICE"),
        ("ipn:1.2.3.4", "NODE.SERVICE"),
        ("ipn:+1.2", "decimal"),
        ("ipn:1 1.2", "decimal"),
        ("ipn:1.4294967296.0", "too large"),
        ("dtn:///x", "dtn://NAME"),
        ("dtn://a/b c", "printable ASCII"),
        ("dtn://a:1/", "node name"),
        (
            &format!("dtn://a/{}", "x".repeat(Eid::MAX_LEN)),
            "longer than",
        ),
    ] {
        let error = text.parse::<Eid>().unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn bad_cbor_is_refused_with_its_cause() {
    for (cbor, cause) in [
        ("8102", "too few"),
        ("82028101", "too few"),
        ("82028401020304", "too many"),
        ("8202831b00000001000000000102", "32 bits"),
        ("820101", "text or 0"),
        ("82010000", "after the end"),
        ("8205ff", "break"),
        (&format!("8201790401{}", "61".repeat(1025)), "longer than"),
        (&format!("8205{}00", "81".repeat(100_000)), "longer than"),
    ] {
        let error = from_hex(cbor).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn odd_eids_from_the_wire_are_kept_and_print_safely() {
    for (cbor, text) in [
        ("8201641b5b320a", "dtn:%1B[2%0A"),
        ("8205820102", "scheme-5:820102"),
    ] {
        let odd = from_hex(cbor).unwrap();
        assert_eq!(odd.to_string(), text);
        assert_eq!(hex::encode(odd.to_cbor()), cbor);
        assert!(odd.node().is_none() && !odd.is_singleton());
    }
}

#[test]
fn null_local_and_group_endpoints_are_told_apart() {
    for (text, null, singleton, node) in [
        ("dtn:none", true, false, None),
        ("ipn:0.0.9", true, false, None),
        ("ipn:!.1", false, true, None),
        ("ipn:1.0.1", false, true, Some("ipn:1.0.0")),
        ("dtn://a/~all", false, false, Some("dtn://a/")),
        ("dtn://a/b/~c", false, true, Some("dtn://a/")),
    ] {
        let eid = eid(text);
        assert_eq!(
            (eid.is_null(), eid.is_singleton()),
            (null, singleton),
            "{text}"
        );
        assert_eq!(eid.node().map(|node| node.to_string()).as_deref(), node);
    }
}

#[test]
fn a_node_is_the_same_whichever_endpoint_named_it() {
    let nodes: HashSet<NodeId> = ["dtn://a/x", "dtn://a/", "dtn://ab/"]
        .iter()
        .flat_map(|text| eid(text).node())
        .collect();
    assert_eq!(nodes.len(), 2);
    let node: NodeId = "dtn://a".parse().unwrap();
    assert!(nodes.contains(&node));
    assert_eq!(node.endpoint(99, "safe"), eid("dtn://a/safe"));
    assert_eq!(
        "ipn:5".parse::<NodeId>().unwrap().endpoint(99, "safe"),
        eid("ipn:5.99")
    );
    for text in ["ipn:7.1", "dtn://a/b", "ipn:0.0", "ipn:!.0", "dtn:none"] {
        assert!(text.parse::<NodeId>().is_err(), "{text}");
    }
}
