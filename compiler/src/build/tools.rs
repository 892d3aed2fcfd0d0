//! Runs cargo or rustc for one step of a build, in its turn and within the build's time limit.

use crate::cargo::Cargo;
use crate::compiler::Compiler;
use crate::error::BuildError;
use crate::job::Job;
use crate::layout::Layout;
use crate::limiter::Step;
use crate::sdk;
use crate::settings::UserSettings;
use crate::toolchain::Toolchain;
use crate::workspace::Workspace;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;
use tokio::time::Instant;

/// What every step needs of its build.
pub(super) struct Tools<'a> {
    pub compiler: &'a Compiler,
    pub job: &'a Job<'a>,
    pub layout: &'a Layout<'a>,
    pub settings: &'a UserSettings,
    pub toolchain: &'a Toolchain,
    pub workspace: &'a Workspace,
    pub limit: &'a TimeLimit,
}

impl Tools<'_> {
    /// Waits for a permit from the limiter, and then runs the step.
    pub async fn run<T>(
        &self,
        step: Step,
        run: impl AsyncFnOnce(Cargo<'_>) -> Result<T, BuildError>,
    ) -> Result<T, BuildError> {
        let permit = self
            .compiler
            .limiter
            .acquire(step, self.settings.jobs())
            .await?;
        let progress = |doing: &str| {
            doing.clone_into(&mut self.limit.lock().doing);
            (self.job.progress)(doing);
        };
        let cargo = Cargo {
            toolchain: self.toolchain,
            settings: self.settings,
            workspace: self.workspace,
            layout: self.layout,
            profile: self.job.profile,
            dotenv: self.job.dotenv,
            progress: &progress,
            jobserver: &permit.jobserver,
        };
        let outcome = self.limit.apply(run(cargo)).await?;
        permit.finish();
        outcome
    }

    /// False if somebody has deleted something that the build uses.
    pub fn is_intact(&self) -> bool {
        self.workspace.is_intact(self.layout) && sdk::is_unpacked(self.compiler.cache.sdk())
    }
}

/// The build timeout. Time spent queued behind other builds does not count.
pub(super) struct TimeLimit {
    timeout: Duration,
    so_far: Mutex<SoFar>,
}

#[derive(Default)]
struct SoFar {
    spent: Duration,
    /// What was last reported as the build's progress.
    doing: String,
}

impl TimeLimit {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            so_far: Mutex::default(),
        }
    }

    pub fn spent(&self) -> Duration {
        self.lock().spent
    }

    async fn apply<T>(&self, step: impl Future<Output = T>) -> Result<T, BuildError> {
        let (started, left) = (Instant::now(), self.timeout.saturating_sub(self.spent()));
        let outcome = tokio::time::timeout(left, step).await;
        let mut so_far = self.lock();
        so_far.spent += started.elapsed();
        outcome.map_err(|_| {
            let place = match so_far.doing.as_str() {
                "" => String::new(),
                doing => format!(", and had come to \"{doing}\""),
            };
            BuildError::new(format!(
                "the build took longer than {:?}{place}: raise build-timeout, or if it always stops \
                 there, look for a build script or a macro that hangs",
                self.timeout
            ))
        })
    }

    fn lock(&self) -> MutexGuard<'_, SoFar> {
        self.so_far.lock().expect("nothing panics under this lock")
    }
}
