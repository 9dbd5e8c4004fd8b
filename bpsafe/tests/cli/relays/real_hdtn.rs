//! HDTN as the relay. `BPSAFE_HDTN` names its program `hdtn-one-process`.

use std::{env, fs};

use serde_json::{Value, json};

use super::{SMALL, cross, nodes};
use crate::harness::{Node, isolated, sh, wait_until};

const PORT: u16 = 4556;

/// The settings of node `ipn:9.0`. HDTN has no defaults.
fn settings(induct: Value, outducts: Vec<Value>) -> Value {
    let storage = json!({
        "storageImplementation": "stdio_multi_threaded", "storageDeletionPolicy": "never",
        "totalStorageCapacityBytes": 64 << 20,
        "tryToRestoreFromDisk": false, "autoDeleteFilesOnExit": true,
        "storageDiskConfigVector": [{ "name": "disk", "storeFilePath": "bundles" }],
    });
    json!({
        "hdtnConfigName": "relay", "userInterfaceOn": false,
        "myNodeId": 9, "mySchemeName": "ipn", "myCustodialSsp": "9.0",
        "myCustodialServiceId": 0, "myBpEchoServiceId": 7, "myRouterServiceId": 8,
        "isAcsAware": false, "acsMaxFillsPerAcsPacket": 10, "acsSendPeriodMilliseconds": 5_000,
        "retransmitBundleAfterNoCustodySignalMilliseconds": 60_000,
        "maxBundleSizeBytes": 2 << 20, "maxLtpReceiveUdpPacketSizeBytes": 65_535,
        "fragmentBundlesLargerThanBytes": 0, "enforceBundlePriority": false,
        "maxIngressBundleWaitOnEgressMilliseconds": 5_000,
        "bufferRxToStorageOnLinkUpSaturation": false, "neighborDepletedStorageDelaySeconds": 0,
        "zmqBoundRouterPubSubPortPath": 7001, "zmqBoundTelemApiPortPath": 7002,
        "inductsConfig": { "inductConfigName": "in", "inductVector": [induct] },
        "outductsConfig": { "outductConfigName": "out", "outductVector": outducts },
        "storageConfig": storage,
    })
}

fn contact_plan() -> Value {
    let contact = |(index, (from, to)): (u32, (u32, u32))| {
        json!({
            "contact": index, "source": from, "dest": to,
            "startTime": 0, "endTime": 3_600, "rateBitsPerSec": 0, "owlt": 0,
        })
    };
    let links = (0..).zip([(9, 1), (9, 2), (1, 9), (2, 9)]);
    json!({ "contacts": links.map(contact).collect::<Vec<_>>() })
}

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
        let outduct = |(n, node): (u32, &Node)| {
            json!({
                "name": node.id, "convergenceLayer": "udp", "nextHopNodeId": n,
                "remoteHostname": "127.0.0.1", "remotePort": node.address.port(),
                "maxNumberOfBundlesInPipeline": 64, "maxSumOfBundleBytesInPipeline": 8 << 20,
            })
        };
        let outducts: Vec<_> = (1..).zip(&nodes).map(outduct).collect();
        let induct = json!({
            "name": "in", "convergenceLayer": "udp", "boundPort": PORT,
            "numRxCircularBufferElements": 64, "numRxCircularBufferBytesPerElement": 65_535,
        });
        start_hdtn(induct, outducts);
        cross(nodes, ([127, 0, 0, 1], PORT).into(), &SMALL);
    });
}
