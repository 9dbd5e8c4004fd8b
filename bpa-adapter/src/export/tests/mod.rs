mod formats;
mod hook;

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;

use bp_safe_bpsec::{
    Algorithm, DtnTime, Generation, Key, Mode, NodeId, Selector, Terms, TxKey, Usage,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

const NAME: &str = "a \"name\"\\\n";

/// An exported SA that has been rekeyed `generation` times and still holds every receiving key.
fn sa(sai: u8, algorithm: Algorithm, generation: u32) -> Sa {
    let [local, peer] = ["ipn:1.0", "dtn://b/"].map(|id| id.parse::<NodeId>().unwrap());
    let key = |generation: u32, fill: u8| {
        let [key, base_iv] =
            [algorithm.key_len(), algorithm.base_iv_len()].map(|len| Secret::new(vec![fill; len]));
        Key::new(Generation(generation), key, base_iv)
    };
    let [ours, theirs] = [local, peer.clone()].map(Selector::Node);
    let terms = Terms::new(
        Mode::EndToEnd,
        ours,
        theirs,
        vec![1],
        algorithm.into(),
        None,
    );
    let none = Usage::default();
    let tx = TxKey::new(key(generation, 0xff), none, none, none);
    let rx = (0..=generation).map(|older| key(older, 0)).collect();
    let [local_sai, peer_sai] = [sai, 0xee].map(|byte| Sai::new(&[byte]).unwrap());
    let mut sa = Sa::new(peer, NAME, local_sai, peer_sai, terms, Some(tx), rx);
    sa.exported = true;
    sa
}

fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("keys.jwks");
    (folder, path)
}

/// So many seconds after both the start and the DTN epoch.
fn at(seconds: u64) -> Now {
    Now::new(Duration::from_secs(seconds), Some(DtnTime(seconds * 1000)))
}

fn options(path: &Path, export_format: ExportFormat) -> Options {
    Options {
        export: Some(path.into()),
        export_format,
        ..Options::default()
    }
}

impl KeyExport {
    fn set(&mut self, options: &Options) {
        let config = Config::new("ipn:1.0".parse().unwrap());
        self.configure(Self::policies(&config, options), options);
    }

    /// Installs SAs whose peer has an `rtt` of a minute, and flushes.
    fn change(&mut self, sas: &[Sa], now: Now) {
        for sa in sas {
            self.install(sa, now.elapsed, Duration::from_secs(60));
        }
        self.flush(now).unwrap();
    }
}

fn export_as(path: &Path, format: ExportFormat, sas: &[Sa]) -> KeyExport {
    let mut export = KeyExport::default();
    export.set(&options(path, format));
    export.change(sas, at(0));
    export
}

fn export_to(path: &Path, sas: &[Sa]) -> KeyExport {
    export_as(path, ExportFormat::Jwk, sas)
}

fn keys(path: &Path) -> Vec<Value> {
    let set: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    set["keys"].as_array().unwrap().clone()
}

fn kids(path: &Path) -> Vec<Value> {
    keys(path).iter().map(|key| key["kid"].clone()).collect()
}

#[test]
fn a_key_has_the_documented_members() {
    let (_folder, path) = scratch();
    export_to(&path, &[sa(1, Algorithm::CoseA128Gcm, 0)]);
    let expected = json!({
        "kty": "oct", "kid": "01-tx-0", "alg": "dir", "enc": "A128GCM", "key_ops": ["encrypt"],
        "k": "_____________________w", "base_iv": "________________",
        "bpsafe": {
            "peer": "dtn://b/", "name": NAME, "local_sai": "01", "peer_sai": "ee", "generation": 0,
            "mode": "end-to-end", "local": "ipn:0.1.*", "remote": "dtn://b/*", "targets": [1],
            "protect": "cose-a128gcm", "context": 3, "scope": "owABIAEhAQ", "validity": null,
            "max_operations": 1_u64 << 32, "max_bytes": 1_u64 << 40,
        },
    });
    assert_eq!(keys(&path)[0], expected);
}

#[test]
fn hardy_loads_the_keys_of_every_algorithm() {
    let (_folder, path) = scratch();
    let sas: Vec<_> = (0..)
        .zip(Algorithm::ALL)
        .map(|(sai, each)| sa(sai, *each, 0))
        .collect();
    export_to(&path, &sas);
    let set: hardy_bpv7::bpsec::key::KeySet =
        serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    assert_eq!(set.keys.len(), 2 * sas.len());
    for (key, sa) in set.keys.iter().step_by(2).zip(&sas) {
        let hardy_bpv7::bpsec::key::Type::OctetSequence { key } = &key.key_type else {
            panic!("not a symmetric key");
        };
        assert_eq!(&**key, sa.tx.as_ref().unwrap().key.key.expose());
    }
}

#[test]
fn the_file_follows_the_exported_sas_with_the_newest_key_first() {
    let (_folder, path) = scratch();
    let [mut retired, mut private] = [1, 2].map(|sai| sa(sai, Algorithm::BibHmac256, 2));
    (retired.tx, private.exported) = (None, false);
    retired.rx.drain(..2);
    let live = sa(3, Algorithm::BibHmac256, 1);
    let mut export = export_to(&path, &[retired, private, live.clone()]);
    assert_eq!(kids(&path), ["03-tx-1", "03-rx-1", "03-rx-0", "01-rx-2"]);

    export.retire(&live.local_sai);
    export.flush(at(0)).unwrap();
    assert_eq!(kids(&path), ["01-rx-2"]);

    export_to(&path, &[]);
    assert!(keys(&path).is_empty(), "an earlier run's keys stayed");
}

#[test]
fn the_file_is_private_and_replaced_only_when_keys_change() {
    let (folder, path) = scratch();
    fs::write(&path, "").unwrap();
    fs::write(
        folder.path().join("keys.jwks.bpsafe-new"),
        "left by a crash",
    )
    .unwrap();
    let mut export = export_to(&path, &[sa(1, Algorithm::BcbAes256Gcm, 0)]);
    let first = fs::File::open(&path).unwrap();
    let is_first = || fs::metadata(&path).unwrap().ino() == first.metadata().unwrap().ino();

    for generation in [0, 1] {
        export.change(&[sa(1, Algorithm::BcbAes256Gcm, generation)], at(0));
        assert_eq!(is_first(), generation == 0);
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }
}

#[test]
fn the_keys_move_with_the_path() {
    let (folder, path) = scratch();
    let mut export = export_to(&path, &[sa(1, Algorithm::BibHmac384, 0)]);
    let other = folder.path().join("other");
    export.set(&options(&other, ExportFormat::Jwk));
    export.flush(at(0)).unwrap();
    assert_eq!(kids(&other), ["01-tx-0", "01-rx-0"]);
    export.set(&Options::default());
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn other_files_are_left_alone_and_a_failed_write_is_tried_again() {
    let (folder, path) = scratch();
    let refusal = |path: &Path| {
        let options = options(path, ExportFormat::Jwk);
        let config = Config::new("ipn:1.0".parse().unwrap());
        KeyExport::check(&config, &options).unwrap_err().to_string()
    };
    fs::write(&path, "a private key").unwrap();
    let link = folder.path().join("link");
    symlink(&path, &link).unwrap();
    assert!(refusal(&path).contains("holds something else"));
    assert!(refusal(&link).contains("name a file"));
    assert!(refusal(folder.path()).contains("name a file"));
    assert!(refusal(&folder.path().join("missing/keys")).contains("missing/keys"));

    let mut export = KeyExport::default();
    export.set(&options(&path, ExportFormat::Jwk));
    let sa = sa(1, Algorithm::BibHmac512, 0);
    export.install(&sa, Duration::ZERO, Duration::ZERO);
    assert!(export.flush(at(0)).is_err());
    assert_eq!(fs::read(&path).unwrap(), b"a private key");
    fs::remove_file(&path).unwrap();
    export.flush(at(0)).unwrap();
    assert_eq!(keys(&path).len(), 2);
}
