//! An empty directory that is not the one last read erases nothing.

use crate::released::formats::bundle_1;
use crate::runners::executables::{commands, install};
use replug_tests::*;
use serde_json::json;

const EMPTY: &str = "is empty, and is not known to be the directory that was last read";
const DATA: [&str; 2] = ["--data-dir", "data"];

/// Starts a daemon with mounts of its own, which `script` sets up.
fn start(project: &Project, arguments: &[&str], script: &str) -> Daemon {
    let arguments = [arguments, &DATA].concat();
    project.launcher(&arguments).in_namespace(script).start()
}

/// Runs `script` in the project's folder as the daemon sees it.
fn beside(daemon: &Daemon, project: &Project, script: &str) {
    let mut command = project.command("nsenter");
    command.args(["--preserve-credentials", "--user", "--mount", "--target"]);
    command.arg(daemon.pid().to_string());
    let script = format!("cd {:?}; {script}", project.path(""));
    run(command.args(["sh", "-ec", &script])).ok();
}

#[test]
fn plugins_serve_through_an_unmount_and_a_late_mount() {
    const MOUNT: &str = "mount --bind volume plugins";
    let project = Project::new();
    project.write("volume/p.rs", answering(1));
    let daemon = start(&project, &["plugins"], MOUNT);
    beside(&daemon, &project, "umount --lazy plugins");
    daemon.await_outage(Some(EMPTY));
    assert_eq!(daemon.ask("p").ok(), 1);
    daemon.stop();

    let daemon = start(&project, &["plugins"], "true");
    let events = daemon.events();
    daemon.await_outage(Some("plugins/.keep"));
    assert_eq!(daemon.ask("p").ok(), 1);
    project.write("volume/p.rs", answering(2));
    beside(&daemon, &project, MOUNT);
    events.first("update", "p");
    assert_eq!(events.changes("p"), ["update"]);

    // A new file system is as doubtful as a bare mount point, until the operator accepts it.
    beside(&daemon, &project, "mount -t tmpfs x plugins");
    daemon.await_outage(Some(EMPTY));
    assert_eq!(daemon.ask("p").ok(), 2);
    beside(&daemon, &project, "touch plugins/.keep");
    daemon.await_gone("p");
    beside(&daemon, &project, "rm plugins/.keep");
    daemon.await_outage(None);
}

#[test]
fn a_folder_of_a_manifest_or_a_crate_may_be_a_late_mount_too() {
    const MOUNT: &str = "mount --bind one plugins/team && mount --bind two plugins/c \
                         && mount --bind three plugins/d/assets";
    let project = Project::with("top.rs", answering(0));
    project.write("one/deep/p.rs", answering(1));
    project.write("two/Cargo.toml", manifest("c", ""));
    project.write("two/src/lib.rs", answering(2));
    project.save("d/Cargo.toml", manifest("d", ""));
    project.save("d/src/lib.rs", answering(3));
    project.write("three/logo", "");
    project.shell("cd plugins; mkdir team c d/assets");
    project.write(
        "m.json",
        r#"{"plugins":[{"name":"top"},{"name":"p","path":"team/deep"},{"name":"c"},{"name":"d"}]}"#,
    );
    let arguments = ["plugins", "--manifest", "m.json"];
    let check = |daemon: &Daemon| {
        for (name, value) in [("p", 1), ("c", 2), ("d", 3)] {
            daemon.await_error(name, "failed", EMPTY);
            assert_eq!(daemon.ask(name).ok(), value);
        }
    };
    let daemon = start(&project, &arguments, MOUNT);
    beside(&daemon, &project, "cd plugins; umount -l team c d/assets");
    check(&daemon);
    daemon.stop();

    let daemon = start(&project, &arguments, "true");
    check(&daemon);
    project.save("top.rs", answering(4));
    daemon.await_answer("top", 4);
    beside(&daemon, &project, MOUNT);
    for name in ["p", "c", "d"] {
        wait_until("ready", || daemon.plugin(name)["status"] == "ready");
    }
    project.shell("rm -r one/deep");
    daemon.await_error("p", "skipped", "no source has it");
}

#[test]
fn so_may_a_directory_of_executables_or_a_folder_in_it() {
    let project = Project::new();
    install(
        &project,
        "outer/top.sh",
        &commands(json!({ "manifestVersion": 1 }), ""),
    );
    install(
        &project,
        "inner/x.sh",
        &commands(json!({ "manifestVersion": 1 }), ""),
    );
    project.shell("mkdir hooks outer/sub");
    let arguments = ["--exec-dir", "hooks", "--exec-convention", "commands"];
    let (outer, inner) = ("mount --bind outer hooks", "mount --bind inner hooks/sub");
    let daemon = start(&project, &arguments, &format!("{outer} && {inner}"));
    beside(&daemon, &project, "umount --lazy hooks/sub");
    assert!(daemon.await_error("x", "failed", EMPTY)["serving"].is_string());
    daemon.stop();

    // The same directory, by another path.
    let arguments = ["--exec-dir", "./hooks", "--exec-convention", "commands"];
    let daemon = start(&project, &arguments, "true");
    daemon.await_outage(Some(EMPTY));
    assert!(daemon.plugin("top")["serving"].is_string());
    beside(&daemon, &project, outer);
    assert!(daemon.await_error("x", "failed", EMPTY)["serving"].is_string());
    beside(&daemon, &project, inner);
    wait_until("ready", || daemon.plugin("x")["status"] == "ready");
    project.shell("rm inner/x.sh");
    daemon.await_gone("x");
}

#[test]
fn deleting_the_last_plugin_removes_it_also_while_the_daemon_is_down() {
    let project = Project::new();
    let daemon = project.start(&DATA);
    daemon.await_outage(None);
    project.save("p.rs", answering(1));
    daemon.await_answer("p", 1);
    project.delete("p.rs");
    daemon.await_gone("p");
    project.save("p.rs", answering(1));
    daemon.await_answer("p", 1);
    daemon.stop();

    project.delete("p.rs");
    let daemon = project.start(&DATA);
    daemon.await_outage(None);
    daemon.ask("p").error(404, "unknown_plugin");
    daemon.stop();

    // With nothing to lose, any empty directory is believed.
    start(&project, &["plugins"], "mount -t tmpfs x plugins").await_outage(None);
}

#[test]
fn deleting_the_last_plugin_of_a_container_image_removes_it() {
    let project = Project::new();
    project.write("image/plugins/p.rs", answering(1));
    let mount = "mkdir root layer && mount -t tmpfs x layer && mkdir layer/upper layer/work && \
                 mount -t overlay -o lowerdir=image,upperdir=layer/upper,workdir=layer/work x root";
    let daemon = start(&project, &["root/plugins"], mount);
    assert_eq!(daemon.ask("p").ok(), 1);
    beside(&daemon, &project, "rm root/plugins/p.rs");
    daemon.await_gone("p");
}

/// A data directory in which `p` has served from `plugins`, and the path of that source's memo.
fn with_last_good() -> (Project, String) {
    let project = Project::new();
    let source = project.shell("realpath plugins");
    let provenance = format!(r#"{{"source":"{source}","place":"p","origin":"plugins/"}}"#);
    project.write("data/format", "1\n");
    project.write("data/last-good/p", format!("{provenance}\n{}", bundle_1()));
    let hash = project.shell(&format!("printf %s {source} | sha256sum"));
    (project, format!("data/source-{}", &hash[..12]))
}

#[test]
fn without_a_usable_record_of_the_directory_an_empty_one_erases_nothing() {
    // The first is what replug 0.1.0 leaves.
    for record in [None, Some(""), Some(r#"{"format":2,"folders":{}}"#)] {
        let (project, memo) = with_last_good();
        if let Some(record) = record {
            project.write(&memo, record);
        }
        let daemon = project.start(&DATA);
        daemon.await_outage(Some(EMPTY));
        assert_eq!(daemon.ask("p").ok(), 1);
    }
}

/// This sample never changes. It has both forms of a folder's identity.
#[test]
fn record_of_folders_1() {
    let (project, memo) = with_last_good();
    let identity = match project.shell("stat -f -c %T plugins; stat -c %W plugins") {
        facts if facts.starts_with("overlay") || facts.ends_with("\n0") => {
            project.shell(r#"stat -c '{"inode":%i,"device":%d}' plugins"#)
        }
        _ => project.shell(r#"stat -c '{"inode":%i,"created":%.9W}' plugins | tr -d ."#),
    };
    let others = r#""/a":{"inode":2,"created":1797643878000000001},"/b":{"inode":2,"device":64}"#;
    let folder = project.shell("realpath plugins");
    project.write(
        &memo,
        format!(r#"{{"format":1,"folders":{{{others},"{folder}":{identity}}}}}"#),
    );
    let daemon = project.start(&DATA);
    daemon.await_outage(None);
    daemon.ask("p").error(404, "unknown_plugin");
}
