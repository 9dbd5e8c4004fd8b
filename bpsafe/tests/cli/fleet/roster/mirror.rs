//! A web server on loopback that gives whatever answer a test sets.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{io, thread};

#[derive(Clone)]
pub(super) enum Answer {
    Bytes(Vec<u8>),
    /// Keeps the connection open, and says nothing.
    Silence,
    /// A body that is larger than any roster, with no length.
    Endless,
}

impl Answer {
    /// `headers` are as `artifact sign` prints them.
    pub(super) fn ok(headers: &str, body: &[u8]) -> Self {
        let (headers, length) = (headers.replace('\n', "\r\n"), body.len());
        let head = format!("HTTP/1.1 200 OK\r\n{headers}Content-Length: {length}\r\n\r\n");
        Self::Bytes([head.as_bytes(), body].concat())
    }

    pub(super) fn status(status: &str) -> Self {
        Self::Bytes(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n").into())
    }

    fn give(&self, mut stream: &TcpStream) -> io::Result<()> {
        match self {
            Self::Bytes(bytes) => stream.write_all(bytes),
            Self::Silence => stream.read(&mut [0]).map(drop),
            Self::Endless => {
                stream.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n")?;
                io::copy(&mut io::repeat(0).take(64 << 20), &mut stream).map(drop)
            }
        }
    }
}

/// It listens until the test process ends, so no daemon ever reaches another test's server.
pub(super) struct Mirror {
    pub(super) url: String,
    /// The answer, and how many requests have been given one.
    state: Arc<Mutex<(Answer, usize)>>,
}

impl Mirror {
    pub(super) fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mirror = Self {
            url: format!("http://{}/roster", listener.local_addr().unwrap()),
            state: Arc::new(Mutex::new((Answer::status("404 Not Found"), 0))),
        };
        let state = Arc::clone(&mirror.state);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let state = Arc::clone(&state);
                thread::spawn(move || {
                    let mut lines = BufReader::new(&stream).lines().map_while(Result::ok);
                    // Another test's daemon may still call a port that was once its peer's.
                    if lines
                        .next()
                        .is_some_and(|line| line.starts_with("GET /roster "))
                    {
                        lines.find(String::is_empty);
                        let answer = {
                            let mut state = state.lock().unwrap();
                            state.1 += 1;
                            state.0.clone()
                        };
                        // A client that has had enough hangs up.
                        let _ = answer.give(&stream);
                    }
                });
            }
        });
        mirror
    }

    pub(super) fn serve(&self, answer: Answer) {
        self.state.lock().unwrap().0 = answer;
    }

    pub(super) fn requests(&self) -> usize {
        self.state.lock().unwrap().1
    }

    /// The line of a `[roster]` that names this mirror.
    pub(super) fn as_source(&self) -> String {
        format!("source = '{}'", self.url)
    }
}
