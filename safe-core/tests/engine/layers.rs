//! Imports run one way, in the order that `docs/architecture.md` gives.

use std::fs;
use std::path::{Path, PathBuf};

/// A module may name only those after it.
const LAYERS: &str = "fuzzing replay sim engine store peer activity sa context agenda status \
                      event error config pki codec schedule wire calendar time digest";
/// The first three drive the engine as a host does, and so may name what the crate exports.
const HOSTS: usize = 3;

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|e| e.unwrap().path());
    let expand = |path: PathBuf| match path.is_dir() {
        true => sources(&path),
        false => vec![path],
    };
    paths.flat_map(expand).collect()
}

/// The lines of `text`, the source of `module`, that name something above it.
fn upward<'a>(module: &[&str], text: &'a str) -> Vec<&'a str> {
    let rank = |name: &str| LAYERS.split_whitespace().position(|layer| layer == name);
    let own = rank(module[0]).unwrap_or_else(|| panic!("{} has no layer", module[0]));
    let is_above = |path: &str| {
        let name = path
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .next();
        name.and_then(rank).map_or(own >= HOSTS, |rank| rank < own)
    };
    let mut depth = module.len();
    let runs_upwards = |line: &&str| {
        if !line.starts_with(' ') && !line.is_empty() {
            depth = module.len() + usize::from(line.contains("mod ") && line.ends_with('{'));
        }
        let code = line.split("//").next().unwrap();
        let mut paths = code.split("crate::").skip(1);
        paths.any(is_above) || code.contains(&"super::".repeat(depth))
    };
    text.lines().filter(runs_upwards).collect()
}

#[test]
fn no_import_runs_upwards() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = sources(&root);
    assert!(files.len() > LAYERS.split_whitespace().count());
    for path in files {
        let name = path.strip_prefix(&root).unwrap().with_extension("");
        let parts = name.iter().map(|part| part.to_str().unwrap());
        let module: Vec<_> = parts.filter(|part| *part != "mod").collect();
        if module != ["lib"] {
            let text = fs::read_to_string(&path).unwrap();
            assert_eq!(upward(&module, &text), [""; 0], "in {}", path.display());
        }
    }
}

#[test]
fn every_way_of_naming_a_higher_module_is_found() {
    for line in [
        "use crate::peer::State;",
        "use crate::{peer, time};",
        "use crate::Engine;",
        "    let state = crate::peer::State::default();",
        "use super::super::peer::State;",
    ] {
        assert_eq!(upward(&["sa", "table"], line), [line]);
    }
    let allowed = "use super::Primary;\nuse crate::wire::Pdu; // see crate::Engine";
    assert!(upward(&["sa", "table"], allowed).is_empty());
}
