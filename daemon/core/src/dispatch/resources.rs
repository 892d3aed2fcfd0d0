//! What all generations of one plugin share.

use super::environment::Environment;
use crate::model::error::CallError;
use crate::model::request_id::RequestId;
use crate::storage::checkpoints::Checkpoints;
use crate::storage::settings::Settings;
use crate::telemetry::calls::PluginRecorder;
use crate::telemetry::log::{LogLevel, PluginLog};
use parking_lot::Mutex;
use replug_watcher::Name;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

pub(crate) struct Resources {
    pub name: Name,
    pub environment: Arc<Environment>,
    pub log: PluginLog,
    pub settings: Settings,
    pub recorder: PluginRecorder,
    /// `None` without a data directory.
    pub checkpoints: Option<Checkpoints>,
    /// That of the version that serves, or last did.
    max_payload_size: AtomicUsize,
    /// How many versions have served.
    generations: AtomicU64,
    /// The plugins that it has called or collected from, each with the latest generation that did.
    callees: Mutex<BTreeMap<Name, u64>>,
}

impl Resources {
    pub(super) fn new(name: Name, environment: Arc<Environment>) -> Self {
        let data_dir = environment.data_dir.as_deref();
        Self {
            settings: Settings::new(name.clone(), data_dir, environment.configured.clone()),
            checkpoints: data_dir.map(|folder| Checkpoints::new(folder, &name)),
            log: PluginLog::new(name.clone()),
            max_payload_size: environment.limits.max_payload_size.into(),
            name,
            environment,
            recorder: PluginRecorder::default(),
            generations: AtomicU64::new(0),
            callees: Mutex::default(),
        }
    }

    /// The number of the latest generation.
    pub fn generations(&self) -> u64 {
        self.generations.load(Ordering::Relaxed)
    }

    pub(super) fn next_generation(&self) -> u64 {
        self.generations.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// The most bytes in a request to it.
    #[inline]
    pub fn max_payload_size(&self) -> usize {
        self.max_payload_size.load(Ordering::Relaxed)
    }

    pub(super) fn set_max_payload_size(&self, bytes: usize) {
        self.max_payload_size.store(bytes, Ordering::Relaxed);
    }

    /// Writes a line of replug's own to the plugin's log, under the latest generation.
    pub(super) fn write_log(&self, level: LogLevel, request_id: Option<RequestId>, message: &str) {
        self.log
            .write(level, self.generations(), request_id, message);
    }

    /// Counts a call that fails before it reaches a generation.
    #[cold]
    pub(super) fn refuse<T>(&self, error: CallError) -> Result<T, CallError> {
        self.recorder.refused.record(Err(error))
    }

    pub(super) fn note_callee(&self, name: &Name, generation: u64) {
        let mut callees = self.callees.lock();
        if callees.get(name).is_none_or(|latest| *latest < generation) {
            callees.insert(name.clone(), generation);
        }
    }

    /// The latest of its generations that has called `name`.
    pub(super) fn last_call_to(&self, name: &Name) -> Option<u64> {
        self.callees.lock().get(name).copied()
    }
}
