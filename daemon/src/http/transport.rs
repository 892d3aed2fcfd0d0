//! A connection's socket, beneath TLS and HTTP. It tells the server what moves, and gives up on a
//! client that has stopped reading.

use super::connections::SharedState;
use crate::config::credentials::Stream;
use rustix::io::Errno;
use rustix::net::{SendFlags, sockopt};
use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

/// A client that takes no byte of a response for this long is disconnected, as the response holds
/// memory until it is written. A quiet event stream has nothing to write, and so is not affected.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// How often a write that cannot proceed is tried again.
const RETRY_EVERY: Duration = Duration::from_secs(1);

/// A TCP or Unix connection.
pub(super) trait Socket: Stream + AsFd {}
impl<T: Stream + AsFd> Socket for T {}

pub(super) struct Transport {
    socket: Box<dyn Socket>,
    state: SharedState,
    stall: Option<Stall>,
}

/// A write that is waiting for the client to read.
struct Stall {
    since: Instant,
    retry: Pin<Box<Sleep>>,
}

impl Transport {
    pub fn new(socket: Box<dyn Socket>, state: SharedState) -> Self {
        Self {
            socket,
            state,
            stall: None,
        }
    }

    /// Goes on with a write for which the socket has no room.
    ///
    /// The kernel reports room only once much of its buffer is free, and that may hold megabytes.
    /// So that a slow reader is not taken for one that has stopped, this also writes unprompted.
    fn poll_stalled(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let stall = self.stall.get_or_insert_with(|| Stall {
            since: Instant::now(),
            retry: Box::pin(sleep(RETRY_EVERY)),
        });
        loop {
            ready!(stall.retry.as_mut().poll(context));
            match rustix::net::send(&self.socket, bytes, SendFlags::NOSIGNAL) {
                Err(Errno::AGAIN) if stall.since.elapsed() < WRITE_TIMEOUT => {
                    stall.retry.set(sleep(RETRY_EVERY));
                }
                Err(Errno::AGAIN) => {
                    // The close then resets the connection, which frees the kernel's buffer too.
                    sockopt::set_socket_linger(&self.socket, Some(Duration::ZERO))?;
                    return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
                }
                sent => return Poll::Ready(Ok(sent?)),
            }
        }
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        if self.state.must_reset() {
            // It fails only for a connection that is already dead.
            let _ = sockopt::set_socket_linger(&self.socket, Some(Duration::ZERO));
        }
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        if buffer.filled().len() > before {
            self.state.note_traffic();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = match Pin::new(&mut self.socket).poll_write_vectored(context, parts) {
            Poll::Ready(written) => written,
            Poll::Pending => {
                self.state.set_write_stalled(true);
                let first = parts.iter().find(|part| !part.is_empty());
                ready!(self.poll_stalled(context, first.map_or(&[], |part| part)))
            }
        };
        self.stall = None;
        self.state.note_traffic();
        Poll::Ready(written)
    }

    /// Without this, hyper would copy each response into a buffer of its own.
    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes once it has written all that it has.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.socket).poll_flush(context))?;
        self.state.set_write_stalled(false);
        self.state.note_flushed();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper does this only after a whole response.
        self.state.set_must_reset(false);
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
