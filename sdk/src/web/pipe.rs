//! Gets a router the two things that only hyper can make: a request's body that arrives in parts, and
//! the `OnUpgrade` that a WebSocket needs.
//!
//! For such a request, `axum::serve` is given one connection, which is a [`Pipe`]. It reads a
//! made-up head from that, and then the task's input. The real request takes the body and the
//! extensions of the made-up one. hyper's response to that goes nowhere, but what is written after a
//! 101 is the task's output.

use crate::abi::Status;
use crate::abi::tasks::{UNKNOWN_LENGTH, UPGRADE};
use crate::outcome::Failure;
use crate::state::fence::HandedOver;
use crate::tasks::task::Task;
use std::future::poll_fn;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Waker, ready};

const END_OF_HEAD: &[u8] = b"\r\n\r\n";

/// Takes one value from one task of the runtime to another. Clones are the same one.
pub struct Handoff<T>(Arc<Mutex<(Option<T>, Option<Waker>)>>);

impl<T> Default for Handoff<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> Clone for Handoff<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Handoff<T> {
    /// A value that is there already stays.
    pub fn put(&self, value: T) {
        let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        held.0.get_or_insert(value);
        let waiting = held.1.take();
        drop(held);
        waiting.into_iter().for_each(Waker::wake);
    }

    /// The value, once it has been put.
    pub fn poll_take(&self, context: &Context<'_>) -> Poll<T> {
        let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        held.1 = Some(context.waker().clone());
        held.0.take().map_or(Poll::Pending, Poll::Ready)
    }
}

/// hyper's end.
pub struct Pipe {
    task: Task,
    /// What is to be read before any more of the task's input, and how much of that has been.
    unread: Vec<u8>,
    position: usize,
    /// Whether hyper has tried to read past the head.
    has_been_read: bool,
    /// Whether the input is still to be given the framing of a chunked body.
    is_chunked: bool,
    is_upgrade: bool,
    /// How much of `END_OF_HEAD` hyper has written last.
    head_end: usize,
    dropped: Handoff<Result<(), Failure>>,
}

/// The request's end.
pub struct PipeEnd {
    task: Task,
    /// Whether hyper is to switch protocols.
    verdict: Handoff<bool>,
    is_upgrade: bool,
    dropped: Handoff<Result<(), Failure>>,
}

impl Pipe {
    /// `rest` says what follows the request's head, as in [`Op::BEGIN_WEB`](crate::abi::Op::BEGIN_WEB).
    #[inline]
    pub fn new(task: &Task, rest: &str) -> (Self, PipeEnd) {
        // With `expect`, hyper reads a body only once the handler does.
        let body = "expect: 100-continue\r\nconnection: close";
        let headers = match rest {
            UPGRADE => "connection: upgrade\r\nupgrade: any".to_owned(),
            UNKNOWN_LENGTH => format!("{body}\r\ntransfer-encoding: chunked"),
            length => format!("{body}\r\ncontent-length: {length}"),
        };
        let pipe = Self {
            task: task.clone(),
            unread: format!("POST / HTTP/1.1\r\n{headers}\r\n\r\n").into_bytes(),
            position: 0,
            has_been_read: false,
            is_chunked: rest == UNKNOWN_LENGTH,
            is_upgrade: rest == UPGRADE,
            head_end: 0,
            dropped: Handoff::default(),
        };
        let end = PipeEnd {
            task: task.clone(),
            verdict: Handoff::default(),
            is_upgrade: pipe.is_upgrade,
            dropped: pipe.dropped.clone(),
        };
        // A body can be read on after the response, and the connection then ends by itself.
        if !end.is_upgrade {
            end.verdict.put(false);
        }
        (pipe, end)
    }

    /// Gives `take` the next bytes, at most `room` of them. There are none at the end.
    #[inline]
    pub fn poll_read(
        &mut self,
        context: &Context<'_>,
        room: usize,
        take: impl FnOnce(&[u8]),
    ) -> Poll<io::Result<()>> {
        if self.position == self.unread.len() {
            // hyper also reads once when a body is dropped. The client is not to be asked for that one.
            if !std::mem::replace(&mut self.has_been_read, true) {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            (self.unread, self.position) = (Vec::new(), 0);
            self.unread = ready!(self.task.poll_input(context))?;
            if self.is_chunked {
                self.is_chunked = !self.unread.is_empty();
                let size = format!("{:x}\r\n", self.unread.len());
                self.unread = [size.as_bytes(), &self.unread, b"\r\n"].concat();
            }
        }
        let rest = &self.unread[self.position..];
        let length = rest.len().min(room);
        take(&rest[..length]);
        self.position += length;
        Poll::Ready(Ok(()))
    }

    /// Takes some of `bytes`, and says how many.
    #[inline]
    pub fn poll_write(&mut self, context: &Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if !self.is_upgrade {
            return Poll::Ready(Ok(bytes.len()));
        }
        if self.head_end == END_OF_HEAD.len() {
            return self.task.poll_send(context, bytes);
        }
        let mut skipped = 0;
        while skipped < bytes.len() && self.head_end < END_OF_HEAD.len() {
            let is_next = bytes[skipped] == END_OF_HEAD[self.head_end];
            self.head_end = if is_next { self.head_end + 1 } else { 0 };
            skipped += 1;
        }
        Poll::Ready(Ok(skipped))
    }

    /// Nothing more will be written.
    #[inline]
    pub fn shut_down(&self) {
        if self.is_upgrade {
            self.task.finish_sending();
        }
    }
}

impl Drop for Pipe {
    #[inline]
    fn drop(&mut self) {
        self.dropped.put(if HandedOver::is_unwinding() {
            Err(HandedOver::failure())
        } else if std::thread::panicking() {
            Err(Failure::new(
                Status::PANIC,
                "the task that had its connection panicked",
            ))
        } else {
            Ok(())
        });
    }
}

impl PipeEnd {
    /// Says whether to answer the made-up request with 101.
    #[inline]
    pub fn verdict(&self) -> Handoff<bool> {
        self.verdict.clone()
    }

    /// Sends the response's head. Returns true if the connection is upgraded, and so there is no body.
    #[inline]
    pub fn send_head(&self, status: u16, head: &[u8]) -> bool {
        self.task.send_head(head);
        let is_upgraded = self.is_upgrade && status == 101;
        if is_upgraded {
            self.verdict.put(true);
        }
        is_upgraded
    }

    /// Waits until the author's code is done with the request's body, or with the upgraded connection.
    #[inline]
    pub async fn finish(&self, is_upgraded: bool) -> Result<(), Failure> {
        if self.is_upgrade && !is_upgraded {
            return Ok(());
        }
        if !is_upgraded {
            self.task.finish_sending();
        }
        poll_fn(|context| self.dropped.poll_take(context)).await
    }
}

impl Drop for PipeEnd {
    #[inline]
    fn drop(&mut self) {
        self.verdict.put(false);
    }
}

/// The part of `__router!` that has `axum::serve` read from a [`Pipe`].
#[doc(hidden)]
#[macro_export]
macro_rules! __connect_with_axum {
    () => {
        use $crate::__private::{Handoff, Pipe, PipeEnd};

        struct Io(Pipe);

        impl ::tokio::io::AsyncRead for Io {
            fn poll_read(
                mut self: Pin<&mut Self>,
                context: &mut Context<'_>,
                buffer: &mut ::tokio::io::ReadBuf<'_>,
            ) -> Poll<::std::io::Result<()>> {
                self.0
                    .poll_read(context, buffer.remaining(), |bytes| buffer.put_slice(bytes))
            }
        }

        impl ::tokio::io::AsyncWrite for Io {
            fn poll_write(
                mut self: Pin<&mut Self>,
                context: &mut Context<'_>,
                bytes: &[u8],
            ) -> Poll<::std::io::Result<usize>> {
                self.0.poll_write(context, bytes)
            }

            fn poll_flush(
                self: Pin<&mut Self>,
                _: &mut Context<'_>,
            ) -> Poll<::std::io::Result<()>> {
                Poll::Ready(Ok(()))
            }

            fn poll_shutdown(
                self: Pin<&mut Self>,
                _: &mut Context<'_>,
            ) -> Poll<::std::io::Result<()>> {
                self.0.shut_down();
                Poll::Ready(Ok(()))
            }
        }

        struct OneConnection(Option<Io>);

        const _: () = {
            use ::axum::*;

            impl serve::Listener for OneConnection {
                type Io = Io;
                type Addr = ();

                async fn accept(&mut self) -> (Io, ()) {
                    match self.0.take() {
                        Some(io) => (io, ()),
                        None => ::std::future::pending().await,
                    }
                }

                fn local_addr(&self) -> ::std::io::Result<()> {
                    Ok(())
                }
            }
        };

        /// Its one request is put into `made_up`, and answered as `verdict` says.
        fn server(
            io: Option<Io>,
            made_up: Handoff<Request<Body>>,
            verdict: Handoff<bool>,
        ) -> impl IntoFuture<IntoFuture: Send> {
            use ::axum::handler::HandlerWithoutStateExt;
            use ::axum::*;
            let handler = move |request: Request<Body>| async move {
                made_up.put(request);
                match poll_fn(|context| verdict.poll_take(context)).await {
                    true => http::StatusCode::SWITCHING_PROTOCOLS,
                    false => http::StatusCode::OK,
                }
            };
            serve(OneConnection(io), handler.into_make_service())
        }

        pub(super) fn has_server() -> bool {
            let server = server(None, Handoff::default(), Handoff::default());
            !(&server as &dyn ::std::any::Any).is::<Absent>()
        }

        /// Gives `request` what follows its head. Dropping the second result closes the connection.
        async fn connect(
            task: &Task,
            rest: &str,
            request: &mut Request<Body>,
        ) -> (PipeEnd, impl Send + use<>) {
            let ((pipe, end), made_up) = (Pipe::new(task, rest), Handoff::default());
            let mut server =
                Box::pin(server(Some(Io(pipe)), made_up.clone(), end.verdict()).into_future());
            let made_up = poll_fn(|context| {
                let _ = server.as_mut().poll(context);
                made_up.poll_take(context)
            });
            let (head, body) = made_up.await.into_parts();
            request.extensions_mut().extend(head.extensions);
            *request.body_mut() = body;
            (end, server)
        }
    };
}
