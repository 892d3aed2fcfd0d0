//! `#[state(durable)]` across restarts, crashes and removals.

use crate::embedding::library::builder;
use replug_tests::*;
use serde_json::json;

fn durable(variant: i32) -> String {
    plugin(&format!(
        "#[state(durable)] static TOTAL: State<u64> = State::new();
        #[state] static HITS: State<u64> = State::new();
        #[command] fn get() -> u64 {{ *HITS.lock() += 1; let mut total = TOTAL.lock(); *total += 1; *total }}
        #[command] fn both() -> [u64; 2] {{ [*TOTAL.lock(), *HITS.lock()] }}
        #[command] fn die() {{ std::process::abort() }} // {variant}\n"
    ))
}

/// The number in a checkpoint, if there is one.
pub fn checkpoint(project: &Project, path: &str) -> Option<u64> {
    let bytes = std::fs::read(project.path(path)).ok()?;
    let value = bytes.splitn(2, |byte| *byte == b'\n').last()?;
    let digits = value.strip_prefix(b"value 1\nu")?.iter().rev();
    Some(digits.fold(0, |number, digit| number << 7 | u64::from(digit & 0x7F)))
}

fn await_checkpoint(project: &Project, total: u64) {
    wait_until("a checkpoint", || {
        checkpoint(project, "data/state/p/TOTAL") == Some(total)
    });
}

in_both_modes! {
    fn it_is_exact_after_reloads_and_a_clean_stop_with_what_shutdown_wrote(mode) {
        let source = |variant| durable(variant) + "#[shutdown] fn stop() { *TOTAL.lock() += 1_000_000 }";
        let project = Project::with("p.rs", source(0));
        let start = || project.start(&["--isolation", mode, "--data-dir", "data"]);
        let daemon = start();
        let (events, callers) = (daemon.events(), Callers::start(&daemon, "p", 4));
        for version in 1..=10 {
            project.save("p.rs", source(version % 2));
            events.nth(version as usize, "update", "p");
        }
        let calls = callers.finish();
        daemon.stop();
        assert_eq!(start().call("p", "both", "").ok(), json!([calls + 1_000_000, 0]));
    }

    fn a_kill_and_a_removal_leave_it_as_of_the_last_checkpoint(mode) {
        let project = Project::with("p.rs", durable(0));
        let start = || project.start(&["--isolation", mode, "--data-dir", "data"]);
        let daemon = start();
        daemon.ask("p").ok();
        await_checkpoint(&project, 1);
        drop(daemon);
        let daemon = start();
        assert_eq!(daemon.ask("p").ok(), 2);
        project.delete("p.rs");
        daemon.await_gone("p");
        project.save("p.rs", durable(1));
        daemon.await_answer("p", 3);
    }

    fn a_checkpoint_that_does_not_fit_is_kept_until_a_reset(mode) {
        let project = Project::with("p.rs", durable(0));
        project.write("data/state/p/TOTAL", "value 1\ns\x02no");
        let daemon = project.start(&["--isolation", mode, "--data-dir", "data"]);
        let failed = daemon.await_error("p", "failed", "the state TOTAL no longer fits");
        assert_contains(&failed["error"], "replug reload p --reset-state");
        assert_eq!(project.read("data/state/p/TOTAL"), "value 1\ns\x02no");
        daemon.cli(&["reload", "p", "--reset-state"]).ok();
        assert_eq!(daemon.ask("p").ok(), 1);
        await_checkpoint(&project, 1);
    }
}

#[test]
fn a_new_worker_starts_from_the_checkpoint() {
    let project = Project::with("p.rs", durable(0));
    let daemon = project.start(&["--data-dir", "data"]);
    for total in 1..=2 {
        assert_eq!(daemon.ask("p").ok(), total);
        await_checkpoint(&project, total);
        daemon.call("p", "die", "").error(500, "crash");
        assert_eq!(daemon.call("p", "both", "").ok(), json!([total, 0]));
    }
}

#[test]
fn a_checkpoint_that_cannot_be_written_is_reported_and_made_up_for() {
    let project = Project::with("p.rs", durable(0));
    let daemon = project.start(&["--data-dir", "data"]);
    await_checkpoint(&project, 0);
    project.shell("rm -r data/running; touch data/running");
    daemon.ask("p").ok();
    wait_until("a note", || {
        daemon
            .notes()
            .contains("p: saving its durable state failed")
    });
    assert_eq!(daemon.reload("p")["generation"], 2);
    project.shell("rm data/running");
    await_checkpoint(&project, 1);
    wait_until("the note to go", || daemon.notes().is_empty());
}

#[test]
fn a_host_without_a_data_directory_refuses_it() {
    let project = Project::with("p.rs", durable(0));
    let replug = builder(&project)
        .watch(project.path("plugins"))
        .start()
        .unwrap();
    replug.ready().unwrap();
    assert_contains(
        replug.plugin("p").unwrap().info().error.as_ref().unwrap(),
        "give the host's builder a data_dir",
    );
    replug.shutdown();
}

#[test]
fn a_call_that_hangs_with_the_lock_stops_neither_checkpoints_nor_health_checks() {
    let code = "#[command] fn pid() -> u32 { std::process::id() }
        #[command] fn hang() { let _held = TOTAL.lock(); loop { std::thread::park() } }
        #[health] fn works() { drop(TOTAL.lock()) }";
    let project = Project::with("p.rs", durable(0) + code);
    let daemon = project.start(&[
        "--data-dir",
        "data",
        "--call-timeout",
        "4s",
        "--health-interval",
        "50ms",
    ]);
    let worker = daemon.call("p", "pid", "").ok().as_u64().unwrap() as u32;
    daemon.call("p", "hang", "").error(504, "timeout");
    wait_until("the worker to end", || !proc::is_alive(worker));
    assert_eq!(daemon.ask("p").ok(), 1);
    await_checkpoint(&project, 1);
    crate::lifecycle::health::await_health(&daemon, "p", "ok");
}

#[test]
fn it_can_be_checked_and_prebuilt_without_a_data_directory() {
    let project = Project::new();
    project.write("p.rs", durable(0));
    project.replug(&["check", "p.rs"]).ok();
    project
        .replug(&["build", "p.rs", "-o", "plugins/p.so"])
        .ok();
    assert_eq!(project.start(&[]).ask("p").ok(), 1);
}
