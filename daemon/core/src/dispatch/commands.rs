//! How a command reaches the generation that serves.
//!
//! A call is checked, enters the slot, and passes the host's interceptors. It runs on another thread,
//! so that the caller can give up at its deadline. Only a blocking call with no deadline stays on its
//! caller's thread, and an asynchronous call of an `async` command is a task in the plugin.

use super::generation::Generation;
use super::intercept::{self, Call};
use super::results::ResultBytes;
use super::slot::{Admitted, Slot};
use super::tasks;
use super::waiting::Waiter;
use crate::model::context::Context;
use crate::model::error::{CallError, ErrorCode};
use replug_sdk::abi::Op;
use scopeguard::ScopeGuard;
use std::sync::Arc;
use std::time::Instant;

/// Longer than any command's name, and short enough for every runner.
const MAX_COMMAND: usize = 1024;

/// Calls a command, and blocks until its result is in the empty `answer`.
#[inline]
pub(crate) fn call(
    slot: &Slot,
    context: Context,
    command: &str,
    json: &[u8],
    answer: &mut Vec<u8>,
) -> Result<(), CallError> {
    if context.deadline().is_none()
        && let Some(lease) = &*slot.gate().current()
    {
        check(slot, command, json)?;
        return run_here(&lease.generation, context, command, json, answer);
    }
    call_after_waiting(slot, context, command, json, answer)
}

#[cold]
fn call_after_waiting(
    slot: &Slot,
    context: Context,
    command: &str,
    json: &[u8],
    answer: &mut Vec<u8>,
) -> Result<(), CallError> {
    let can_interrupt = slot
        .gate()
        .serving()
        .is_some_and(|serving| serving.can_interrupt());
    if can_interrupt || context.deadline().is_some() {
        let call =
            call_on_another_thread(slot, context, Waiter::NestedCall, command, json.to_vec());
        *answer = pollster::block_on(call)?.into_vec();
        return Ok(());
    }
    check(slot, command, json)?;
    let lease = pollster::block_on(slot.lease(context, Waiter::NestedCall(Instant::now())));
    let lease = lease.or_else(|error| slot.resources().refuse(error))?;
    run_here(&lease.generation, context, command, json, answer)
}

/// Calls a command on another thread, so that it can be waited for and given up on.
pub(crate) async fn call_async(
    slot: &Slot,
    context: Context,
    command: &str,
    json: impl AsRef<[u8]> + Send + 'static,
) -> Result<ResultBytes, CallError> {
    call_on_another_thread(slot, context, Waiter::Call, command, json).await
}

async fn call_on_another_thread(
    slot: &Slot,
    context: Context,
    waiter: fn(Instant) -> Waiter,
    command: &str,
    json: impl AsRef<[u8]> + Send + 'static,
) -> Result<ResultBytes, CallError> {
    let began = Instant::now();
    check(slot, command, json.as_ref())?;
    let waiter = waiter(began);
    // A nested or blocking call holds its caller's thread anyway.
    let is_task = |generation: &Generation| {
        matches!(waiter, Waiter::Call(_)) && generation.runs_as_task(command)
    };
    let admitted = slot.enter_for(context, waiter, is_task).await?;
    let (generation, context) = (admitted.generation(), admitted.limit(context)?);
    if is_task(generation) {
        return call_as_task(admitted, context, began, command.to_owned(), json).await;
    }
    let (recorder, owned_command) = (generation.recorder().clone(), Arc::<str>::from(command));
    let (late_recorder, late_command) = (recorder.clone(), owned_command.clone());
    let count_late = move |outcome| {
        drop(
            late_recorder
                .command(&late_command)
                .record_timed(began, outcome),
        )
    };
    let outcome = if slot.resources().environment.interceptors.is_empty() {
        let mut call = generation.begin(Op::CALL, context, owned_command, json);
        admitted
            .run(move |generation| generation.finish(&mut call), count_late)
            .await
    } else {
        let work = move |generation: &Generation| {
            let bytes = run_intercepted(generation, context, &owned_command, json.as_ref())?;
            Ok(ResultBytes::new(bytes, None))
        };
        admitted.run(work, count_late).await
    };
    recorder.command(command).record_timed(began, outcome)
}

/// As any command, it runs on and is counted if its caller goes away.
async fn call_as_task(
    admitted: Admitted<'_>,
    context: Context,
    began: Instant,
    command: String,
    json: impl AsRef<[u8]> + Send + 'static,
) -> Result<ResultBytes, CallError> {
    let generation = admitted.generation().clone();
    let runtime = generation.resources().environment.runtime.clone();
    let (deadline, claim) = admitted.into_claim();
    let call = Box::pin(async move {
        let outcome = tasks::call(&generation, context, deadline, &command, json, claim).await;
        generation
            .recorder()
            .command(&command)
            .record_timed(began, outcome)
    });
    let mut call = scopeguard::guard(call, move |unfinished| drop(runtime.spawn(unfinished)));
    let outcome = call.as_mut().await;
    drop(ScopeGuard::into_inner(call));
    outcome
}

/// Every call of a command passes here first, wherever it comes from.
#[inline]
fn check(slot: &Slot, command: &str, json: &[u8]) -> Result<(), CallError> {
    let plugin = slot.resources();
    if command.len() > MAX_COMMAND {
        return plugin.refuse(CallError::new(
            ErrorCode::UnknownCommand,
            "no command has so long a name",
        ));
    }
    plugin
        .environment
        .limits
        .check_json(json, plugin.max_payload_size())
        .or_else(|error| plugin.refuse(error))
}

/// Runs a blocking call on this thread, and counts it.
#[inline(always)]
fn run_here(
    generation: &Generation,
    mut context: Context,
    command: &str,
    json: &[u8],
    answer: &mut Vec<u8>,
) -> Result<(), CallError> {
    if generation.can_interrupt() {
        context = context.limited_to(generation.bounds().timeout);
    }
    let recorder = generation.recorder().command(command);
    let outcome = if generation.resources().environment.interceptors.is_empty() {
        generation
            .call(Op::CALL, context, command, json, answer)
            .map(drop)
    } else {
        run_intercepted(generation, context, command, json).map(|bytes| *answer = bytes)
    };
    match outcome {
        Ok(()) => recorder.record(Ok(())),
        Err(error) => recorder.record(Err(error)),
    }
}

fn run_intercepted(
    generation: &Generation,
    context: Context,
    command: &str,
    json: &[u8],
) -> Result<Vec<u8>, CallError> {
    let plugin = generation.resources();
    let innermost = |json: &[u8]| {
        let mut answer = Vec::new();
        plugin
            .environment
            .limits
            .check_json(json, plugin.max_payload_size())?;
        generation.call(Op::CALL, context, command, json, &mut answer)?;
        Ok(answer)
    };
    let call = Call {
        plugin: &plugin.name,
        command,
        arguments: json,
        deadline: context.deadline(),
    };
    intercept::run(&plugin.environment.interceptors, call, &innermost)
}
