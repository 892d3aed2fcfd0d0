//! The worker process: it loads one library and serves the daemon's requests until the daemon goes.

use super::batch;
use super::memory_cap::MemoryCap;
use super::task_socket::WorkerEnd;
use super::title::Title;
use super::wire::{self, Connections, Purpose, Received};
use crate::model::error::LoadError;
use crate::model::run_config::Isolation;
use crate::runner::interface::{self, STACK, Sink};
use crate::runner::native::debug::signals::{self, SignalStack};
use crate::runner::native::image::Image;
use crate::runner::native::library::{self, Library};
use crate::runner::{c_output, memory};
use replug_sdk::abi::{Op, Request, Status, tasks};
use rustix::net::RecvFlags;
use rustix::process::{Signal, kill_current_process_group};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

/// Whether starting this executable under a [`Title`] gives a worker.
pub(super) static IS_AVAILABLE: AtomicBool = AtomicBool::new(false);

/// Lets this program be its own plugin worker, which process isolation needs.
///
/// Call it first in `main`. In a worker it never returns; otherwise it returns at once.
pub fn run_worker_if_asked() {
    IS_AVAILABLE.store(true, Ordering::Relaxed);
    let own_name = std::env::args_os().next().unwrap_or_default();
    let Some(title) = own_name.to_str().and_then(Title::parse) else {
        return;
    };
    match run(title) {
        // Whatever the plugin is doing, and whatever it started, ends with the daemon.
        Err(error) if is_hang_up(&error) => drop(kill_current_process_group(Signal::KILL)),
        Err(error) => eprintln!("the worker cannot run: {error}"),
    }
    std::process::exit(1);
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
    )
}

fn run(title: Title) -> io::Result<std::convert::Infallible> {
    // The control socket arrives as stdin, where the plugin must not find it.
    let control = io::stdin().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    let daemon = Arc::new(Connections::new(control.into()));
    let next = || wire::receive_file(daemon.control(), RecvFlags::empty());
    let next_image = || {
        io::Result::Ok(Image::from(
            next()?.ok_or(io::ErrorKind::InvalidInput)?.file,
        ))
    };
    let dependencies = title.has_dependencies.then(next_image).transpose()?;
    let image = next_image()?;
    let options = library::Options {
        name: title.name,
        log_level: title.log_level,
        isolation: Isolation::Process,
    };
    memory::return_large_blocks();
    c_output::flush_c_output_by_line();

    signals::install()?;
    let asked = daemon.clone();
    let task_socket = &*Box::leak(Box::<WorkerEnd>::default());
    let ask = move |request: &Request<'_>, answer: &mut Vec<u8>| {
        if tasks::is_message(request.op) {
            task_socket.send(request);
            return Status::OK;
        }
        asked.ask(request, None, None, answer).unwrap_or_else(|_| {
            *answer = b"the daemon did not take the request: it is stopping or overloaded".into();
            Status::ERROR
        })
    };
    // A constructor may hang, so the library is loaded by the first request, not by this thread.
    let load = move || {
        if let Some(dependencies) = dependencies {
            library::load_dependencies(dependencies, &options.name)?;
        }
        let library = Library::open(Arc::new(image), options, Box::new(ask))?;
        signals::set_library_base(library.base());
        Ok::<_, LoadError>(library)
    };
    let library = &*Box::leak(Box::new(LazyLock::new(load)));
    let cap = &*Box::leak(Box::new(MemoryCap::new(title.max_memory)));
    let answer = move |request: &Request<'_>, answer: &mut dyn Sink| match &**library {
        // This makes whole copies of the state, which must not end the version that still serves.
        Ok(library) if request.op == Op::SAVE => cap.lifted(|| library.invoke(request, answer)),
        Ok(library) => library.invoke(request, answer),
        Err(reason) => {
            answer.write(reason.message.as_bytes());
            Status::ERROR
        }
    };
    loop {
        let Some(connection) = next()? else { continue };
        cap.add_thread();
        let thread = std::thread::Builder::new()
            .name("plugin".into())
            .stack_size(STACK);
        let spawned = thread.spawn(move || {
            let _signal_stack = SignalStack::install();
            // An error closes the connection, which fails that one request.
            let _ = serve_connection(connection, task_socket, answer);
            cap.remove_thread();
        });
        if spawned.is_err() {
            cap.remove_thread();
        }
    }
}

fn serve_connection(
    connection: Received,
    task_socket: &WorkerEnd,
    answer: impl Fn(&Request<'_>, &mut dyn Sink) -> Status,
) -> io::Result<()> {
    let answer = |request: &Request<'_>, reply: &mut dyn Sink| {
        signals::serving(request, || answer(request, reply))
    };
    let first_file = || {
        let received = wire::receive_file(&connection.file, RecvFlags::empty())?;
        io::Result::Ok(File::from(
            received.ok_or(io::ErrorKind::InvalidInput)?.file,
        ))
    };
    let mapped = match connection.purpose {
        None => None,
        Some(Purpose::Payload) => Some(interface::map(&first_file()?)?),
        Some(Purpose::Batches) => {
            let notifier = first_file()?;
            return batch::serve(connection.file, notifier, answer);
        }
        Some(Purpose::Tasks) => {
            let deliver = |message: &Request<'_>| {
                answer(message, &mut Vec::new());
            };
            return task_socket.serve(connection.file.into(), deliver);
        }
    };
    wire::serve(connection.file, usize::MAX, None, |request, reply| {
        let payload = mapped.as_deref().map_or(request.payload, Into::into);
        let request = Request {
            payload,
            ..*request
        };
        answer(&request, reply)
    });
    Ok(())
}
