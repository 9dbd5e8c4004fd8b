use std::{error::Error, path::Path, time::Duration};

use bp_safe_adapter::{MemoryStore, Node, os_rng};
use bp_safe_core::Now;

pub fn open(path: &Path) -> Result<Node, Box<dyn Error>> {
    let loaded = bp_safe_config::load(path)?;
    for warning in loaded.warnings() {
        eprintln!("warning: {warning}");
    }
    let (config, options) = (loaded.settings.safe, loaded.settings.options);
    let now = Now::new(Duration::ZERO, options.clock.read());
    let store = MemoryStore::default();
    Ok(Node::open(config, store, options, os_rng(), now)?)
}
