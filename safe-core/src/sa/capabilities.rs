//! What a peer has announced in Capability Indication (draft §5.2).

/// The CAS that every implementation supports (§6.2).
pub(crate) const LEAST_CAS: u16 = 2;

/// What the peer has announced. A list that it left out restricts nothing.
#[derive(Clone, Debug)]
pub(crate) struct PeerCapabilities {
    /// CAS: how many activities may be open at once.
    pub(crate) concurrent_activities: u16,
    /// ESS: the EID schemes that selectors may use.
    pub(crate) schemes: Option<Vec<u64>>,
    /// BCS: the BPSec contexts that may be proposed.
    pub(crate) contexts: Option<Vec<i64>>,
}

impl Default for PeerCapabilities {
    fn default() -> Self {
        Self {
            concurrent_activities: LEAST_CAS,
            schemes: None,
            contexts: None,
        }
    }
}
