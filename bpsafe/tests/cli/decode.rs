//! `bpsafe decode`.

use std::path::Path;

use bp_safe_bpsec::block_type::{BCB, HOP_COUNT, PREVIOUS_NODE};
use bp_safe_bpsec::{Block, Bundle, BundleBuilder, DtnTime, Eid, Timestamp, fragment};

use crate::harness::{Output, bpsafe};

/// The first and the last PDU of the draft's Appendix A.
const MESSAGE_1: &str =
    "01f6f50006582031f82c7b5b9cbbf0f194d913cc12ef1532d328ef32632a4881a1c0701e237f042d";
const CONFIDENTIAL: &str = "01410141185306684bf319bbe5b2237ef71606db2714e0f992";

fn decode(input: impl AsRef<[u8]>) -> Output {
    bpsafe(["decode"]).stdin(input).run()
}

fn unhex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn to_service(service: u64) -> BundleBuilder {
    let created = Timestamp::new(DtnTime(86_400_000), 3);
    BundleBuilder::new(Eid::ipn(0, 1, 7), Eid::ipn(5, 2, service), created)
}

/// Each of `lines` is in the output, whatever the spacing.
fn assert_shows(output: &Output, lines: &[&str]) {
    let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    let shown: Vec<String> = output.stdout.lines().map(squeeze).collect();
    for line in lines {
        assert!(
            shown.iter().any(|shown| shown == line),
            "no {line:?} in\n{}",
            output.stdout
        );
    }
}

#[test]
fn every_kind_of_pdu_is_explained() {
    let cases: [(&str, &[&str]); 5] = [
        (
            MESSAGE_1,
            &[
                "method 0 (both sides sign)",
                "cipher suite 6",
                "sender's SAI h'2d'",
            ],
        ),
        (
            "01f6f5 03 820602 41aa 40 36 4101",
            &["preferred suites [6]", "EAD 23, critical h'01'"],
        ),
        (
            "01f6 2d 42abcd",
            &["receiver's SAI h'2d'", "message h'abcd'"],
        ),
        (
            "01f6 2d 02 820602",
            &["code 2 (wrong selected cipher suite)", "information [6, 2]"],
        ),
        (
            CONFIDENTIAL,
            &[
                "SAFE PDU, 25 bytes",
                "partial IV h'01'",
                "receiver's SAI h'18'",
            ],
        ),
    ];
    for (pdu, lines) in cases {
        assert_shows(&decode(pdu).ok(), lines);
    }
}

#[test]
fn binary_hex_and_files_give_the_same_explanation() {
    let bundle = to_service(1).build(b"hello");
    let expected = decode(&bundle).ok().stdout;
    let spaced: String = bundle.iter().map(|byte| format!("0x{byte:02X} ")).collect();
    let utf16 = format!("\u{feff}{spaced}\r\n");
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("bündel.txt");
    std::fs::write(
        &file,
        Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
    assert_eq!(bpsafe(["decode"]).arg(&file).run().ok().stdout, expected);
    assert_eq!(decode(hex::encode(&bundle)).ok().stdout, expected);
}

#[test]
fn a_bundle_is_explained_with_the_pdu_that_it_carries() {
    for service in [99, 1234] {
        let bundle = to_service(service)
            .block(PREVIOUS_NODE, 0, &Eid::ipn(0, 9, 0).to_cbor())
            .block(HOP_COUNT, 0, &[0x82, 20, 2])
            .block(200, Block::DISCARD_IF_UNPROCESSED, &[0xab])
            .build(&unhex(MESSAGE_1));
        let lines = [
            &format!("destination ipn:5.2.{service}"),
            "created 2000-01-02T00:00:00Z, sequence 3",
            "node ipn:9.0",
            "hop count 2",
            "flags 0x10 (discard if unprocessed)",
            "content EDHOC message_1",
        ];
        assert_shows(&decode(bundle).ok(), &lines);
    }
}

#[test]
fn a_cose_security_block_is_explained_in_every_fragment() {
    let asb = "8101 03 01 8202820100 81 8205a10001 81 81 8210 4d 83 43a10103 a2044100064107 f6";
    let asb = unhex(asb);
    let bundle = to_service(1)
        .block(BCB, Block::REPLICATE, &asb)
        .build(&[0x5a; 300]);
    for part in fragment(bundle, 250).unwrap() {
        let lines = [
            "context 3 (COSE)",
            "AAD scope {0: 1}",
            "target: block 1, payload",
            "alg 3 (cose-a256gcm), protected",
            "partial IV h'07'",
        ];
        let output = decode(part).ok();
        assert_shows(&output, &lines);
        assert!(output.stdout.contains("ciphertext") && output.stdout.contains("of 300"));
    }
}

#[test]
fn a_fault_is_named_by_its_offset_in_the_input() {
    decode("").exits(1, "the input is empty");
    decode("06 81").exits(1, "at byte 0: a BPv7 bundle starts with 9f");
    decode("01f6f5 00 06 58").exits(1, "at byte 5: expected G_X");
    decode("06 8210 11 03 01").exits(1, "this is a BPv6 bundle");
    let later = "01 f6 f6 f5 00 06 40 2d";
    decode(later).exits(1, "bp-safe-01");
    decode(to_service(99).build(&unhex(later))).exits(1, "bp-safe-01");
    decode("01f6f\n").exits(1, "line 1: an odd number of hex digits");

    let mut corrupt = to_service(1).build(b"hello");
    let crc_at = corrupt.len() - 6;
    corrupt[crc_at - 1] ^= 1;
    let output = decode(corrupt).exits(1, &format!("at byte {crc_at}: the block's CRC"));
    assert!(output.stdout.contains("68656c6c6e"), "{}", output.stdout);

    let bad_pdu = to_service(99).build(&unhex("01 f6 f5 00 f4"));
    let bad_bcb = to_service(1)
        .block(BCB, 0, &unhex("8101 02 00 f4"))
        .build(b"");
    for bundle in [bad_pdu, bad_bcb] {
        let first = Bundle::parse(&bundle).unwrap().blocks().next().unwrap();
        let message = format!("at byte {}: ", first.data_range().start + 4);
        assert_shows(&decode(bundle).exits(1, &message), &["source ipn:1.7"]);
    }
}

#[test]
fn text_from_a_peer_cannot_drive_the_terminal() {
    let hostile = Eid::from_cbor(b"\x82\x01\x67//\x1b[2J\n").unwrap();
    let bundle = to_service(1)
        .report_to(hostile)
        .build("a\nb\u{202e}".as_bytes());
    let lines = [
        "report to dtn://%1B[2J%0A",
        r#"text "a\nb\u{202e}" (6 bytes)"#,
    ];
    assert_shows(&decode(bundle).ok(), &lines);
    let error = decode(b"\x01\xf6\x2d\x01\x62\x1b\n").ok();
    assert_shows(&error, &[r#"information "\u{1b}\n""#]);
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_published_bpsec_examples_are_explained() {
    let folder = std::env::var("BPSAFE_PUBLIC_VECTORS").unwrap();
    for name in ["rfc9173-appendix-a.json", "bpsec-cose-17-symmetric.json"] {
        let file = std::fs::read(Path::new(&folder).join(name)).unwrap();
        let vectors: serde_json::Value = serde_json::from_slice(&file).unwrap();
        for example in vectors["examples"].as_array().unwrap() {
            let output = decode(example["final_bundle"].as_str().unwrap()).ok();
            let proofs = [
                &example["tag"],
                &example["bib"]["mac_0"],
                &example["bcb"]["tag_1"],
            ];
            for proof in proofs.iter().filter_map(|proof| proof.as_str()) {
                assert!(output.stdout.contains(proof), "{}", output.stdout);
            }
            assert!(output.stdout.contains("target: block "));
        }
    }
}
