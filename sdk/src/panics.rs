//! Stops a panic at the boundary and turns it into a message with its file and line.

use crate::abi::{Op, Status};
use crate::outcome::Failure;
use crate::state::fence::HandedOver;
use std::any::Any;
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};

thread_local! {
    /// Where this thread last panicked. It is `ManuallyDrop` because a thread-local destructor
    /// would keep the plugin loaded for as long as the thread lives.
    static LOCATION: Cell<ManuallyDrop<String>> = const { Cell::new(ManuallyDrop::new(String::new())) };
}

/// Replaces the standard hook, which would print to the host's terminal and, with backtraces on,
/// cache debug information that no unload gives back. The host makes the backtrace instead.
pub(crate) fn install() {
    std::panic::set_hook(Box::new(|panic| {
        HandedOver::forget();
        let location = panic.location().map(|location| format!(" at {location}"));
        let location = location.unwrap_or_default();
        log::error!("panicked{location}: {}", message(panic.payload()));
        // An older host refuses this, and the panic is then logged without a backtrace.
        let _ = crate::connection::request_host(Op::BACKTRACE, "", b"");
        if crate::connection::is_serving() {
            replace_location(location);
        }
    }));
}

/// Runs `serve`, and turns a panic in it into a failure.
pub(crate) fn catch_panic(serve: impl FnOnce() -> Result<(), Failure>) -> Result<(), Failure> {
    catch_unwind(AssertUnwindSafe(serve)).unwrap_or_else(|payload| {
        if payload.is::<HandedOver>() {
            return Err(HandedOver::failure());
        }
        let location = replace_location(String::new());
        let text = format!("panicked{location}: {}", message(&*payload));
        // The payload's destructor may panic as well.
        if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
            std::mem::forget(second);
        }
        Err(Failure::new(Status::PANIC, text))
    })
}

fn replace_location(location: String) -> String {
    ManuallyDrop::into_inner(LOCATION.replace(ManuallyDrop::new(location)))
}

fn message(payload: &(dyn Any + Send)) -> &str {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    let fixed = payload.downcast_ref::<&str>().copied();
    owned.or(fixed).unwrap_or("(no message)")
}
