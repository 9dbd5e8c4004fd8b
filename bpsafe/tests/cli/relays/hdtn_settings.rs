//! HDTN's settings as node `ipn:9.0`, for the tests and for `cargo bench --bench daemon`.

use serde_json::{Value, json};

/// HDTN has no defaults.
pub(crate) fn settings(induct: Value, outducts: Vec<Value>) -> Value {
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

pub(crate) fn contact_plan() -> Value {
    let contact = |(index, (from, to)): (u32, (u32, u32))| {
        json!({
            "contact": index, "source": from, "dest": to,
            "startTime": 0, "endTime": 3_600, "rateBitsPerSec": 0, "owlt": 0,
        })
    };
    let links = (0..).zip([(9, 1), (9, 2), (1, 9), (2, 9)]);
    json!({ "contacts": links.map(contact).collect::<Vec<_>>() })
}

pub(crate) fn udp_induct(port: u16) -> Value {
    json!({
        "name": "in", "convergenceLayer": "udp", "boundPort": port,
        "numRxCircularBufferElements": 256, "numRxCircularBufferBytesPerElement": 65_535,
    })
}

pub(crate) fn udp_outduct(node: u32, port: u16) -> Value {
    json!({
        "name": format!("to {node}"), "convergenceLayer": "udp", "nextHopNodeId": node,
        "remoteHostname": "127.0.0.1", "remotePort": port,
        "maxNumberOfBundlesInPipeline": 256, "maxSumOfBundleBytesInPipeline": 16 << 20,
    })
}
