//! Holds a plugin's axum application, without the SDK depending on axum. `#[router]` expands to this.

use super::serve::Received;
use crate::abi::Status;
use crate::outcome::Failure;
use crate::output::Output;
use std::fmt::Display;
use std::pin::pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError, RwLock};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

/// Answers one request.
pub type Application = Box<dyn Fn(&[u8], &mut Output) -> Result<(), Failure> + Send + Sync>;

static APPLICATION: RwLock<Option<Application>> = RwLock::new(None);

pub(crate) fn set(application: Option<Application>) {
    *APPLICATION.write().unwrap_or_else(PoisonError::into_inner) = application;
}

pub(crate) fn serve(payload: &[u8], output: &mut Output) -> Result<(), Failure> {
    match &*APPLICATION.read().unwrap_or_else(PoisonError::into_inner) {
        Some(application) => application(payload, output),
        None => Err(Failure::new(Status::UNKNOWN, "it has no router")),
    }
}

/// Makes an application of a function.
pub fn application(
    serve: impl Fn(Received<'_>, &mut Output) -> Result<(), Failure> + Send + Sync + 'static,
) -> Application {
    Box::new(move |payload, output| serve(Received::read(payload)?, output))
}

/// A failure with this cause.
pub fn web_failure(what: &str, cause: impl Display) -> Failure {
    Failure::new(Status::ERROR, format!("{what}: {cause}"))
}

#[derive(Default)]
struct Signal {
    is_woken: Mutex<bool>,
    woken: Condvar,
}

impl Wake for Signal {
    #[inline]
    fn wake(self: Arc<Self>) {
        *self.is_woken.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.woken.notify_one();
    }
}

/// Runs a request's future on this thread, which keeps it part of the host's call. It is dropped
/// after `timeout`, so that a handler or a stream that never ends does not pass for a hung plugin.
pub fn run_within<T>(timeout: Duration, future: impl Future<Output = T>) -> Result<T, Failure> {
    let (signal, began) = (Arc::<Signal>::default(), Instant::now());
    let (waker, mut future) = (Waker::from(signal.clone()), pin!(future));
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(value);
        }
        let Some(left) = timeout.checked_sub(began.elapsed()) else {
            let message = "the response was not complete in time: raise call-timeout, and send no endless stream";
            return Err(Failure::new(Status::TIMED_OUT, message));
        };
        let is_woken = signal
            .is_woken
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let waited = signal
            .woken
            .wait_timeout_while(is_woken, left, |is_woken| !*is_woken);
        *waited.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

/// Adds a router to the table. Only this names axum, so only its users need that.
#[doc(hidden)]
#[macro_export]
macro_rules! __router {
    ($module:ident $how:ident $function:ident) => {
        mod $module {
            pub(super) struct Caller;
        }
        impl $module::Caller {
            fn __replug_start() -> ::core::result::Result<$crate::__private::Application, $crate::__private::Failure> {
                let runtime = $crate::__runtime!();
                let entered = runtime.enter();
                let router: ::axum::Router = $crate::__try!($crate::__outcome!($crate::__finish!($how $function())));
                ::core::mem::drop(entered);
                // Otherwise axum would finish its handlers anew for each request.
                let router = router.with_state(());
                ::core::result::Result::Ok($crate::__private::application(move |received, output| {
                    let _entered = runtime.enter();
                    Self::__replug_call(router.clone(), received, output)
                }))
            }

            fn __replug_call(
                mut router: ::axum::Router,
                received: $crate::__private::Received<'_>,
                output: &mut $crate::__private::Output,
            ) -> ::core::result::Result<(), $crate::__private::Failure> {
                // The bound brings tower's `Service` with it, which the plugin need not depend on.
                fn call<R, S: ::axum::ServiceExt<R>>(service: &mut S, request: R) -> S::Future {
                    service.call(request)
                }
                let mut request = ::axum::http::Request::builder().method(received.method).uri(received.target);
                for (name, value) in received.headers {
                    request = request.header(name, value);
                }
                if let ::core::option::Option::Some(peer) = received.peer {
                    request = request.extension(peer);
                }
                let request = request.body(::axum::body::Body::from(received.body.to_vec()));
                let request = $crate::__try!(request.map_err(|cause| $crate::__private::web_failure("axum refuses the request", cause)));
                let answer = async {
                    let response = call(&mut router, request).await;
                    let (head, body) = response.unwrap_or_else(|never| match never {}).into_parts();
                    (head, ::axum::body::to_bytes(body, received.max_size).await)
                };
                let (head, body) = $crate::__try!($crate::__private::run_within(received.time_left, answer));
                let what = "the response's body failed, or is over max-payload-size";
                let body = $crate::__try!(body.map_err(|cause| $crate::__private::web_failure(what, cause)));
                let headers = head.headers.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()));
                $crate::__private::write_parts(head.status.as_u16(), head.headers.len(), headers, &body, output);
                ::core::result::Result::Ok(())
            }
        }
        const _: () = {
            $crate::__item!($crate::__private::Item::Router($module::Caller::__replug_start));
        };
    };
}
