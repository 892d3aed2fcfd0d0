//! A stop loses no request, and ends whatever the clients do.

use crate::calls::running::{begin_slow_call, slow};
use replug_tests::*;
use rustix::process::Signal;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::thread;

const HEALTH: &str = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";

/// Sends `request` and reads one response, whose head it returns. Unlike a real client, it never
/// checks a connection before use and never retries.
pub fn exchange(mut stream: impl Read + Write, request: &str) -> String {
    stream.write_all(request.as_bytes()).unwrap();
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(reader.read_line(&mut head).unwrap(), 0, "no response");
    }
    let length = head
        .lines()
        .find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.unwrap().parse().unwrap()];
    reader.read_exact(&mut body).unwrap();
    head
}

#[test]
fn while_it_waits_for_a_slow_call_it_answers_others_and_is_not_ready() {
    let project = Project::with("p.rs", slow(1));
    let mut daemon = project.start(&["--call-timeout", "10m"]);
    let heard = EventLog::follow(&daemon, "/v1/topics/news");
    let call = begin_slow_call(&project, &daemon, "p");
    daemon.signal(Signal::TERM);
    daemon.await_log("stopping");

    assert_eq!(daemon.ask("p").ok(), 1);
    assert_contains(daemon.get("/readyz").error(503, "not_ready"), "stopping");
    let head = exchange(TcpStream::connect(&daemon.address).unwrap(), HEALTH);
    assert_contains(head, "connection: close");
    daemon.post("/v1/topics/news", 1).ok();
    wait_until("the event", || !heard.all().is_empty());
    project.write("go", "");
    assert_eq!(call.join().unwrap().ok(), 1);
    assert_eq!(daemon.exit_code(), Some(0));
}

#[test]
fn under_constant_load_it_ends_and_answers_every_connection_that_it_let_in() {
    let nap = "#[command] fn nap() { std::thread::sleep(std::time::Duration::from_millis(20)) }";
    let project = Project::with("p.rs", slow(1) + nap);
    let flags = ["--listen", "unix:socket", "--call-timeout", "10m"];
    let mut daemon = project.launcher(&flags).spawn();
    daemon.await_log("ready:");
    let (answered, answers) = std::sync::mpsc::channel();
    let callers = [(); 8].map(|()| {
        let (path, answered) = (project.path("socket"), answered.clone());
        thread::spawn(move || {
            let request = "POST /v1/plugins/p/commands/nap HTTP/1.1\r\nHost: localhost\r\n\r\n";
            while let Ok(stream) = UnixStream::connect(&path) {
                assert_contains(exchange(stream, request), "200 OK");
                answered.send(()).unwrap();
            }
        })
    });
    for _ in 0..40 {
        answers.recv_timeout(PATIENCE).unwrap();
    }
    daemon.signal(Signal::TERM);
    assert_eq!(daemon.exit_code(), Some(0));
    for caller in callers {
        caller.join().unwrap();
    }
}

#[test]
fn connections_that_are_about_to_send_are_answered_and_silent_ones_do_not_hold_it_up() {
    let project = Project::new();
    let mut daemon = project.start(&["--call-timeout", "10m"]);
    let mut events = daemon.open("GET", "/v1/events", b"").unwrap();
    let connect = || TcpStream::connect(&daemon.address).unwrap();
    let (kept, _silent) = (connect(), connect());
    exchange(&kept, HEALTH);
    // While the daemon is frozen, these wait in the kernel's queue.
    daemon.signal(Signal::STOP);
    let (unread, mut half_sent) = (connect(), connect());
    let (start, rest) = HEALTH.split_at(10);
    half_sent.write_all(start.as_bytes()).unwrap();
    daemon.signal(Signal::TERM);
    daemon.signal(Signal::CONT);
    // An event stream ends when the daemon has stopped listening.
    events.body_mut().read_to_vec().unwrap();
    for (stream, request) in [(kept, HEALTH), (unread, HEALTH), (half_sent, rest)] {
        let head = exchange(stream, request);
        assert_contains(&head, "200 OK");
        assert_contains(&head, "connection: close");
    }
    assert_eq!(daemon.exit_code(), Some(0));
    assert!(!daemon.log().contains("cut off"));
}
