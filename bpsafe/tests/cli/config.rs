//! `check`: what a config comes to, and what its faults are called.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use bp_safe_core::pki;
use bp_safe_edhoc::credential::Credential;

use crate::harness::{Node, pair, utf16};

fn check(node: &Node) -> String {
    node.command(&["check"]).run().ok().stdout
}

#[track_caller]
fn assert_rows(sheet: &str, rows: &str) {
    for row in rows.lines().map(str::trim) {
        assert!(
            sheet.lines().any(|line| line.trim() == row),
            "no {row:?} in:\n{sheet}"
        );
    }
}

#[test]
fn a_bare_peer_gets_the_default_sa() {
    let (a, _b) = pair();
    assert_rows(
        &check(&a),
        "start: boot
         sa: default
         mode: end-to-end
         local: ipn:0.1.*
         remote: ipn:0.2.*
         targets: payload
         protect: bcb-aes256gcm, cose-a256gcm, cose-a128gcm",
    );
}

#[test]
fn the_default_algorithms_start_with_cose_where_other_settings_need_it() {
    let cose = "protect: cose-a256gcm, cose-a128gcm";
    let export = "export = \"keys.json\"";
    for (node, peer, row) in [
        ("", "wire = \"appendix\"", cose),
        ("", "wire = \"appendix\"\n[[peer.sa]]", cose),
        ("contexts = 3", "", cose),
        ("contexts = 3", "[[peer.sa]]", cose),
        (
            "",
            "[[peer.sa]]\ncose_scope = { 0 = 1, -1 = 1, -2 = 1 }",
            cose,
        ),
        (export, "[[peer.sa]]\nexported = true", cose),
        (
            export,
            "[[peer.sa]]\nexported = true\nmode = \"one-hop\"",
            "protect: cose-hmac256, bib-hmac256",
        ),
        (
            export,
            "[[peer.sa]]\nexported = true\n\
             protect = [\"bcb-aes256gcm\", \"cose-a256gcm\", \"cose-a128gcm\"]",
            "protect: bcb-aes256gcm, cose-a256gcm, cose-a128gcm",
        ),
    ] {
        let (a, _b) = pair();
        a.prepend(node);
        a.append(peer);
        assert_rows(&check(&a), row);
    }
}

#[test]
fn one_hop_defaults_follow_the_service() {
    let (a, _b) = pair();
    a.append("[[peer.sa]]\nmode = \"one-hop\"");
    assert_rows(
        &check(&a),
        "targets: previous-node\nprotect: bib-hmac256, cose-hmac256\nremote: ipn:0.2.*",
    );
    a.append("protect = \"cose-a128gcm\"");
    assert_rows(&check(&a), "targets: payload");
}

#[test]
fn every_setting_takes_effect() {
    let (a, _b) = pair();
    a.prepend(
        r#"service = 7
        url = "https://pki.example/1"
        lifetime = "2 days"
        forward = false
        allow_uncovered = true
        export = "/keys.jwks"
        clock = "unset"
        cas = 2
        schemes = "ipn"
        contexts = [2, 3]
        connection_id_length = 1
        sai_length = 2
        nonce_length = 32
        counter_reserve = 4096
        queue_outbound = "1 MiB"
        queue_transit = "2 MiB"
        queue_inbound = "3 MiB"
        queue_undelivered = "4 MiB""#,
    );
    a.append(
        r#"rate = "9600 bit/s"
        max_datagram = 1200
        urls = { "https://pki.example/2" = "peers/ipn-2.crt" }
        check_time = false
        tx_credentials = ["x5u", "x5chain"]
        rx_credentials = ["x5u"]
        suites = [2, 6]
        methods = [3]
        service = 8
        start = "on-demand"
        repeat = 3
        patience = 5
        padding = 64
        max_pdu = "1 KiB"
        retain = "30d"
        rekey_after = "never"
        rekey_operations = "1M"
        reauthenticate = "90d"
        [[peer.sa]]
        name = "telemetry"
        local = "ipn:0.1.*"
        remote = "ipn:0.2.[1-20]"
        targets = ["payload", 192]
        protect = ["bcb-aes256gcm", "cose-a128gcm"]
        scope = ["primary", "security-header"]
        rekey_bytes = "1 GiB"
        valid_from = 2030-01-01
        valid_until = 2030-06-01T02:00:00+02:00
        exported = true
        [[peer.sa]]
        name = "chained"
        remote = "ipn:2.21"
        protect = "cose-hmac512"
        cose_scope = { 0 = 1, 5 = 3 }
        chain_period = "1w"
        chain_ahead = 26
        [[route]]
        to = "ipn:0.[3-9].*"
        via = "ipn:2.0""#,
    );
    let sheet = check(&a);
    assert_rows(
        &sheet,
        "SAFE endpoint: ipn:1.7
         lifetime: 2d
         forward: false
         allow_uncovered: true
         export: /keys.jwks
         clock: unset
         cas: 2
         schemes: ipn
         contexts: 2, 3
         lengths: connection id 1, SAI 2, nonce 32
         counter_reserve: 4096
         queues: outbound 1 MiB, transit 2 MiB, inbound 3 MiB, undelivered 4 MiB
         rate: 1200 B/s
         max_datagram: 1200, whatever the path's MTU
         check_time: false
         rx_credentials: x5u
         suites: 2
         methods: 3
         service: 8
         start: on-demand
         repeat: 3
         patience: 5
         padding: 64
         max_pdu: 1024
         retain: 30d
         rekey: after 1000000 operations
         reauthenticate: after 90d
         targets: payload, 192
         protect: bcb-aes256gcm (scope 5), cose-a128gcm (scope {0: 1, -2: 1})
         rekey: after 1d or 1 GiB
         valid: 2030-01-01T00:00:00Z to 2030-06-01T00:00:00Z
         exported: true
         protect: cose-hmac512 (scope {0: 1, 5: 3})
         valid: one SA for each 7d, 26 ahead
         via: ipn:2.0",
    );
}

#[test]
fn each_fault_is_named_with_its_line_and_its_fix() {
    let (a, _b) = pair();
    let clean = fs::read_to_string(a.config()).unwrap();
    for (lines, fix) in [
        ("repaet = 2", "did you mean \"repeat\"?"),
        ("listen = \"127.0.0.1:1\"", "at the top of the file"),
        ("retain = 7", "needs its unit"),
        ("retain = 7d", "with the quotes"),
        ("retain = “7d”", "curly quotes"),
        ("rtt = \"1s\"", "keep one of the two"),
        ("```", "Markdown fence"),
        ("repeat = 17", "use 1 to 16"),
        ("repeat = 300", "too large"),
        ("start = \"ondemand\"", "did you mean \"on-demand\"?"),
        ("rate = 9600", "bytes (B/s) or bits"),
        ("suites = [7]", "0 to 6 and 24"),
        ("suites = [24]", "serves none of suites [24]"),
        ("suites = []", "remove the key"),
        ("known = \"all.crt\"", "add ca ="),
        ("ca = \"missing.crt\"", "missing.crt"),
        ("tx_credentials = [\"x5u\"]", "`url`"),
        ("[peer.sa]", "[[peer.sa]]"),
        (
            "[[peer.sa]]\nprotect = [\"cose-a256-gcm\"]",
            "did you mean \"cose-a256gcm\"?",
        ),
        (
            "[[peer.sa]]\nprotect = [\"bib-hmac256\", \"cose-a128gcm\"]",
            "different services",
        ),
        ("[[peer.sa]]\nremote = \"ipn:0.2.[\"", "remote"),
        ("[[peer.sa]]\nscope = 8", "0 to 7"),
        ("[[peer.sa]]\nrekey_after = \"1ms\"", "rekey_after"),
        (
            "[[peer.sa]]\nvalid_until = 2030-01-01T00:00:00",
            "time zone",
        ),
        (
            "[[peer.sa]]\nvalid_until = \"01/02/2030\"",
            "2030-01-31T12:00:00Z",
        ),
        ("[[peer.sa]]\nexported = true", "add export ="),
        (
            "[[peer.sa]]\nname = \"a\"\n[[peer.sa]]\nname = \"a\"",
            "used twice",
        ),
        (
            "[[peer]]\ncert = \"peers/ipn-2.crt\"\nnode = \"ipn:2.0\"",
            "listed twice",
        ),
        (
            "[[peer]]\nnode = \"ipn:3.0\"\ncert = \"peers/ipn-2.crt\"",
            "ipn:2.0",
        ),
        (
            "[[route]]\nto = \"ipn:3.0\"\naddress = \"[::1]:1\"",
            "IP version",
        ),
        (
            "[[route]]\nto = \"ipn:3.0\"\nvia = \"ipn:4.0\"",
            "add address =",
        ),
        (
            "[[route]]\naddress = \"127.0.0.1:1\"\nto = \"ipn:2.0\"",
            "already sets the path",
        ),
        ("[[peer]]", "add node ="),
    ] {
        let text = format!("{clean}{lines}\n");
        fs::write(a.config(), &text).unwrap();
        let place = format!("bpsafe.toml:{}: ", text.lines().count());
        a.command(&["check"]).run().exits(2, fix).exits(2, &place);
    }
}

#[test]
fn ordinary_files_read_like_clean_ones() {
    let (a, _b) = pair();
    a.append("[[peer.sa]]\nmode = \"end-to-end\"\nprotect = [\"bcb-aes128gcm\"]");
    let clean = check(&a);
    a.edit(|text| {
        text.replace("\"ipn:", "\" IPN:")
            .replace("bcb-aes128gcm", "BCB-AES128GCM ")
            .replace("end-to-end", "End to End")
            .replace("200ms", "0.2 Seconds")
            .replace("127.0.0.1", "localhost")
    });
    let clean = clean.replace("127.0.0.1", "localhost");
    assert_eq!(check(&a), clean);

    let files = ["bpsafe.toml", "node.key", "node.crt", "peers/ipn-2.crt"];
    let texts = files.map(|name| fs::read_to_string(a.path(name)).unwrap());
    let variants: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{text}").into_bytes(),
        |text| utf16(&text.replace('\n', "\r\n")),
        |text| text.replace('\n', " \t\n  ").into_bytes(),
        |text| text.replace('\n', "\u{a0}\n\u{a0}").into_bytes(),
    ];
    for variant in variants {
        for (name, text) in files.iter().zip(&texts) {
            fs::write(a.path(name), variant(text)).unwrap();
        }
        assert_eq!(check(&a), clean);
    }
}

#[test]
fn a_key_that_does_not_match_is_refused_naming_both_files() {
    let (a, b) = pair();
    fs::copy(b.path("node.key"), a.path("node.key")).unwrap();
    for command in ["check", "run"] {
        a.command(&[command])
            .run()
            .exits(2, "node.key does not match")
            .exits(2, "node.crt");
    }
}

#[test]
fn a_certificate_for_another_node_is_refused() {
    let a = Node::new("ipn:1.0");
    a.edit(|text| text.replace("ipn:1.0", "ipn:5.0"));
    a.command(&["check"])
        .run()
        .exits(2, "is for ipn:1.0, not for ipn:5.0");
}

#[test]
fn a_key_that_others_can_read_gets_a_warning() {
    let mut a = Node::new("ipn:1.0");
    fs::set_permissions(a.path("node.key"), Permissions::from_mode(0o644)).unwrap();
    a.command(&["check"]).run().exits(0, "chmod 600");
    a.start();
    a.wait_for_log("chmod 600");
}

#[test]
fn no_error_repeats_a_private_key() {
    let a = Node::new("ipn:1.0");
    let key = fs::read_to_string(a.path("node.key")).unwrap();
    a.edit(|text| text.replace("\"node.key\"", &format!("'''{key}'''")));
    let pasted = a
        .command(&["check"])
        .run()
        .exits(2, "save the PEM text in a file");
    fs::write(a.config(), &key).unwrap();
    let mistaken = a.command(&["check"]).run().exits(2, "this is a PEM file");
    let secret = key.lines().nth(1).unwrap();
    assert!(!pasted.stderr.contains(secret) && !mistaken.stderr.contains(secret));
}

#[test]
fn swapped_selectors_get_a_warning() {
    let (a, _b) = pair();
    a.append("[[peer.sa]]\nlocal = \"ipn:2.*\"");
    a.command(&["check"]).run().exits(0, "swapped");
}

/// The block of a peer with the public key of `like`, in a file that this writes.
fn pinned_peer(node: &Node, like: &Credential, number: u32) -> String {
    let id = format!("ipn:{number}.0").parse().unwrap();
    let credential = pki::raw_public_key(&id, like.public_key(), None).unwrap();
    fs::write(node.path(&number.to_string()), credential.to_file()).unwrap();
    format!("[[peer]]\nnode = \"{id}\"\ncert = \"{number}\"\n")
}

#[test]
fn ten_thousand_peers_load() {
    let node = Node::new("ipn:1.0");
    let own = Credential::parse(&fs::read(node.path("node.crt")).unwrap()).unwrap();
    let blocks: String = (2..10_002)
        .map(|number| pinned_peer(&node, &own, number))
        .collect();
    node.append(&blocks);
    assert_eq!(check(&node).matches("\npeer: ").count(), 10_000);
}

/// A large file is parsed in parts, cut before a `[[peer]]` line.
#[test]
fn a_large_file_reads_like_a_small_one() {
    let node = Node::new("ipn:1.0");
    let top = fs::read_to_string(node.config()).unwrap();
    let own = Credential::parse(&fs::read(node.path("node.crt")).unwrap()).unwrap();
    let peer = |number: u32| pinned_peer(&node, &own, number) + "address = \"127.0.0.1:1\"\n";
    let route = "[[route]]\nto = \"ipn:9.0\"\nvia = \"ipn:4.0\"\n";
    let swapped = "[[peer.sa]]\nlocal = \"ipn:3.*\"\n";
    let cut_in_text = "[[peer.sa]]\nname = '''\n[[peer]]'''\n";
    for (last, status) in [
        ("", 0),
        (cut_in_text, 0),
        ("[listen]\n", 2),
        ("repeat = 17\n", 2),
        ("[[route]]\nto = \"ipn:2.0\"\nvia = \"ipn:3.0\"\n", 2),
    ] {
        let [small, large] = [0, 70_000].map(|len| {
            let gap = format!("#{}\n", "-".repeat(len));
            let blocks = [peer(2), peer(3) + route + swapped, peer(4) + &gap + last];
            fs::write(node.config(), top.clone() + &blocks.join(&gap)).unwrap();
            let ran = node.command(&["check"]).run().exits(status, "bpsafe.toml:");
            (ran.stdout, ran.stderr)
        });
        assert_eq!(small, large, "{last}");
    }
}
