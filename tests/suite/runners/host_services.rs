//! libveinmind's host services, with its published Python package as the client.

use crate::runners::executables::{commands, install};
use replug::{Convention, Executables, Replug};
use replug_tests::*;
use serde_json::{Value, json};

fn scanner() -> String {
    let code = r#"
import json, sys
from veinmind import command, log, service

@service.service("example.invalid/acme/report", "add")
def add(x, y):
    return ("not hosted",)

class Scan(command.PluginCommand):
    def invoke_plugin(self, context):
        log.warn("found %d", 3, image="alpine", layers=[1, 2])
        log.debug("unseen")
        log.error("large", text="x" * 200_000)
        try:
            service.rawcall("report", "absent")
        except Exception as error:
            log.info("refused: %s", error)
        print(json.dumps([add(1, 2), service.has_namespace("nowhere"), context.args]))

scan = Scan("scan")
scan.__veinmind_command__ = {"type": "image", "data": {}}
scan.allow_extra_args = True
command.main.add_command(scan)
command.set_manifest(name="scanner")
command.main()
"#;
    format!("#!{}{code}", tool("python").display())
}

fn start(project: &Project) -> Daemon {
    project.start(&[
        "--exec-dir",
        "commands",
        "--exec-convention",
        "commands",
        "--exec-host-services",
    ])
}

fn printed(result: Value) -> Value {
    result.as_str().unwrap().parse().unwrap()
}

#[test]
fn a_command_logs_with_its_level_and_fields_and_calls_a_plugin() {
    let adder = "#[command] fn add(x: i64, y: i64) -> i64 { x + y }";
    let project = Project::with("sums.rs", declaring("provides = ['report']", adder));
    install(&project, "commands/scanner.py", &scanner());
    let daemon = start(&project);
    let scan = || printed(daemon.call("scanner", "scan", r#"["alpine"]"#).ok());
    assert_eq!(scan(), json!([[3], false, ["alpine"]]));
    let log = daemon.get("/v1/plugins/scanner/log").ok();
    let [found, large, refused] = &log["lines"].as_array().unwrap()[..] else {
        panic!("{log}");
    };
    assert_eq!(found["message"], r#"found 3 image="alpine" layers=[1,2]"#);
    assert_eq!(
        [&found["level"], &large["level"], &refused["level"]],
        ["warn", "error", "info"]
    );
    assert!(found["request_id"].is_string());
    assert_contains(&refused["message"], "has no command");
    project.delete("sums.rs");
    daemon.await_gone("sums");
    assert_eq!(scan()[0], json!(["not hosted"]));
}

#[test]
fn a_command_calls_a_service_of_the_embedding_program() {
    let project = Project::new();
    install(&project, "commands/scanner.py", &scanner());
    let mut executables = Executables::new(project.path("commands"));
    (executables.convention, executables.host_services) = (Convention::Commands, true);
    let replug = Replug::builder()
        .cache_dir(&project.cache)
        .executables(executables)
        .service("report".parse().unwrap(), |command, arguments| {
            Ok(json!([command, arguments]))
        })
        .service_commands("report".parse().unwrap(), &["add"])
        .start()
        .unwrap();
    replug.ready().unwrap();
    let result = printed(replug.call("scanner", "scan", ()).unwrap());
    assert_eq!(result[0], json!([["add", [1, 2]]]));
    replug.shutdown();
}

#[test]
fn requests_may_overlap_and_be_spelt_as_go_does_and_garbage_fails_the_call() {
    let project = Project::new();
    let script = r#"exec 8<"${2#file://}" 9>"${4#file://}"; echo -n "$5" >&9; head -n 2 <&8"#;
    let info = json!({ "manifestVersion": 1, "commands": [{}] });
    install(&project, "commands/raw", &commands(info, script));
    let daemon = start(&project);
    let record = json!({ "Level": 2, "Msg": "from Go", "Fields": null });
    let namespace = "github.com/chaitin/libveinmind/logging";
    let log = json!({ "sequence": 7, "type": "call", "namespace": namespace, "name": "log", "args": [[record]] });
    let other = json!({ "sequence": 8, "type": "getManifest", "namespace": "nowhere" });
    let replies = daemon
        .call("raw", "run", json!([format!("{log}{other}")]))
        .ok();
    assert_eq!(
        replies,
        "{\"sequence\":7,\"reply\":[]}\n{\"sequence\":8,\"error\":\"nothing provides \\\"nowhere\\\"\"}\n"
    );
    daemon.await_log("ERROR from Go");
    let broken = daemon.call("raw", "run", json!(["{oops}"]));
    assert_contains(broken.error(500, "plugin_error"), "is not JSON");
}
