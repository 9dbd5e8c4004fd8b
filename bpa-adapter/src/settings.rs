//! The built-in agent's settings. They are plain data, and need no feature.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Eid, NodeId, Peers};
use bp_safe_core::Config;
use bp_safe_crypto::IdentityKey;
use bp_safe_edhoc::KeyUse;
use bp_safe_edhoc::credential::{Credential, CredentialKind};
use minicbor::Decoder;

use crate::error::Error;
use crate::gateway::Gateway;
use crate::options::Options;
use crate::program::Program;

pub(crate) const DEFAULT_DATAGRAM: usize = 65_000;

/// Everything that a `udp::Agent` is told. A [`Node`](crate::Node) takes `safe` and `options`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The node, its peers and their policies.
    pub safe: Config,
    /// How bundles are treated.
    pub options: Options,
    /// Where bundles go. A route for one node goes before any pattern, and patterns are tried in
    /// order. A peer without a route is reached where its PDUs come from.
    pub routes: Vec<Route>,
    /// Whether bundles for other nodes are relayed, if there is a route. Default true.
    pub forward: bool,
    /// The lifetime of the bundles that applications send. By default 7 days, or 32 round trips
    /// if that is longer.
    pub lifetime: Option<Duration>,
    /// An endpoint of this node that sends each payload back to its source. Default none.
    pub echo: Option<Eid>,
    /// If set, each TCPCL session must use TLS, and its other end must authenticate as a peer.
    /// This needs the feature `tls`. Default none.
    pub tls: Option<TlsIdentity>,
    /// A program that carries the PDUs of peers without a route through another agent, as CBOR
    /// sequences on its standard input and output. It needs a Unix system. Default none.
    pub bridge: Option<Program>,
    /// If set, the node serves another agent, which gets its bundles. Default none.
    pub gateway: Option<Gateway>,
}

impl Settings {
    /// Default settings, with no routes.
    pub fn new(safe: Config) -> Self {
        Self {
            safe,
            options: Options::default(),
            routes: Vec::new(),
            forward: true,
            lifetime: None,
            echo: None,
            tls: None,
            bridge: None,
            gateway: None,
        }
    }
}

/// What a node presents in TLS.
#[derive(Clone)]
#[cfg_attr(not(feature = "tls"), allow(dead_code))]
pub struct TlsIdentity {
    pub(crate) chain: Vec<Vec<u8>>,
    pub(crate) key: Arc<dyn IdentityKey>,
}

impl TlsIdentity {
    /// Takes an X.509 certificate whose key may sign, with its chain, and that key. It fails in a
    /// build without the feature `tls`.
    pub fn new(credential: &Credential, key: Arc<dyn IdentityKey>) -> Result<Self, Error> {
        if !cfg!(feature = "tls") {
            let why = "this build has no TLS, which needs the AWS-LC backend";
            return Err(Error::Setting(why.into()));
        }
        let unfit = |why: &dyn fmt::Display| {
            Error::Setting(format!(
                "TLS needs an X.509 certificate that can sign: {why}"
            ))
        };
        let identity = credential.identity(CredentialKind::X5chain, Arc::clone(&key));
        let identity = identity.map_err(|error| unfit(&error))?;
        if !identity.permits(KeyUse::Signature) {
            return Err(unfit(&"this one is only for key agreement"));
        }
        // The map's one value is a certificate, or an array of them (RFC 9360 section 2).
        let mut map = Decoder::new(identity.id_cred().as_map());
        let mut chain = || {
            map.map()?;
            map.skip()?;
            let count = match map.probe().bytes() {
                Ok(_) => 1,
                Err(_) => map.array()?.unwrap_or(0),
            };
            (0..count).map(|_| map.bytes().map(Vec::from)).collect()
        };
        let chain: Result<_, minicbor::decode::Error> = chain();
        let chain = chain.map_err(|error| unfit(&error))?;
        Ok(Self { chain, key })
    }
}

impl fmt::Debug for TlsIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TlsIdentity({} certificates)", self.chain.len())
    }
}

/// A convergence layer: the way in which bundles cross an IP link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// One bundle in each datagram (RFC 7122).
    #[default]
    Udp,
    /// TCPCLv4 (RFC 9174).
    Tcpcl,
    /// The Minimal TCP convergence layer (draft-ietf-dtn-mtcpcl-01).
    Mtcp,
}

impl Transport {
    /// Every transport.
    pub const ALL: &'static [Self] = &[Self::Udp, Self::Tcpcl, Self::Mtcp];

    /// The scheme of its addresses: `udp`, `tcpcl` or `mtcp`.
    pub fn scheme(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcpcl => "tcpcl",
            Self::Mtcp => "mtcp",
        }
    }

    /// `HOST:PORT` as an address on this transport. One on UDP is written without its scheme.
    pub fn address(self, place: impl fmt::Display) -> String {
        match self {
            Self::Udp => place.to_string(),
            _ => format!("{}://{place}", self.scheme()),
        }
    }

    pub(crate) fn has_sessions(self) -> bool {
        self != Self::Udp
    }
}

/// The way to one node, or to every node that matches a pattern.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The destinations.
    pub to: Peers,
    /// The next hop's address. Without one, that of the route to `via` is used or, failing that,
    /// the origin of the next hop's newest authentic traffic.
    pub address: Option<SocketAddr>,
    /// The next hop as `HOST:PORT`, in place of `address`. The agent looks it up in the background,
    /// and again whenever the host falls silent or is heard from elsewhere.
    pub name: Option<String>,
    /// The transport of `address` or `name`. Default UDP.
    pub transport: Transport,
    /// The next hop, which selects the one-hop policy. By default it is the peer at `address` that
    /// has a one-hop policy or, if there is none, the destination itself.
    pub via: Option<NodeId>,
    /// The bytes per second that may go to the address, IP and UDP headers included. By default
    /// 12.5 MB/s and at most about 10,000 datagrams, or a fifth of that to a relay. TCP has no limit
    /// by default.
    pub rate: Option<u64>,
    /// Larger bundles are fragmented. From 512 to 65,507; default 65,000. On TCP it counts only if
    /// `fit_path` is false.
    pub max_datagram: usize,
    /// Where the next hop is the peer itself, also fragment what the path's MTU cannot carry. Relays
    /// get whole datagrams in any case, since some drop all fragments. Default true.
    pub fit_path: bool,
}

impl Route {
    /// A route with default settings.
    pub fn new(to: Peers, address: Option<SocketAddr>) -> Self {
        Self {
            to,
            address,
            name: None,
            transport: Transport::Udp,
            via: None,
            rate: None,
            max_datagram: DEFAULT_DATAGRAM,
            fit_path: true,
        }
    }

    pub(crate) fn has_place(&self) -> bool {
        self.address.is_some() || self.name.is_some()
    }
}
