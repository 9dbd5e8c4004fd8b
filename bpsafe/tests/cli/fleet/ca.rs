//! `ca init`, `issue`, `list` and `revoke`, with OpenSSL as the judge.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use bp_safe_authority::Authority;
use bp_safe_config::clock;

use super::Ca;
use crate::harness::{Node, program};
use crate::manual::{code_blocks, page};
use crate::pki;

impl Ca {
    /// Makes a node with a key of this type, and gives it a certificate from `ca issue`.
    fn issue(&self, id: &str, key_type: &str, args: &[&str]) -> Node {
        let node = Node::with(id, "127.0.0.1", "node", &["--csr", "--key-type", key_type]);
        let issue = self.command(&[&["issue", "--node", id], args].concat());
        let chain = issue.arg(node.path("node.csr")).run().ok().stdout;
        fs::write(node.path("node.crt"), chain).unwrap();
        node
    }

    /// What OpenSSL says of the node's certificate, given the CA's present revocation list.
    fn verdict(&self, node: &Node) -> String {
        let now = clock::since_unix_epoch().as_secs();
        let publication = Authority::open(&self.dir)
            .unwrap()
            .next_publication(now - 60, now + 3600);
        fs::write(self.path("crl.der"), publication.unwrap().crl).unwrap();
        let script = "openssl crl -inform DER -in crl.der -out crl.pem
            openssl verify -x509_strict -crl_check -CRLfile crl.pem -CAfile ca/ca.crt \"$0\" 2>&1
            openssl x509 -noout -text -in \"$0\"";
        let verify = program("sh", ["-c", script]).arg(node.path("node.crt"));
        verify.dir(&self.scratch).run().ok().stdout
    }
}

#[test]
fn the_keys_are_for_their_owner_and_are_never_replaced() {
    let ca = Ca::new();
    let key = fs::read(ca.dir.join("ca.key")).unwrap();
    ca.command(&["init", "--name", "Other"])
        .run()
        .exits(1, "already exists");
    assert_eq!(fs::read(ca.dir.join("ca.key")).unwrap(), key);
    for name in ["ca.key", "verifier.key", "roster.key", "register.sqlite"] {
        let path = ca.dir.join(name);
        let private = fs::metadata(&path).unwrap().permissions();
        assert_eq!(private.mode() & 0o777, 0o600);
        fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
        ca.command(&["list"]).run().exits(1, "chmod 600");
        fs::set_permissions(&path, private).unwrap();
    }
    let unmade = Ca::unmade();
    unmade
        .command(&["init", "--name", ""])
        .run()
        .exits(1, "1 to 64");
    unmade
        .command(&["list"])
        .run()
        .exits(1, "is not a CA's folder");
}

#[test]
fn a_node_or_one_certificate_is_revoked() {
    let ca = Ca::new();
    for id in ["ipn:10.0", "ipn:2.0", "ipn:2.0", "ipn:10.0"] {
        ca.issue(id, "p256", &["--address", "192.0.2.1"]);
    }
    let list = ca.command(&["list"]).run().ok().stdout;
    let first: Vec<_> = list.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(first[4], "192.0.2.1:4556");
    ca.command(&["revoke", &first[3].to_uppercase()]).run().ok();
    ca.command(&["revoke", "ipn:0.10.0"]).run().ok();
    ca.command(&["revoke", "ipn:3.0"])
        .run()
        .exits(1, "has no node");
    let expected = [
        "ipn:2.0 revoked",
        "ipn:2.0 valid",
        "ipn:10.0 revoked",
        "ipn:10.0 revoked",
    ];
    assert_eq!(ca.states(), expected);
}

#[test]
fn only_the_key_of_a_sound_request_is_used() {
    let (ca, node) = (
        Ca::new(),
        Node::with("ipn:1.0", "127.0.0.1", "node", &["--csr"]),
    );
    let issue = |file| {
        ca.command(&["issue", "--node", "ipn:2.0", "--valid", "99y"])
            .arg(node.path(file))
    };
    let chain = issue("node.csr")
        .run()
        .exits(0, "expires with the CA's own")
        .stdout;
    let certificate = bp_safe_edhoc::credential::Credential::parse(chain.as_bytes()).unwrap();
    assert_eq!(
        certificate.names(&bp_safe_core::pki::profile()),
        ["ipn:2.0"]
    );

    issue("node.crt")
        .run()
        .exits(1, "expected a signing request");
    // This character of Base64 stands for a part of the requested name.
    let request = fs::read_to_string(node.path("node.csr")).unwrap();
    let mut forged = request.into_bytes();
    let in_name = forged.iter().position(|byte| *byte == b'\n').unwrap() + 36;
    forged[in_name] = if forged[in_name] == b'A' { b'B' } else { b'A' };
    fs::write(node.path("forged.csr"), forged).unwrap();
    issue("forged.csr")
        .run()
        .exits(1, "its own key did not sign it");
    assert_eq!(ca.states(), ["ipn:2.0 valid"]);
}

#[test]
#[ignore = "needs openssl"]
fn openssl_verifies_the_certificates_and_the_revocation_list() {
    let ca = Ca::new();
    let nodes = [
        ("ipn:1.0", "p256"),
        ("ipn:2.0", "p384"),
        ("dtn://c/", "ed25519"),
    ];
    let nodes = nodes.map(|(id, key_type)| ca.issue(id, key_type, &[]));
    for node in &nodes {
        let verdict = ca.verdict(node);
        for expected in [
            "node.crt: OK",
            "Basic Constraints: critical",
            "Key Usage: critical",
            "1.3.6.1.5.5.7.3.35",
            "Subject Alternative Name: critical",
            &format!(":{}\n", node.id),
        ] {
            assert!(verdict.contains(expected), "no {expected:?} in {verdict}");
        }
    }
    ca.command(&["revoke", "ipn:2.0"]).run().ok();
    assert!(ca.verdict(&nodes[1]).contains("certificate revoked"));
    assert!(ca.verdict(&nodes[0]).contains("node.crt: OK"));
}

#[test]
#[ignore = "needs openssl"]
fn the_manuals_import_keeps_the_chain_and_the_revocations() {
    let (old, mut ca) = (pki::Authority::new(), Ca::unmade());
    let (kept, revoked) = (old.node("ipn:1.0"), old.node("ipn:2.0"));
    old.revoke(&revoked, &kept);
    let files = format!(
        "{} {}",
        kept.path("node.crt").display(),
        revoked.path("node.crt").display()
    );
    old.shell(&format!(
        "mv ca/* . && rmdir ca && cp {} . && mkdir issued && cat {files} > issued/all.crt",
        kept.path("issuing.crl").display()
    ));
    old.shell(code_blocks(&page("pki.md"), "sh")[1]);
    ca.dir = old.0.path().join("ca");
    ca.scratch = old.0;
    ca.repository = "store".into();

    assert_eq!(ca.states(), ["ipn:1.0 valid", "ipn:2.0 revoked"]);
    assert!(ca.verdict(&revoked).contains("certificate revoked"));
    let new = ca.enrolled("ipn:3.0", &[]);
    assert!(ca.verdict(&new).contains("node.crt: OK"));
    let chain = fs::read_to_string(new.path("node.crt")).unwrap();
    assert_eq!(chain.matches("BEGIN CERTIFICATE").count(), 2);
}

#[test]
#[ignore = "needs openssl"]
fn a_ca_with_any_usual_key_is_imported_unless_nodes_would_refuse_it() {
    let usage = "-addext keyUsage=critical,keyCertSign,cRLSign";
    for (options, refusal) in [
        (format!("rsa:2048 {usage}"), None),
        (format!("ec -pkeyopt ec_paramgen_curve:P-384 {usage}"), None),
        (format!("ed25519 {usage}"), None),
        (
            "ed25519 -addext keyUsage=keyCertSign".into(),
            Some("cRLSign"),
        ),
        (
            "ed25519 -addext extendedKeyUsage=serverAuth".into(),
            Some("extended key usage"),
        ),
        (
            "ed25519; openssl genpkey -algorithm ed25519 -out old.key".into(),
            Some("does not match"),
        ),
    ] {
        let ca = Ca::unmade();
        let script = format!(
            "openssl req -x509 -noenc -subj /CN=old -keyout old.key -out old.crt -newkey {options}"
        );
        program("sh", ["-ec", &script]).dir(&ca.scratch).run().ok();
        let import = ca
            .command(&["init", "--cert", "old.crt", "--key", "old.key"])
            .run();
        match refusal {
            None => assert!(
                ca.verdict(&ca.issue("ipn:1.0", "p256", &[]))
                    .contains("node.crt: OK")
            ),
            Some(why) => assert!(
                import.stderr.contains(why) && !ca.dir.exists(),
                "{}",
                import.stderr
            ),
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn the_manuals_commands_work() {
    let (shell, enrolment) = (
        pki::Authority(tempfile::tempdir().unwrap()),
        page("enrolment.md"),
    );
    shell.shell(code_blocks(&page("pki.md"), "sh")[0]);
    shell.shell("openssl verify -CAfile ca/ca.crt probe/node.crt && rm -r ca");
    let blocks = code_blocks(&enrolment, "sh");
    let [at_ca, at_node] = [0, 1].map(|index| blocks[index].replace("/mnt/shared", "shared"));
    // If the node fails, the CA must not wait for it for a day.
    let at_ca = at_ca.replace("--once", "--once --timeout 80s");
    shell.shell(&format!(
        "({at_ca}) & until bpsafe ca list ca | grep -q invited; do kill -0 $!; sleep 0.1; done
         {at_node} wait $!; bpsafe check -c rover/bpsafe.toml"
    ));
}
