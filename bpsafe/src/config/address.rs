//! UDP addresses as users write them: with or without a port, by number or by name.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

/// The port of the UDP convergence layer (RFC 7122 section 4).
pub(super) const DEFAULT_PORT: u16 = 4556;

/// An address whose host name, if it has one, is not yet looked up.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    Literal(SocketAddr),
    Named(String, u16),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let bare = text.strip_prefix("udp://").unwrap_or(text);
        if let Ok(address) = bare.parse() {
            return Ok(Self::Literal(address));
        }
        let bad =
            |why: &str| format!("{text:.80?} is not an address such as \"192.0.2.1:4556\": {why}");
        let bracketed = bare
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        // Without brackets, the last group of an IPv6 address could be meant as the port.
        if bracketed.is_none() && !bare.starts_with('[') && bare.matches(':').count() > 1 {
            return Err(bad(
                "put an IPv6 address in brackets, as in \"[2001:db8::1]:4556\"",
            ));
        }
        if let Ok(ip) = bracketed.unwrap_or(bare).parse::<IpAddr>() {
            return Ok(Self::Literal(SocketAddr::new(ip, DEFAULT_PORT)));
        }
        let (host, port) = match bare.rsplit_once(':') {
            Some((host, port)) => (host, port.parse().map_err(|_| bad("a port is 0 to 65535"))?),
            None => (bare, DEFAULT_PORT),
        };
        // The resolver would read "4556" or "10.1" as an IPv4 address.
        let numeric = host.chars().all(|c| c.is_ascii_digit() || c == '.');
        let plain = host
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        if numeric || !plain {
            return Err(bad("it needs an IP address or a host name before the port"));
        }
        Ok(Self::Named(host.to_ascii_lowercase(), port))
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Literal(address) => address.fmt(f),
            Self::Named(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

impl Address {
    /// The address to listen on. Of a name's addresses IPv4 goes first, as it does for peers.
    pub(super) fn local(&self) -> Result<SocketAddr, String> {
        let first = self
            .candidates()?
            .into_iter()
            .min_by_key(SocketAddr::is_ipv6);
        first.ok_or_else(|| format!("{self} has no address"))
    }

    /// The address to send to from a socket on `listen`.
    pub(crate) fn remote(&self, listen: SocketAddr) -> Result<SocketAddr, String> {
        let dual_stack = listen.is_ipv6() && listen.ip().is_unspecified();
        let reachable = |to: &SocketAddr| dual_stack || to.is_ipv4() == listen.is_ipv4();
        let candidates = self.candidates()?.into_iter().filter(reachable);
        match candidates.min_by_key(SocketAddr::is_ipv6) {
            Some(to) if to.port() == 0 || to.ip().is_unspecified() => Err(format!(
                "nothing can be sent to {self}; give the peer's own address and port"
            )),
            Some(to) => Ok(to),
            None => Err(format!(
                "{self} is not of the IP version of listen = \"{listen}\"; \
                 listen on \"[::]:{}\" to use both",
                listen.port()
            )),
        }
    }

    fn candidates(&self) -> Result<Vec<SocketAddr>, String> {
        match self {
            Self::Literal(address) => Ok(vec![*address]),
            Self::Named(host, port) => match (host.as_str(), *port).to_socket_addrs() {
                Ok(found) => Ok(found.collect()),
                Err(error) => Err(format!(
                    "{host:?}: {error}; check the name, or give an IP address"
                )),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_read() {
        for (text, read) in [
            (" 127.0.0.1:7 ", "127.0.0.1:7"),
            ("udp://127.0.0.1", "127.0.0.1:4556"),
            ("[::1]", "[::1]:4556"),
            ("LocalHost:7", "localhost:7"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), read);
        }
    }

    #[test]
    fn an_ambiguous_address_names_the_cause() {
        for (text, cause) in [
            ("::1:4556", "brackets"),
            ("4556", "host name"),
            (":4556", "host name"),
            ("127.0.0.1:70000", "65535"),
            ("a\"b:1", "host name"),
        ] {
            assert!(
                text.parse::<Address>().unwrap_err().contains(cause),
                "{text}"
            );
        }
    }

    #[test]
    fn a_peer_must_be_reachable_from_the_socket() {
        let peer: Address = "127.0.0.1:7".parse().unwrap();
        assert!(peer.remote("[::]:1".parse().unwrap()).is_ok());
        assert!(
            peer.remote("[::1]:1".parse().unwrap())
                .unwrap_err()
                .contains("IP version")
        );
    }
}
