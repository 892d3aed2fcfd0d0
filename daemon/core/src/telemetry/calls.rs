//! Counts a plugin's calls, by generation and by command.
//!
//! Each call adds to exactly one counter, which keeps counting cheap. Totals are summed on reading.

use super::series::{AllSeries, Series};
use crate::model::error::CallError;
use crate::model::info::Command;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

/// Some calls, and how many of them failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallCounters {
    /// The calls that have ended.
    pub calls: u64,
    /// Those that ended in an error, whoever's mistake it was.
    pub errors: u64,
    /// Those of the errors that were the caller's mistake: wrong arguments, an unknown command, or
    /// an error that the plugin blames on the caller.
    pub mistakes: u64,
}

/// What has happened to one plugin since the start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PluginCounters {
    /// Its calls and events, in all generations and while none served.
    pub total: CallCounters,
    /// Workers that died or hung.
    pub crashes: u64,
    /// Events that were dropped because it was too far behind.
    pub missed_events: u64,
    /// Its responses and sockets that are open, in all versions.
    pub streams: u64,
    /// The replaced versions that are kept for theirs.
    pub kept_versions: u64,
    /// The share of the version that serves.
    pub serving: Option<GenerationCounters>,
}

/// What has happened to one version of a plugin.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GenerationCounters {
    /// Its number, as in `PluginInfo::generation`.
    pub generation: u64,
    /// Its calls and events.
    pub total: CallCounters,
    /// The calls of each of its commands.
    pub commands: BTreeMap<String, CallCounters>,
    /// Its workers that died or hung.
    pub crashes: u64,
}

pub(crate) struct PluginRecorder {
    pub series: AllSeries,
    /// Calls that reached no generation.
    pub refused: CallRecorder,
    pub crashes: AtomicU64,
    pub missed_events: AtomicU64,
    pub streams: AtomicU64,
    generations: Mutex<Generations>,
}

#[derive(Default)]
struct Generations {
    /// Those that may still have calls running.
    live: Vec<Arc<GenerationRecorder>>,
    /// The sum of all the others.
    finished: CallCounters,
}

impl Default for PluginRecorder {
    fn default() -> Self {
        let series = AllSeries::default();
        Self {
            refused: CallRecorder::new(series.named("(refused)")),
            series,
            crashes: AtomicU64::new(0),
            missed_events: AtomicU64::new(0),
            streams: AtomicU64::new(0),
            generations: Mutex::default(),
        }
    }
}

impl PluginRecorder {
    /// Makes a generation's calls count towards the plugin's.
    pub fn add(&self, generation: Arc<GenerationRecorder>) {
        let Generations { live, finished } = &mut *self.generations.lock();
        for unloaded in live.extract_if(.., |old| Arc::get_mut(old).is_some()) {
            *finished += unloaded.read().total;
        }
        live.push(generation);
    }

    pub fn read(&self, serving: Option<&GenerationRecorder>) -> PluginCounters {
        let generations = self.generations.lock();
        let mut total = self.refused.read();
        total += generations.finished;
        for generation in &generations.live {
            total += generation.read().total;
        }
        PluginCounters {
            total,
            crashes: self.crashes.load(Relaxed),
            missed_events: self.missed_events.load(Relaxed),
            streams: self.streams.load(Relaxed),
            kept_versions: 0,
            serving: serving.map(GenerationRecorder::read),
        }
    }
}

pub(crate) struct GenerationRecorder {
    /// Until the generation serves, this is the number that it is expected to get.
    pub number: AtomicU64,
    pub crashes: AtomicU64,
    pub events: CallRecorder,
    /// Calls of commands that it lacks. Callers choose those names, so none is kept.
    unknown: CallRecorder,
    /// Known once the code is loaded.
    commands: OnceLock<Vec<(String, CallRecorder)>>,
    /// Its routes and schedules, likewise.
    handlers: OnceLock<Vec<(String, CallRecorder)>>,
}

impl GenerationRecorder {
    pub fn new(plugin: &PluginRecorder, number: u64) -> Self {
        Self {
            number: number.into(),
            crashes: AtomicU64::new(0),
            events: CallRecorder::new(plugin.series.named("(event)")),
            unknown: CallRecorder::new(plugin.series.named("(unknown)")),
            commands: OnceLock::new(),
            handlers: OnceLock::new(),
        }
    }

    pub fn set_names(&self, plugin: &PluginRecorder, commands: &[&str], handlers: &[&str]) {
        let recorder = |name: &&str| {
            (
                name.to_string(),
                CallRecorder::new(plugin.series.named(name)),
            )
        };
        self.commands
            .get_or_init(|| commands.iter().map(recorder).collect());
        self.handlers
            .get_or_init(|| handlers.iter().map(recorder).collect());
    }

    pub fn handler(&self, name: &str) -> &CallRecorder {
        let found = self
            .handlers
            .get()
            .into_iter()
            .flatten()
            .find(|(known, _)| known == name);
        found.map_or(&self.unknown, |(_, recorder)| recorder)
    }

    fn others(&self) -> impl Iterator<Item = &CallRecorder> {
        let handlers = self.handlers.get().into_iter().flatten();
        handlers
            .map(|(_, recorder)| recorder)
            .chain([&self.events, &self.unknown])
    }

    #[inline]
    pub fn command(&self, name: &str) -> &CallRecorder {
        let find = |name| self.commands().iter().find(|(known, _)| known == name);
        let found = find(name).or_else(|| find(Command::ANY));
        found.map_or(&self.unknown, |(_, recorder)| recorder)
    }

    #[inline]
    fn commands(&self) -> &[(String, CallRecorder)] {
        self.commands.get().map_or(&[], Vec::as_slice)
    }

    /// How many of its calls and events have succeeded.
    pub fn successes(&self) -> u64 {
        let all = self.commands().iter().map(|(_, recorder)| recorder);
        all.chain(self.others()).map(CallRecorder::successes).sum()
    }

    pub fn read(&self) -> GenerationCounters {
        let (mut total, mut commands) = (CallCounters::default(), BTreeMap::new());
        for recorder in self.others() {
            total += recorder.read();
        }
        for (name, recorder) in self.commands() {
            let counted = recorder.read();
            total += counted;
            commands.entry(name.clone()).or_insert(counted);
        }
        let (generation, crashes) = (self.number.load(Relaxed), self.crashes.load(Relaxed));
        GenerationCounters {
            generation,
            total,
            commands,
            crashes,
        }
    }
}

const SHARDS: usize = 8;

pub(crate) struct CallRecorder {
    series: Arc<Series>,
    /// Threads add to different shards, so that they do not contend for one cache line.
    successes: [Shard; SHARDS],
    errors: AtomicU64,
    mistakes: AtomicU64,
}

#[derive(Default)]
#[repr(align(128))]
struct Shard(AtomicU64);

impl CallRecorder {
    fn new(series: Arc<Series>) -> Self {
        Self {
            series,
            successes: Default::default(),
            errors: AtomicU64::new(0),
            mistakes: AtomicU64::new(0),
        }
    }

    /// As [`record`](Self::record), with the time since it `began`.
    pub fn record_timed<T>(
        &self,
        began: Instant,
        outcome: Result<T, CallError>,
    ) -> Result<T, CallError> {
        self.series.add_duration(began.elapsed());
        self.record(outcome)
    }

    /// Counts a call that has ended, and passes its outcome on.
    #[inline]
    pub fn record<T>(&self, outcome: Result<T, CallError>) -> Result<T, CallError> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS;
        }
        let counter = match &outcome {
            Ok(_) => &self.successes[SHARD.with(|shard| *shard)].0,
            Err(error) => {
                self.series.add_error(error.code);
                if error.code.is_mistake() {
                    &self.mistakes
                } else {
                    &self.errors
                }
            }
        };
        counter.fetch_add(1, Relaxed);
        outcome
    }

    fn successes(&self) -> u64 {
        self.successes
            .iter()
            .map(|shard| shard.0.load(Relaxed))
            .sum()
    }

    pub fn read(&self) -> CallCounters {
        let mistakes = self.mistakes.load(Relaxed);
        let errors = self.errors.load(Relaxed) + mistakes;
        CallCounters {
            calls: self.successes() + errors,
            errors,
            mistakes,
        }
    }
}

impl AddAssign for CallCounters {
    fn add_assign(&mut self, other: Self) {
        self.calls += other.calls;
        self.errors += other.errors;
        self.mistakes += other.mistakes;
    }
}
