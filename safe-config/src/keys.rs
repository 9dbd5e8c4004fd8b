//! The keys that each kind of block may hold, and advice for one that it may not.

/// A kind of block.
pub(crate) struct Section {
    /// The line that starts such a block.
    pub(crate) header: &'static str,
    /// Where such a block's keys go, to complete a sentence.
    pub(crate) place: &'static str,
    pub(crate) keys: &'static [&'static str],
}

#[rustfmt::skip]
pub(crate) static NODE: Section = Section {
    header: "",
    place: "at the top of the file, before the first [[peer]] or other block",
    keys: &[
        "node", "listen", "tls", "key", "cert", "url", "state", "service", "lifetime", "forward",
        "echo", "allow_uncovered", "export", "clock", "cas", "schemes", "contexts",
        "export_format", "export_group", "export_hook",
        "connection_id_length", "sai_length", "nonce_length", "counter_reserve",
        "queue_outbound", "queue_transit", "queue_inbound", "queue_undelivered", "peer", "route",
        "roster", "bridge", "agent",
    ],
};

#[rustfmt::skip]
pub(crate) static PEER: Section = Section {
    header: "[[peer]]",
    place: "in the [[peer]] block, before its first [[peer.sa]]",
    keys: &[
        "node", "address", "via", "rate", "max_datagram", "intercept",
        "cert", "ca", "crl", "known", "urls", "check_time", "tx_credentials", "rx_credentials",
        "suites", "methods", "service", "rtt", "start", "repeat", "patience", "padding", "max_pdu",
        "wire", "retain", "rekey_after", "rekey_operations", "rekey_bytes", "reauthenticate",
        "keepalive", "roster", "sa",
    ],
};

#[rustfmt::skip]
pub(crate) static SA: Section = Section {
    header: "[[peer.sa]]",
    place: "in a [[peer.sa]] block",
    keys: &[
        "name", "mode", "local", "remote", "targets", "protect", "scope", "cose_scope",
        "rekey_after", "rekey_operations", "rekey_bytes",
        "valid_from", "valid_until", "chain_period", "chain_ahead", "exported",
    ],
};

pub(crate) static ROUTE: Section = Section {
    header: "[[route]]",
    place: "in a [[route]] block",
    keys: &["to", "address", "via", "rate", "max_datagram"],
};

pub(crate) static ROSTER: Section = Section {
    header: "[roster]",
    place: "in the [roster] block",
    keys: &["key", "source", "refresh", "endpoint"],
};

pub(crate) static BRIDGE: Section = Section {
    header: "[bridge]",
    place: "in the [bridge] block",
    keys: &["command"],
};

pub(crate) static AGENT: Section = Section {
    header: "[agent]",
    place: "in the [agent] block",
    keys: &["listen", "address", "allow_remote", "rate"],
};

/// What can follow the first `[[peer]]`.
pub(crate) static BLOCKS: Section = Section {
    keys: &["peer", "route"],
    ..NODE
};

pub(crate) static SECTIONS: [&Section; 7] = [&NODE, &PEER, &SA, &ROUTE, &ROSTER, &BRIDGE, &AGENT];

/// Words from other tools, and our keys for the same thing.
const SYNONYMS: &[(&str, &str)] = &[
    ("algorithm", "protect"),
    ("algorithms", "protect"),
    ("bind", "listen"),
    ("cipher", "protect"),
    ("destination", "to"),
    ("endpoint", "address"),
    ("gateway", "agent"),
    ("host", "address"),
    ("id", "node"),
    ("lifetime", "rekey_after"),
    ("mtu", "max_datagram"),
    ("next_hop", "via"),
    ("owlt", "rtt"),
    ("persistent_keepalive", "keepalive"),
    ("port", "address"),
    ("port", "listen"),
    ("private_key", "key"),
    ("url", "source"),
    ("validity", "valid_from"),
];

impl Section {
    pub(crate) fn has(&self, key: &str) -> bool {
        self.keys.contains(&key)
    }

    /// What to do about a key that this block may not hold.
    pub(crate) fn advice(&self, key: &str) -> String {
        let plain = key.trim().to_lowercase().replace(['-', ' '], "_");
        let home = SECTIONS.iter().find(|section| section.has(&plain));
        let synonym = SYNONYMS
            .iter()
            .find(|(word, ours)| *word == plain && self.has(ours));
        let guess = synonym
            .map(|(_, ours)| *ours)
            .or_else(|| closest(&plain, self.keys));
        match (
            home.filter(|_| !self.has(&plain) && synonym.is_none()),
            guess,
        ) {
            (Some(_), _) if plain == "sa" => "start the block with [[peer.sa]]".to_owned(),
            (Some(home), _) => format!("it belongs {}", home.place),
            (None, Some(guess)) => format!("did you mean {guess:?}?"),
            (None, None) => format!("the keys here are {}", self.keys.join(", ")),
        }
    }
}

/// The name that `word` is most likely a typo for.
pub(crate) fn closest<'a>(word: &str, names: &[&'a str]) -> Option<&'a str> {
    const LONGEST_TYPO: usize = 64;
    if word.len() > LONGEST_TYPO {
        return None;
    }
    let extends = |name: &&str| {
        name.len().min(word.len()) >= 3 && (name.starts_with(word) || word.starts_with(name))
    };
    let scored = names
        .iter()
        .map(|name| (strsim::damerau_levenshtein(word, name), *name));
    let (distance, nearest) = scored.min_by_key(|(distance, _)| *distance)?;
    if distance <= word.len().div_ceil(4) {
        return Some(nearest);
    }
    names.iter().copied().find(extends)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_names_the_likely_key_or_its_place() {
        for (section, key, advice) in [
            (&PEER, "adress", "\"address\""),
            (&PEER, "RTT", "\"rtt\""),
            (&PEER, "max-pdu", "\"max_pdu\""),
            (&PEER, "certificate", "\"cert\""),
            (&PEER, "endpoint", "\"address\""),
            (&PEER, "listen", "top of the file"),
            (&NODE, "peers", "\"peer\""),
            (&NODE, "sa", "[[peer.sa]]"),
            (&SA, "rtt", "before its first [[peer.sa]]"),
            (&SA, "rekey", "\"rekey_after\""),
            (&ROUTE, "zzzzzz", "to, address, via"),
        ] {
            let given = section.advice(key);
            assert!(given.contains(advice), "{key}: {given}");
        }
    }
}
