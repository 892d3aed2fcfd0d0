//! Stops a panic at the boundary and turns it into a message with its file and line.

use crate::abi::{Op, Status};
use crate::outcome::Failure;
use std::any::Any;
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};

thread_local! {
    /// Where this thread last panicked. Without a destructor, so it ties no thread to the plugin.
    static PLACE: Cell<ManuallyDrop<String>> = const { Cell::new(ManuallyDrop::new(String::new())) };
}

/// Replaces the standard hook, which would print to the host's terminal and, with backtraces on,
/// cache debug information that no unload gives back. The host makes the backtrace instead.
pub(crate) fn install() {
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(|place| format!(" at {place}"));
        let place = place.unwrap_or_default();
        log::error!("panicked{place}: {}", message(panic.payload()));
        // An older host refuses this, and the panic is then logged without a backtrace.
        let _ = crate::link::ask(Op::BACKTRACE, "", b"");
        if crate::link::is_serving() {
            replace_place(place);
        }
    }));
}

pub(crate) fn contain(serve: impl FnOnce() -> Result<(), Failure>) -> Result<(), Failure> {
    catch_unwind(AssertUnwindSafe(serve)).unwrap_or_else(|payload| {
        let place = replace_place(String::new());
        let text = format!("panicked{place}: {}", message(&*payload));
        // The payload's destructor may panic as well.
        if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
            std::mem::forget(second);
        }
        Err(Failure::new(Status::PANIC, text))
    })
}

fn replace_place(place: String) -> String {
    ManuallyDrop::into_inner(PLACE.replace(ManuallyDrop::new(place)))
}

fn message(payload: &(dyn Any + Send)) -> &str {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    let fixed = payload.downcast_ref::<&str>().copied();
    owned.or(fixed).unwrap_or("(no message)")
}
