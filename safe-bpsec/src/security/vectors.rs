//! The published examples, byte for byte. They choose their own block numbers, key ids and IVs,
//! which a data plane does not let a caller do: so they run on the layer below it.

use std::path::Path;

use bp_safe_cbor::WriteCbor;
use serde_json::Value;

use super::key::split_iv;
use super::{Operation, ScheduledKey, SecurityBlocks, Signer, remove_operations};
use crate::bundle::{Editor, Header, Layout, Scratch};
use crate::{Algorithm, Buffer, CoseScope, Eid, Protection, Scope, Service, block_type};

/// One security block of an example.
struct Example {
    protection: Protection,
    key: ScheduledKey,
    kek: Option<ScheduledKey>,
    source: Vec<u8>,
    key_id: Vec<u8>,
    counter: u64,
    header: Header,
    targets: Vec<u64>,
}

fn examples(file: &str) -> Vec<Value> {
    let folder = std::env::var("BPSAFE_PUBLIC_VECTORS").unwrap();
    let all: Value =
        serde_json::from_slice(&std::fs::read(Path::new(&folder).join(file)).unwrap()).unwrap();
    all["examples"].as_array().unwrap().clone()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap_or_default()).unwrap()
}

fn source(block: &Value) -> Vec<u8> {
    block["security_source"]
        .as_str()
        .unwrap()
        .parse::<Eid>()
        .unwrap()
        .to_cbor()
}

fn header(algorithm: Algorithm, number: u64, flags: u64) -> Header {
    let block_type = match algorithm.service() {
        Service::Integrity => block_type::BIB,
        Service::Confidentiality => block_type::BCB,
    };
    Header::new(block_type, number, flags)
}

impl Example {
    fn of_rfc_9173(block: &Value) -> Self {
        let number = |name: &str| block[name].as_u64().unwrap();
        let variant = block["sha_variant"]
            .as_i64()
            .or(block["aes_variant"].as_i64())
            .unwrap();
        let algorithm = Algorithm::from_code(number("context_id") as i64, variant).unwrap();
        let (prefix, counter) = split_iv(&bytes(&block["iv"]).try_into().unwrap_or_default());
        Self {
            protection: Protection {
                algorithm,
                scope: Scope::Flags(number("scope_flags") as u8),
            },
            key: ScheduledKey::new(algorithm, &bytes(&block["key"]), &[]).unwrap(),
            kek: ScheduledKey::new(algorithm, &bytes(&block["kek"]), &[]),
            source: source(block),
            key_id: prefix.to_be_bytes().to_vec(),
            counter,
            header: header(algorithm, number("block_number"), number("block_flags")),
            targets: serde_json::from_value(block["targets"].clone()).unwrap(),
        }
    }

    fn of_cose(case: &Value) -> Self {
        let algorithm = Algorithm::from_code(3, case["alg"].as_i64().unwrap()).unwrap();
        let entries: Vec<[i64; 2]> = serde_json::from_value(case["aad_scope"].clone()).unwrap();
        let mut scope = Vec::new();
        scope.map(entries.len());
        for [key, flags] in entries {
            scope.int(key).int(flags);
        }
        Self {
            protection: Protection {
                algorithm,
                scope: Scope::Cose(CoseScope::from_cbor(&scope).unwrap()),
            },
            key: ScheduledKey::new(algorithm, &bytes(&case["key"]), &bytes(&case["base_iv"]))
                .unwrap(),
            kek: None,
            source: source(case),
            key_id: bytes(&case["kid"]),
            counter: bytes(&case["partial_iv"])
                .iter()
                .fold(0, |value, &byte| value << 8 | u64::from(byte)),
            header: header(algorithm, 3, 0),
            targets: vec![case["target"].as_u64().unwrap()],
        }
    }

    fn add(&self, buffer: &mut Buffer) {
        let Self {
            protection,
            key,
            source,
            key_id,
            ..
        } = self;
        let signer = Signer {
            protection,
            key,
            source,
            key_id,
            kid_context: None,
        };
        let (store, input, output) = &mut Default::default();
        let mut editor = Editor::new(buffer, &Layout::parse(buffer).unwrap(), store);
        signer
            .add_block(
                (&mut editor, buffer),
                (input, output),
                self.header,
                &self.targets,
                self.counter,
            )
            .unwrap();
        editor.commit(buffer, output);
    }

    fn accept(&self, buffer: &mut Buffer) {
        let (store, input, output) = &mut Default::default();
        let mut editor = Editor::new(buffer, &Layout::parse(buffer).unwrap(), store);
        let (received, mut unused) = (buffer.to_vec(), Scratch::default());
        let untouched = Editor::new(
            &received,
            &Layout::parse(&received).unwrap(),
            &mut unused.store,
        );
        let mut blocks = SecurityBlocks::default();
        match self.protection.algorithm.service() {
            Service::Integrity => blocks.read_bibs(&untouched, &received, |_| false).unwrap(),
            Service::Confidentiality => blocks.read_bcbs(&untouched, &received).unwrap(),
        }
        for &target in &self.targets {
            let (found, index) = blocks.find(target).unwrap();
            let operation = Operation::read(found, index).unwrap();
            assert_eq!(operation.protection, self.protection);
            operation
                .prepare(input, &editor, &received, found.header, target)
                .unwrap();
            let unwrapped = (operation.wrapped_key)
                .map(|key| self.kek.as_ref().unwrap().unwrapped(key).unwrap());
            let key = unwrapped.as_ref().unwrap_or(&self.key);
            let tag = match found.service() {
                Service::Integrity => {
                    operation.verify(key, input, editor.target_data(&received, target))
                }
                Service::Confidentiality => {
                    operation.decrypt(key, input, &mut editor, &received, target)
                }
            };
            assert!(tag.is_some(), "target {target}");
        }
        remove_operations(&mut editor, &received, self.header.number, |_| true);
        editor.commit(buffer, output);
    }
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn rfc_9173_appendix_a() {
    let cases = examples("rfc9173-appendix-a.json");
    assert_eq!(cases.len(), 4);
    for case in cases {
        let section = case["section"].as_str().unwrap();
        let (original, protected) = (
            bytes(&case["original_bundle"]),
            bytes(&case["final_bundle"]),
        );
        let order = case["order_applied"].as_array().unwrap().iter();
        let blocks: Vec<_> = order
            .map(|name| Example::of_rfc_9173(&case[name.as_str().unwrap()]))
            .collect();

        let mut buffer = Buffer::from(protected.clone());
        blocks
            .iter()
            .rev()
            .for_each(|block| block.accept(&mut buffer));
        assert_eq!(*buffer, original, "{section} as acceptor");

        // The BCB of A.4 uses one IV twice, so only its BIB is made.
        blocks
            .iter()
            .take(if section == "A.4" { 1 } else { 2 })
            .for_each(|block| block.add(&mut buffer));
        let (ours, printed) = (hex::encode(&*buffer), hex::encode(&protected));
        match section {
            // We send no wrapped key: that takes a parameter from the list and 28 bytes from the block.
            "A.2" => {
                let wrapped = format!("82035818{}", case["bcb"]["wrapped_key"].as_str().unwrap());
                let expected = printed
                    .replace(&wrapped, "")
                    .replace("5850", "5834")
                    .replace("8482014c", "8382014c");
                assert_eq!(ours, expected);
            }
            "A.4" => assert!(ours.contains(case["bib"]["block"].as_str().unwrap())),
            _ => assert_eq!(ours, printed, "{section} as source"),
        }
    }
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_mac0_and_encrypt0_examples_of_the_cose_context() {
    let mut cases = examples("bpsec-cose-17-symmetric.json");
    cases.retain(|case| case["result_id"] == 16 || case["result_id"] == 17);
    assert_eq!(cases.len(), 4);
    for case in cases {
        let (example, section) = (Example::of_cose(&case), &case["section"]);
        let mut buffer = Buffer::from(bytes(&case["final_bundle"]));
        example.accept(&mut buffer);
        assert_eq!(
            *buffer,
            bytes(&case["original_bundle"]),
            "{section} as acceptor"
        );
        // A.12 moves its kid to an additional header, which we read but never send.
        if case["additional_protected"] == "" {
            example.add(&mut buffer);
            assert_eq!(
                hex::encode(&*buffer),
                case["final_bundle"],
                "{section} as source"
            );
        }
    }
}
