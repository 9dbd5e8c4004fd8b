//! The references. Each hop is this program again, in a process of its own.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::process::{Command, Stdio};

use crate::daemons::Process;
use crate::load::{Load, address, socket};
use crate::measure::Case;

pub(crate) const FLAG: &str = "--hop";
/// The size of the datagrams between two cutting forwarders.
pub(crate) const PIECE: usize = 1400;

pub(crate) fn forwarder(load: Load) -> Case {
    chain(load, &["forward"])
}

pub(crate) fn forwarders(load: Load) -> Case {
    chain(load, &["forward", "forward"])
}

pub(crate) fn cutting_forwarders(load: Load) -> Case {
    chain(load, &["cut", "join"])
}

pub(crate) fn logs(load: Load) -> Case {
    chain(load, &["log", "log"])
}

pub(crate) fn stream(load: Load) -> Case {
    chain(load, &["into-stream", "from-stream"])
}

fn chain(load: Load, roles: &[&str]) -> Case {
    let sink = socket();
    let (mut next, mut hops) = (address(&sink), Vec::new());
    for role in roles.iter().rev() {
        let mut hop = Command::new(std::env::current_exe().unwrap());
        hop.args([FLAG, role, &next.to_string()])
            .stdout(Stdio::piped());
        let (mut hop, mut line) = (Process::start(&mut hop), String::new());
        BufReader::new(hop.output()).read_line(&mut line).unwrap();
        next = line.trim().parse().unwrap();
        hops.push(hop);
    }
    load.through(next, sink, hops)
}

/// Prints the address at which this hop receives, and serves until it is killed.
pub(crate) fn serve(arguments: &[String]) {
    let [role, next] = arguments else {
        panic!("{FLAG} takes a role and an address");
    };
    let (next, socket): (SocketAddr, _) = (next.parse().unwrap(), socket());
    let send = |bytes: &[u8]| assert!(socket.send_to(bytes, next).is_ok());
    if role == "from-stream" {
        return from_stream(send);
    }
    println!("{}", address(&socket));
    match role.as_str() {
        "forward" => each_datagram(&socket, send),
        "cut" => each_datagram(&socket, |bytes| {
            // A piece that is not full ends the bundle.
            (0..=bytes.len())
                .step_by(PIECE)
                .for_each(|at| send(&bytes[at..bytes.len().min(at + PIECE)]));
        }),
        "join" => {
            let mut whole = Vec::new();
            each_datagram(&socket, |piece| {
                whole.extend_from_slice(piece);
                if piece.len() < PIECE {
                    send(&whole);
                    whole.clear();
                }
            });
        }
        "log" => {
            let mut file = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
            each_group(&socket, |group| {
                append(&mut file, group);
                group.iter().for_each(|bytes| send(bytes));
            });
        }
        _ => {
            let stream = TcpStream::connect(next).unwrap();
            stream.set_nodelay(true).unwrap();
            let mut stream = BufWriter::with_capacity(1 << 16, stream);
            each_group(&socket, |group| {
                for bytes in group {
                    stream.write_all(&bytes.len().to_be_bytes()).unwrap();
                    stream.write_all(bytes).unwrap();
                }
                stream.flush().unwrap();
            });
        }
    }
}

fn each_datagram(socket: &UdpSocket, mut handle: impl FnMut(&[u8])) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(len) = socket.recv(&mut buffer) {
        handle(&buffer[..len]);
    }
}

/// Waits for one datagram, and handles it together with all that wait behind it.
fn each_group(socket: &UdpSocket, mut handle: impl FnMut(&[&[u8]])) {
    let mut buffer = vec![0; 8 << 20];
    loop {
        let (mut rest, mut group) = (&mut buffer[..], Vec::new());
        while rest.len() >= 1 << 16
            && let Ok(len) = socket.recv(rest)
        {
            let (bytes, after) = rest.split_at_mut(len);
            if group.is_empty() {
                socket.set_nonblocking(true).unwrap();
            }
            group.push(&*bytes);
            rest = after;
        }
        socket.set_nonblocking(false).unwrap();
        handle(&group);
    }
}

fn append(file: &mut File, group: &[&[u8]]) {
    let mut writer = BufWriter::with_capacity(1 << 16, &mut *file);
    group
        .iter()
        .for_each(|bytes| writer.write_all(bytes).unwrap());
    writer.into_inner().unwrap().sync_data().unwrap();
}

fn from_stream(send: impl Fn(&[u8])) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    println!("{}", listener.local_addr().unwrap());
    let mut stream = BufReader::with_capacity(1 << 16, listener.accept().unwrap().0);
    let (mut len, mut buffer) = (0usize.to_be_bytes(), vec![0; 1 << 16]);
    while stream.read_exact(&mut len).is_ok() {
        let bytes = &mut buffer[..usize::from_be_bytes(len)];
        stream.read_exact(bytes).unwrap();
        send(bytes);
    }
}
