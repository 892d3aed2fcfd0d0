//! Whether a process that gave no answer is really lost. Replacing one costs its state.

use super::process::{self, NoAnswer, Process};
use super::{Current, WorkerSupervisor};
use crate::model::error::{CallError, ErrorCode};
use crate::model::limits::Bounds;
use crate::runner::interface::Ending;
use crate::runner::interface::is_call;
use replug_sdk::abi::Op;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(super) enum Verdict {
    /// The request was not seen, and a successor is on its way.
    AskAgain,
    Fail(CallError),
}

impl<P: Process> WorkerSupervisor<P> {
    /// Replaces `process` if it is lost, and says what becomes of the request that was `sent` then.
    pub(super) fn judge(
        self: &Arc<Self>,
        process: &Arc<P>,
        no_answer: NoAnswer,
        op: Op,
        sent: Instant,
        bounds: Bounds,
    ) -> Verdict {
        let no_answer = match no_answer {
            NoAnswer::NotRead => NoAnswer::TimedOut(Box::pin(std::future::pending())),
            other => other,
        };
        let was_taken = match no_answer {
            NoAnswer::TimedOut(ending) if is_call(op) => {
                self.replace_if_it_hangs(process, ending, sent, bounds.timeout);
                return Verdict::Fail(CallError::timeout(bounds.timeout));
            }
            NoAnswer::NotTaken => false,
            NoAnswer::Dropped => true,
            // A slow hook, such as the saving of a large state, is no sign that calls will fail.
            NoAnswer::TimedOut(_) | NoAnswer::NotRead | NoAnswer::Failed(_) => {
                return Verdict::Fail(self.explain(process, no_answer, bounds));
            }
        };
        let Some(reason) = self.reason_for_end(process) else {
            self.replace_if_it_only_refuses(process, bounds.timeout);
            let refusal = CallError::new(ErrorCode::Overloaded, P::REFUSAL);
            return Verdict::Fail(if was_taken { refusal } else { refusal.unseen() });
        };
        self.replace(&Arc::downgrade(process), reason.clone());
        if was_taken {
            Verdict::Fail(CallError::new(ErrorCode::Crash, reason))
        } else {
            Verdict::AskAgain
        }
    }

    /// The error for a request that got no answer.
    pub(super) fn explain(&self, process: &P, no_answer: NoAnswer, bounds: Bounds) -> CallError {
        match no_answer {
            NoAnswer::Failed(error) => error,
            NoAnswer::TimedOut(_) | NoAnswer::NotRead => CallError::new(
                ErrorCode::Timeout,
                format!("it took longer than {:?}", bounds.timeout),
            ),
            NoAnswer::NotTaken | NoAnswer::Dropped => match self.reason_for_end(process) {
                Some(reason) => CallError::new(ErrorCode::Crash, reason),
                None => CallError::new(ErrorCode::Overloaded, P::REFUSAL),
            },
        }
    }

    /// A call hangs once it has run for a whole timeout. Time that it may have spent waiting for
    /// another plugin is not its own fault, so it then gets as much again.
    fn replace_if_it_hangs(
        self: &Arc<Self>,
        process: &Arc<P>,
        ending: Ending,
        sent: Instant,
        timeout: Duration,
    ) {
        let allowed = if self.host.has_waited_for_others(sent) {
            timeout * 2
        } else {
            timeout
        };
        let (supervisor, process) = (Arc::downgrade(self), Arc::downgrade(process));
        let replace = move || {
            if let Some(supervisor) = supervisor.upgrade() {
                supervisor.replace(&process, format!("a call ran for more than {timeout:?}"));
            }
        };
        // A socket's timer may fire up to a tick early.
        let left = allowed.saturating_sub(sent.elapsed());
        if left < Duration::from_millis(10) {
            return replace();
        }
        self.runtime.spawn(async move {
            if tokio::time::timeout(left, ending).await.is_err() {
                replace();
            }
        });
    }

    /// A process that lives, but has answered nothing for a whole timeout, is lost all the same.
    fn replace_if_it_only_refuses(self: &Arc<Self>, process: &Arc<P>, timeout: Duration) {
        let is_lost = match &mut self.state.lock().current {
            Current::Running {
                process: current,
                refusing_since,
                ..
            } if Arc::ptr_eq(current, process) => {
                refusing_since.get_or_insert_with(Instant::now).elapsed() > timeout
            }
            _ => false,
        };
        if is_lost {
            self.replace(&Arc::downgrade(process), P::REFUSAL.into());
        }
    }

    /// `None` if it has not ended.
    fn reason_for_end(&self, process: &P) -> Option<String> {
        let _runtime = self.runtime.enter();
        pollster::block_on(process::reason_for_end(process.life(), P::KIND))
    }
}
