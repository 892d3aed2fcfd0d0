//! What becomes of streams, sockets and slow requests when their version is replaced.

use super::app::{self, APP, Feed, Socket, ask, await_notes, read_head, status};
use replug_tests::*;
use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

fn counts(daemon: &Daemon) -> (f64, f64) {
    let [streams, kept] =
        ["streams", "kept_versions"].map(|name| daemon.metric(&format!(r#"{name}{{plugin="p"}}"#)));
    (streams, kept)
}

/// Of the daemon and its workers. Memory is in kB.
#[derive(Debug)]
struct Usage {
    processes: usize,
    threads: u64,
    descriptors: usize,
    memory: u64,
}

impl Usage {
    fn of(daemon: &Daemon) -> Self {
        let all = [vec![daemon.pid()], proc::children(daemon.pid())].concat();
        let sum = |name| {
            all.iter()
                .map(|pid| proc::field(*pid, "status", name))
                .sum()
        };
        let open = |pid| std::fs::read_dir(format!("/proc/{pid}/fd")).map_or(0, Iterator::count);
        Self {
            processes: all.len(),
            threads: sum("Threads"),
            descriptors: all.iter().map(open).sum(),
            memory: sum("RssAnon"),
        }
    }
}

in_both_modes! {
    fn thousands_go_through_20_reloads_and_lose_no_message(mode) {
        proc::raise_descriptor_limit();
        let project = Project::new();
        copy_tree(&repository().join("plugins/apps/chat"), &project.path("plugins/p"));
        let (daemon, web) = app::start(&project, mode, &["--max-connections", "2500"]);
        assert_eq!(web.get("/p/").status, 200);
        let before = Usage::of(&daemon);

        // Each version gets its share of the clients, and a line is said during each reload.
        let (mut feeds, mut sockets) = (Vec::new(), Vec::new());
        for round in 0..20 {
            feeds.extend((0..100).map(|_| ask(&web, "/p/feed")));
            sockets.extend((0..10).map(|_| Socket::open(&web, "/p/socket")));
            feeds[round * 100..].iter_mut().for_each(|feed| assert_eq!(status(feed), 200));
            std::thread::scope(|scope| {
                scope.spawn(|| assert_eq!(daemon.reload("p")["status"], "ready"));
                for speaker in [0, round * 10 + 9] {
                    sockets[speaker].0.send("line".into()).unwrap();
                }
            });
        }
        assert_eq!(counts(&daemon), (2200.0, 20.0));
        assert_contains(daemon.cli(&["show", "p"]).ok(), "2200 open; 20 old versions are kept");
        sockets[0].0.send("line".into()).unwrap();
        let line = |number| format!(r#"{{"number":{number},"text":"line"}}"#);
        for socket in &mut sockets {
            (1..=41).for_each(|number| assert_eq!(socket.0.read().unwrap().to_text().unwrap(), line(number)));
        }
        for feed in &feeds {
            let lines = BufReader::new(feed).lines().map(Result::unwrap);
            let data = lines.filter_map(|line| Some(line.strip_prefix("data: ")?.to_owned()));
            assert_eq!(Vec::from_iter(data.take(41)), Vec::from_iter((1..=41).map(line)));
        }

        let peak = Usage::of(&daemon);
        drop((feeds, sockets));
        assert_eq!(web.get("/p/").status, 200);
        wait_for(|| {
            let now = Usage::of(&daemon);
            let is_back = counts(&daemon) == (0.0, 0.0)
                && now.processes == before.processes
                && now.threads <= before.threads + 2
                && now.descriptors <= before.descriptors + 4
                && now.memory <= before.memory + 12_000
                && proc::mapped_plugins(daemon.pid()) <= 1;
            is_back.then(|| println!("{before:?}\n{peak:?}\n{now:?}")).ok_or(format!("{before:?}, not {now:?}"))
        });
    }

    fn they_end_cleanly_after_their_grace_and_only_then_the_old_version_is_shut_down(mode) {
        let project = Project::with("p.rs", APP);
        let (daemon, web) = app::start(&project, mode, &["--stream-grace", "2s"]);
        let (events, lines) = (Feed::open(&web, "/p/ticks"), Feed::open(&web, "/p/lines"));
        let (mut socket, mut waiting) = (Socket::open(&web, "/p/ws"), ask(&web, "/p/wait/go"));
        await_notes(&web, "begun", 1);
        let (old, began) = (web.get("/p/version").text, Instant::now());
        daemon.reload("p");
        assert_ne!(web.get("/p/version").text, old);
        assert_eq!(socket.exchange("still here"), "still here".into());

        assert_contains(events.finish().unwrap().unwrap(), "data: ");
        assert!(began.elapsed() >= Duration::from_secs(2));
        assert_eq!(socket.close_code(), 1012);
        lines.finish().expect_err("a client must not take a part for the whole");
        // A request has its call-timeout, however short the grace.
        assert!(!daemon.log().contains("goodbye"));
        project.write("go", "");
        assert_eq!(status(&mut waiting), 200);
        daemon.await_log("goodbye");
        assert_eq!(counts(&daemon), (0.0, 0.0));
    }

    fn too_many_old_versions_a_removal_a_revoked_key_and_a_stop_end_them_early(mode) {
        let project = Project::with("p.rs", APP);
        let sign = |key| project.replug(&["sign", "plugins/p.rs", "--key", key]).ok();
        let trust = |keys| project.write("replug.toml", format!("trusted-key = {keys}"));
        for key in ["old", "new"] {
            project.replug(&["keygen", key]).ok();
        }
        sign("old");
        trust(r#"["old.pub", "new.pub"]"#);
        let flags = ["--config", "replug.toml", "--max-lingering", "6", "--stream-grace", "1h"];
        let (daemon, web) = app::start(&project, mode, &flags);
        let open = || (Feed::open(&web, "/p/ticks"), Socket::open(&web, "/p/ws"));
        let assert_ends = |(events, socket): (Feed, Socket)| {
            events.finish().unwrap();
            assert_eq!(socket.close_code(), 1012);
        };
        let open_and_reload = || (open(), daemon.reload("p")).0;
        let mut kept = Vec::from_iter((0..4).map(|_| open_and_reload()));
        assert_ends(kept.remove(0));
        daemon.await_log("ended before their grace, as 3 later versions");
        assert_eq!(kept[0].1.exchange("a"), "a".into());

        // A signature that is refused shows that the watcher has seen each change.
        project.save("p.rs.minisig", "nonsense");
        daemon.await_error("p", "skipped", "signature");
        sign("new");
        wait_until("the new signature", || daemon.plugin("p")["status"] == "ready");
        daemon.reload("p");
        let mut current = open();
        trust(r#"["new.pub"]"#);
        daemon.hang_up();
        kept.into_iter().for_each(assert_ends);
        assert_eq!(current.1.exchange("a"), "a".into());

        // Here the version that serves loses its key, and goes on until the next is built.
        project.write("staged/p.rs", APP.replace("#[init]", "#[init] #[inline]"));
        project.replug(&["sign", "staged/p.rs", "--key", "old"]).ok();
        project.shell("cp staged/* plugins/");
        daemon.await_error("p", "skipped", "not trusted");
        trust(r#"["old.pub"]"#);
        daemon.hang_up();
        assert_ends(current);

        wait_until("the new version", || web.get("/p/version").status == 200);
        let current = open();
        project.delete("p.rs");
        assert_ends(current);
        project.shell("cp staged/p.rs plugins/");
        wait_until("it to be back", || web.get("/p/version").status == 200);
        let (old, current) = (open_and_reload(), open());
        std::thread::scope(|scope| {
            scope.spawn(|| [old, current].map(assert_ends));
            assert!(!daemon.stop().contains("cut off"));
        });
    }

    fn no_write_goes_into_a_state_that_has_been_handed_over(mode) {
        let project = Project::with("p.rs", APP);
        let (daemon, web) = app::start(&project, mode, &[]);
        let (mut late, mut socket) = (ask(&web, "/p/hit-after/go"), Socket::open(&web, "/p/ws"));
        await_notes(&web, "begun", 1);
        assert_eq!(socket.exchange("hit"), "1".into());
        let (ticks, mut apart) = (Feed::open(&web, "/p/hit-ticks"), Socket::open(&web, "/p/ws-apart"));
        daemon.reload("p");
        ticks.finish().expect_err("it is ended");
        daemon.await_log("GET /hit-ticks failed: it locked a #[state] that the next version has taken over");
        let hits = daemon.call("p", "hits", "").ok();
        project.write("go", "");
        let head = read_head(&mut late);
        assert_contains(&head, "HTTP/1.1 503");
        let id = &head.split_once("x-request-id: ").unwrap().1[..32];
        let log = daemon.cli(&["show", "p", "--log"]).ok();
        assert!(log.lines().any(|line| line.contains("GET /hit-after/go failed") && line.contains(id)), "{log}");
        socket.0.send("hit".into()).unwrap();
        assert_eq!(socket.close_code(), 1012);
        daemon.await_log("GET /ws failed: it locked a #[state]");
        apart.0.send("hit".into()).unwrap();
        assert_eq!(apart.close_code(), 1012);
        daemon.await_log("a task or a thread of this version is ended");
        // The old version's own count shows that none of them has written, and its hook gets by.
        daemon.await_log(&format!("goodbye after {hits} hits"));

        // Every write that is confirmed is kept, although the fence is closed each time.
        let is_done = AtomicBool::new(false);
        let write = || (0..).take_while(|_| !is_done.load(Ordering::Relaxed)).filter(|_| web.get("/p/hit").status == 200).count();
        let confirmed = std::thread::scope(|scope| {
            let writers = [(); 4].map(|()| scope.spawn(write));
            for _ in 0..8 {
                let _open = Socket::open(&web, "/p/ws");
                assert_eq!(daemon.reload("p")["status"], "ready");
            }
            is_done.store(true, Ordering::Relaxed);
            writers.map(|writer| writer.join().unwrap() as u64).iter().sum::<u64>()
        });
        assert_eq!(daemon.call("p", "hits", "").ok(), hits.as_u64().unwrap() + confirmed);
    }

    fn a_request_at_the_fence_goes_on_if_the_new_version_fails(mode) {
        let project = Project::with("p.rs", APP);
        let (daemon, web) = app::start(&project, mode, &[]);
        let mut late = ask(&web, "/p/hit-after/go");
        await_notes(&web, "begun", 1);
        project.write("fail-once", "");
        std::thread::scope(|scope| {
            scope.spawn(|| assert_contains(&daemon.reload("p")["error"], "told to fail"));
            daemon.await_log("holding the state");
            project.write("go", "");
            daemon.await_log("reaching");
            project.write("fail-now", "");
        });
        assert_eq!(status(&mut late), 200);
        assert_eq!(web.get("/p/hit").text, "2");
    }

    fn a_slow_command_keeps_its_write_and_holds_up_nothing_meanwhile(mode) {
        let project = Project::with("p.rs", APP);
        let (daemon, web) = app::start(&project, mode, &[]);
        std::thread::scope(|scope| {
            let slow = scope.spawn(|| daemon.call("p", "hit_later", r#""go""#).ok());
            daemon.await_log("waiting for go");
            let reload = scope.spawn(|| daemon.reload("p"));
            let began = Instant::now();
            while began.elapsed() < Duration::from_secs(3) {
                assert_eq!((web.get("/p/version").status, daemon.call("p", "hits", "").ok()), (200, 0.into()));
            }
            assert!(!reload.is_finished());
            project.write("go", "");
            assert_eq!(slow.join().unwrap(), "1");
            assert_eq!(reload.join().unwrap()["generation"], 2);
        });
        assert_eq!(web.get("/p/hit").text, "2");
    }

    fn an_exclusive_start_ends_them_first(mode) {
        let project = Project::with("p.rs", APP.replace("#[init]", "#[init(exclusive)]"));
        let (daemon, web) = app::start(&project, mode, &["--stream-grace", "1h"]);
        // The first time the new version fails, and the old one starts again.
        project.write("fail-once", "");
        project.write("fail-now", "");
        for (hits, outcome) in [("1", "failed"), ("2", "ready")] {
            let (mut events, mut socket) = (Feed::open(&web, "/p/ticks"), Socket::open(&web, "/p/ws"));
            let mut waiting = ask(&web, "/p/wait/never");
            await_notes(&web, "begun", 1);
            assert_eq!(socket.exchange("hit"), hits.into());
            assert!(events.line().unwrap().is_some());
            assert_eq!(daemon.reload("p")["status"], outcome);
            events.finish().unwrap();
            assert_eq!((socket.close_code(), status(&mut waiting)), (1012, 503));
        }
    }
}
