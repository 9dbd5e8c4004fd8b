//! The settings of key export.

use std::path::Path;

use bp_safe_adapter::{ExportFormat, Options};

use crate::program;
use crate::source::{ConfigError, Source};
use crate::table::{Result, Table, Value};

const FORMATS: [ExportFormat; 4] = [
    ExportFormat::Jwk,
    ExportFormat::JwkNamed,
    ExportFormat::Cose,
    ExportFormat::Raw,
];

pub(crate) fn read(
    root: Table<'_>,
    source: &Source,
    options: &mut Options,
    warnings: &mut Vec<ConfigError>,
) -> Result<()> {
    options.export = root.read("export", Value::path)?;
    let Some(path) = &options.export else {
        let keys = ["export_format", "export_group", "export_hook"];
        return match keys.into_iter().find_map(|key| root.get(key)) {
            Some(value) => Err(value.error("nothing is exported; add export = \"FILE\"")),
            None => Ok(()),
        };
    };
    if let Some(folder) = path.parent().filter(|it| !Path::new(".").join(it).is_dir()) {
        let warning = format!("the daemon needs the folder {}; make it", folder.display());
        warnings.push(root.error_at("export", warning));
    }
    root.set("export_format", &mut options.export_format, |value| {
        value.choice(&FORMATS.map(|format| (format.label(), format)))
    })?;
    options.export_group = root.read("export_group", |value| value.with(group))?;
    options.export_hook = root.read("export_hook", |value| {
        program::read(value, source, warnings)
    })?;
    Ok(())
}

/// The id of a group, from its name or its number.
fn group(text: &str) -> std::result::Result<u32, String> {
    // To `chown`, the highest number means no change.
    if let Some(id) = text.parse().ok().filter(|id| *id != u32::MAX) {
        return Ok(id);
    }
    #[cfg(unix)]
    if let Ok(Some(group)) = nix::unistd::Group::from_name(text) {
        return Ok(group.gid.as_raw());
    }
    Err(format!(
        "there is no group {text:.64?}; give a group's name or number"
    ))
}
