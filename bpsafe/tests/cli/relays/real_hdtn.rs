//! HDTN as the relay. `BPSAFE_HDTN` names its program `hdtn-one-process`.

use std::{env, fs};

use serde_json::Value;

use super::hdtn_settings::{contact_plan, settings, udp_induct, udp_outduct};
use super::{SMALL, cross, nodes};
use crate::harness::{Node, isolated, sh, wait_until};

const PORT: u16 = 4556;

/// Starts HDTN, which ends with the test's namespaces, and waits until its induct listens.
pub(crate) fn start_hdtn(induct: Value, outducts: Vec<Value>) {
    assert!(env::var_os("BPSAFE_HDTN").is_some(), "set BPSAFE_HDTN");
    let port = induct["boundPort"].clone();
    fs::write("/run/hdtn.json", settings(induct, outducts).to_string()).unwrap();
    fs::write("/run/contacts.json", contact_plan().to_string()).unwrap();
    sh("cd /run
        \"$BPSAFE_HDTN\" --hdtn-config-file=hdtn.json \
            --contact-plan-file=/run/contacts.json >hdtn.log 2>&1 &");
    wait_until("HDTN listens", || {
        let log = fs::read_to_string("/run/hdtn.log").unwrap_or_default();
        assert!(!log.contains("error"), "{log}");
        !sh(&format!("ss -Htuln sport {port}")).is_empty()
    });
}

#[test]
#[ignore = "needs HDTN in BPSAFE_HDTN, and namespaces"]
fn payloads_of_one_datagram_cross_hdtn() {
    isolated(|| {
        let nodes = nodes();
        let outduct = |(n, node): (u32, &Node)| udp_outduct(n, node.address.port());
        start_hdtn(udp_induct(PORT), (1..).zip(&nodes).map(outduct).collect());
        cross(nodes, ([127, 0, 0, 1], PORT).into(), &SMALL);
    });
}
