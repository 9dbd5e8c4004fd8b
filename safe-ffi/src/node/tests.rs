//! What no C program can bring about. `tests/` has the rest, which `.ci/c` runs.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use bp_safe_core::pki;
use bp_safe_crypto::{KeyType, PrivateKey};
use bp_safe_edhoc::credential::private_key_pem;

use super::*;
use crate::failure::{call, latest_text};
use crate::{BPSAFE_OK, bpsafe_close, bpsafe_reload};

fn write_config(folder: &Path) -> PathBuf {
    let rng = &mut *os_rng();
    let key = PrivateKey::generate(KeyType::P256, rng).unwrap();
    let validity = pki::default_validity(1_700_000_000);
    let cert = pki::self_signed(&"ipn:1.0".parse().unwrap(), &key, validity, rng).unwrap();
    let (key_file, config) = (folder.join("node.key"), folder.join("bpsafe.toml"));
    fs::write(&key_file, private_key_pem(&key).unwrap().expose()).unwrap();
    fs::set_permissions(key_file, Permissions::from_mode(0o600)).unwrap();
    fs::write(folder.join("node.crt"), cert).unwrap();
    let text = "node = 'ipn:1.0'\nkey = 'node.key'\ncert = 'node.crt'";
    fs::write(&config, text).unwrap();
    config
}

#[test]
fn a_panic_becomes_an_error_and_stops_the_node_until_it_is_opened_again() {
    let folder = tempfile::tempdir().unwrap();
    let config = write_config(folder.path());
    let node = Box::new(Node::open(&config, Host::default()).unwrap());
    assert_eq!(bpsafe_reload(Some(&node)), BPSAFE_OK);

    assert_eq!(call(Some(&node), |_| panic!("a\0b")), BPSAFE_FAILED);
    assert_eq!(latest_text(), "a fault in libbpsafe: a\\0b");
    assert_eq!(bpsafe_reload(Some(&node)), BPSAFE_FAILED);
    assert!(latest_text().contains("the node has stopped"));
    assert_eq!(bpsafe_close(Some(node)), BPSAFE_FAILED);

    let node = Box::new(Node::open(&config, Host::default()).unwrap());
    assert_eq!(bpsafe_close(Some(node)), BPSAFE_OK);
}
