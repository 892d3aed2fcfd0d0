//! A build that fails because the machine ran out of something is tried again.

use crate::runners::executables::{bash, install};
use replug_tests::*;

/// A daemon whose `tool` runs under the limit in the file `limit`, if it has an argument with
/// `part` in it.
fn start_limiting(project: &Project, tool: &str, part: &str) -> Daemon {
    let real = match tool {
        "rustc" => project.shell("echo $(rustc --print sysroot)/bin/rustc"),
        _ => project.shell(&format!("command -v {tool}")),
    };
    let limit = project.path("limit");
    let script = format!(
        r#"[[ $* == *"{part}"* ]] && exec prlimit --core=0 $(cat {limit:?}) {real} "$@"
        exec {real} "$@""#
    );
    project.write("limit", "");
    install(project, &format!("bin/{tool}"), &bash(&script));
    launcher(project).start()
}

/// A daemon that prefers the programs in the project's `bin`.
fn launcher(project: &Project) -> Launcher<'_> {
    let path = std::env::var("PATH").unwrap();
    let path = format!("{}:{path}", project.path("bin").display());
    project.launcher(&["plugins"]).env("PATH", path)
}

fn check(tool: &str, part: &str, limits: &[(&str, &str)]) {
    let project = Project::new();
    let daemon = start_limiting(&project, tool, part);
    for ((limit, remedy), value) in limits.iter().zip(1..) {
        project.write("limit", limit);
        project.save("p.rs", uncached(&answering(value)));
        daemon.await_error("p", "failed", remedy);
        project.write("limit", "");
        daemon.await_answer("p", value);
    }
}

#[test]
fn rustc_runs_out_of_memory_disk_or_descriptors() {
    let limits = [
        ("--as=20000000", "run out of memory"),
        ("--fsize=2000", "run out of disk space"),
        ("--nofile=4", "ran out of file descriptors"),
    ];
    check("rustc", "--wrap=", &limits);
}

#[test]
fn the_linker_runs_out_of_memory() {
    // Linkers differ in whether an allocation or a thread fails first. Both remedies have this.
    check("cc", "--wrap=", &[("--data=1500000", "CARGO_BUILD_JOBS")]);
}

#[test]
fn cargo_does_not_remember_that_rustc_could_not_answer_it() {
    let limits = [("--as=20000000", "run out of memory")];
    check("rustc", "--print=file-names", &limits);
}

#[test]
fn a_tool_that_fails_without_a_word_on_a_full_disk_is_run_again() {
    let mut project = Project::with("p.rs", answering(1));
    project.use_own_cache();
    let (runs, filler) = (project.path("runs"), project.path("cache/filler"));
    let script = format!("echo >> {runs:?}; head -c 7M /dev/zero > {filler:?} 2>&-; exit 1");
    install(&project, "bin/cargo", &bash(&script));
    let daemon = launcher(&project)
        .in_namespace("mkdir cache && mount -t tmpfs -o size=8m x cache")
        .start();
    daemon.await_error("p", "failed", "run out of disk space");
    wait_until("a retry", || project.read("runs").len() > 1);
}
