//! Stands in for this folder's other files in a build without the feature `fleet`.

use std::path::Path;

use bp_safe_config::Loaded;
/// It refuses a config with a `[roster]`, so nothing else here has anything to do.
pub(crate) use bp_safe_config::load;

use super::Daemon;
use crate::control::roster::Report;
use crate::failure::Outcome;

pub(super) struct Follower;

pub(super) enum Config {}

impl Follower {
    pub(super) fn new(_: &Path) -> Self {
        Self
    }

    pub(super) fn add_to(&self, _: &mut Loaded) -> Outcome<Option<Config>> {
        Ok(None)
    }

    pub(super) fn follow(&self, _: Option<Config>) {}

    pub(super) fn report(&self) -> Option<Report> {
        None
    }
}

pub(super) async fn run(_: &Daemon) {
    std::future::pending().await
}
