//! The one socket that carries the messages of all of a worker's tasks, both ways.
//!
//! Each end reads all the time, and credit bounds what one task has on its way. So no task can hold
//! up another here.

use super::frame;
use super::wire;
use crate::model::error::{CallError, ErrorCode};
use crate::runner::restart::process::{self, Life};
use crate::runner::tasks::{Carrier, Channel};
use parking_lot::Mutex;
use replug_sdk::abi::tasks::WINDOW;
use replug_sdk::abi::{Op, Request};
use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

/// No task is begun while a worker has left this much unread.
const MAX_UNSENT: usize = 64 << 20;
/// What one read asks for, and the largest buffer that is kept.
const BUFFER: usize = 2 * WINDOW;
/// No message from a worker is longer, but for a response's head that is far over its limit.
const MAX_MESSAGE: usize = 16 << 20;

/// The daemon's end.
pub(super) struct TaskSocket {
    channel: Arc<Channel>,
    outbox: Arc<Outbox>,
}

/// The messages that arrive while one write is under way go out together in the next.
#[derive(Default)]
struct Outbox {
    unsent: Mutex<Vec<u8>>,
    filled: Notify,
    is_closed: AtomicBool,
}

impl Carrier for Arc<Outbox> {
    fn send(&self, message: &Request<'_>) {
        // It fails only for a message of over 4 GiB, of which nothing is then written.
        let _ = wire::write_request(&mut *self.unsent.lock(), message);
        self.filled.notify_one();
    }

    fn is_congested(&self) -> bool {
        self.unsent.lock().len() > MAX_UNSENT
    }
}

impl TaskSocket {
    /// It lasts until the worker closes `stream`, as it does by ending.
    pub fn open(
        stream: UnixStream,
        life: watch::Receiver<Life>,
        runtime: &Handle,
    ) -> io::Result<Self> {
        let _runtime = runtime.enter();
        stream.set_nonblocking(true)?;
        let (input, output) = tokio::net::UnixStream::from_std(stream)?.into_split();
        let outbox = Arc::<Outbox>::default();
        let channel = Channel::new(outbox.clone());
        let socket = Self {
            channel: channel.clone(),
            outbox: outbox.clone(),
        };
        runtime.spawn(async move {
            tokio::select! {
                _ = read_all(input, &channel) => {}
                // What the worker has written is still to be read, so a failure here ends nothing.
                () = async {
                    let _ = write_all(output, &outbox).await;
                    std::future::pending().await
                } => {}
            }
            outbox.is_closed.store(true, Ordering::Relaxed);
            channel.close(&match process::reason_for_end(life, "worker").await {
                Some(reason) => CallError::new(ErrorCode::Crash, reason),
                None => CallError::new(ErrorCode::Overloaded, REFUSAL),
            });
        });
        Ok(socket)
    }

    /// `None` once the socket has closed.
    pub fn channel(&self) -> Option<&Arc<Channel>> {
        (!self.outbox.is_closed.load(Ordering::Relaxed)).then_some(&self.channel)
    }
}

pub(super) const REFUSAL: &str =
    "the worker could not take the call: it is out of descriptors, threads or memory";

async fn read_all(mut input: OwnedReadHalf, channel: &Channel) -> io::Result<()> {
    let mut received = Vec::new();
    while received.len() <= MAX_MESSAGE {
        received.reserve(BUFFER);
        if input.read_buf(&mut received).await? == 0 {
            break;
        }
        let mut rest = &received[..];
        while let Some((length, _)) = frame::peek(rest) {
            frame::borrow(&rest[..length]).inspect(|message| channel.receive(message));
            rest = &rest[length..];
        }
        received.drain(..received.len() - rest.len());
    }
    Ok(())
}

async fn write_all(mut output: OwnedWriteHalf, outbox: &Outbox) -> io::Result<()> {
    let mut sending = Vec::new();
    loop {
        outbox.filled.notified().await;
        // The other requests that are ready get to join this write.
        tokio::task::yield_now().await;
        std::mem::swap(&mut sending, &mut outbox.unsent.lock());
        output.write_all(&sending).await?;
        sending.clear();
        sending.shrink_to(BUFFER);
    }
}

/// The worker's end.
#[derive(Default)]
pub(super) struct WorkerEnd(Mutex<Option<Arc<UnixStream>>>);

impl WorkerEnd {
    /// Gives each of the daemon's messages to `deliver`, until the socket closes.
    pub fn serve(&self, stream: UnixStream, deliver: impl Fn(&Request<'_>)) -> io::Result<()> {
        // With the default, a download waits for the daemon at every third part. The kernel may give less.
        let _ = rustix::net::sockopt::set_socket_send_buffer_size(&stream, BUFFER);
        let stream = Arc::new(stream);
        *self.0.lock() = Some(stream.clone());
        let (mut input, mut payload) = (BufReader::with_capacity(64 << 10, &*stream), Vec::new());
        loop {
            let head = frame::read(&mut input, usize::MAX, &mut payload)?;
            deliver(&wire::request_of(&head, &payload));
            payload.clear();
            payload.shrink_to(BUFFER);
            // The next message may be long in coming, or be long itself.
            if frame::peek(input.buffer()).is_none() {
                deliver(&Request::new(Op::START, "", b""));
            }
        }
    }

    pub fn send(&self, message: &Request<'_>) {
        if let Some(stream) = &*self.0.lock() {
            // It fails only if the daemon has gone, and this process then ends.
            let _ = wire::write_request(&mut &**stream, message);
        }
    }
}
