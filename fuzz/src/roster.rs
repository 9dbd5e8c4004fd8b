//! A roster, without its signature.

use bp_safe_authority::roster::Roster;

/// Runs one input.
pub fn run(data: &[u8]) {
    if let Ok(roster) = Roster::decode(data) {
        assert_eq!(Roster::decode(&roster.encode().unwrap()), Ok(roster));
    }
}

/// A roster with a node of each scheme.
pub fn seeds() -> Vec<Vec<u8>> {
    let nodes = [("ipn:2.0", "192.0.2.2:4556"), ("dtn://a/", "tcpcl://a")];
    let addresses = nodes.map(|(node, address)| (node.parse().unwrap(), address.to_owned()));
    let roster = Roster::new(7, 1 << 30, b"crl".to_vec(), addresses.into());
    vec![roster.encode().unwrap()]
}
