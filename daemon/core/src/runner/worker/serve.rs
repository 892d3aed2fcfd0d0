//! The worker process: it loads one library and serves the daemon's requests until the daemon goes.

use super::wire::{self, Connections};
use crate::model::error::LoadError;
use crate::runner::interface::STACK;
use crate::runner::native::debug::signals::{self, SIGNAL_STACK, SignalStack};
use crate::runner::native::image::Image;
use crate::runner::native::library::{self, Library};
use replug_sdk::abi::{Request, Status};
use replug_watcher::Name;
use rustix::net::RecvFlags;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, kill_current_process_group, setrlimit};
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

/// The first argument of a worker. The plugin's name, the log level and any memory cap follow.
pub(super) const ARGUMENT: &str = "--replug-worker";

/// Whether starting this executable with [`ARGUMENT`] gives a worker.
pub(super) static IS_AVAILABLE: AtomicBool = AtomicBool::new(false);

/// Lets this program be its own plugin worker, which process isolation needs.
///
/// Call it first in `main`. In a worker it never returns; otherwise it returns at once.
pub fn run_worker_if_asked() {
    IS_AVAILABLE.store(true, Ordering::Relaxed);
    let mut arguments = std::env::args_os().skip(1);
    if arguments.next().is_none_or(|first| first != ARGUMENT) {
        return;
    }
    let mut next = || arguments.next()?.into_string().ok();
    let mut start = || {
        let options = library::Options {
            name: next()?.parse::<Name>().ok()?,
            log_level: next()?.parse().ok()?,
            reclaim: false,
        };
        Some(run(options, next().and_then(|bytes| bytes.parse().ok())))
    };
    let ended = start().unwrap_or(Err(io::ErrorKind::InvalidInput.into()));
    match ended {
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

fn run(options: library::Options, max_memory: Option<u64>) -> io::Result<std::convert::Infallible> {
    // The control socket arrives as stdin, where the plugin must not find it.
    let control = io::stdin().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    let daemon = Arc::new(Connections::new(control.into()));
    let next = || wire::receive_file(daemon.control(), RecvFlags::empty());
    let image = Image::from(next()?.ok_or(io::ErrorKind::InvalidInput)?);

    signals::install()?;
    let asked = daemon.clone();
    let ask = move |request: &Request<'_>, answer: &mut Vec<u8>| {
        asked.ask(request, None, answer).unwrap_or_else(|_| {
            *answer = b"the daemon did not take the request: it is stopping or overloaded".into();
            Status::ERROR
        })
    };
    // A constructor may hang, so the library is loaded by the first request, not by this thread.
    let load = move || {
        let library = Library::open(image, options, Box::new(ask))?;
        signals::set_library_base(library.base());
        Ok::<_, LoadError>(library)
    };
    let library = &*Box::leak(Box::new(LazyLock::new(load)));
    let threads = Arc::new(());
    loop {
        let Some(connection) = next()? else { continue };
        let answer = move |request: &Request<'_>, answer: &mut Vec<u8>| match &**library {
            Ok(library) => library.invoke(request, answer),
            Err(reason) => {
                answer.extend(reason.message.bytes());
                Status::ERROR
            }
        };
        if let Some(bytes) = max_memory {
            // The kernel counts whole stacks as data, used or not, and these are not the plugin's.
            let stacks = Arc::strong_count(&threads) * (STACK + SIGNAL_STACK);
            let limit = Rlimit {
                current: Some(bytes.saturating_add(stacks as u64)),
                ..getrlimit(Resource::Data)
            };
            setrlimit(Resource::Data, limit)?;
        }
        let counted = threads.clone();
        let thread = std::thread::Builder::new()
            .name("plugin".into())
            .stack_size(STACK);
        // Without a thread the connection closes, which fails that one call.
        let _ = thread.spawn(move || {
            let _signal_stack = SignalStack::install();
            wire::serve(connection, usize::MAX, |request, reply| {
                signals::serving(request, || answer(request, reply))
            });
            drop(counted);
        });
    }
}
