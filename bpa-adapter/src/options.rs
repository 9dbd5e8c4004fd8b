//! A node's settings beyond those of the engine.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bp_safe_bpsec::DtnTime;
use bp_safe_crypto::CryptoRng;
use bp_safe_crypto::rand_core::UnwrapErr;

use crate::{ExportFormat, Program};

/// How a node treats bundles.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Lets bundles that no policy covers through, unprotected. Default false.
    pub allow_uncovered: bool,
    /// How much may wait.
    pub limits: Limits,
    /// Where a driver gets DTN time. A [`Node`](crate::Node) itself is told the time in each call.
    pub clock: Clock,
    /// The file or folder in which the keys of [exported](bp_safe_bpsec::Policy::exported) policies
    /// are kept, for an agent that runs BPSec itself. Default none.
    pub export: Option<PathBuf>,
    /// How they are written there. Default a JWK Set.
    pub export_format: ExportFormat,
    /// The id of a group that may read them. Default none.
    pub export_group: Option<u32>,
    /// Runs after each change of the export. A peer is not told that it may use a new key until
    /// this has succeeded. Default none.
    pub export_hook: Option<Program>,
    /// Lets a simulated node have exported policies, and write their keys to no file.
    pub(crate) exports_nowhere: bool,
}

/// The memory, in bytes, that waiting bundles may take. Each bundle counts 512 bytes more than its
/// size, and no one peer gets more than half of a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Bundles of local applications that are yet to leave. Past it new ones are refused. Default 1 GiB.
    pub outbound: usize,
    /// Bundles that wait to be forwarded. Past it new ones are refused. Default 512 MiB.
    pub transit: usize,
    /// Received bundles whose key has not arrived. Anyone can forge these, so past it the peer
    /// with the most loses its oldest. Default 160 MiB.
    pub inbound: usize,
    /// Payloads that no reader has acknowledged. Past it new ones are dropped. Default 1 GiB.
    pub undelivered: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            outbound: 1 << 30,
            transit: 512 << 20,
            inbound: 160 << 20,
            undelivered: 1 << 30,
        }
    }
}

/// A source of DTN time.
#[derive(Clone, Default)]
#[non_exhaustive]
pub enum Clock {
    /// The system's clock. One that shows a time before 2000 counts as unset.
    #[default]
    System,
    /// The node does not know the time: its bundles have creation time 0 and a Bundle Age block.
    Unset,
    /// The host's own clock, which returns `None` while it is unset.
    Custom(Arc<dyn Fn() -> Option<DtnTime> + Send + Sync>),
}

impl Clock {
    /// The time, if it is known.
    pub fn read(&self) -> Option<DtnTime> {
        let time = match self {
            Self::System => {
                let unix = SystemTime::now().duration_since(UNIX_EPOCH).ok()?;
                DtnTime::from_unix_ms(unix.as_millis().try_into().ok()?)
            }
            Self::Unset => return None,
            Self::Custom(read) => read()?,
        };
        (time.0 != 0).then_some(time)
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::System => "System",
            Self::Unset => "Unset",
            Self::Custom(_) => "Custom",
        })
    }
}

/// The operating system's random source. It panics if that fails, rather than give a weak key.
pub fn os_rng() -> Box<dyn CryptoRng + Send> {
    Box::new(UnwrapErr(getrandom::SysRng))
}
