//! Counts a plugin's calls, by generation and by command.
//!
//! Each call adds to exactly one counter, which keeps counting cheap. Totals are summed on reading.

use crate::model::error::{CallError, ErrorCode};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

/// Some calls, and how many of them failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallCounters {
    /// The calls that have ended.
    pub calls: u64,
    /// Those that ended in an error, whoever's mistake it was.
    pub errors: u64,
    /// Those of the errors that were the caller's mistake: wrong arguments, or an unknown command.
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

#[derive(Default)]
pub(crate) struct PluginRecorder {
    /// Calls that reached no generation.
    pub refused: CallRecorder,
    pub crashes: AtomicU64,
    pub missed_events: AtomicU64,
    generations: Mutex<Generations>,
}

#[derive(Default)]
struct Generations {
    /// Those that may still have calls running.
    live: Vec<Arc<GenerationRecorder>>,
    /// The sum of all the others.
    finished: CallCounters,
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
            serving: serving.map(GenerationRecorder::read),
        }
    }
}

#[derive(Default)]
pub(crate) struct GenerationRecorder {
    /// Until the generation serves, this is the number that it is expected to get.
    pub number: AtomicU64,
    pub crashes: AtomicU64,
    /// Events, and calls of commands that it lacks. Callers choose those names, so none is kept.
    pub other: CallRecorder,
    /// Events whose data did not fit a handler's type. They are among the mistakes of `other`.
    pub undecoded_events: AtomicU64,
    /// Known once the code is loaded.
    commands: OnceLock<Vec<(String, CallRecorder)>>,
}

impl GenerationRecorder {
    pub fn set_commands(&self, names: &[&str]) {
        self.commands.get_or_init(|| {
            names
                .iter()
                .map(|name| (name.to_string(), CallRecorder::default()))
                .collect()
        });
    }

    #[inline]
    pub fn command(&self, name: &str) -> &CallRecorder {
        let found = self.commands().iter().find(|(known, _)| known == name);
        found.map_or(&self.other, |(_, recorder)| recorder)
    }

    #[inline]
    fn commands(&self) -> &[(String, CallRecorder)] {
        self.commands.get().map_or(&[], Vec::as_slice)
    }

    /// How many of its calls and events have succeeded.
    pub fn successes(&self) -> u64 {
        let all = self.commands().iter().map(|(_, recorder)| recorder);
        all.chain([&self.other]).map(CallRecorder::successes).sum()
    }

    pub fn read(&self) -> GenerationCounters {
        let (mut total, mut commands) = (self.other.read(), BTreeMap::new());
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

#[derive(Default)]
pub(crate) struct CallRecorder {
    /// Threads add to different shards, so that they do not contend for one cache line.
    successes: [Shard; SHARDS],
    errors: AtomicU64,
    mistakes: AtomicU64,
}

#[derive(Default)]
#[repr(align(128))]
struct Shard(AtomicU64);

impl CallRecorder {
    /// Counts a call that has ended, and passes its outcome on.
    #[inline]
    pub fn record<T>(&self, outcome: Result<T, CallError>) -> Result<T, CallError> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS;
        }
        let counter = match &outcome {
            Ok(_) => &self.successes[SHARD.with(|shard| *shard)].0,
            Err(error)
                if matches!(
                    error.code,
                    ErrorCode::BadArguments | ErrorCode::UnknownCommand
                ) =>
            {
                &self.mistakes
            }
            Err(_) => &self.errors,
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

    fn read(&self) -> CallCounters {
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
