//! The host's end of the tasks that one loaded library runs. `replug_sdk::abi::tasks` has the protocol.
//!
//! All of them share one [`Channel`]. A runner only has to carry its messages: in-process by a
//! function call, and to a worker over one socket.

use crate::model::error::{CallError, ErrorCode};
use parking_lot::Mutex;
use replug_sdk::abi::tasks::WINDOW;
use replug_sdk::abi::{Op, Request, Status, web};
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::{Notify, Semaphore, SemaphorePermit};

/// Of one version. Each needs a ticket, and there are half a million of those.
const MAX_TASKS: usize = 65_536;
/// A large download stalls for credit with the usual window. So a few at a time get this one.
const WIDE_WINDOW: usize = 4 * WINDOW;
static WIDE_WINDOWS: Semaphore = Semaphore::const_new(32);

/// Takes messages to the plugin.
pub(super) trait Carrier: Send + Sync {
    /// This does not block.
    fn send(&self, message: &Request<'_>);

    /// Whether so much is still to be sent that no task should be begun.
    fn is_congested(&self) -> bool {
        false
    }
}

pub(crate) struct Channel {
    carrier: Box<dyn Carrier>,
    /// Those that have not ended, by their contexts. `None` once it is closed.
    tasks: Mutex<Option<HashMap<u64, Arc<Shared>>>>,
}

/// One task. Clones are the same one. One of them may read its answer, and one may send its request.
#[derive(Clone)]
pub(crate) struct Task {
    channel: Arc<Channel>,
    context: u64,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    reader: Notify,
    writer: Notify,
}

#[derive(Default)]
struct State {
    head: Option<Vec<u8>>,
    /// What has arrived of the answer, and is not read yet.
    data: Vec<u8>,
    is_answer_complete: bool,
    /// The whole answer if there was no head, or why there is none or no more of it.
    outcome: Option<Result<Vec<u8>, CallError>>,
    /// The plugin's code for it has returned or been dropped, or its process has gone.
    has_ended: bool,
    is_cancelled: bool,
    /// The credit that the plugin is still to be given.
    owed: usize,
    credit: usize,
    wide_window: Option<SemaphorePermit<'static>>,
}

impl State {
    /// The most of its answer that may be on its way.
    fn window(&self) -> usize {
        if self.wide_window.is_some() {
            WIDE_WINDOW
        } else {
            WINDOW
        }
    }
}

/// The beginning of a task's answer.
pub(crate) enum Answer {
    Whole(Vec<u8>),
    /// The rest comes from [`Task::read`].
    Head(Vec<u8>),
}

impl Channel {
    pub(super) fn new(carrier: impl Carrier + 'static) -> Arc<Self> {
        Arc::new(Self {
            carrier: Box::new(carrier),
            tasks: Mutex::new(Some(HashMap::new())),
        })
    }

    /// Sends a task's first message, whose context no other task may have.
    pub fn begin(self: &Arc<Self>, message: &Request<'_>) -> Result<Task, CallError> {
        let shared = Arc::<Shared>::default();
        let busy = || {
            CallError::new(
                ErrorCode::Overloaded,
                "it has too many requests in hand: try later",
            )
        };
        match &mut *self.tasks.lock() {
            None => {
                return Err(CallError::new(
                    ErrorCode::Unavailable,
                    "it has been stopped",
                ));
            }
            // A fence that could not be opened again would stop the plugin.
            Some(tasks)
                if message.op != Op::BEGIN_FENCE
                    && (tasks.len() >= MAX_TASKS || self.carrier.is_congested()) =>
            {
                return Err(busy());
            }
            Some(tasks) => drop(tasks.insert(message.context, shared.clone())),
        }
        self.carrier.send(message);
        Ok(Task {
            channel: self.clone(),
            context: message.context,
            shared,
        })
    }

    /// Takes a message from the plugin.
    pub(super) fn receive(&self, message: &Request<'_>) {
        let shared = self
            .tasks
            .lock()
            .as_mut()
            .and_then(|tasks| match message.op {
                Op::END => tasks.remove(&message.context),
                _ => tasks.get(&message.context).cloned(),
            });
        let Some(shared) = shared else { return };
        let (mut name, mut payload) = (message.name.get(), message.payload.get());
        let mut state = shared.state.lock();
        match message.op {
            Op::END => {
                let status =
                    web::take_number(&mut name).map_or(Status::ERROR, |code| Status(code as u32));
                drop(state);
                return shared
                    .end(CallError::unless_ok(status, payload).map(|()| payload.to_vec()));
            }
            Op::CREDIT => {
                state.credit =
                    WINDOW.min(state.credit + web::take_number(&mut payload).unwrap_or_default());
                return shared.writer.notify_one();
            }
            _ if state.is_cancelled => return,
            Op::HEAD => state.head = Some(payload.to_vec()),
            _ if payload.is_empty() => state.is_answer_complete = true,
            // A worker may be corrupted, and must not be able to fill the daemon's memory.
            _ if state.data.len() + payload.len() > state.window() => {
                let error =
                    CallError::new(ErrorCode::BadResult, "it sent more than it was asked for");
                state.outcome.get_or_insert(Err(error));
            }
            _ => state.data.extend_from_slice(payload),
        }
        drop(state);
        shared.reader.notify_one();
    }

    /// The plugin can send no more. Its tasks end with this error.
    pub(super) fn close(&self, error: &CallError) {
        let tasks = self.tasks.lock().take();
        for shared in tasks.into_iter().flat_map(HashMap::into_values) {
            shared.end(Err(error.clone()));
        }
    }

    /// As [`Task::cancel`], for each.
    pub fn cancel_all(self: &Arc<Self>, error: &CallError) {
        let tasks = self.tasks.lock().clone();
        for (context, shared) in tasks.into_iter().flatten() {
            let channel = self.clone();
            Task {
                channel,
                context,
                shared,
            }
            .cancel(error.clone());
        }
    }
}

impl Shared {
    fn end(&self, outcome: Result<Vec<u8>, CallError>) {
        let mut state = self.state.lock();
        state.outcome.get_or_insert(outcome);
        state.has_ended = true;
        drop(state);
        self.reader.notify_one();
        self.writer.notify_one();
    }

    /// Waits until `look` finds something. Dropping the future loses nothing.
    async fn wait<T>(&self, changes: &Notify, mut look: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            if let Some(found) = look(&mut self.state.lock()) {
                return found;
            }
            changes.notified().await;
        }
    }
}

impl Task {
    pub fn channel(&self) -> &Arc<Channel> {
        &self.channel
    }

    pub async fn answer(&self) -> Result<Answer, CallError> {
        let look = |state: &mut State| match (state.head.take(), &mut state.outcome) {
            (Some(head), _) => Some(Ok(Answer::Head(head))),
            (None, Some(Ok(whole))) => Some(Ok(Answer::Whole(std::mem::take(whole)))),
            (None, Some(Err(error))) => Some(Err(error.clone())),
            (None, None) => None,
        };
        self.shared.wait(&self.shared.reader, look).await
    }

    /// All that has arrived of the answer after its head. It is empty at the answer's end.
    pub async fn read(&self) -> Result<Vec<u8>, CallError> {
        let mut credit = 0;
        let look = |state: &mut State| {
            if state.data.is_empty() && !state.is_answer_complete {
                return Some(state.outcome.clone()?.map(|_| Vec::new()));
            }
            state.owed += state.data.len();
            if state.data.len() >= WINDOW / 2 && state.wide_window.is_none() {
                state.wide_window = WIDE_WINDOWS.try_acquire().ok();
                state.owed += state.window() - WINDOW;
            }
            // Credit is given in large amounts, as each takes a message.
            if state.owed >= state.window() / 4 && !state.has_ended {
                credit = std::mem::take(&mut state.owed) as u32;
            }
            Some(Ok(std::mem::take(&mut state.data)))
        };
        let data = self.shared.wait(&self.shared.reader, look).await;
        if credit > 0 {
            self.tell(Op::CREDIT, &credit.to_le_bytes());
        }
        data
    }

    /// Waits until the plugin has room for more of the request. False if it never will.
    pub async fn has_room(&self) -> bool {
        let look = |state: &mut State| match state.outcome {
            Some(_) => Some(false),
            None => (state.credit > 0).then_some(true),
        };
        self.shared.wait(&self.shared.writer, look).await
    }

    /// Sends the next part of the request, or as much of it as the plugin takes.
    pub async fn write(&self, mut bytes: &[u8]) {
        while !bytes.is_empty() && self.has_room().await {
            let mut state = self.shared.state.lock();
            let length = bytes.len().min(state.credit);
            state.credit -= length;
            drop(state);
            self.tell(Op::DATA, &bytes[..length]);
            bytes = &bytes[length..];
        }
    }

    pub fn complete_request(&self) {
        self.tell(Op::DATA, b"");
    }

    pub fn cut_request(&self) {
        self.tell(Op::CUT, b"");
    }

    /// Has the plugin drop it, unless it has ended. Its reader gets `error`.
    pub fn cancel(&self, error: CallError) {
        let mut state = self.shared.state.lock();
        if state.has_ended || std::mem::replace(&mut state.is_cancelled, true) {
            return;
        }
        state.outcome.get_or_insert(Err(error));
        drop(state);
        self.shared.reader.notify_one();
        self.shared.writer.notify_one();
        self.tell(Op::CANCEL, b"");
    }

    pub fn has_ended(&self) -> bool {
        self.shared.state.lock().has_ended
    }

    /// Waits until the plugin no longer runs it. This takes the place of reading its answer.
    pub async fn ended(&self) {
        let look = |state: &mut State| state.has_ended.then_some(());
        self.shared.wait(&self.shared.reader, look).await;
    }

    fn tell(&self, op: Op, payload: &[u8]) {
        // Once it has ended, its context may come to stand for another task.
        if !self.has_ended() {
            self.channel.carrier.send(&Request {
                context: self.context,
                ..Request::new(op, "", payload)
            });
        }
    }
}
