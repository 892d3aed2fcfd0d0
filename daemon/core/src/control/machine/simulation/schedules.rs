//! Follows one plugin's timetables as `dispatch` does, by a clock that may jump.

use super::ensure;
use crate::dispatch::runs::{MAX_LATENESS_MS, Next, Runs};
use crate::model::schedule::{Declared, Timetable};
use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

pub const PERIOD_MS: u64 = 20_000;

static TIMETABLES: LazyLock<Vec<Timetable>> = LazyLock::new(|| {
    let declare = |name: &str, kind: &str, when: &str| Declared {
        name: name.into(),
        kind: kind.into(),
        when: when.into(),
        zone: String::new(),
        fleet: false,
    };
    let declared = [
        declare("often", "every", "20s"),
        declare("past", "cron", "0 0 0 1 1 * 2020"),
    ];
    Timetable::parse_all(&declared).expect("a date that has passed stops no plugin")
});

#[derive(Default)]
pub struct Schedules {
    runs: Runs,
    running: Option<Arc<()>>,
    /// The times that have been run since the clock was last put back by much.
    made: BTreeSet<u64>,
    latest_time: u64,
    pub count: u64,
}

impl Schedules {
    pub fn end_run(&mut self) {
        self.running = None;
    }

    /// As at a reload.
    pub fn reload(&self) {
        self.runs.keep_only(&TIMETABLES);
    }

    /// Makes the runs that are due at the time `now`.
    pub fn look(&mut self, now: u64) {
        if now + MAX_LATENESS_MS < self.latest_time {
            (self.made, self.latest_time) = (BTreeSet::new(), now);
        }
        self.latest_time = self.latest_time.max(now);
        for _ in 0..2 {
            match self.runs.next(&TIMETABLES[0], now) {
                Next::Wait(until) => {
                    ensure!(until > Some(now), "a schedule waits for the past");
                    return;
                }
                Next::Run(due, running) => {
                    ensure!(
                        due <= now && now - due < PERIOD_MS,
                        "a run is early, or not the latest that is due"
                    );
                    ensure!(self.made.insert(due), "a time is run twice");
                    ensure!(self.running.replace(running).is_none(), "two runs overlap");
                    self.count += 1;
                }
                Next::StillRunning | Next::StillAsking(_) => {}
            }
        }
        ensure!(false, "a schedule never rests");
    }
}
