//! NASA's BSL with `contrib/bsl`, against a daemon. `BPSAFE_BSL` and `BPSAFE_LIBRARY` name the
//! prefixes under which BSL and libbpsafe are installed.

mod agent;

use std::fs;

use bp_safe_bpsec::{Bundle, block_type};
use hardy_bpv7::bpsec::encryptor::{Context, Encryptor};
use hardy_bpv7::bpsec::key::{Key, KeySet};
use hardy_bpv7::bpsec::rfc9173::ScopeFlags;
use hardy_bpv7::bundle::ParsedBundle;
use serde_json::{Value, json};

use self::agent::{Agent, Outcome, pair};
use crate::harness::{Node, contains, payload, poll};

/// Reason codes of RFC 9172 section 7.1.
const MISSING: Outcome = Outcome::Deleted(12);
const FAILED: Outcome = Outcome::Deleted(15);

const TEXT: &[u8] = b"telemetry that nobody may change";

fn from_daemon(agent: &mut Agent, daemon: &Node, payload: &[u8]) -> Vec<u8> {
    agent.during(|| daemon.send("ipn:2.1", "ipn:1.1", payload));
    agent.next_arrival()
}

#[track_caller]
fn assert_bsl_opens(agent: &mut Agent, bundle: &[u8], payload: &[u8]) {
    let opened = agent.deliver(bundle).passed();
    let opened = Bundle::parse(&opened).unwrap();
    assert!(opened.payload() == payload);
    let is_security = |kind| [block_type::BIB, block_type::BCB].contains(&kind);
    assert!(!opened.blocks().any(|it| is_security(it.block_type())));
}

#[track_caller]
fn assert_daemon_opens(agent: &mut Agent, daemon: &Node, bundle: &[u8], payload: &[u8]) {
    agent.forward(bundle);
    assert!(agent.during(|| daemon.recv("ipn:2.1")) == payload);
}

fn exchange(agent: &mut Agent, daemon: &Node) {
    for payload in [0, 5, 50_000].map(payload) {
        let bundle = agent.protect(&payload);
        assert_daemon_opens(agent, daemon, &bundle, &payload);
        let bundle = from_daemon(agent, daemon, &payload);
        assert_bsl_opens(agent, &bundle, &payload);
    }
}

/// Encodes `bundle` again with no CRCs, after `change` has had the data of its blocks of one type.
fn with_change(bundle: &[u8], kind: u64, change: impl Fn(&mut Vec<u8>)) -> Vec<u8> {
    let bundle = Bundle::parse(bundle).unwrap();
    let mut out = minicbor::Encoder::new([&[0x9f], bundle.primary_block()].concat());
    for block in bundle.blocks() {
        let mut data = block.data().to_vec();
        if block.block_type() == kind {
            change(&mut data);
        }
        let data = minicbor::bytes::ByteVec::from(data);
        let fields = (block.block_type(), block.number(), block.flags(), 0, data);
        out.encode(fields).unwrap();
    }
    out.end().unwrap();
    out.into_writer()
}

/// Hardy puts the tag at the end of the ciphertext, and BSL takes it only as a result.
fn with_tag_as_result(bundle: &[u8]) -> Vec<u8> {
    let tag: &[u8; 16] = Bundle::parse(bundle)
        .unwrap()
        .payload()
        .last_chunk()
        .unwrap();
    let shortened = with_change(bundle, block_type::PAYLOAD, |data| {
        data.truncate(data.len() - tag.len());
    });
    with_change(&shortened, block_type::BCB, |data| {
        assert_eq!(data.pop(), Some(0x80), "no results");
        data.extend([0x81, 0x82, 1, 0x50].iter().chain(tag));
    })
}

#[test]
#[ignore = "needs BSL and libbpsafe, in BPSAFE_BSL and BPSAFE_LIBRARY"]
fn real_bsl_and_a_daemon_open_each_others_bundles_across_rekeys_late_ones_too() {
    let sa = |settings| format!("[[peer.sa]]\n{settings}");
    for (policies, is_encrypted) in [
        (String::new(), true),
        (sa("protect = ['bcb-aes128gcm']\nscope = 3"), true),
        (sa("protect = ['bib-hmac256']"), false),
        (sa("protect = ['bib-hmac384']\nscope = 0"), false),
        (
            sa("protect = ['bib-hmac512']\ntargets = ['primary', 'payload']"),
            false,
        ),
        (
            sa("[[peer.sa]]\nname = 'signed'\nprotect = ['bib-hmac256']\ntargets = ['primary']"),
            true,
        ),
    ] {
        eprintln!("with {policies:?}");
        let (mut agent, mut daemon) = pair(&policies);
        let agent = &mut agent;
        daemon.start();
        let early = agent.bundle((1, 2), TEXT);
        assert_eq!(agent.send(&early), Outcome::Waits);
        exchange(agent, &daemon);

        let late = [agent.protect(TEXT), from_daemon(agent, &daemon, TEXT)];
        assert!(late.iter().all(|it| contains(it, TEXT) != is_encrypted));
        let rekey = ["rekey", "ipn:1.0", "--sa", "default"];
        agent.during(|| daemon.command(&rekey).run().ok());
        exchange(agent, &daemon);
        agent.rekey("default");
        exchange(agent, &daemon);
        let status = daemon.peer_status("ipn:1.0");
        let mut sas = status["sas"].as_array().unwrap().iter();
        assert!(sas.any(|sa| sa["generation"] == 2), "{status:#}");

        // A changed copy that comes first does not cost the late bundle its place.
        let changed = with_change(&late[1], block_type::PAYLOAD, |data| data[0] ^= 1);
        assert_eq!(agent.deliver(&changed), FAILED);
        assert_bsl_opens(agent, &late[1], TEXT);
        assert_daemon_opens(agent, &daemon, &late[0], TEXT);
        assert_eq!(agent.deliver(&late[1]), FAILED, "a replay");
        agent.forward(&late[0]);
        agent.during(|| daemon.wait_for_counter("replay", 1));

        let unprotected = agent.bundle((2, 1), TEXT);
        assert_eq!(agent.deliver(&unprotected), MISSING);
        let [outbound, inbound] = [(1, 3), (3, 1)].map(|ends| agent.bundle(ends, TEXT));
        assert_eq!(agent.send(&outbound), FAILED, "no policy covers it");
        assert_eq!(agent.deliver(&inbound), FAILED, "no policy covers it");
    }
}

/// The daemon exports its keys here, so that Hardy can stand in for a peer of another make.
#[test]
#[ignore = "needs BSL and libbpsafe, in BPSAFE_BSL and BPSAFE_LIBRARY"]
fn real_bsl_sends_under_the_newest_key_takes_wrapped_keys_and_holds_a_peer_to_the_terms() {
    let (mut agent, mut daemon) = pair("[[peer.sa]]\nprotect = ['bcb-aes256gcm']");
    let agent = &mut agent;
    daemon.prepend("export = 'keys.json'");
    daemon.append("exported = true");
    daemon.start();
    agent.protect(TEXT);
    let key = |name: &str, changes: Value| {
        let text = fs::read_to_string(daemon.path("keys.json")).unwrap();
        let set: Value = serde_json::from_str(&text).unwrap();
        let mut keys = set["keys"].as_array().unwrap().iter();
        let key = keys.find(|key| key["kid"].as_str().unwrap().ends_with(name));
        let mut key = key?.as_object().unwrap().clone();
        key.extend(changes.as_object().unwrap().clone());
        Some(serde_json::from_value::<Key>(key.into()).unwrap())
    };
    let sending_key = |agent: &mut Agent, name| agent.during(|| poll(|| key(name, json!({}))));
    let oldest = sending_key(agent, "tx-0").unwrap();
    // The provider has room for eight keys at first.
    (0..9).for_each(|_| agent.rekey("default"));
    let direct = sending_key(agent, "tx-9").unwrap();

    // BSL leaves the CRC on a target, which Hardy refuses.
    let sent = with_change(&agent.protect(TEXT), block_type::PAYLOAD, |_| ());
    let newest = key("rx-9", json!({})).unwrap();
    let newest = KeySet::new(vec![newest]);
    let parsed = ParsedBundle::parse_with_keys(&sent, &newest).unwrap();
    let opened = parsed.bundle.block_data(1, &sent, &newest).unwrap();
    assert_eq!(opened.as_ref(), TEXT);

    let plain = agent.bundle((2, 1), TEXT);
    let parsed = ParsedBundle::parse_with_keys(&plain, &KeySet::EMPTY).unwrap();
    let encrypt = |key: &Key, include_primary_block| {
        let context = Context::AES_GCM(ScopeFlags {
            include_primary_block,
            ..ScopeFlags::default()
        });
        let encryptor = Encryptor::new(&parsed.bundle, &plain);
        let encryptor = encryptor.encrypt_block(1, context, "ipn:2.0".parse().unwrap(), key);
        with_tag_as_result(&encryptor.ok().unwrap().rebuild().unwrap())
    };
    assert_eq!(agent.deliver(&encrypt(&direct, false)), FAILED, "scope 6");

    let whole = encrypt(&direct, true);
    let short_tag = with_change(&whole, block_type::BCB, |data| {
        let head = data.len() - 17;
        assert_eq!(std::mem::replace(&mut data[head], 0x41), 0x50);
        data.truncate(head + 2);
    });
    assert_eq!(agent.deliver(&short_tag), FAILED);
    assert_bsl_opens(agent, &whole, TEXT);
    assert_bsl_opens(agent, &encrypt(&oldest, true), TEXT);

    let wrapping = json!({ "alg": "A256KW", "key_ops": ["encrypt", "wrapKey"] });
    let wrapped = encrypt(&key("tx-9", wrapping).unwrap(), true);
    assert!(wrapped.len() > whole.len() + 40);
    assert_bsl_opens(agent, &wrapped, TEXT);
    assert_eq!(agent.deliver(&wrapped), FAILED, "a replay");
}
