//! Holds a plugin's axum application, without the SDK depending on axum. `#[router]` expands to this.

use crate::abi::Status;
use crate::outcome::Failure;
use crate::output::Output;
use crate::runtime::Spawn;
use crate::tasks::Work;
use crate::tasks::task::Task;
use std::fmt::Display;
use std::pin::pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError, RwLock};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

/// What `#[router]` registers.
pub struct Router {
    /// Runs the author's function.
    pub start: fn() -> Result<Application, Failure>,
    /// Whether the plugin's axum has the features for `axum::serve`.
    pub has_server: fn() -> bool,
}

type Serve = Box<dyn Fn(&[u8]) -> Result<Vec<u8>, Failure> + Send + Sync>;

/// A router that is ready for requests.
pub struct Application {
    /// Answers a request on this thread, whole. Hosts that know no tasks ask for that.
    pub serve: Serve,
    /// Makes the work of a task, from what follows the request's head and from the request.
    pub begin: Box<dyn Fn(Task, String, Vec<u8>) -> Work + Send + Sync>,
    /// Starts a task on the plugin's runtime.
    pub spawn: Spawn,
}

static APPLICATION: RwLock<Option<Arc<Application>>> = RwLock::new(None);

pub(crate) fn set(application: Option<Application>) {
    let mut held = APPLICATION.write().unwrap_or_else(PoisonError::into_inner);
    let old = std::mem::replace(&mut *held, application.map(Arc::new));
    // The author's destructors run without the lock, which the host's threads take.
    drop(held);
    drop(old);
}

fn application() -> Result<Arc<Application>, Failure> {
    let held = APPLICATION.read().unwrap_or_else(PoisonError::into_inner);
    held.clone()
        .ok_or_else(|| Failure::new(Status::UNKNOWN, "it has no router"))
}

pub(crate) fn serve(payload: &[u8], output: &mut Output) -> Result<(), Failure> {
    output.append(&(application()?.serve)(payload)?);
    Ok(())
}

pub(crate) fn begin(task: Task, rest: &[u8], payload: &[u8]) -> Result<(Work, Spawn), Failure> {
    let (application, rest) = (application()?, String::from_utf8_lossy(rest).into_owned());
    Ok((
        (application.begin)(task, rest, payload.to_vec()),
        application.spawn,
    ))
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

/// Stand-ins for the items that axum has only with some of its features. The generated code imports
/// these, and then all of axum's in an inner scope, where those that exist hide them.
#[allow(missing_docs, reason = "axum documents the real ones")]
pub mod absent {
    pub struct Absent;

    impl IntoFuture for Absent {
        type Output = ();
        type IntoFuture = std::future::Pending<()>;

        fn into_future(self) -> Self::IntoFuture {
            std::future::pending()
        }
    }

    #[derive(Clone)]
    pub struct ConnectInfo<T>(pub T);
    #[derive(Clone)]
    pub struct OriginalUri<T>(pub T);

    pub fn serve<L, S>(_listener: L, _service: S) -> Absent {
        Absent
    }

    pub mod serve {
        pub trait Listener {
            type Io;
            type Addr;
            fn accept(&mut self) -> impl Future<Output = (Self::Io, Self::Addr)> + Send;
            fn local_addr(&self) -> std::io::Result<Self::Addr>;
        }
    }
}

/// Adds a router to the table. Only this names axum, so only its users need that.
#[doc(hidden)]
#[macro_export]
macro_rules! __router {
    ($module:ident $how:ident $function:ident) => {
        mod $module {
            pub(super) struct Caller;
            $crate::__answer_with_axum!();
            $crate::__connect_with_axum!();
        }
        impl $module::Caller {
            fn __replug_start() -> ::core::result::Result<$crate::__private::Application, $crate::__private::Failure> {
                let runtime = $crate::__runtime!();
                let _entered = runtime.enter();
                let router: ::axum::Router = $crate::__try!($crate::__outcome!($crate::__finish!($how $function())));
                ::core::result::Result::Ok($module::application(router))
            }
        }
        const _: () = {
            $crate::__item!($crate::__private::Item::Router(&$crate::__private::Router {
                start: $module::Caller::__replug_start,
                has_server: $module::has_server,
            }));
        };
    };
}

/// The part of `__router!` that takes a request to the router, and its response back.
#[doc(hidden)]
#[macro_export]
macro_rules! __answer_with_axum {
    () => {
        use ::axum::body::{Body, HttpBody};
        use ::axum::http::{Request, Response, Uri, response::Parts};
        use ::std::future::poll_fn;
        use ::std::pin::Pin;
        use ::std::prelude::rust_2024::*;
        use ::std::task::{Context, Poll};
        use $crate::__private::absent::*;
        use $crate::__private::{Application, Failure, Received, Task, web_failure};

        pub(super) fn application(router: ::axum::Router) -> Application {
            // Otherwise axum would finish its handlers anew for each request.
            let router = router.with_state(());
            let same = router.clone();
            Application {
                serve: Box::new(move |payload| __replug_call(router.clone(), payload)),
                begin: Box::new(move |task, rest, payload| {
                    Box::pin(__replug_task(same.clone(), task, rest, payload))
                }),
                spawn: |task| drop($crate::__runtime!().spawn(task)),
            }
        }

        fn __replug_call(router: ::axum::Router, payload: &[u8]) -> Result<Vec<u8>, Failure> {
            let received = $crate::__try!(Received::read(payload));
            let request = $crate::__try!(request(&received));
            let answer = async {
                let (head, body) = call(router, request).await.into_parts();
                (head, ::axum::body::to_bytes(body, received.max_size).await)
            };
            let runtime = $crate::__runtime!();
            let _entered = runtime.enter();
            let (head, body) =
                $crate::__try!($crate::__private::run_within(received.time_left, answer));
            let what = "the response's body failed, or is over max-payload-size";
            body.map(|body| [&encode(&head)[..], &body].concat())
                .map_err(|cause| web_failure(what, cause))
        }

        async fn __replug_task(
            router: ::axum::Router,
            task: Task,
            rest: String,
            payload: Vec<u8>,
        ) -> Result<Vec<u8>, Failure> {
            let mut request =
                $crate::__try!(Received::read(&payload).and_then(|received| request(&received)));
            drop(payload);
            let connection = match &*rest {
                "" => None,
                rest => Some(connect(&task, rest, &mut request).await),
            };
            let (head, mut body) = call(router, request).await.into_parts();
            let (status, head) = (head.status.as_u16(), encode(&head));
            let mut next = Poll::Pending;
            let is_upgraded = match &connection {
                Some((end, _)) => end.send_head(status, &head),
                None => {
                    // Most responses are complete already, and take one message.
                    next = poll_fn(|context| Poll::Ready(poll_data(&mut body, context))).await;
                    match &next {
                        Poll::Ready(None) if task.fits(head.len()) => return Ok(head),
                        Poll::Ready(Some(Ok(data)))
                            if body.is_end_stream() && task.fits(head.len() + data.len()) =>
                        {
                            return Ok([&head[..], data].concat());
                        }
                        Poll::Ready(Some(Err(cause))) => {
                            return Err(web_failure("the response's body failed", cause));
                        }
                        _ => task.send_head(&head),
                    }
                    false
                }
            };
            drop(head);
            while !is_upgraded {
                let data = match ::std::mem::replace(&mut next, Poll::Pending) {
                    Poll::Ready(data) => data,
                    Poll::Pending => poll_fn(|context| poll_data(&mut body, context)).await,
                };
                match data {
                    Some(Ok(data)) => $crate::__try!(task.send(&data).await),
                    Some(Err(cause)) => {
                        return Err(web_failure("the response's body failed", cause));
                    }
                    None => break,
                }
            }
            drop(body);
            if let Some((end, _)) = &connection {
                $crate::__try!(end.finish(is_upgraded).await);
            }
            Ok(Vec::new())
        }

        fn request(received: &Received<'_>) -> Result<Request<Body>, Failure> {
            use ::axum::extract::*;
            let mut request = ::axum::http::Request::builder()
                .method(received.method)
                .uri(received.target);
            for (name, value) in &received.headers {
                request = request.header(*name, *value);
            }
            if let Some(peer) = received.peer {
                request = request.extension(peer.ip()).extension(ConnectInfo(peer));
            }
            if let Some(Ok(uri)) = received.original_target().map(Uri::try_from) {
                request = request.extension(OriginalUri(uri));
            }
            let request = request.body(Body::from(received.body.to_vec()));
            request.map_err(|cause| web_failure("axum refuses the request", cause))
        }

        async fn call(mut router: ::axum::Router, request: Request<Body>) -> Response<Body> {
            // The bound brings tower's `Service` with it, which the plugin need not depend on.
            fn call<R, S: ::axum::ServiceExt<R>>(service: &mut S, request: R) -> S::Future {
                service.call(request)
            }
            call(&mut router, request)
                .await
                .unwrap_or_else(|never| match never {})
        }

        /// Trailers count as no bytes.
        fn poll_data(
            body: &mut Body,
            context: &mut Context<'_>,
        ) -> Poll<Option<Result<::axum::body::Bytes, ::axum::Error>>> {
            Pin::new(body)
                .poll_frame(context)
                .map_ok(|frame| frame.into_data().unwrap_or_default())
        }

        fn encode(head: &Parts) -> Vec<u8> {
            let headers = head
                .headers
                .iter()
                .map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()));
            $crate::__private::encode_head(head.status.as_u16(), head.headers.len(), headers)
        }
    };
}
