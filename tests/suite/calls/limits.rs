//! Each limit refuses with a message that names it.

use crate::calls::running::{begin_slow_call, slow};
use replug_tests::*;
use serde_json::json;
use std::io::{Read, Write};

const ECHO: &str = "#[command] fn echo(value: Value) -> Value { value }
    #[command] fn make(size: usize) -> String { \"x\".repeat(size) }";

#[test]
fn sources_are_limited_in_size_and_files() {
    let project = Project::with("big.rs", vec![b' '; (16 << 20) + 1]);
    project.save("many/Cargo.toml", manifest("many", ""));
    project.shell("cd plugins/many; touch $(seq -f %g.txt 5000)");
    let daemon = project.start(&[]);
    daemon.await_error("big", "failed", "more than 16777216 bytes");
    daemon.await_error("many", "failed", "more than 5000 files");
    daemon.stop();
    project.start(&["--max-source-files", "9"]).await_error(
        "many",
        "failed",
        "9 files: name what the build does not need in `exclude` under [package.metadata.replug], or raise max-source-files",
    );
}

#[test]
fn a_plugin_over_the_count_is_skipped_and_displaces_none() {
    let project = Project::with("z.rs", answering(1));
    let daemon = project.start(&["--max-plugins", "1"]);
    project.save("a.rs", answering(2));
    daemon.await_error("a", "skipped", "raise max-plugins");
    assert_eq!(daemon.ask("z").ok(), 1);
    project.delete("z.rs");
    daemon.await_answer("a", 2);
}

in_both_modes! {
    fn payloads_are_limited_in_size_and_depth(mode) {
        let project = Project::with("p.rs", plugin(ECHO));
        let daemon = project.start_in(mode);
        let mut raw = std::net::TcpStream::connect(&daemon.address).unwrap();
        let head = "POST /v1/plugins/p/commands/echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: 16777217\r\n\r\n";
        raw.write_all(head.as_bytes()).unwrap();
        let mut refusal = String::new();
        raw.read_to_string(&mut refusal).unwrap();
        assert_contains(&refusal, "413");
        assert_contains(&refusal, "max-payload-size");

        assert_contains(daemon.call("p", "make", json!([16 << 20])).error(413, "too_large"), "the result");
        let large = "x".repeat(3 << 20);
        assert!(daemon.call("p", "echo", json!([large])).ok() == large);

        let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
        assert_eq!(daemon.call("p", "echo", nested(128)).text, nested(127));
        for depth in [129, 1_000_000] {
            assert_contains(daemon.call("p", "echo", nested(depth)).error(400, "bad_arguments"), "max-json-depth");
        }
    }

    fn a_call_times_out(mode) {
        let project = Project::with("p.rs", slow(1));
        let daemon = project.start(&["--isolation", mode, "--call-timeout", "1s"]);
        assert_contains(daemon.call("p", "slow", json!(["begun"])).error(504, "timeout"), "raise call-timeout");
        daemon.await_answer("p", 1);
    }

    fn calls_that_hang_in_one_version_leave_room_in_the_next(mode) {
        let project = Project::with("p.rs", slow(1));
        let daemon = project.start(&["--isolation", mode, "--max-running-calls", "1"]);
        let hung = begin_slow_call(&project, &daemon, "p");
        project.save("p.rs", answering(2));
        daemon.await_answer("p", 2);
        assert!(!hung.is_finished());
    }

    fn a_slow_call_among_quick_ones_holds_none_of_them_up(mode) {
        let project = Project::with("p.rs", slow(1));
        let daemon = project.start_in(mode);
        let callers = Callers::start(&daemon, "p", 4);
        let hung = Vec::from_iter((0..10).map(|_| {
            (0..5).for_each(|_| callers.await_calls());
            begin_slow_call(&project, &daemon, "p")
        }));
        callers.finish();
        project.write("go", "");
        hung.into_iter().for_each(|call| assert_eq!(call.join().unwrap().ok(), 1));
    }

    fn waiting_calls_are_limited_for_that_plugin_alone(mode) {
        let project = Project::with("p.rs", slow(1));
        project.save("other.rs", answering(2));
        let daemon = project.start(&["--isolation", mode, "--max-running-calls", "2", "--max-waiting-calls", "3"]);
        let running = [(); 2].map(|()| begin_slow_call(&project, &daemon, "p"));
        let (answers, answered) = std::sync::mpsc::channel();
        for _ in 0..4 {
            let (http, answers) = (daemon.http.clone(), answers.clone());
            std::thread::spawn(move || answers.send(http.call("p", "get", "")));
        }
        assert_contains(answered.recv().unwrap().error(503, "overloaded"), "max-waiting-calls");
        assert_eq!(daemon.ask("other").ok(), 2);
        project.write("go", "");
        let answers = running.map(|call| call.join().unwrap()).into_iter().chain(answered.iter().take(3));
        answers.for_each(|answer| assert_eq!(answer.ok(), 1));
    }
}
