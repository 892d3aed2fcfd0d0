//! Stands between replug and a real Consul, to count requests and to add the faults of a network.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    None,
    /// Answers each blocking query with a gateway's HTML page.
    CutLongPolls,
    /// Answers everything with a web server's own 404.
    NotConsul,
    /// Takes requests, and lets no answer through.
    BlackHole,
    /// Marks each listing as shortened by ACLs, as Consul does from 1.11.
    Filtered,
    /// Lets this many more writes through, and holds the rest for good.
    StallAfterWrites(usize),
}

pub struct Proxy {
    pub address: String,
    state: Arc<Mutex<State>>,
}

struct State {
    fault: Fault,
    requests: Vec<(Instant, String)>,
}

impl Proxy {
    pub fn to(upstream: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State {
            fault: Fault::None,
            requests: Vec::new(),
        }));
        let (shared, upstream) = (Arc::downgrade(&state), upstream.to_owned());
        std::thread::spawn(move || {
            for client in listener
                .incoming()
                .flatten()
                .take_while(|_| shared.strong_count() > 0)
            {
                let (shared, upstream) = (shared.clone(), upstream.clone());
                std::thread::spawn(move || relay(client, &upstream, &shared));
            }
        });
        Self { address, state }
    }

    pub fn set(&self, fault: Fault) {
        self.state.lock().unwrap().fault = fault;
    }

    /// When each request came whose first line has `part` in it.
    pub fn requests(&self, part: &str) -> Vec<Instant> {
        let state = self.state.lock().unwrap();
        state
            .requests
            .iter()
            .filter(|(_, line)| line.contains(part))
            .map(|(when, _)| *when)
            .collect()
    }
}

/// Serves one request, and closes the connection.
fn relay(mut client: TcpStream, upstream: &str, state: &Weak<Mutex<State>>) -> io::Result<()> {
    let state = state.upgrade().ok_or(io::ErrorKind::NotConnected)?;
    let mut reader = BufReader::new(client.try_clone()?);
    let head = Vec::from_iter(
        (&mut reader)
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty()),
    );
    let first = head.first().ok_or(io::ErrorKind::UnexpectedEof)?;
    let length = head
        .iter()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    let mut hold = || io::copy(&mut reader, &mut io::sink()).map(drop);
    let mut page = |status| {
        write!(
            client,
            "HTTP/1.1 {status}\r\nConnection: close\r\n\r\n<html>{status}</html>"
        )
    };

    let mut locked = state.lock().unwrap();
    locked.requests.push((Instant::now(), first.clone()));
    let (fault, is_write) = (locked.fault, first.starts_with("PUT"));
    if let (Fault::StallAfterWrites(left), true) = (&mut locked.fault, is_write) {
        *left = left.saturating_sub(1);
    }
    drop(locked);
    match fault {
        Fault::CutLongPolls if first.contains("index=") => return page("504 Gateway Time-out"),
        Fault::NotConsul => return page("404 Not Found"),
        Fault::StallAfterWrites(0) if is_write => return hold(),
        _ => {}
    }
    let mut server = TcpStream::connect(upstream)?;
    server.write_all(
        &[
            format!("{}\r\nConnection: close\r\n\r\n", head.join("\r\n")).as_bytes(),
            &body,
        ]
        .concat(),
    )?;
    let mut answer = Vec::new();
    server.read_to_end(&mut answer)?;
    let fault = state.lock().unwrap().fault;
    match fault {
        Fault::BlackHole => hold(),
        Fault::Filtered if first.contains("recurse") => client.write_all(
            b"HTTP/1.1 200 OK\r\nX-Consul-Index: 99999\r\nX-Consul-Results-Filtered-By-ACLs: true\r\n\
              Connection: close\r\n\r\n[]",
        ),
        _ => client.write_all(&answer),
    }
}
