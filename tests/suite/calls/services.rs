//! Plugins that call and require each other.

use crate::embedding::library::builder;
use crate::lifecycle::state::COUNTER;
use replug::{CallError, ErrorCode};
use replug_tests::*;
use serde_json::json;

/// `bounce(n)` calls `other`, which calls back, `n` times in all.
fn bouncer(other: &str) -> String {
    plugin(&format!(
        r#"{COUNTER}
        #[command] fn bounce(n: u32) -> Result<u64> {{ if n == 0 {{ Ok(hit()) }} else {{ host::call("{other}", "bounce", [n - 1]) }} }}
        #[command] fn get() -> Result<u64> {{ bounce(2) }}"#
    ))
}

pub const HOOKS: &str =
    r#"#[init] fn start() { log::info!("up") } #[shutdown] fn stop() { log::info!("down") }"#;

/// The lines that [`HOOKS`] wrote, as `up NAME`.
pub fn hooks_in(log: &str) -> Vec<String> {
    let lines = log
        .lines()
        .filter_map(|line| line.split_once("INFO ")?.1.split_once(" generation="));
    lines
        .map(|(hook, _)| hook.replace("plugin=", "").replace('"', ""))
        .collect()
}

in_both_modes! {
    fn a_calls_b_calls_a_while_both_reload(mode) {
        let project = Project::with("a.rs", bouncer("b"));
        project.save("b.rs", bouncer("a"));
        let daemon = project.start_in(mode);
        let callers = ["a", "b"].map(|name| Callers::start(&daemon, name, 3));
        std::thread::scope(|scope| {
            for name in ["a", "b"] {
                let daemon = &daemon;
                scope.spawn(move || (0..30).for_each(|_| assert_eq!(daemon.reload(name)["status"], "ready")));
            }
        });
        for (name, calls) in ["a", "b"].into_iter().zip(callers.map(Callers::finish)) {
            assert_eq!(daemon.ask(name).ok(), calls + 1);
        }
        daemon.call("a", "bounce", 16).ok();
        assert_contains(daemon.call("a", "bounce", 17).error(500, "plugin_error"), "nested more than 16 deep");
    }

    fn a_call_back_from_another_thread_does_not_deadlock_a_hand_over(mode) {
        let code = format!(
            r#"{COUNTER} #[command] fn get() -> Result<u64> {{ std::thread::spawn(|| host::call("p", "hit", ())).join().unwrap() }}"#
        );
        let project = Project::with("p.rs", plugin(&code));
        let daemon = project.start_in(mode);
        let callers = Callers::start(&daemon, "p", 1);
        let http = daemon.http.clone();
        let reload = std::thread::spawn(move || http.post("/v1/plugins/p/reload", "").ok());
        (0..50).for_each(|_| callers.await_calls());
        let calls = callers.finish();
        assert_eq!(reload.join().unwrap()["status"], "ready");
        assert_eq!(daemon.ask("p").ok(), calls + 1);
    }
}

#[test]
fn a_circle_is_reported_by_name_at_the_start_and_in_an_update() {
    let project = Project::with("a.rs", declaring("requires = ['b']", HOOKS));
    project.save("b.rs", declaring("requires = ['a']", HOOKS));
    let daemon = project.start(&[]);
    daemon.await_error("a", "failed", "circular (a -> b -> a)");
    daemon.await_error("b", "failed", "circular (b -> a -> b)");
    project.save("b.rs", answering(1));
    wait_until("a to start", || daemon.plugin("a")["status"] == "ready");
    project.save("b.rs", declaring("requires = ['a']", HOOKS));
    daemon.await_error("b", "failed", "circular (b -> a -> b)");
    assert_eq!(daemon.ask("b").ok(), 1);
}

#[test]
fn a_host_offers_services_and_intercepts_calls() {
    let get =
        r#"#[command] fn get(command: &str) -> Result<i64> { host::call("maths", command, [20]) }"#;
    let (project, files) = (Project::new(), replug::Memory::new());
    files.set("p.rs", declaring("requires = ['maths']", get));
    files.set(
        "abs.rs",
        replug::generate(&[""; 0], &["fn abs(x: i64) -> i64 = i64::abs"]).unwrap(),
    );
    let replug = builder(&project)
        .source(files)
        .service(
            "maths".parse().unwrap(),
            |command, arguments| match command {
                "double" => Ok(json!(arguments[0].as_i64().unwrap() * 2)),
                _ => Err("unknown".into()),
            },
        )
        .intercept(|call, next| Ok([&next(call.arguments)?[..], b"0"].concat()))
        .intercept(|call, next| match (call.plugin, call.arguments) {
            ("p", b"\"forbidden\"") => Err(CallError::new(ErrorCode::BadArguments, "intercepted")),
            ("abs", _) => next(b"[-7]"),
            _ => next(call.arguments),
        })
        .start()
        .unwrap();
    replug.ready().unwrap();
    assert_eq!(replug.call::<i64>("p", "get", "double").unwrap(), 400);
    assert_eq!(
        pollster::block_on(replug.call_async::<i64>("abs", "abs", [1])).unwrap(),
        70
    );
    assert_eq!(
        replug.call::<i64>("p", "get", "halve").unwrap_err().message,
        "maths.halve: unknown"
    );
    assert_eq!(
        replug
            .call::<i64>("p", "get", "forbidden")
            .unwrap_err()
            .message,
        "intercepted"
    );
}

#[test]
fn requirements_order_the_start_and_the_stop_and_are_reported_until_met() {
    let get = r#"#[command] fn get() -> Result<i64> { host::call("store", "get", ()) }"#;
    let provider = |value| {
        declaring(
            "provides = ['store']",
            &format!("{HOOKS} #[command] fn get() -> i64 {{ {value} }}"),
        )
    };
    let project = Project::with("a.rs", declaring("requires = ['b']", HOOKS));
    project.save(
        "b.rs",
        declaring("requires = ['store']", &format!("{HOOKS} {get}")),
    );
    let daemon = project.start(&[]);
    daemon.await_error("a", "failed", "it requires b");
    daemon.await_error("b", "failed", "it requires store");
    project.save("z.rs", provider(1));
    wait_until("a to start", || daemon.plugin("a")["status"] == "ready");

    let (events, callers) = (daemon.events(), Callers::start(&daemon, "b", 2));
    project.save("z.rs", provider(2));
    daemon.await_answer("b", 2);
    callers.finish();
    assert_eq!(events.about("b"), [""; 0]);
    assert_eq!(daemon.ask("store").ok(), 2);

    // The provider now began to serve last, and must still stop last.
    project.delete("z.rs");
    daemon.await_gone("z");
    assert_contains(
        daemon.ask("b").error(500, "plugin_error"),
        "store.get: no plugin is named",
    );
    project.save("z.rs", provider(2));
    daemon.await_answer("b", 2);
    assert!(hooks_in(&daemon.stop()).ends_with(&["down a", "down b", "down z"].map(String::from)));
    assert_eq!(
        hooks_in(&project.start(&[]).stop()),
        ["up z", "up b", "up a", "down a", "down b", "down z"]
    );
}
