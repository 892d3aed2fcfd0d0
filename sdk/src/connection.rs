//! The plugin's connection to its host.

use crate::abi::{Host, Op, Reply, Request, Status};
use std::cell::Cell;
use std::sync::atomic::{AtomicPtr, Ordering};

static HOST: AtomicPtr<Host> = AtomicPtr::new(std::ptr::null_mut());

thread_local! {
    /// The context of the request that this thread is serving.
    static CONTEXT: Cell<Option<u64>> = const { Cell::new(None) };
}

pub(crate) fn attach(host: &'static Host) {
    HOST.store(std::ptr::from_ref(host).cast_mut(), Ordering::Release);
}

#[inline]
pub(crate) fn detach() {
    HOST.store(std::ptr::null_mut(), Ordering::Release);
}

/// The host. There is none before `attach`, or in a unit test without a `TestHost`.
pub(crate) fn host() -> Option<&'static Host> {
    // SAFETY: the pointer is null or came from a `&'static Host`, and is never written through.
    unsafe { HOST.load(Ordering::Acquire).as_ref() }
}

/// Runs `serve`, which must not unwind, as part of the request with this context.
pub(crate) fn with_context<T>(context: u64, serve: impl FnOnce() -> T) -> T {
    CONTEXT.with(|current| {
        let outer = current.replace(Some(context));
        let result = serve();
        current.set(outer);
        result
    })
}

pub(crate) fn is_serving() -> bool {
    CONTEXT.get().is_some()
}

/// Sends a request to the host, and waits for its reply.
pub(crate) fn request_host(op: Op, name: &str, payload: &[u8]) -> crate::Result<Vec<u8>> {
    let host = host().ok_or(
        "there is no host: this code is not running as a replug plugin; in a unit test, make a \
         `replug_sdk::testing::TestHost` first and keep it in a variable",
    )?;
    let request = Request {
        context: CONTEXT.get().unwrap_or(0),
        ..Request::new(op, name, payload)
    };
    let mut answer = Vec::new();
    let mut status = Status::ERROR;
    let mut ask = || status = invoke(host, &request, &mut answer);
    // These two wait for other plugins, which may call this one in turn.
    if matches!(op, Op::HOST_CALL | Op::COLLECT) {
        crate::runtime::blocking(&mut ask);
    } else {
        ask();
    }
    match status {
        Status::OK => Ok(answer),
        _ => Err(String::from_utf8_lossy(&answer).into()),
    }
}

/// Sends the host a message about the task with this context.
pub(crate) fn tell_host(op: Op, context: u64, name: &[u8], payload: &[u8]) {
    let message = Request {
        op,
        context,
        name: name.into(),
        payload: payload.into(),
    };
    if let Some(host) = host() {
        invoke(host, &message, &mut Vec::new());
    }
}

fn invoke(host: &Host, request: &Request<'_>, answer: &mut Vec<u8>) -> Status {
    // SAFETY: `invoke` is called with the `data` that the host paired it with.
    unsafe { (host.invoke)(host.data, request, &mut Reply::into(answer)) }
}
