//! Loads configs as an embedder does. The tests of the `bpsafe` command cover each single setting.

#![allow(clippy::unwrap_used)]

#[allow(unreachable_pub)]
mod example;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bp_safe_adapter::{Event, Node, Pdu, os_rng};
use bp_safe_bpsec::Bundle;
use bp_safe_config::{FILE_NAME, load};
use bp_safe_core::{Now, SaState, pki};
use bp_safe_crypto::{KeyType, PrivateKey};
use bp_safe_edhoc::credential::private_key_pem;

const README: &str = include_str!("../../README.md");

/// Writes the files of nodes 1 and 2, each a peer of the other. `more` ends the peer's block.
fn pair(folder: &Path, more: &str) -> [PathBuf; 2] {
    [(1, 2), (2, 1)].map(|(own, peer)| {
        let (home, mut rng) = (folder.join(own.to_string()), os_rng());
        let node = format!("ipn:{own}.0");
        let key = PrivateKey::generate(KeyType::P256, &mut *rng).unwrap();
        let validity = pki::default_validity(1_700_000_000);
        let cert = pki::self_signed(&node.parse().unwrap(), &key, validity, &mut *rng).unwrap();
        let config = format!(
            "node = '{node}'\nlisten = '127.0.0.1:455{own}'\nkey = 'node.key'\ncert = 'node.crt'\n\
             [[peer]]\ncert = '../{peer}/node.crt'\n{more}"
        );
        fs::create_dir(&home).unwrap();
        fs::write(
            home.join("node.key"),
            private_key_pem(&key).unwrap().expose(),
        )
        .unwrap();
        fs::set_permissions(home.join("node.key"), Permissions::from_mode(0o600)).unwrap();
        fs::write(home.join("node.crt"), cert).unwrap();
        fs::write(home.join(FILE_NAME), config).unwrap();
        home.join(FILE_NAME)
    })
}

/// Gives `to` all that `from` has to send.
fn carry(from: &Node, to: &Node, now: Now) {
    from.work(now);
    from.flush().unwrap();
    while let Some(event) = from.poll() {
        if let Event::Transmit(pdu) = event {
            let bundle = from.wrap(now, &pdu).unwrap();
            let pdu = Pdu::from_bundle(&Bundle::parse(&bundle).unwrap());
            to.handle_pdu(pdu).unwrap();
        }
    }
}

#[test]
fn two_nodes_opened_as_in_the_readme_agree_on_an_sa() {
    assert!(README.contains(include_str!("example.rs")));
    let folder = tempfile::tempdir().unwrap();
    let [a, b] = pair(folder.path(), "").map(|path| example::open(&path).unwrap());
    let date = bp_safe_adapter::Clock::System.read();
    for turn in 0..20 {
        let now = Now::new(Duration::from_millis(100 * turn), date);
        carry(&a, &b, now);
        carry(&b, &a, now);
    }
    for node in [a, b] {
        let status = node.status(Now::new(Duration::from_secs(2), date));
        let sas = &status.engine.peers[0].sas;
        assert!(sas.iter().any(|sa| sa.state == SaState::Active));
    }
}

#[test]
fn the_agents_settings_are_read_and_nothing_is_written() {
    let folder = tempfile::tempdir().unwrap();
    let [path, _] = pair(folder.path(), "address = '127.0.0.1'\nrtt = '40 min'");
    let loaded = load(&path).unwrap();
    assert_eq!(loaded.listen[0].look_up().unwrap().port(), 4551);
    assert_eq!(loaded.settings.routes[0].address.unwrap().port(), 4556);
    assert_eq!(loaded.settings.safe.peers[0].rtt.as_secs(), 2400);
    assert_eq!(loaded.state, path.with_file_name("state"));
    assert!(!loaded.state.exists());
    assert!(loaded.warnings().is_empty());

    let key = path.with_file_name("node.key");
    fs::set_permissions(key, Permissions::from_mode(0o644)).unwrap();
    assert!(load(&path).unwrap().warnings()[0].contains("chmod 600"));
}

#[test]
fn a_mistake_is_reported_as_in_the_readme() {
    let folder = tempfile::tempdir().unwrap();
    let [path, _] = pair(folder.path(), "adress = '127.0.0.1'");
    let error = load(&path).unwrap_err().to_string();
    let shown = &error[error.find(FILE_NAME).unwrap()..];
    assert!(README.lines().any(|line| line == shown), "{shown}");
}
