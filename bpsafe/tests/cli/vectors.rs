//! `bpsafe vectors`.

use serde_json::{Value, json};

use crate::harness::{Output, bpsafe};

fn appendix() -> Value {
    serde_json::from_str(include_str!(
        "../../src/commands/vectors/safe-appendix-a.json"
    ))
    .unwrap()
}

fn replay(change: impl FnOnce(&mut Value)) -> Output {
    let mut file = appendix();
    change(&mut file);
    bpsafe(["vectors", "-"]).stdin(file.to_string()).run()
}

fn pdus(output: &Output) -> Vec<&str> {
    let is_hex = |line: &&str| !line.is_empty() && line.bytes().all(|b| b.is_ascii_hexdigit());
    output.stdout.lines().filter(is_hex).collect()
}

#[test]
fn appendix_a_is_reproduced_and_its_misprint_explained() {
    let output = bpsafe(["vectors"]).run().ok();
    assert_eq!(json!(pdus(&output)), appendix()["pdus"]);
    // Five PDUs, four plaintexts and fourteen derived values.
    assert!(
        output.stdout.contains("All 23 values match"),
        "{}",
        output.stdout
    );
    assert!(
        output
            .stdout
            .contains("PDU #2 is wrong as printed in the draft. Its 133 bytes")
    );
}

#[test]
fn other_inputs_change_the_pdus_that_depend_on_them() {
    for (side, field, value, unchanged) in [
        ("initiator", "connection_id", "c0ffee".to_owned(), 0),
        ("responder", "ephemeral_key", "11".repeat(32), 1),
        ("initiator", "signing_key", "22".repeat(32), 2),
        ("initiator", "sc_sai", "07".to_owned(), 2),
        ("responder", "sc_arn", "33".repeat(40), 3),
    ] {
        let output =
            replay(|file| file[side][field] = value.into()).exits(1, "differ from the file");
        let (produced, expected) = (pdus(&output), &appendix()["pdus"]);
        assert_eq!(produced.len(), 5, "{field}");
        assert_eq!(
            (0..5).position(|index| expected[index] != produced[index]),
            Some(unchanged),
            "{field}"
        );
        let mut headings = output
            .stdout
            .lines()
            .filter(|line| line.starts_with("PDU #"));
        assert_eq!(
            headings.position(|line| line.contains("DIFFERS")),
            Some(unchanged),
            "{field}"
        );
    }
}

#[test]
fn other_methods_suites_and_capabilities_are_replayed() {
    for (pointer, value) in [
        ("/method", json!(1)),
        ("/method", json!(2)),
        ("/method", json!(3)),
        ("/suite", json!(1)),
        ("/suite", json!(4)),
        ("/capabilities/cas", json!(2)),
        ("/capabilities/ess", json!([1])),
    ] {
        let output = replay(|file| *file.pointer_mut(pointer).unwrap() = value)
            .exits(1, "differ from the file");
        assert!(pdus(&output).len() >= 5, "{pointer}");
    }
}

#[test]
fn a_wrong_derived_key_is_noticed() {
    let output =
        replay(|file| file["derived"]["ctx3_key_ri"] = "00".repeat(16).into()).exits(1, "1 of 23");
    assert!(
        output.stdout.contains("ctx3_key_ri      DIFFERS"),
        "{}",
        output.stdout
    );
}

#[test]
fn utf16_with_spaced_upper_case_hex_gives_the_same_result() {
    let mut file = appendix();
    file["initiator"]["sc_sai"] = " 23 5A 91 D1\n89:EA ".into();
    file["pdus"][4] = file["pdus"][4].as_str().unwrap().to_uppercase().into();
    let bytes: Vec<u8> = format!("\u{feff}{file:#}\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let output = bpsafe(["vectors", "-"]).stdin(bytes).run().ok();
    assert_eq!(output.stdout, bpsafe(["vectors"]).run().stdout);
}

#[test]
fn an_unusable_file_is_refused_with_the_cause() {
    for (pointer, value, cause) in [
        ("/suite", json!(7), "suite: must be"),
        ("/capabilities/cas", json!(1), "capabilities:"),
        (
            "/initiator/signing_key",
            json!("00".repeat(32)),
            "initiator.signing_key",
        ),
        (
            "/responder/ephemeral_key",
            json!("11"),
            "responder.ephemeral_key",
        ),
        (
            "/responder/sc_arn",
            json!(""),
            "responder.sc_arn: has 0 bytes",
        ),
        ("/initiator/sc_sai", json!("abc"), "odd number"),
        (
            "/derived/th_2",
            json!("xy"),
            "derived.th_2: 'x' is not a hex digit",
        ),
    ] {
        replay(|file| *file.pointer_mut(pointer).unwrap() = value).exits(2, cause);
    }
    bpsafe(["vectors", "-"])
        .stdin("{}")
        .run()
        .exits(2, "missing field");
    bpsafe(["vectors", "absent.json"])
        .run()
        .exits(2, "absent.json");
}
