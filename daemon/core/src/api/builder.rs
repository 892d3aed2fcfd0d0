//! Says what to watch and how to run it, and starts replug.

use super::plugin::Plugin;
use super::replug::Replug;
use crate::control::driver::announce::Callbacks;
use crate::control::driver::building::{BuildObserver, Builds};
use crate::control::driver::inbox::Inbox;
use crate::control::driver::watching::Watching;
use crate::control::driver::{self, Parts};
use crate::control::policy::{Policy, Rules};
use crate::control::status::StatusStore;
use crate::control::trust::manifest::Manifest;
use crate::control::trust::signature::TrustedKey;
use crate::dispatch::environment::{Environment, Service};
use crate::dispatch::intercept::{Call, Interceptor, Next};
use crate::dispatch::registry::Registry;
use crate::model::error::{CallError, StartError, StartErrorKind};
use crate::model::executables::Executables;
use crate::model::limits::Limits;
use crate::model::run_config::{Isolation, Overrides};
use crate::runner::interface::STACK;
use crate::storage::data_dir::DataDir;
use crate::storage::locations;
use crate::storage::records::Records;
use replug_compiler::Profile;
use replug_watcher::{Digest, Directory, Name, Snapshot, Source};
use serde_json::Value;
use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::Runtime;

/// In-process code that never returns cannot be waited for.
const MAX_WAIT_FOR_THREADS: Duration = Duration::from_millis(200);

/// Configures a [`Replug`].
#[derive(Default)]
#[must_use]
pub struct Builder {
    sources: Vec<GivenSource>,
    poll: bool,
    data_dir: Option<PathBuf>,
    cache_dir: Option<PathBuf>,
    policy: Policy,
    limits: Limits,
    callbacks: Callbacks,
    observer: Option<Box<dyn BuildObserver>>,
    interceptors: Vec<Interceptor>,
    services: BTreeMap<Name, Service>,
    service_commands: BTreeMap<Name, Vec<String>>,
    pub(super) traffic: Option<tokio::runtime::Handle>,
}

enum GivenSource {
    /// With its path as it was given.
    Directory(PathBuf, Directory),
    Other(Box<dyn Source>),
}

impl GivenSource {
    fn id(&self) -> String {
        match self {
            Self::Directory(_, directory) => directory.id(),
            Self::Other(source) => source.id(),
        }
    }
}

impl Builder {
    /// Watches a directory. Sources are a search path: the first that has a name wins.
    pub fn watch(mut self, directory: impl AsRef<Path>) -> Self {
        let path = directory.as_ref();
        self.sources.push(GivenSource::Directory(
            path.to_owned(),
            Directory::new(path),
        ));
        self
    }

    /// Watches a directory of executables.
    pub fn executables(mut self, executables: Executables) -> Self {
        let source = GivenSource::Directory(executables.directory.clone(), executables.source());
        self.policy
            .executables
            .insert(source.id(), Arc::new(executables));
        self.sources.push(source);
        self
    }

    /// Watches any other source.
    pub fn source(mut self, source: impl Source) -> Self {
        self.sources.push(GivenSource::Other(Box::new(source)));
        self
    }

    /// Polls the directories of [`watch`](Self::watch) and [`executables`](Self::executables), for
    /// a mount that sends no file events and is not known for that.
    pub fn poll(mut self, poll: bool) -> Self {
        self.poll = poll;
        self
    }

    /// Keeps each plugin's last good version here, so that it serves after a restart even if its
    /// source is broken or away, and its durable state, settings and own files. The directory is locked.
    /// Without one, nothing is kept.
    pub fn data_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.data_dir = Some(locations::fixed(folder.into()));
        self
    }

    /// A data directory for the sources given so far, under the user's XDG state directory.
    pub fn default_data_dir(&self) -> Result<PathBuf, StartError> {
        let ids = Vec::from_iter(self.sources.iter().map(GivenSource::id));
        Ok(locations::state_home()?.join(Digest::of(ids.join("\n")).short()))
    }

    /// Builds here, rather than in `replug` under the user's XDG cache directory.
    pub fn cache_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.cache_dir = Some(folder.into());
        self
    }

    /// Sets all the rules at once, in the place of any that were set one by one.
    /// [`Replug::set_rules`] changes them later.
    pub fn rules(mut self, rules: Rules) -> Self {
        self.policy.rules = rules;
        self
    }

    /// Chooses where plugins run. The default is in-process.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.policy.rules.isolation = isolation;
        self
    }

    /// Chooses how plugins are built. The default is optimised.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.policy.rules.profile = profile;
        self
    }

    /// Runs one plugin differently from the rest.
    pub fn overrides(mut self, plugin: Name, overrides: Overrides) -> Self {
        self.policy.rules.overrides.insert(plugin, overrides);
        self
    }

    /// Loads only the plugins that `manifest` lists.
    pub fn manifest(mut self, manifest: Manifest) -> Self {
        self.policy.rules.manifest = Some(manifest);
        self
    }

    /// Refuses every plugin that is not signed with this key or another trusted one.
    pub fn trust(mut self, key: TrustedKey) -> Self {
        self.policy.rules.trusted_keys.push(key);
        self
    }

    /// Has the last word on each version, by name and source, before cargo sees it. An error is
    /// the reason for skipping it. Like the callbacks, this runs on the thread that makes every
    /// change, so it must be quick and must not wait for replug.
    pub fn validate(
        mut self,
        hook: impl Fn(&str, &Snapshot) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.policy.validator = Some(Arc::new(hook));
        self
    }

    /// Is told of each plugin of the first scan as it serves or fails: the nth, of a total.
    pub fn on_progress(
        mut self,
        callback: impl Fn(&Plugin, usize, usize) + Send + 'static,
    ) -> Self {
        let adapted = move |record, nth, total| callback(&Plugin::new(record), nth, total);
        self.callbacks.on_progress = Some(Box::new(adapted));
        self
    }

    /// Is told the name and the reason whenever a plugin is skipped, also in the first scan.
    pub fn on_skipped(mut self, callback: impl Fn(&str, &str) + Send + 'static) -> Self {
        self.callbacks.on_skipped = Some(Box::new(callback));
        self
    }

    /// Shows the progress of builds, and the compiler's messages, to `observer`.
    pub fn observe_builds(mut self, observer: impl BuildObserver + 'static) -> Self {
        self.observer = Some(Box::new(observer));
        self
    }

    /// Offers plugins a service, which they reach with `host::call` and may list in `requires`.
    /// It gets the command and its arguments, on the thread of the call.
    pub fn service(
        mut self,
        name: Name,
        service: impl Fn(&str, Value) -> Result<Value, String> + Send + Sync + 'static,
    ) -> Self {
        self.services.insert(name, Box::new(service));
        self
    }

    /// Lists the commands of a [service](Self::service). Executables with
    /// [host services](Executables::host_services) look there before they call one.
    pub fn service_commands(mut self, name: Name, commands: &[&str]) -> Self {
        let commands = commands.iter().map(|command| command.to_string());
        self.service_commands.insert(name, commands.collect());
        self
    }

    /// Wraps every call of a command, from wherever it comes. It may change the arguments or the
    /// result, or answer without going on. The first interceptor is the outermost.
    pub fn intercept(
        mut self,
        interceptor: impl Fn(Call<'_>, Next<'_>) -> Result<Vec<u8>, CallError> + Send + Sync + 'static,
    ) -> Self {
        self.interceptors.push(Box::new(interceptor));
        self
    }

    /// Replaces the default limits.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits.finite();
        self
    }

    /// Starts watching, on threads of replug's own, and returns at once.
    pub fn start(self) -> Result<Replug, StartError> {
        self.prepare()?.start()
    }

    /// Locks the data directory and checks the directories, but runs no plugin yet. So a program
    /// can take what else it needs, such as a port, and give up without harm if that fails.
    pub fn prepare(self) -> Result<Prepared, StartError> {
        let (data_dir, records) = self
            .data_dir
            .as_deref()
            .map(DataDir::open)
            .transpose()?
            .unzip();
        let records = records.unwrap_or_default();
        for source in &self.sources {
            let GivenSource::Directory(path, _) = source else {
                continue;
            };
            // A directory that has served before may be a mount that is late; any other is a typo.
            let id = source.id();
            let has_served = records.last_good().any(|(_, old)| *old.source == *id);
            if !path.is_dir() && !has_served && records.unread.is_empty() {
                let shown = path.display();
                let message = match replug_watcher::files::exists(path) {
                    Ok(_) => format!("{shown} is not a directory: create it, or name another"),
                    Err(error) => format!("cannot read {shown}: {error}"),
                };
                return Err(StartError::new(StartErrorKind::MissingSource, message));
            }
        }
        Ok(Prepared {
            builder: self,
            data_dir,
            records,
        })
    }
}

/// A [`Builder`] that holds its data directory, and has not started yet.
#[must_use]
pub struct Prepared {
    builder: Builder,
    data_dir: Option<DataDir>,
    records: Records,
}

impl Prepared {
    /// False if replug has used this data directory before.
    pub fn is_first_start(&self) -> bool {
        !self.data_dir.as_ref().is_some_and(DataDir::existed)
    }

    /// As [`Builder::start`].
    pub fn start(self) -> Result<Replug, StartError> {
        let Self {
            builder,
            data_dir,
            records,
        } = self;
        let Builder { limits, poll, .. } = builder;
        let compiler = locations::open_compiler(builder.cache_dir, &limits)?;
        let runtime = runtime(&limits).map_err(no_threads)?;
        let builds = build_runtime().map_err(no_threads)?;
        let registry = Arc::new(Registry::new(Environment {
            data_dir: builder.data_dir,
            traffic: builder.traffic.unwrap_or_else(|| runtime.handle().clone()),
            interceptors: builder.interceptors,
            services: builder.services,
            service_commands: builder.service_commands,
            turns: builder.sources.iter().find_map(|source| match source {
                GivenSource::Directory(..) => None,
                GivenSource::Other(source) => source.turns(),
            }),
            ..Environment::new(limits, runtime.handle().clone())
        }));
        registry.expect(records.last_good().map(|(name, _)| name.clone()).collect());
        let sources = builder.sources.into_iter().map(|source| match source {
            GivenSource::Directory(_, directory) => Box::new(directory.poll(poll)),
            GivenSource::Other(source) => source,
        });
        let ((inbox, messages), status) = (Inbox::new(), Arc::<StatusStore>::default());
        let parts = Parts {
            policy: Policy {
                default_call_timeout: limits.call_timeout,
                ..builder.policy
            },
            records,
            data_dir,
            watching: Watching::new(sources, limits.source(), inbox.clone()),
            builds: Builds {
                compiler,
                runtime: builds.handle().clone(),
                data_dir: registry.environment.data_dir.clone(),
                recorder: Arc::default(),
                observer: builder.observer.map(Arc::from),
                inbox: inbox.clone(),
            },
            callbacks: builder.callbacks,
            registry: registry.clone(),
            status: status.clone(),
        };
        let (replug, running) = Replug::new(
            registry.clone(),
            status.clone(),
            parts.builds.recorder.clone(),
            inbox,
        );
        let thread = std::thread::Builder::new().name("replug-main".into());
        let run = move || {
            let drive = AssertUnwindSafe(|| runtime.block_on(driver::run(parts, messages)));
            if catch_unwind(drive).is_err() {
                tracing::error!("replug has stopped, as its main loop panicked");
                registry.close();
            }
            // However it has ended, nobody may be left waiting for it.
            registry.bus.close();
            status.close();
            builds.shutdown_timeout(MAX_WAIT_FOR_THREADS);
            runtime.shutdown_timeout(MAX_WAIT_FOR_THREADS);
            drop(running);
        };
        thread.spawn(run).map_err(no_threads)?;
        Ok(replug)
    }
}

fn runtime(limits: &Limits) -> io::Result<Runtime> {
    // Each plugin's share of these is limited, so no plugin can use them all up.
    let call_threads = limits.max_running_calls.saturating_mul(limits.max_plugins);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .max_blocking_threads(call_threads.clamp(512, 1 << 16))
        .thread_stack_size(STACK)
        .thread_name("replug")
        .enable_all()
        .build()
}

/// Its few threads also bound how many libraries are read into memory at once.
fn build_runtime() -> io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(2, Into::into);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cores.clamp(2, 4))
        .thread_stack_size(STACK)
        .thread_name("replug-build")
        .enable_all()
        .build()
}

fn no_threads(error: io::Error) -> StartError {
    StartError::new(
        StartErrorKind::Threads,
        format!("cannot start replug's threads: {error}"),
    )
}
