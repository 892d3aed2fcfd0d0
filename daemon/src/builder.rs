//! Says what to watch and how to run it, and starts replug.

use crate::board::Board;
use crate::intercept::Interceptor;
use crate::policy::Policy;
use crate::registry::{Environment, Registry, Service};
use crate::store::Store;
use crate::supervisor::{Callbacks, Jobs, Observer, Supervisor};
use crate::{Call, CallError, Executables, Next};
use crate::{
    Directory, Isolation, Limits, Manifest, Name, Overrides, Plugin, Profile, Replug, Snapshot,
    Source, StartError, TrustedKey,
};
use replug_compiler::Compiler;
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Configures a [`Replug`].
#[derive(Default)]
#[must_use]
pub struct Builder {
    sources: Vec<Box<dyn Source>>,
    /// The directories among the sources, with their ids.
    directories: Vec<(PathBuf, String)>,
    data_dir: Option<PathBuf>,
    cache_dir: Option<PathBuf>,
    pub(crate) policy: Policy,
    pub(crate) poll: bool,
    callbacks: Callbacks,
    interceptors: Vec<Interceptor>,
    services: BTreeMap<Name, Service>,
    limits: Limits,
    pub(crate) observer: Option<Arc<dyn Observer>>,
}

impl Builder {
    /// Watches a directory. Sources are a search path: the first that has a name wins.
    pub fn watch(self, directory: impl AsRef<Path>) -> Self {
        self.directory(directory.as_ref(), Directory::new(&directory))
    }

    /// Watches a directory of executables.
    pub fn executables(mut self, executables: Executables) -> Self {
        let (path, source) = (executables.directory.clone(), executables.source());
        self.policy.executables.insert(source.id(), Arc::new(executables));
        self.directory(&path, source)
    }

    fn directory(mut self, path: &Path, directory: Directory) -> Self {
        let directory = directory.poll(self.poll);
        self.directories.push((path.to_owned(), directory.id()));
        self.source(directory)
    }

    /// Watches any other source.
    pub fn source(mut self, source: impl Source) -> Self {
        self.sources.push(Box::new(source));
        self
    }

    /// Keeps each plugin's last good version here, so that it serves after a restart even if its
    /// source is broken or away, and its settings and own files. The directory is locked.
    /// Without one, nothing is kept.
    pub fn data_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.data_dir = Some(folder.into());
        self
    }

    /// Builds here, rather than in `replug` under the user's XDG cache directory.
    pub fn cache_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.cache_dir = Some(folder.into());
        self
    }

    /// Chooses where plugins run. The default is in-process.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.policy.isolation = isolation;
        self
    }

    /// Chooses how plugins are built. The default is optimised.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.policy.profile = profile;
        self
    }

    /// Runs one plugin differently from the rest.
    pub fn overrides(mut self, plugin: Name, overrides: Overrides) -> Self {
        self.policy.overrides.insert(plugin, overrides);
        self
    }

    /// Loads only the plugins that `manifest` lists.
    pub fn manifest(mut self, manifest: Manifest) -> Self {
        self.policy.trust.manifest = Some(manifest);
        self
    }

    /// Refuses every plugin that is not signed with this key or another trusted one.
    pub fn trust(mut self, key: TrustedKey) -> Self {
        self.policy.trust.keys.push(key);
        self
    }

    /// Has the last word on each version, by name and source, before cargo sees it. An error is
    /// the reason for skipping it. Like the callbacks, this runs on the thread that makes every
    /// change, so it must be quick and must not wait for replug.
    pub fn validate(
        mut self,
        hook: impl Fn(&str, &Snapshot) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.policy.trust.validator = Some(Arc::new(hook));
        self
    }

    /// Is told of each plugin of the first scan as it serves or fails: the nth, of a total.
    pub fn on_progress(
        mut self,
        callback: impl Fn(&Plugin, usize, usize) + Send + 'static,
    ) -> Self {
        self.callbacks.on_progress = Some(Box::new(callback));
        self
    }

    /// Is told the name and the reason whenever a plugin is skipped, also in the first scan.
    pub fn on_skipped(mut self, callback: impl Fn(&str, &str) + Send + 'static) -> Self {
        self.callbacks.on_skipped = Some(Box::new(callback));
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
        self.limits = limits;
        self
    }

    /// Starts watching, on threads of replug's own, and returns at once.
    pub fn start(self) -> Result<Replug, StartError> {
        let store = self.open_store()?;
        self.start_with(store)
    }

    pub(crate) fn open_store(&self) -> Result<Store, StartError> {
        let store = self.data_dir.as_deref().map_or(Ok(Store::default()), Store::open)?;
        for (path, id) in &self.directories {
            // A directory that has served before may be a mount that is late; any other is a typo.
            if !path.is_dir() && !store.last_good().values().any(|old| *old.source == **id) {
                let shown = path.display();
                return Err(StartError(format!(
                    "{shown} is not a directory: create it, or name another"
                )));
            }
        }
        Ok(store)
    }

    pub(crate) fn start_with(self, store: Store) -> Result<Replug, StartError> {
        let board = Arc::<Board>::default();
        let compiler = compiler(self.cache_dir, &self.limits)?;
        let threadless = |error| StartError(format!("cannot start replug's threads: {error}"));
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            // Each plugin's share of these is limited, so no plugin can use them all up.
            .max_blocking_threads(
                self.limits
                    .max_running_calls
                    .saturating_mul(self.limits.max_plugins)
                    .clamp(512, 1 << 16),
            )
            .thread_stack_size(crate::runner::STACK)
            .thread_name("replug")
            .enable_all()
            .build()
            .map_err(threadless)?;
        let registry = Arc::new(Registry::new(Environment {
            // A plugin may change the working directory.
            data_dir: self.data_dir.map(|folder| std::path::absolute(&folder).unwrap_or(folder)),
            interceptors: self.interceptors,
            services: self.services,
            ..Environment::new(self.limits, runtime.handle().clone())
        }));
        let jobs = Jobs {
            compiler,
            registry: registry.clone(),
            board: board.clone(),
            observer: self.observer,
        };
        let (inbox, messages) = tokio::sync::mpsc::unbounded_channel();
        let supervisor = Supervisor::new(self.sources, store, jobs, self.callbacks, inbox.clone());
        let policy = Policy { call_timeout: self.limits.call_timeout, ..self.policy };
        Replug::run(runtime, supervisor.run(policy, messages), registry, board, inbox)
            .map_err(threadless)
    }
}

pub(crate) fn compiler(
    cache_dir: Option<PathBuf>,
    limits: &Limits,
) -> Result<Compiler, StartError> {
    let cache_dir = cache_dir.map_or_else(|| xdg("XDG_CACHE_HOME", ".cache"), Ok)?;
    let shown = cache_dir.display().to_string();
    Compiler::open(replug_compiler::Options {
        cache_dir,
        cache_size: limits.max_cache_size,
        timeout: limits.build_timeout,
    })
    .map_err(|error| {
        StartError(format!("cannot use the cache directory {shown}: {error}; choose another"))
    })
}

/// replug's folder in one of the user's XDG base directories.
pub(crate) fn xdg(variable: &str, in_home: &str) -> Result<PathBuf, StartError> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = named.or_else(|| Some(std::env::home_dir()?.join(in_home)));
    let homeless = || StartError(format!("there is no home directory: set HOME or {variable}"));
    Ok(base.ok_or_else(homeless)?.join("replug"))
}
