//! The demo, and the documentation's commands as they are written.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;

use crate::harness::{BINARY, Node, bpsafe, program};

#[test]
fn the_demo_tells_the_whole_story_and_leaves_nothing_behind() {
    let scratch = tempfile::tempdir().unwrap();
    let demo = bpsafe(["demo"])
        .dir(&scratch)
        .env("TMPDIR", scratch.path())
        .run()
        .ok()
        .stdout;
    let mut rest = demo.as_str();
    for next in [
        "IA step 0",
        "PDU 5",
        "primary SA",
        "bcb-aes256gcm, generation 0",
        "payload encrypted",
        "receives \"Hello from A\"",
        "receives \"Hello from B\"",
        "SR#",
        "generation 1",
        "receives \"Old key, slow road\"",
        "ST#",
        "holds no SA",
    ] {
        rest = rest
            .split_once(next)
            .unwrap_or_else(|| panic!("no {next:?} in:\n{demo}"))
            .1;
    }
    assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
}

pub(crate) fn page(name: &str) -> String {
    fs::read_to_string(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/cli/docs")
            .join(name),
    )
    .unwrap()
}

pub(crate) fn code_blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let blocks = page.split("```").skip(1).step_by(2);
    blocks
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

/// The tutorial's two hosts are two ports on loopback here, and share a working directory.
#[test]
fn the_tutorials_commands_work() {
    let sockets = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let [ground, rover] = sockets.map(|socket| socket.local_addr().unwrap().to_string());
    let commands = code_blocks(&page("tutorial.md"), "sh")
        .concat()
        .replace("192.0.2.1:4556", &ground)
        .replace("192.0.2.2:4556", &rover);
    assert!(!commands.contains("192.0.2."));

    // A reader sees a daemon come up before typing on, and stops it in the end.
    let reader = r#"
        set -eu
        daemons=
        trap 'kill $daemons; wait' EXIT
        started() {
            daemons="$daemons $!"
            until bpsafe status -c "$1" >/dev/null 2>&1; do kill -0 $!; sleep 0.05; done
        }
    "#;
    let typed = commands
        .lines()
        .map(|line| match line.strip_prefix("bpsafe run -c ") {
            Some(rest) => format!("{line}\nstarted {}\n", rest.split(' ').next().unwrap()),
            None => format!("{line}\n"),
        });
    let script = format!("{reader}{}", typed.collect::<String>());
    let path = format!(
        "{}:{}",
        Path::new(BINARY).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let scratch = tempfile::tempdir().unwrap();
    let output = program("sh", ["-c", &script])
        .dir(&scratch)
        .env("PATH", path)
        .run()
        .ok()
        .stdout;
    for expected in [
        "Hello, rover\n",
        "sa: default (active)",
        "sa: telemetry (active)",
        "22.5 C\n",
    ] {
        assert!(output.contains(expected), "no {expected:?} in:\n{output}");
    }
}

#[test]
fn the_reference_config_is_valid() {
    let (a, b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    a.add_peer(&b);
    a.edit(|_| code_blocks(&page("config.md"), "toml")[0].to_owned());
    assert!(
        a.command(&["check"])
            .run()
            .ok()
            .stdout
            .contains("sa: telemetry")
    );
}

#[test]
fn the_reference_names_every_key_command_option_and_counter() {
    let mut a = Node::new("ipn:1.0");
    a.start();
    let (config, cli) = (page("config.md"), page("cli.md"));
    for name in a.status()["counters"].as_object().unwrap().keys() {
        // A family of counters is listed by its prefix and its reasons.
        let mut endings = name
            .match_indices('_')
            .map(|(at, _)| &name[at + 1..])
            .chain([name.as_str()]);
        assert!(
            endings.any(|ending| cli.contains(&format!("`{ending}`"))),
            "counter {name}"
        );
    }
    for header in [
        "",
        "[[peer]]",
        "[[peer]]\nnode = \"ipn:2.0\"\ncert = \"peers/ipn-2.crt\"\n[[peer.sa]]",
        "[[route]]",
    ] {
        let node = Node::new("ipn:1.0");
        node.add_peer(&Node::new("ipn:2.0"));
        node.edit(|text| format!("{}{header}\nzzzzzz = 1\n", text.split("[[").next().unwrap()));
        let error = node
            .command(&["check"])
            .run()
            .exits(2, "the keys here are ")
            .stderr;
        for key in error
            .split_once("the keys here are ")
            .unwrap()
            .1
            .trim()
            .split(", ")
        {
            assert!(
                config.contains(&format!("`{key}`")) || config.contains(&format!("{key}]]`")),
                "key {key}"
            );
        }
    }
    let script = bpsafe(["completions", "fish"]).run().ok().stdout;
    let words: Vec<&str> = script.split_whitespace().collect();
    for pair in words.windows(2) {
        let name = match pair {
            ["-l", option] if option.starts_with(char::is_alphabetic) && *option != "cmd" => {
                format!("--{option}")
            }
            ["__fish_bpsafe_using_subcommand", command] => {
                command.trim_end_matches([';', '"']).to_owned()
            }
            _ => continue,
        };
        assert!(cli.contains(&name), "{name}");
    }
}
