//! TCPCL on a link that loses packets, and as Wireshark sees it.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use super::{Host, Ip, PORT, connect, introduce, nft, two_hosts};
use crate::harness::{Node, isolated, payload, program, sh, wait_until};

/// Nodes that are not started, of which the first will call the second on TCPCL.
fn pair(hosts: [Host; 2]) -> (Node, Node) {
    let [a, b] = hosts.map(|host| host.node(Ip::V4));
    b.edit(|text| text.replace("0.0.0.0", "tcpcl://0.0.0.0"));
    introduce(&a, &b, &format!("tcpcl://{}", b.address));
    (a, b)
}

#[test]
#[ignore = "needs network namespaces"]
fn the_largest_payload_crosses_a_link_that_loses_one_packet_in_a_hundred() {
    isolated(|| {
        let hosts = two_hosts();
        // Otherwise the router would see, and drop, up to 64 kB of a stream as one packet.
        for host in hosts {
            host.sh("ip link set eth0 gso_max_segs 1");
        }
        let rule = "numgen random mod 100 == 0 counter drop";
        sh(&nft("filter hook forward priority 0", rule));
        let (mut a, mut b) = pair(hosts);
        connect(&mut a, &mut b);
        a.deliver(&b, payload(64 << 20));
        let rules = sh("nft list ruleset");
        let mut words = rules.split_whitespace().skip_while(|it| *it != "packets");
        let lost: u32 = words.nth(1).unwrap().parse().unwrap();
        assert!(lost > 300, "{rules}");
        assert_eq!(a.counter("transfers_failed"), 0);
    });
}

#[test]
#[ignore = "needs network namespaces and tshark"]
fn tshark_dissects_a_session_with_no_warning() {
    isolated(|| {
        let (mut a, mut b) = pair(two_hosts());
        let (file, log) = (a.path("capture.pcap"), a.path("capture.log"));
        // It ends with the namespaces, if the test fails first.
        let mut capture = Command::new("dumpcap")
            .args(["-P", "-B", "16", "-i", "to1", "-f", "tcp", "-w", "-"])
            .stdin(Stdio::null())
            .stdout(File::create(&file).unwrap())
            .stderr(File::create(&log).unwrap())
            .spawn()
            .unwrap();
        wait_until("the capture has begun", || {
            let log = fs::read_to_string(&log).unwrap();
            assert!(capture.try_wait().unwrap().is_none(), "{log}");
            log.contains("File: ")
        });
        connect(&mut a, &mut b);
        a.exchange(&b, &[5, 600_000]);
        a.stop();

        let decode_as = format!("tcp.port=={PORT},tcpcl");
        let tshark = |args: &[&str]| {
            let options = ["-2", "-n", "-o", "tcp.reassemble_out_of_order:TRUE", "-d"];
            let tshark = program("tshark", [&options[..], &[&decode_as], args].concat());
            tshark.arg("-r").arg(&file).run().stdout
        };
        let field = |name| tshark(&["-T", "fields", "-e", name]);
        let count =
            |text: &str, kind: &str| text.split([',', '\n']).filter(|it| *it == kind).count();
        let mut kinds = String::new();
        wait_until("both SESS_TERM are captured", || {
            kinds = field("tcpcl.v4.mhdr.type");
            count(&kinds, "0x05") == 2
        });
        capture.kill().unwrap();
        capture.wait().unwrap();
        assert_eq!(count(&kinds, "0x07"), 2);
        assert_eq!(count(&kinds, "0x01"), count(&kinds, "0x02"));
        let destinations = field("bpv7.primary.dst_uri");
        assert_eq!(count(&destinations, "ipn:2.1"), 2);
        assert_eq!(count(&destinations, "ipn:1.1"), 2);

        // Wireshark has no dissector for SAFE's PDUs, and TCP's own notes depend on the load.
        let warnings = tshark(&["-q", "-z", "expert,warn"]);
        let is_row = |line: &&str| line.trim_start().starts_with(char::is_numeric);
        let is_expected =
            |row: &str| row.contains(" TCP ") || row.ends_with("BPv7  Unknown type code");
        let rows: Vec<_> = warnings.lines().filter(is_row).collect();
        assert!(
            !rows.is_empty() && rows.into_iter().all(is_expected),
            "{warnings}"
        );
    });
}
