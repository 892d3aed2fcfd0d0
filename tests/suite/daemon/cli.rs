//! The commands, their output and their exit codes.

use replug_tests::*;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

#[test]
fn a_first_session() {
    let project = Project::new();
    let daemon = project.launcher(&[]).start();
    daemon.await_log("in another terminal, try:");
    let mut follower = daemon
        .client(&["events"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert_contains(lines.next().unwrap(), "scan");

    assert_eq!(project.replug(&["new", "hello"]).ok(), "plugins/hello.rs");
    assert_contains(
        lines.find(|line| line.starts_with("add")).unwrap(),
        "hello (generation 1",
    );
    daemon.await_log("hello loaded in");
    assert_eq!(
        daemon
            .cli(&["call", "hello", "greet", r#"{"name":"you"}"#])
            .ok(),
        r#""Hello, you!""#
    );
    assert_contains(daemon.cli(&["list"]).ok(), "hello  ready");
    assert_eq!(
        daemon.cli(&["list", "--json"]).json()["plugins"][0]["name"],
        "hello"
    );
    assert_contains(
        daemon.cli(&["show", "hello"]).ok(),
        "greet(name: &str) -> String\n    Greets someone.",
    );
    assert_contains(daemon.cli(&["show", "hello", "--source"]).ok(), "fn greet");
    assert_eq!(
        daemon.cli(&["reload"]).ok(),
        "hello reloaded (generation 2)"
    );

    assert_contains(
        project.replug(&["new", "hello"]).fails(1),
        "plugins/hello.rs exists",
    );
    assert_contains(project.replug(&["new", "no good"]).fails(1), "1 to 64");
    assert_contains(
        daemon.cli(&["call", "hello", "greet", "you"]).fails(1),
        "not JSON",
    );
    assert_contains(
        daemon.cli(&["call", "a/b?", "greet"]).fails(1),
        "no plugin is named \"a/b?\"",
    );
    daemon.cli(&["call", "hello"]).fails(2);
    project.save("hello.rs", "broken");
    daemon.await_error("hello", "failed", "");
    assert_contains(
        daemon.cli(&["reload", "hello"]).fails(1),
        "plugins/hello.rs:1:",
    );

    let mut orphan = daemon.client(&["list"]);
    daemon.stop();
    assert!(follower.wait().unwrap().success());
    assert_contains(run(&mut orphan).fails(1), "start one with `replug run`");
    assert!(!project.start(&[]).stop().contains("in another terminal"));
}

#[test]
fn a_new_crate_passes_its_own_tests_and_serves() {
    let project = Project::new();
    project.replug(&["new", "1.greeter", "--crate"]).ok();
    // As it is after a `pull`, which brings no dot files.
    project.shell("cd plugins/1.greeter; rm -r .cargo .replug; echo '// mine' >> src/lib.rs");
    project.replug(&["new", "1.greeter", "--crate"]).ok();
    assert_contains(project.read("plugins/1.greeter/src/lib.rs"), "// mine");
    let target = project.cache.with_file_name("test-crates");
    let tested = project.shell(&format!(
        "cd plugins/1.greeter; CARGO_TARGET_DIR={target:?} cargo test --lib"
    ));
    assert_contains(tested, "1 passed");
    assert_eq!(
        project
            .start(&[])
            .call("1.greeter", "greet", r#"["you"]"#)
            .ok(),
        "Hello, you!"
    );
}

#[test]
fn check_reports_each_plugin_with_cargos_diagnostics() {
    let project = Project::with(
        "good.rs",
        uncached(&plugin("#[command] fn get() { let unused = 1; }")),
    );
    project.save("bad.rs", plugin("fn f() -> u8 { \"\" }"));
    project.save("front.rs", "---\n[package]\nversion = \n---\nfn f() {}");
    let ran = project.replug(&["check"]);
    assert_eq!(ran.stdout, "bad: failed\nfront: failed\ngood: ok\n");
    let said = ran.fails(1);
    for part in [
        "--> plugins/bad.rs:2:16",
        "plugins/front.rs:3:",
        "unused variable",
        "2 of 3 plugins failed",
    ] {
        assert_contains(&said, part);
    }
    assert!(!said.contains('\x1b'));
    let coloured = run(project
        .command(&project.binary)
        .args(["check", "plugins/bad.rs"])
        .env("CLICOLOR_FORCE", "1"));
    assert_contains(coloured.fails(1), "\x1b[1m");
    assert_eq!(
        project
            .replug(&["check", "plugins/good.rs", "--json"])
            .json()["plugins"][0]["ok"],
        true
    );
    assert_contains(
        project.replug(&["check", "missing.rs"]).fails(1),
        "cannot read missing.rs",
    );
}

#[test]
fn a_flag_beats_its_variable_and_a_bad_value_is_a_usage_error() {
    let project = Project::with("a.rs", answering(1));
    project.save("b.rs", answering(1));
    let limited = |flags| {
        project
            .launcher(flags)
            .env("REPLUG_MAX_PLUGINS", "1")
            .start()
            .plugin("b")
    };
    assert_eq!(limited(&["plugins"])["status"], "skipped");
    assert_eq!(
        limited(&["plugins", "--max-plugins", "2"])["status"],
        "ready"
    );
    assert_contains(
        project.replug(&["run", "--call-timeout", "30"]).fails(2),
        "such as 500ms, 30s",
    );
}

/// Results that are hard to print, from a command and from a subscriber.
const AWKWARD: &str = r#"
    fn text() -> String { "é\u{202e}\u{0}\u{9b}\u{10ffff}👩‍🔬\r\n".repeat(20_000) }
    #[command] fn long() -> String { log::warn!("{}", text()); text() }
    #[command] fn fail() -> Result<()> { Err(std::io::Error::other(text()).into()) }
    #[command] fn deep() -> Value { (0..500).fold(Value::Null, |inner, _| Value::Array(vec![inner])) }
    #[subscribe("topic")] fn hear(_event: Event) -> String { text() }"#;

#[test]
fn no_result_and_no_broken_output_makes_a_command_panic() {
    let project = Project::with("p.rs", plugin(AWKWARD));
    project.save("q.rs", plugin("#[command] fn long() {}"));
    let daemon = project.start(&[]);
    let full = || Stdio::from(std::fs::File::create("/dev/full").unwrap());
    let unread = || Stdio::from(std::io::pipe().unwrap().1);
    for (line, code) in [
        ("call p long", 0),
        ("call p deep", 0),
        ("call --all long", 0),
        ("call --all deep", 0),
        ("call --all deep --json", 0),
        ("call --all fail", 1),
        ("emit topic", 0),
        ("list", 0),
        ("show p --log", 0),
        ("show p --source", 0),
        ("settings p", 0),
        ("completions bash", 0),
        ("man", 0),
    ] {
        let command = || daemon.client(&Vec::from_iter(line.split(' ')));
        assert_eq!(run(&mut command()).code, Some(code), "{line}");
        let refused = run(command().stdout(full())).fails(1);
        assert_contains(refused, "cannot write the result: No space left");
        run(command().stdout(unread())).ok();
        assert_eq!(run(command().stdout(full()).stderr(full())).code, Some(1));
    }
    // Each of these has something to say on stderr.
    for broken in [full, unread] {
        run(daemon.client(&["emit", "unheard"]).stderr(broken())).ok();
        let project = Project::new();
        for line in ["new hello", "keygen key", "run --check-config"] {
            let mut command = project.command(&project.binary);
            run(command.args(line.split(' ')).stderr(broken())).ok();
        }
    }
}

#[test]
fn an_oversized_call_names_the_limit_and_whose_it_is() {
    let project = Project::new();
    project.write("large", format!("\"{}\"", "x".repeat(8 << 20)));
    for listen in ["127.0.0.1:0", "unix:socket"] {
        let flags = ["--listen", listen, "--max-payload-size", "1MiB"];
        let daemon = project.launcher(&flags).spawn();
        for _ in 0..3 {
            let mut call = daemon.client(&["call", "p", "get", "-"]);
            call.current_dir(project.path(""))
                .stdin(std::fs::File::open(project.path("large")).unwrap());
            let said = run(&mut call).fails(1);
            for part in ["1048576 bytes", "max-payload-size", "of the daemon at"] {
                assert_contains(&said, part);
            }
        }
        // This client writes all of a request before it reads.
        if listen != "unix:socket" {
            let answer = daemon.call("p", "get", project.read("large"));
            answer.error(413, "too_large");
        }
    }
}
