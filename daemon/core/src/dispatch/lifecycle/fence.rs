//! A router's part in a hand-over.
//!
//! New requests wait, and those that are running get a moment to finish. Slow ones and streams then go
//! on in the old version. The SDK's fence keeps them from its state, which is about to be copied.

use crate::dispatch::generation::Generation;
use crate::model::context::{Context, Ticket};
use crate::model::error::ErrorCode;
use crate::runner::interface::Link;
use crate::runner::tasks::{Channel, Task};
use replug_sdk::abi::{Op, Request, tasks};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// How long other requests are held for those that are running.
pub(super) const MOMENT: Duration = Duration::from_millis(200);
/// How often a fence is tried while a state is locked.
const POLL: Duration = Duration::from_millis(2);

/// A router whose new requests wait. Dropping it lets them go on, in this version or the next.
pub(super) struct HeldRouter {
    generation: Arc<Generation>,
    /// Where a fence has been closed.
    fenced: Option<Arc<Channel>>,
}

/// Holds the routers that these have, and waits a moment for their responses to begin.
pub(super) async fn hold(generations: impl Iterator<Item = &Arc<Generation>>) -> Vec<HeldRouter> {
    let mut held = Vec::new();
    for generation in generations.filter(|generation| generation.description().has_router_tasks) {
        generation.requests().hold();
        held.push(HeldRouter {
            generation: generation.clone(),
            fenced: None,
        });
    }
    let deadline = Instant::now() + MOMENT;
    for router in &held {
        let _ = timeout_at(deadline, router.generation.requests().all_answered()).await;
    }
    held
}

/// For a version that is to be shut down now, and whose router is held. Its streams get a moment to
/// end cleanly. After that no client hears from it, and so none is told of a write that is then lost.
pub(super) async fn end_requests(generation: &Generation) {
    let requests = generation.requests();
    if !requests.has_any() {
        return;
    }
    requests.end_streams();
    let _ = timeout(MOMENT, requests.all_closed()).await;
    generation.cancel_tasks("it was ended to make way for an #[init(exclusive)]");
    requests.allow_streams();
}

impl HeldRouter {
    /// True once no request can change the state. False if one has kept it locked for a moment.
    pub async fn close_fence(&mut self) -> bool {
        let closed = async {
            while !self.try_to_close_fence().await {
                sleep(POLL).await;
            }
        };
        timeout(MOMENT, closed).await.is_ok()
    }

    async fn try_to_close_fence(&mut self) -> bool {
        if self.generation.description().states.is_empty() || !self.generation.requests().has_any()
        {
            return true;
        }
        match self.generation.instance().link() {
            Ok(Some(Link { channel, .. })) => self.fenced = Some(channel),
            // Requests are waiting for a new worker.
            Ok(None) => return false,
            // A worker that has been lost has no state to hand over.
            Err(error) => return error.code != ErrorCode::Overloaded,
        }
        match self.move_fence(tasks::FENCE_CLOSED) {
            Some(task) => task.answer().await.is_ok(),
            None => false,
        }
    }

    /// The channel keeps these in order, and ahead of any later request.
    fn move_fence(&self, position: &str) -> Option<Task> {
        let ticket = Ticket::unique(&**self.generation.host().tickets(), Context::root());
        let message = Request {
            context: ticket.number,
            ..Request::new(Op::BEGIN_FENCE, position, b"")
        };
        self.fenced.as_ref()?.begin(&message).ok()
    }
}

impl Drop for HeldRouter {
    fn drop(&mut self) {
        let requests = self.generation.requests();
        if self.fenced.is_some() {
            self.move_fence(if requests.has_retired() {
                tasks::FENCE_FINAL
            } else {
                tasks::FENCE_OPEN
            });
        }
        requests.release();
    }
}
