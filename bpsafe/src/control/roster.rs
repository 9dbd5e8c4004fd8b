//! The roster's part of `status --json`. No field is ever renamed or removed.

use serde::{Deserialize, Serialize};

use super::report::LastFailure;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) key: String,
    /// That of the roster in force. It is null until one that `key` has signed arrives.
    pub(crate) serial: Option<u64>,
    pub(crate) published: Option<String>,
    /// The time since it was published, if this node knows the date.
    pub(crate) age_s: Option<f64>,
    pub(crate) source: Option<String>,
    /// The time since `source` last gave the roster in force.
    pub(crate) last_fetched_s: Option<f64>,
    /// What was wrong with the latest fetch, and with the latest bundle.
    pub(crate) source_failure: Option<LastFailure>,
    pub(crate) bundle_failure: Option<LastFailure>,
    /// How many fetches and bundles have failed in this run.
    pub(crate) failures: u64,
}
