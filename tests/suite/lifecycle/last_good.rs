//! What served before a restart is back after it, at once and whatever else has gone.

use crate::lifecycle::state::COUNTER;
use replug_tests::*;
use serde_json::{Value, json};

/// Its `#[init]` does not return while the file `hold` exists.
const HELD: &str = r#"#[init] fn start() {
    log::info!("starting");
    while std::path::Path::new("hold").exists() { std::thread::sleep(std::time::Duration::from_millis(5)) }
}"#;
const NEEDS_DB: &str = r#"#[init] fn start() -> Result<()> { std::fs::metadata("db")?; Ok(()) }"#;

fn launcher<'a>(project: &'a Project, flags: &[&str]) -> Launcher<'a> {
    project.launcher(&[&["plugins", "--data-dir", "data"], flags].concat())
}

fn without_cache_or_cargo<'a>(project: &'a Project, flags: &[&str]) -> Launcher<'a> {
    launcher(project, flags)
        .env("REPLUG_CACHE_DIR", project.path("empty"))
        .env("PATH", "/nonexistent")
}

in_both_modes! {
    fn its_library_serves_with_no_cache_and_no_toolchain_even_if_the_source_is_broken(mode) {
        let project = Project::with("p.rs", answering(1));
        launcher(&project, &["--isolation", mode]).start().stop();
        for source in [answering(1), "broken".into()] {
            project.save("p.rs", source);
            let daemon = without_cache_or_cargo(&project, &["--isolation", mode]).start();
            assert_eq!(daemon.ask("p").ok(), 1);
            daemon.await_error("p", "failed", "cargo is not on the PATH");
            assert_contains(daemon.notes(), "the library that was kept from an earlier run serves");
            daemon.stop();
        }
    }

    fn calls_and_events_during_a_start_wait_for_their_plugin(mode) {
        let subscriber = r#"#[subscribe("tick")] fn ticked(_: Event) -> u64 { hit() } #[command] fn get() -> u64 { *HITS.lock() }"#;
        let project = Project::with("p.rs", declaring("provides = ['store']", &[COUNTER, HELD, subscriber].concat()));
        project.save("quick.rs", answering(2));
        launcher(&project, &["--isolation", mode]).start().stop();
        project.write("hold", "");
        let daemon = launcher(&project, &["--isolation", mode, "--hook-timeout", "10m"]).spawn();
        assert_eq!(daemon.ask("quick").ok(), 2);
        daemon.await_log("starting");
        daemon.post("/v1/topics/tick?wait=false", "").ok();
        let http = &daemon.http;
        std::thread::scope(|scope| {
            let calls = ["p", "store"].map(|name| scope.spawn(move || http.call(name, "get", "")));
            let collect = scope.spawn(|| http.post("/v1/topics/tick", ""));
            daemon.get("/readyz").error(503, "not_ready");
            assert!(!calls.iter().any(|call| call.is_finished()));
            project.shell("rm hold");
            for call in calls {
                call.join().unwrap().ok();
            }
            assert_eq!(collect.join().unwrap().ok()["responses"], json!([{ "plugin": "p", "result": 2 }]));
        });
        assert_eq!(daemon.ask("p").ok(), 2);
        daemon.ask("other").error(404, "unknown_plugin");
    }
}

#[test]
fn it_serves_while_it_is_built_again_and_then_hands_over_its_state() {
    let get = r#"#[command] fn get() -> Value { json!([env!("FLAVOUR"), hit()]) }"#;
    let project = Project::with("p.rs", uncached(&plugin(&[COUNTER, get].concat())));
    launcher(&project, &[]).env("FLAVOUR", "old").start().stop();
    let cargo = project.shell("command -v cargo");
    let hold = project.path("hold");
    project.write(
        "bin/cargo",
        format!("#!/bin/sh\nwhile [ -e {hold:?} ]; do sleep 0.05; done\nexec {cargo} \"$@\"\n"),
    );
    project.shell("chmod +x bin/cargo; touch hold");
    let path = format!(
        "{}:{}",
        project.path("bin").display(),
        std::env::var("PATH").unwrap()
    );
    let daemon = launcher(&project, &[])
        .env("FLAVOUR", "new")
        .env("PATH", &path)
        .start();
    let events = daemon.events();
    assert_eq!(daemon.ask("p").ok(), json!(["old", 1]));
    assert_eq!(daemon.plugin("p")["status"], "building");
    project.shell("rm hold");
    events.first("update", "p");
    assert_eq!(
        (daemon.ask("p").ok(), daemon.notes()),
        (json!(["new", 2]), String::new())
    );
    daemon.stop();

    // With the cache intact it starts once.
    let daemon = launcher(&project, &[])
        .env("FLAVOUR", "new")
        .env("PATH", &path)
        .start();
    assert_eq!(
        (
            &daemon.plugin("p")["generation"],
            &daemon.plugin("p")["status"]
        ),
        (&1.into(), &"ready".into())
    );
    daemon.stop();
    assert_eq!(
        without_cache_or_cargo(&project, &[]).start().ask("p").ok()[0],
        "new"
    );
}

#[test]
fn a_kept_library_serves_only_whole_for_its_own_source_and_under_the_rules() {
    let project = Project::with("p.rs", answering(1));
    project.save("q.rs", answering(2));
    launcher(&project, &[]).start().stop();
    project.replug(&["keygen", "key"]).ok();
    project.shell("cp -a data saved");
    let cases: [(&str, &[&str]); 3] = [
        ("true", &["--trusted-key", "key.pub"]),
        ("cp data/last-good-built/q data/last-good-built/p", &[]),
        (
            "printf xxxx | dd of=data/last-good-built/p bs=1 seek=5000 conv=notrunc",
            &[],
        ),
    ];
    for (damage, flags) in cases {
        project.shell(&format!("rm -r data; cp -a saved data; {damage}"));
        let daemon = without_cache_or_cargo(&project, flags).start();
        assert_eq!(daemon.plugin("p")["serving"], Value::Null, "{damage}");
        daemon.stop();
    }
    let daemon = launcher(&project, &[]).start();
    project.delete("q.rs");
    daemon.await_gone("q");
    daemon.stop();
    assert_eq!(project.shell("ls data/last-good-built"), "p");
    assert_eq!(
        without_cache_or_cargo(&project, &[]).start().ask("p").ok(),
        1
    );
}

#[test]
fn only_what_serves_answers_to_a_services_name() {
    let project = Project::with(
        "kv.rs",
        declaring("provides = ['store']", "#[command] fn get() -> i64 { 7 }"),
    );
    let daemon = project.start(&[]);
    project.save("store.rs", "");
    daemon.await_error("store", "failed", "");
    assert_eq!(daemon.ask("store").ok(), 7);
    project.save("store.rs", answering(8));
    daemon.await_answer("store", 8);
    project.delete("store.rs");
    daemon.await_answer("store", 7);
}

#[test]
fn a_version_that_ends_the_daemon_in_process_is_named_and_the_one_before_it_serves() {
    let project = Project::with("p.rs", answering(1));
    let start = || launcher(&project, &["--isolation", "in-process"]).start();
    let mut daemon = start();
    wait_until("it to be stored", || {
        project.path("data/last-good/p").exists()
    });
    project.save(
        "p.rs",
        answering(2) + "#[init] fn start() { std::process::abort() }",
    );
    assert_eq!(daemon.exit_code(), None);
    for _ in 0..2 {
        let daemon = start();
        let failed = daemon.await_error(
            "p",
            "failed",
            "replug ended while this version was starting",
        );
        assert_contains(&failed["error"], "SIGABRT");
        assert_eq!(daemon.ask("p").ok(), 1);
        daemon.stop();
    }
    project.save("p.rs", answering(3));
    start().await_answer("p", 3);
    assert_eq!(project.shell("ls data/starting"), "");
}

#[test]
fn a_daemon_that_was_killed_during_an_init_blames_nobody() {
    let project = Project::with("p.rs", answering(1) + HELD);
    project.write("hold", "");
    launcher(&project, &["--isolation", "in-process"])
        .spawn()
        .await_log("starting");
    project.shell("rm hold");
    assert_eq!(
        launcher(&project, &["--isolation", "in-process"])
            .start()
            .ask("p")
            .ok(),
        1
    );
}

#[test]
fn a_plugin_that_changes_the_working_directory_does_not_move_the_data() {
    let code = r#"#[command] fn wander() { std::env::set_current_dir("elsewhere").unwrap() }
        #[state(durable)] static S: State<u8> = State::new();"#;
    let project = Project::with("p.rs", answering(1) + code);
    project.shell("mkdir elsewhere");
    let daemon = launcher(&project, &["--isolation", "in-process"]).start();
    daemon.call("p", "wander", "").ok();
    project.save("p.rs", answering(2) + code);
    daemon.await_answer("p", 2);
    daemon.stop();
    assert_eq!(project.shell("ls elsewhere"), "");
    assert_eq!(
        without_cache_or_cargo(&project, &[]).start().ask("p").ok(),
        2
    );
}

#[test]
fn one_that_fails_to_start_is_tried_again() {
    let project = Project::with("p.rs", answering(1) + NEEDS_DB);
    project.write("db", "");
    launcher(&project, &[]).start().stop();
    for source in [answering(1) + NEEDS_DB, "broken".into()] {
        project.save("p.rs", source);
        project.shell("rm db");
        let daemon = launcher(&project, &[]).start();
        daemon.ask("p").error(503, "unavailable");
        project.write("db", "");
        daemon.await_answer("p", 1);
        daemon.stop();
    }
}
