//! Daemons that trust a CA, and daemons with C509 certificates and raw public keys.

use std::fs;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{BINARY, Node, bpsafe, program, wait_until};

/// A folder with a root and an issuing CA that OpenSSL runs.
pub(crate) struct Authority(pub(crate) TempDir);

impl Authority {
    pub(crate) fn new() -> Self {
        let authority = Self(TempDir::new().unwrap());
        authority.shell(include_str!("openssl-ca.sh"));
        authority
    }

    #[track_caller]
    pub(crate) fn shell(&self, script: &str) {
        let binaries = Path::new(BINARY).parent().unwrap().display();
        let path = format!("{binaries}:{}", std::env::var("PATH").unwrap());
        program("sh", ["-euc", script])
            .dir(&self.0)
            .env("PATH", path)
            .run()
            .ok();
    }

    pub(crate) fn copy(&self, from: &str, to: &Node, name: &str) {
        fs::copy(self.0.path().join(from), to.path(name)).unwrap();
    }

    /// A node with a certificate for `named`, made with more `options` to `openssl ca`.
    pub(crate) fn certify(&self, id: &str, named: &str, options: &str) -> Node {
        let node = Node::with(id, "127.0.0.1", "node", &["--csr"]);
        let dir = node.dir.display();
        self.shell(&format!(
            "NODE={named} openssl ca -config ca/ca.cnf -batch -in '{dir}/node.csr' -out '{dir}/node.crt' {options}
             cat ca/issuing.crt >> '{dir}/node.crt'
             cp ca/root.crt ca/issuing.crl '{dir}'"
        ));
        node
    }

    pub(crate) fn node(&self, id: &str) -> Node {
        self.certify(id, id, "")
    }

    /// Revokes `node`, and gives the new list to `holder`.
    pub(crate) fn revoke(&self, node: &Node, holder: &Node) {
        self.shell(&format!(
            "openssl ca -config ca/ca.cnf -revoke '{}'
             openssl ca -config ca/ca.cnf -gencrl -out '{}'",
            node.path("node.crt").display(),
            holder.path("issuing.crl").display()
        ));
    }

    /// Node 1, not started, which admits nodes 100 to 199.
    fn ground(&self) -> Node {
        let ground = self.node("ipn:1.0");
        ground.append("[[peer]]\nnode = \"ipn:0.[100-199].*\"\nrtt = \"200ms\"\nca = \"root.crt\"\ncrl = \"issuing.crl\"");
        ground
    }
}

/// Makes `node` call `peer`, with more `settings`.
fn call(node: &Node, peer: &Node, settings: &str) {
    let (id, address) = (&peer.id, peer.address);
    node.append(&format!(
        "[[peer]]\nnode = \"{id}\"\naddress = \"{address}\"\nrtt = \"200ms\"\n{settings}"
    ));
}

/// Options of `openssl ca` for a certificate that has expired.
const PAST: &str = "-startdate 20010101000000Z -enddate 20020101000000Z";

const BY_CHAIN: &str = "ca = \"root.crt\"\ntx_credentials = [\"x5chain\"]";

fn has_no_sa(peer: &Value) -> bool {
    peer["primary"].is_null() && peer["sas"].as_array().is_none_or(Vec::is_empty)
}

#[track_caller]
fn exchange(a: &Node, b: &Node) {
    a.wait_for_sas(b, 1);
    a.deliver(b, "there");
    b.deliver(a, "and back");
}

#[test]
#[ignore = "needs openssl"]
fn each_bad_certificate_is_refused_with_its_reason() {
    let (authority, other) = (Authority::new(), Authority::new());
    let mut ground = authority.ground();
    ground.append("tx_credentials = [\"x5chain\"]");
    let misused = |id: &str, extension: &str| {
        let name = format!("subjectAltName=otherName:1.3.6.1.5.5.7.8.11;IA5STRING:{id}");
        fs::write(
            authority.0.path().join("misuse"),
            format!("{name}\n{extension}\n"),
        )
        .unwrap();
        authority.certify(id, id, "-extfile misuse")
    };
    let future = "-startdate 22010101000000Z -enddate 22020101000000Z";
    let mut cases = [
        (authority.node("ipn:101.0"), "is revoked"),
        (
            authority.certify("ipn:102.0", "ipn:102.0", PAST),
            "expired at 2002-01-01",
        ),
        (
            authority.certify("ipn:103.0", "ipn:103.0", future),
            "not valid until 2201-01-01",
        ),
        (other.node("ipn:104.0"), "another CA of the same name"),
        (Node::new("ipn:105.0"), "unknown issuer"),
        (
            misused("ipn:106.0", "extendedKeyUsage=serverAuth"),
            "wrong key usage",
        ),
    ];
    authority.revoke(&cases[0].0, &ground);
    ground.start();
    for (node, reason) in &mut cases {
        authority.copy("ca/root.crt", node, "root.crt");
        call(node, &ground, BY_CHAIN);
        node.start();
        ground.wait_for_log(reason);
        assert!(has_no_sa(&ground.peer_status(&node.id)), "{reason}");
        node.kill();
    }

    // A daemon does not run with another node's certificate, or with one that allows nothing.
    let unfit = [
        (
            authority.certify("ipn:107.0", "ipn:108.0", ""),
            "is for ipn:108.0",
        ),
        (
            misused("ipn:109.0", "keyUsage=keyEncipherment"),
            "wrong key usage",
        ),
    ];
    for (node, reason) in unfit {
        node.command(&["check"]).run().exits(2, reason);
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_of_another_node_is_refused() {
    let authority = Authority::new();
    let (mut ground, mut probe) = (authority.ground(), authority.node("ipn:101.0"));
    // At the ground station, the probe's URL stands for a valid certificate of its sibling.
    let (url, sibling) = ("https://ca.example/probe", authority.node("ipn:102.0"));
    let file = sibling.path("node.crt");
    ground.append(&format!(
        "tx_credentials = [\"x5chain\"]\nurls = {{ {url:?} = {file:?} }}"
    ));
    probe.prepend(&format!("url = {url:?}"));
    call(
        &probe,
        &ground,
        "ca = \"root.crt\"\ntx_credentials = [\"x5u\"]",
    );
    ground.start();
    probe.start();
    ground.wait_for_log("for another node: it names");
    assert!(has_no_sa(&ground.peer_status(&probe.id)));
}

#[test]
#[ignore = "needs openssl"]
fn a_node_can_be_told_to_skip_the_dates() {
    let authority = Authority::new();
    let (mut ground, mut probe) = (
        authority.ground(),
        authority.certify("ipn:101.0", "ipn:101.0", PAST),
    );
    ground.append("check_time = false\nknown = \"probe.crt\"\ntx_credentials = [\"c5c\"]");
    fs::copy(probe.path("node.crt"), ground.path("probe.crt")).unwrap();
    call(
        &probe,
        &ground,
        "ca = \"root.crt\"\ntx_credentials = [\"x5t\"]",
    );
    ground.start();
    probe.start();
    exchange(&probe, &ground);
}

#[test]
#[ignore = "needs openssl"]
fn a_spacecraft_gets_sas_for_its_own_endpoints_only() {
    let authority = Authority::new();
    let mut ground = authority.ground();
    ground.append("tx_credentials = [\"x5chain\"]");
    ground.start();
    let probes = [101, 102].map(|number| {
        let mut probe = authority.node(&format!("ipn:{number}.0"));
        // Each asks for the endpoints of both.
        call(&probe, &ground, BY_CHAIN);
        probe.append("[[peer.sa]]\nname = \"both\"\nlocal = \"ipn:0.[101-102].*\"");
        probe.start();
        probe.wait_for_sas(&ground, 1);
        let remote = ground.peer_status(&probe.id)["sas"][0]["remote"].to_string();
        assert!(
            remote.contains(&number.to_string()) && !remote.contains('['),
            "{remote}"
        );
        probe
    });
    for probe in &probes {
        ground.deliver(probe, &probe.id);
        probe.deliver(&ground, &probe.id);
    }

    // A good certificate outside the pattern is not a peer at all.
    let mut outsider = authority.node("ipn:200.0");
    call(&outsider, &ground, BY_CHAIN);
    outsider.start();
    wait_until("the outsider is dropped", || {
        ground.counter("pdus_dropped_unknown_peer") > 0
    });
    assert!(ground.peer_status(&outsider.id).is_null());
}

#[test]
#[ignore = "needs openssl"]
fn one_block_admits_a_fleet_and_revocation_stops_only_one_of_it() {
    let authority = Authority::new();
    let mut ground = authority.ground();
    ground.start();
    let [one, two] = ["ipn:101.0", "ipn:102.0"].map(|id| {
        let mut probe = authority.node(id);
        call(&probe, &ground, "ca = \"root.crt\"");
        probe.start();
        exchange(&probe, &ground);
        probe
    });
    assert_eq!(
        ground.counter("failures"),
        0,
        "a hash went before the chain"
    );

    authority.revoke(&one, &ground);
    let before = ground.peer_status(&two.id)["sas"][0]["local_sai"].clone();
    ground.command(&["reload"]).run().ok();
    ground.wait_for_peer(&one.id, has_no_sa);
    one.send(
        &one.endpoint(1),
        &ground.endpoint(1),
        "from the revoked node",
    );
    two.deliver(&ground, "from the other");
    assert_eq!(ground.peer_status(&two.id)["sas"][0]["local_sai"], before);

    // A list that changed while the daemon was down counts too.
    ground.stop();
    authority.revoke(&two, &ground);
    ground.start();
    ground.wait_for_peer(&two.id, has_no_sa);
}

#[test]
fn every_form_of_pinned_credential_gives_an_sa() {
    let url = "https://ca.example/2";
    for (init, kind) in [
        (&["--credential", "c509"][..], "c5t"),
        (&["--credential", "c509", "--key-type", "ed25519"], "c5c"),
        (&["--credential", "ccs"], "kid"),
        (&["--key-type", "x25519"], "kid"),
        (&[], "c5t"),
        (&[], "x5u"),
        (&[], "c5u"),
    ] {
        let [mut a, mut b] =
            ["ipn:1.0", "ipn:2.0"].map(|id| Node::with(id, "127.0.0.1", "node", init));
        for (node, peer) in [(&a, &b), (&b, &a)] {
            node.prepend(&format!("url = \"{url}\""));
            node.add_peer(peer);
            let file = peer.path("node.crt");
            node.append(&format!(
                "tx_credentials = [\"{kind}\"]\nrx_credentials = [\"{kind}\"]\nurls = {{ {url:?} = {file:?} }}"
            ));
        }
        b.start();
        a.start();
        exchange(&a, &b);
    }
}

#[test]
fn a_converted_credential_serves_and_one_of_another_node_does_not() {
    let (mut a, mut b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    for (node, form) in [(&a, "c509"), (&b, "ccs")] {
        bpsafe(["cert", "convert", "node.crt", "compact", "--to", form])
            .dir(&node.dir)
            .run()
            .ok();
        fs::rename(node.path("compact"), node.path("node.crt")).unwrap();
    }
    a.add_peer(&b);
    b.add_peer(&a);
    b.start();
    a.start();
    exchange(&a, &b);

    a.append(&format!(
        "[[peer]]\nnode = \"ipn:3.0\"\ncert = {:?}",
        b.path("node.crt")
    ));
    a.command(&["check"])
        .run()
        .exits(2, "for another node: it names \"ipn:2.0\"");
}
