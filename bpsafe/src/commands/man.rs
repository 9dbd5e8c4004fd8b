//! Makes the pages in `man/` from the commands' definitions. As a test, it adds nothing to a build.

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs};

use clap::{Command, CommandFactory};
use clap_mangen::Man;

const ENDING: &str = ".SH EXIT STATUS
0 when the command is done, 1 when it failed, and 2 for bad usage or a bad config.
.SH SEE ALSO
";

/// Adds the pages of `command` and its subcommands, by the names of their files.
fn add(pages: &mut BTreeMap<String, Vec<u8>>, command: &mut Command, see_also: &str) {
    // The usual synopsis leaves out the options' values, and this one has them.
    let usage = command.render_usage().to_string().replace("Usage: ", "");
    let man = Man::new(command.clone().override_usage(usage));
    let man = man.source("bpsafe").date("\"\"").manual("BP SAFE");
    let mut page = Vec::new();
    man.render(&mut page).unwrap();
    page.extend(format!("{ENDING}{see_also}\n").bytes());
    pages.insert(man.get_filename(), page);
    for subcommand in command.get_subcommands_mut() {
        add(pages, subcommand, ".BR bpsafe (1)");
    }
}

#[test]
fn the_man_pages_match_the_commands() {
    let mut cli = super::Cli::command().disable_help_subcommand(true);
    cli.build();
    let mut pages = BTreeMap::new();
    add(
        &mut pages,
        &mut cli,
        "The manual in the source's docs folder, where config.md describes bpsafe.toml.",
    );

    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("man");
    for (name, page) in &pages {
        if env::var_os("BPSAFE_WRITE_MAN").is_some() {
            fs::write(folder.join(name), page).unwrap();
        }
        let is_current = fs::read(folder.join(name)).is_ok_and(|kept| kept == *page);
        assert!(is_current, "to renew {name}, run with BPSAFE_WRITE_MAN=1");
    }
    let kept = fs::read_dir(folder).unwrap().count();
    assert_eq!(kept, pages.len(), "man/ has a page of no command");
}
