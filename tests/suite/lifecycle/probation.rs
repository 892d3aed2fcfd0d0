//! A version that starts and then does not work gives way to the one before it.

use crate::lifecycle::durable::checkpoint;
use crate::lifecycle::health::await_health;
use crate::lifecycle::state::COUNTER;
use replug_tests::*;
use serde_json::json;

const DIE: &str = "#[command] fn die() { std::process::abort() }";
/// Its `#[health]` fails while the file `sick` exists.
const CHECKED: &str = r#"#[health] fn works() -> bool { !std::path::Path::new("sick").exists() }"#;

fn start(project: &Project, flags: &[&str]) -> Daemon {
    let usual = ["--data-dir", "data", "--health-interval", "50ms"];
    let probation: &[&str] = if flags.contains(&"--probation") {
        &[]
    } else {
        &["--probation", "10m"]
    };
    project.start(&[&usual, probation, flags].concat())
}

fn crash(daemon: &Daemon, times: usize) {
    for _ in 0..times {
        daemon.call("p", "die", "").error(500, "crash");
    }
}

/// Saves a version, and waits for it without calling it.
fn update(project: &Project, daemon: &Daemon, source: String) {
    let events = daemon.events();
    project.save("p.rs", source);
    events.first("update", "p");
}

#[test]
fn three_crashes_bring_the_previous_version_back_until_the_source_changes_or_is_reloaded() {
    let project = Project::with("p.rs", answering(1));
    let daemon = start(&project, &[]);
    update(&project, &daemon, answering(2) + DIE);
    let events = daemon.events();
    for _ in 0..3 {
        crash(&daemon, 2);
        assert_eq!(daemon.ask("p").ok(), 2);
    }
    crash(&daemon, 3);
    let back = events.first("update", "p");
    assert_eq!(
        (&back["status"], &back["health"]),
        (&"failed".into(), &"ok".into())
    );
    assert_contains(
        &back["error"],
        "taken back during its probation: it keeps crashing or hanging: the worker was killed by SIGABRT",
    );
    assert_eq!(daemon.ask("p").ok(), 1);
    daemon.stop();

    let daemon = start(&project, &[]);
    daemon.await_error("p", "failed", "SIGABRT");
    assert_eq!(daemon.ask("p").ok(), 1);
    assert_eq!(daemon.reload("p")["status"], "ready");
    assert_eq!(daemon.ask("p").ok(), 2);
    crash(&daemon, 3);
    daemon.await_answer("p", 1);
    project.save("p.rs", answering(3));
    daemon.await_answer("p", 3);
    daemon.stop();
    assert_eq!(project.shell("ls data/rejected"), "");
}

#[test]
fn a_version_that_cannot_restart_is_taken_back_past_another_that_never_worked() {
    let once = r#"#[init] fn start() -> Result<()> { std::fs::create_dir("taken")?; Ok(()) }"#;
    let project = Project::with("p.rs", answering(1));
    let daemon = start(&project, &[]);
    update(&project, &daemon, answering(2) + DIE);
    crash(&daemon, 1);
    update(&project, &daemon, answering(3) + DIE + once);
    crash(&daemon, 1);
    daemon.await_error("p", "failed", "it cannot restart: #[init] failed");
    daemon.await_answer("p", 1);
}

in_both_modes! {
    fn a_failing_check_brings_the_previous_version_back_with_the_state_and_fails_no_call(mode) {
        let source = |extra| plugin(&format!("{COUNTER} #[command] fn get() -> u64 {{ hit() }} {extra}"));
        let project = Project::with("p.rs", source(""));
        let daemon = start(&project, &["--isolation", mode]);
        let (events, callers) = (daemon.events(), Callers::start(&daemon, "p", 4));
        update(&project, &daemon, source(CHECKED));
        project.write("sick", "");
        assert_contains(&events.nth(2, "update", "p")["error"], "#[health] failed");
        callers.await_calls();
        let calls = callers.finish();
        assert_eq!(daemon.ask("p").ok(), calls + 1);
    }
}

#[test]
fn a_version_that_keeps_ending_the_daemon_in_process_is_taken_back() {
    let project = Project::with("p.rs", answering(1));
    let start = || start(&project, &["--isolation", "in-process"]);
    let mut daemon = start();
    update(&project, &daemon, answering(2) + DIE);
    wait_until("both to be stored", || {
        project.read("data/last-good/p").contains("die") && project.path("data/previous/p").exists()
    });
    for _ in 0..3 {
        assert_eq!(daemon.ask("p").ok(), 2);
        daemon.call("p", "die", "");
        assert_eq!(daemon.exit_code(), None);
        daemon = start();
    }
    daemon.await_error("p", "failed", "replug ended 3 times in a row");
    assert_eq!(daemon.ask("p").ok(), 1);
}

#[test]
fn a_version_stays_once_its_probation_is_over_or_off() {
    for probation in ["0", "100ms"] {
        let project = Project::with("p.rs", answering(1));
        let daemon = start(&project, &["--probation", probation]);
        update(&project, &daemon, answering(2) + DIE);
        let events = daemon.events();
        daemon.sync(&project, &events);
        crash(&daemon, 3);
        await_health(&daemon, "p", "failing");
        daemon.sync(&project, &events);
        assert_eq!(
            (daemon.ask("p").ok(), events.changes("p")),
            (2.into(), Vec::new())
        );
        daemon.stop();
        assert!(!project.path("data/previous/p").exists());
    }
}

#[test]
fn a_check_that_fails_while_the_host_is_out_of_descriptors_takes_nothing_back() {
    let opens =
        r#"#[health] fn works() -> Result<()> { std::fs::File::open("/dev/null")?; Ok(()) }"#;
    let project = Project::with("p.rs", answering(1));
    let daemon = start(&project, &["--isolation", "in-process"]);
    update(&project, &daemon, answering(2) + opens);
    let prlimit = format!("prlimit --pid {} --nofile", daemon.pid());
    let limit = project.shell(&format!("{prlimit} --raw --noheadings --output SOFT"));
    project.shell(&format!("{prlimit}=3:"));
    daemon.await_log("p is failing");
    project.shell(&format!("{prlimit}={limit}:"));
    await_health(&daemon, "p", "ok");
    assert_eq!(
        (daemon.ask("p").ok(), &daemon.plugin("p")["status"]),
        (2.into(), &"ready".into())
    );
}

#[test]
fn a_state_that_it_cannot_read_does_not_keep_the_previous_version_from_coming_back() {
    let source = |kind, extra| {
        plugin(&format!(
            "#[state(durable)] static TOTAL: State<{kind}> = State::new(); {COUNTER} {extra}
        #[command] fn add(n: {kind}) {{ hit(); *TOTAL.lock() += n }}
        #[command] fn get() -> Value {{ json!([*TOTAL.lock(), *HITS.lock()]) }}"
        ))
    };
    let project = Project::with("p.rs", source("u64", ""));
    let daemon = start(&project, &[]);
    daemon.call("p", "add", "7").ok();
    wait_until("a checkpoint", || {
        checkpoint(&project, "data/state/p/TOTAL") == Some(7)
    });
    update(&project, &daemon, source("i64", CHECKED));
    daemon.call("p", "add", "-9").ok();
    wait_until("the next", || {
        checkpoint(&project, "data/state/p/TOTAL").is_none()
    });
    project.write("sick", "");
    daemon.await_answer("p", json!([7, 0]));
    daemon.await_log("its previous version goes on without the present state");
    daemon.stop();
    assert!(
        project
            .read("data/state/p/set-aside.1/TOTAL")
            .ends_with("value 1\nn\x01")
    );
    assert_eq!(start(&project, &[]).ask("p").ok(), json!([7, 0]));
}
