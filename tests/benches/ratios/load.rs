//! A lean HTTP load on loopback, which leaves as much of the machine as it can to the server.

use crate::measure::Samples;
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

const CALL: &str = "POST /v1/plugins/p/commands/get HTTP/1.1\r\nHost: localhost\r\n\
                    Content-Type: application/json\r\nContent-Length: 5\r\n\r\n[1,2]";

/// The time of each call that `connections` make, one after another, for `length`. None may fail.
pub fn calls(address: &str, connections: usize, length: Duration) -> Samples {
    // The body is one digit, and comes after the empty line.
    let is_whole = |answer: &[u8]| {
        let split = answer.split_last();
        split.is_some_and(|(_, head)| head.ends_with(b"\r\n\r\n"))
    };
    requests(address, CALL, is_whole, connections, length)
}

/// The same for any request.
pub fn requests(
    address: &str,
    request: &'static str,
    is_whole: fn(answer: &[u8]) -> bool,
    connections: usize,
    length: Duration,
) -> Samples {
    let deadline = Instant::now() + length;
    let converse = |address: String| async move {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (mut times, mut answer) = (Vec::new(), Vec::with_capacity(512));
        while let began = Instant::now()
            && began < deadline
        {
            stream.write_all(request.as_bytes()).await.unwrap();
            answer.clear();
            while !is_whole(&answer) {
                assert!(stream.read_buf(&mut answer).await.unwrap() > 0);
                assert!(
                    answer.starts_with(b"HTTP/1.1 200"),
                    "{}",
                    String::from_utf8_lossy(&answer)
                );
            }
            times.push(began.elapsed().as_secs_f64());
        }
        times
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()
        .unwrap();
    let all = async {
        JoinSet::from_iter((0..connections).map(|_| converse(address.into())))
            .join_all()
            .await
    };
    Samples(runtime.block_on(all).concat())
}
