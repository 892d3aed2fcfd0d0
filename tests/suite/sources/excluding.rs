//! `exclude` keeps an application's own files out of its source.

use replug_tests::*;

fn excluding(list: &str) -> String {
    manifest("p", &format!("[package.metadata.replug]\nexclude = {list}"))
}

#[test]
fn uploads_and_a_database_neither_reload_nor_break_a_plugin() {
    for flags in [&[][..], &["--poll"]] {
        let project = Project::with("p/src/lib.rs", answering(1) + "mod uploads;");
        project.save("p/src/uploads/mod.rs", "");
        project.save("p/Cargo.toml", excluding("['uploads', '*.db']"));
        let digest = project.replug(&["hash", "plugins/p"]).ok();
        let daemon = project.start(flags);
        let events = daemon.events();
        project.save("p/uploads/photo.jpg", vec![0; 20 << 20]);
        for file in ["app.db", "app.db-wal", "app.db-journal", "src/test.db"] {
            project.save(&format!("p/{file}"), "rows");
        }
        daemon.sync(&project, &events);
        assert!(events.changes("p").is_empty());
        assert_eq!(daemon.plugin("p")["status"], "ready");
        assert_eq!(project.replug(&["hash", "plugins/p"]).ok(), digest);
        project.save("p/src/lib.rs", answering(2));
        daemon.await_answer("p", 2);
    }
}

#[test]
fn a_source_that_is_too_large_names_the_remedy_and_serves_once_that_is_taken() {
    let project = Project::with("p/src/lib.rs", answering(1));
    project.save("p/Cargo.toml", manifest("p", ""));
    project.save("p/uploads/photo.jpg", vec![0; 20 << 20]);
    let daemon = project.start(&[]);
    daemon.await_error("p", "failed", "`exclude` under [package.metadata.replug]");
    project.save("p/Cargo.toml", excluding("'uploads'"));
    daemon.await_error("p", "failed", "is a list of paths");
    project.save("p/Cargo.toml", excluding("['uploads']"));
    daemon.await_answer("p", 1);
}

#[test]
fn it_applies_to_path_dependencies_and_included_folders_but_not_to_a_file_that_is_named() {
    let rest = "[package.metadata.replug]\ninclude = ['../_data', 'seed.db']\nexclude = ['../_data/big', '*.db']\n\
                [dependencies]\nshared.path = '../_shared'";
    let project = Project::with("p/Cargo.toml", manifest("p", rest));
    project.save(
        "_shared/Cargo.toml",
        manifest("shared", "metadata.replug.exclude = ['logs']"),
    );
    let kept = [
        "_data/small",
        "_shared/src/lib.rs",
        "_shared/own.db",
        "p/logs/a",
        "p/seed.db",
        "p/src/lib.rs",
    ];
    let left_out = ["_data/big/a", "_shared/logs/a", "p/app.db"];
    for path in kept.iter().chain(&left_out) {
        project.save(path, "");
    }
    let listed = project.replug(&["hash", "--content", "plugins/p"]).ok();
    assert!(kept.iter().all(|path| listed.contains(path)), "{listed}");
    assert!(
        !left_out.iter().any(|path| listed.contains(path)),
        "{listed}"
    );
}
