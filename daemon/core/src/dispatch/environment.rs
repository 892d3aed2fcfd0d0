//! What the slots of all plugins share.

use super::bodies::BodyReader;
use super::intercept::Interceptor;
use super::limiter::Limiter;
use super::results::Budget;
use crate::model::limits::Limits;
use crate::storage::locations;
use crate::storage::settings::Configured;
use replug_watcher::Name;
use replug_watcher::turns::Turns;
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

/// A service of the embedding program: from a command and its arguments to a result.
pub(crate) type Service = Box<dyn Fn(&str, Value) -> Result<Value, String> + Send + Sync>;

pub(crate) struct Environment {
    pub limits: Limits,
    pub runtime: Handle,
    /// Where the messages and the bodies of tasks are passed on. If that is where the requests are
    /// served, a quick one wakes no other thread of the host's.
    pub traffic: Handle,
    pub data_dir: Option<PathBuf>,
    /// The working directory at the start. A plugin may change that.
    pub start_dir: PathBuf,
    pub interceptors: Vec<Interceptor>,
    pub services: BTreeMap<Name, Service>,
    /// The commands that they are said to have.
    pub service_commands: BTreeMap<Name, Vec<String>>,
    pub configured: Arc<Configured>,
    /// For loading, starting, checking and stopping plugins.
    pub limiter: Limiter,
    /// The bytes that large results may take.
    pub results: Arc<Budget>,
    /// The bytes that the arguments of `async` commands may take.
    pub task_arguments: Arc<Budget>,
    /// For the web requests that are read whole.
    pub web_bodies: BodyReader,
    /// Cancelled at a stop, which ends every stream.
    pub stopping: CancellationToken,
    /// Decides which node runs a `fleet` schedule. Without it, this one is alone.
    pub turns: Option<Arc<dyn Turns>>,
}

impl Environment {
    pub fn new(limits: Limits, runtime: Handle) -> Self {
        Self {
            web_bodies: BodyReader::new(&limits, runtime.clone()),
            stopping: CancellationToken::new(),
            traffic: runtime.clone(),
            limits,
            runtime,
            data_dir: None,
            start_dir: locations::fixed(".".into()),
            interceptors: Vec::new(),
            services: BTreeMap::new(),
            service_commands: BTreeMap::new(),
            configured: Arc::default(),
            limiter: Limiter::default(),
            results: Budget::for_results(&limits),
            task_arguments: Budget::for_arguments(&limits),
            turns: None,
        }
    }
}
