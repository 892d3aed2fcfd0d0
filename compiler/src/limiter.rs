//! Limits how much is compiled at once, without letting slow builds block the rest.
//!
//! Every cargo process may run one compiler without a jobserver token, so the number of cargo
//! processes is limited here. Further compilers need tokens from the jobserver that all builds
//! share.

use jobserver::Client;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::AbortHandle;

/// Each kind of step has its own queue, so that a cold build never delays the rebuild after an
/// edit.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// Resolving, or compiling a plugin's own code.
    Plugin,
    Dependencies,
}

pub(crate) struct BuildLimiter {
    plugins: Queue,
    dependencies: Queue,
    /// The shared jobserver. It lives only as long as some step holds it.
    jobserver: Mutex<Weak<Client>>,
}

struct Queue {
    /// Limits the steps that began less than `time_slice` ago.
    recent: Arc<Semaphore>,
    /// Limits all running steps, however long they have run.
    all: Arc<Semaphore>,
    /// A step that takes longer than this goes on, but lets the next one start beside it.
    time_slice: Duration,
}

/// The right to run one step.
pub(crate) struct Permit<'a> {
    pub jobserver: Arc<Client>,
    limiter: &'a BuildLimiter,
    /// True until [`Permit::finish`] is called.
    was_killed: bool,
    expiry: AbortHandle,
    _running: OwnedSemaphorePermit,
}

impl BuildLimiter {
    pub fn new(jobs: usize) -> Self {
        let queue = |recent, seconds| Queue {
            recent: Arc::new(Semaphore::new(recent)),
            all: Arc::new(Semaphore::new(32.max(jobs * 4))),
            time_slice: Duration::from_secs(seconds),
        };
        Self {
            plugins: queue(jobs + 1, 3),
            dependencies: queue(jobs, 30),
            jobserver: Mutex::default(),
        }
    }

    pub async fn acquire(&self, step: Step, jobs: usize) -> io::Result<Permit<'_>> {
        let Queue {
            recent,
            all,
            time_slice,
        } = match step {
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
        let time_slice = *time_slice;
        let expiry = tokio::spawn(async move {
            tokio::time::sleep(time_slice).await;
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
    /// Records that the step ended normally, and so returned its jobserver tokens.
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
