//! The routes, their errors and the event stream.

use replug_tests::*;
use serde_json::json;

#[test]
fn a_plugin_is_described_with_the_digest_that_sha256sum_gives() {
    let project = Project::new();
    project.copy_example("add.rs");
    project.copy_example("textstats");
    let daemon = project.start(&[]);
    let add = daemon.plugin("add");
    assert_eq!(
        add["digest"],
        project.shell("sha256sum plugins/add.rs")[..64]
    );
    assert_eq!(
        (&add["serving"], &add["status"], &add["error"]),
        (&add["digest"], &json!("ready"), &json!(null))
    );
    let arguments = json!([{ "name": "x", "type": "i64" }, { "name": "y", "type": "i64" }]);
    assert_eq!(
        add["commands"],
        json!([{ "name": "add", "doc": "Adds two numbers.", "arguments": arguments, "returns": "i64" }])
    );
    assert_eq!(daemon.get("/v1/plugins").ok()["plugins"][0], add);

    let listing = project
        .shell("cd plugins; find textstats -type f | LC_ALL=C sort | xargs sha256sum | sha256sum");
    assert_eq!(daemon.plugin("textstats")["digest"], listing[..64]);
    assert_eq!(daemon.plugin("textstats")["tags"], json!(["text"]));

    let serving = project.read("plugins/add.rs");
    project.save("add.rs", "broken");
    daemon.await_error("add", "failed", "");
    let source = daemon.get("/v1/plugins/add/source").ok();
    assert_eq!(
        (&source["files"][0]["path"], &source["files"][0]["content"]),
        (&json!("add.rs"), &json!(serving))
    );
}

#[test]
fn every_error_has_its_status_and_shape() {
    let project = Project::with("broken.rs", "not Rust");
    project.copy_example("add.rs");
    let daemon = project.start(&[]);
    assert_contains(
        daemon.call("add", "add", "[1]").error(400, "bad_arguments"),
        "add(x: i64, y: i64)",
    );
    daemon.call("add", "add", "{").error(400, "bad_arguments");
    daemon
        .send("POST", "/v1/plugins/add/commands/add", b"[\xFF]")
        .error(400, "bad_arguments");
    daemon.get("/v1/plugins/%FF").error(400, "bad_request");
    assert_contains(
        daemon.call("add", "sub", "").error(404, "unknown_command"),
        "it has: add",
    );
    daemon
        .call("..%2Fadd", "add", "")
        .error(404, "unknown_plugin");
    daemon.get("/v2").error(404, "not_found");
    daemon
        .get("/v1/plugins/add/commands/add")
        .error(405, "method_not_allowed");
    daemon.ask("broken").error(503, "unavailable");
    daemon
        .get("/v1/plugins/broken/source")
        .error(503, "unavailable");
}

#[test]
fn routes_decode_their_paths_answer_head_and_name_their_methods() {
    let project = Project::new();
    project.copy_example("add.rs");
    let daemon = project.start(&[]);
    assert_eq!(daemon.call("%61dd", "a%64d", "[1,2]").ok(), 3);

    let curl = |arguments: &str, path: &str| {
        project.shell(&format!("curl -si {arguments} {}{path}", daemon.address))
    };
    let head = curl("--head", "/healthz");
    assert_contains(&head, "200 OK");
    assert_contains(&head, "content-length: 15");
    assert_contains(curl("--head", "/v1/events"), "text/event-stream");
    let refused = curl("-X DELETE", "/v1/plugins/add/settings");
    assert_contains(&refused, "405 Method Not Allowed");
    assert_contains(&refused, "allow: GET,HEAD,PUT");
}

#[test]
fn a_foreign_host_or_origin_is_refused() {
    let project = Project::new();
    let daemon = project.start(&[]);
    for (name, value) in [
        ("Host", "evil.example"),
        ("Host", "localhost.evil.example:7584"),
        ("Origin", "http://evil.example"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
    ] {
        daemon
            .with_header(name, value)
            .get("/v1/plugins")
            .error(403, "forbidden");
    }
    for (name, value) in [
        ("Host", "localhost:1"),
        ("Host", "[::1]:1"),
        ("Origin", &format!("http://{}", daemon.address)),
    ] {
        daemon.with_header(name, value).get("/v1/plugins").ok();
    }
}

#[test]
fn an_address_beyond_loopback_is_refused() {
    assert_contains(
        Project::new()
            .launcher(&["plugins", "--listen", "0.0.0.0:0"])
            .refusal(),
        "not a loopback address",
    );
}

#[test]
fn the_stream_begins_with_a_scan_and_resumes_from_an_id() {
    let project = Project::with("p.rs", uncached(&answering(1)));
    let daemon = project.launcher(&["plugins"]).spawn();
    let events = daemon.events();
    let scan = events.all().remove(0);
    assert_eq!(
        (&scan["type"], &scan["plugins"][0]["status"]),
        (&json!("scan"), &json!("ready"))
    );
    daemon.reload("p");
    events.first("update", "p");

    let resume =
        |id: &str| EventLog::follow(&daemon.with_header("Last-Event-ID", id), "/v1/events");
    let resumed = resume(scan["_id"].as_str().unwrap());
    resumed.first("update", "p");
    assert_eq!(resumed.all(), events.all()[1..]);
    resume("1-1").first("scan", "");
}

#[test]
fn a_subscriber_that_stops_reading_holds_up_nothing_and_gets_a_fresh_scan() {
    use std::io::{BufRead, BufReader};
    // Large events, so that the kernel's buffers fill soon.
    let project = Project::with(
        "p.rs",
        format!(
            "---\npackage.description = '{}'\n---\n{}",
            "x".repeat(20_000),
            answering(1)
        ),
    );
    let daemon = project.start(&["--isolation", "in-process"]);
    let stalled = daemon.open("GET", "/v1/events", b"").unwrap();
    for _ in 0..1000 {
        daemon.reload("p");
    }
    let lines = BufReader::new(stalled.into_body().into_reader())
        .lines()
        .map(Result::unwrap);
    // The kernel may find room for a scan before the last reload, and then updates follow that.
    let mut scans = 0;
    for line in lines {
        scans += usize::from(line.starts_with(r#"data: {"type":"scan""#));
        if line.contains(r#""generation":1001"#) {
            return assert!(scans > 1, "it got no fresh scan");
        }
    }
    panic!("the stream ended");
}
