//! Addresses as users write them: with or without a scheme and a port, by number or by name, and
//! as `ip` and `ping` print them.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use bp_safe_adapter::{Route, Transport};

/// The port of UDP (RFC 7122 section 4) and of TCPCL (RFC 9174 section 4.1). MTCP has none.
pub(crate) const DEFAULT_PORT: u16 = 4556;

/// `HOST:PORT`, after `udp://`, `tcpcl://` or `mtcp://`. Without a scheme it is on UDP. Reading one
/// looks nothing up.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Address {
    /// What its scheme stands for.
    pub transport: Transport,
    /// The host and the port.
    pub place: Place,
}

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Place {
    /// An IP address and a port.
    Literal(SocketAddr),
    /// A host name, or an IPv6 address with an interface's name, whose number can change as well.
    Named(String, u16),
}

/// An address on UDP.
impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self {
            transport: Transport::Udp,
            place: Place::Literal(address),
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let bad =
            |why: &str| format!("{text:.80?} is not an address such as \"192.0.2.1:4556\": {why}");
        let (scheme, bare) = match text.split_once("://") {
            Some((scheme, rest)) => (scheme.to_ascii_lowercase(), rest.trim_end_matches('/')),
            None => ("udp".into(), text),
        };
        let transport = Transport::ALL.iter().find(|it| it.scheme() == scheme);
        let &transport =
            transport.ok_or_else(|| bad("the links are udp://, tcpcl:// and mtcp://"))?;
        let (host, port) = split_port(bare).map_err(bad)?;
        if transport == Transport::Mtcp && port.is_none() {
            return Err(bad("MTCP has no usual port, so give one"));
        }
        let port = port.map_or(Ok(DEFAULT_PORT), str::parse);
        let port = port.map_err(|_| bad("a port is 0 to 65535"))?;

        // `ip address` prints the length of the network's prefix.
        let (host, prefix) = split(host, '/');
        let (host, zone) = split(host, '%');
        let is_plain = |name: &str| {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
            !name.is_empty() && name.chars().all(is_allowed)
        };
        if prefix.is_some_and(|bits| !matches!(bits.parse(), Ok(0..=128u8))) {
            return Err(bad("only the length of a prefix can follow a slash"));
        }
        let place = match (host.parse::<IpAddr>(), zone) {
            (Ok(IpAddr::V6(ip)), None) if ip.is_unicast_link_local() => Err(bad(
                "a link-local address needs its interface, as in \"fe80::1%eth0\"",
            )),
            (Ok(ip), None) => Ok(Place::Literal(SocketAddr::new(ip.to_canonical(), port))),
            (Ok(IpAddr::V6(ip)), Some(zone)) if is_plain(zone) => {
                let host = format!("{ip}%{zone}");
                let numbered = format!("[{host}]:{port}").parse();
                Ok(numbered.map_or(Place::Named(host, port), Place::Literal))
            }
            // The resolver would read "4556" or "10.1" as an IPv4 address.
            (Err(_), None)
                if prefix.is_none()
                    && is_plain(host)
                    && !host.chars().all(|c| c.is_ascii_digit() || c == '.') =>
            {
                Ok(Place::Named(host.to_ascii_lowercase(), port))
            }
            _ => Err(bad("it needs an IP address or a host name before the port")),
        }?;
        Ok(Self { transport, place })
    }
}

fn split(text: &str, separator: char) -> (&str, Option<&str>) {
    let parts = text.rsplit_once(separator);
    parts.map_or((text, None), |(head, tail)| (head, Some(tail)))
}

fn split_port(text: &str) -> Result<(&str, Option<&str>), &'static str> {
    if let Some(rest) = text.strip_prefix('[') {
        return match rest.split_once(']') {
            Some((host, "")) => Ok((host, None)),
            Some((host, port)) if port.starts_with(':') => Ok((host, Some(&port[1..]))),
            _ => Err("write an IPv6 address and its port as \"[2001:db8::1]:4556\""),
        };
    }
    let (host, port) = split(text, ':');
    // A zone or a prefix shows where an IPv6 address ends.
    if !host.contains(':') || host.contains(['%', '/']) {
        return Ok((host, port));
    }
    let could_be_port = port.is_some_and(|last| matches!(last.parse(), Ok(1024..=u16::MAX)));
    if could_be_port && host.parse::<Ipv6Addr>().is_ok() {
        return Err("its last group could be a port; put the IPv6 address in brackets");
    }
    Ok((text, None))
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.transport.address(&self.place))
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Literal(address) => address.fmt(f),
            Self::Named(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Named(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

impl Address {
    /// Looks the address up, which may take long. IPv4 goes first, as it does in the agent.
    pub fn look_up(&self) -> Result<SocketAddr, String> {
        let found = match &self.place {
            Place::Literal(address) => return Ok(*address),
            Place::Named(host, port) => (host.as_str(), *port).to_socket_addrs(),
        };
        let found = found.map_err(|error| format!("cannot look up \"{self}\": {error}"))?;
        let first = found.min_by_key(SocketAddr::is_ipv6);
        first.ok_or_else(|| format!("\"{self}\" has no address"))
    }

    /// Says which of the first 64 names among `addresses` cannot be looked up within 3 seconds.
    #[doc(hidden)]
    pub fn lookup_warnings(addresses: impl IntoIterator<Item = Self>) -> Vec<String> {
        let (deadline, mut seen) = (Instant::now() + Duration::from_secs(3), HashSet::new());
        let is_new_name =
            |it: &Self| matches!(it.place, Place::Named(..)) && seen.insert(it.clone());
        let start = |name: Self| {
            let ((sender, result), late) =
                (mpsc::channel(), format!("\"{name}\" takes long to look up"));
            // If no thread starts, its sender is dropped and the name counts as late.
            let _ = thread::Builder::new().spawn(move || sender.send(name.look_up()));
            (result, late)
        };
        let lookups: Vec<_> = addresses
            .into_iter()
            .filter(is_new_name)
            .take(64)
            .map(start)
            .collect();
        let failures = lookups.into_iter().filter_map(|(result, late)| {
            let result = result.recv_timeout(deadline.saturating_duration_since(Instant::now()));
            result.unwrap_or(Err(late)).err()
        });
        failures
            .map(|why| format!("{why}; the daemon will keep trying"))
            .collect()
    }

    /// Makes this the address of `route`.
    pub fn apply_to(&self, route: &mut Route) {
        route.transport = self.transport;
        (route.address, route.name) = match &self.place {
            Place::Literal(address) => (Some(*address), None),
            named => (None, Some(named.to_string())),
        };
    }

    /// Checks what can be known without a lookup: that a node with `listen` can send to this.
    #[doc(hidden)]
    pub fn check_remote(&self, listen: &[Self]) -> Result<(), String> {
        let is_nowhere = match self.place {
            Place::Literal(to) => to.port() == 0 || to.ip().is_unspecified(),
            Place::Named(_, port) => port == 0,
        };
        if is_nowhere {
            return Err(format!(
                "nothing can be sent to {self}; give the peer's own address and port"
            ));
        }
        if self.transport != Transport::Udp {
            return Ok(());
        }
        let mut fault = format!(
            "{self} is on UDP, and `listen` has no UDP address to send from; \
             add one, or write tcpcl://{self}"
        );
        for socket in listen.iter().filter(|it| it.transport == Transport::Udp) {
            match (&self.place, &socket.place) {
                (Place::Literal(to), Place::Literal(from))
                    if to.is_ipv4() != from.is_ipv4() && from.ip() != Ipv6Addr::UNSPECIFIED =>
                {
                    fault = format!(
                        "{self} is not of the IP version of listen = \"{socket}\"; \
                         listen on \"[::]:{}\" to use both",
                        from.port()
                    );
                }
                _ => return Ok(()),
            }
        }
        Err(fault)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_read_and_read_back() {
        for (text, read) in [
            (" 127.0.0.1:7 ", "127.0.0.1:7"),
            ("UDP://127.0.0.1/", "127.0.0.1:4556"),
            ("192.0.2.1/24", "192.0.2.1:4556"),
            ("192.0.2.1/24:7", "192.0.2.1:7"),
            ("[::1]", "[::1]:4556"),
            ("::", "[::]:4556"),
            ("2001:DB8::1:2", "[2001:db8::1:2]:4556"),
            ("2001:db8::4556", "[2001:db8::4556]:4556"),
            ("2001:db8::1:4556/64", "[2001:db8::1:4556]:4556"),
            ("::ffff:192.0.2.1", "192.0.2.1:4556"),
            ("fe80::1:4556%Eth0.7", "[fe80::1:4556%Eth0.7]:4556"),
            ("fe80::1%eth0/64", "[fe80::1%eth0]:4556"),
            ("fe80::1%eth0:7", "[fe80::1%eth0]:7"),
            ("[fe80::1%2]:7", "[fe80::1%2]:7"),
            ("TCPCL://192.0.2.1/", "tcpcl://192.0.2.1:4556"),
            ("mtcp://[::1]:7", "mtcp://[::1]:7"),
            ("tcpcl://Rover:7", "tcpcl://rover:7"),
            ("LocalHost:7", "localhost:7"),
            ("rover.example.", "rover.example.:4556"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), read);
            assert_eq!(read.parse(), Ok(address));
        }
    }

    #[test]
    fn an_ambiguous_address_names_the_cause() {
        for (text, cause) in [
            ("::1:4556", "brackets"),
            ("[::1]4556", "[2001:db8::1]:4556"),
            ("fe80::1", "interface"),
            ("4556", "host name"),
            (":4556", "host name"),
            ("127.0.0.1:70000", "65535"),
            ("127.0.0.1/x", "prefix"),
            ("tcp://127.0.0.1", "tcpcl://"),
            ("mtcp://127.0.0.1", "no usual port"),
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
        let from = |listen: &str| peer.check_remote(&[listen.parse().unwrap()]);
        assert!(from("tcpcl://[::]:1").unwrap_err().contains("UDP"));
        let called: Address = "tcpcl://[::1]".parse().unwrap();
        assert!(called.check_remote(&[]).is_ok());
        assert!(from("[::]:1").is_ok());
        assert!(from("[::1]:1").unwrap_err().contains("IP version"));
    }
}
