//! What a service manager and a monitoring system see.

use replug_tests::*;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

#[test]
fn systemd_hears_of_readiness_status_life_reloads_and_the_stop() {
    let waits = r#"#[init] fn start() { while !std::path::Path::new("go").exists() { std::thread::sleep(std::time::Duration::from_millis(5)) } }
        #[command] fn get() -> bool { std::env::var("NOTIFY_SOCKET").is_ok() }"#;
    let project = Project::with("p.rs", plugin(waits));
    let systemd = UnixDatagram::bind(project.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear_until = |wanted: &str| {
        let (mut heard, mut message) = (String::new(), [0; 4096]);
        let began = std::time::Instant::now();
        while !heard.contains(wanted) {
            assert!(began.elapsed() < PATIENCE, "{wanted} is not in {heard}");
            let length = systemd.recv(&mut message).unwrap();
            heard += std::str::from_utf8(&message[..length]).unwrap();
        }
        heard
    };
    // The daemon takes the watchdog for its own only if this names it, so a shell execs it.
    let launcher = project
        .launcher(&["--hook-timeout", "5m"])
        .in_namespace("export WATCHDOG_PID=$$");
    let mut daemon = launcher
        .env("NOTIFY_SOCKET", project.path("notify"))
        .env("WATCHDOG_USEC", "600000")
        .spawn();
    assert!(!(hear_until("EXTEND_TIMEOUT_USEC=") + &hear_until("WATCHDOG=1")).contains("READY"));
    project.write("go", "");
    hear_until("READY=1");
    assert_eq!(daemon.ask("p").ok(), false);
    project.save("bad.rs", "");
    hear_until("STATUS=1 of 2 plugins serve, 1 failed");
    daemon.signal(Signal::HUP);
    assert_contains(hear_until("READY=1"), "RELOADING=1\nMONOTONIC_USEC=");
    daemon.signal(Signal::TERM);
    hear_until("STOPPING=1");
    assert_eq!(daemon.exit_code(), Some(0));
}

#[test]
fn systemd_is_reached_at_an_abstract_address() {
    let project = Project::new();
    let name = project.path("notify").display().to_string();
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let _daemon = project
        .launcher(&[])
        .env("NOTIFY_SOCKET", format!("@{name}"))
        .start();
    let mut message = [0; 4096];
    let length = systemd.recv(&mut message).unwrap();
    assert_contains(String::from_utf8_lossy(&message[..length]), "=");
}

#[test]
fn a_log_file_that_has_been_moved_is_begun_anew_on_sighup() {
    let project = Project::new();
    let daemon = project.start(&["--log-dir", "logs"]);
    project.shell("mv logs/* rotated");
    daemon.hang_up();
    daemon.stop();
    assert_contains(project.shell("cat logs/*"), "the configuration is reloaded");
}

#[test]
fn logs_are_json_lines_and_seven_daily_files_are_kept() {
    let project = Project::with(
        "p.rs",
        plugin(r#"#[init] fn start() { log::warn!("a \"word\"") }"#),
    );
    project.save("bad.rs", "fn f() { 1 + }");
    (10..20).for_each(|day| project.write(&format!("logs/replug.2001-01-{day}.log"), ""));
    let others = [
        "replug-deploys.log",
        "replug.old.log",
        "replug.2001-01-01.log.gz",
    ];
    others
        .iter()
        .for_each(|name| project.write(&format!("logs/{name}"), ""));
    let log = project
        .start(&["--log-format", "JSON", "--log-dir", "logs"])
        .stop();
    assert_eq!(
        project.shell("ls logs | wc -l"),
        (7 + others.len()).to_string()
    );
    assert!(
        others
            .iter()
            .all(|name| project.path("logs").join(name).exists())
    );
    for log in [log, project.shell("cat logs/*")] {
        let lines = Vec::from_iter(
            log.lines()
                .map(|line| serde_json::from_str::<Value>(line).unwrap()),
        );
        let own = lines
            .iter()
            .find(|line| line["plugin"] == "p" && line["level"] == "WARN")
            .unwrap();
        assert_eq!(
            (&own["message"], &own["generation"]),
            (&json!("a \"word\""), &json!(1))
        );
        assert_eq!(lines.last().unwrap()["message"], "stopped");
    }
}

#[test]
fn metrics_count_what_happened() {
    let project = Project::with(
        "p.rs",
        uncached(&(answering(1) + "#[command] fn exit() { std::process::exit(1) }")),
    );
    project.save("bad.rs", "fn f() { 1 + }");
    project.shell("mkdir 'o\"ther'");
    let daemon = project.start(&["o\"ther"]);
    daemon.ask("p").ok();
    daemon.call("p", "exit", "").error(500, "crash");
    daemon.reload("p");
    project.shell("rmdir 'o\"ther'");
    daemon.await_outage(Some("cannot read"));
    let page = daemon.get("/metrics").text;
    for sample in [
        r#"replug_builds_total{result="compiled"} 1"#,
        r#"replug_builds_total{result="cached"} 1"#,
        r#"replug_builds_total{result="failed"} 1"#,
        r#"replug_reload_seconds_bucket{le="+Inf"} 2"#,
        r#"replug_calls_total{plugin="p"} 2"#,
        r#"replug_call_errors_total{plugin="p"} 1"#,
        r#"replug_crashes_total{plugin="p"} 1"#,
        r#"replug_plugins{status="failed"} 1"#,
        r#"/plugins"} 1"#,
        r#"/o\"ther"} 0"#,
    ] {
        assert_contains(&page, &format!("{sample}\n"));
    }
}

/// Every field of `value` is in the schema, and every field that the schema requires is there.
fn assert_fits(value: &Value, schema: &Value, document: &Value) {
    if let Some(reference) = schema["$ref"].as_str() {
        return assert_fits(
            value,
            document.pointer(&reference[1..]).expect(reference),
            document,
        );
    }
    value
        .as_array()
        .into_iter()
        .flatten()
        .for_each(|item| assert_fits(item, &schema["items"], document));
    if let (Some(fields), Some(known)) = (value.as_object(), schema["properties"].as_object()) {
        fields
            .iter()
            .for_each(|(name, field)| assert_fits(field, known.get(name).expect(name), document));
        let mut required = schema["required"].as_array().unwrap().iter();
        assert_eq!(
            required.find(|name| !fields.contains_key(name.as_str().unwrap())),
            None
        );
    }
}

#[test]
fn the_openapi_document_describes_the_real_answers() {
    let project = Project::with(
        "name.rs",
        plugin("#[command] fn command(_x: Option<u8>) { log::info!(\"x\") }"),
    );
    project.save("bad.rs", "fn f() { 1 + }");
    let daemon = project.start(&[]);
    let document = daemon.get("/openapi.json").ok();
    let mut checked = 0;
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let schema = |status: &str| {
                &operation["responses"][status]["content"]["application/json"]["schema"]
            };
            if !schema("200").is_null() {
                let answer =
                    daemon.send(&method.to_uppercase(), &path.replace(['{', '}'], ""), b"");
                assert_fits(
                    &answer.json(),
                    schema(if answer.status == 200 {
                        "200"
                    } else {
                        "default"
                    }),
                    &document,
                );
                checked += usize::from(answer.status == 200);
            }
        }
    }
    assert!(checked >= 9);
}

#[test]
fn completions_and_the_man_page_cover_the_commands() {
    let project = Project::new();
    project.write("replug.bash", project.replug(&["completions", "bash"]).ok());
    let complete = "source replug.bash; COMP_WORDS=(replug run --trusted-k); COMP_CWORD=2; _replug replug --trusted-k run; echo ${COMPREPLY[0]}";
    assert_eq!(project.shell(complete), "--trusted-key");
    assert_contains(project.replug(&["man"]).ok(), "replug\\-rollback(1)");
}
