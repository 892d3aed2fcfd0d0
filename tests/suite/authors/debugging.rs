//! What an author is told when a plugin fails, panics or crashes, and stopping it in gdb.

use replug_tests::*;
use serde_json::json;
use std::fs::File;

/// The messages in a plugin's own log.
fn messages(daemon: &Daemon, name: &str) -> Vec<String> {
    let log = daemon.get(&format!("/v1/plugins/{name}/log")).ok();
    let lines = log["lines"]
        .as_array()
        .unwrap_or_else(|| panic!("no lines in {log}"));
    lines
        .iter()
        .map(|line| line["message"].as_str().unwrap().to_owned())
        .collect()
}

/// The frames of the last backtrace in a plugin's log, without their numbers.
fn frames(daemon: &Daemon, name: &str) -> Vec<String> {
    let frame = |message: &String| {
        let (number, frame) = message.split_once(": ")?;
        number
            .trim()
            .parse::<u32>()
            .is_ok()
            .then(|| frame.to_owned())
    };
    let messages = messages(daemon, name);
    let mut frames = Vec::from_iter(messages.iter().rev().map_while(frame));
    frames.reverse();
    frames
}

/// The `file:line` of each frame, or all of a frame that has none.
fn places(frames: &[String]) -> Vec<String> {
    let place = |frame: &String| match frame.rsplit_once(" at ") {
        Some((_, place)) => Vec::from_iter(place.split(':').take(2)).join(":"),
        None => frame.clone(),
    };
    frames.iter().map(place).collect()
}

/// It panics inside the standard library, so the message alone has none of the author's lines.
const PANICS: &str = r#"use std::{hint::black_box, thread::Builder, time::Duration};
    fn gap(a: u64) -> Duration {
        Duration::from_secs(a) - Duration::from_secs(2)
    }
    #[command] fn get(a: u64) -> u64 { gap(a).as_secs() }
    #[command] fn on_a_thread() -> bool {
        let work = || gap(black_box(1));
        Builder::new().stack_size(32 << 10).spawn(work).unwrap().join().is_err()
    }
    #[state] static HELD: State<Fragile> = State::new();
    #[derive(Serialize, Deserialize)] struct Fragile(u64);
    impl Default for Fragile { fn default() -> Self { Self(gap(black_box(1)).as_secs()) } }
    #[command] fn through_the_sdk() -> u64 { HELD.lock().0 }"#;

fn start_with_backtraces(project: &Project, mode: &str, style: &str) -> Daemon {
    project
        .launcher(&["plugins", "--isolation", mode])
        .env("RUST_BACKTRACE", style)
        .start()
}

in_both_modes! {
    fn a_panic_logs_the_authors_lines(mode) {
        let project = Project::with("p.rs", plugin(PANICS));
        let daemon = start_with_backtraces(&project, mode, "1");
        let told = daemon.call("p", "get", "[1]").error(500, "panic");
        assert!(told.ends_with("overflow when subtracting durations"), "{told}");
        assert_eq!(places(&frames(&daemon, "p")), ["p.rs:4", "p.rs:6"]);
        daemon.await_log("gap at p.rs:4");

        assert_eq!(daemon.call("p", "on_a_thread", "").ok(), true);
        assert_eq!(places(&frames(&daemon, "p")), ["p.rs:4", "p.rs:8"]);

        daemon.call("p", "through_the_sdk", "").error(500, "panic");
        assert_eq!(places(&frames(&daemon, "p")), ["p.rs:4", "p.rs:13", "p.rs:14"]);
    }

    fn rust_backtrace_chooses_all_frames_or_none(mode) {
        let project = Project::with("p.rs", plugin(PANICS));
        let frames_of = |daemon: Daemon| {
            daemon.call("p", "get", "[1]").error(500, "panic");
            assert_contains(messages(&daemon, "p").concat(), "panicked at");
            frames(&daemon, "p").join("\n")
        };
        let full = frames_of(start_with_backtraces(&project, mode, "full"));
        for part in ["p.rs:4", "core::panicking", "replug_sdk::", "libc.so"] {
            assert_contains(&full, part);
        }
        assert_eq!(frames_of(start_with_backtraces(&project, mode, "0")), "");
        let unset = project.launcher(&["plugins", "--isolation", mode]).in_namespace("unset RUST_BACKTRACE");
        assert_eq!(frames_of(unset.start()), "");
    }
}

#[test]
fn a_plugins_own_environment_decides_its_backtraces() {
    let project = Project::with("p.rs", plugin(PANICS));
    project.save("quiet.rs", plugin(PANICS));
    project.write("replug.toml", "[plugins.p]\nenv = { RUST_BACKTRACE = '1' }");
    let launcher = project.launcher(&["plugins", "--config", "replug.toml"]);
    let daemon = launcher.env("RUST_BACKTRACE", "0").start();
    for (name, count) in [("p", 2), ("quiet", 0)] {
        daemon.call(name, "get", "[1]").error(500, "panic");
        assert_eq!(frames(&daemon, name).len(), count);
    }
}

#[test]
fn backtraces_leave_nothing_behind_a_reload() {
    let project = Project::with("p.rs", plugin(&PANICS.replace("#[state]", "")));
    let daemon = start_with_backtraces(&project, "in-process", "1");
    let memory_after = |reloads| {
        for _ in 0..reloads {
            assert_eq!(daemon.reload("p")["status"], "ready");
            daemon.call("p", "get", "[1]").error(500, "panic");
            assert_eq!(frames(&daemon, "p").len(), 2);
        }
        wait_until("old versions to go", || {
            proc::mapped_plugins(daemon.pid()) == 1
        });
        proc::field(daemon.pid(), "status", "VmRSS")
    };
    let (before, after) = (memory_after(30), memory_after(100));
    assert!(after < before + (16 << 10), "{before} kB became {after} kB");
}

const CRASHES: &str = r#"use std::{hint::black_box, ptr::null_mut};
    fn write_to_null() {
        unsafe { black_box(null_mut::<u8>()).write_volatile(1) }
    }
    unsafe extern "C" { fn raise(signal: i32) -> i32; fn strlen(text: *const u8) -> usize; }
    #[command] fn segfault() { eprint!("half a line"); write_to_null() }
    #[command] fn in_libc() -> usize { unsafe { strlen(black_box(null_mut())) } }
    #[command] fn abort() { std::process::abort() }
    #[command] fn overflow(n: Option<u64>) -> u64 { black_box([n; 99]); overflow(black_box(n)) + black_box(1) }
    #[command] fn signal(number: i32) -> i32 { unsafe { raise(number) } }
    #[command] fn on_a_thread() { std::thread::spawn(write_to_null).join().unwrap() }
    #[command] fn jump() { unsafe { std::mem::transmute::<usize, fn()>(black_box(8))() } }
    #[subscribe("boom")] fn hears(_: Event) { write_to_null() }
    #[command] fn get() -> i64 { 1 }"#;

#[test]
fn a_crash_names_its_command_and_line() {
    let project = Project::with("p.rs", plugin(CRASHES));
    let daemon = project.start(&[]);
    let crash = |command: &str, arguments: &str| {
        // A fresh version, so that no back-off builds up.
        assert_eq!(daemon.reload("p")["status"], "ready");
        daemon.call("p", command, arguments).error(500, "crash")
    };
    for (command, arguments, reason) in [
        (
            "segfault",
            "",
            "SIGSEGV in the command `segfault` at p.rs:4:",
        ),
        ("in_libc", "", "SIGSEGV in the command `in_libc` at p.rs:8:"),
        ("abort", "", "SIGABRT in the command `abort` at p.rs:9:"),
        ("overflow", "", "in the command `overflow` at p.rs:10"),
        ("overflow", "", "fatal runtime error: stack overflow"),
        ("signal", "4", "SIGILL in the command `signal` at p.rs:11:"),
        ("signal", "7", "SIGBUS in the command `signal` at p.rs:11:"),
        ("signal", "8", "SIGFPE in the command `signal` at p.rs:11:"),
        (
            "on_a_thread",
            "",
            "SIGSEGV on a background thread at p.rs:4:",
        ),
        ("jump", "", "SIGSEGV in the command `jump`"),
    ] {
        assert_contains(crash(command, arguments), reason);
    }
    daemon.await_answer("p", 1);
    assert_contains(
        daemon.post("/v1/topics/boom", "").ok(),
        "SIGSEGV in a subscriber at p.rs:4:",
    );
    daemon.await_log("half a line");
    daemon.await_log("segfault at p.rs:7:");
    assert!(!daemon.log().contains("replug-crash"));

    project.save(
        "p.rs",
        plugin(&format!(
            "{CRASHES} #[init] fn start() {{ write_to_null() }}"
        )),
    );
    daemon.await_error("p", "failed", "SIGSEGV in #[init] at p.rs:4:");
}

const STOPS: &str = r#"#[command] fn get() -> u32 { std::process::id() }
    #[command] fn double(x: u64) -> u64 {
        log::info!("doubling {x}");
        x * 2
    }"#;

/// Attaches gdb, calls `double`, and expects it to stop there and then to finish.
fn check_breakpoint(project: &Project, daemon: &Daemon, process: u32) {
    let output = File::create(project.path("gdb-output")).unwrap();
    // `timeout` ends a gdb that hangs, also when the test has failed.
    let mut gdb = project.command("timeout");
    gdb.args(["-sKILL", &PATIENCE.as_secs().to_string()]);
    gdb.args(["gdb", "-nx", "-batch", "-iex", "set debuginfod enabled off"]);
    gdb.args(["-p", &process.to_string()]);
    for command in [
        "break p.rs:4",
        "shell touch attached",
        "continue",
        "backtrace 1",
        "detach",
    ] {
        gdb.args(["-ex", command]);
    }
    let mut gdb = gdb
        .stdout(output.try_clone().unwrap())
        .stderr(output)
        .spawn()
        .unwrap();
    wait_for(|| match project.path("attached").exists() {
        true => Ok(()),
        false => Err(format!("gdb to attach: {}", project.read("gdb-output"))),
    });
    assert_eq!(daemon.call("p", "double", "21").ok(), 42);
    assert!(
        gdb.wait().unwrap().success(),
        "{}",
        project.read("gdb-output")
    );
    let said = project.read("gdb-output");
    assert_contains(&said, "hit Breakpoint 1");
    assert_contains(
        said.lines().find(|line| line.starts_with("#0")).unwrap(),
        "p.rs:4",
    );
}

in_both_modes! {
    fn gdb_stops_at_a_line_of_the_plugin(mode) {
        let project = Project::with("p.rs", plugin(STOPS));
        let daemon = project.start(&["--isolation", mode, "--profile", "dev"]);
        check_breakpoint(&project, &daemon, daemon.ask("p").ok().as_u64().unwrap() as u32);
    }
}

#[test]
fn gdb_reaches_a_worker_in_a_pid_namespace() {
    // With a /proc of the namespace's own, as in a container, and with the outer one.
    for flags in ["--mount-proc", ""] {
        let project = Project::with("p.rs", plugin(STOPS));
        let enter = format!(r#"set -- unshare --pid --kill-child {flags} "$@""#);
        let daemon = project.launcher(&["plugins"]).in_namespace(&enter).start();
        let is_worker = |process: &u32| {
            let arguments = std::fs::read_to_string(format!("/proc/{process}/cmdline"));
            arguments.is_ok_and(|arguments| arguments.contains("--replug-worker p "))
        };
        let worker = proc::descendants(daemon.pid())
            .into_iter()
            .find(is_worker)
            .unwrap();
        assert_ne!(daemon.ask("p").ok(), worker);
        check_breakpoint(&project, &daemon, worker);
    }
}

#[test]
fn a_second_logger_is_explained() {
    let code = plugin(
        r#"#[init] fn start() -> Result<()> {
            match &*std::fs::read_to_string("how")? {
                "env_logger" => env_logger::init(),
                "env_logger?" => env_logger::try_init()?,
                "tracing" => tracing_subscriber::fmt::init(),
                "tracing?" => tracing_subscriber::fmt::try_init()?,
                _ => { env_logger::try_init().ok(); tracing_subscriber::fmt::try_init().ok(); }
            }
            log::info!("still logging");
            Ok(())
        }"#,
    );
    let dependencies = "env_logger = { version = '0.11', default-features = false }
        tracing-subscriber = { version = '0.3', default-features = false, features = ['fmt', 'tracing-log'] }";
    let project = Project::with(
        "p.rs",
        format!("---\n[dependencies]\n{dependencies}\n---\n{code}"),
    );
    project.write("how", "the remedy");
    let daemon = project.start(&[]);
    daemon.await_log("still logging");
    for how in ["env_logger", "env_logger?", "tracing", "tracing?"] {
        project.write("how", how);
        let error = daemon.reload("p")["error"].to_string();
        assert_contains(&error, "replug has already installed the logger");
        assert_contains(
            &error,
            "remove the call that installs another, or write `try_init().ok()`",
        );
    }
}

#[test]
fn causes_are_kept_whatever_the_errors_type() {
    const CHAIN: &str = "gave up after 5 tries: no answer before the timeout was up: timeout: 5";
    let types = [
        ("own", "Outer", "outer()"),
        ("sdk", "replug_sdk::Error", "outer().into()"),
        ("boxed", "Box<dyn Error>", "outer().into()"),
        ("sendable", "Box<dyn Error + Send>", "Box::new(outer())"),
        ("shared", "Arc<dyn Error>", "Arc::new(outer())"),
        (
            "counted",
            "std::rc::Rc<dyn Error>",
            "std::rc::Rc::new(outer())",
        ),
        ("io", "std::io::Error", "std::io::Error::other(outer())"),
        ("any", "anyhow::Error", "outer().into()"),
        (
            "context",
            "anyhow::Error",
            "anyhow::Error::new(outer().0).context(outer().to_string())",
        ),
        (
            "any_boxed",
            "Box<dyn Error>",
            "anyhow::Error::new(outer()).into()",
        ),
        ("report", "eyre::Report", "outer().into()"),
        ("transparent", "Transparent", "Transparent(outer())"),
        ("newtype", "New<Outer>", "New(outer())"),
        ("new_box", "New<Box<dyn Error>>", "New(outer().into())"),
        ("new_any", "New<anyhow::Error>", "New(outer().into())"),
        (
            "new_arc",
            "New<Arc<anyhow::Error>>",
            "New(Arc::new(outer().into()))",
        ),
    ];
    let mut code = plugin(
        r#"use std::{error::Error, fmt, sync::Arc};
        #[derive(Debug, thiserror::Error)] #[error("gave up after 5 tries")] struct Outer(#[source] Middle);
        #[derive(Debug, thiserror::Error)] #[error("no answer before the timeout was up")] struct Middle(#[source] Inner);
        #[derive(Debug, thiserror::Error)] #[error("timeout")] struct Inner(#[source] std::io::Error);
        #[derive(Debug, thiserror::Error)] #[error(transparent)] struct Transparent(Outer);
        #[derive(Debug, thiserror::Error)] #[error("first: {0}")] struct Repeats(#[source] Outer);
        struct New<E>(E);
        impl<E> std::ops::Deref for New<E> { type Target = E; fn deref(&self) -> &E { &self.0 } }
        impl<E: fmt::Display> fmt::Display for New<E> { fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result { write!(f, "{}", self.0) } }
        fn outer() -> Outer { Outer(Middle(Inner(std::io::Error::other("5")))) }
        #[command] fn repeats() -> Result<(), Repeats> { Err(Repeats(outer())) }
        #[subscribe("t")] fn hears(_: Event) -> Result<(), Box<dyn Error>> { boxed() }
        #[shutdown] fn stop() -> Result<(), Box<dyn Error>> { boxed() }
        #[init] fn start() -> Result<(), Box<dyn Error>> { if std::fs::exists("refuse")? { boxed() } else { Ok(()) } }
        "#,
    );
    for (name, ty, value) in types {
        code += &format!("#[command] fn {name}() -> Result<(), {ty}> {{ Err({value}) }}\n");
    }
    let dependencies = "anyhow = '1'\neyre = '0.6'\nthiserror = '2'";
    let project = Project::with(
        "p.rs",
        format!("---\n[dependencies]\n{dependencies}\n---\n{code}"),
    );
    let daemon = project.start(&[]);
    assert_eq!(daemon.plugin("p")["error"], json!(null));
    let error = |command| daemon.call("p", command, "").error(500, "plugin_error");
    for (name, ..) in types {
        assert_eq!(error(name), CHAIN, "from {name}");
    }
    assert_eq!(error("repeats"), format!("first: {CHAIN}"));
    assert_eq!(
        daemon.post("/v1/topics/t", "").ok()["responses"][0]["error"]["message"],
        CHAIN
    );
    project.write("refuse", "");
    assert_eq!(
        daemon.reload("p")["error"],
        format!("#[init] failed: {CHAIN}")
    );
    assert_contains(daemon.stop(), &format!("#[shutdown] failed: {CHAIN}"));
}
