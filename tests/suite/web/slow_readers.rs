//! Clients that read a response slowly, or not at all.

use replug_tests::*;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

const SIZE: usize = 15_000_000;

#[test]
fn one_that_stops_reading_is_disconnected_but_not_a_slow_one_or_a_quiet_stream() {
    let large = format!(r#"#[command] fn get() -> String {{ "x".repeat({SIZE}) }}"#);
    let project = Project::with("p.rs", plugin(&large));
    let daemon = project.start(&[]);
    let quiet = EventLog::follow(&daemon, "/v1/topics/news");
    let ask = || {
        let mut stream = TcpStream::connect(&daemon.address).unwrap();
        let request = "POST /v1/plugins/p/commands/get HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_exact(&mut [0]).unwrap();
        stream
    };
    let mut slow = ask();
    let began = Instant::now();
    let stalled = ask();
    let mut received = 0;
    wait_until("the stalled client to be disconnected", || {
        // About 20 kB a second, which is too little for the kernel to wake the writer in time.
        let due = began.elapsed().as_millis() as usize * 20 - received;
        slow.read_exact(&mut vec![0; due]).unwrap();
        received += due;
        stalled.take_error().unwrap().is_some()
    });
    assert!(began.elapsed() >= Duration::from_secs(30));
    assert!(received + slow.read_to_end(&mut Vec::new()).unwrap() > SIZE);
    daemon.post("/v1/topics/news", 1).ok();
    wait_until("the event", || !quiet.all().is_empty());
}
