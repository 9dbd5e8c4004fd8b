//! A command that the daemon runs: a list of a program and its arguments.

use std::env;
use std::path::{self, Path};

use bp_safe_adapter::Program;

use crate::source::{ConfigError, Source};
use crate::table::{Result, Value};

/// It runs in the config's folder. A program that is missing may yet be installed, so that is
/// only a warning.
pub(crate) fn read(
    value: Value<'_>,
    source: &Source,
    warnings: &mut Vec<ConfigError>,
) -> Result<Program> {
    let words = value.items();
    let Some((&first, args)) = words.split_first() else {
        return Err(value.error("name a program, as in [\"PROGRAM\", \"ARGUMENT\"]"));
    };
    let word = |word: Value<'_>| match word.verbatim()? {
        text if text.contains('\0') => Err(word.error("a command cannot hold a NUL character")),
        text => Ok(text),
    };
    let absolute = |path: &Path| path::absolute(path).map_err(|error| value.error(error));
    let (name, file) = (word(first)?, first.path()?);
    let name = name.trim();
    let (mut program, exists) = if name.contains('/') {
        (Program::new(absolute(&file)?), file.is_file())
    } else {
        let folders = env::var_os("PATH").unwrap_or_default();
        let exists = env::split_paths(&folders).any(|folder| folder.join(name).is_file());
        (Program::new(name), exists)
    };
    if !exists {
        let advice = if name.contains(' ') {
            "no shell reads it, so write [\"PROGRAM\", \"ARGUMENT\"]"
        } else if file.is_file() {
            "start it with ./ for the file beside this config"
        } else {
            "install it, or give its whole path"
        };
        warnings.push(first.error(format_args!("there is no program {name:?}; {advice}")));
    }
    for arg in args {
        program.args.push(word(*arg)?.into());
    }
    program.directory = Some(absolute(&source.resolve("."))?);
    Ok(program)
}
