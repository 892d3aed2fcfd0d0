//! The ways in which people and their tools change sources.

use replug_tests::*;
use serde_json::json;
use std::fs;
use std::io::Write;

in_both_modes! {
    fn every_way_to_save_gives_one_update_and_no_remove(mode) {
        let project = Project::with("p.rs", answering(1));
        let daemon = project.start_in(mode);
        let events = daemon.events();
        let path = project.path("plugins/p.rs");

        project.save("p.rs", answering(2));
        daemon.await_answer("p", 2);

        let mut truncated = fs::File::create(&path).unwrap();
        answering(3).lines().for_each(|line| writeln!(truncated, "{line}").unwrap());
        drop(truncated);
        daemon.await_answer("p", 3);

        fs::rename(&path, project.path("plugins/p.rs~")).unwrap();
        fs::write(&path, answering(4)).unwrap();
        project.delete("p.rs~");
        daemon.await_answer("p", 4);

        daemon.sync(&project, &events);
        assert_eq!(events.changes("p"), ["update"; 3]);
        project.delete("p.rs");
        events.first("remove", "p");
        daemon.ask("p").error(404, "unknown_plugin");
    }

    fn a_syntax_error_leaves_the_old_version_serving_also_across_a_restart(mode) {
        let project = Project::with("p.rs", answering(1));
        let daemon = project.start_in(mode);
        let events = daemon.events();
        project.save("p.rs", "---\n[dependencies]\n---\nfn fine() {}\nfn broken() { 1 + }\n");
        let failed = events.first("failed", "p");
        assert_contains(&failed["error"], "plugins/p.rs:5:");
        assert_eq!((&failed["diagnostics"][0]["file"], &failed["diagnostics"][0]["line"]), (&json!("p.rs"), &json!(5)));
        assert_ne!(failed["digest"], failed["serving"]);
        assert_eq!(daemon.ask("p").ok(), 1);
        daemon.stop();

        let daemon = project.start_in(mode);
        assert_eq!(daemon.plugin("p")["status"], "failed");
        assert_eq!(daemon.ask("p").ok(), 1);
        project.save("p.rs", answering(2));
        daemon.await_answer("p", 2);
    }

    fn the_start_converges_on_changes_made_while_down(mode) {
        let project = Project::with("edited.rs", answering(1));
        project.save("deleted.rs", answering(1));
        project.start_in(mode).stop();
        project.save("edited.rs", answering(2));
        project.delete("deleted.rs");
        let daemon = project.start_in(mode);
        assert_eq!(daemon.ask("edited").ok(), 2);
        daemon.ask("deleted").error(404, "unknown_plugin");
        daemon.stop();

        project.save("deleted.rs", "not Rust");
        project.start_in(mode).ask("deleted").error(503, "unavailable");
    }

    fn the_last_of_many_quick_saves_serves(mode) {
        let project = Project::with("p.rs", answering(0));
        let daemon = project.start_in(mode);
        let events = daemon.events();
        for version in 1..=20 {
            project.save("p.rs", uncached(&answering(version)));
            // Each lands during the build of the one before.
            events.nth(version as usize, "building", "p");
        }
        daemon.await_answer("p", 20);
        daemon.sync(&project, &events);
        assert_eq!(daemon.ask("p").ok(), 20);
    }
}

#[test]
fn the_same_content_causes_no_build_and_no_event() {
    let project = Project::with("p.rs", answering(1));
    let daemon = project.start(&[]);
    let events = daemon.events();
    project.shell("touch plugins/p.rs; chmod 600 plugins/p.rs; echo > plugins/.p.rs.swp");
    project.save("p.rs", answering(1));
    daemon.sync(&project, &events);
    assert_eq!(events.about("p"), [""; 0]);
}

#[test]
fn other_content_with_the_same_size_and_time_is_rebuilt() {
    let project = Project::with("p.rs", uncached(&answering(1)));
    let daemon = project.start(&[]);
    project.shell("sed 's/{ 1 }/{ 2 }/' plugins/p.rs > new; touch -r plugins/p.rs new; cp -p new plugins/p.rs");
    daemon.await_answer("p", 2);
}

#[test]
fn undoing_a_broken_edit_is_announced_without_an_update() {
    let project = Project::with("p.rs", answering(1));
    let daemon = project.start(&[]);
    let events = daemon.events();
    project.save("p.rs", "");
    assert_contains(&events.first("failed", "p")["error"], "it has no code");
    project.save("p.rs", answering(1));
    assert_eq!(events.first("status", "p")["status"], "ready");
    assert_eq!(events.changes("p"), [""; 0]);
}

fn nested(value: i64) -> String {
    format!("#[replug_sdk::command] fn get() -> i64 {{ {value} }}")
}

#[test]
fn a_crate_that_is_copied_in_slowly_converges_and_its_folders_are_watched() {
    let project = Project::new();
    let daemon = project.start(&[]);
    project.save(
        "c/Cargo.toml",
        manifest("c", "[dependencies]\nreplug-sdk = \"0.1\""),
    );
    daemon.await_error("c", "failed", "src/lib.rs");
    project.save("c/src/lib.rs", "mod deep { mod er; }");
    daemon.await_error("c", "failed", "E0583");
    project.save("c/src/deep/er.rs", nested(1));
    daemon.await_answer("c", 1);
    project.save("c/src/deep/er.rs", nested(2));
    daemon.await_answer("c", 2);
    project.save("c/src/deep/er.rs", "\n\nfn f() -> u8 { \"\" }");
    daemon.await_error("c", "failed", "plugins/c/src/deep/er.rs:3:");
    assert_eq!(
        project.shell("find plugins -type f | wc -l"),
        "3",
        "replug wrote into the source"
    );
}

#[test]
fn switching_git_branches_converges() {
    let project = Project::with("only-one.rs", answering(1));
    let commit = "git add -A .; git -c user.name=t -c user.email=t@example.com commit -qm x";
    project.save("c/Cargo.toml", manifest("c", ""));
    project.save("c/src/lib.rs", "mod a { mod m; }");
    project.save("c/src/a/m.rs", nested(1));
    project.shell(&format!(
        "cd plugins; git init -qb one; {commit}; git checkout -qb two; git rm -qr only-one.rs c/src"
    ));
    project.save("c/src/lib.rs", "mod b { mod m; }");
    project.save("c/src/b/m.rs", nested(2));
    project.shell(&format!("cd plugins; {commit}"));
    let daemon = project.start(&[]);
    for (branch, value) in [("one", 1), ("two", 2), ("one", 1)] {
        project.shell(&format!("cd plugins; git checkout -q {branch}"));
        daemon.await_answer("c", value);
        if branch == "one" {
            daemon.await_answer("only-one", 1)
        } else {
            daemon.await_gone("only-one")
        }
    }
    project.save("c/src/a/m.rs", nested(3));
    daemon.await_answer("c", 3);
}

#[test]
fn a_path_dependency_rebuilds_its_users_and_no_others() {
    let user = |path: &str| {
        let code = plugin("#[command] fn get() -> i64 { shared::VALUE }");
        format!("---\n[dependencies]\nshared = {{ path = {path:?} }}\n---\n{code}")
    };
    let project = Project::with("inside.rs", user("_shared"));
    project.save("outside.rs", user("../host/shared"));
    project.save(
        "absolute.rs",
        user(project.path("host/shared").to_str().unwrap()),
    );
    project.save("_shared/Cargo.toml", manifest("shared", ""));
    project.save("_shared/src/lib.rs", "pub const VALUE: i64 = 1;");
    // As in a host program's own repository, this one inherits from its workspace.
    let shared = "package.edition = '2024'\ndependencies.base.path = 'base'";
    project.write(
        "host/Cargo.toml",
        format!("[workspace]\nmembers = ['shared', 'base']\n{shared}"),
    );
    let inherits = "[package]\nname = 'shared'\nedition.workspace = true\n[dependencies]\nbase.workspace = true";
    project.write("host/shared/Cargo.toml", inherits);
    project.write("host/shared/src/lib.rs", "pub use base::VALUE;");
    project.write("host/base/Cargo.toml", manifest("base", ""));
    project.write("host/base/src/lib.rs", "pub const VALUE: i64 = 10;");
    let daemon = project.start(&[]);
    let events = daemon.events();
    daemon.ask("_shared").error(404, "unknown_plugin");

    project.write("host/base/src/lib.rs", "pub const VALUE: i64 = 20;");
    daemon.await_answer("outside", 20);
    daemon.await_answer("absolute", 20);
    assert_eq!(events.about("inside"), [""; 0]);
    project.save("_shared/src/lib.rs", "pub const VALUE: i64 = 2;");
    events.first("update", "inside");
    assert_eq!(daemon.ask("inside").ok(), 2);
    assert_eq!(events.about("outside"), ["building", "update"]);
    project.write("host/base/src/lib.rs", "\npub const VALUE: i64 = nothing;");
    daemon.await_error("outside", "failed", "--> host/base/src/lib.rs:2:");
}

#[test]
fn files_as_editors_save_them_give_the_same_result() {
    let code =
        plugin("#[command] fn get() -> String { let line = line!(); format!(\"é{line}\n\") }");
    let clean = format!("\n---\n[package]\ndescription = \"né\"\n---\n{code}");
    let [plain, crlf, le, be] = as_people_save(&clean);
    let shebang = format!("#!/usr/bin/env cargo{clean}").into_bytes();
    let variants = [
        ("clean", plain),
        ("crlf", crlf),
        ("le", le),
        ("be", be),
        ("shebang", shebang),
    ];
    let project = Project::with("latin.rs", b"// caf\xE9\n");
    variants
        .iter()
        .for_each(|(name, bytes)| project.save(&format!("{name}.rs"), bytes));
    project.save(
        "crate/Cargo.toml",
        &as_people_save(&manifest("c", "description = \"né\""))[2],
    );
    project.save("crate/src/lib.rs", "\u{FEFF}mod m;\r\n");
    project.save(
        "crate/src/m.rs",
        &as_people_save(&format!("\n\n\n\n\n{code}"))[2],
    );
    let daemon = project.start(&[]);
    for name in variants.map(|(name, _)| name).into_iter().chain(["crate"]) {
        assert_eq!(daemon.ask(name).ok(), "é7\n", "{name}");
        assert_eq!(daemon.plugin(name)["description"], "né", "{name}");
    }
    daemon.await_error("latin", "failed", "Latin-1");
}
