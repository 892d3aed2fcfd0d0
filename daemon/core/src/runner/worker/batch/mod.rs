//! Sends a batch of calls to a worker in one message. Whether calls are batched is not decided here.
//!
//! Waking a worker, and being woken by it, costs several times what a quick call does. So a call is
//! queued as it arrives, and the first one whose turn comes sends them all. The worker runs them in
//! order and writes each answer at once, so that a crash costs only the call that was running. The
//! daemon does not wake for each answer, but when the worker signals an eventfd.
//!
//! No call waits long behind a slow one, and none runs twice. A batch has a deadline, after which
//! the worker begins no further call. It looks at the clock after it has written an answer, and the
//! daemon looks for answers after that time. So of the calls that then have no answer, only the first
//! can be running. That one keeps the connection, and the others are sent again, each by itself.

use super::frame;
use super::wire::{self, AskError, Connections, DECLINED, Parts, Purpose};
use crate::model::limits::Bounds;
use crate::runner::interface::{MAX_BATCH, MAX_WAIT_IN_BATCH, Sink};
use parking_lot::Mutex;
use replug_sdk::abi::{Request, Status};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use rustix::time::{ClockId, clock_gettime};
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// A batch fits into a socket's buffer, so sending it never waits for the worker.
const MAX_REQUEST_SIZE: usize = 8 << 10;
/// The eventfd is also signalled after so many bytes of answers, before they fill the socket's buffer.
const NOTIFY_AFTER: usize = 32 << 10;

/// The daemon's end.
#[derive(Default)]
pub(super) struct Batches {
    queue: Mutex<VecDeque<Weak<Call>>>,
    /// Held from the sending of a batch until each of its calls has its `Progress`.
    channel: Mutex<Option<Channel>>,
}

/// A connection for batches.
struct Channel {
    stream: UnixStream,
    notifier: File,
}

/// A queued call. If it is dropped before its batch is sent, it does not run.
pub(super) struct Call(Mutex<Progress>);

enum Progress {
    /// With the frame of its request.
    Queued(Vec<u8>),
    Sending,
    /// With the frames of its answer.
    Answered(Vec<u8>),
    /// With what has come of its answer, and where the rest will come.
    Running(Vec<u8>, UnixStream),
    /// It has not run, and the worker will not begin it.
    NotRun,
}

impl Batches {
    /// `None` if the request is to be sent by itself.
    pub fn queue(&self, request: &Request<'_>) -> Option<Arc<Call>> {
        let size = frame::HEADER + request.name.get().len() + request.payload.get().len();
        if size > MAX_REQUEST_SIZE {
            return None;
        }
        let mut bytes = Vec::with_capacity(size);
        wire::write_request(&mut bytes, request).ok()?;
        let call = Arc::new(Call(Mutex::new(Progress::Queued(bytes))));
        self.queue.lock().push_back(Arc::downgrade(&call));
        Some(call)
    }

    /// Waits for the answer to a queued call. `None` means that it is still to be sent.
    pub fn finish(
        &self,
        call: &Arc<Call>,
        connections: &Connections,
        bounds: Bounds,
        answer: &mut dyn Sink,
    ) -> Option<Result<Status, AskError>> {
        if matches!(*call.0.lock(), Progress::Queued(_) | Progress::Sending) {
            self.send_if_queued(call, connections);
        }
        let progress = std::mem::replace(&mut *call.0.lock(), Progress::NotRun);
        let outcome = match progress {
            Progress::Answered(frames) => {
                wire::read_answer(&mut &frames[..], bounds.max_size, answer)
                    .map_err(AskError::Unanswered)
            }
            Progress::Running(frames, stream) => wire::read_rest(&frames, stream, bounds, answer),
            Progress::Queued(_) | Progress::Sending | Progress::NotRun => return None,
        };
        (!matches!(outcome, Ok(Status(DECLINED)))).then_some(outcome)
    }

    /// Sends a batch that begins with `first`, unless that has been in one, or would be alone.
    fn send_if_queued(&self, first: &Arc<Call>, connections: &Connections) {
        let mut channel = self.channel.lock();
        let (calls, requests) = self.take_batch(first);
        let mut outcomes = Vec::with_capacity(calls.len());
        if calls.len() > 1 {
            let open = channel.take().or_else(|| Channel::open(connections).ok());
            *channel = open.and_then(|open| open.exchange(&requests, calls.len(), &mut outcomes));
        }
        let mut outcomes = outcomes.into_iter();
        for call in calls {
            *call.0.lock() = outcomes.next().unwrap_or(Progress::NotRun);
        }
    }

    /// The calls of the next batch, and their requests.
    fn take_batch(&self, first: &Arc<Call>) -> (Vec<Arc<Call>>, Vec<u8>) {
        let (mut calls, mut requests) = (Vec::with_capacity(MAX_BATCH), Vec::new());
        if !first.take_request(&mut requests) {
            return (calls, requests);
        }
        calls.push(first.clone());
        let mut queue = self.queue.lock();
        while calls.len() < MAX_BATCH
            && let Some(next) = queue.pop_front()
        {
            calls.extend(
                next.upgrade()
                    .filter(|call| call.take_request(&mut requests)),
            );
        }
        (calls, requests)
    }
}

impl Call {
    /// Appends its request, unless that has been taken before.
    fn take_request(&self, requests: &mut Vec<u8>) -> bool {
        let mut progress = self.0.lock();
        let Progress::Queued(request) = &*progress else {
            return false;
        };
        requests.extend_from_slice(request);
        *progress = Progress::Sending;
        true
    }
}

impl Channel {
    fn open(connections: &Connections) -> io::Result<Self> {
        let notifier = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let stream = connections.connect(Some(Purpose::Batches), Some(notifier.as_fd()))?;
        let notifier = notifier.into();
        Ok(Self { stream, notifier })
    }

    /// Sends `count` requests, and adds an outcome for each that has or may have run. The channel
    /// comes back if all were answered in time.
    fn exchange(self, requests: &[u8], count: usize, outcomes: &mut Vec<Progress>) -> Option<Self> {
        let deadline = now() + MAX_WAIT_IN_BATCH;
        let head = (0, deadline.as_nanos() as u64);
        frame::write(&mut &self.stream, head, b"", requests).ok()?;
        let mut received = Vec::new();
        loop {
            let is_hung_up = self.wait(deadline.saturating_sub(now()));
            let is_last_look = is_hung_up || now() >= deadline;
            let outcome = self.receive(&mut received);
            let mut rest = &received[..];
            while let Some((length, status)) = wire::first_answer(rest) {
                if status.0 == DECLINED {
                    return None;
                }
                outcomes.push(Progress::Answered(rest[..length].into()));
                rest = &rest[length..];
            }
            received.drain(..received.len() - rest.len());
            match outcome {
                _ if outcomes.len() == count => return Some(self),
                // The worker has ended with the batch still unread.
                Err(Errno::CONNRESET) if outcomes.is_empty() && received.is_empty() => return None,
                Ok(()) if !is_last_look => {}
                _ => {
                    outcomes.push(Progress::Running(received, self.stream));
                    return None;
                }
            }
        }
    }

    /// Waits for the eventfd. Returns true if the worker has closed the connection instead.
    fn wait(&self, timeout: Duration) -> bool {
        // A hang-up is reported without being asked for.
        let mut events = [
            PollFd::new(&self.notifier, PollFlags::IN),
            PollFd::new(&self.stream, PollFlags::empty()),
        ];
        let timeout = Timespec::try_from(timeout).unwrap_or_default();
        let _ = poll(&mut events, Some(&timeout));
        let _ = (&self.notifier).read(&mut [0; 8]);
        events[1].revents().contains(PollFlags::HUP)
    }

    /// Appends all that the worker had written when this was called, and does not wait for more.
    fn receive(&self, received: &mut Vec<u8>) -> Result<(), Errno> {
        let unread = rustix::io::ioctl_fionread(&self.stream)? as usize;
        let end = received.len() + unread;
        // It is tried even if nothing is there, as that reports a reset.
        received.reserve(unread.max(1));
        loop {
            let room = rustix::buffer::spare_capacity(received);
            match recv(&self.stream, room, RecvFlags::DONTWAIT) {
                Ok((1.., _)) if received.len() < end => {}
                Ok(_) | Err(Errno::AGAIN) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }
}

/// The worker's end: answers batches until the connection closes, or one is past its deadline.
pub(super) fn serve(
    connection: OwnedFd,
    notifier: File,
    answer: impl Fn(&Request<'_>, &mut dyn Sink) -> Status,
) -> io::Result<()> {
    let mut stream = BufReader::new(UnixStream::from(connection));
    let (mut requests, mut payload, mut unsent) = (Vec::new(), Vec::new(), Vec::new());
    loop {
        requests.clear();
        let batch = frame::read(&mut stream, usize::MAX, &mut requests)?;
        let mut answers = NotifyingWriter {
            stream: stream.get_ref(),
            notifier: &notifier,
            unannounced: 0,
        };
        let mut rest = &requests[..];
        while !rest.is_empty() {
            let mut parts = Parts::new(&mut answers, &mut unsent);
            if now() >= Duration::from_nanos(batch.context) {
                return parts.end(Status(DECLINED));
            }
            payload.clear();
            let head = frame::read(&mut rest, usize::MAX, &mut payload)?;
            let status = answer(&wire::request_of(&head, &payload), &mut parts);
            parts.end(status)?;
        }
        answers.notify()?;
        // A read would also be woken whenever the daemon takes answers out of the socket.
        let _ = poll(&mut [PollFd::new(stream.get_ref(), PollFlags::IN)], None);
    }
}

/// Writes answers, and signals the eventfd before too many of them wait.
struct NotifyingWriter<'a> {
    stream: &'a UnixStream,
    notifier: &'a File,
    unannounced: usize,
}

impl NotifyingWriter<'_> {
    fn notify(&mut self) -> io::Result<()> {
        self.unannounced = 0;
        self.notifier.write_all(&1_u64.to_ne_bytes())
    }
}

impl Write for NotifyingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[io::IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[io::IoSlice<'_>]) -> io::Result<usize> {
        let written = self.stream.write_vectored(parts)?;
        self.unannounced += written;
        if self.unannounced > NOTIFY_AFTER {
            self.notify()?;
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Unlike an `Instant`, this can be sent to another process.
fn now() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}

#[cfg(test)]
mod tests;
