//! Limits how much is compiled at once, without letting slow builds block the rest.
//!
//! Each running cargo may always run one compiler, so the number of those is limited here. For
//! more it needs tokens from a jobserver, which all builds share.

use jobserver::Client;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::AbortHandle;

/// The two kinds of step wait apart, so that a cold build never holds up an edit.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// Resolving, or compiling a plugin's own code.
    Plugin,
    Dependencies,
}

pub(crate) struct BuildLimiter {
    plugins: Queue,
    dependencies: Queue,
    /// Alive for as long as a step uses it.
    jobserver: Mutex<Weak<Client>>,
}

struct Queue {
    /// One for each step that began less than `turn` ago.
    recent: Arc<Semaphore>,
    all: Arc<Semaphore>,
    /// A step that takes longer than this goes on, but lets the next one start beside it.
    turn: Duration,
}

/// The right to run one step.
pub(crate) struct Permit<'a> {
    pub jobserver: Arc<Client>,
    limiter: &'a BuildLimiter,
    was_killed: bool,
    expiry: AbortHandle,
    _running: OwnedSemaphorePermit,
}

impl BuildLimiter {
    pub fn new(jobs: usize) -> Self {
        let queue = |recent, seconds| Queue {
            recent: Arc::new(Semaphore::new(recent)),
            all: Arc::new(Semaphore::new(32.max(jobs * 4))),
            turn: Duration::from_secs(seconds),
        };
        Self {
            plugins: queue(jobs + 1, 3),
            dependencies: queue(jobs, 30),
            jobserver: Mutex::default(),
        }
    }

    pub async fn acquire(&self, step: Step, jobs: usize) -> io::Result<Permit<'_>> {
        let Queue { recent, all, turn } = match step {
            Step::Plugin => &self.plugins,
            Step::Dependencies => &self.dependencies,
        };
        let never_closed = "the semaphore is never closed";
        let running = all.clone().acquire_owned().await.expect(never_closed);
        let recent = recent.clone().acquire_owned().await.expect(never_closed);
        let mut shared = self.shared_jobserver();
        let jobserver = match shared.upgrade() {
            Some(jobserver) => jobserver,
            None => Arc::new(Client::new(jobs - 1)?),
        };
        *shared = Arc::downgrade(&jobserver);
        let turn = *turn;
        let expiry = tokio::spawn(async move {
            tokio::time::sleep(turn).await;
            drop(recent);
        });
        let expiry = expiry.abort_handle();
        Ok(Permit {
            jobserver,
            limiter: self,
            was_killed: true,
            expiry,
            _running: running,
        })
    }

    fn shared_jobserver(&self) -> MutexGuard<'_, Weak<Client>> {
        self.jobserver
            .lock()
            .expect("nothing panics under this lock")
    }
}

impl Permit<'_> {
    /// Says that the step ended by itself, and so gave back its tokens.
    pub fn finish(mut self) {
        self.was_killed = false;
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.expiry.abort();
        let mut shared = self.limiter.shared_jobserver();
        let is_current = shared.ptr_eq(&Arc::downgrade(&self.jobserver));
        // The tokens of a killed compiler are lost, so later steps get a full set of their own.
        if self.was_killed && is_current {
            *shared = Weak::new();
        }
    }
}
