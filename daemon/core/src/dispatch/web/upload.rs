//! Passes a request's body on to its task, as fast as the plugin reads it.

use crate::dispatch::bodies::{self, BODY_TIMEOUT, BodyError};
use crate::dispatch::generation::Generation;
use crate::model::error::{CallError, ErrorCode};
use crate::model::limits;
use crate::runner::tasks::Task;
use bytes::Bytes;
use http_body::Body;
use parking_lot::Mutex;
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

/// A client may keep a plugin waiting for `BODY_TIMEOUT`, and earns this much back with each byte.
const TIME_FOR_A_BYTE: Duration = Duration::from_millis(1);

/// Dropping it stops the passing on.
pub(super) struct Upload {
    progress: Arc<Mutex<Progress>>,
    _pump: AbortOnDropHandle<()>,
}

#[derive(Clone)]
pub(super) enum Progress {
    WaitingForClient,
    /// The plugin has had all that has arrived since then, or has had no room for it.
    WaitingForPlugin(Instant),
    /// The task has been cancelled for this.
    Refused(BodyError),
}

impl Upload {
    /// For a body, which is held to the plugin's limit and to a least speed.
    pub fn of_body<B>(generation: &Generation, task: Task, body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Display> + Send + Unpin + 'static,
    {
        let max_size = generation.resources().max_payload_size();
        Self::spawn(generation, |progress| async move {
            let outcome = pass_on_body(&task, body, max_size, &progress).await;
            *progress.lock() = Progress::WaitingForPlugin(Instant::now());
            match outcome {
                Ok(()) => task.complete_request(),
                // The handler gets an error, as it would from any server.
                Err(BodyError::Cut(_)) => task.cut_request(),
                Err(refusal) => {
                    *progress.lock() = Progress::Refused(refusal);
                    task.cancel(CallError::new(
                        ErrorCode::BadArguments,
                        "its body is refused",
                    ));
                }
            }
        })
    }

    /// For what a client sends after an upgrade, which has no limits.
    pub fn of_socket<B>(generation: &Generation, task: Task, mut body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Display> + Send + Unpin + 'static,
    {
        Self::spawn(generation, |_| async move {
            while task.has_room().await {
                match bodies::next_data(&mut body).await {
                    Ok(Some(data)) => task.write(&data).await,
                    Ok(None) => return task.complete_request(),
                    Err(_) => return task.cut_request(),
                }
            }
        })
    }

    pub fn progress(&self) -> Progress {
        self.progress.lock().clone()
    }

    fn spawn<F>(generation: &Generation, pump: impl FnOnce(Arc<Mutex<Progress>>) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let progress = Arc::new(Mutex::new(Progress::WaitingForPlugin(Instant::now())));
        let runtime = &generation.resources().environment.traffic;
        Self {
            _pump: AbortOnDropHandle::new(runtime.spawn(pump(progress.clone()))),
            progress,
        }
    }
}

async fn pass_on_body(
    task: &Task,
    mut body: impl Body<Data = Bytes, Error: Display> + Unpin,
    max_size: usize,
    progress: &Mutex<Progress>,
) -> Result<(), BodyError> {
    let (mut size, mut allowed) = (0, BODY_TIMEOUT);
    while task.has_room().await {
        let asked = Instant::now();
        *progress.lock() = Progress::WaitingForClient;
        let next = timeout(allowed, bodies::next_data(&mut body)).await;
        let Some(data) = next.map_err(|_| BodyError::Slow(BODY_TIMEOUT))?? else {
            return Ok(());
        };
        *progress.lock() = Progress::WaitingForPlugin(Instant::now());
        size += data.len() as u64;
        limits::check_size(size, max_size).map_err(BodyError::Refused)?;
        let earned = TIME_FOR_A_BYTE.saturating_mul(u32::try_from(data.len()).unwrap_or(u32::MAX));
        allowed = BODY_TIMEOUT.min(allowed.saturating_sub(asked.elapsed()) + earned);
        task.write(&data).await;
    }
    Err(BodyError::Cut("the plugin takes no more of it".into()))
}
