//! What cannot be read is never taken for gone, and is read again once it can be.

use crate::runners::executables::{commands, install};
use replug_tests::*;
use serde_json::json;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

/// A daemon that permissions apply to, even if the tests run as root.
fn launcher<'a>(project: &'a Project, arguments: &[&str]) -> Launcher<'a> {
    let script = r#"set -- setpriv --bounding-set=-dac_override,-dac_read_search "$@""#;
    project
        .launcher(&[arguments, &["--data-dir", "data"]].concat())
        .in_namespace(script)
}

fn start(project: &Project) -> Daemon {
    launcher(project, &["plugins"]).start()
}

fn write_crate(project: &Project, folder: &str, code: &str) {
    project.write(&format!("{folder}/Cargo.toml"), manifest("c", ""));
    project.write(&format!("{folder}/src/lib.rs"), code);
}

#[test]
fn a_directory_that_can_be_listed_but_not_entered_is_unavailable() {
    let project = Project::new();
    write_crate(&project, "plugins/c", &answering(1));
    let daemon = start(&project);
    project.shell("chmod 644 plugins");
    daemon.await_outage(Some("Permission denied"));
    assert_eq!(daemon.ask("c").ok(), 1);
    daemon.stop();

    let daemon = start(&project);
    assert_eq!(daemon.ask("c").ok(), 1);
    project.shell("chmod 755 plugins");
    project.save("c/src/lib.rs", answering(2));
    daemon.await_answer("c", 2);
}

#[test]
fn a_plugin_behind_a_link_that_leads_nowhere_serves_until_the_link_is_removed() {
    let project = Project::new();
    write_crate(&project, "mnt/volume/c", &answering(1));
    project.write("mnt/volume/p.rs", answering(2));
    project.shell("ln -s ../mnt/volume/c ../mnt/volume/p.rs plugins/");
    let mut daemon = start(&project);
    for (harm, cause, cure) in [
        ("chmod 0 mnt", "Permission denied", "chmod 755 mnt"),
        ("mv mnt away", "or remove the link", "mv away mnt"),
    ] {
        let check = |daemon: &Daemon| {
            for (name, value) in [("c", 1), ("p", 2)] {
                daemon.await_error(name, "failed", cause);
                daemon.await_answer(name, value);
            }
        };
        project.shell(harm);
        check(&daemon);
        daemon.stop();
        daemon = start(&project);
        check(&daemon);
        project.shell(cure);
        for name in ["c", "p"] {
            wait_until("ready", || daemon.plugin(name)["status"] == "ready");
        }
    }
    project.shell("mv mnt away; rm plugins/c plugins/p.rs; ln -s nowhere plugins/new.rs");
    daemon.await_gone("c");
    daemon.await_gone("p");
    daemon.await_log("new.rs is a link to something that is missing");
}

#[test]
fn an_unreadable_signature_is_named_and_revokes_nothing() {
    let project = Project::with("p.rs", answering(1));
    project.replug(&["keygen", "key"]).ok();
    project.replug(&["sign", "plugins", "--key", "key"]).ok();
    let trusting = || launcher(&project, &["plugins", "--trusted-key", "key.pub"]).start();
    let cause = "cannot read plugins/p.rs.minisig: Permission denied";
    let daemon = trusting();
    project.shell("chmod 0 plugins/p.rs.minisig");
    daemon.await_error("p", "failed", cause);
    assert_eq!(daemon.ask("p").ok(), 1);
    daemon.stop();

    // Where none is required it does no harm, and the stored signature stays.
    let daemon = start(&project);
    assert_eq!(daemon.plugin("p")["status"], "ready");
    daemon.stop();
    let daemon = trusting();
    daemon.await_error("p", "failed", cause);
    assert_eq!(daemon.ask("p").ok(), 1);
    project.shell("chmod 644 plugins/p.rs.minisig");
    wait_until("ready", || daemon.plugin("p")["status"] == "ready");
    project.save("p.rs.minisig", b"\xE9");
    daemon.await_error("p", "skipped", "not a minisign signature");
}

#[test]
fn a_project_file_that_is_out_of_reach_gives_no_other_program() {
    let project = Project::new();
    let rest = "[package.metadata.replug]\ninclude = ['../../notes']";
    project.save("c/Cargo.toml", manifest("c", rest));
    project.save("c/src/lib.rs", answering(1));
    project.save("c/table", "");
    project.write("notes", "");
    project.write(
        "Cargo.toml",
        "[workspace]\nresolver = '2'\nmembers = ['plugins/c']",
    );
    project.write("Cargo.lock", "version = 4");
    project.write(".cargo/config.toml", "net.retry = 2");
    project.write("rust-toolchain.toml", "[toolchain]");
    let files = [
        "Cargo.toml",
        "Cargo.lock",
        ".cargo/config.toml",
        "rust-toolchain.toml",
        "notes",
        "plugins/c/table",
    ];
    for (index, file) in files.iter().enumerate() {
        project.shell(&format!(
            "mkdir m{index}; mv {file} m{index}/file; ln -s \"$PWD/m{index}/file\" {file}"
        ));
    }
    let daemon = start(&project);
    let events = daemon.events();
    assert_eq!(daemon.ask("c").ok(), 1);
    for (index, file) in files.iter().enumerate() {
        for (harm, cure) in [("chmod 0 M", "chmod 755 M"), ("mv M away", "mv away M")] {
            let folder = format!("m{index}");
            project.shell(&harm.replace('M', &folder));
            daemon.await_error("c", "failed", file);
            project.shell(&cure.replace('M', &folder));
            wait_until("ready", || daemon.plugin("c")["status"] == "ready");
        }
    }
    assert_eq!(events.changes("c"), [""; 0]);
    daemon.stop();

    // With no earlier version to compare with.
    project.shell("rm -r data; chmod 0 .cargo");
    let daemon = start(&project);
    daemon.await_error("c", "failed", "Permission denied");
    project.shell("chmod 755 .cargo");
    daemon.await_answer("c", 1);
}

#[test]
fn another_users_cargo_home_above_the_directory_fails_nothing() {
    let project = Project::with("p.rs", answering(1));
    project.shell("mkdir -m 0 .cargo");
    let daemon = start(&project);
    assert_eq!(daemon.ask("p").ok(), 1);
    assert_contains(daemon.notes(), ".cargo is closed to this user");
}

#[test]
fn executables_in_an_unreadable_folder_keep_serving_under_their_names() {
    let project = Project::new();
    for folder in ["a", "b"] {
        install(
            &project,
            &format!("hooks/{folder}/x.sh"),
            &commands(json!({ "manifestVersion": 1 }), ""),
        );
    }
    let arguments = ["--exec-dir", "hooks", "--exec-convention", "commands"];
    let daemon = launcher(&project, &arguments).start();
    project.shell("chmod 0 hooks/b");
    daemon.await_error("b.x", "failed", "Permission denied");
    daemon.stop();

    let daemon = launcher(&project, &arguments).start();
    assert!(daemon.await_error("b.x", "failed", "Permission denied")["serving"].is_string());
    assert_eq!(daemon.plugin("a.x")["status"], "ready");
    project.shell("chmod 755 hooks/b");
    wait_until("ready", || daemon.plugin("b.x")["status"] == "ready");
}

#[test]
fn settings_that_cannot_be_read_are_not_replaced_by_the_defaults() {
    let get =
        r#"#[command] fn get() -> Result<Value> { Ok(host::settings::<Value>()?["n"].clone()) }"#;
    let project = Project::with("p.rs", declaring("settings.n.type = 'integer'", get));
    project.write("data/settings/p.json", r#"{"format":1,"values":{"n":7}}"#);
    project.shell("chmod 0 data/settings");
    let daemon = start(&project);
    daemon.await_error("p", "failed", "p.json: Permission denied");
    project.shell("chmod 700 data/settings");
    daemon.await_answer("p", 7);
}

#[test]
fn a_last_good_version_that_cannot_be_read_at_the_start_serves_once_it_can() {
    for harm in [
        "echo broken > plugins/p.rs",
        "mv plugins away; mkdir plugins",
    ] {
        let project = Project::with("p.rs", answering(1));
        start(&project).stop();
        project.shell(&format!("{harm}; chmod 0 data/last-good/p"));
        let daemon = start(&project);
        daemon.await_log("last-good/p: Permission denied");
        project.shell("chmod 600 data/last-good/p");
        daemon.await_answer("p", 1);
    }
}

#[test]
fn a_plugin_is_read_again_although_nothing_about_its_files_changes() {
    let project = Project::with("p.rs", answering(1));
    // New files are read once more anyway, until their times are old enough to be trusted.
    let written = project.path("plugins/p.rs").metadata().unwrap().modified();
    let written = written.unwrap();
    wait_until("the file to age", || {
        written.elapsed().is_ok_and(|age| age.as_secs() >= 5)
    });
    // A lease, as a file server takes one, makes reading fail and leaves no trace when it ends.
    let script = "import fcntl, signal, sys
signal.signal(signal.SIGIO, signal.SIG_IGN)
file = open('plugins/p.rs')
fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print(flush=True)
sys.stdin.read()";
    let mut command = project.command("python3");
    command.args(["-c", script]).stdin(Stdio::piped());
    let mut holder = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut output = BufReader::new(holder.stdout.take().unwrap());
    output.read_line(&mut String::new()).unwrap();
    let daemon = project.start(&["--poll"]);
    daemon.await_error("p", "failed", "Resource temporarily unavailable");
    // This closes its input.
    assert!(holder.wait().unwrap().success());
    daemon.await_answer("p", 1);
}

#[test]
fn an_edit_made_while_descriptors_are_exhausted_loads_afterwards() {
    let project = Project::new();
    write_crate(&project, "plugins/c", &answering(1));
    let daemon = project.start(&[]);
    let events = daemon.events();
    let prlimit = format!("prlimit --pid {} --nofile", daemon.pid());
    let limit = project.shell(&format!("{prlimit} --raw --noheadings --output SOFT"));
    project.shell(&format!("{prlimit}=3:"));
    project.save("c/src/lib.rs", answering(2));
    daemon.await_log("Too many open files");
    project.shell(&format!("{prlimit}={limit}:"));
    daemon.await_answer("c", 2);
    events.first("update", "c");
    assert_eq!(events.changes("c"), ["update"]);
}
