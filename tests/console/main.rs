//! Runs the browser tests, with a real Consul for those that show a fleet.

use replug_tests::*;

fn run_in_chromium(file: &str, variables: &[(&str, &str)]) {
    let project = Project::new();
    let mut node = project.command("node");
    node.arg("--test")
        .arg(repository().join("tests/console").join(file));
    node.env("BINARY", &project.binary)
        .envs(variables.iter().copied());
    let report = run(&mut node).ok();
    assert!(
        report.contains("skipped 0") && !report.contains("pass 0"),
        "{report}"
    );
}

#[test]
fn the_console_in_chromium() {
    let consul = Agent::dev();
    run_in_chromium(
        "console.test.js",
        &[("CONSUL_ADDRESS", &consul.http.address)],
    );
}

#[test]
fn a_plugins_page_under_dev_in_chromium() {
    run_in_chromium("live.test.js", &[]);
}

#[test]
fn the_example_chat_in_chromium() {
    run_in_chromium("chat.test.js", &[]);
}
