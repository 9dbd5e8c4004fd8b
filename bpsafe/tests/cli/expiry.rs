//! Warnings of what expires, and the metrics.

use std::fs;
use std::time::SystemTime;

use bp_safe_core::pki;
use bp_safe_edhoc::credential::parse_private_key;

use crate::harness::{Node, connected_pair, program};
use crate::pki::Authority;

const DAY: i64 = 86_400;

/// Gives `node` a certificate that ends `seconds` from now, and returns that time.
pub(crate) fn expire_in(node: &Node, seconds: i64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let end = now.saturating_add_signed(seconds);
    let key = parse_private_key(&fs::read(node.path("node.key")).unwrap()).unwrap();
    let (id, validity) = (node.id.parse().unwrap(), 1_000_000_000..=end);
    let cert = pki::self_signed(&id, &key, validity, &mut *bp_safe_adapter::os_rng());
    fs::write(node.path("node.crt"), cert.unwrap()).unwrap();
    end
}

fn output(node: &Node, args: &[&str]) -> String {
    let output = node.command(args).run().ok();
    output.stdout + &output.stderr
}

fn metrics(node: &Node) -> String {
    output(node, &["status", "--prometheus"])
}

/// The kinds of what `status --json` warns of.
fn warned(node: &Node) -> Vec<String> {
    let status = node.status();
    let expiries = status["expiries"].as_array().unwrap().iter();
    let due = expiries.filter(|expiry| expiry["warning"].is_string());
    due.map(|it| it["kind"].as_str().unwrap().into()).collect()
}

#[test]
fn a_coming_expiry_is_shown_everywhere_until_the_certificate_is_renewed() {
    let (mut a, mut b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    let ends = [expire_in(&a, 29 * DAY), expire_in(&b, 3 * DAY)];
    a.add_peer(&b);
    b.add_peer(&a);
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);
    for file in ["node.crt: certificate", "ipn-2.crt: certificate"] {
        a.wait_for_log(file);
        for command in [&["check", "--quiet"][..], &["status"], &["reload"]] {
            let shown = output(&a, command);
            assert!(
                shown.contains(file) && shown.contains("expires at"),
                "{shown}"
            );
        }
    }
    assert_eq!(warned(&a), ["own", "peer"]);
    let page = metrics(&a);
    for (kind, end) in ["own", "peer"].into_iter().zip(ends) {
        let series = format!("bpsafe_expiry_timestamp_seconds{{kind=\"{kind}\"");
        let mut lines = page.lines().filter(|line| line.starts_with(&series));
        assert!(
            lines.next().unwrap().ends_with(&format!(" {end}")),
            "{page}"
        );
    }

    let renewed = expire_in(&a, 31 * DAY);
    assert!(!output(&a, &["reload"]).contains("node.crt"));
    assert_eq!(warned(&a), ["peer"]);
    assert!(metrics(&a).contains(&format!(" {renewed}\n")));
}

#[test]
fn the_log_warns_when_the_time_comes() {
    let mut a = Node::new("ipn:1.0");
    expire_in(&a, 30 * DAY + 4);
    a.start();
    a.wait_for_log("expires at");
}

#[test]
fn a_date_that_is_not_enforced_is_not_warned_of() {
    let (a, b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    expire_in(&b, -DAY);
    a.add_peer(&b);
    assert!(output(&a, &["check", "--quiet"]).contains("expired at"));
    a.append("check_time = false");
    assert_eq!(output(&a, &["check", "--quiet"]), "");
}

#[test]
#[ignore = "needs openssl"]
fn chains_cas_crls_and_presented_certificates_are_warned_of() {
    let authority = Authority::new();
    authority.shell(
        "openssl ca -config ca/ca.cnf -gencrl -crldays 2 -out ca/issuing.crl
         openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 9 \
             -subj /CN=Retiring -keyout old.key -out old.crt
         openssl req -x509 -key ca/issuing.key -subj '/CN=Mission issuing' -days 20 \
             -CA ca/root.crt -CAkey ca/root.key -out short.crt",
    );
    let (mut a, mut b) = (
        authority.node("ipn:1.0"),
        authority.certify("ipn:2.0", "ipn:2.0", "-days 5"),
    );
    authority.copy("old.crt", &a, "old.crt");
    authority.copy("short.crt", &a, "short.crt");
    let [chain, issuer] =
        ["node.crt", "short.crt"].map(|it| fs::read_to_string(a.path(it)).unwrap());
    let leaf = chain.split_inclusive("-----END CERTIFICATE-----\n").next();
    fs::write(a.path("node.crt"), format!("{}{issuer}", leaf.unwrap())).unwrap();
    a.append(
        "[[peer]]\nnode = \"ipn:**\"\nca = [\"root.crt\", \"old.crt\"]\ncrl = \"issuing.crl\"",
    );
    b.append(&format!(
        "[[peer]]\nnode = \"ipn:1.0\"\nca = \"root.crt\"\naddress = \"{}\"",
        a.address
    ));
    a.start();
    b.start();
    a.wait_for_sas(&b, 1);
    assert_eq!(warned(&a), ["own", "peer", "ca", "crl"]);
    for text in ["Retiring", "issuing.crl", "ipn:2.0: the peer's certificate"] {
        a.wait_for_log(text);
    }
}

#[test]
fn every_metric_is_described_and_known_series_start_at_zero() {
    let mut a = Node::new("ipn:1.0");
    a.start();
    let page = metrics(&a);
    for line in page.lines().filter(|line| !line.starts_with('#')) {
        let name = line.split(['{', ' ']).next().unwrap();
        assert!(page.contains(&format!("# HELP {name} ")), "{name}");
    }
    for series in [
        "bpsafe_handshakes_total",
        "bpsafe_dropped_no_route_total",
        "bpsafe_bundles_dropped_total{reason=\"no_route\"}",
        "bpsafe_bundles_refused_total{reason=\"bad_tag\"}",
        "bpsafe_pdus_dropped_total{reason=\"unknown_peer\"}",
        "bpsafe_waiting_bytes{reason=\"sa\"}",
    ] {
        assert!(page.contains(&format!("\n{series} 0\n")), "{series}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn the_metrics_pass_promtool() {
    let (a, b) = connected_pair();
    a.deliver(&b, "counted");
    expire_in(&a, DAY);
    let odd = "a \"name\" \\ \u{1b}.crt";
    fs::rename(a.path("node.crt"), a.path(odd)).unwrap();
    a.edit(|text| text.replace("\"node.crt\"", &toml::Value::from(odd).to_string()));
    a.command(&["reload"]).run().ok();
    let page = metrics(&a);
    assert!(page.contains("kind=\"own\""));
    let verdict = program("promtool", ["check", "metrics"]).stdin(page).run();
    assert_eq!(verdict.ok().stderr, "");
}
