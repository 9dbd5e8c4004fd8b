//! The tasks that accept connections and open them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, sleep_until, timeout};

use super::mtcp::Mtcp;
use super::pump::{self, Connection, Protocol};
use super::session::{Order, Session, Terms};
use super::transfers::{Transfers, count};
use super::{MAX_TRANSFER, Stream, Streams, tcpcl};
use crate::link::udp::canonical;
use crate::link::{Hop, Receiver};
use crate::settings::Transport;
use crate::status::SessionState;

/// How long it may take to connect, and then to agree on a session.
const CONTACT_TIME: Duration = Duration::from_secs(30);

/// The pause between calls starts here and doubles. A session that has lasted resets it.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(30);
const LASTING: Duration = Duration::from_secs(5);

/// TCP probes a connection that has been idle for this long. MTCP has no keepalives of its own,
/// and a TCPCL peer can turn them off.
const TCP_KEEPALIVE: Duration = Duration::from_secs(60);

/// How long the sessions get to end in good order when the agent stops.
const STOP_TIME: Duration = Duration::from_secs(1);

const NO_FILES: &str = "too many sessions are open; raise the limit on open files";

/// A connection on which a session has been agreed.
pub(super) struct Opened {
    pub(super) connection: Box<dyn Connection>,
    /// What has been read past the negotiation.
    pub(super) input: Vec<u8>,
    pub(super) protocol: Box<dyn Protocol>,
    pub(super) terms: Terms,
}

/// Starts the sessions' tasks, on the runtime that polls it.
#[derive(Clone)]
pub(crate) struct Tasks {
    pub(crate) streams: Arc<Streams>,
    pub(crate) receiver: Arc<dyn Receiver>,
}

impl Tasks {
    /// Accepts sessions and opens them for as long as it is polled.
    pub(crate) async fn run(&self, listeners: Vec<(Arc<Stream>, std::net::TcpListener)>) {
        let mut accepting = tokio::task::JoinSet::new();
        for (link, socket) in listeners {
            match TcpListener::from_std(socket) {
                Ok(socket) => drop(accepting.spawn(self.clone().accept(link, socket))),
                Err(error) => tracing::error!("cannot accept sessions: {error}"),
            }
        }
        loop {
            for session in std::mem::take(&mut *self.streams.new_calls.lock()) {
                tokio::spawn(self.clone().call(session));
            }
            self.streams.has_new_calls.notified().await;
        }
    }

    /// Ends all sessions, and gives the transfers that are under way a moment to be answered.
    pub(crate) async fn stop(&self) {
        let (sessions, now) = (self.streams.all(), Instant::now());
        for session in &sessions {
            session.tell(|state| state.order = Some(Order::Retire(now)));
        }
        let is_open = |it: &Arc<Session>| it.state.lock().phase != SessionState::Connecting;
        while sessions.iter().any(is_open) && now.elapsed() < STOP_TIME {
            sleep(Duration::from_millis(2)).await;
        }
    }

    async fn accept(self, link: Arc<Stream>, socket: TcpListener) {
        loop {
            match socket.accept().await {
                Ok((connection, remote)) => self.admit(&link, connection, canonical(remote)),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(reason = "accept_failed", "cannot accept a session: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            }
            // A flood of connections must not keep the sessions from their turns.
            tokio::task::yield_now().await;
        }
    }

    fn admit(&self, link: &Stream, connection: TcpStream, remote: SocketAddr) {
        let hop = Hop::new(link.id, remote);
        let session = Session::new(link, hop, &self.streams.totals);
        if !self.streams.admit(&session) {
            count(&self.streams.totals.sessions_failed);
            let (address, most) = (session.address(), self.streams.max_accepted);
            return tracing::warn!(
                reason = "too_many_sessions",
                "no session with {address}: {most} are open, which is the limit"
            );
        }
        let tasks = self.clone();
        tokio::spawn(async move {
            let outcome = tasks.serve(&session, async { Ok(connection) }).await;
            let mut accepted = tasks.streams.accepted.lock();
            if accepted
                .get(&hop)
                .is_some_and(|it| Arc::ptr_eq(it, &session))
            {
                accepted.remove(&hop);
            }
            drop(accepted);
            tasks.note_end(&session, outcome);
        });
    }

    /// Keeps a session open until it is retired.
    async fn call(self, session: Arc<Session>) {
        let mut pause = FIRST_PAUSE;
        loop {
            session.state.lock().hurry = None;
            let outcome = match self.streams.call_permits.try_acquire() {
                Err(_) if !session.is_reserved => (Duration::ZERO, Err(NO_FILES.into())),
                _permit => {
                    let connection = TcpStream::connect(session.hop.remote);
                    self.serve(&session, connection).await
                }
            };
            if outcome.0 >= LASTING {
                pause = FIRST_PAUSE;
            }
            self.note_end(&session, outcome);
            if !self.wait(&session, pause).await {
                return self.receiver.changed(session.hop);
            }
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }

    /// Waits before the next call. False if there is to be none.
    async fn wait(&self, session: &Session, pause: Duration) -> bool {
        let start = Instant::now();
        loop {
            let end = {
                let (mut called, mut state) = (self.streams.called.lock(), session.state.lock());
                if let Some(Order::Retire(_)) = state.order.take() {
                    called.remove(&session.hop);
                    return false;
                }
                start + state.hurry.unwrap_or(pause).clamp(FIRST_PAUSE, pause)
            };
            tokio::select! {
                () = sleep_until(end.into()) => return true,
                () = session.wake.notified() => {}
            }
        }
    }

    /// Runs one connection, and says for how long it had a session and how that ended.
    async fn serve(
        &self,
        session: &Arc<Session>,
        connection: impl Future<Output = io::Result<TcpStream>>,
    ) -> (Duration, Result<String, String>) {
        let interrupted = async {
            while session.state.lock().order.is_none() {
                session.wake.notified().await;
            }
        };
        let opened = tokio::select! {
            opened = self.open(session, connection) => opened,
            () = interrupted => {
                return (Duration::ZERO, Ok("this node gave it up before it began".into()));
            }
        };
        let (mut opened, start) = match opened {
            Ok(opened) => (opened, Instant::now()),
            Err(why) => return (Duration::ZERO, Err(why)),
        };
        let node = opened.terms.node.as_ref().map(|node| format!(" ({node})"));
        let (address, node) = (session.address(), node.unwrap_or_default());
        tracing::info!(reason = "session", "a session with {address}{node} is open");
        count(&self.streams.totals.sessions_established);
        if !session.is_active {
            self.call_back(session.hop.remote, &opened.terms);
        }
        session.establish(opened.terms);
        self.receiver.changed(session.hop);

        let (streams, receiver) = (Arc::clone(&self.streams), Arc::clone(&self.receiver));
        let transfers = &mut Transfers::new(streams, Arc::clone(session), receiver);
        let protocol = &mut *opened.protocol;
        let outcome = pump::run(opened.connection, opened.input, protocol, transfers).await;
        (start.elapsed(), outcome)
    }

    async fn open(
        &self,
        session: &Session,
        connection: impl Future<Output = io::Result<TcpStream>>,
    ) -> Result<Opened, String> {
        let connection = match timeout(CONTACT_TIME, connection).await {
            Ok(Ok(connection)) => connection,
            Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                return Err("nothing listens there".into());
            }
            Ok(Err(error)) => return Err(error.to_string()),
            Err(_) => return Err("it does not answer".into()),
        };
        // A call to an unused port of this host can be given that very port as its own.
        if connection.local_addr().ok() == Some(session.hop.remote) {
            let _ = SockRef::from(&connection).set_linger(Some(Duration::ZERO));
            return Err("nothing listens there".into());
        }
        // Neither option is needed for a session to work.
        let _ = connection.set_nodelay(true);
        let keepalive = TcpKeepalive::new().with_time(TCP_KEEPALIVE);
        let _ = SockRef::from(&connection).set_tcp_keepalive(&keepalive);
        if session.hop.link.transport == Transport::Tcpcl {
            let contact = tcpcl::contact(&self.streams, session, connection);
            let late = |_| Err("it does not answer in TCPCL".into());
            return timeout(CONTACT_TIME, contact).await.unwrap_or_else(late);
        }
        if !session.is_active {
            // A sender that never reads learns only from a reset that we have gone. After an
            // orderly close it would write one more bundle, and lose it.
            let _ = SockRef::from(&connection).set_linger(Some(Duration::ZERO));
        }
        Ok(Opened {
            connection: Box::new(connection),
            input: Vec::new(),
            protocol: Box::new(Mtcp::default()),
            terms: Terms {
                max_len: if session.is_active { MAX_TRANSFER } else { 0 },
                ..Terms::default()
            },
        })
    }

    /// A host that has called is up, and may be waiting for an answer on a session of ours.
    fn call_back(&self, remote: SocketAddr, terms: &Terms) {
        for (hop, session) in &*self.streams.called.lock() {
            let is_expected = |node| session.state.lock().expected.contains(node);
            if hop.remote.ip() == remote.ip() || terms.node.as_ref().is_some_and(is_expected) {
                session.tell(|state| state.hurry = Some(Duration::ZERO));
            }
        }
    }

    fn note_end(&self, session: &Session, (_, outcome): (Duration, Result<String, String>)) {
        let (Ok(why) | Err(why)) = &outcome;
        let (address, is_news) = (session.address(), session.fail(why));
        if outcome.is_err() {
            count(&self.streams.totals.sessions_failed);
        }
        match &outcome {
            _ if !is_news => return,
            Ok(_) => tracing::info!(reason = "session", "no session with {address}: {why}"),
            Err(_) => tracing::warn!(
                reason = "session_failed",
                "no session with {address}: {why}"
            ),
        }
        self.receiver.changed(session.hop);
    }
}
