//! HDTN behind a gateway, over TCPCLv4. `BPSAFE_HDTN` names its program `hdtn-one-process`.

use serde_json::json;

use super::{Agent, Capture, Site, connect, rekey, secret};
use crate::harness::{Node, isolated, wait_until};
use crate::relays::real_hdtn::start_hdtn;

#[test]
#[ignore = "needs HDTN in BPSAFE_HDTN, and namespaces"]
fn its_echo_service_answers_through_a_gateway() {
    isolated(|| {
        let (mut site, mut peer) = (Site::new(9, "tcpcl"), Node::new("ipn:2.0"));
        let capture = Capture::between(&site.gateway, &peer);
        site.gateway.append("rate = '2 MB/s'");
        peer.append("rate = '2 MB/s'");
        connect(&mut site.gateway, &mut peer, 1);
        let induct = json!({
            "name": "in", "convergenceLayer": "tcpcl_v4", "boundPort": site.agent.port(),
            "numRxCircularBufferElements": 64, "numRxCircularBufferBytesPerElement": 20_000,
            "keepAliveIntervalSeconds": 15, "tcpclV4MyMaxRxSegmentSizeBytes": 200_000,
            "tlsIsRequired": false, "certificatePemFile": "", "privateKeyPemFile": "",
            "diffieHellmanParametersPemFile": "",
        });
        let outduct = json!({
            "name": "out", "convergenceLayer": "tcpcl_v4", "nextHopNodeId": 2,
            "remoteHostname": site.listen.ip(), "remotePort": site.listen.port(),
            "maxNumberOfBundlesInPipeline": 64, "maxSumOfBundleBytesInPipeline": 8 << 20,
            "keepAliveIntervalSeconds": 15, "tcpclV4MyMaxRxSegmentSizeBytes": 200_000,
            "tcpclAllowOpportunisticReceiveBundles": false, "tryUseTls": false,
            "tlsIsRequired": false, "useTlsVersion1_3": false,
            "doX509CertificateVerification": false, "verifySubjectAltNameInX509Certificate": false,
            "certificationAuthorityPemFileForVerification": "",
        });
        start_hdtn(induct, vec![outduct]);
        wait_until("HDTN answers", || {
            site.gateway.status()["agent"]["failure"].is_null()
        });
        let echo = || {
            for size in [20, 60_000, 1 << 20] {
                Agent::send(&peer, 9, &secret(size));
                assert!(peer.receive() == secret(size));
            }
        };
        echo();
        rekey(&site.gateway, &peer);
        echo();
        site.gateway.stop();
        site.gateway.start();
        echo();
        capture.assert_is_encrypted();
    });
}
