//! An HTTP/1 client for one server, which runs on the thread of its caller.
//!
//! hyper's own client serves each connection in a task. A call would then wake another thread on its
//! way out and again on its way back, which takes about as long as a quick server does to answer.

use super::endpoint::Endpoint;
use super::protocol::Failure;
use http::{Request, Response};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::future::poll_fn;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

/// Shorter than servers keep an idle connection, so that no request crosses its closing. A server with
/// one thread may also take no other connection until then.
const MAX_IDLE: Duration = Duration::from_secs(1);
/// So long a request blocks its thread. After that it waits on the runtime, and can be given up on.
const MAX_BLOCKING: Duration = Duration::from_millis(2);
/// For the rest of a request that the server has answered before reading it all.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct HttpClient {
    endpoint: Endpoint,
    port: u16,
    pool: Arc<Mutex<Pool>>,
}

#[derive(Default)]
struct Pool {
    /// Each with the time at which it is to be closed, the soonest first.
    idle: Vec<(Connection, Instant)>,
    is_watched: bool,
}

struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    /// Reads and writes while it is polled. `None` once the connection has ended.
    driver: Option<Pin<Box<Driver>>>,
    shared: Arc<Shared>,
}

type Driver = http1::Connection<TokioIo<Socket>, Full<Bytes>>;

/// What hyper's [`Socket`] and the connection that waits for it both need.
struct Shared {
    stream: TcpStream,
    /// The last write found no room.
    has_unwritten: AtomicBool,
}

/// Set when hyper can go on without waiting for the socket.
#[derive(Default)]
struct Woken(AtomicBool);

impl HttpClient {
    pub fn new(endpoint: Endpoint, port: u16) -> Self {
        Self {
            endpoint,
            port,
            pool: Arc::default(),
        }
    }

    /// This blocks for a moment, so it must not run as a task.
    pub async fn send(
        &self,
        request: Request<Full<Bytes>>,
        max_size: usize,
    ) -> Result<Response<Bytes>, Failure> {
        let mut connection = match self.take_idle() {
            Some(connection) => connection,
            None => self
                .connect()
                .await
                .map_err(|error| Failure::Unreachable(error.to_string()))?,
        };
        let response = connection.sender.send_request(request);
        let whole = async {
            let response = response.await;
            let (head, body) = response
                .map_err(|error| Failure::of_connection(&error))?
                .into_parts();
            match Limited::new(body, max_size).collect().await {
                Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
                Err(error) if error.is::<LengthLimitError>() => Err(Failure::TooLarge),
                Err(error) => Err(Failure::of_connection(&*error)),
            }
        };
        let response = connection.run(whole, MAX_BLOCKING).await;
        let response = response.map_err(|error| Failure::of_connection(&error))??;
        if connection.shared.has_unwritten.load(Relaxed) {
            tokio::spawn(tokio::time::timeout(
                UPLOAD_TIMEOUT,
                connection.finish_upload(),
            ));
        } else if connection.driver.is_some() {
            self.keep(connection);
        }
        Ok(response)
    }

    async fn connect(&self) -> io::Result<Connection> {
        let stream = self.endpoint.connect_to_port(self.port).await;
        let shared = Arc::new(Shared {
            stream: stream.map_err(io::Error::other)?.into_std()?,
            has_unwritten: AtomicBool::new(false),
        });
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(true)
            .handshake(TokioIo::new(Socket(shared.clone())))
            .await
            .map_err(io::Error::other)?;
        Ok(Connection {
            sender,
            driver: Some(Box::pin(driver)),
            shared,
        })
    }

    fn take_idle(&self) -> Option<Connection> {
        loop {
            let (mut connection, _) = self.pool.lock().idle.pop()?;
            // This notices if the server has closed it meanwhile.
            connection.drive(&mut Context::from_waker(Waker::noop()));
            if connection.sender.is_ready() {
                return Some(connection);
            }
        }
    }

    fn keep(&self, connection: Connection) {
        let mut pool = self.pool.lock();
        pool.idle.push((connection, Instant::now() + MAX_IDLE));
        if !std::mem::replace(&mut pool.is_watched, true) {
            tokio::spawn(close_idle(Arc::downgrade(&self.pool)));
        }
    }
}

async fn close_idle(pool: Weak<Mutex<Pool>>) {
    while let Some(next) = pool.upgrade().and_then(|pool| pool.lock().close_due()) {
        tokio::time::sleep_until(next.into()).await;
    }
}

impl Pool {
    /// Gives the time at which the next one is due.
    fn close_due(&mut self) -> Option<Instant> {
        self.idle.retain(|(_, due)| *due > Instant::now());
        self.is_watched = !self.idle.is_empty();
        self.idle.first().map(|(_, due)| *due)
    }
}

impl Connection {
    /// Reads and writes until `work` is done.
    async fn run<T>(
        &mut self,
        work: impl Future<Output = T>,
        max_blocking: Duration,
    ) -> io::Result<T> {
        let (began, woken) = (Instant::now(), Arc::<Woken>::default());
        let (mut work, waker) = (pin!(work), Waker::from(woken.clone()));
        loop {
            self.drive(&mut Context::from_waker(&waker));
            if let Poll::Ready(done) = work.as_mut().poll(&mut Context::from_waker(&waker)) {
                return Ok(done);
            }
            let left = max_blocking.saturating_sub(began.elapsed());
            if !woken.0.swap(false, Relaxed) {
                self.shared.wait(left).await?;
            } else if left.is_zero() {
                tokio::task::yield_now().await;
            }
        }
    }

    async fn finish_upload(mut self) {
        let shared = self.shared.clone();
        let written = poll_fn(|_| match shared.has_unwritten.load(Relaxed) {
            true => Poll::Pending,
            false => Poll::Ready(()),
        });
        let _ = self.run(written, Duration::ZERO).await;
    }

    fn drive(&mut self, context: &mut Context<'_>) {
        // hyper passes a failure on to the request that it concerns.
        let has_ended = |driver: &mut Pin<Box<Driver>>| driver.as_mut().poll(context).is_ready();
        if self.driver.take_if(has_ended).is_some() {
            self.shared.has_unwritten.store(false, Relaxed);
        }
    }
}

impl Shared {
    /// Waits for the socket, at first by blocking.
    async fn wait(&self, blocking: Duration) -> io::Result<()> {
        let (mut flags, mut interest) = (PollFlags::IN, Interest::READABLE);
        if self.has_unwritten.load(Relaxed) {
            (flags, interest) = (flags | PollFlags::OUT, interest | Interest::WRITABLE);
        }
        let mut events = [PollFd::new(&self.stream, flags)];
        let timeout = Timespec::try_from(blocking).unwrap_or_default();
        if blocking.is_zero() || poll(&mut events, Some(&timeout)) != Ok(1) {
            let socket = self.stream.as_fd();
            // SAFETY: the borrow keeps the descriptor open, and nothing replaces it.
            let watched = unsafe { AsyncFd::register_with_interest(socket, interest) }?;
            drop(watched.ready(interest).await?);
        }
        Ok(())
    }
}

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// It wakes no one. [`Connection::run`] waits for it instead.
struct Socket(Arc<Shared>);

fn pending_if_blocked<T>(outcome: io::Result<T>) -> Poll<io::Result<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
        outcome => Poll::Ready(outcome),
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = (&self.0.stream).read(buffer.initialize_unfilled());
        pending_if_blocked(read.map(|count| buffer.advance(count)))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = match (&self.0.stream).write(bytes) {
            // A server may refuse a large request and close. Its answer is still to be read.
            Err(error) if matches!(error.kind(), BrokenPipe | ConnectionReset) => Ok(bytes.len()),
            written => written,
        };
        let written = pending_if_blocked(written);
        self.0.has_unwritten.store(written.is_pending(), Relaxed);
        written
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// The socket is closed when its connection is dropped.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
