//! What goes into the machine, and what comes out of it.

use crate::control::policy::Rules;
use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::model::error::LoadError;
use crate::model::health::{SourceHealth, Vitals};
use crate::model::run_config::RunConfig;
use crate::model::state::StateTransfer;
use crate::storage::records::{Record, Sourced};
use crate::storage::transitions::Transition;
use replug_compiler::Reuse;
use replug_watcher::{Name, Report};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use tracing::Level;

/// The time of a step, by both clocks.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    /// Every wait goes by this one.
    pub instant: Instant,
    /// Milliseconds since 1970. This may jump either way.
    pub wall_ms: u64,
}

/// Names one attempt to bring one version to serve. Results with a withdrawn ticket are ignored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub number: u64,
    pub name: Name,
}

/// Something that has happened.
pub(crate) enum Input {
    /// The rules that are in force from now on. This is also the first input.
    Rules(Box<Rules>),
    /// From the source at `index`. One from an earlier `round` of watching is out of date.
    Report {
        round: u64,
        index: usize,
        report: Report,
    },
    /// The outcome of [`Effect::ReadLastGood`], unless that has failed again.
    LastGoodRead(Name, Option<Sourced>),
    /// The build has to compile, and a library of the same version is kept from an earlier run.
    StandInFound(Ticket),
    Built(Ticket, Box<Result<BuiltPlugin, LoadError>>),
    /// For each member of the team. Calls may be waiting, so whatever this step does not commit is abandoned.
    Started(Vec<Ticket>, Result<Vec<Readied>, StartFailure>),
    /// Those of the version that serves.
    Vitals(Name, Vitals),
    /// Start the newest source again, even if it is serving.
    Reload(Name, Reload),
    /// The machine's next deadline has come.
    Tick,
    Stop,
}

/// How somebody has asked for a plugin to be started again.
#[derive(Clone, Copy)]
pub(crate) struct Reload {
    pub transfer: StateTransfer,
    pub reuse: Reuse,
}

/// What a start has shown of a version.
pub(crate) struct Readied {
    /// An executable tells this only when it runs.
    pub provides: Vec<Name>,
    /// What to tell the operator of durable state that has been set aside.
    pub set_aside: Option<String>,
}

/// Why no member of a team has started.
pub(crate) struct StartFailure {
    /// The position of the one that failed first.
    pub member: usize,
    pub phase: StartPhase,
    pub error: LoadError,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StartPhase {
    /// None of its code has run in this process.
    Preparing,
    Loading,
    /// Its hooks, and taking over the state.
    Initialising,
}

/// Something to do. The driver carries effects out in order.
pub(crate) enum Effect {
    /// Ends any watch, and watches these folders of each source.
    Watch {
        round: u64,
        folders: Vec<String>,
    },
    /// Tries again to read a last good version that could not be read at the start.
    ReadLastGood(Name),
    Build(Box<BuildJob>),
    /// All of the team succeed, or none does. They are in the order of their names. When their hooks
    /// are done they `linger`, unless that would hold calls.
    Start {
        team: Vec<StartJob>,
        linger: Duration,
    },
    /// Withdraws the ticket, and ends its work.
    Cancel(Ticket),
    /// Makes the started version serve, and retires the one before. With `keeps_state`, a copy of
    /// the durable state is kept for going back.
    Commit {
        ticket: Ticket,
        keeps_state: bool,
    },
    /// Begins or ends the gathering of evidence on what serves.
    SetOnTrial(Name, bool),
    /// Stops serving the plugin.
    Retire(Name),
    /// Is stored in the background, after the transitions before it.
    Store(Transition),
    /// Is on disk before the next effect.
    WriteNow(Name, Record),
    /// Keeps the library of the last good version, which is this one.
    KeepLibrary(Name, Box<BuiltPlugin>),
    Announce(Name, Change),
    SourcesChanged(Vec<SourceHealth>),
    /// The first scan has found these plugins.
    FirstScanBegun(BTreeSet<Name>),
    /// The `nth` of them serves or has failed.
    Tried {
        name: Name,
        nth: usize,
        total: usize,
        is_required: bool,
    },
    /// They all do or have.
    FirstScanDone,
    Log(Level, String),
}

pub(crate) struct BuildJob {
    pub ticket: Ticket,
    pub sourced: Sourced,
    pub run_config: RunConfig,
    pub reuse: Reuse,
    pub kept: KeptLibrary,
}

/// What to do if the cache lacks the version, and its library is kept from an earlier run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeptLibrary {
    Ignore,
    /// Say so with [`Input::StandInFound`], and compile.
    Report,
    Use,
    /// Use it only if compiling fails.
    LastResort,
}

pub(crate) struct StartJob {
    pub ticket: Ticket,
    pub built: BuiltPlugin,
    pub run_config: RunConfig,
    pub transfer: StateTransfer,
    /// For a version that may end the process: how many runs in a row have ended while it started.
    /// If any has, it is tried in a worker first, and starts apart from others that are suspected.
    pub ended_runs: Option<u32>,
}

/// What subscribers are told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Building,
    Add,
    Update,
    Remove,
    Failed,
    Skipped,
    /// It changed in a way that none of the others describes.
    Status,
}

/// The step that is being made: its time, and its effects so far.
pub(super) struct Step {
    pub now: Now,
    pub effects: Vec<Effect>,
    last_ticket: u64,
}

impl Step {
    pub fn new(now: Now) -> Self {
        Self {
            now,
            effects: Vec::new(),
            last_ticket: 0,
        }
    }

    pub fn push(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn log(&mut self, level: Level, line: String) {
        self.push(Effect::Log(level, line));
    }

    pub fn new_ticket(&mut self, name: &Name) -> Ticket {
        self.last_ticket += 1;
        Ticket {
            number: self.last_ticket,
            name: name.clone(),
        }
    }

    pub fn is_due(&self, deadline: Option<Instant>) -> bool {
        deadline.is_some_and(|deadline| deadline <= self.now.instant)
    }
}
