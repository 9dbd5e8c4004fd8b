//! Runs a test in namespaces of its own, which vanish with it.

use std::process::{self, Command};
use std::{env, thread};

use super::program;

/// Set for the run of a test that happens inside the namespaces.
const ISOLATED: &str = "BPSAFE_TEST_ISOLATED";

/// Hides the machine's shared memory, its name services and their sockets. Names come from files
/// that the test may rewrite, and from a server on loopback if the test runs one.
const PRIVATE_FILES: &str = r#"
    files=$(realpath /etc/hosts /etc/resolv.conf /etc/nsswitch.conf)
    mount -n -t tmpfs none /run
    mount -n -t tmpfs none /dev/shm
    for file in $files; do
        own=/run/etc/$(basename "$file")
        install -D /dev/null "$own"
        case $file in /run/*) install -D /dev/null "$file";; esac
        mount -n --bind "$own" "$file"
    done
    echo 'hosts: files dns' > /etc/nsswitch.conf
    echo '127.0.0.1 localhost' > /etc/hosts
    echo 'nameserver 127.0.0.1' > /etc/resolv.conf
    hostname localhost
    ip link set lo up
"#;

/// Runs `body` as the root of a machine that has only loopback and no other processes.
///
/// The calling test is started again under `unshare`, so this must be all that it does.
pub(crate) fn isolated(body: impl FnOnce()) {
    if env::var_os(ISOLATED).is_some() && process::id() == 1 {
        assert_eq!(sh("ip -brief link show up"), "", "the network is not new");
        sh(PRIVATE_FILES);
        return body();
    }
    let test = thread::current().name().unwrap().to_owned();
    // No deadline is needed here, since every wait inside has one.
    let run = Command::new("unshare")
        .args(["--map-root-user", "--net", "--ipc", "--uts", "--mount"])
        .args(["--pid", "--mount-proc", "--kill-child"])
        .arg(env::current_exe().unwrap())
        .args(["--include-ignored", "--exact", &test])
        .env(ISOLATED, "1")
        .env("TMPDIR", "/run")
        .output()
        .expect("cannot run unshare");
    let [stdout, stderr] = [&run.stdout, &run.stderr].map(|text| String::from_utf8_lossy(text));
    let passed = run.status.success() && stdout.contains(" 1 passed");
    assert!(passed, "{stderr}{stdout}");
}

/// Runs a shell script that must succeed in every line, and returns its output.
#[track_caller]
pub(crate) fn sh(script: &str) -> String {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin\n{script}");
    program("sh", ["-ec", &script]).run().ok().stdout
}
