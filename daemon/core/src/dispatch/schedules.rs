//! Runs a plugin's scheduled functions, when its `runs` say that they are due.

use super::generation::Generation;
use super::resources::Resources;
use super::runs::{MAX_LATENESS_MS, Next};
use super::slot::Slot;
use super::waiting::Waiter;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use crate::model::request_id::RequestId;
use crate::model::schedule::{Run, Timetable};
use crate::model::time::now_ms;
use crate::telemetry::log::LogLevel;
use replug_sdk::abi::Op;
use replug_watcher::turns::{Due, Turn};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tokio::time::sleep;

/// Timers do not follow the wall clock, so a long wait looks at that this often.
const MAX_SLEEP_MS: u64 = 10_000;
/// Between tries to reach a worker that is being replaced.
const RETRY_DELAY: Duration = Duration::from_millis(50);

/// Starts each run when it is due, until this is dropped. Runs that have begun go on.
pub(super) async fn keep_time(slot: &Arc<Slot>, generation: &Generation) {
    let mut clocks = JoinSet::new();
    slot.runs().keep_only(generation.timetables());
    for timetable in generation.timetables() {
        clocks.spawn(follow(slot.clone(), timetable.clone()));
    }
    clocks.join_all().await;
}

async fn follow(slot: Arc<Slot>, timetable: Timetable) {
    loop {
        let now = now_ms();
        match slot.runs().next(&timetable, now) {
            Next::Wait(until) => {
                let wait = until.map_or(MAX_SLEEP_MS, |until| MAX_SLEEP_MS.min(until - now));
                sleep(Duration::from_millis(wait)).await;
            }
            Next::Run(due, running) => drop(tokio::spawn(take_turn(
                slot.clone(),
                timetable.clone(),
                due,
                running,
            ))),
            Next::StillRunning => {
                let message = format!(
                    "{} is skipped this time, as its last run has not ended",
                    timetable.name
                );
                slot.resources().write_log(LogLevel::Warn, None, &message);
            }
            Next::StillAsking(time) => {
                let cause = "Consul has not answered since the last run was due";
                let error = Some(not_run(slot.resources(), &timetable, cause));
                slot.runs().set_last(
                    &timetable.name,
                    Run {
                        time,
                        took_ms: None,
                        error,
                        node: None,
                    },
                );
            }
        }
    }
}

/// Runs what is due, unless it is for one node of a fleet and another has it.
async fn take_turn(slot: Arc<Slot>, timetable: Timetable, due: u64, running: Arc<()>) {
    let Ok(serving) = slot.serving() else { return };
    let (timeout, is_worker) = (serving.bounds().timeout, serving.can_interrupt());
    drop(serving);
    let (plugin, name) = (slot.resources(), &timetable.name);
    let tell = |took_ms, error, node| {
        slot.runs().set_last(
            name,
            Run {
                time: due,
                took_ms,
                error,
                node,
            },
        )
    };
    let mut turn = None;
    if let Some(turns) = plugin
        .environment
        .turns
        .as_ref()
        .filter(|_| timetable.is_fleet)
    {
        slot.runs().set_asking(name, true);
        let taken = turns
            .take(Due {
                plugin: plugin.name.clone(),
                job: name.clone(),
                time: due,
                timeout,
            })
            .await;
        slot.runs().set_asking(name, false);
        match taken {
            Ok(Turn::Ours(held)) => turn = Some(held),
            Ok(Turn::Theirs { node, doubt }) => {
                return tell(
                    None,
                    doubt.map(|doubt| not_run(plugin, &timetable, &doubt)),
                    Some(node),
                );
            }
            Ok(Turn::StillRunning) => {
                let message = format!(
                    "{name} is skipped this time, as a run on another node may not have ended"
                );
                return plugin.write_log(LogLevel::Info, None, &message);
            }
            Err(cause) => return tell(None, Some(not_run(plugin, &timetable, &cause)), None),
        }
    }
    tell(None, None, None);
    let (held, began, request_id) = (
        Arc::new((running, turn)),
        Instant::now(),
        RequestId::random(),
    );
    let error = run(&slot, &timetable, due, request_id, held.clone())
        .await
        .err();
    if let Some(error) = &error {
        plugin.write_log(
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
async fn run(
    slot: &Slot,
    timetable: &Timetable,
    due: u64,
    request_id: RequestId,
    held: Arc<impl Send + Sync + 'static>,
) -> Result<(), CallError> {
    let began = Instant::now();
    loop {
        let context = Context::root().with_request_id(request_id);
        let admitted = slot.enter(context, Waiter::Background).await?;
        let (generation, context) = (admitted.generation().clone(), admitted.limit(context)?);
        if !generation
            .timetables()
            .iter()
            .any(|own| own.name == timetable.name)
        {
            return Ok(());
        }
        let (name, mut held) = (timetable.name.clone(), Some(held.clone()));
        let work = move |generation: &Generation| {
            let _held = held.take();
            generation
                .call(Op::SCHEDULED, context, &name, b"", &mut Vec::new())
                .map(drop)
        };
        let outcome = admitted.run(work, drop).await;
        let too_late = timetable
            .next_after(due)
            .unwrap_or(u64::MAX)
            .min(due + MAX_LATENESS_MS);
        let is_in_time = (due.saturating_sub(MAX_LATENESS_MS)..too_late).contains(&now_ms());
        if !is_in_time || !outcome.as_ref().is_err_and(CallError::is_unseen) {
            return generation
                .recorder()
                .handler(&timetable.label)
                .record_timed(began, outcome);
        }
        sleep(RETRY_DELAY).await;
    }
}

/// Logs and counts a run that this node could not take, and gives the message. That says nothing
/// against a version.
fn not_run(plugin: &Resources, timetable: &Timetable, cause: &str) -> String {
    let name = &timetable.name;
    let message = format!(
        "{name} is not run on this node, which cannot tell whether another runs it: {cause}"
    );
    plugin.write_log(LogLevel::Warn, None, &message);
    plugin
        .recorder
        .series
        .named(&timetable.label)
        .add_error(ErrorCode::Unavailable);
    message
}
