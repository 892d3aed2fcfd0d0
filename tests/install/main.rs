//! Tests that build replug again, as its users do. They take cargo's lock, so they stand apart.

mod package;

use replug_tests::*;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

#[test]
fn installed_from_git_it_builds_a_plugin_with_every_checkout_gone() {
    let mut project = Project::with("p.rs", answering(1));
    let name = format!("replug-install-{}", fastrand::u64(..));
    copy_tree(repository(), &project.path(&name));
    // The workspace's target directory spares compiling every dependency again.
    let target = project.cache.parent().unwrap();
    project.shell(&format!(
        "cd {name}; git init -q; git add -A; git -c user.name=t -c user.email=t@example.com commit -qm x; cd ..
         cargo install --git \"file://$PWD/{name}\" replug --locked --debug --root root --target-dir {target:?}
         home=${{CARGO_HOME:-$HOME/.cargo}}; rm -rf {name} \"$home\"/git/checkouts/{name}-* \"$home\"/git/db/{name}-*"
    ));
    project.binary = project.path("root/bin/replug");
    project.use_own_cache();
    assert_eq!(project.start(&[]).ask("p").ok(), 1);
}

#[test]
fn the_embedding_example_runs_without_default_features() {
    let project = Project::new();
    project.copy_example("add.rs");
    let cache_home = project.cache.with_file_name("test-xdg-cache");
    let mut example = Command::new("cargo")
        .args([
            "run",
            "--quiet",
            "--package=replug",
            "--no-default-features",
            "--example=embed",
        ])
        .arg(project.path("plugins"))
        .current_dir(repository())
        .env("XDG_CACHE_HOME", cache_home)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(example.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "1 + 2 = 3");
    project.save(
        "add.rs",
        project.read("plugins/add.rs").replace("x + y", "x + y + 1"),
    );
    assert_eq!(lines.next().unwrap(), "1 + 2 = 4");
    project.delete("add.rs");
    assert!(example.wait().unwrap().success());
}
