//! Runs a plugin's scheduled functions.
//!
//! The generation that serves keeps the time, but what has come due and what is running is the
//! slot's. So a reload neither skips nor repeats a run, and one run cannot overlap the next.

use super::generation::Generation;
use super::slot::Slot;
use super::waiting::Waiter;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use crate::model::request_id::RequestId;
use crate::model::schedule::{Run, Schedule, Timetable};
use crate::model::time::now_ms;
use crate::telemetry::log::LogLevel;
use parking_lot::Mutex;
use replug_sdk::abi::Op;
use replug_watcher::turns::{Due, Turn};
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tokio::time::sleep;

/// A run that is later than this has been missed, as while the machine slept.
const MAX_LATENESS_MS: u64 = 60_000;
/// Timers do not follow the wall clock, so a long wait looks at that this often.
const MAX_SLEEP_MS: u64 = 10_000;
/// Between tries to reach a worker that is being replaced.
const RETRY_DELAY: Duration = Duration::from_millis(50);

/// By the function's name.
#[derive(Default)]
pub(super) struct Runs(Mutex<BTreeMap<String, ScheduleState>>);

struct ScheduleState {
    /// The timetable that `handled` is a time of.
    when: String,
    /// Everything that was due up to this time has been run or passed over.
    handled: u64,
    /// Alive for as long as a run's code may be running.
    running: Weak<()>,
    /// It is not running yet, but waits to hear whether it is this node's turn.
    is_asking: bool,
    last: Option<Run>,
}

impl Generation {
    pub fn schedules(&self) -> Vec<Schedule> {
        let jobs = self.slot().runs.0.lock();
        let describe = |timetable: &Timetable| Schedule {
            name: timetable.name.clone(),
            when: timetable.when.clone(),
            fleet: timetable.is_fleet,
            last: jobs.get(&timetable.name).and_then(|job| job.last.clone()),
            next: timetable.next_after(now_ms()),
        };
        self.timetables.iter().map(describe).collect()
    }

    /// Starts each run when it is due, until this is dropped. Runs that have begun go on.
    pub(super) async fn keep_time(&self) {
        let (slot, mut clocks) = (self.slot(), JoinSet::new());
        let is_declared = |name: &String| self.timetables.iter().any(|own| own.name == *name);
        slot.runs
            .0
            .lock()
            .retain(|name, job| is_declared(name) || job.running.strong_count() > 0);
        for timetable in &self.timetables {
            clocks.spawn(slot.clone().follow(timetable.clone()));
        }
        clocks.join_all().await;
    }
}

impl Slot {
    async fn follow(self: Arc<Self>, timetable: Timetable) {
        while let Some(wait) = self.start_if_due(&timetable) {
            sleep(Duration::from_millis(wait.min(MAX_SLEEP_MS))).await;
        }
    }

    /// Gives the milliseconds until it is to be asked again, or `None` if no time is left.
    fn start_if_due(self: &Arc<Self>, timetable: &Timetable) -> Option<u64> {
        let (mut jobs, now) = (self.runs.0.lock(), now_ms());
        let job = jobs
            .entry(timetable.name.clone())
            .or_insert_with(|| ScheduleState {
                when: timetable.when.clone(),
                handled: now,
                running: Weak::new(),
                is_asking: false,
                last: None,
            });
        if job.when != timetable.when {
            (job.when, job.handled) = (timetable.when.clone(), job.handled.max(now));
        }
        let mut due = timetable.next_after(job.handled.max(now.saturating_sub(MAX_LATENESS_MS)))?;
        if due > now {
            return Some(due - now);
        }
        // Of several that have come due, only the last is run.
        while let Some(next) = timetable.next_after(due).filter(|next| *next <= now) {
            due = next;
        }
        job.handled = due;
        if job.is_asking {
            job.last = Some(self.not_run(
                timetable,
                due,
                "Consul has not answered since the last run was due",
            ));
        } else if job.running.strong_count() > 0 {
            let message = format!(
                "{} is skipped this time, as its last run has not ended",
                timetable.name
            );
            self.write_log(LogLevel::Warn, None, &message);
        } else {
            let running = Arc::new(());
            job.running = Arc::downgrade(&running);
            tokio::spawn(self.clone().take_turn(timetable.clone(), due, running));
        }
        Some(0)
    }

    /// Runs what is due, unless it is for one node of a fleet and another has it.
    async fn take_turn(self: Arc<Self>, timetable: Timetable, due: u64, running: Arc<()>) {
        let Ok(serving) = self.serving() else { return };
        let (name, timeout, is_worker) = (
            &timetable.name,
            serving.bounds.timeout,
            serving.can_interrupt,
        );
        drop(serving);
        let tell = |took_ms, error, node| {
            if let Some(job) = self.runs.0.lock().get_mut(name) {
                job.last = Some(Run {
                    time: due,
                    took_ms,
                    error,
                    node,
                });
            }
        };
        let mut turn = None;
        if let Some(turns) = self
            .environment
            .turns
            .as_ref()
            .filter(|_| timetable.is_fleet)
        {
            let set_asking = |is_asking| {
                if let Some(job) = self.runs.0.lock().get_mut(name) {
                    job.is_asking = is_asking;
                }
            };
            set_asking(true);
            let (plugin, job) = (self.name.clone(), name.clone());
            let taken = turns
                .take(Due {
                    plugin,
                    job,
                    time: due,
                    timeout,
                })
                .await;
            set_asking(false);
            match taken {
                Ok(Turn::Ours(held)) => turn = Some(held),
                Ok(Turn::Theirs { node }) => return tell(None, None, Some(node)),
                Ok(Turn::StillRunning) => {
                    let message = format!(
                        "{name} is skipped this time, as a run on another node may not have ended"
                    );
                    return self.write_log(LogLevel::Info, None, &message);
                }
                Err(cause) => return tell(None, self.not_run(&timetable, due, &cause).error, None),
            }
        }
        tell(None, None, None);
        let (held, began, request_id) = (
            Arc::new((running, turn)),
            Instant::now(),
            RequestId::random(),
        );
        let outcome = self
            .run_scheduled(&timetable, due, request_id, held.clone())
            .await;
        let error = outcome.err();
        if let Some(error) = &error {
            self.write_log(
                LogLevel::Error,
                Some(request_id),
                &format!("the scheduled {name} failed: {error}"),
            );
        }
        let may_run_on = is_worker
            && error
                .as_ref()
                .is_some_and(|error| error.code == ErrorCode::Timeout);
        tell(
            Some(began.elapsed().as_millis() as u64),
            error.map(|error| error.message),
            None,
        );
        if may_run_on {
            // A hung worker is kept until its other calls have ended.
            sleep(timeout).await;
        }
        drop(held);
    }

    /// The code keeps `held` for as long as it runs, which in-process may be beyond its timeout.
    async fn run_scheduled(
        &self,
        timetable: &Timetable,
        due: u64,
        request_id: RequestId,
        held: Arc<impl Send + Sync + 'static>,
    ) -> Result<(), CallError> {
        let began = Instant::now();
        loop {
            let context = Context::root().with_request_id(request_id);
            let call_permit = self
                .acquire(context, Waiter::Event)
                .await
                .or_else(|error| self.refuse(error))?;
            let generation = call_permit.lease.generation.clone();
            if !generation
                .timetables
                .iter()
                .any(|own| own.name == timetable.name)
            {
                return Ok(());
            }
            let deadline = Waiter::Event.deadline(context, &generation);
            let (context, name, held) = (
                context.limited_to(deadline.time_left()),
                timetable.name.clone(),
                held.clone(),
            );
            let mut held = Some(held);
            let work = move |generation: &Generation| {
                let _held = held.take();
                generation
                    .call(Op::SCHEDULED, context, &name, b"", &mut Vec::new())
                    .map(drop)
            };
            let outcome = self.execute(call_permit, deadline, work, drop).await;
            let is_in_time = timetable
                .next_after(due)
                .unwrap_or(u64::MAX)
                .min(due + MAX_LATENESS_MS)
                > now_ms();
            if is_in_time && outcome.as_ref().is_err_and(CallError::is_unseen) {
                sleep(RETRY_DELAY).await;
                continue;
            }
            return generation
                .recorder()
                .handler(&timetable.label)
                .record_timed(began, outcome);
        }
    }

    /// Logs and counts a run that this node could not take. That says nothing against a version.
    fn not_run(&self, timetable: &Timetable, due: u64, cause: &str) -> Run {
        let message = format!(
            "{} is not run on this node, which cannot tell whether another runs it: {cause}",
            timetable.name
        );
        self.write_log(LogLevel::Warn, None, &message);
        self.recorder
            .series
            .named(&timetable.label)
            .add_error(ErrorCode::Unavailable);
        Run {
            time: due,
            took_ms: None,
            error: Some(message),
            node: None,
        }
    }
}
