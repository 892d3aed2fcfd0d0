//! What a release has stored must open in every later one. These samples never change.

use replug_tests::*;

const CODE: &str = "#[replug_sdk::command] fn get() -> i64 { 1 }";

/// Format 1 of a bundle that holds [`CODE`] as `p.rs`.
pub fn bundle_1() -> String {
    let header = r#"{"kind":"file","entry":"p.rs","digest":"0ae99b715f87b16bdd3307afb90b594d416b0fdc0b56e998bbce40ef8e53568c","files":[["p.rs",44]]}"#;
    format!("replug-bundle 1\n{header}\n{CODE}")
}

#[test]
fn data_directory_1() {
    let project = Project::with("p.rs", "broken");
    project.write("data/format", "1\n");
    let provenance = r#"{"source":"/srv/plugins","place":"p","origin":"plugins/"}"#;
    project.write("data/last-good/p", format!("{provenance}\n{}", bundle_1()));
    assert_eq!(project.start(&["--data-dir", "data"]).ask("p").ok(), 1);
}

#[test]
fn consul_keys_1() {
    let consul = Agent::dev();
    let project = consul.project();
    project.write("bundle", bundle_1());
    project.write("p.rs", CODE);
    let [chunk, digest] =
        ["bundle", "p.rs"].map(|file| project.shell(&format!("sha256sum {file}"))[..64].to_owned());
    let release = format!(
        r#""version":1,"digest":"{digest}","chunks":["{chunk}"],"previous":null,"time":1,"by":"a@b","note":null"#
    );
    consul.put(&format!("app/plugins.replug/v1/chunks/p/{chunk}"), bundle_1());
    consul.put("app/plugins/p.replug", format!(r#"{{"format":1,{release}}}"#));
    let history =
        format!(r#"{{"format":1,"writes":1,"last_version":1,"releases":[{{{release}}}]}}"#);
    consul.put("app/plugins.replug/v1/history/p", history);
    let plugins = format!(r#"{{"p":{{"status":"ready","serving":"{digest}"}}}}"#);
    let report = format!(
        r#"{{"format":1,"node":"old","instance":"0","index":9,"error":null,"plugins":{plugins}}}"#
    );
    consul.put("app/plugins.replug/v1/nodes/old.0", report);
    assert_eq!(
        project.replug(&["fleet", "--json"]).json()["nodes"][0]["plugins"]["p"]["state"],
        "current"
    );
    assert_contains(project.replug(&["history", "p"]).ok(), "1 (current)");
    let node = project.start_node("a", &[]);
    assert_eq!(node.ask("p").ok(), 1);

    consul.put("app/plugins/p.replug", r#"{"format":2}"#);
    node.await_error("p", "failed", "upgrade this one");
    assert_eq!(node.ask("p").ok(), 1);
}

#[test]
fn settings_and_signature_times_1() {
    let get = "#[command] fn get() -> Result<Value> { host::settings() }";
    let project = Project::with("p.rs", declaring("settings.n.type = 'integer'", get));
    project.save("old.rs", answering(1));
    project.replug(&["keygen", "key"]).ok();
    project.replug(&["sign", "plugins", "--key", "key"]).ok();
    project.write("data/format", "1\n");
    project.write("data/settings/p.json", r#"{"format":1,"values":{"n":7}}"#);
    project.write("data/signed/old", "99999999999\n");
    let daemon = project.start(&["--data-dir", "data", "--trusted-key", "key.pub"]);
    assert_eq!(daemon.ask("p").ok()["n"], 7);
    daemon.await_error("old", "skipped", "downgrade");
}
