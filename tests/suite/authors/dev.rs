//! `replug dev`: what it serves, where that runs, `.env`, and the way in for an existing project.

use replug_tests::*;
use serde_json::{Value, json};

const VARIABLES: &str = r#"#[command] fn get() -> Value { json!([option_env!("GREETING"), std::env::var("GREETING").ok()]) }"#;

fn with_crate(items: &str) -> Project {
    let project = Project::new();
    project.write("app/Cargo.toml", manifest("app", ""));
    project.write("app/src/lib.rs", plugin(items));
    project
}

#[test]
#[ignore = "it compiles 160 crates: `tests/run --soak the_blog` runs it"]
fn the_blog_is_served_and_edited_as_the_readme_says() {
    let readme = std::fs::read_to_string(repository().join("README.md")).unwrap();
    assert_contains(
        &readme,
        "cd plugins/apps/blog && sqlite3 blog.db < schema.sql\n",
    );
    assert_contains(&readme, "../../../target/release/replug dev");
    let project = Project::new();
    project.copy_blog("blog");
    let daemon = project.launcher(&[]).dev().after("cd blog").spawn();
    // Beside other tests, its first build takes longer than one wait allows.
    let mut seen = String::new();
    while daemon.plugin("blog")["health"] != "ok" {
        wait_until("the build to go on", || daemon.log() != seen);
        seen = daemon.log();
        assert_ne!(daemon.plugin("blog")["status"], "failed");
    }
    let (web, events) = (daemon.web(), daemon.events());
    assert_contains(web.get("/").text, "<h1>The blog</h1>");
    assert!(daemon.shares_dependencies());

    let user = json!({ "username": "writer", "email": "writer@example.com", "password": "long enough to pass" });
    let api = web.with_header("Content-Type", "application/json");
    assert_eq!(api.post("/api/users", user).status, 201);
    let pages = project.read("blog/src/pages.rs");
    project.write(
        "blog/src/pages.rs",
        pages.replace("<h1>The blog<", "<h1>Edited<"),
    );
    wait_until("the new heading", || {
        web.get("/").text.contains("<h1>Edited</h1>")
    });
    assert_eq!(web.get("/api/profiles/writer").status, 200);
    events.first("update", "blog");
    assert_eq!(events.changes("blog").len(), 1);

    // Elsewhere the database is not known, and that is said once.
    let said = project
        .replug(&["check", "blog", "--profile", "quick"])
        .fails(1);
    assert_eq!(
        said.matches("only `replug dev` gives a build the variables in .env")
            .count(),
        1
    );
    assert_eq!(said.matches("set `DATABASE_URL`").count(), 1, "{said}");
}

#[test]
fn a_build_finds_an_excluded_database_under_dev_and_is_told_why_not_elsewhere() {
    let twice = r#"const URL: &str = env!("DATABASE_URL");
        #[command] fn get() -> [&'static str; 3] { [URL, env!("DATABASE_URL"), env!("TABLES")] }"#;
    let project = with_crate(twice);
    let script = r#"fn main() {
        println!("cargo::rustc-env=TABLES={}", std::fs::read_to_string("app.db").unwrap_or_default())
    }"#;
    project.write(
        "app/Cargo.toml",
        manifest("app", "metadata.replug.exclude = ['*.db']"),
    );
    project.write("app/build.rs", script);
    project.write("app/app.db", "users");
    project.write("app/.env", "DATABASE_URL=sqlite:app.db");
    let answer = project.dev("app").ask("app").ok();
    assert_eq!(answer, json!(["sqlite:app.db", "sqlite:app.db", "users"]));

    let mut check = project.command(&project.binary);
    let said = run(check.args(["check", "app"]).env_remove("DATABASE_URL")).fails(1);
    assert_eq!(
        said.matches("not defined at compile time").count(),
        1,
        "{said}"
    );
    assert_contains(
        said,
        "only `replug dev` gives a build the variables in .env",
    );
}

#[test]
fn a_lone_crate_or_file_is_at_the_root_and_runs_in_its_folder() {
    let items = r#"#[route("GET /note")] fn note() -> Result<String> { Ok(std::fs::read_to_string(".note")?) }"#;
    let project = with_crate(items);
    project.write("app/.note", "of the crate");
    project.write("files/one.rs", plugin(items));
    project.write("files/other.rs", "broken");
    project.write("files/.note", "of the file");
    for (path, name, note) in [
        ("app", "app", "of the crate"),
        ("files/one.rs", "one", "of the file"),
    ] {
        let daemon = project.dev(path);
        assert_eq!(daemon.web().get("/note").text, note);
        assert_eq!(
            daemon.get("/v1/plugins").ok()["plugins"]
                .as_array()
                .unwrap()
                .len(),
            1
        );
        assert!(daemon.shares_dependencies());
        project.shell(&format!("mv {path} away"));
        daemon.await_gone(name);
        project.shell(&format!("mv away {path}"));
        wait_until("its return", || daemon.web().get("/note").text == note);
    }
}

#[test]
fn dotenv_reaches_the_build_and_the_worker_and_is_followed() {
    let project = with_crate(VARIABLES);
    let digest = project.replug(&["hash", "app"]).ok();
    let daemon = project.dev("app");
    assert_eq!(daemon.ask("app").ok(), json!([null, null]));
    for (number, content) in
        as_people_save("# A comment.\nexport GREETING=\"say NUMBER\"\nRUSTFLAGS=--wrong\n")
            .iter()
            .enumerate()
    {
        let digit = b'0' + number as u8;
        // `B` is only in `NUMBER`.
        project.write(
            "app/.env",
            Vec::from_iter(
                content
                    .iter()
                    .map(|byte| if *byte == b'B' { digit } else { *byte }),
            ),
        );
        let greeting = format!("say NUM{number}ER");
        daemon.await_answer("app", json!([greeting, greeting]));
    }
    assert_eq!(project.replug(&["hash", "app"]).ok(), digest);

    project.write(
        "app/.env",
        "GREETING=fine\nPASSWORD=very secret\n# very secret\n",
    );
    daemon.await_log(".env:2: write NAME=value");
    assert!(!daemon.log().contains("secret"));
    assert_eq!(daemon.ask("app").ok()[1], "say NUM3ER");
    project.shell("rm app/.env");
    daemon.await_answer("app", json!([null, null]));
}

#[test]
fn the_nearest_dotenv_applies_a_variable_that_is_set_wins_and_run_reads_none() {
    let project = Project::with("shared.rs", plugin(VARIABLES));
    project.save("own/Cargo.toml", manifest("own", ""));
    project.save("own/src/lib.rs", plugin(VARIABLES));
    project.save("own/.env", "GREETING=own");
    project.write(".env", "GREETING=shared");
    let daemon = project.launcher(&[]).dev().start();
    for name in ["own", "shared"] {
        assert_eq!(daemon.ask(name).ok(), json!([name, name]));
    }
    daemon.stop();
    let daemon = project
        .launcher(&["plugins"])
        .dev()
        .env("GREETING", "set")
        .start();
    assert_eq!(daemon.ask("own").ok(), json!(["set", "set"]));
    // It has a data directory of its own, so both can run.
    let service = project.start(&["--profile", "quick"]);
    assert_eq!(service.ask("own").ok(), json!([null, null]));
}

#[test]
fn a_terminal_shows_a_count_a_line_for_each_reload_and_errors_in_colour() {
    let project = Project::new();
    // The dependency waits, so that its line stays on the screen.
    let script = format!(
        "fn main() {{ for _ in 0..6000 {{ if std::fs::exists({:?}).unwrap() {{ break }} std::thread::sleep(std::time::Duration::from_millis(20)) }} }}",
        project.path("go")
    );
    project.write("dep/Cargo.toml", manifest("dep", ""));
    project.write("dep/src/lib.rs", "");
    project.write("dep/build.rs", script);
    project.commit("dep");
    let dependency = format!(
        "[dependencies]\ndep.git = 'file://{}'",
        project.path("dep").display()
    );
    project.write("app/Cargo.toml", manifest("app", &dependency));
    project.write("app/src/lib.rs", answering(1));
    let in_terminal = "import pty, sys; pty.spawn(sys.argv[1:])";
    let launcher = project
        .launcher(&["app"])
        .dev()
        .env("TERM", "xterm")
        .env("NO_COLOR", "");
    let daemon = launcher.through(&["python3", "-c", in_terminal]).launch();
    daemon.await_log("app: Compiling dep(build) (1 of 3)");
    project.write("go", "");
    daemon.await_log("app loaded in");
    project.write("app/src/lib.rs", answering(2));
    daemon.await_log("app reloaded in");
    project.write("app/src/lib.rs", plugin("fn wrong() -> u8 { \"text\" }"));
    daemon.await_log("\x1b[91merror[E0308]");
}

#[test]
fn what_is_no_plugin_yet_is_shown_the_way() {
    let project = Project::new();
    project.write(
        "app/Cargo.toml",
        manifest("app", "\n[dependencies]\n# None yet."),
    );
    project.write("app/src/main.rs", "fn main() {}");
    assert_contains(
        project.launcher(&[]).after("cd app").refusal(),
        "use `replug dev`",
    );
    project
        .launcher(&["."])
        .after("cd app")
        .start()
        .await_log("use `replug dev .`");
    let refusal = project.launcher(&["app/Cargo.toml"]).dev().refusal();
    assert_contains(refusal, "name a crate's folder");

    project
        .dev("plugins")
        .await_log("`replug new NAME` writes one");

    let daemon = project.launcher(&[]).dev().after("cd app/src").start();
    daemon.await_error("app", "failed", "Move its modules");
    project.shell(&format!("cd app; {:?} new . --crate", project.binary));
    project.write("app/src/lib.rs", answering(1));
    daemon.await_answer("app", 1);
    let tree = project.shell("cd app; cargo tree --depth 1");
    assert_contains(tree, "app/.replug/sdk");
    assert_contains(project.read("app/Cargo.toml"), "# None yet.");
    assert_eq!(daemon.plugin("app")["error"], Value::Null);
}
