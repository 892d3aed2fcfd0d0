//! A real daemon, beside a model of what it must serve, keep and report.

use super::plugins::{NAMES, Version};
use crate::lifecycle::durable::checkpoint;
use replug::Digest;
use replug_tests::*;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// What must be true of one plugin.
#[derive(Clone, Debug, Default)]
pub struct Model {
    /// `None` while it is deleted.
    pub source: Option<Version>,
    /// The number of the version that must serve.
    pub serving: Option<u8>,
    pub hits: u64,
    pub events: u64,
    pub total: u64,
}

pub struct World {
    pub project: Project,
    pub mode: &'static str,
    pub models: BTreeMap<&'static str, Model>,
    daemon: Option<(Daemon, EventLog)>,
}

/// What the load did to one plugin.
#[derive(Default)]
struct Load {
    hits: u64,
    events: u64,
}

impl World {
    pub fn new(mode: &'static str) -> Self {
        let project = Project::new();
        let plugins = NAMES.map(|name| json!({ "name": name, "required": name == "front" }));
        project.write("m.json", json!({ "plugins": plugins }).to_string());
        let mut world = Self {
            project,
            mode,
            models: NAMES.map(|name| (name, Model::default())).into(),
            daemon: None,
        };
        for name in NAMES {
            world.save(name, Version::Good(0));
        }
        world.start(|launcher| launcher);
        world
    }

    pub fn daemon(&self) -> &Daemon {
        &self.daemon.as_ref().unwrap().0
    }

    pub fn model(&mut self, name: &str) -> &mut Model {
        self.models.get_mut(name).unwrap()
    }

    pub fn save(&mut self, name: &str, version: Version) {
        self.project
            .save(&format!("{name}.rs"), version.source(name));
        let model = self.model(name);
        model.source = Some(version);
        if let Version::Good(number) = version {
            model.serving = Some(number);
        }
    }

    /// Starts the daemon. A plugin that served before must answer the very first call.
    pub fn start(&mut self, adjust: impl FnOnce(Launcher<'_>) -> Launcher<'_>) {
        let flags = [
            &[
                "plugins",
                "--data-dir",
                "data",
                "--manifest",
                "m.json",
                "--isolation",
                self.mode,
            ][..],
            &[
                "--call-timeout",
                "8s",
                "--hook-timeout",
                "5s",
                "--probation",
                "0",
                "--health-interval",
                "100ms",
            ],
        ];
        let mut launcher = self.project.launcher(&flags.concat());
        if rustix::process::geteuid().is_root() {
            // Nothing would be unreadable otherwise.
            let setpriv = self.project.shell("command -v setpriv");
            launcher =
                launcher.through(&[&setpriv, "--bounding-set=-dac_override,-dac_read_search"]);
        }
        let has_run = self.project.path("data").exists();
        let daemon = adjust(launcher).spawn();
        if has_run {
            daemon.call("front", "pid", "").ok();
        }
        let events = daemon.events();
        self.daemon = Some((daemon, events));
    }

    pub fn stop(&mut self) {
        self.daemon.take().unwrap().0.stop();
        for model in self.models.values_mut() {
            (model.hits, model.events) = (0, 0);
        }
    }

    pub fn kill(&mut self) {
        self.daemon = None;
    }

    /// The least that a crash may leave of the durable state.
    pub fn checkpoint(&self, name: &str) -> u64 {
        checkpoint(&self.project, &format!("data/state/{name}/TOTAL")).unwrap_or(0)
    }

    /// Takes the state after a crash into the model, if it is one that a crash may leave.
    pub fn crashed(&mut self, name: &str, checkpoint: u64) {
        let total = match self.models[name].serving {
            Some(_) => self.daemon().ask(name).ok()[3].as_u64().unwrap(),
            None => self.checkpoint(name),
        };
        let model = self.model(name);
        assert!(
            (checkpoint..=model.total).contains(&total),
            "{name} has {total}, from a checkpoint of {checkpoint}"
        );
        (model.hits, model.events, model.total) = (0, 0, total);
    }

    /// Does `step` under calls and events to all but the `spared` plugins. None of those may fail.
    pub fn under_load(&mut self, spared: &[&str], step: impl FnOnce(&mut Self)) {
        struct StopOnDrop<'a>(&'a AtomicBool);
        impl Drop for StopOnDrop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::SeqCst);
            }
        }
        let loaded = Vec::from_iter(
            NAMES
                .into_iter()
                .filter(|name| self.models[name].serving.is_some() && !spared.contains(name)),
        );
        let (http, is_over) = (self.daemon().http.clone(), AtomicBool::new(false));
        let is_relayed = loaded.contains(&"front");
        let load = |name: &str| {
            let mut load = Load::default();
            while load.hits == 0 || !is_over.load(Ordering::SeqCst) {
                if name == "back" && is_relayed && load.hits % 2 == 0 {
                    assert_eq!(http.call("front", "relay", r#"["hit"]"#).ok(), Value::Null);
                } else {
                    http.call(name, "hit", "").ok();
                }
                http.post(&format!("/v1/topics/tick.{name}?wait=false"), "")
                    .ok();
                (load.hits, load.events) = (load.hits + 1, load.events + 1);
                // Not a wait: it leaves the cores to the other tests, the more so in a long step.
                std::thread::sleep(Duration::from_millis((load.hits / 4).min(50)));
            }
            load
        };
        std::thread::scope(|scope| {
            let threads = Vec::from_iter(loaded.iter().map(|name| scope.spawn(|| load(name))));
            let stop = StopOnDrop(&is_over);
            step(self);
            drop(stop);
            for (name, thread) in loaded.iter().zip(threads) {
                let (load, model) = (thread.join().expect("a call failed"), self.model(name));
                model.hits += load.hits;
                model.total += load.hits;
                model.events += load.events;
            }
        });
    }

    /// Waits until the daemon has dealt with the plugin's newest source.
    pub fn await_outcome(&self, name: &str) {
        let model = &self.models[name];
        let digest = |version: Version| Digest::of(version.source(name)).to_string();
        let status = match model.source {
            Some(Version::Good(_)) => "ready",
            Some(_) => "failed",
            None => "skipped",
        };
        let serving = model.serving.map(|number| digest(Version::Good(number)));
        let expected = json!([
            status,
            model.source.map(digest),
            serving,
            model.serving.map(|_| "ok")
        ]);
        wait_for(|| {
            let info = self.daemon().plugin(name);
            let found = json!([
                info["status"],
                info["digest"],
                info["serving"],
                info["health"]
            ]);
            (found == expected)
                .then_some(())
                .ok_or_else(|| format!("{name} to be {expected}, not {found}: {}", info["error"]))
        });
    }

    /// Every plugin answers as the version that must serve, with all its state.
    pub fn check_answers(&self) {
        for (name, model) in &self.models {
            let Some(number) = model.serving else {
                self.daemon().ask(name).error(503, "unavailable");
                continue;
            };
            wait_for(|| {
                let found = self.daemon().ask(name).ok();
                let events = found[2].as_u64().unwrap();
                // Only events may still be on their way.
                assert!(events <= model.events, "{name} got an event twice");
                assert_eq!(
                    found,
                    json!([number, model.hits, events, model.total]),
                    "{name}: version, hits, events, total"
                );
                (events == model.events)
                    .then_some(())
                    .ok_or_else(|| format!("{name} to get {} events, not {events}", model.events))
            });
        }
    }

    /// All that is reported agrees with the model.
    pub fn check(&self) {
        // First, as a successful call is what ends `failing`.
        for name in NAMES
            .into_iter()
            .filter(|name| self.models[name].serving.is_some())
        {
            self.daemon().call(name, "pid", "").ok();
        }
        NAMES.into_iter().for_each(|name| self.await_outcome(name));
        self.check_answers();
        let (daemon, events) = self.daemon.as_ref().unwrap();
        daemon.await_outage(None);
        wait_until("it to be ready", || daemon.get("/readyz").status == 200);
        let serving = BTreeSet::from_iter(
            NAMES
                .into_iter()
                .filter(|name| self.models[name].serving.is_some()),
        );
        for name in NAMES {
            let metric = daemon.metric(&format!(r#"serving{{plugin="{name}"}}"#));
            assert_eq!(metric == 1.0, serving.contains(name));
        }
        wait_for(|| match believed(events) {
            believed if believed.iter().eq(&serving) => Ok(()),
            believed => Err(format!("events to tell of {serving:?}, not {believed:?}")),
        });
        let workers = if self.mode == "process" {
            serving.len()
        } else {
            0
        };
        wait_until("no process to be left over", || {
            proc::children(daemon.pid()).len() == workers
        });
    }
}

/// What a subscriber takes to be serving.
fn believed(events: &EventLog) -> BTreeSet<String> {
    let mut believed = BTreeSet::new();
    for event in events.all() {
        let name = |plugin: &Value| plugin["name"].as_str().unwrap().to_owned();
        match event["type"].as_str().unwrap() {
            "scan" => {
                let plugins = event["plugins"].as_array().unwrap().iter();
                believed = plugins
                    .filter(|plugin| !plugin["serving"].is_null())
                    .map(name)
                    .collect();
            }
            "add" => assert!(believed.insert(name(&event)), "added twice: {event}"),
            "update" => assert!(
                believed.contains(&name(&event)),
                "updated before it was added: {event}"
            ),
            "remove" => assert!(believed.remove(&name(&event)), "removed twice: {event}"),
            _ => {}
        }
    }
    believed
}
