//! Calls that meet reloads, panics, crashes and stops.

use replug_tests::*;
use rustix::process::Signal;
use serde_json::json;
use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

/// Its `slow` command says that it has begun, and returns when the file `go` exists.
pub fn slow(value: i64) -> String {
    plugin(&format!(
        r#"#[command] fn get() -> i64 {{ {value} }}
        #[command] fn slow(begun: String) -> i64 {{
            std::fs::write(begun, "").unwrap();
            while !std::path::Path::new("go").exists() {{ std::thread::sleep(std::time::Duration::from_millis(5)) }}
            {value}
        }}
        #[shutdown] fn stop() {{ log::info!("version {value} shuts down") }}"#
    ))
}

pub fn begin_slow_call(
    project: &Project,
    daemon: &Daemon,
    name: &str,
) -> thread::JoinHandle<Answer> {
    let (http, name, begun) = (
        daemon.http.clone(),
        name.to_owned(),
        format!("begun-{}", fastrand::u64(..)),
    );
    let arguments = json!([begun]);
    let call = thread::spawn(move || http.call(&name, "slow", arguments));
    wait_until("the call to begin", || project.path(&begun).exists());
    call
}

in_both_modes! {
    fn a_hundred_reloads_under_eight_callers_fail_no_call(mode) {
        // Each version answers the number that it found at its start, so the short form can go
        // round a few sources without compiling a hundred.
        let source = |variant: i32| plugin(&format!(
            r#"static NUMBER: std::sync::OnceLock<u64> = std::sync::OnceLock::new();
            #[init] fn start() -> Result<()> {{ NUMBER.set(std::fs::read_to_string("number")?.parse()?).ok(); Ok(()) }}
            #[command] fn get() -> u64 {{ *NUMBER.wait() }} // {variant}"#
        ));
        let project = Project::with("p.rs", source(0));
        project.write("number", "0");
        let daemon = project.start_in(mode);
        let events = daemon.events();
        let callers = Callers::start(&daemon, "p", 8);
        for version in 1..=100 {
            project.write("number", version.to_string());
            project.save("p.rs", source(version % soak_or(101, 5)));
            events.nth(version as usize, "update", "p");
            assert_eq!(daemon.ask("p").ok(), version, "announced before it was visible");
        }
        assert!(callers.finish() > 100);
        assert_eq!(daemon.plugin("p")["generation"], 101);
    }

    fn a_slow_call_finishes_on_its_own_version_through_an_update_and_a_removal(mode) {
        let project = Project::with("p.rs", slow(1));
        let daemon = project.start_in(mode);
        let first = begin_slow_call(&project, &daemon, "p");
        project.save("p.rs", slow(2));
        daemon.await_answer("p", 2);
        let second = begin_slow_call(&project, &daemon, "p");
        project.delete("p.rs");
        daemon.await_gone("p");
        assert!(!daemon.log().contains("shuts down"));
        project.write("go", "");
        assert_eq!((first.join().unwrap().ok(), second.join().unwrap().ok()), (1.into(), 2.into()));
        daemon.await_log("version 1 shuts down");
        daemon.await_log("version 2 shuts down");
    }

    fn a_signal_drains_and_shuts_down(mode) {
        for signal in [Signal::TERM, Signal::INT] {
            let project = Project::with("p.rs", slow(1));
            let mut daemon = project.start_in(mode);
            let _stream = daemon.events();
            let call = begin_slow_call(&project, &daemon, "p");
            // As `timeout` sends it: to the process, and again to its group.
            daemon.signal(signal);
            daemon.signal(signal);
            daemon.await_log("stopping");
            project.write("go", "");
            assert_eq!(call.join().unwrap().ok(), 1);
            assert_eq!(daemon.exit_code(), Some(0));
            assert_eq!(daemon.log().matches("version 1 shuts down").count(), 1);
        }
    }

    fn a_later_signal_does_not_wait_for_calls(mode) {
        let project = Project::with("p.rs", slow(1));
        let mut daemon = project.start_in(mode);
        let call = begin_slow_call(&project, &daemon, "p");
        wait_until("it to give up", || {
            daemon.signal(Signal::INT);
            daemon.log().contains("stopped before the plugins had finished")
        });
        assert_eq!(daemon.exit_code(), Some(1));
        assert_ne!(call.join().unwrap().status, 200);
    }

    fn a_panic_is_an_error_with_its_message(mode) {
        let project = Project::with("p.rs", plugin(
            r#"#[command] fn boom() { panic!("in a command") }
            #[command] fn get() -> i64 { 1 }
            #[shutdown] fn stop() { panic!("in shutdown") }"#,
        ));
        let daemon = project.start_in(mode);
        assert_eq!(daemon.call("p", "boom", "").error(500, "panic"), "panicked at p.rs:2:24: in a command");
        project.save("p.rs", plugin(r#"#[init] fn start() { panic!("in init") }"#));
        daemon.await_error("p", "failed", "in init");
        project.save("p.rs", plugin(r#"#[init] fn start() -> Result<()> { Err("no database".into()) }"#));
        daemon.await_error("p", "failed", "#[init] failed: no database");
        assert_eq!(daemon.ask("p").ok(), 1);
        project.save("p.rs", answering(2));
        daemon.await_answer("p", 2);
        daemon.await_log("#[shutdown] failed: panicked at p.rs:4");
        daemon.stop();
    }

    fn an_init_that_never_returns_holds_up_nothing(mode) {
        let hangs = plugin(r#"#[init] fn start() { log::info!("hanging"); loop { std::thread::park() } }"#);
        let project = Project::with("p.rs", answering(1));
        let daemon = project.start(&["--isolation", mode, "--hook-timeout", "3s"]);
        daemon.await_answer("p", 1);
        project.save("p.rs", hangs);
        daemon.await_error("p", "failed", "raise hook-timeout");
        assert_eq!(daemon.ask("p").ok(), 1);
        project.save("p.rs", answering(2));
        daemon.await_answer("p", 2);
        wait_until("one worker at most", || proc::children(daemon.pid()).len() <= 1);
        daemon.stop();
    }

    fn plugins_with_the_same_symbols_give_their_own_answers(mode) {
        let source = |value| plugin(&format!(
            "#[unsafe(no_mangle)] pub static SAME: i64 = {value};
            #[unsafe(no_mangle)] #[inline(never)] pub extern \"C\" fn same() -> i64 {{ *std::hint::black_box(&SAME) }}
            #[command] fn get() -> i64 {{ std::hint::black_box(same as extern \"C\" fn() -> i64)() }}"
        ));
        let project = Project::with("a.rs", source(1));
        project.save("b.rs", source(2));
        let daemon = project.start_in(mode);
        assert_eq!((daemon.ask("a").ok(), daemon.ask("b").ok()), (1.into(), 2.into()));
    }
}

const CRASHES: &str = r#"
    #[command] fn get() -> u32 { std::process::id() }
    #[command] fn segfault() { unsafe { std::hint::black_box(std::ptr::null_mut::<u8>()).write_volatile(1) } }
    #[command] fn exit() { std::process::exit(3) }
    #[command] fn overflow(n: Option<u64>) -> u64 { std::hint::black_box([n; 99]); overflow(std::hint::black_box(n)) + std::hint::black_box(1) }
    #[command] fn spin() { loop { std::hint::spin_loop() } }
    #[init] fn start() -> Result<()> { if std::path::Path::new("refuse").exists() { Err("refused")? } Ok(()) }"#;

#[test]
fn a_crash_costs_one_call_and_one_worker() {
    let project = Project::with("p.rs", plugin(CRASHES));
    project.save("bystander.rs", answering(1));
    let daemon = project.start(&["--call-timeout", "3s"]);
    let events = daemon.events();
    let faults = [
        ("segfault", 500, "crash", "SIGSEGV"),
        ("exit", 500, "crash", "exited with code 3"),
        ("overflow", 500, "crash", "stack overflow"),
        ("spin", 504, "timeout", "call-timeout"),
    ];
    for (index, (command, status, code, named)) in faults.into_iter().enumerate() {
        let worker = daemon.ask("p").ok().as_u64().unwrap() as u32;
        assert_contains(daemon.call("p", command, "").error(status, code), named);
        events.nth(index + 1, "crashed", "p");
        assert_ne!(daemon.ask("p").ok(), worker);
        wait_until("the old worker to end", || !proc::is_alive(worker));
        assert_eq!(daemon.ask("bystander").ok(), 1);
    }
    assert_eq!(events.changes("p"), [""; 0]);
    project.save("p.rs", answering(2));
    daemon.await_answer("p", 2);
}

#[test]
fn quick_calls_that_meet_slow_ones_and_crashes_run_once_and_get_their_own_answers() {
    let source = r#"
        #[command] fn get(id: usize) -> String {
            use std::io::Write;
            let mut log = std::fs::File::options().create(true).append(true).open("ran").unwrap();
            log.write_all(format!("{id}\n").as_bytes()).unwrap();
            match id % 1000 {
                999 => std::process::exit(3),
                last if last % 100 == 50 => std::thread::sleep(std::time::Duration::from_millis(20)),
                _ => {}
            }
            id.to_string().repeat(if id % 100 == 70 { 100_000 } else { 1 })
        }"#;
    let project = Project::with("p.rs", plugin(source));
    let daemon = project.start(&[]);
    let (next, http) = (AtomicUsize::new(0), &daemon.http);
    let caller = || {
        let mut answered = Vec::new();
        while let id @ ..3500 = next.fetch_add(1, Relaxed) {
            let answer = http.call("p", "get", json!({ "id": id }));
            if answer.status == 200 {
                let length = if id % 100 == 70 { 100_000 } else { 1 };
                assert!(answer.ok() == id.to_string().repeat(length), "{id}");
                answered.push(id);
            } else {
                answer.error(500, "crash");
            }
        }
        answered
    };
    let answered = thread::scope(|scope| {
        let callers = [(); 16].map(|()| scope.spawn(caller));
        callers.map(|caller| caller.join().unwrap()).concat()
    });
    assert!(answered.len() >= 3500 - 3 * 16, "{}", answered.len());
    let ran = std::fs::read_to_string(project.path("ran")).unwrap();
    let once = HashSet::<usize>::from_iter(ran.lines().map(|id| id.parse().unwrap()));
    assert_eq!(once.len(), ran.lines().count());
    assert!(answered.iter().all(|id| once.contains(id)));
}

#[test]
fn a_worker_that_cannot_restart_is_retried_with_back_off() {
    let project = Project::with("p.rs", plugin(CRASHES));
    let daemon = project.start(&[]);
    project.write("refuse", "");
    daemon.call("p", "exit", "").error(500, "crash");
    assert_contains(
        daemon.ask("p").error(503, "unavailable"),
        "refused; it restarts in",
    );
    assert!(daemon.log().matches("crashed").count() < 12);
    project.shell("rm refuse");
    wait_until("a restart", || daemon.ask("p").status == 200);
}

#[test]
fn a_timeout_spares_the_other_calls_in_that_worker() {
    let spin = "#[command] fn spin() { log::info!(\"spinning\"); loop { std::thread::park() } }";
    let project = Project::with("p.rs", slow(1) + spin);
    let daemon = project.start(&["--call-timeout", "16s"]);
    let (events, http) = (daemon.events(), daemon.http.clone());
    let stuck = thread::spawn(move || http.call("p", "spin", ""));
    daemon.await_log("spinning");
    // Not a wait: the second call has to begin well into the first one's time.
    thread::sleep(std::time::Duration::from_secs(8));
    let innocent = begin_slow_call(&project, &daemon, "p");
    events.first("crashed", "p");
    project.write("go", "");
    stuck.join().unwrap().error(504, "timeout");
    assert_eq!(innocent.join().unwrap().ok(), 1);
}

#[test]
fn a_workers_output_goes_to_the_log_and_its_children_die_with_the_daemon() {
    let code = r#"#[command] fn get() -> u32 {
        println!("to \x1b[1;32mstdout\x1b[0m\x1b[2J"); eprintln!("to stderr"); log::warn!("two\nlines");
        assert_eq!(std::io::stdin().lines().count(), 0);
        std::process::Command::new("sleep").arg("600").spawn().unwrap().id()
    }"#;
    let project = Project::with("p.rs", plugin(code));
    // An address of its own, so that no other test takes the port while it is free.
    let own = format!("127.{}.{}.1:0", fastrand::u8(1..), fastrand::u8(..));
    let daemon = project.start(&["--listen", &own]);
    let child = daemon.ask("p").ok().as_u64().unwrap() as u32;
    for line in [
        r"to stdout\u{1b}[2J",
        "to stderr",
        r#"WARN two\nlines plugin="p" generation=1"#,
    ] {
        daemon.await_log(line);
    }
    assert_contains(daemon.cli(&["show", "p", "--log"]).ok(), "to stderr");
    let started = proc::descendants(daemon.pid());
    assert!(started.contains(&child));
    let address = daemon.address.clone();
    drop(daemon);
    wait_until("all to end", || {
        !started.iter().copied().any(proc::is_alive)
    });
    project.start(&["--listen", &address]).ask("p").ok();
}
