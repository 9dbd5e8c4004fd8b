//! From a TCP connection to a session (RFC 9174 section 4).

use std::io;
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::Tcpcl;
use super::message::{Fault, Init, Message, REPLY, termination};
use crate::link::stream::connect::Opened;
use crate::link::stream::pump::Connection;
use crate::link::stream::session::{Session, Terms};
use crate::link::stream::{MAX_TRANSFER, Streams};
use crate::settings::Transport;

const MAGIC: &[u8] = b"dtn!";
const VERSION: u8 = 4;
const CAN_TLS: u8 = 1;

/// In seconds. It is the least that section 5.1.1 advises for a shared network.
const KEEPALIVE: u16 = 30;

/// A peer must take bundles as large as the smallest datagram that a route may have.
const MIN_TRANSFER_MRU: u64 = 512;

const NO_TLS: &str = "it does not offer TLS, and `tls = true` demands it";

pub(in crate::link::stream) async fn contact(
    streams: &Streams,
    session: &Session,
    mut tcp: TcpStream,
) -> Result<Opened, String> {
    let tls = streams.tls_for(session);
    let flags = exchange_headers(session, &mut tcp, tls.is_some()).await?;
    let (mut connection, chain): (Box<dyn Connection>, _) = match tls {
        None => (Box::new(tcp), None),
        Some(_) if flags & CAN_TLS == 0 => {
            terminate(&mut tcp, 0, termination::CONTACT_FAILURE).await;
            return Err(NO_TLS.into());
        }
        Some(tls) => {
            let (connection, chain) = tls.handshake(tcp, session.is_active).await?;
            (connection, Some(chain))
        }
    };

    let ours = Message::Init(Box::new(Init {
        keepalive: KEEPALIVE,
        segment_mru: MAX_TRANSFER as u64,
        transfer_mru: MAX_TRANSFER as u64,
        node: session.announced.lock().to_string().into_bytes(),
        extensions: Default::default(),
    }));
    if session.is_active {
        send(&mut connection, &ours).await.map_err(lost)?;
    }
    let mut input = Vec::new();
    let theirs = receive_init(&mut connection, &mut input).await?;
    let terms = Terms {
        node: node_id(&theirs.node),
        chain,
        max_len: theirs.transfer_mru.min(MAX_TRANSFER as u64) as usize,
    };
    if let Err(why) = check_init(&theirs).and_then(|()| check_terms(streams, session, &terms)) {
        terminate(&mut connection, 0, termination::CONTACT_FAILURE).await;
        return Err(why);
    }
    if !session.is_active {
        send(&mut connection, &ours).await.map_err(lost)?;
    }
    let keepalive = theirs.keepalive.min(KEEPALIVE);
    Ok(Opened {
        connection,
        input,
        protocol: Box::new(Tcpcl::new(keepalive, theirs.segment_mru)),
        terms,
    })
}

/// Checks a session against the settings of this moment (section 4.4.4.3).
pub(in crate::link::stream) fn check_terms(
    streams: &Streams,
    session: &Session,
    terms: &Terms,
) -> Result<(), String> {
    let is_tcpcl = session.hop.link.transport == Transport::Tcpcl;
    let Some(tls) = streams.tls_for(session).filter(|_| is_tcpcl) else {
        return Ok(());
    };
    let chain = terms.chain.as_ref().ok_or(NO_TLS)?;
    let node = terms.node.as_ref().ok_or("it gives no node ID")?;
    tls.authenticate(node, chain)?;
    match &session.state.lock().expected[..] {
        all @ [first, ..] if !all.contains(node) => Err(format!(
            "it is {node}, not {first}; if it is a relay, name it with `via`"
        )),
        _ => Ok(()),
    }
}

fn check_init(init: &Init) -> Result<(), String> {
    if init.extensions.has_failed {
        return Err("it needs a session extension that this node does not have".into());
    }
    if init.segment_mru == 0 || init.transfer_mru < MIN_TRANSFER_MRU {
        let (segment, transfer) = (init.segment_mru, init.transfer_mru);
        return Err(format!(
            "it takes segments of {segment} bytes and bundles of {transfer}, which is too little"
        ));
    }
    Ok(())
}

/// Without TLS the node ID is only shown, so one that cannot be read is no reason to refuse.
fn node_id(text: &[u8]) -> Option<NodeId> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Gives the flags of the peer's Contact Header.
async fn exchange_headers(
    session: &Session,
    tcp: &mut TcpStream,
    can_tls: bool,
) -> Result<u8, String> {
    let ours = [MAGIC, &[VERSION, if can_tls { CAN_TLS } else { 0 }]].concat();
    if session.is_active {
        tcp.write_all(&ours).await.map_err(lost)?;
    }
    let mut theirs = [0; 6];
    tcp.read_exact(&mut theirs).await.map_err(lost)?;
    let [magic @ .., version, flags] = theirs;
    if magic != MAGIC {
        return Err("it does not speak TCPCL".into());
    }
    if !session.is_active {
        tcp.write_all(&ours).await.map_err(lost)?;
    }
    if version != VERSION {
        if !session.is_active {
            terminate(tcp, 0, termination::VERSION_MISMATCH).await;
        }
        return Err(format!(
            "it speaks version {version} of TCPCL, and this node only version 4"
        ));
    }
    Ok(flags)
}

async fn receive_init(
    connection: &mut Box<dyn Connection>,
    input: &mut Vec<u8>,
) -> Result<Init, String> {
    loop {
        match Message::parse(input) {
            Ok((Message::Init(init), len)) => {
                input.drain(..len);
                return Ok(*init);
            }
            Ok((Message::Term { flags, reason }, _)) => {
                if flags & REPLY == 0 {
                    terminate(connection, flags | REPLY, reason).await;
                }
                return Err(termination::describe(reason));
            }
            Err(Fault::Incomplete) => {}
            _ => {
                terminate(connection, 0, termination::CONTACT_FAILURE).await;
                return Err("it sent no usable SESS_INIT".into());
            }
        }
        input.reserve(512);
        if connection.read_buf(input).await.map_err(lost)? == 0 {
            return Err(lost(io::ErrorKind::UnexpectedEof.into()));
        }
    }
}

async fn send(connection: &mut impl Connection, message: &Message) -> io::Result<()> {
    let mut bytes = Vec::new();
    message.write(&mut bytes);
    connection.write_all(&bytes).await?;
    connection.flush().await
}

/// Sends SESS_TERM, and gives the peer a moment to read it.
async fn terminate(connection: &mut impl Connection, flags: u8, reason: u8) {
    let farewell = async {
        send(connection, &Message::Term { flags, reason }).await?;
        connection.shutdown().await?;
        tokio::io::copy(connection, &mut tokio::io::sink()).await
    };
    let _ = tokio::time::timeout(Duration::from_millis(500), farewell).await;
}

fn lost(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "it closed the connection before a session began".into(),
        _ => format!("the connection failed before a session began: {error}"),
    }
}
