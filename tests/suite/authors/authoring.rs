//! What an author uses besides the daemon's defaults: the dev profile, `tracing`, and `replug test`.

use replug_tests::*;

const OVERFLOWS: &str = "#[command] fn get() -> (bool, u8) { (cfg!(debug_assertions), std::hint::black_box(255u8) + 1) }";

#[test]
fn the_dev_profile_checks_what_the_release_profile_does_not() {
    let project = Project::with("p.rs", plugin(OVERFLOWS));
    project.save("q.rs", plugin(OVERFLOWS));
    let wraps = serde_json::json!([false, 0]);
    project.write("replug.toml", "[plugins.q]\nprofile = 'dev'");
    let daemon = project.start(&["--config", "replug.toml"]);
    assert_eq!(daemon.ask("p").ok(), wraps);
    assert_contains(
        daemon.ask("q").error(500, "panic"),
        "attempt to add with overflow",
    );
    project.write(
        "replug.toml",
        "profile = 'dev'\n[plugins.q]\nprofile = 'release'",
    );
    daemon.hang_up();
    daemon.await_answer("q", wraps);
    wait_until("p to be built again", || daemon.ask("p").status == 500);

    project
        .replug(&[
            "build",
            "plugins/p.rs",
            "--profile",
            "dev",
            "-o",
            "built/p.so",
        ])
        .ok();
    project
        .launcher(&["built"])
        .start()
        .ask("p")
        .error(500, "panic");
    project.save(
        "p.rs",
        plugin("#[cfg(debug_assertions)] compile_error!(\"in dev\"); #[command] fn get() {}"),
    );
    assert_contains(
        project.replug(&["check", "--profile", "dev"]).fails(1),
        "in dev",
    );
}

#[test]
fn tracing_events_reach_the_log_with_their_fields() {
    let emit = r#"tracing::warn!(order = 5, city = "Oslo", "late parcel")"#;
    let project = Project::with(
        "_lib/Cargo.toml",
        manifest(
            "lib",
            "[dependencies]\ntracing = { version = '0.1', default-features = false }",
        ),
    );
    project.save("_lib/src/lib.rs", format!("pub fn emit() {{ {emit} }}"));
    let source = |dependency: &str, body: &str| {
        format!(
            "---\n[dependencies]\n{dependency}\n---\n{}",
            uncached(&plugin(&format!("#[command] fn get() -> u8 {{ {body} }}")))
        )
    };
    let direct = "tracing = { version = '0.1', default-features = false }";
    project.save("direct.rs", source(direct, &format!("{emit}; 1")));
    project.save("indirect.rs", source("lib.path = '_lib'", "lib::emit(); 1"));
    let daemon = project.start(&[]);
    project.save("direct.rs", source(direct, &format!("{emit}; 2")));
    daemon.await_answer("direct", 2);
    daemon.ask("indirect").ok();
    for name in ["direct", "indirect"] {
        let log = daemon.get(&format!("/v1/plugins/{name}/log")).ok();
        let last = log["lines"].as_array().unwrap().last().unwrap();
        assert_eq!(
            (&last["level"], &last["message"]),
            (&"warn".into(), &r#"late parcel order=5 city="Oslo""#.into())
        );
    }
}

#[test]
fn unit_tests_run_for_a_file_and_for_a_member_with_dev_dependencies() {
    let tests = "#[command] fn get() -> Result<u8> { host::settings() }
        #[test] fn passes() { println!(\"said\"); assert!(get().is_err()) }
        #[test] fn fails() { assert_eq!(hex::encode([1]), \"02\") }";
    let project = Project::with(
        "one.rs",
        format!(
            "---\n[dev-dependencies]\nhex = '0.4'\n---\n{}",
            plugin(tests)
        ),
    );
    project.write("Cargo.toml", "[workspace]\nresolver = '3'\nmembers = ['plugins/c']\ndependencies.fixtures.path = 'fixtures'");
    project.write("fixtures/Cargo.toml", manifest("fixtures", ""));
    project.write("fixtures/src/lib.rs", "pub const N: i64 = 2;");
    project.save(
        "c/Cargo.toml",
        manifest("c", "[dev-dependencies]\nfixtures.workspace = true"),
    );
    project.save(
        "c/src/lib.rs",
        answering(2) + "#[test] fn is_two() { assert_eq!(get(), fixtures::N) }",
    );

    let all = project.replug(&["test"]);
    for part in [
        "test is_two ... ok",
        "test passes ... ok",
        "panicked at one.rs:8:",
    ] {
        assert_contains(&all.stdout, part);
    }
    assert_contains(all.fails(1), "1 of 2 plugins failed: one");
    let chosen = project
        .replug(&["test", "plugins/one.rs", "--", "passes", "--nocapture"])
        .ok();
    assert!(
        chosen.contains("said") && chosen.contains("1 passed; 0 failed"),
        "{chosen}"
    );
    project.save("c/src/lib.rs", answering(2) + "#[test] fn typo() { gte() }");
    assert_contains(
        project.replug(&["test", "plugins/c"]).fails(1),
        "--> plugins/c/src/lib.rs:3:21",
    );
    assert_eq!(project.shell("find . -name Cargo.lock -o -name target"), "");
}
