//! Enrolment through nginx over TLS. The test has a loopback interface to itself, and so its ports.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use super::{Ca, blank, three_nodes_enrol_and_talk};
use crate::harness::{binary, isolated, program, sh, wait_until};
use crate::manual::{code_blocks, page};

const CERTIFICATES: &str = "
    new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc'
    $new -subj /CN=root -keyout root.key -out root.crt
    $new -subj /CN=store -keyout store.key -out store.crt -CA root.crt -CAkey root.key \
        -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";

const FAULTS: &str = "
    location /moved/ { return 307 https://127.0.0.1/enrol/followed; }
    location /closed/ { }
    location /busy/ { return 503; }";

/// Starts nginx with the manual's `server` block. It ends with the test's namespaces.
fn start_nginx(ca: &Ca) {
    let dir = ca.scratch.path().display();
    sh(&format!("cd {dir}\n{CERTIFICATES}\nmkdir www"));
    let server = code_blocks(&page("enrolment.md"), "nginx")[0]
        .replace(
            "listen 443 ssl;",
            &format!("listen 127.0.0.1:443 ssl;{FAULTS}"),
        )
        .replace("192.0.2.0/24", "127.0.0.1")
        .replace("/etc/nginx/", "")
        .replace("/srv/bpsafe", "www");
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = folders
        .map(|name| format!("{name}_temp_path temp;"))
        .concat();
    let config = format!(
        "user root; master_process off; daemon off; pid nginx.pid; events {{ }}
         http {{ access_log access.log; {folders} {server} }}"
    );
    fs::write(ca.path("nginx.conf"), config).unwrap();
    let script = format!("PATH=$PATH:/usr/sbin exec nginx -p {dir}/ -c nginx.conf -e error.log");
    #[allow(clippy::zombie_processes)]
    let mut nginx = Command::new("sh").args(["-c", &script]).spawn().unwrap();
    wait_until("nginx listens", || {
        assert_eq!(nginx.try_wait().unwrap(), None);
        TcpStream::connect("127.0.0.1:443").is_ok()
    });
}

#[test]
#[ignore = "needs nginx, openssl, faketime and namespaces"]
fn three_nodes_enrol_at_once_through_nginx() {
    isolated(|| {
        let mut ca = Ca::new();
        start_nginx(&ca);
        ca.repository = "https://127.0.0.1/enrol/".into();
        let roots = ["--repository-ca", "root.crt"];
        three_nodes_enrol_and_talk(&ca, &roots);

        let files = || {
            sh(&format!("find {} -type f", ca.path("www").display()))
                .lines()
                .count()
        };
        assert_eq!(files(), 3 * 13);
        let later = ["-f", "+49h", &binary(), "ca", "serve", "ca", "--once"];
        let serve = program("faketime", [&later[..], &roots].concat());
        serve.dir(&ca.scratch).run().ok();
        assert_eq!(files(), 0);
    });
}

#[test]
#[ignore = "needs nginx, openssl and namespaces"]
fn each_fault_of_a_server_is_named_and_none_spends_the_invitation() {
    isolated(|| {
        let (mut ca, node) = (Ca::new(), blank("ipn:1.0"));
        start_nginx(&ca);
        ca.repository = "https://127.0.0.1/enrol".into();
        let invitation = ca.invite(&node, &[]);
        ca.enrol(&node, &invitation, &[])
            .run()
            .exits(1, "private root");
        ca.command(&["serve", "--once"])
            .run()
            .exits(1, "private root");
        for (url, request, message) in [
            ("localhost/enrol", "HEAD", "not valid for name"),
            ("127.0.0.1/moved", "HEAD", "redirects are not followed"),
            ("127.0.0.1/closed", "PUT", "405"),
            ("127.0.0.1/busy", "HEAD", "503"),
            ("127.0.0.1:444", "HEAD", "refused"),
        ] {
            let url = format!("https://{url}");
            let args = [
                "--repository-ca",
                "root.crt",
                "--repository",
                &url,
                "--timeout",
                "0",
            ];
            let error = ca
                .enrol(&node, &invitation, &args)
                .run()
                .exits(1, message)
                .stderr;
            assert!(error.contains(&format!("{request} {url}/")), "{error}");
        }
        assert!(
            !fs::read_to_string(ca.path("access.log"))
                .unwrap()
                .contains("followed")
        );

        // The node has the root among the system's, and the CA reads the server's folder.
        std::thread::scope(|scope| {
            let enrol = ca
                .enrol(&node, &invitation, &[])
                .env("SSL_CERT_FILE", "root.crt");
            scope.spawn(|| enrol.run().ok());
            ca.command(&["serve", "--once", "--repository", "www/enrol"])
                .run()
                .ok();
        });

        // An invitation can bring the root to both sides. The key in that file stays behind.
        sh(&format!(
            "cd {}; cat root.key root.crt > both.pem",
            ca.scratch.path().display()
        ));
        ca.enrolled("ipn:2.0", &["--repository-ca", "both.pem"]);
        sh(&format!(
            "! grep -q PRIVATE {}",
            ca.path("invitation-*").display()
        ));
        assert_eq!(ca.states(), ["ipn:1.0 valid", "ipn:2.0 valid"]);
    });
}
