//! The plugin's side of the ABI: the exported table, and what each request does.

use crate::abi::{self, Op, Reply, Request, Status};
use crate::arguments::Arguments;
use crate::describe::describe;
use crate::item::{self, Function, Item, Kind, durable_states, functions, states, subscribers};
use crate::outcome::Failure;
use crate::output::{HOST_TAKES_PARTS, Output};
use crate::state::fence;
use crate::web::router;
use crate::{connection, logger, panics, reclaim, runtime, state, tasks};
use std::sync::atomic::Ordering;

#[unsafe(export_name = "replug_plugin")]
static PLUGIN: abi::Plugin = abi::Plugin {
    version: abi::VERSION,
    attach,
    invoke,
};

extern "C" fn attach(host: &'static abi::Host) -> u32 {
    connection::attach(host);
    logger::install(host.log_level);
    panics::install();
    let mut flags = 0;
    if cfg!(panic = "unwind") {
        flags |= abi::UNWINDS;
    }
    if reclaim::is_complete() {
        flags |= abi::HOOKED;
    }
    flags
}

pub(crate) extern "C" fn invoke(request: &Request<'_>, reply: &mut Reply<'_>) -> Status {
    let mut send = |part: &[u8]| reply.write(part);
    let mut output = Output::new(&mut send);
    let mut serve = || {
        connection::with_context(request.context, || {
            panics::catch_panic(|| serve(request, &mut output))
        })
    };
    let served = match request.op {
        Op::CALL | Op::EVENT | Op::WEB | Op::SCHEDULED => serve(),
        Op::BEGIN_CALL
        | Op::BEGIN_WEB
        | Op::BEGIN_FENCE
        | Op::START
        | Op::CANCEL
        | Op::CUT
        | Op::DATA
        | Op::CREDIT => {
            tasks::receive(request);
            return Status::OK;
        }
        _ => fence::as_hook(serve),
    };
    match served.map_err(Failure::into_parts) {
        Ok(()) => {
            output.finish();
            Status::OK
        }
        Err((mut status, mut message)) => {
            if output.has_sent_a_part() {
                status = Status::INTERRUPTED;
            }
            logger::explain_second_logger(&mut message);
            reply.write(message.as_bytes());
            status
        }
    }
}

fn serve(request: &Request<'_>, output: &mut Output) -> Result<(), Failure> {
    let (name, payload) = (request.name.get(), request.payload.get());
    match request.op {
        Op::CALL => {
            let command = functions(Kind::Command).find(|f| f.name.as_bytes() == name);
            let command =
                command.ok_or_else(|| Failure::new(Status::UNKNOWN, "no such command"))?;
            run(command, payload, output)
        }
        Op::DESCRIBE => describe(output),
        Op::EVENT => {
            let number = str::from_utf8(name)
                .ok()
                .and_then(|number| number.parse().ok());
            let subscriber = number.and_then(|number: usize| subscribers().get(number).copied());
            let subscriber =
                subscriber.ok_or_else(|| Failure::new(Status::UNKNOWN, "no such subscriber"))?;
            run(subscriber, payload, output)
        }
        Op::WEB if name.is_empty() => router::serve(payload, output),
        Op::WEB => {
            let answer = item::all().iter().find_map(|item| match item {
                Item::Route(route, answer) if route.as_bytes() == name => Some(answer),
                _ => None,
            });
            answer.ok_or_else(|| Failure::new(Status::UNKNOWN, "no such route"))?(payload, output)
        }
        Op::SCHEDULED => {
            let job = functions(Kind::Scheduled).find(|f| f.name.as_bytes() == name);
            let job = job.ok_or_else(|| Failure::new(Status::UNKNOWN, "no such schedule"))?;
            run(job, b"", output)
        }
        Op::SAVE => state::save(output),
        Op::RESTORE => state::restore(payload).inspect_err(|_| release()),
        Op::SAVE_ONE => state::save_one(name, output),
        Op::RESTORE_ONE => state::restore_one(name, payload),
        Op::TOUCHED => state::touched(name, output),
        Op::INIT => init(name, output).inspect_err(|_| release()),
        Op::HEALTH => hook(Kind::Health, output),
        Op::SHUTDOWN => {
            fence::remove();
            let stopped = hook(Kind::Shutdown, output);
            if name != abi::KEEP_STATE.as_bytes() {
                release();
            }
            stopped
        }
        Op::RELEASE => {
            release();
            Ok(())
        }
        _ => Err(Failure::new(Status::UNKNOWN, "no such operation")),
    }
}

fn init(name: &[u8], output: &mut Output) -> Result<(), Failure> {
    let is_first_release = name.is_empty();
    if is_first_release && durable_states().next().is_some() {
        let message = "this replug is too old for #[state(durable)]: upgrade it";
        return Err(Failure::new(Status::ERROR, message));
    }
    HOST_TAKES_PARTS.store(!is_first_release, Ordering::Relaxed);
    if name == abi::STATE_ON_DEMAND.as_bytes() {
        state::expect_hand_over();
    }
    hook(Kind::Init, output)?;
    // `#[init]` has succeeded, and may hold what only `#[shutdown]` gives up.
    panics::catch_panic(start_router).map_err(|failure| {
        drop(hook(Kind::Shutdown, output));
        let (status, message) = failure.into_parts();
        Failure::new(status, format!("in #[router]: {message}"))
    })
}

fn start_router() -> Result<(), Failure> {
    for item in item::all() {
        if let Item::Router(router) = item {
            router::set(Some((router.start)()?));
        }
    }
    Ok(())
}

fn hook(kind: Kind, output: &mut Output) -> Result<(), Failure> {
    panics::catch_panic(|| functions(kind).try_for_each(|hook| run(hook, b"", output)))
}

/// Frees what the SDK holds for a version that will not be called again.
fn release() {
    router::set(None);
    runtime::stop();
    tasks::clear();
    for (_, state) in states() {
        state.clear();
    }
}

fn run(function: &'static Function, json: &[u8], output: &mut Output) -> Result<(), Failure> {
    (function.run)(&mut Arguments::new(function, json), output)
}
