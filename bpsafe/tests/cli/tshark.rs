//! Wireshark's reading of the daemon's capture.

use std::collections::BTreeSet;
use std::path::Path;

use crate::harness::{pair, program};

/// One algorithm for each kind of security block, with its block type and context id.
const CASES: [(&str, u64, i64); 4] = [
    ("bib-hmac384", 11, 1),
    ("bcb-aes256gcm", 12, 2),
    ("cose-hmac256", 11, 3),
    ("cose-a256gcm", 12, 3),
];

/// The value of `bpv7.crc_status` for a CRC that is right.
const GOOD: &str = "1";

/// The value of `_ws.expert.severity` for a warning. Errors are above it.
const WARNING: u32 = 0x60_0000;

#[test]
#[ignore = "needs tshark"]
fn tshark_dissects_every_context_with_good_crcs() {
    let (mut a, mut b) = pair();
    for (service, (protect, ..)) in (1..).zip(CASES) {
        for (node, local, remote) in [(&a, 1, 2), (&b, 2, 1)] {
            node.append(&format!(
                "[[peer.sa]]\nname = '{protect}'\nprotect = ['{protect}']\n\
                 local = 'ipn:0.{local}.{service}'\nremote = 'ipn:0.{remote}.{service}'"
            ));
        }
    }
    let file = a.path("capture.pcap");
    b.start();
    a.start_with(&["--pcap", file.to_str().unwrap()]);
    for service in 1..=CASES.len() as u32 {
        for (from, to) in [(&a, &b), (&b, &a)] {
            from.send(&from.endpoint(service), &to.endpoint(service), "dissect me");
            assert_eq!(to.recv(&to.endpoint(service)), b"dissect me");
        }
    }
    a.stop();
    let fields = |filter: &str, names: &[&str]| dissect(&file, a.address.port(), filter, names);

    // Five PDUs at least, and a payload each way for each case.
    let frames = fields("frame", &["bpv7.crc_type", "bpv7.crc_status"]);
    assert!(frames.len() >= 5 + 2 * CASES.len(), "{frames:?}");
    for frame in &frames {
        let crcs = frame[0].split(',').filter(|kind| *kind != "0").count();
        assert!(crcs > 0, "no CRC, or not a bundle: {frame:?}");
        assert_eq!(frame[1], vec![GOOD; crcs].join(","));
    }

    for (service, (protect, block_type, context)) in (1..).zip(CASES) {
        let filter = format!(
            "bpv7.canonical.type_code == {block_type} && bpsec.asb.ctxid == {context} \
             && bpsec.asb.target == 1 && bpsec.asb.result"
        );
        let seen = fields(&filter, &["bpv7.primary.dst_uri", "bpsec.asb.secsrc.uri"]);
        let expected =
            [(&a, &b), (&b, &a)].map(|(from, to)| vec![to.endpoint(service), from.id.clone()]);
        assert_eq!(BTreeSet::from_iter(seen), expected.into(), "{protect}");
    }

    let malformed = fields("_ws.malformed", &["frame.number"]);
    assert!(malformed.is_empty(), "{malformed:?}");
    // The one warning that may come is that Wireshark has no dissector for the payload.
    let notes = [
        "_ws.expert.severity",
        "bpv7.sub_type_unknown",
        "_ws.expert.message",
    ];
    for frame in fields("_ws.expert.severity >= warning", &notes) {
        let warnings = frame[0]
            .split(',')
            .filter(|level| level.parse::<u32>().unwrap() >= WARNING);
        assert!(warnings.count() == 1 && !frame[1].is_empty(), "{frame:?}");
    }
}

/// The named fields of each frame that passes `filter`. A repeated field is joined by commas.
fn dissect(file: &Path, port: u16, filter: &str, names: &[&str]) -> Vec<Vec<String>> {
    let decode_as = format!("udp.port=={port},bundle");
    let args = ["-n", "-d", &decode_as, "-Y", filter, "-T", "fields"];
    let args = args
        .into_iter()
        .chain(names.iter().flat_map(|name| ["-e", name]));
    let output = program("tshark", args).arg("-r").arg(file).run().ok();
    let row = |line: &str| line.split('\t').map(str::to_owned).collect();
    output.stdout.lines().map(row).collect()
}
