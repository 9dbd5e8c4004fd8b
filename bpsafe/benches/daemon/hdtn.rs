//! HDTN as a reference. `BPSAFE_HDTN` names its program `hdtn-one-process`, which listens on every
//! address, so run this in a network namespace of its own.

#[path = "../../tests/cli/relays/hdtn_settings.rs"]
mod settings;

use std::ffi::OsString;
use std::fs;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::daemons::{Process, free_address};
use crate::load::{Load, address, arrives_encrypted, socket};
use crate::measure::Case;

pub(crate) fn program() -> Option<OsString> {
    std::env::var_os("BPSAFE_HDTN")
}

pub(crate) fn relay(load: Load) -> Case {
    start(load, None)
}

/// It adds the BCB that a gateway adds by default.
pub(crate) fn encrypting_relay(load: Load) -> Case {
    let parameters = json!({
        "aesVariant": 256, "ivSizeBytes": 12, "keyFile": "key", "securityBlockCrc": 0, "scopeFlags": 7,
    });
    let parameters = parameters.as_object().unwrap().iter();
    let parameters = parameters.map(|(name, value)| json!({ "paramName": name, "value": value }));
    let rule = json!({
        "description": "", "securityPolicyRuleId": 1, "securityRole": "source",
        "securitySource": "ipn:*.*", "bundleSource": ["ipn:1.1"], "bundleFinalDestination": ["ipn:2.1"],
        "securityTargetBlockTypes": [1], "securityService": "confidentiality",
        "securityContext": "aesGcm", "securityContextParams": parameters.collect::<Vec<_>>(),
        "securityFailureEventSetReference": "none",
    });
    let events = json!({ "name": "none", "description": "", "securityOperationEvents": [] });
    let policy = json!({
        "bpsecConfigName": "bcb", "policyRules": [rule], "securityFailureEventSets": [events],
    });
    start(load, Some(policy))
}

fn start(load: Load, policy: Option<Value>) -> Case {
    let (entry, sink) = (free_address(), socket());
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let outduct = settings::udp_outduct(2, address(&sink).port());
    let config = settings::settings(settings::udp_induct(entry.port()), vec![outduct]);
    let files = [
        ("hdtn-config", config),
        ("contact-plan", settings::contact_plan()),
    ];
    let (mut hdtn, encrypts) = (Command::new(program().unwrap()), policy.is_some());
    for (name, json) in files
        .into_iter()
        .chain(policy.map(|it| ("bpsec-config", it)))
    {
        let path = folder.path().join(format!("{name}.json"));
        fs::write(&path, json.to_string()).unwrap();
        hdtn.arg(format!("--{name}-file")).arg(path);
    }
    fs::write(folder.path().join("key"), "5a".repeat(32)).unwrap();
    let hdtn = Process::start(hdtn.current_dir(&folder).stdout(Stdio::null()));
    assert_eq!(arrives_encrypted(entry, &sink), encrypts);
    load.through(entry, sink, (hdtn, folder))
}
