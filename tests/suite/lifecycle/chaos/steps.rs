//! What can happen to a daemon, and what each such thing may cost.

use super::plugins::{NAMES, Version};
use super::world::World;
use crate::calls::deadlines::NoDescriptors;
use crate::lifecycle::health::await_health;
use fastrand::Rng;
use replug_tests::*;
use std::time::Duration;

type Name = &'static str;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Save(Name, Version),
    /// One save overtakes another.
    SaveTwice(Name, Version, Version),
    Reload(Name),
    DeleteSolo,
    /// So many calls in a row crash it.
    Crash(Name, u8),
    /// A call through `front` hangs in `back`.
    ProviderHangs,
    /// It crashes, and cannot start again for a while.
    DatabaseAway(Name),
    Sick(Name),
    /// The directory gets this mode for a while.
    Unreadable(&'static str),
    /// It is saved while the daemon can open no file.
    NoDescriptors(Name, Version),
    Restart(Trouble),
    Kill,
}

/// What a daemon finds when it starts.
#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    None,
    NoCacheOrToolchain,
    LateMount,
    /// For `solo`, which is last in the manifest.
    LateDatabase,
}

/// Steps in a random order. The slow ones come once in `rounds` of the others.
pub fn deck(rng: &mut Rng, mode: &str, rounds: usize) -> Vec<Step> {
    let mut names = rng.fork();
    let mut name = || names.choice(NAMES).unwrap();
    let mut numbers = rng.fork();
    let mut good = || Version::Good(numbers.u8(..3));
    let mut steps = vec![
        Step::ProviderHangs,
        Step::Save(name(), Version::InitHang),
        Step::Restart(Trouble::LateDatabase),
        Step::NoDescriptors(name(), good()),
        Step::Unreadable(["000", "644"][rng.usize(..2)]),
        Step::DeleteSolo,
    ];
    for _ in 0..rounds {
        let bad = [
            Version::CompileError,
            Version::InitError,
            Version::InitCrash,
            Version::Unhealthy,
            Version::Misfit,
        ];
        steps.extend(bad.map(|version| Step::Save(name(), version)));
        steps.extend([(); 7].map(|()| Step::Save(name(), good())));
        steps.extend(
            [
                Trouble::None,
                Trouble::NoCacheOrToolchain,
                Trouble::LateMount,
            ]
            .map(Step::Restart),
        );
        steps.extend([
            Step::SaveTwice(name(), good(), good()),
            Step::SaveTwice(name(), Version::Unhealthy, good()),
            Step::Reload(name()),
            Step::Reload(name()),
            Step::Crash(name(), 1),
            Step::Crash(name(), 8),
            Step::DatabaseAway(name()),
            Step::Sick(name()),
            Step::Kill,
        ]);
    }
    // In-process a crash is the daemon's own, and a call that hangs keeps its version's state for good.
    let needs_worker = |step: &Step| {
        matches!(
            step,
            Step::Crash(..)
                | Step::DatabaseAway(_)
                | Step::ProviderHangs
                | Step::Save(_, Version::InitCrash)
        )
    };
    steps.retain(|step| mode == "process" || !needs_worker(step));
    rng.shuffle(&mut steps);
    steps
}

impl World {
    pub fn take(&mut self, step: Step) {
        match step {
            Step::Save(name, version) => self.save_under_load(name, &[version]),
            Step::SaveTwice(name, first, second) => self.save_under_load(name, &[first, second]),
            Step::Reload(name) => self.under_load(&self.stopped_by_start(name), |world| {
                drop(world.daemon().reload(name))
            }),
            Step::DeleteSolo if self.models["solo"].source.is_some() => self.delete("solo"),
            Step::Crash(name, times) if self.serves(name) => self.crash(name, times),
            Step::ProviderHangs => self.provider_hangs(),
            Step::DatabaseAway(name) if self.serves(name) => self.database_away(name),
            Step::Sick(name) if self.serves(name) => self.sick(name),
            Step::Unreadable(mode) => self.unreadable(mode),
            Step::NoDescriptors(name, version) => {
                let exhausted = NoDescriptors::new(self.daemon().pid());
                self.save(name, version);
                // Not a wait: this is how long the fault lasts.
                std::thread::sleep(Duration::from_millis(300));
                drop(exhausted);
                self.await_outcome(name);
            }
            Step::Restart(trouble) => self.restart(trouble),
            Step::Kill => self.kill_and_start(),
            // Its plugin is deleted just now.
            Step::DeleteSolo | Step::Crash(..) | Step::DatabaseAway(_) | Step::Sick(_) => {
                self.save_under_load("solo", &[Version::Good(0)])
            }
        }
    }

    fn serves(&self, name: &str) -> bool {
        self.models[name].serving.is_some()
    }

    /// Calls to an exclusive plugin wait for the whole of a start, even one that hangs.
    fn stopped_by_start(&self, name: Name) -> Vec<Name> {
        Vec::from_iter(
            (name == "solo" && self.models[name].source == Some(Version::InitHang)).then_some(name),
        )
    }

    fn save_under_load(&mut self, name: Name, versions: &[Version]) {
        self.model(name).source = Some(versions[0]);
        self.under_load(&self.stopped_by_start(name), |world| {
            for version in versions {
                world.save(name, *version);
                // Not a wait: the next save is to come while this one is starting.
                std::thread::sleep(Duration::from_millis(8));
            }
            world.await_outcome(name);
        });
    }

    fn delete(&mut self, name: Name) {
        self.under_load(&[name], |world| {
            world.project.delete(&format!("{name}.rs"));
            let model = world.model(name);
            (model.source, model.serving, model.hits, model.events) = (None, None, 0, 0);
            world.await_outcome(name);
        });
    }

    fn crash(&mut self, name: Name, times: u8) {
        self.under_load(&[name], |world| {
            let checkpoint = world.checkpoint(name);
            for _ in 0..times {
                world.daemon().call(name, "die", "").error(500, "crash");
            }
            if times >= 3 {
                await_health(world.daemon(), name, "failing");
            }
            world.crashed(name, checkpoint);
        });
    }

    fn provider_hangs(&mut self) {
        self.under_load(&["back"], |world| {
            let (checkpoint, daemon) = (world.checkpoint("back"), world.daemon());
            let worker = daemon.call("back", "pid", "").ok().as_u64().unwrap() as u32;
            assert_contains(
                daemon.call("front", "relay", r#"["hang_with_lock"]"#).ok(),
                "no answer",
            );
            wait_until("the worker to be replaced", || !proc::is_alive(worker));
            world.crashed("back", checkpoint);
        });
    }

    fn database_away(&mut self, name: Name) {
        self.under_load(&[name], |world| {
            let (checkpoint, daemon) = (world.checkpoint(name), world.daemon());
            world.project.write(&format!("{name}.no-database"), "");
            daemon.call(name, "die", "").error(500, "crash");
            await_health(daemon, name, "down");
            assert_eq!(daemon.get("/readyz").status == 503, name == "front");
            assert_eq!(
                daemon.metric(&format!(r#"serving{{plugin="{name}"}}"#)),
                0.0
            );
            world.project.shell(&format!("rm {name}.no-database"));
            wait_until("it to answer", || daemon.ask(name).status == 200);
            world.crashed(name, checkpoint);
        });
    }

    fn sick(&mut self, name: Name) {
        self.under_load(&[], |world| {
            world.project.write(&format!("{name}.sick"), "");
            await_health(world.daemon(), name, "failing");
            assert_eq!(world.daemon().get("/readyz").status == 503, name == "front");
            world.project.shell(&format!("rm {name}.sick"));
        });
    }

    fn unreadable(&mut self, mode: &str) {
        self.under_load(&[], |world| {
            world.project.shell(&format!("chmod {mode} plugins"));
            wait_until("it to be noticed", || {
                let listed = world.daemon().get("/v1/plugins").text;
                listed.contains("Permission denied") || !listed.contains(r#""health":"ok""#)
            });
            world.project.shell("chmod 755 plugins");
            world.daemon().await_outage(None);
            NAMES.into_iter().for_each(|name| world.await_outcome(name));
        });
    }

    fn restart(&mut self, trouble: Trouble) {
        self.stop();
        match trouble {
            Trouble::NoCacheOrToolchain => {
                let empty = self.project.path("empty");
                self.start(|launcher| {
                    launcher
                        .env("REPLUG_CACHE_DIR", empty)
                        .env("PATH", "/nonexistent")
                });
                self.check_answers();
                self.stop();
                self.start(|launcher| launcher);
            }
            Trouble::LateMount if self.serves("solo") => {
                self.project.shell("mv plugins away; mkdir plugins");
                self.start(|launcher| launcher);
                self.check_answers();
                self.project.shell("mv -T away plugins");
            }
            Trouble::LateDatabase if self.serves("solo") => {
                self.project.write("solo.no-database", "");
                self.start(|launcher| launcher);
                self.daemon().ask("solo").error(503, "unavailable");
                self.project.shell("rm solo.no-database");
                wait_until("it to answer", || self.daemon().ask("solo").status == 200);
            }
            _ => self.start(|launcher| launcher),
        }
    }

    fn kill_and_start(&mut self) {
        // The last good version is stored in the background, just after it begins to serve.
        for (name, model) in &self.models {
            let stored = model
                .serving
                .map(|number| Version::Good(number).source(name));
            wait_until("the last good version to be stored", || {
                let found = self.project.read(&format!("data/last-good/{name}"));
                stored
                    .as_ref()
                    .map_or(found.is_empty(), |source| found.ends_with(source))
            });
        }
        let checkpoints = NAMES.map(|name| self.checkpoint(name));
        self.kill();
        self.start(|launcher| launcher);
        for (name, checkpoint) in NAMES.into_iter().zip(checkpoints) {
            self.crashed(name, checkpoint);
        }
    }
}
