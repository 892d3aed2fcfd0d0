//! The plugin's side of the ABI: the exported table, and what each request does.

use crate::abi::{self, Op, Reply, Request, Status};
use crate::arguments::Arguments;
use crate::describe::describe;
use crate::item::{Function, Kind, functions, states};
use crate::outcome::Failure;
use crate::output::Output;
use crate::{connection, logger, panics, reclaim, runtime, state};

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
    let mut output = Output::new();
    let served = connection::with_context(request.context, || {
        panics::catch_panic(|| serve(request, &mut output))
    });
    match served.map_err(Failure::into_parts) {
        Ok(()) => {
            reply.write(output.bytes());
            Status::OK
        }
        Err((status, mut message)) => {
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
            let subscriber = number.and_then(|number| functions(Kind::Subscriber).nth(number));
            let subscriber =
                subscriber.ok_or_else(|| Failure::new(Status::UNKNOWN, "no such subscriber"))?;
            run(subscriber, payload, output)
        }
        Op::SAVE => state::save(output),
        Op::RESTORE => state::restore(payload).inspect_err(|_| release()),
        Op::INIT => hook(Kind::Init, output).inspect_err(|_| release()),
        Op::SHUTDOWN => {
            let stopped = hook(Kind::Shutdown, output);
            release();
            stopped
        }
        _ => Err(Failure::new(Status::UNKNOWN, "no such operation")),
    }
}

fn hook(kind: Kind, output: &mut Output) -> Result<(), Failure> {
    panics::catch_panic(|| functions(kind).try_for_each(|hook| run(hook, b"", output)))
}

/// Frees what the SDK holds for a version that will not be called again.
fn release() {
    runtime::stop();
    for (_, state) in states() {
        state.clear();
    }
}

fn run(function: &'static Function, json: &[u8], output: &mut Output) -> Result<(), Failure> {
    (function.run)(&mut Arguments::new(function, json), output)
}
