//! Runs the browser tests, with a real Consul for those that show a fleet.

use replug_tests::*;

#[test]
fn the_console_in_chromium() {
    let consul = Agent::dev();
    let project = Project::new();
    let mut node = project.command("node");
    node.arg("--test")
        .arg(repository().join("tests/console/console.test.js"));
    node.env("BINARY", &project.binary)
        .env("CONSUL_ADDRESS", &consul.http.address);
    let report = run(&mut node).ok();
    assert!(
        report.contains("skipped 0") && !report.contains("pass 0"),
        "{report}"
    );
}
