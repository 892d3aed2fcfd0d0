//! Memory, and behaviour over a long time.

use crate::measure::bounded;
use crate::subjects::{ADDER, fresh_edit};
use replug_tests::*;
use std::time::Duration;

fn megabytes(pid: u32) -> f64 {
    proc::field(pid, "smaps_rollup", "Pss") as f64 * 1024.0 / 1e6
}

pub fn idle() {
    const LENGTH: Duration = Duration::from_secs(30);
    let project = Project::new();
    (0..10).for_each(|number| project.save(&format!("p{number}.rs"), ADDER.file(number)));
    let daemon = project.start(&[]);
    (0..10).for_each(|number| drop(daemon.call(&format!("p{number}"), "get", "[1,2]").ok()));
    // Idle threads end after ten seconds.
    std::thread::sleep(Duration::from_secs(12));
    let workers = proc::children(daemon.pid());
    let busy = || {
        workers
            .iter()
            .chain([&daemon.pid()])
            .map(|pid| proc::cpu_time(*pid))
            .sum::<Duration>()
    };
    let before = busy();
    std::thread::sleep(LENGTH);
    let share = (busy() - before).as_secs_f64() / LENGTH.as_secs_f64() * 100.0;
    let (own, each) = (
        megabytes(daemon.pid()),
        workers.iter().copied().map(megabytes).sum::<f64>() / 10.0,
    );
    bounded(
        "Idle daemon with 10 plugins, PSS",
        &format!("{own:.1} MB"),
        "at most 30 MB",
        own <= 30.0,
    );
    bounded(
        "Each idle worker, PSS",
        &format!("{each:.1} MB"),
        "at most 3 MB",
        each <= 3.0,
    );
    bounded(
        "Idle CPU, daemon and workers",
        &format!("{share:.3}%"),
        "under 0.1%",
        share < 0.1,
    );
}

pub fn idle_crowd() {
    let project = crate::reload::crowd(500);
    let daemon = project.start(&[]);
    assert_eq!(daemon.metric(r#"plugins{status="ready"}"#), 500.0);
    // Idle threads end after ten seconds.
    std::thread::sleep(Duration::from_secs(12));
    let (own, workers) = (megabytes(daemon.pid()), proc::children(daemon.pid()));
    let workers: f64 = workers.into_iter().map(megabytes).sum();
    bounded(
        "Idle daemon with 500 prebuilt plugins, PSS",
        &format!("{own:.1} MB, and {workers:.0} MB in its workers"),
        "at most 100 MB",
        own <= 100.0,
    );
}

/// Each reload is a save, with a state hand-over. One in 25 is compiled; the others go back and
/// forth between versions in the cache.
pub fn reloads() {
    let counter = "#[state] static HITS: State<u64> = State::new();
        #[command] fn get() -> u64 { let mut hits = HITS.lock(); *hits += 1; *hits }";
    for mode in ["process", "in-process"] {
        let source = |variant: u64| plugin(&format!("{counter} // {variant}"));
        let mut project = Project::with("p.rs", source(0));
        project.use_own_cache();
        let daemon = project.start_in(mode);
        let (pid, callers) = (daemon.pid(), Callers::start(&daemon, "p", 2));
        let levels = [1..=2500, 2501..=5000].map(|reloads| {
            for reload in reloads {
                project.save(
                    "p.rs",
                    source(if reload % 25 == 0 {
                        fresh_edit()
                    } else {
                        reload % 2
                    }),
                );
                wait_until("the reload", || {
                    daemon.plugin("p")["generation"] == reload + 1
                });
            }
            wait_until("old versions to go", || {
                proc::mapped_plugins(pid) + proc::children(pid).len() == 1
            });
            let disk = proc::disk_usage(&project.path("")) - daemon.log().len() as u64;
            [
                megabytes(pid),
                proc::field(pid, "status", "Threads") as f64,
                proc::descriptors(pid) as f64,
                disk as f64 / 1e6,
            ]
        });
        let calls = callers.finish();
        assert_eq!(daemon.ask("p").ok(), calls + 1);
        let names = ["MB", "threads", "descriptors", "MB on disk"];
        let shown = Vec::from_iter(
            (0..4).map(|at| format!("{:.0} → {:.0} {}", levels[0][at], levels[1][at], names[at])),
        );
        let is_level = (0..4).all(|at| levels[1][at] <= levels[0][at] * 1.1 + 3.0);
        let figure = format!("5,000 reloads under load, {mode}: half-way → end");
        bounded(
            &figure,
            &format!("{}; none of {calls} calls failed", shown.join(", ")),
            "level",
            is_level,
        );
    }
}

pub fn kills() {
    let project = Project::with("p.rs", answering(0));
    let mut random = fastrand::Rng::with_seed(200);
    for version in 1..=200 {
        // One kill in four falls in a start, and the others in a reload.
        let (daemon, within) = match version % 4 {
            0 => (project.launcher(&["plugins"]).launch(), 60),
            _ => (project.start(&[]), 200),
        };
        project.save("p.rs", uncached(&answering(version)));
        std::thread::sleep(Duration::from_millis(random.u64(..within)));
        let started = proc::descendants(daemon.pid());
        drop(daemon);
        wait_until("its processes to end", || {
            !started.iter().copied().any(proc::is_alive)
        });
        assert_eq!(project.start(&[]).ask("p").ok(), version);
    }
    bounded(
        "200 SIGKILLs at random moments",
        "200 restarts converged",
        "all",
        true,
    );
}

pub fn fuzz() {
    let ran = run(&mut std::process::Command::new(
        repository().join("tests/fuzz/run"),
    ));
    let report = Vec::from_iter(
        ran.stdout
            .lines()
            .map(|line| line.trim_start_matches("./").replace(".log:Done", ":")),
    )
    .join("; ");
    bounded("Fuzzing", &report, "no finding", ran.code == Some(0));
}
