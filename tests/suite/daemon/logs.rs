//! The log when its reader stalls, when its disk is full, and when it is the journal.

use crate::daemon::activation::loopback;
use replug_tests::*;
use std::io::{BufRead, BufReader};

const DROPPED: &str = "log_lines_dropped_total";

fn talkative() -> String {
    answering(1)
        + r#"#[command] fn say(count: u32) { (0..count).for_each(|n| log::info!("chatter {n}")) }
        #[command] fn warn() { log::warn!("mind this") }
        #[command] fn delete(path: String) { std::fs::remove_file(path).unwrap() }"#
}

/// The number in a report of dropped lines, or 0 for any other line.
fn reported(line: &str) -> u64 {
    let start = line.split_once(" log lines were dropped");
    start.map_or(0, |(start, _)| {
        start.rsplit(' ').next().unwrap().parse().unwrap()
    })
}

#[test]
fn lines_that_a_stalled_reader_misses_are_counted_and_reported() {
    let project = Project::with("p.rs", talkative());
    project.shell("mkfifo pipe");
    let (socket, address) = loopback();
    let launcher = project.launcher(&["--isolation", "in-process"]);
    let mut daemon = launcher.with_socket(&socket).after("exec 2>pipe").launch();
    let stderr = BufReader::new(std::fs::File::open(project.path("pipe")).unwrap());
    daemon.http = Http::new(&address);
    daemon.await_answer("p", 1);
    assert_eq!(daemon.metric(DROPPED), 0.0);
    daemon.call("p", "say", "[10000]").ok();
    let dropped = daemon.metric(DROPPED) as u64;
    assert!(dropped > 0);

    let reader = std::thread::spawn(|| Vec::from_iter(stderr.lines().map(Result::unwrap)));
    daemon.stop();
    let lines = reader.join().unwrap();
    let kept = lines.iter().filter(|line| line.contains("chatter")).count();
    assert!(kept as u64 + dropped >= 10_000);
    assert!(lines.iter().map(|line| reported(line)).sum::<u64>() >= dropped);
}

#[test]
fn lines_that_a_full_disk_refuses_are_counted_and_reported_once_it_has_room() {
    let project = Project::with("p.rs", talkative());
    let daemon = project
        .launcher(&["--log-dir", "logs"])
        .in_namespace("mkdir logs && mount -t tmpfs -o size=64k logs logs && head -c 64k /dev/zero >logs/filler")
        .start();
    daemon.call("p", "say", "[100]").ok();
    wait_until("the count", || daemon.metric(DROPPED) >= 100.0);
    daemon.call("p", "delete", r#"["logs/filler"]"#).ok();
    daemon.call("p", "say", "[1]").ok();
    let files = format!("cat /proc/{}/cwd/logs/*.log", daemon.pid());
    wait_until("the report", || {
        let total: u64 = project.shell(&files).lines().map(reported).sum();
        total as f64 == daemon.metric(DROPPED)
    });
}

#[test]
fn lines_have_priorities_only_if_stderr_is_the_journal() {
    let project = Project::with("p.rs", talkative());
    let journal = "export JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2)";
    let daemon = project.launcher(&[]).after(journal).start();
    daemon.call("p", "warn", "").ok();
    let log = daemon.stop();
    for line in log.lines() {
        let expected = if line.contains("WARN") { "<4>" } else { "<6>" };
        assert!(line.starts_with(expected), "{line}");
    }
    assert_contains(log, "mind this");
    let refusal = project.launcher(&["missing"]).after(journal).refusal();
    assert_contains(refusal, "<3>error: ");

    let elsewhere = project.launcher(&[]).env("JOURNAL_STREAM", "1:1");
    assert!(!elsewhere.start().stop().contains("<6>"));
}

#[test]
fn what_a_c_library_prints_reaches_the_log_at_once() {
    let code = r#"unsafe extern "C" { fn puts(text: *const std::ffi::c_char) -> i32; }
        #[command] fn get() { unsafe { puts(c"said by C".as_ptr()) }; }"#;
    let project = Project::with("p.rs", plugin(code));
    let daemon = project.start(&[]);
    daemon.ask("p").ok();
    daemon.await_log("said by C");
}

#[test]
fn a_span_of_tracing_makes_no_line() {
    let code = r#"---
[dependencies]
tracing = { version = "0.1", default-features = false, features = ["log", "std"] }
---
#[replug_sdk::command] fn get() {
    let _bare = tracing::info_span!("bare").entered();
    let _span = tracing::info_span!("request", method = "GET", id = 7).entered();
    let (name, value) = (String::from("size"), 3);
    tracing::info!(cups = 2, "poured");
    log::info!("{name}; {name}={value}");
}"#;
    let project = Project::with("p.rs", code);
    let daemon = project.start(&["--profile", "dev", "--log", "trace"]);
    daemon.ask("p").ok();
    let log = daemon.get("/v1/plugins/p/log").ok();
    let messages = log["lines"]
        .as_array()
        .unwrap()
        .iter()
        .map(|line| &line["message"]);
    assert_eq!(Vec::from_iter(messages), ["poured cups=2", "size; size=3"]);
}
