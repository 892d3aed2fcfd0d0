//! What lies in a source and is none: replug's own files, leftovers, and what a plugin writes there.

use replug_tests::*;

#[test]
fn replugs_own_folders_and_output_are_no_part_of_a_plugin() {
    let mut project = Project::new();
    project.write("Cargo.toml", manifest("app", ""));
    project.write("src/lib.rs", "pub const N: i64 = 1;");
    project.save(
        "p.rs",
        format!(
            "---\n[dependencies]\napp.path = '..'\n---\n{}",
            plugin("#[command] fn get() -> i64 { log::info!(\"asked\"); app::N }")
        ),
    );
    let digest = project.replug(&["hash", "plugins/p.rs"]).ok();
    project.use_own_cache();
    // Its stderr goes to a file in the project as well.
    let daemon = project.start(&["--log-dir", "logs", "--data-dir", "data"]);
    let events = daemon.events();
    assert_eq!(daemon.ask("p").ok(), 1);
    daemon.sync(&project, &events);
    assert_eq!(
        (events.about("p").len(), &daemon.plugin("p")["serving"]),
        (0, &digest.into())
    );
    assert_contains(project.shell("cat logs/*"), "asked");
}

#[test]
fn leftovers_are_listed_and_never_built() {
    let leftovers = [
        "p.sync-conflict-20260102-030405-ABCDEFG.rs",
        "p_BACKUP_123.rs",
        "flycheck_p.rs",
        "c/src/lib_REMOTE_7.rs",
        "c/src/lib.rs.rej",
    ];
    let project = Project::with("p.rs", answering(1));
    project.save("c/Cargo.toml", manifest("c", ""));
    project.save("c/src/lib.rs", answering(2));
    let daemon = project.start(&[]);
    let events = daemon.events();
    leftovers
        .iter()
        .for_each(|path| project.save(path, answering(3)));
    daemon.sync(&project, &events);
    let listed = daemon.cli(&["list"]);
    for path in leftovers {
        assert_contains(
            &listed.stderr,
            &format!("plugins/{path} is ignored, as the leftover of"),
        );
    }
    assert_eq!(
        (listed.ok().lines().count(), events.about("c").len()),
        (3, 0)
    );
    leftovers.iter().for_each(|path| project.delete(path));
    wait_until("the notes to go", || daemon.notes().is_empty());
}

/// A crate whose hook writes the file `path` in its own folder.
fn writing(project: &Project, path: &str) {
    let path = project.path("plugins/c").join(path);
    let code = format!(
        "#[init] fn stamp() {{
            let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos().to_string();
            std::fs::write({path:?}.replace(\"NOW\", &now), format!(\"// {{now}}\")).unwrap();
        }}
        #[command] fn get() -> i64 {{ 1 }}"
    );
    project.save("c/src/lib.rs", plugin(&code));
    project.save("c/Cargo.toml", manifest("c", ""));
}

/// Waits until the loop has been ended for good, which is the second time that it is logged.
fn await_end(daemon: &Daemon) {
    wait_until("the loop to end", || {
        daemon.log().matches("a reload loop was ended").count() >= 2
    });
    wait_until("the last start", || daemon.plugin("c")["status"] == "ready");
}

#[test]
fn a_reload_loop_ends_and_names_its_file() {
    for (file, named) in [
        ("stamp.txt", "plugins/c/stamp.txt"),
        ("run-NOW.txt", "plugins/c/run-"),
    ] {
        let project = Project::with("c/other.txt", "");
        writing(&project, file);
        let daemon = project.launcher(&["plugins"]).spawn();
        await_end(&daemon);
        assert_contains(
            daemon.notes(),
            &format!("c: a reload loop was ended, as {named}"),
        );
        let events = daemon.events();
        daemon.sync(&project, &events);
        assert_eq!(
            (events.about("c").len(), daemon.ask("c").ok()),
            (0, 1.into())
        );

        project.save("c/other.txt", "edited");
        events.first("building", "c");
        project.save("c/src/lib.rs", answering(2));
        daemon.await_answer("c", 2);
        assert_eq!(daemon.notes(), "");
    }
}

#[test]
fn a_script_that_edits_after_each_reload_is_no_loop() {
    let project = Project::with("c/Cargo.toml", manifest("c", ""));
    project.save("c/n.txt", "0");
    project.save(
        "c/src/lib.rs",
        plugin(r#"#[command] fn get() -> &'static str { include_str!("../n.txt") }"#),
    );
    let daemon = project.start(&[]);
    for number in 1..=12 {
        project.save("c/n.txt", number.to_string());
        daemon.await_answer("c", number.to_string());
    }
    let log = daemon.stop();
    assert_eq!(log.matches("): plugins/c/n.txt changed").count(), 12);
    assert!(!log.contains("loop"), "{log}");
}
