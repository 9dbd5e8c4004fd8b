//! The certificates and revocation lists that a node depends on, and when to warn of their end.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use bp_safe_bpsec::Peers;
use bp_safe_core::PeerStatus;
use bp_safe_edhoc::credential::Expiry;

use crate::clock;
use crate::units::format_rough_duration;

const DAY: u64 = 86_400;
/// How long before its end a certificate is warned of, in seconds.
const CERTIFICATE_NOTICE: u64 = 30 * DAY;
/// The same for a CRL, which often lasts no more than a month in all.
const CRL_NOTICE: u64 = 7 * DAY;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// This node's credential, or a certificate of its chain.
    Own,
    Peer,
    Ca,
    Crl,
}

impl Kind {
    pub fn label(self) -> &'static str {
        match self {
            Self::Own => "own",
            Self::Peer => "peer",
            Self::Ca => "ca",
            Self::Crl => "crl",
        }
    }
}

/// Something that expires.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub kind: Kind,
    /// None for a certificate that a peer has presented.
    pub file: Option<String>,
    pub peer: Option<String>,
    pub subject: String,
}

#[derive(Clone, Debug, Default)]
pub struct Expiries {
    /// The last second of each item, counted from 1970.
    ends: BTreeMap<Item, u64>,
    /// Whether a peer may present a certificate that is in none of the files.
    pub trusts_a_ca: bool,
    /// Whether this node can tell how soon an end is.
    pub knows_the_date: bool,
}

impl Expiries {
    /// Notes certificates of one file. Of two with one subject, the later is the renewed one.
    pub(crate) fn add(
        &mut self,
        kind: Kind,
        file: impl ToString,
        peer: Option<&Peers>,
        certificates: impl IntoIterator<Item = Expiry>,
    ) {
        for certificate in certificates {
            let item = Item {
                kind,
                file: Some(file.to_string()),
                peer: peer.map(Peers::to_string),
                subject: certificate.subject,
            };
            let end = self.ends.entry(item).or_default();
            *end = certificate.not_after.max(*end);
        }
    }

    /// Notes when the first of the revocation lists in `files` is due to be replaced.
    pub fn add_crls(&mut self, files: String, next_update: u64) {
        let item = Item {
            kind: Kind::Crl,
            file: Some(files),
            peer: None,
            subject: "a revocation list".into(),
        };
        self.ends.insert(item, next_update);
    }

    /// Adds what `peers` have authenticated with, unless that is a pinned certificate.
    pub fn with_presented(&self, peers: &[PeerStatus]) -> Self {
        let pinned: HashSet<_> = self
            .iter()
            .filter_map(|(item, end)| Some((item.peer.as_deref()?, end)))
            .collect();
        let presented = peers.iter().filter_map(|peer| {
            let (node, end) = (peer.node.to_string(), presented_end(peer)?);
            (!pinned.contains(&(&node, end))).then(|| {
                let item = Item {
                    kind: Kind::Peer,
                    file: None,
                    peer: Some(node),
                    subject: "the peer's certificate or one of its issuers".into(),
                };
                (item, end)
            })
        });
        let mut all = self.clone();
        all.ends.extend(presented);
        all
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Item, u64)> {
        self.ends.iter().map(|(item, end)| (item, *end))
    }

    /// The warning about `item` that is due at present.
    pub fn warning(&self, item: &Item, end: u64) -> Option<String> {
        let now = clock::since_unix_epoch().as_secs();
        item.warning(end, now).filter(|_| self.knows_the_date)
    }
}

/// The last second of the credential that `peer` has authenticated with.
fn presented_end(peer: &PeerStatus) -> Option<u64> {
    Some(peer.credential_expires?.to_unix_ms() / 1000 - 1)
}

impl Item {
    /// The second at which the warnings start.
    pub fn first_warning(&self, end: u64) -> u64 {
        end.saturating_sub(match self.kind {
            Kind::Crl => CRL_NOTICE,
            _ => CERTIFICATE_NOTICE,
        })
    }

    /// What to tell the operator at the time `now`, if anything.
    pub fn warning(&self, end: u64, now: u64) -> Option<String> {
        if now < self.first_warning(end) {
            return None;
        }
        let (subject, date) = (&self.subject, clock::format_unix(end));
        let when = match end.checked_sub(now).map(Duration::from_secs) {
            Some(left) => format!("expires at {date}, in {}", format_rough_duration(left)),
            None => format!("expired at {date}"),
        };
        let advice = match (self.kind, &self.file) {
            (Kind::Own, _) => "peers refuse it after that date; renew it, and reload",
            (Kind::Peer, Some(_)) => {
                "the peer is refused after that date; pin its next certificate"
            }
            (Kind::Peer, None) => "the peer is refused after that date, unless it renews it",
            (Kind::Ca, _) => "what it has issued is refused after that date; add its successor",
            (Kind::Crl, _) => "the old list stays in force; fetch a newer one, and reload",
        };
        let place = self.file.as_ref().or(self.peer.as_ref())?;
        Some(format!("{place}: {subject} {when}; {advice}"))
    }
}
