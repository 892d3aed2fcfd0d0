//! Cargo, the cache and the data directory, in good times and bad.

use replug_tests::*;
use std::fs;

/// A crate whose build script says that it has started, and then never ends.
fn save_sleeper(project: &Project) {
    let started = project.path("sleeper-pid");
    let script = format!(
        "fn main() {{ std::fs::write({started:?}, std::process::id().to_string()).unwrap();
         std::thread::sleep(std::time::Duration::from_secs(600)); }}"
    );
    project.save("slow/build.rs", script);
    project.save("slow/src/lib.rs", answering(1));
    project.save("slow/Cargo.toml", manifest("slow", ""));
}

fn await_sleeper(project: &Project) -> u32 {
    let pid = wait_for(|| {
        project
            .read("sleeper-pid")
            .parse()
            .map_err(|_| "build.rs".into())
    });
    fs::remove_file(project.path("sleeper-pid")).unwrap();
    pid
}

fn await_all_dead(processes: &[u32]) {
    wait_until("every process to end", || {
        !processes.iter().copied().any(proc::is_alive)
    });
}

#[test]
fn a_sleeping_build_script_holds_up_no_other_plugin_and_outlives_no_daemon() {
    let project = Project::with("p.rs", answering(1));
    save_sleeper(&project);
    for is_killed in [false, true] {
        let daemon = project.launcher(&["plugins"]).spawn();
        let sleeper = await_sleeper(&project);
        for (name, value) in [("p", 2), ("new", 3)] {
            project.save(
                &format!("{name}.rs"),
                uncached(&answering(value + i32::from(is_killed))),
            );
            daemon.await_answer(name, value + i32::from(is_killed));
        }
        assert_eq!(daemon.plugin("slow")["status"], "building");
        daemon.get("/readyz").error(503, "not_ready");
        let started = proc::descendants(daemon.pid());
        assert!(started.contains(&sleeper));
        if !is_killed {
            daemon.stop();
        } else {
            drop(daemon);
        }
        await_all_dead(&started);
    }
}

#[test]
fn an_outdated_build_is_cancelled() {
    let project = Project::new();
    let daemon = project.start(&[]);
    let events = daemon.events();
    save_sleeper(&project);
    let sleeper = await_sleeper(&project);
    project.save("slow/build.rs", "fn main() {}");
    events.first("add", "slow");
    await_all_dead(&[sleeper]);
    assert!(!events.about("slow").contains(&"failed".to_owned()));
}

#[test]
fn a_build_that_overruns_is_stopped() {
    let project = Project::with("warm.rs", uncached(&answering(1)));
    project.replug(&["check"]).ok();
    save_sleeper(&project);
    // Long enough for the build script to be reached on a busy machine.
    let daemon = project
        .launcher(&["plugins", "--build-timeout", "30s"])
        .spawn();
    let sleeper = await_sleeper(&project);
    let failed = daemon.await_error("slow", "failed", "raise build-timeout");
    let error = failed["error"].as_str().unwrap();
    assert_contains(error, "had come to \"Compiling slow(build) (");
    assert_contains(error, " of ");
    await_all_dead(&[sleeper]);
    wait_until("only the worker to be left", || {
        proc::descendants(daemon.pid()).len() == 1
    });
}

#[test]
fn a_crate_keeps_its_features_build_script_and_lock_file() {
    let rest =
        "[features]\ndefault = ['on']\non = []\n[dependencies]\nreplug-sdk = '0.1'\nhex = '0.4'
                [dev-dependencies]\nnever-published-anywhere = '1'\n[workspace]";
    let project = Project::with("c/Cargo.toml", manifest("c", rest));
    project.save(
        "c/build.rs",
        r#"fn main() { println!("cargo::rustc-env=MADE=built") }"#,
    );
    let code =
        r#"#[cfg(feature = "on")] #[command] fn get() -> String { hex::encode(env!("MADE")) }"#;
    project.save("c/src/lib.rs", plugin(code));
    let daemon = project.start(&[]);
    assert_eq!(daemon.ask("c").ok(), "6275696c74");

    // `hex::encode_to_slice` does not exist in the version that this lock file names.
    project.shell(
        "mkdir -p old/src; cd old; touch src/lib.rs
         printf '[package]\nname=\"c\"\nversion=\"0.1.0\"\n[dependencies]\nhex=\"=0.4.0\"\n' > Cargo.toml
         cargo generate-lockfile -q; cp Cargo.lock ../plugins/c/",
    );
    project.save(
        "c/src/lib.rs",
        plugin(&format!("{code} pub use hex::encode_to_slice;")),
    );
    daemon.await_error("c", "failed", "E0432");
}

#[test]
fn dependencies_compile_once_and_cargos_variables_do_no_harm() {
    let mut project = Project::new();
    project.use_own_cache();
    for name in ["a", "b", "c"] {
        let code =
            plugin("#[command] fn get() -> String { hex::encode([u8::from(cfg!(flagged))]) }");
        project.save(
            &format!("{name}.rs"),
            format!("---\n[dependencies]\nhex = '0.4'\n---\n{code}"),
        );
    }
    let calls = project.path("rustc-calls");
    project.write(
        "wrapper",
        format!("#!/bin/sh\necho \"$@\" >> {calls:?}\nexec \"$@\"\n"),
    );
    project.shell("chmod +x wrapper");
    let daemon = project
        .launcher(&["plugins"])
        .env("RUSTC_WRAPPER", project.path("wrapper"))
        .env("CARGO_TARGET_DIR", project.path("their-target"))
        .env("RUSTFLAGS", "--cfg flagged")
        .start();
    project.save("later.rs", answering(1));
    daemon.await_answer("later", 1);
    for name in ["a", "b", "c"] {
        assert_eq!(daemon.ask(name).ok(), "01");
    }
    for dependency in ["hex", "serde_json", "replug_sdk", "syn"] {
        let compiled = project
            .read("rustc-calls")
            .matches(&format!("--crate-name {dependency} "))
            .count();
        assert_eq!(compiled, 1, "{dependency}");
    }
    assert!(!project.path("their-target").exists());

    // The cache is collected oldest first, but what serves stays, here and for the next start.
    daemon.stop();
    let artifacts = || {
        fs::read_dir(project.cache.join("v1/artifacts"))
            .unwrap()
            .count()
    };
    project.delete("a.rs");
    let daemon = project
        .launcher(&["plugins", "--max-cache-size", "1MiB"])
        .env("RUSTFLAGS", "--cfg flagged")
        .start();
    project.save("later.rs", answering(2));
    daemon.await_answer("later", 2);
    wait_until("collection", || {
        artifacts() <= 4 && proc::disk_usage(&project.cache) < 8 << 20
    });
    daemon.stop();
    let daemon = project
        .launcher(&["plugins"])
        .env("RUSTFLAGS", "--cfg flagged")
        .env("PATH", "")
        .start();
    assert_eq!(
        (daemon.ask("b").ok(), daemon.ask("later").ok()),
        ("01".into(), 2.into())
    );
}

#[test]
fn without_cargo_cached_plugins_start_and_others_wait_for_it() {
    let project = Project::with("cached.rs", answering(1));
    project.start(&[]).stop();
    project.save("new.rs", uncached(&answering(2)));
    project.shell("mkdir bin");
    let daemon = project
        .launcher(&["plugins"])
        .env("PATH", project.path("bin"))
        .start();
    assert_eq!(daemon.ask("cached").ok(), 1);
    daemon.await_error("new", "failed", "cargo is not on the PATH");
    project.shell("for tool in cc ld rustc cargo; do ln -s $(command -v $tool) bin/; done");
    daemon.await_answer("new", 2);
}

#[test]
fn an_unreachable_registry_is_named_and_stops_only_what_needs_it() {
    let project = Project::with("warm.rs", uncached(&answering(1)));
    project.replug(&["check"]).ok();
    project.save("plain.rs", uncached(&answering(2)));
    project.save(
        "needy.rs",
        format!("---\n[dependencies]\nhex = '0.999'\n---\n{}", answering(3)),
    );
    let closed = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let daemon = project
        .launcher(&["plugins"])
        .env("CARGO_HTTP_PROXY", format!("http://{closed}"))
        .env("CARGO_NET_RETRY", "0")
        .start();
    assert_eq!(daemon.ask("plain").ok(), 2);
    daemon.await_error("needy", "failed", "cannot fetch the dependencies");
}

#[test]
fn a_second_daemon_on_a_data_directory_names_the_first() {
    let project = Project::new();
    let first = project.start(&[]);
    assert_contains(
        project.launcher(&["plugins"]).refusal(),
        &format!("pid {}", first.pid()),
    );
    first.get("/healthz").ok();
}

#[test]
fn a_data_directory_of_a_newer_format_is_left_alone() {
    let project = Project::new();
    project.write("data/format", "2\n");
    assert_contains(
        project
            .launcher(&["plugins", "--data-dir", "data"])
            .refusal(),
        "upgrade replug",
    );
    assert_eq!(project.read("data/format"), "2\n");
}

in_both_modes! {
    fn the_next_start_works_after_sigkill_at_any_moment(mode) {
        let project = Project::with("p.rs", answering(0));
        let mut random = fastrand::Rng::with_seed(9);
        for version in 1..=soak_or(100, 6) {
            let daemon = project.start_in(mode);
            assert_eq!(daemon.ask("p").ok(), version - 1);
            project.save("p.rs", uncached(&answering(version)));
            // Not a wait: this chooses the moment.
            std::thread::sleep(std::time::Duration::from_millis(random.u64(..400)));
            let started = proc::descendants(daemon.pid());
            drop(daemon);
            await_all_dead(&started);
        }
    }

    fn a_damaged_artifact_is_rebuilt_and_never_loaded(mode) {
        let mark = fastrand::u64(1 << 60..).to_string();
        let project = Project::with("p.rs", plugin(&format!("#[command] fn get() -> &'static str {{ \"{mark}\" }}")));
        for damage in ["truncate -s 9000", &format!("sed -i s/{mark}/{}/", "0".repeat(mark.len()))] {
            project.start_in(mode).stop();
            let artifacts = project.cache.join("v1/artifacts");
            project.shell(&format!("{damage} $(grep -rls {mark} {artifacts:?})"));
            let daemon = project.start_in(mode);
            assert_eq!(daemon.ask("p").ok(), *mark);
            daemon.await_log("is damaged and will be rebuilt");
        }
    }
}

#[test]
fn a_full_disk_is_named_and_the_build_resumes_when_there_is_room() {
    let project = Project::with("p.rs", uncached(&answering(1)));
    let (data, artifacts) = (project.path("data"), project.cache.join("v1/artifacts"));
    project.replug(&["check"]).ok();
    let mounts = format!(
        "mkdir data && for d in data {artifacts:?}; do mount -t tmpfs -o size=4m x \"$d\"; done"
    );
    let daemon = project
        .launcher(&["plugins", "--data-dir", "data"])
        .in_namespace(&mounts)
        .start();
    let seen_by_daemon =
        |folder: &std::path::Path| format!("/proc/{}/root{}", daemon.pid(), folder.display());
    let fill =
        |folder| assert!(fs::write(seen_by_daemon(folder) + "/.filler", vec![0; 4 << 20]).is_err());
    let empty = |folder| fs::remove_file(seen_by_daemon(folder) + "/.filler").unwrap();
    let last_good =
        || fs::read_to_string(seen_by_daemon(&data) + "/last-good/p").unwrap_or_default();
    wait_until("the first record", || last_good().contains("{ 1 }"));
    fill(&data);
    fill(&artifacts);
    project.save("p.rs", uncached(&answering(2)));
    daemon.await_error("p", "failed", "No space left on device");
    assert_eq!(daemon.ask("p").ok(), 1);
    empty(&artifacts);
    daemon.await_answer("p", 2);
    daemon.await_log("cannot record its last good version");
    assert_contains(last_good(), "{ 1 }");
    empty(&data);
    wait_until("the second record", || last_good().contains("{ 2 }"));
}

#[test]
fn any_valid_name_works() {
    let names = [
        "1st",
        "fn",
        "serde",
        "a.b-c_d",
        "std",
        "a.b-c-d",
        &"x".repeat(64),
    ];
    let project = Project::new();
    names
        .iter()
        .zip(0..)
        .for_each(|(name, value)| project.save(&format!("{name}.rs"), answering(value)));
    let daemon = project.start(&[]);
    names
        .iter()
        .zip(0..)
        .for_each(|(name, value)| assert_eq!(daemon.ask(name).ok(), value, "{name}"));
}

#[test]
fn deleting_a_file_that_a_build_script_lists_changes_the_build() {
    let project = Project::with("c/Cargo.toml", manifest("c", ""));
    let script = r#"fn main() { println!("cargo::rustc-env=N={}", std::fs::read_dir("t").unwrap().count()) }"#;
    project.save("c/build.rs", script);
    project.save(
        "c/src/lib.rs",
        uncached(&plugin(
            r#"#[command] fn get() -> &'static str { env!("N") }"#,
        )),
    );
    project.shell("cd plugins/c; mkdir t; touch t/old t/kept");
    let daemon = project.start(&[]);
    assert_eq!(daemon.ask("c").ok(), "2");
    project.delete("c/t/old");
    daemon.await_answer("c", "1");
}

#[test]
fn an_edit_of_the_code_alone_skips_cargo_and_gives_what_cargo_gives() {
    let code = |body: &str| {
        plugin(&format!(
            r#"#[command] fn get() -> String {{ {body}; format!("{{}} {{}}", env!("CARGO_PKG_DESCRIPTION"), shared::V) }}"#
        ))
    };
    let project = Project::with(
        "c/Cargo.toml",
        manifest(
            "c",
            "description = \"it's $HOME\"\n[dependencies]\nshared.path = 'shared'",
        ),
    );
    project.save("c/shared/Cargo.toml", manifest("shared", ""));
    project.save("c/shared/src/lib.rs", "pub const V: u8 = 1;");
    project.save("c/src/lib.rs", uncached(&code("")));
    let daemon = project
        .launcher(&["plugins"])
        .env("PATH", project.path_that_counts_cargo())
        .start();
    let events = daemon.events();
    let runs_cargo = |path: &str, text: String, event: (usize, &str)| {
        let before = project.read("cargo-runs");
        project.save(path, uncached(&text));
        let event = events.nth(event.0, event.1, "c");
        (project.read("cargo-runs") != before, event)
    };
    assert!(!runs_cargo("c/src/lib.rs", code("let _ = 1"), (1, "update")).0);
    assert_eq!(daemon.ask("c").ok(), "it's $HOME 1");
    assert!(
        runs_cargo(
            "c/shared/src/lib.rs",
            "pub const V: u8 = 2;".into(),
            (2, "update")
        )
        .0
    );
    assert!(!runs_cargo("c/src/lib.rs", code("let _ = 2"), (3, "update")).0);
    assert_eq!(daemon.ask("c").ok(), "it's $HOME 2");

    let (ran, failed) = runs_cargo("c/src/lib.rs", code("let _: u8 = ()"), (1, "failed"));
    let by_cargo: serde_json::Value =
        serde_json::from_str(&project.replug(&["check", "--json"]).stdout).unwrap();
    assert_eq!(
        (ran, &failed["error"]),
        (false, &by_cargo["plugins"][0]["error"])
    );

    // Another process builds a different dependency in the same workspace.
    project.shell("cp -r plugins/c kept");
    daemon.signal(rustix::process::Signal::STOP);
    project.save("c/shared/src/lib.rs", "pub const V: u8 = 3;");
    project.save("c/src/lib.rs", uncached(&code("")));
    project.replug(&["check"]).ok();
    project.shell("cp kept/shared/src/lib.rs plugins/c/shared/src/");
    daemon.signal(rustix::process::Signal::CONT);
    events.nth(4, "update", "c");
    assert_eq!(daemon.ask("c").ok(), "it's $HOME 2");
}

#[test]
fn sccache_may_wrap_rustc() {
    /// The server would otherwise leave the build's process group, and outlive the test.
    struct Server(std::process::Child);
    impl Drop for Server {
        fn drop(&mut self) {
            let _ = self.0.kill();
            let _ = self.0.wait();
        }
    }
    let (mut project, port) = (Project::with("p.rs", uncached(&answering(1))), free_port());
    project.set_env("SCCACHE_DIR", project.path("sccache"));
    project.set_env("SCCACHE_SERVER_PORT", port.to_string());
    let mut server = project.command("sccache");
    server
        .env("SCCACHE_START_SERVER", "1")
        .env("SCCACHE_NO_DAEMON", "1");
    let _server = Server(server.spawn().unwrap());
    wait_until("sccache", || {
        std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    // Only the test runner sets `CARGO`.
    let launcher = project
        .launcher(&["plugins", "--profile", "quick"])
        .after("unset CARGO");
    let daemon = launcher.env("RUSTC_WRAPPER", "sccache").start();
    assert_eq!(daemon.ask("p").ok(), 1);
    project.save("p.rs", uncached(&answering(2)));
    daemon.await_answer("p", 2);
}
