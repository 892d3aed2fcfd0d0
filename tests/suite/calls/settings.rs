//! Settings, and a plugin's own directory.

use replug_tests::*;
use serde_json::json;

const DECLARED: &str = "
    settings.greeting = { type = 'string', default = 'Hello', description = 'What to say' }
    settings.mode = { type = 'string', choices = ['a', 'b'] }
    settings.db.description = 'The database'
    settings.db.port = { type = 'integer', default = 5432, min = 1, max = 65535 }
    settings.db.password = { type = 'string', secret = true }";

const CODE: &str = r#"#[command] fn get() -> Result<Value> { host::settings() }
    #[command] fn visits() -> Result<usize> {
        let path = host::data_dir()?.join("visits");
        let visits = std::fs::read(&path).unwrap_or_default().len() + 1;
        std::fs::write(path, vec![0; visits])?;
        Ok(visits)
    }"#;

const PATH: &str = "/v1/plugins/p/settings";

in_both_modes! {
    fn settings_are_layered_validated_stored_and_applied_without_a_reload(mode) {
        let project = Project::with("p.rs", declaring(DECLARED, CODE));
        project.write("replug.toml", "[plugins.p.settings]\ngreeting = 'Hi'");
        let start = || project.start(&["--isolation", mode, "--config", "replug.toml", "--data-dir", "data", "--log", "trace"]);
        let daemon = start();
        assert_eq!(daemon.ask("p").ok(), json!({ "greeting": "Hi", "db": { "port": 5432 } }));
        assert_eq!(daemon.plugin("p")["settings"][0]["description"], "The database");

        let shown = daemon.put(PATH, json!({ "greeting": "Yo", "db": { "password": "hunter2" } })).ok();
        assert_eq!(shown, json!({ "greeting": "Yo", "db": { "port": 5432, "password": { "set": true } } }));
        assert_eq!(daemon.put(PATH, &shown).ok(), shown);
        let set = json!({ "greeting": "Yo", "db": { "port": 5432, "password": "hunter2" } });
        assert_eq!(daemon.ask("p").ok(), set);

        let refused = daemon.put(PATH, json!({ "greeting": "lost", "mode": "c", "colour": 1, "db": { "port": 0, "password": ["hunter3"] } }));
        let fields = json!({
            "colour": "is no setting; there are: db, greeting, mode",
            "db.password": "must be a text",
            "db.port": "must be at least 1",
            "mode": "must be one of [\"a\",\"b\"]",
        });
        assert_eq!((refused.status, &refused.json()["error"]["fields"]), (400, &fields));
        assert_eq!((daemon.ask("p").ok(), &daemon.plugin("p")["generation"]), (set.clone(), &json!(1)));
        assert_eq!(daemon.call("p", "visits", "").ok(), 1);
        assert_eq!(project.shell("stat -c %a data/settings/p.json"), "600");
        let readable = [PATH, "/v1/plugins", "/v1/plugins/p/log"].map(|path| daemon.get(path).text).concat();
        assert!(!(readable + &daemon.stop()).contains("hunter"));

        let daemon = start();
        assert_eq!((daemon.ask("p").ok(), daemon.call("p", "visits", "").ok()), (set, json!(2)));
        assert_eq!(daemon.cli(&["settings", "p", r#"{"greeting":null}"#]).json()["greeting"], "Hi");
        project.write("replug.toml", "[plugins.p.settings]\ngreeting = 'Hey'");
        daemon.hang_up();
        wait_until("the new config", || daemon.ask("p").ok()["greeting"] == "Hey");
        assert_eq!(daemon.plugin("p")["generation"], 1);
    }
}

#[test]
fn a_wrong_declaration_or_config_is_named() {
    let project = Project::with("p.rs", declaring(DECLARED, CODE));
    project.save(
        "q.rs",
        declaring("settings.key = { type = 'string', secrte = true }", CODE),
    );
    project.save(
        "r.rs",
        declaring("settings.a.n = { type = 'integer', default = 'one' }", CODE),
    );
    project.write("replug.toml", "plugins.p.settings.db.port = 'x'");
    let daemon = project.start(&["--config", "replug.toml"]);
    daemon.await_error(
        "p",
        "failed",
        "in the config: db.port must be a whole number",
    );
    daemon.await_error("q", "failed", "settings.key: `secrte` is none of");
    daemon.await_error(
        "r",
        "failed",
        "settings.a.n: its default must be a whole number",
    );
    project.write("replug.toml", "plugins.p.settings.db.port = 1");
    daemon.hang_up();
    wait_until("it to start", || daemon.ask("p").json()["db"]["port"] == 1);
}
