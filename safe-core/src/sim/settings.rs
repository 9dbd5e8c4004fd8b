//! A node's settings, for the trace.

use std::fmt;

use crate::Config;

pub(super) struct Settings<'a>(pub(super) &'a Config);

impl fmt::Display for Settings<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (config, peer) = (self.0, &self.0.peers[0]);
        let (node, cas) = (&config.node, config.capabilities.concurrent_activities);
        write!(f, "is {node}: CAS {cas}, ")?;
        let (suites, methods) = (&peer.auth.suites, &peer.auth.methods);
        write!(f, "suites {suites:?}, methods {methods:?}, ")?;
        write!(f, "{:?}, {:?}, rtt {:?}, ", peer.start, peer.wire, peer.rtt)?;
        write!(f, "patience {}, retain {:?}, ", peer.patience, peer.retain)?;
        write!(f, "repeat {}, padding {:?}, ", peer.repeat, peer.padding)?;
        write!(f, "max_pdu {}, {:?}, ", peer.max_pdu, peer.rekey)?;
        write!(f, "reauthenticate {:?}", peer.reauthenticate)?;
        for policy in &peer.policies {
            let traffic = &policy.traffic;
            let protect: Vec<String> = traffic.protect.iter().map(ToString::to_string).collect();
            let exported = if traffic.exported { " exported" } else { "" };
            let (name, mode) = (&traffic.name, traffic.mode);
            write!(f, "\n{:18}{name:?}{exported} {mode:?} ", "")?;
            write!(f, "{} to {} {protect:?}, ", traffic.local, traffic.remote)?;
            write!(f, "{:?}, {:?}", policy.validity, policy.rekey)?;
        }
        Ok(())
    }
}
