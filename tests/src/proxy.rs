//! Stands between replug and a real Consul, to count requests and to add the faults of a network.

use crate::wait_until;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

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
    /// Answers this many more requests of the method with this status.
    Busy(&'static str, u16, usize),
    /// Delays each request for a chunk by two seconds.
    DelayChunks,
    /// Answers 401 to a request without this header line.
    RequireHeader(&'static str),
}

pub struct Proxy {
    pub address: String,
    state: Arc<Mutex<State>>,
}

struct State {
    upstream: String,
    fault: Fault,
    requests: Vec<(Instant, String)>,
    /// The first line of each request that Consul answered, and the size of that answer.
    answers: Vec<(String, usize)>,
}

impl Proxy {
    pub fn to(upstream: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State {
            upstream: upstream.into(),
            fault: Fault::None,
            requests: Vec::new(),
            answers: Vec::new(),
        }));
        let shared = Arc::downgrade(&state);
        std::thread::spawn(move || {
            for client in listener
                .incoming()
                .flatten()
                .take_while(|_| shared.strong_count() > 0)
            {
                let shared = shared.clone();
                std::thread::spawn(move || relay(client, &shared));
            }
        });
        Self { address, state }
    }

    /// Sends later requests to another Consul, as a load balancer may.
    pub fn switch_to(&self, upstream: &str) {
        self.state.lock().unwrap().upstream = upstream.into();
    }

    pub fn set(&self, fault: Fault) {
        self.state.lock().unwrap().fault = fault;
    }

    /// The bytes that Consul sent for the requests whose first line has `part` in it.
    pub fn bytes_answered(&self, part: &str) -> usize {
        let state = self.state.lock().unwrap();
        let answers = state.answers.iter().filter(|(line, _)| line.contains(part));
        answers.map(|(_, size)| size).sum()
    }

    /// Waits for the next request whose first line has `part` in it.
    #[track_caller]
    pub fn await_request(&self, part: &str) {
        let before = self.requests(part).len();
        wait_until(part, || self.requests(part).len() > before);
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
fn relay(mut client: TcpStream, state: &Weak<Mutex<State>>) -> io::Result<()> {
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
    let mut page = |status: &str| {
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
    if let Fault::Busy(method, status, left @ 1..) = fault
        && first.starts_with(method)
    {
        locked.fault = Fault::Busy(method, status, left - 1);
        return page(&format!("{status} Busy"));
    }
    let upstream = locked.upstream.clone();
    drop(locked);
    match fault {
        Fault::CutLongPolls if first.contains("index=") => return page("504 Gateway Time-out"),
        Fault::NotConsul => return page("404 Not Found"),
        Fault::StallAfterWrites(0) if is_write => return hold(),
        Fault::DelayChunks if first.contains("/chunks/") => {
            std::thread::sleep(Duration::from_secs(2))
        }
        Fault::RequireHeader(line) if !head.iter().any(|given| given == line) => {
            return page("401 Unauthorized");
        }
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
    state
        .lock()
        .unwrap()
        .answers
        .push((first.clone(), answer.len()));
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
