//! Where a build may not be what its author expects from cargo, replug says so.

use replug_tests::*;

#[test]
fn a_dependency_that_is_only_listed_is_named_until_it_is_used() {
    let project = Project::with("p/src/lib.rs", answering(1) + "// admin has more.");
    project.save(
        "p/Cargo.toml",
        manifest("p", "[dependencies]\nadmin.path = '../_admin'"),
    );
    project.save(
        "_admin/Cargo.toml",
        manifest("admin", "[dependencies]\nreplug-sdk = '0.1'"),
    );
    project.save(
        "_admin/src/lib.rs",
        plugin("#[command] fn stats() -> i64 { 7 }"),
    );
    let daemon = project.start(&[]);
    assert_contains(daemon.notes(), "write `use admin as _;`");
    project.save("p/src/lib.rs", answering(2) + "use admin as _;");
    daemon.await_answer("p", 2);
    assert_eq!(daemon.call("p", "stats", "").ok(), 7);
    wait_until("the notice to go", || daemon.notes().is_empty());
}

#[test]
fn settings_that_only_newer_versions_of_cargo_follow() {
    let project = Project::with("p/src/lib.rs", answering(1));
    project.write(
        "Cargo.toml",
        "[workspace]\nresolver = '3'\nmembers = ['plugins/*']\ndependencies.serde = '1'",
    );
    project.write(
        ".cargo/config.toml",
        "resolver.lockfile-path = 'locks/Cargo.lock'",
    );
    let dependency = "[dependencies]\nserde = { workspace = true, default-features = false }";
    project.save("p/Cargo.toml", manifest("p", dependency));
    let daemon = project.start(&[]);
    assert_eq!(daemon.ask("p").ok(), 1);
    assert_contains(daemon.notes(), "`resolver.lockfile-path` is not followed");
    assert_contains(daemon.notes(), "serde keeps its default features");
}
