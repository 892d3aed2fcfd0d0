//! Hooks and commands in other languages.

use replug_tests::*;
use serde_json::{Value, json};

/// Writes an executable in one step.
pub fn install(project: &Project, path: &str, text: &str) {
    project.write("staged", text);
    project.shell(&format!(
        "chmod +x staged; mkdir -p \"$(dirname '{path}')\"; mv staged '{path}'"
    ));
}

pub fn bash(script: &str) -> String {
    format!("#!/usr/bin/env bash\n{script}\n")
}

pub fn commands(info: Value, script: &str) -> String {
    bash(&format!("[[ $1 == info ]] && exec echo '{info}'\n{script}"))
}

fn example(path: &str) -> String {
    std::fs::read_to_string(repository().join("plugins").join(path)).unwrap()
}

/// Each subscriber's result, or its error's message.
fn emit(daemon: &Daemon, topic: &str, data: impl ToString) -> Value {
    let answer = daemon.post(&format!("/v1/topics/{topic}"), data).ok();
    let outcome = |response: &Value| {
        response
            .get("result")
            .unwrap_or(&response["error"]["message"])
            .clone()
    };
    answer["responses"]
        .as_array()
        .unwrap()
        .iter()
        .map(|response| (response["plugin"].as_str().unwrap(), outcome(response)))
        .collect()
}

#[test]
fn the_examples_are_added_edited_and_removed_live() {
    let project = Project::new();
    project.copy_example("stock.rs");
    project.write(
        "replug.toml",
        "[[exec]]\ndir = 'hooks'\n[[exec]]\ndir = 'commands'\nconvention = 'commands'",
    );
    project.write("data/file", "12345");
    project.shell("mkdir hooks commands");
    let daemon = project.start(&["--config", "replug.toml"]);
    let events = daemon.events();
    let (hook, disk) = (example("hooks/receipt.sh"), example("commands/disk.py"));
    install(&project, "hooks/receipt.sh", &hook);
    install(&project, "commands/deep/er/disk.py", &disk);
    events.first("add", "receipt");
    assert_eq!(
        events.first("add", "disk")["description"],
        "Measures folders"
    );
    let emitted = daemon.cli(&["emit", "orders.placed", r#""tea""#]).ok();
    assert_eq!(
        emitted,
        "receipt  {\"state\":\"done\",\"data\":\"receipt for orders.placed\"}\nstock    9"
    );
    daemon.await_log("characters on orders.placed");
    assert_eq!(
        daemon.cli(&["call", "disk", "usage", r#"["data"]"#]).ok(),
        r#""5\n""#
    );

    install(
        &project,
        "hooks/receipt.sh",
        &hook.replace("done", "edited"),
    );
    install(
        &project,
        "commands/deep/er/disk.py",
        &disk.replace("return sum", "return 1 + sum"),
    );
    events.first("update", "receipt");
    events.first("update", "disk");
    assert_eq!(emit(&daemon, "x", "")["receipt"]["state"], "edited");
    install(
        &project,
        "commands/deep/er/disk.py",
        &disk.replace("\"manifestVersion\": 1", "\"manifestVersion\": 2"),
    );
    daemon.await_error("disk", "failed", "its manifestVersion is 2");
    daemon.stop();

    let daemon = project.start(&["--config", "replug.toml"]);
    assert_eq!(
        daemon.call("disk", "usage", r#"{"args":["data"]}"#).ok(),
        "6\n"
    );
    project.shell("chmod -x hooks/receipt.sh; rm -r commands/deep");
    daemon.await_gone("receipt");
    daemon.await_gone("disk");
}

#[test]
fn each_way_for_a_hook_to_misbehave_is_a_clear_result_for_it_alone() {
    let project = Project::new();
    for (name, script) in [
        ("good", r#"echo '{"data":"fine","log":"from the reply"}'"#),
        ("deaf", "exec <&-; echo {}"),
        ("silent", "cat > /dev/null"),
        ("garbage", "echo '<html>'"),
        ("floods", "yes"),
        ("chatters", "yes | head -c 20000000 >&2"),
        ("exits", "echo 'no disk' >&2; exit 3"),
        ("refuses", r#"echo '{"error":"not today"}'"#),
        ("dies", "kill -SEGV $$"),
        ("hangs", "sleep 600 & echo $! > sleeper; wait"),
        ("leaves", "sleep 600 & echo {}"),
    ] {
        install(&project, &format!("hooks/{name}"), &bash(script));
    }
    install(
        &project,
        "hooks/orphan",
        "#!/usr/bin/env no-such-language\n",
    );
    install(&project, "hooks/lost", "#!/no/such/language\n");
    install(&project, "hooks/bare", "echo {}\n");
    install(&project, "hooks/windows", "#!/bin/sh\r\necho {}\r\n");
    project.write("replug.toml", "plugins.hangs.timeout = '2s'");
    let daemon = project.start(&["--exec-dir", "hooks", "--config", "replug.toml"]);
    let outcomes = emit(&daemon, "topic", json!("x".repeat(8000)));
    for name in ["deaf", "silent", "chatters", "leaves"] {
        assert_eq!(outcomes[name], json!({}), "{name}");
    }
    for (name, said) in [
        ("good", "fine"),
        ("garbage", "<html>"),
        ("floods", "the output is over 16777216 bytes"),
        ("exits", "it exited with code 3: no disk"),
        ("refuses", "not today"),
        ("dies", "SIGSEGV"),
        ("hangs", "no answer within 2s"),
        ("orphan", "no-such-language"),
    ] {
        assert_contains(&outcomes[name], said);
    }
    daemon.await_error(
        "lost",
        "failed",
        "its interpreter \"/no/such/language\" does not exist",
    );
    daemon.await_error("bare", "failed", "does not begin with #!");
    daemon.await_error("windows", "failed", "LF line endings");
    assert_contains(daemon.get("/v1/plugins/good/log").text, "from the reply");
    let sleeper = project.read("sleeper").trim().parse().unwrap();
    wait_until("every process to end", || {
        !proc::is_alive(sleeper) && proc::children(daemon.pid()).is_empty()
    });
}

#[test]
fn an_event_goes_on_stdin_in_a_private_file_or_as_an_argument() {
    let project = Project::new();
    let report = "#!/usr/bin/env python3\nimport json, os, sys, helper\n\
        event = json.loads(sys.argv[2] if sys.argv[2:] else sys.stdin.read())\n\
        file = event['file'] and [len(open(event['file']).read()), oct(os.stat(event['file']).st_mode)]\n\
        print(json.dumps({'state': sys.argv[1], 'data': event, 'file': file}))";
    install(&project, "hooks/acme-new.py", report);
    install(&project, "hooks/other", &bash("exit 1"));
    project.write("hooks/helper.py", "");
    install(&project, "bin/old", &report.replace(", helper", ""));
    install(&project, "bin/unnamed", &bash("exit 1"));
    project.write(
        "replug.toml",
        "[[exec]]\nprogram = 'old'\nevent-as-arg = true\ntopics = ['small', 'replug.update']",
    );
    let path = format!(
        "{}:{}",
        project.path("bin").display(),
        std::env::var("PATH").unwrap()
    );
    let daemon = project
        .launcher(&[
            "--exec-dir",
            "hooks",
            "--exec-prefix",
            "acme",
            "--config",
            "replug.toml",
        ])
        .env("PATH", path)
        .start();

    let payload = r#"{"a":"$(touch pwned)"}"#;
    let expected = json!({ "state": "small", "data": { "name": "small", "data": payload, "file": "" }, "file": "" });
    assert_eq!(
        emit(&daemon, "small", payload),
        json!({ "new": expected, "old": expected })
    );

    let large = emit(&daemon, "large", json!("x".repeat(5 << 20)));
    assert_eq!(large.as_object().unwrap().len(), 1);
    assert_eq!(
        (&large["new"]["data"]["data"], &large["new"]["file"]),
        (&json!(""), &json!([(5 << 20) + 2, "0o100600"]))
    );
    assert!(!std::path::Path::new(large["new"]["data"]["file"].as_str().unwrap()).exists());
    assert_contains(
        project.launcher(&["--exec-program", "old"]).refusal(),
        "no program on the PATH",
    );
}

#[test]
fn commands_take_their_arguments_as_they_are_and_fan_out_by_type() {
    let project = Project::new();
    let info = |name: &str, listed: Value| json!({ "manifestVersion": 1, "name": name, "tags": null, "commands": listed });
    let both = json!([{ "path": ["scan", "image"], "type": "image" }, { "path": ["scan", "host"], "type": "host" }]);
    let echo = r#"printf '[%s]' "$@""#;
    install(
        &project,
        "exe/a/scan.sh",
        &commands(info("alpha", both), echo),
    );
    install(
        &project,
        "exe/b/scan.sh",
        &commands(
            info("beta", json!([{ "path": ["look"], "type": "image" }])),
            echo,
        ),
    );
    install(&project, "exe/skipped.txt", &bash("touch ran"));
    // Each `info` ends only once the other has begun, so they have to run in parallel.
    for (own, other) in [("x", "y"), ("y", "x")] {
        let script = format!(
            "touch {own}; until [[ -e {other} ]]; do sleep 0.01; done; echo '{}'",
            info(own, json!(null))
        );
        install(&project, &format!("exe/{own}.sh"), &bash(&script));
    }
    let daemon = project.start(&[
        "--exec-dir",
        "exe",
        "--exec-convention",
        "commands",
        "--exec-glob",
        "*.sh",
        "--exec-arg",
        "--quiet",
    ]);
    assert_eq!(
        ["x", "y"].map(|name| daemon.plugin(name)["status"].clone()),
        ["ready"; 2]
    );
    assert_eq!(
        daemon
            .call("a.scan", "scan.image", json!(["a b", "; rm *", 2]))
            .ok(),
        "[scan][image][--quiet][a b][; rm *][2]"
    );
    assert_eq!(daemon.call("beta", "look", "").ok(), "[look][--quiet]");
    daemon
        .call("beta", "look", json!([[1]]))
        .error(400, "bad_arguments");
    daemon
        .call("beta", "info", "")
        .error(404, "unknown_command");
    project.save(
        "user.rs",
        declaring("requires = ['beta']", "#[command] fn get() -> u8 { 1 }"),
    );
    daemon.await_answer("user", 1);
    let by_type = daemon
        .cli(&["call", "--all", "--type", "image", "*", r#"["x"]"#])
        .ok();
    assert_eq!(
        by_type,
        "a.scan  scan.image  \"[scan][image][--quiet][x]\"\nb.scan  look        \"[look][--quiet][x]\""
    );
    assert!(!project.path("ran").exists());
}

#[test]
fn an_unsigned_executable_is_never_run_and_none_runs_from_a_source_directory() {
    let project = Project::new();
    let script = |name: &str| {
        bash(&format!(
            "touch ran-{name}; ls \"${{0%/*}}\" > beside; echo '{{\"manifestVersion\":1}}'"
        ))
    };
    for (path, name) in [
        ("exe/signed", "signed"),
        ("exe/unsigned", "unsigned"),
        ("plugins/stray", "stray"),
    ] {
        install(&project, path, &script(name));
    }
    project.replug(&["keygen", "key"]).ok();
    install(&project, "older/signed", &script("older"));
    project
        .replug(&["sign", "older/signed", "--key", "key"])
        .ok();
    project.shell("cp older/signed.minisig exe/");
    project.replug(&["sign", "exe/signed", "--key", "key"]).ok();
    let daemon = project.start(&[
        "--exec-dir",
        "exe",
        "--exec-convention",
        "commands",
        "--trusted-key",
        "key.pub",
    ]);
    daemon.await_error("unsigned", "skipped", "it is not signed");
    install(&project, "exe/signed", &script("altered"));
    daemon.await_error("signed", "skipped", "changed since it was signed");
    project.shell("mkdir exe/x; cp older/* exe/x/");
    daemon.await_error("x.signed", "skipped", "downgrade");
    daemon.ask("stray").error(404, "unknown_plugin");
    assert_eq!(
        (&*project.shell("ls ran-*"), &*project.read("beside")),
        ("ran-signed", "signed\n")
    );
}

#[test]
fn a_folder_that_cannot_be_read_is_reported_and_searched_once_it_can() {
    let project = Project::new();
    let script = commands(
        json!({ "manifestVersion": 1, "commands": [{ "path": ["get"] }] }),
        "true",
    );
    install(&project, "exe/open", &script);
    install(&project, "exe/closed/inner", &script);
    project.shell("chmod 0 exe/closed");
    let daemon = project
        .launcher(&["--exec-dir", "exe", "--exec-convention", "commands"])
        .in_namespace(r#"set -- setpriv --bounding-set=-all "$@""#)
        .start();
    daemon.await_log(&format!(
        "cannot look for executables in {}: Permission denied",
        project.path("exe/closed").display()
    ));
    project.shell("chmod 755 exe/closed");
    ["open", "inner"]
        .into_iter()
        .for_each(|name| daemon.await_answer(name, ""));
}

#[test]
fn a_hooks_reply_is_read_as_go_reads_it() {
    let project = Project::new();
    install(&project, "hooks/h", &bash("cat reply"));
    let daemon = project.start(&["--exec-dir", "hooks"]);
    let respond = |reply: &[u8]| {
        project.write("reply", reply);
        daemon.post("/v1/topics/t", "").ok()["responses"][0].take()
    };
    for (reply, message) in [
        (&br#"{"Error":"x"}"#[..], "x"),
        (br#"{"error":"","ERROR":"last"}"#, "last"),
        (br#"{"error":"x","error":null}"#, "x"),
        (br#"{"error":{}}"#, "its `error` must be a text, but is {}"),
        (
            br#"{"Error":false,"error":""}"#,
            "its `Error` must be a text, but is false",
        ),
    ] {
        assert_eq!(
            respond(reply)["error"],
            json!({ "code": "plugin_error", "message": message })
        );
    }
    for reply in [
        json!({ "error": null }),
        json!({ "Error": "", "State": 1, "data": { "error": "inner" } }),
        json!({ "Log": "in capitals" }),
        json!({ "log": ["in a list"] }),
    ] {
        assert_eq!(respond(reply.to_string().as_bytes())["result"], reply);
    }
    daemon.await_log("in capitals");
    daemon.await_log(r#"["in a list"]"#);

    for saved in as_people_save("{\n\"data\": \"é\"\n}\n") {
        assert_eq!(respond(&saved)["result"], json!({ "data": "é" }));
    }
    assert_contains(&respond(b"{\"data\":\"\xE9\"}")["error"], "Latin-1");
}

#[test]
fn info_is_read_as_go_reads_it_and_output_may_be_utf_16() {
    let project = Project::new();
    let info = json!({ "ManifestVersion": 1, "Name": "Title", "TAGS": ["a"], "Commands": [{ "Path": ["get"], "Type": "t", "Data": 1 }] });
    let [.., utf16_info] = as_people_save(&info.to_string());
    let [.., utf16_output] = as_people_save("é");
    project.write("info", utf16_info);
    project.write("get", utf16_output);
    install(&project, "exe/p", &bash(r#"cat "$1""#));
    install(
        &project,
        "exe/wrong",
        &commands(json!({ "manifestVersion": 1, "Tags": "a" }), ""),
    );
    let daemon = project.start(&["--exec-dir", "exe", "--exec-convention", "commands"]);
    let shown = daemon.plugin("p");
    let command = &shown["commands"][0];
    assert_eq!(
        json!([
            shown["title"],
            shown["tags"],
            command["type"],
            command["data"]
        ]),
        json!(["Title", ["a"], "t", 1])
    );
    assert_eq!(daemon.ask("p").ok(), "é");
    project.write("get", "a\0b\0");
    assert_eq!(daemon.ask("p").ok(), "a\0b\0");
    daemon.await_error("wrong", "failed", "its `Tags` must be a list of texts");
}
