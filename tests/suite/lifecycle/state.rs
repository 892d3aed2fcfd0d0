//! `#[state]` across reloads.

use crate::calls::running::{begin_slow_call, slow};
use replug_tests::*;
use serde_json::json;

pub const COUNTER: &str = "#[state] static HITS: State<u64> = State::new();
    #[command] fn hit() -> u64 { let mut hits = HITS.lock(); *hits += 1; *hits }";

pub fn counter(variant: i32) -> String {
    plugin(&format!(
        "{COUNTER} #[command] fn get() -> u64 {{ hit() }} // {variant}"
    ))
}

in_both_modes! {
    fn a_counter_under_eight_callers_through_a_hundred_reloads_equals_the_calls(mode) {
        let project = Project::with("p.rs", counter(0));
        let daemon = project.start_in(mode);
        let (events, callers) = (daemon.events(), Callers::start(&daemon, "p", 8));
        for version in 1..=100 {
            project.save("p.rs", counter(version % soak_or(101, 3)));
            events.nth(version as usize, "update", "p");
        }
        let calls = callers.finish();
        assert_eq!(daemon.ask("p").ok(), calls + 1);
    }

    fn a_failed_update_leaves_the_state_and_a_changed_type_needs_a_reset(mode) {
        let project = Project::with("p.rs", counter(0));
        let daemon = project.start_in(mode);
        assert_eq!(daemon.ask("p").ok(), 1);
        project.save("p.rs", counter(0) + "#[init] fn start() -> Result<()> { *HITS.lock() = 99; Err(\"no\".into()) }");
        daemon.await_error("p", "failed", "#[init] failed");
        assert_eq!(daemon.ask("p").ok(), 2);

        project.save("p.rs", plugin("#[state] static HITS: State<String> = State::new(); #[command] fn get() -> String { HITS.lock().clone() }"));
        let rejected = daemon.await_error("p", "failed", "the state HITS no longer fits");
        assert_contains(&rejected["error"], "replug reload p --reset-state");
        daemon.cli(&["reload", "p"]).fails(1);
        assert_eq!(daemon.ask("p").ok(), 3);
        daemon.cli(&["reload", "p", "--reset-state"]).ok();
        assert_eq!(daemon.ask("p").ok(), "");
    }

    fn state_goes_by_name_exactly_and_reaches_init(mode) {
        let project = Project::with("p.rs", plugin(
            r#"#[state] static KEPT: State<([f64; 2], u128, String)> = State::new();
            #[state] static DROPPED: State<u8> = State::new();
            #[init] fn start() { *KEPT.lock() = ([0.1 + 0.2, f64::INFINITY], u128::MAX, "two\nlines".into()); *DROPPED.lock() = 1 }"#,
        ));
        let daemon = project.start_in(mode);
        project.save("p.rs", plugin(
            r#"#[state] static NEW: State<bool> = State::new();
            mod moved { #[replug_sdk::state] pub static KEPT: replug_sdk::State<([f64; 2], u128, String)> = replug_sdk::State::new(); }
            #[init] fn start() { *NEW.lock() = *moved::KEPT.lock() == ([0.1 + 0.2, f64::INFINITY], u128::MAX, "two\nlines".into()) }
            #[command] fn get() -> bool { *NEW.lock() }"#,
        ));
        daemon.await_answer("p", true);
    }

    fn a_hand_over_waits_for_a_slow_call_and_its_write(mode) {
        let source = |value| slow(value).replace("{ 1 }", "{ hit() as i64 }").replace("\n            1\n", "hit() as i64") + COUNTER;
        let project = Project::with("p.rs", source(1));
        let daemon = project.start_in(mode);
        let (events, call) = (daemon.events(), begin_slow_call(&project, &daemon, "p"));
        let http = daemon.http.clone();
        let reload = std::thread::spawn(move || http.post("/v1/plugins/p/reload", "").ok());
        events.first("building", "p");
        // Other calls go on meanwhile, however long the slow one takes.
        let (mut others, began) = (0, std::time::Instant::now());
        wait_until("the hand-over to have been tried", || {
            others += 1;
            assert_eq!(daemon.ask("p").ok(), others);
            began.elapsed().as_secs() >= 2
        });
        assert_eq!(events.changes("p"), [""; 0]);
        project.write("go", "");
        assert_eq!(call.join().unwrap().ok(), others + 1);
        assert_eq!(reload.join().unwrap()["generation"], 2);
        assert_eq!(daemon.ask("p").ok(), others + 2);
    }
}

#[test]
fn a_crash_resets_the_state() {
    let project = Project::with(
        "p.rs",
        counter(0) + "#[command] fn exit() { std::process::exit(1) }",
    );
    let daemon = project.start(&[]);
    assert_eq!(
        json!([daemon.ask("p").ok(), daemon.ask("p").ok()]),
        json!([1, 2])
    );
    daemon.call("p", "exit", "").error(500, "crash");
    assert_eq!(daemon.ask("p").ok(), 1);
}
