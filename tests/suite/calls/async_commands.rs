//! `async` commands, which are tasks on the plugin's runtime.

use replug_tests::*;
use std::io::{Read, Write};
use std::net::TcpStream;

const CODE: &str = r#"---
[dependencies]
tokio = { version = "1", features = ["macros", "rt-multi-thread", "sync", "time"] }
---
use replug_sdk::prelude::*;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

#[state] static COUNT: State<u32> = State::new();
static WAITING: AtomicU32 = AtomicU32::new(0);
async fn nap() { tokio::time::sleep(std::time::Duration::from_millis(20)).await }

#[command] fn waiting() -> u32 { WAITING.load(SeqCst) }
#[command] async fn count_after(file: &str) -> u32 {
    WAITING.fetch_add(1, SeqCst); log::info!("begun {file}");
    while !std::path::Path::new(file).exists() { nap().await }
    let mut count = COUNT.lock();
    *count += 1;
    *count
}
#[command] async fn not_send() -> u32 { let count = COUNT.lock(); nap().await; *count }
#[command] async fn hold_until(file: &str) {
    let _count = COUNT.lock();
    log::info!("holding");
    while !std::path::Path::new(file).exists() { nap().await }
}
#[command] async fn deep(levels: u32) -> u8 {
    fn down(levels: u32) -> u8 { let frame = [1; 1024]; if levels == 0 { 1 } else { down(levels - 1) * std::hint::black_box(&frame)[0] } }
    down(levels)
}
#[command] async fn text(length: usize) -> String { "x".repeat(length) }
#[command] async fn fail() -> Result<()> { Err(replug_sdk::ClientError::conflict("no tea").into()) }
#[command] async fn panics() { nap().await; panic!("spilt") }
#[command] async fn again(times: u32) -> Result<u32> {
    nap().await;
    if times == 0 { Ok(0) } else { Ok(host::call::<u32>("p", "again", (times - 1,))? + 1) }
}

// rustc cannot prove that this one is `Send`.
trait Source { type Next<'a>: Future<Output = u8> + Send where Self: 'a; fn next(&self) -> Self::Next<'_>; }
impl Source for &str {
    type Next<'a> = std::future::Ready<u8> where Self: 'a;
    fn next(&self) -> Self::Next<'_> { std::future::ready(7) }
}
async fn first(source: impl Source) -> u8 { source.next().await }
#[command] async fn unproven() -> u8 { first("a").await }
"#;

in_both_modes! {
    fn they_hold_no_thread_and_are_commands_in_all_else(mode) {
        let project = Project::with("p.rs", CODE);
        let flags = ["--isolation", mode, "--profile", "dev", "--max-payload-size", "4MB"];
        let daemon = project.start(&flags);
        let begin = |_| {
            let mut stream = TcpStream::connect(&daemon.address).unwrap();
            let head = "POST /v1/plugins/p/commands/count_after HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4";
            write!(stream, "{head}\r\n\r\n\"go\"").unwrap();
            stream
        };
        let mut waiting = Vec::from_iter((0..300).map(begin));
        wait_until("all to run", || daemon.call("p", "waiting", "").ok() == 300);
        let all = [vec![daemon.pid()], proc::children(daemon.pid())].concat();
        let threads: u64 = all.iter().map(|pid| proc::field(*pid, "status", "Threads")).sum();
        assert!(threads < 60, "{threads} threads");
        // Those whose callers have left run to their ends too.
        waiting.truncate(200);
        assert_eq!(daemon.call("p", "unproven", "").ok(), 7);
        project.write("go", "");
        for stream in &mut waiting {
            let mut start = [0; 12];
            stream.read_exact(&mut start).unwrap();
            assert_eq!(&start, b"HTTP/1.1 200");
        }
        daemon.reload("p");
        assert_eq!(daemon.call("p", "not_send", "").ok(), 300);
        assert_eq!(daemon.metric(r#"call_duration_seconds_count{plugin="p",command="count_after"}"#), 300.0);

        assert_eq!(daemon.call("p", "text", 3_000_000).ok(), "x".repeat(3_000_000));
        assert_contains(daemon.call("p", "text", 4_000_000).error(413, "too_large"), "the result is over");
        assert_contains(daemon.call("p", "text", "true").error(400, "bad_arguments"), "length");
        assert_eq!(daemon.call("p", "fail", "").error(409, "conflict"), "no tea");
        assert_contains(daemon.call("p", "panics", "").error(500, "panic"), "p.rs:32:");
        assert_eq!(daemon.call("p", "deep", 4000).ok(), 1);
        // The holder of the lock needs the runtime, whose threads the others must not all block.
        std::thread::scope(|scope| {
            scope.spawn(|| daemon.call("p", "hold_until", r#""release""#).ok());
            daemon.await_log("holding");
            for _ in 0..12 {
                scope.spawn(|| daemon.call("p", "count_after", r#"".""#).ok());
            }
            wait_until("them to begin", || daemon.call("p", "waiting", "").ok() == 12);
            project.write("release", "");
        });
        // More of them wait for the plugin itself than its runtime has threads.
        std::thread::scope(|scope| {
            for _ in 0..12 {
                scope.spawn(|| assert_eq!(daemon.call("p", "again", 3).ok(), 3));
            }
        });
    }

    fn one_whose_caller_has_less_time_runs_on(mode) {
        let project = Project::with("p.rs", CODE);
        let flags = ["--isolation", mode, "--profile", "dev", "--call-timeout", "4s", "--max-running-calls", "1"];
        let daemon = project.start(&flags);
        // The second spends most of its time in the queue, and has its own file only after its 504.
        std::thread::scope(|scope| {
            scope.spawn(|| daemon.call("p", "count_after", r#""first""#).ok());
            scope.spawn(|| {
                daemon.await_log("begun first");
                daemon.call("p", "count_after", r#""second""#).error(504, "timeout");
                project.write("second", "");
            });
            daemon.await_log("begun first");
            std::thread::sleep(std::time::Duration::from_secs(2));
            project.write("first", "");
        });
        assert_eq!(daemon.call("p", "not_send", "").ok(), 2);
    }

    fn one_that_never_ends_is_dropped_at_its_timeout_and_counts_as_a_hang(mode) {
        let project = Project::with("p.rs", CODE);
        let daemon = project.start(&["--isolation", mode, "--profile", "dev", "--call-timeout", "2s"]);
        assert_eq!(daemon.call("p", "count_after", r#"".""#).ok(), 1);
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| daemon.call("p", "count_after", r#""late""#).error(504, "timeout"));
            }
        });
        wait_until("it to fail", || daemon.plugin("p")["health"] == "failing");
        // This waits for them, and would never end if they ran on.
        assert_eq!(daemon.reload("p")["status"], "ready");
        assert_eq!(daemon.call("p", "count_after", r#"".""#).ok(), 2);
    }
}
