//! `artifact sign`, `pack` and `get`.

use std::path::Path;
use std::{env, fs};

use super::{Answer, Fleet, Mirror};
use crate::harness::{BINARY, Node, Output, bpsafe, payload, program};
use crate::manual::{code_blocks, page};

fn artifact(folder: impl AsRef<Path>, args: &str) -> Output {
    bpsafe(["artifact"].into_iter().chain(args.split(' ')))
        .dir(folder)
        .run()
}

#[track_caller]
fn assert_refused(output: Output, cause: &str) {
    assert!(output.exits(1, cause).bytes.is_empty());
}

#[test]
fn a_signed_response_is_given_out_only_if_it_verifies() {
    let (fleet, mirror, body) = (Fleet::new(), Mirror::new(), payload(100_000));
    fs::write(fleet.path("file"), &body).unwrap();
    let get = |key: &str| artifact(&fleet.scratch, &format!("get {} --key {key}", mirror.url));
    let other = "ed25519-JrQLj5P/89iXES9+vFgrIy29clF9CC/oPPsw3c5D0bs=";
    for (profile, field) in [
        ("", "Unencoded-Digest: "),
        (" --profile 2024", "Identity-Digest: "),
    ] {
        let sign = format!("sign file --key ca/roster.key{profile}");
        let headers = artifact(&fleet.scratch, &sign).ok().stdout;
        assert!(headers.starts_with(field), "{headers}");
        mirror.serve(Answer::ok(&headers, &body));
        assert!(get(&fleet.key).ok().bytes == body);
        assert_refused(get(other), "another key");
        mirror.serve(Answer::ok(&headers, &body[1..]));
        assert_refused(get(&fleet.key), "signed digest");
    }
}

#[test]
fn an_exchange_is_given_out_only_if_all_of_it_verifies_in_time() {
    let (fleet, mirror, body) = (Fleet::new(), Mirror::new(), payload(100_000));
    fs::write(fleet.path("file"), &body).unwrap();
    let pack = |rest| {
        artifact(
            &fleet.scratch,
            &format!("pack file --key ca/roster.key {rest}"),
        )
    };
    let get = |what: &str| artifact(&fleet.scratch, &format!("get {what} --key {}", fleet.key));
    pack("--url /relative --out a.sxg").exits(2, "absolute");
    pack("--url https://a.example/ --out ca/roster.key").exits(2, "input");
    pack("--url https://a.example/ --out a.sxg").ok();
    assert!(get("a.sxg").ok().bytes == body);
    assert_refused(get("a.sxg --at 2999-01-01"), "expired at");
    assert_refused(get("a.sxg --at 1556000000"), "not valid until");
    assert_refused(get("file"), "not a signed exchange");

    // The server adds another file's headers to all that it serves.
    let (mut file, headers) = (
        fs::read(fleet.path("a.sxg")).unwrap(),
        fleet.publish().headers,
    );
    mirror.serve(Answer::ok(&headers, &file));
    assert!(get(&mirror.url).ok().bytes == body);
    *file.last_mut().unwrap() ^= 1;
    mirror.serve(Answer::ok("", &file));
    assert_refused(get(&mirror.url), "signed digest");
}

#[test]
fn a_p256_key_signs_with_its_certificate() {
    let (signer, other) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    fs::copy(other.path("node.crt"), signer.path("other.crt")).unwrap();
    let run = |args: &str| artifact(&signer.dir, args);
    let pack = "pack other.crt --key node.key --url https://a.example/ --out a.sxg";
    run("sign other.crt --key node.key").exits(1, "Ed25519");
    run(pack).exits(1, "--chain");
    run(&format!("{pack} --chain other.crt")).exits(1, "another key");
    run(&format!("{pack} --chain node.crt")).ok();
    let payload = run("get a.sxg --chain node.crt").ok().bytes;
    assert_eq!(payload, fs::read(other.path("node.crt")).unwrap());
    assert_refused(run("get a.sxg --chain other.crt"), "another key");
    run("get a.sxg").exits(2, "--key");
}

#[test]
#[ignore = "needs BPSAFE_PUBLIC_VECTORS"]
fn the_published_exchanges_are_read() {
    let folder = Path::new(&env::var_os("BPSAFE_PUBLIC_VECTORS").unwrap()).join("sxg");
    for get in [
        "get standalone.sxg --chain ecdsap256_nosct.cbor",
        "get preloading.sxg --chain ecdsap256.pem",
        "get standalone-2019.sxg --chain chain-2019.cbor",
    ] {
        let page = artifact(&folder, &format!("{get} --at 2019-04-23T06:00:00Z"));
        assert!(page.ok().stdout.ends_with("<p>Hello, world!</p>\n"));
        assert_refused(artifact(&folder, get), "expired at 2019-04-29T19:30:00");
    }
}

#[test]
#[ignore = "needs openssl"]
fn the_manuals_commands_work() {
    let (scratch, page) = (tempfile::tempdir().unwrap(), page("artifacts.md"));
    let commands = code_blocks(&page, "sh").concat();
    let script = format!("bpsafe() {{ \"$BINARY\" \"$@\"; }}\n{commands}");
    let shell = program("sh", ["-ec", &script]).env("BINARY", BINARY);
    let output = shell.dir(&scratch).run().ok().stdout;
    assert!(output.ends_with("console.log(\"Hello\")\n"), "{output}");
}
