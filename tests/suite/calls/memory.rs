//! Large results and many plugins fit in a bounded amount of memory.

use crate::lifecycle::state::COUNTER;
use replug_tests::*;
use std::io::{Read, Write};
use std::net::TcpStream;

const BIG: &str = r#"#[command] fn big(size: usize) -> String { "x".repeat(size) }
    #[command] fn broken() -> (String, std::collections::BTreeMap<[u8; 1], u8>) { ("x".repeat(1 << 20), [([1], 1)].into()) }"#;

fn anonymous_kib(pid: u32) -> u64 {
    proc::field(pid, "status", "RssAnon")
}

in_both_modes! {
    fn a_burst_of_large_results_fits_under_a_data_limit_and_is_given_back(mode) {
        let project = Project::with("p.rs", plugin(&[COUNTER, BIG].concat()));
        project.start_in(mode).stop();
        let daemon = project.launcher(&["plugins", "--isolation", mode, "--call-timeout", "2m"]).after("ulimit -d 1048576").start();
        assert_eq!(daemon.call("p", "hit", "").ok(), 1);
        let in_use = || -> u64 { proc::children(daemon.pid()).into_iter().chain([daemon.pid()]).map(anonymous_kib).sum() };
        let (before, http) = (in_use(), &daemon.http);
        std::thread::scope(|scope| {
            for _ in 0..32 {
                scope.spawn(|| assert_eq!(http.call("p", "big", "[15000000]").text.len(), 15_000_002));
            }
        });
        assert_eq!(daemon.call("p", "hit", "").ok(), 2);
        wait_for(|| match in_use() {
            now if now < before + (30 << 10) => Ok(()),
            now => Err(format!("{now} KiB to fall to about {before}")),
        });
    }

    fn a_result_that_fails_half_way_or_is_too_large_gives_only_the_reason(mode) {
        let project = Project::with("p.rs", plugin(BIG));
        let daemon = project.start_in(mode);
        let message = daemon.call("p", "broken", "").error(500, "plugin_error");
        assert_eq!(message, "the result cannot be written as JSON: key must be a string");
        let message = daemon.call("p", "big", "[17000000]").error(413, "too_large");
        assert_contains(message, "the result is over 16777216 bytes: have the plugin return less, or raise the daemon's");
        assert_eq!(daemon.call("p", "big", "[1]").ok(), "x");
    }
}

#[test]
fn results_that_nobody_reads_hold_the_budget_and_small_ones_still_pass() {
    let project = Project::with("p.rs", plugin(BIG));
    let daemon = project.start(&["--call-timeout", "5s"]);
    let unread = Vec::from_iter((0..8).map(|_| {
        let mut stream = TcpStream::connect(&daemon.address).unwrap();
        let request = "POST /v1/plugins/p/commands/big HTTP/1.1\r\nhost: localhost\r\ncontent-length: 10\r\n\r\n[16000000]";
        stream.write_all(request.as_bytes()).unwrap();
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 200");
        stream
    }));
    assert!([503, 504].contains(&daemon.call("p", "big", "[16000000]").status));
    assert_eq!(daemon.call("p", "big", "[1]").ok(), "x");
    drop(unread);
    assert_eq!(daemon.call("p", "big", "[16000000]").status, 200);
    assert_eq!(daemon.plugin("p")["health"], "ok");
    assert_eq!(daemon.metric(r#"crashes_total{plugin="p"}"#), 0.0);
}

#[test]
fn many_plugins_that_log_as_they_start_load_under_a_data_limit() {
    let project = Project::new();
    project.write(
        "p.rs",
        answering(1) + r#"#[init] fn start() { log::info!("here") }"#,
    );
    project.replug(&["build", "p.rs", "-o", "p.so"]).ok();
    let count = soak_or(500, 120);
    project.shell(&format!(
        "strip -o small.so p.so; for n in $(seq {count}); do ln small.so plugins/p$n.so; done"
    ));
    // A thread for each plugin would need more than this for their stacks alone.
    let limit = format!("ulimit -d {}", soak_or(2048, 900) << 10);
    let daemon = project.launcher(&["plugins"]).after(&limit).start();
    assert_eq!(
        daemon.metric(r#"plugins{status="ready"}"#),
        f64::from(count)
    );
    wait_until("its threads to end", || {
        proc::field(daemon.pid(), "status", "Threads") < 80
    });
    daemon.stop();
}
