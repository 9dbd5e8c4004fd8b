//! Adds to the agent's errors what the operator can do, in terms of commands and config keys.

use bp_safe_adapter::Error;
use bp_safe_adapter::udp::SendError;
use bp_safe_bpsec::{NodeId, Refusal};
use bp_safe_core::RequestError;

use crate::failure::Failure;

/// `node` is the daemon's own id.
pub(super) fn on_request(error: &Error, node: &NodeId) -> Failure {
    Failure::Failed(match error {
        Error::Request(RequestError::UnknownPeer(peer)) if peer == node => {
            format!("{node} is this node; name the peer")
        }
        Error::Request(RequestError::UnknownPeer(_)) => {
            format!("{error}; add it with `bpsafe peer add`, and run `bpsafe reload`")
        }
        Error::Request(RequestError::UnknownPolicy(_)) => {
            format!("{error}; `bpsafe check` lists the names, and a new one needs `bpsafe reload`")
        }
        Error::NotLocal(_) => format!("{error}, which is {node}"),
        _ => error.to_string(),
    })
}

pub(super) fn on_send(error: &SendError, node: &NodeId) -> Failure {
    Failure::Failed(match error {
        SendError::NotLocal(_) => format!("{error}; --from must be on {node}"),
        SendError::NotRemote(_) => format!("{error}; --to must be on a node other than {node}"),
        SendError::NoRoute(_) => format!("{error}, and run `bpsafe reload`"),
        SendError::Refused(Refusal::Uncovered) => format!(
            "{error}; a [[peer.sa]] block must have --from in `local` and --to in `remote`, \
             as `bpsafe check` shows them"
        ),
        SendError::Full => format!("{error}. One peer may fill half of `queue_outbound`"),
        _ => error.to_string(),
    })
}
