//! What has come due of a plugin's scheduled functions, and what is running.
//!
//! This outlasts a generation. So a reload neither skips nor repeats a run, and one run cannot
//! overlap the next. It reads no clock to decide that.

use crate::model::schedule::{Run, Schedule, Timetable};
use crate::model::time::now_ms;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

/// A run that is later than this has been missed, as while the machine slept. A clock that is put
/// back by less is waited for, and one that is put back by more is followed.
pub(crate) const MAX_LATENESS_MS: u64 = 60_000;

/// By the function's name.
#[derive(Default)]
pub(crate) struct Runs(Mutex<BTreeMap<String, Job>>);

#[derive(Default)]
struct Job {
    /// The timetable that `handled` is a time of.
    when: String,
    /// Everything that was due up to this time has been run or passed over.
    handled: u64,
    /// The time that came due last. When the clock is put back, it does not come twice in a row.
    last_due: Option<u64>,
    running: Weak<()>,
    /// It is not running yet, but waits to hear whether it is this node's turn.
    is_asking: bool,
    last: Option<Run>,
}

pub(crate) enum Next {
    /// Nothing is due before this time, or with `None`, by this clock ever again.
    Wait(Option<u64>),
    /// The run for this time is to be made. It counts as running for as long as the `Arc` lives.
    Run(u64, Arc<()>),
    /// A time is passed over, as the last run has not ended.
    StillRunning,
    /// The same, as the last run is still asking for its turn.
    StillAsking(u64),
}

impl Runs {
    /// What is to be done at the time `now`, in milliseconds since 1970.
    pub fn next(&self, timetable: &Timetable, now: u64) -> Next {
        let mut jobs = self.0.lock();
        let job = jobs.entry(timetable.name.clone()).or_default();
        if job.when != timetable.when {
            (job.when, job.handled) = (timetable.when.clone(), job.handled.max(now));
        }
        if job.handled > now + MAX_LATENESS_MS {
            job.handled = now;
        }
        let mut due =
            match timetable.next_after(job.handled.max(now.saturating_sub(MAX_LATENESS_MS))) {
                Some(due) if due <= now => due,
                later => return Next::Wait(later),
            };
        // Of several that have come due, only the last is run.
        while let Some(next) = timetable.next_after(due).filter(|next| *next <= now) {
            due = next;
        }
        job.handled = due;
        if job.last_due.replace(due) == Some(due) {
            return Next::Wait(timetable.next_after(due));
        }
        if job.is_asking {
            return Next::StillAsking(due);
        }
        if job.running.strong_count() > 0 {
            return Next::StillRunning;
        }
        let running = Arc::new(());
        job.running = Arc::downgrade(&running);
        Next::Run(due, running)
    }

    /// Forgets the functions that a new generation lacks, once they have ended.
    pub fn keep_only(&self, timetables: &[Timetable]) {
        let is_declared = |name: &String| timetables.iter().any(|own| own.name == *name);
        self.0
            .lock()
            .retain(|name, job| is_declared(name) || job.running.strong_count() > 0);
    }

    pub(super) fn set_asking(&self, name: &str, is_asking: bool) {
        if let Some(job) = self.0.lock().get_mut(name) {
            job.is_asking = is_asking;
        }
    }

    pub(super) fn set_last(&self, name: &str, run: Run) {
        if let Some(job) = self.0.lock().get_mut(name) {
            job.last = Some(run);
        }
    }

    pub(super) fn describe(&self, timetables: &[Timetable]) -> Vec<Schedule> {
        let jobs = self.0.lock();
        let describe = |timetable: &Timetable| Schedule {
            name: timetable.name.clone(),
            when: timetable.when.clone(),
            fleet: timetable.is_fleet,
            last: jobs.get(&timetable.name).and_then(|job| job.last.clone()),
            next: timetable.next_after(now_ms()),
        };
        timetables.iter().map(describe).collect()
    }
}
