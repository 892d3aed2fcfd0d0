//! The manifest: what loads, in what order, pinned to what.

use crate::calls::services::{HOOKS, hooks_in};
use crate::embedding::library::builder;
use replug_tests::*;
use serde_json::{Value, json};

const FLAGS: [&str; 3] = ["plugins", "--manifest", "plugins.json"];

fn list(project: &Project, plugins: Value) {
    project.write("plugins.json", json!({ "plugins": plugins }).to_string());
}

#[test]
fn the_file_is_watched_and_a_broken_one_changes_nothing() {
    let project = Project::with("a.rs", answering(1));
    project.save("sub/b.rs", answering(2));
    list(&project, json!([{ "name": "a" }]));
    let daemon = project.launcher(&FLAGS).start();
    let events = daemon.events();
    list(
        &project,
        json!([{ "name": "a" }, { "name": "b", "path": "sub" }]),
    );
    daemon.await_answer("b", 2);
    project.save("sub/b.rs", answering(3));
    daemon.await_answer("b", 3);
    project.write("plugins.json", "{");
    daemon.await_log("the previous manifest stays in force");
    assert_eq!(events.about("a"), [""; 0]);

    project.delete("sub/b.rs");
    events.first("remove", "b");
    daemon.await_error("b", "skipped", "no source has it");
    list(&project, json!([]));
    events.first("remove", "a");
}

#[test]
fn a_pin_refuses_any_other_content_and_update_fills_it() {
    let project = Project::with("p.rs", answering(1));
    project.write(
        "plugins.json",
        r#"{"plugins":[{"name":"p","zzz":1,"required":true}],"a":2}"#,
    );
    let digest = project.replug(&["hash", "plugins/p.rs"]).ok();
    assert_eq!(digest, project.shell("sha256sum plugins/p.rs")[..64]);
    project.replug(&["hash", "--update", "plugins.json"]).ok();
    let written = project
        .read("plugins.json")
        .replace(char::is_whitespace, "");
    assert_eq!(
        written,
        format!(
            r#"{{"plugins":[{{"name":"p","zzz":1,"required":true,"sha256":"{digest}"}}],"a":2}}"#
        )
    );
    project.write(
        "plugins.json",
        written.replace(&digest, &digest.to_uppercase()),
    );

    let daemon = project.launcher(&FLAGS).start();
    project.save("p.rs", answering(2));
    daemon.await_error("p", "skipped", "the manifest pins");
    assert_eq!(daemon.ask("p").ok(), 1);
    let callers = Callers::start(&daemon, "p", 1);
    project.replug(&["hash", "--update", "plugins.json"]).ok();
    daemon.await_answer("p", 2);
    callers.finish();

    // Neither what serves nor the last good version outlives the rule that admitted it.
    list(
        &project,
        json!([{ "name": "p", "required": true, "sha256": "0".repeat(64) }]),
    );
    wait_until("its removal", || daemon.ask("p").status == 503);
    daemon.get("/readyz").error(503, "not_ready");
    daemon.stop();
    assert_contains(
        project.launcher(&FLAGS).refusal(),
        "the required plugin p cannot serve: its digest is",
    );
}

#[test]
fn a_required_plugin_must_serve_at_the_start_if_only_as_its_last_good_version() {
    let project = Project::new();
    list(&project, json!([{ "name": "p", "required": true }]));
    assert_contains(
        project.launcher(&FLAGS).refusal(),
        "required plugin p cannot serve: the manifest lists it",
    );
    project.save("p.rs", "fn f() { 1 + }");
    assert_contains(
        project.launcher(&FLAGS).refusal(),
        "required plugin p cannot serve: error",
    );
    project.save("p.rs", answering(1));
    project.launcher(&FLAGS).start().stop();
    project.delete("p.rs");
    assert_eq!(project.launcher(&FLAGS).start().ask("p").ok(), 1);
}

#[test]
fn it_is_read_as_people_save_it_or_the_cause_is_named() {
    let project = Project::with("p.rs", answering(1));
    for saved in as_people_save(
        "{\"plugins\": [\n{\"name\": \"p\", \"file\": \"p.rs\", \"required\": \"True\"}\n]}",
    ) {
        project.write("plugins.json", saved);
        assert_eq!(project.launcher(&FLAGS).start().ask("p").ok(), 1);
    }
    for (plugins, said) in [
        (
            json!([{ "name": "p", "SHA256": "00" }]),
            "write the field \"SHA256\" as \"sha256\"",
        ),
        (
            json!([{ "name": "p", "sha256": "00" }]),
            "plugins[0].sha256: \"00\" is not a SHA-256",
        ),
        (
            json!([{ "name": "p", "path": "../up" }]),
            "not a folder under the source",
        ),
        (json!([{ "name": "p" }, { "name": "p" }]), "listed twice"),
        (json!([{ "file": "p" }]), "missing field `name` at line 1"),
    ] {
        list(&project, plugins);
        assert_contains(project.launcher(&FLAGS).refusal(), said);
    }
}

#[test]
fn a_host_gives_a_manifest_a_hook_and_callbacks() {
    let project = Project::with("good.rs", answering(1));
    project.save("vetoed.rs", answering(2));
    let (told, heard) = std::sync::mpsc::channel();
    let skipped = told.clone();
    let replug = builder(&project)
        .watch(project.path("plugins"))
        .manifest(
            r#"{"plugins":[{"name":"vetoed"},{"name":"good"}]}"#
                .parse()
                .unwrap(),
        )
        .validate(|_, source| {
            if source.entry() == "good.rs" {
                Ok(())
            } else {
                Err("not on my watch".into())
            }
        })
        .on_skipped(move |name, reason| skipped.send(format!("{name}: {reason}")).unwrap())
        .on_progress(move |plugin, nth, total| {
            told.send(format!("{} {nth}/{total}", plugin.name()))
                .unwrap()
        })
        .start()
        .unwrap();
    replug.ready().unwrap();
    assert_eq!(
        Vec::from_iter(heard.try_iter()),
        ["vetoed: not on my watch", "vetoed 1/2", "good 2/2"]
    );

    let required = r#"{"plugins":[{"name":"absent","required":true}]}"#
        .parse()
        .unwrap();
    assert_contains(
        builder(&project)
            .manifest(required)
            .start()
            .unwrap()
            .ready()
            .unwrap_err(),
        "absent",
    );
}

#[test]
fn only_listed_plugins_load_in_order_and_stop_in_reverse() {
    let code = plugin(HOOKS);
    let project = Project::with("z.rs", uncached(&code));
    ["a.rs", "unlisted.rs", "sub/folder/other.rs"]
        .iter()
        .for_each(|path| project.save(path, &code));
    list(
        &project,
        json!([
            { "name": "z", "sha256": "", "comment": "ignored" },
            { "name": "m", "file": "other", "path": "sub/folder/" },
            { "name": "absent" },
            { "name": "a", "required": true },
        ]),
    );
    let daemon = project.start(&["--manifest", "plugins.json"]);
    let listed = daemon.get("/v1/plugins").ok();
    let names = listed["plugins"]
        .as_array()
        .unwrap()
        .iter()
        .map(|plugin| plugin["name"].as_str().unwrap());
    assert_eq!(Vec::from_iter(names), ["z", "m", "absent", "a"]);
    daemon.await_error("absent", "skipped", "no source has it");
    assert_eq!(
        hooks_in(&daemon.stop()),
        ["up z", "up m", "up a", "down a", "down m", "down z"]
    );
}
