//! `bpsafe reload`.

use super::ConfigArg;
use crate::control::{Client, Reply, Request};
use crate::failure::{Failure, Outcome};
use crate::terminal;

pub(super) fn run(config: ConfigArg) -> Outcome {
    // The daemon is found through `state`, so it cannot itself refuse a change of that.
    let mut client = Client::connect(&config.path).map_err(|failure| match failure {
        Failure::Failed(why) if why.starts_with("no daemon") => Failure::Failed(format!(
            "{why}\n`state` cannot change in a reload; if you have changed it, restart the daemon"
        )),
        failure => failure,
    })?;
    // The daemon has a working directory of its own.
    let path = std::path::absolute(&config.path)?;
    let Reply::Reloaded { warnings } = client.call(&Request::Reload {
        config: path.into(),
    })?
    else {
        return Err(Client::unexpected());
    };
    for warning in warnings {
        terminal::warn(warning);
    }
    terminal::line(format_args!("reloaded {}", config.path.display()))
}
