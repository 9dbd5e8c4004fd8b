//! What each counter counts, for Prometheus.

/// The counters that stand alone. Each is shown from the start, at zero.
#[rustfmt::skip]
pub(super) const SINGLE: &[(&str, &str)] = &[
    ("accepted", "Bundles whose protection was verified."),
    ("bundles_delivered", "Payloads queued for a reader."),
    ("bundles_forwarded", "Bundles of other nodes that have left this one."),
    ("bundles_from_agent", "Bundles that a gateway has taken from its agent."),
    ("bundles_to_agent", "Bundles that a gateway has given to its agent."),
    ("datagrams_dropped_by_socket", "Datagrams that the kernel dropped on arrival."),
    ("datagrams_overrun", "Datagrams dropped because they came faster than they were handled."),
    ("datagrams_received", "UDP datagrams received."),
    ("datagrams_refused", "ICMP errors about datagrams that were sent."),
    ("datagrams_send_failed", "Attempts to send that the kernel refused, and that were repeated."),
    ("datagrams_sent", "UDP datagrams sent."),
    ("events_dropped", "Events that a full queue turned away."),
    ("exported", "Bundles left to the agent that has the exported keys."),
    ("failures", "Handshakes and negotiations that failed."),
    ("handshakes", "Handshakes completed."),
    ("keys_doubted", "Handshakes begun because the two ends may hold different keys."),
    ("messages_deferred", "SAFE messages left for the peer to send again, past a limit."),
    ("messages_ignored", "SAFE messages that were duplicates or out of turn."),
    ("notifications", "Event notifications from peers."),
    ("pdus_overflowed", "PDUs not sent because too many were waiting."),
    ("pdus_received", "SAFE PDUs received."),
    ("pdus_sent", "SAFE PDUs sent."),
    ("protected", "Bundles protected."),
    ("reassembly_evicted", "Unfinished bundles dropped to make room for others."),
    ("reassembly_expired", "Bundles whose fragments did not all come in time."),
    ("rekeys", "Rekeys completed."),
    ("retransmissions", "Steps sent again for lack of an answer."),
    ("sas_closed", "SAs closed."),
    ("sas_created", "Secondary SAs created."),
    ("selector_steps", "Steps of work spent on comparing selectors."),
    ("sessions_established", "TCPCL and MTCP sessions established."),
    ("sessions_failed", "Connections that gave no session, and sessions that ended in a fault."),
    ("transfers_failed", "Transfers to a neighbour that were cut or refused."),
    ("transfers_received", "Bundles received on sessions."),
    ("transfers_refused", "Transfers from a neighbour that this node refused."),
    ("transfers_sent", "Bundles sent on sessions, and on TCPCL acknowledged."),
];

/// Counters that count one thing, each for its own reason.
pub(super) struct Family {
    /// The name of the metric that has them all, with a `reason` label.
    pub(super) name: &'static str,
    pub(super) help: &'static str,
    /// What comes before the reason in a counter's own name.
    pub(super) prefix: &'static str,
    /// The reasons that are shown from the start, at zero.
    pub(super) reasons: &'static [&'static str],
}

impl Family {
    /// The reason that `counter` counts, if it belongs here.
    pub(super) fn reason<'a>(&self, counter: &'a str) -> Option<&'a str> {
        let reason = counter.strip_prefix(self.prefix)?;
        (!self.prefix.is_empty() || self.reasons.contains(&reason)).then_some(reason)
    }
}

#[rustfmt::skip]
pub(super) const FAMILIES: &[Family] = &[
    Family {
        name: "bundles_held",
        help: "Attempts that left a bundle waiting",
        prefix: "",
        reasons: &["key_exhausted", "no_clock", "no_sa", "unknown_key", "unverified"],
    },
    Family {
        name: "bundles_refused",
        help: "Bundles that the data plane refused",
        prefix: "",
        reasons: &[
            "bad_crc", "bad_tag", "conflict", "expired_key", "fragment", "malformed",
            "malformed_security", "missing_protection", "no_target", "outside_validity", "replay",
            "uncovered", "undecryptable", "unknown_next_hop", "unsupported", "wrong_algorithm",
            "wrong_sa", "wrong_scope", "wrong_source",
        ],
    },
    Family {
        name: "bundles_dropped",
        help: "Bundles that the agent dropped",
        prefix: "dropped_",
        reasons: &[
            "bad_fragment", "block_unsupported", "duplicate", "encrypted", "expired", "exported",
            "framing", "hop_limit", "link_too_small", "local_node", "looping", "malformed",
            "must_not_fragment", "no_route", "not_safe", "queue_full", "stopped", "too_large",
            "too_many_blocks", "too_old", "unacceptable", "reserved",
        ],
    },
    Family {
        name: "pdus_dropped",
        help: "SAFE PDUs dropped",
        prefix: "pdus_dropped_",
        reasons: &[
            "duplicate", "handshake", "malformed", "no_route", "queue_full", "rate_limited",
            "unauthentic", "unknown_peer", "unknown_sa",
        ],
    },
];
