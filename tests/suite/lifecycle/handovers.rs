//! No new version endangers the one that serves, or its state.

use crate::lifecycle::state::{COUNTER, counter};
use replug_tests::*;
use serde_json::json;

/// Says that it is there, and returns when the file `go` exists.
const STALL: &str = r#"fn stall() {
    log::info!("stalling");
    while !std::path::Path::new("go").exists() { std::thread::sleep(std::time::Duration::from_millis(5)) }
}"#;

/// It holds a lock on a file from its `#[init]` to its `#[shutdown]`, and can start only once.
fn exclusive(value: i64, after_locking: &str) -> String {
    plugin(&format!(
        r#"{COUNTER} {STALL}
        static HELD: std::sync::Mutex<Option<std::fs::File>> = std::sync::Mutex::new(None);
        static ONCE: std::sync::OnceLock<()> = std::sync::OnceLock::new();
        #[init(exclusive)] fn start() -> Result<()> {{
            ONCE.set(()).map_err(|()| "its statics are not fresh")?;
            if std::path::Path::new("refuse").exists() {{ Err("refused")? }}
            let file = std::fs::File::create("lock")?;
            file.try_lock()?;
            {after_locking};
            *HELD.lock().unwrap() = Some(file);
            Ok(())
        }}
        #[shutdown] fn stop() {{ HELD.lock().unwrap().take(); log::info!("{value} shuts down") }}
        #[command] fn get() -> u64 {{ assert!(HELD.lock().unwrap().is_some()); hit() }}
        #[command] fn version() -> i64 {{ {value} }}"#
    ))
}

in_both_modes! {
    fn the_old_version_serves_through_a_slow_init_and_loses_no_write(mode) {
        let project = Project::with("p.rs", counter(0));
        let daemon = project.start(&["--isolation", mode, "--hook-timeout", "10m"]);
        let events = daemon.events();
        project.save("p.rs", counter(1) + "\n" + STALL + "#[init] fn start() { stall(); *HITS.lock() += 100 }");
        daemon.await_log("stalling");
        assert_eq!(json!([daemon.ask("p").ok(), daemon.ask("p").ok()]), json!([1, 2]));
        project.write("go", "");
        events.first("update", "p");
        assert_eq!(daemon.ask("p").ok(), 103);
    }

    fn an_init_that_hangs_with_the_state_gives_the_calls_back_in_time(mode) {
        let project = Project::with("p.rs", counter(0));
        let daemon = project.start(&["--isolation", mode, "--hook-timeout", "10m", "--call-timeout", "6s"]);
        assert_eq!(daemon.ask("p").ok(), 1);
        project.save("p.rs", counter(1) + "\n" + STALL + "#[init] fn start() { *HITS.lock() += 100; stall() }");
        daemon.await_log("stalling");
        assert_eq!(daemon.ask("p").ok(), 2);
        project.write("go", "");
        daemon.await_error("p", "failed", "have #[init] do slow work before locking it");
        assert_eq!(daemon.ask("p").ok(), 3);
    }

    fn starts_that_are_superseded_while_they_wait_never_run(mode) {
        let hooks = r#"#[init] fn start() { if std::path::Path::new("armed").exists() { stall() } }
            #[shutdown] fn stop() { log::info!("shuts down") }"#;
        let project = Project::with("p.rs", counter(0) + "\n" + STALL + hooks);
        let daemon = project.start(&["--isolation", mode, "--hook-timeout", "10m"]);
        let events = daemon.events();
        project.write("armed", "");
        std::thread::scope(|scope| {
            scope.spawn(|| daemon.http.post("/v1/plugins/p/reload", "").ok());
            daemon.await_log("stalling");
            for _ in 0..20 {
                scope.spawn(|| daemon.http.post("/v1/plugins/p/reload", "").ok());
            }
            events.nth(21, "building", "p");
            assert_eq!(daemon.ask("p").ok(), 1);
            wait_until("the last to begin", || daemon.log().matches("stalling").count() > 1);
            project.write("go", "");
        });
        assert_eq!((daemon.ask("p").ok(), events.changes("p")), (2.into(), vec!["update".to_owned()]));
        let log = daemon.stop();
        let inits = log.matches("stalling").count();
        assert!(inits < 6, "{inits} of 21 reloads ran #[init]");
        assert_eq!(log.matches("shuts down").count(), inits + 1);
    }

    fn a_version_that_the_state_does_not_fit_runs_no_init(mode) {
        let project = Project::with("p.rs", counter(0));
        let daemon = project.start_in(mode);
        assert_eq!(daemon.ask("p").ok(), 1);
        project.save("p.rs", plugin(r#"#[state] static HITS: State<String> = State::new();
            #[init] fn start() { std::fs::write("copy", "").unwrap() }"#));
        daemon.await_error("p", "failed", "the state HITS no longer fits");
        assert!(!project.path("copy").exists());
        assert_eq!(daemon.ask("p").ok(), 2);
    }

    fn a_state_that_fails_half_way_through_saving_stays_with_the_old_version(mode) {
        let code = plugin(r#"#[derive(Default, Deserialize)] struct Bad;
            impl Serialize for Bad { fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> { panic!("unsavable") } }
            #[state] static S: State<(String, Bad)> = State::new();
            #[command] fn get() -> usize { S.lock().0 += &"x".repeat(1 << 20); S.lock().0.len() >> 20 }"#);
        let project = Project::with("p.rs", code);
        let daemon = project.start_in(mode);
        assert_eq!(daemon.ask("p").ok(), 1);
        let error = daemon.reload("p")["error"].to_string();
        assert!(error.contains("unsavable") && !error.contains("xxx"), "{error:.300}");
        assert_eq!(daemon.ask("p").ok(), 2);
    }

    fn an_exclusive_version_starts_after_the_old_one_has_let_go_and_fails_no_call(mode) {
        let project = Project::with("p.rs", exclusive(1, ""));
        let daemon = project.start_in(mode);
        let (events, callers) = (daemon.events(), Callers::start(&daemon, "p", 4));
        project.save("p.rs", exclusive(2, ""));
        events.first("update", "p");
        project.save("p.rs", exclusive(3, r#"Err("no good")?"#));
        daemon.await_error("p", "failed", "#[init] failed: no good");
        assert_eq!(daemon.call("p", "version", "").ok(), 2);
        callers.await_calls();
        // One that is superseded makes way for the old version, and that for the next.
        project.save("p.rs", exclusive(4, "stall()"));
        daemon.await_log("stalling");
        project.save("p.rs", exclusive(1, ""));
        events.nth(4, "building", "p");
        project.write("go", "");
        daemon.await_log("4 shuts down");
        events.nth(2, "update", "p");
        let calls = callers.finish();
        assert_eq!((daemon.ask("p").ok(), daemon.call("p", "version", "").ok()), ((calls + 1).into(), 1.into()));
        assert_eq!(daemon.stop().matches("1 shuts down").count(), 2);
    }

    fn an_exclusive_version_gets_what_the_old_one_wrote_until_it_had_shut_down(mode) {
        let source = |after_locking| exclusive(1, after_locking).replace("fn stop() {", "fn stop() { hit();");
        let project = Project::with("p.rs", source(""));
        let daemon = project.start_in(mode);
        daemon.reload("p");
        assert_eq!(daemon.ask("p").ok(), 2);
        project.save("p.rs", source(r#"Err("no good")?"#));
        daemon.await_error("p", "failed", "no good");
        assert_eq!(daemon.ask("p").ok(), 4);
    }

    fn an_old_version_that_cannot_start_again_is_not_reported_as_serving_and_is_retried(mode) {
        let project = Project::with("p.rs", exclusive(1, ""));
        let daemon = project.start_in(mode);
        let events = daemon.events();
        project.write("refuse", "");
        project.save("p.rs", exclusive(2, ""));
        events.first("remove", "p");
        daemon.ask("p").error(503, "unavailable");
        daemon.await_error("p", "failed", "refused");
        project.shell("rm refuse");
        events.first("add", "p");
        assert_eq!(daemon.call("p", "version", "").ok(), 1);
    }

    fn state_passes_to_and_from_a_plugin_of_abi_1(mode) {
        // It knows only the requests of the first release, and answers some with a null pointer.
        let code = r##"
            #include <stdint.h>
            #include <string.h>
            typedef struct { const char *start; size_t length; } Bytes;
            typedef struct { uint32_t op; uint64_t context; Bytes name, payload; } Request;
            typedef struct { void *sink; void (*append)(void *, Bytes); } Reply;
            static char state[] = "state 1\ns\4HITSb\2u\0";
            static uint32_t attach(const void *host) { return 1; }
            static uint32_t invoke(const Request *request, Reply *reply) {
                const char *offers = "{\"commands\":[{\"name\":\"get\"}],\"states\":[\"HITS\"]}";
                char digit = '0' + (request->op == 4 ? ++state[17] : 0);
                reply->append(reply->sink, (Bytes){ NULL, 0 });
                if (request->op == 1) reply->append(reply->sink, (Bytes){ offers, strlen(offers) });
                if (request->op == 4) reply->append(reply->sink, (Bytes){ &digit, 1 });
                if (request->op == 6) reply->append(reply->sink, (Bytes){ state, 18 });
                if (request->op == 7 && request->payload.length == 18) memcpy(state, request->payload.start, 18);
                return request->op > 7 ? 2 : 0;
            }
            struct { uint32_t version; void *attach, *invoke; } replug_plugin = { 1, attach, invoke };"##;
        let project = Project::new();
        project.write("old.c", code);
        project.write("p.rs", counter(0));
        project.shell("cc -shared -fPIC old.c -o old.so");
        project.replug(&["build", "p.rs", "-o", "new.so"]).ok();
        let put = |library| project.save("p.so", std::fs::read(project.path(library)).unwrap());
        put("old.so");
        let daemon = project.start_in(mode);
        let events = daemon.events();
        assert_eq!(daemon.ask("p").ok(), 1);
        for (index, library) in ["new.so", "old.so"].into_iter().enumerate() {
            put(library);
            events.nth(index + 1, "update", "p");
            assert_eq!(daemon.ask("p").ok(), index + 2);
        }
    }
}

#[test]
fn a_state_that_nearly_fills_its_workers_memory_is_handed_over() {
    let code = r#"#[state] static S: State<Vec<String>> = State::new();
        #[command] fn fill(n: usize) -> usize { let mut s = S.lock(); s.extend((0..n).map(|_| "x".repeat(1 << 20))); s.len() }"#;
    let project = Project::with("p.rs", plugin(code));
    project.write("c.toml", "[plugins.p]\nmax-memory = '64MiB'");
    let daemon = project.start(&["--config", "c.toml"]);
    assert_eq!(daemon.call("p", "fill", "[48]").ok(), 48);
    assert_eq!(daemon.reload("p")["generation"], 2);
    assert_eq!(daemon.call("p", "fill", "[0]").ok(), 48);
}

#[test]
fn an_exclusive_worker_that_hangs_is_gone_before_its_successor_starts() {
    let project = Project::with(
        "p.rs",
        exclusive(1, "") + "#[command] fn hang() { stall() }",
    );
    let daemon = project.start(&["--call-timeout", "4s"]);
    std::thread::scope(|scope| {
        let first = scope.spawn(|| daemon.http.call("p", "hang", ""));
        daemon.await_log("stalling");
        // Not a wait: the second call has to be running still when the first one's time is up.
        std::thread::sleep(std::time::Duration::from_secs(2));
        scope.spawn(|| daemon.http.call("p", "hang", ""));
        first.join().unwrap().error(504, "timeout");
    });
    assert_eq!(daemon.ask("p").ok(), 1);
    assert_eq!(daemon.metric(r#"crashes_total{plugin="p"}"#), 1.0);
}

#[test]
fn a_fix_loads_while_the_old_versions_new_worker_hangs_in_its_init() {
    let hooks = r#"#[init] fn start() { if std::path::Path::new("armed").exists() { stall() } }
        #[command] fn die() { std::process::abort() }"#;
    let project = Project::with("p.rs", counter(0) + "\n" + STALL + hooks);
    let daemon = project.start(&["--hook-timeout", "10m"]);
    project.write("armed", "");
    daemon.call("p", "die", "").error(500, "crash");
    daemon.await_log("stalling");
    let events = daemon.events();
    project.save("p.rs", counter(1));
    events.first("update", "p");
    assert_eq!(daemon.ask("p").ok(), 1);
    wait_until("one worker", || proc::children(daemon.pid()).len() == 1);
}

#[test]
fn an_in_process_init_that_returns_after_its_timeout_is_still_shut_down() {
    let project = Project::with("p.rs", exclusive(1, "stall()"));
    let daemon = project.start(&["--isolation", "in-process", "--hook-timeout", "3s"]);
    daemon.await_error("p", "failed", "raise hook-timeout");
    project.write("go", "");
    daemon.await_log("1 shuts down");
    assert_eq!(daemon.reload("p")["status"], "ready");
}
