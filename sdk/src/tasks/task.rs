//! One task's line to the host: bytes in, bytes out, and the credit for both.

use crate::abi::tasks::WINDOW;
use crate::abi::{Op, Status, web};
use crate::connection::tell_host;
use crate::outcome::Failure;
use std::future::poll_fn;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

/// After so many sends, a task lets others run. An endless body may never have to wait otherwise.
const SENDS_IN_A_TURN: u32 = 16;

/// Clones are the same task.
#[derive(Clone)]
pub struct Task {
    context: u64,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// The host has cancelled it, or it has ended.
    is_over: bool,
    /// What has arrived of the request, and is not read yet.
    input: Vec<u8>,
    input_end: Option<InputEnd>,
    /// The credit that the host is still to be given.
    owed: usize,
    credit: usize,
    sends: u32,
    /// An upgraded connection is read and written by other tasks of the runtime than the main one.
    main: Option<Waker>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

#[derive(Clone, Copy)]
enum InputEnd {
    Complete,
    Cut,
}

impl Task {
    pub(super) fn new(context: u64) -> Self {
        let state = State {
            owed: WINDOW,
            credit: WINDOW,
            ..State::default()
        };
        Self {
            context,
            state: Arc::new(Mutex::new(state)),
        }
    }

    pub(super) fn context(&self) -> u64 {
        self.context
    }

    pub(super) fn receive(&self, op: Op, mut payload: &[u8]) {
        let mut state = self.lock();
        let waiting = match op {
            Op::DATA if payload.is_empty() => {
                state.input_end = Some(InputEnd::Complete);
                state.reader.take()
            }
            Op::DATA => {
                state.input.extend_from_slice(payload);
                state.reader.take()
            }
            Op::CUT => {
                state.input_end = Some(InputEnd::Cut);
                state.reader.take()
            }
            Op::CREDIT => {
                state.credit += web::take_number(&mut payload).unwrap_or_default();
                state.writer.take()
            }
            _ => {
                state.is_over = true;
                state.main.take()
            }
        };
        drop(state);
        waiting.into_iter().for_each(Waker::wake);
    }

    /// Fails once the host has cancelled it, which wakes `context`.
    pub(super) fn check_wanted(&self, context: &Context<'_>) -> Result<(), Failure> {
        let mut state = self.lock();
        if state.is_over {
            return Err(cancelled());
        }
        state.main = Some(context.waker().clone());
        Ok(())
    }

    /// From now on it sends nothing but its end, and its reads and writes fail.
    pub(super) fn close(&self) {
        let mut state = self.lock();
        (state.is_over, state.main) = (true, None);
        let waiting = [state.reader.take(), state.writer.take()];
        drop(state);
        waiting.into_iter().flatten().for_each(Waker::wake);
    }

    pub(super) fn end(&self, outcome: Result<Vec<u8>, Failure>) {
        let (status, payload) = match outcome.map_err(Failure::into_parts) {
            Ok(answer) => (Status::OK, answer),
            Err((status, message)) => (status, message.into_bytes()),
        };
        let payload = &payload[..payload.len().min(WINDOW)];
        tell_host(Op::END, self.context, &status.0.to_le_bytes(), payload);
    }

    /// All that has arrived of the request. It is empty at the request's end.
    pub(crate) fn poll_input(&self, context: &Context<'_>) -> Poll<io::Result<Vec<u8>>> {
        let mut state = self.lock();
        let input = std::mem::take(&mut state.input);
        if input.is_empty() {
            match (state.input_end, state.is_over) {
                (Some(InputEnd::Complete), _) => return Poll::Ready(Ok(input)),
                (Some(InputEnd::Cut), _) | (_, true) => {
                    return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
                }
                (None, false) => state.reader = Some(context.waker().clone()),
            }
        }
        state.owed += input.len();
        // Credit is given in large amounts, as each takes a message.
        if state.owed >= WINDOW / 4 && !state.is_over {
            let amount = std::mem::take(&mut state.owed) as u32;
            drop(state);
            tell_host(Op::CREDIT, self.context, b"", &amount.to_le_bytes());
        }
        if input.is_empty() {
            Poll::Pending
        } else {
            Poll::Ready(Ok(input))
        }
    }

    /// Whether an answer of this length may be given whole, at the task's end.
    pub fn fits(&self, length: usize) -> bool {
        length <= WINDOW
    }

    /// Says that the answer follows in parts.
    pub fn send_head(&self, head: &[u8]) {
        tell_host(Op::HEAD, self.context, b"", head);
    }

    /// Sends as much of `bytes` as there is credit for, and says how much that was.
    pub(crate) fn poll_send(&self, context: &Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut state = self.lock();
        if state.is_over {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if bytes.is_empty() {
            return Poll::Ready(Ok(0));
        }
        if state.credit == 0 {
            (state.writer, state.sends) = (Some(context.waker().clone()), 0);
            return Poll::Pending;
        }
        let length = bytes.len().min(state.credit);
        state.credit -= length;
        drop(state);
        tell_host(Op::DATA, self.context, b"", &bytes[..length]);
        Poll::Ready(Ok(length))
    }

    /// Sends the next part of the answer.
    pub async fn send(&self, mut bytes: &[u8]) -> Result<(), Failure> {
        while !bytes.is_empty() {
            let sent = poll_fn(|context| self.poll_send(context, bytes)).await;
            bytes = &bytes[sent.map_err(|_| cancelled())?..];
        }
        poll_fn(|context| {
            let mut state = self.lock();
            state.sends += 1;
            if state.sends < SENDS_IN_A_TURN {
                return Poll::Ready(Ok(()));
            }
            state.sends = 0;
            context.waker().wake_by_ref();
            Poll::Pending
        })
        .await
    }

    /// Says that the answer is complete, although the task goes on.
    pub(crate) fn finish_sending(&self) {
        if !self.lock().is_over {
            tell_host(Op::DATA, self.context, b"", b"");
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn cancelled() -> Failure {
    Failure::new(Status::ERROR, "the host has cancelled it")
}
