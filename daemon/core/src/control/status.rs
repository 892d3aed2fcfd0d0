//! What the driver has made known: every plugin's state, and the recent events.
//!
//! Both change under one lock, so a scan and the events after it never overlap or leave a gap.
//! Subscribers read at their own pace from one shared history, and cost the writer nothing.

use super::machine::messages::Change;
use super::trust::manifest::Manifest;
use crate::dispatch::slot::Slot;
use crate::model::error::StartError;
use crate::model::health::{Health, PluginHealth, Readiness, SourceHealth};
use crate::model::info::{PluginInfo, Status};
use parking_lot::Mutex;
use replug_watcher::{Digest, Name, Snapshot};
use serde::{Serialize, Serializer};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use tokio::sync::watch;

const KEPT_EVENTS: usize = 1024;
/// Events hold sources and diagnostics, so fewer are kept when those are large.
const KEPT_BYTES: usize = 8 << 20;

/// One plugin at one moment.
pub(crate) struct PluginRecord {
    pub info: PluginInfo,
    pub serving_source: Option<Snapshot>,
    /// The newest source, where that has failed.
    pub failed_source: Option<Snapshot>,
    /// The digest of the source that it builds only part of, as a pin or a signature covers no more.
    pub stands_for: Option<Digest>,
    /// Its name in its source, which a manifest may have changed.
    pub name_in_source: Option<Arc<str>>,
    pub slot: Arc<Slot>,
}

/// The public `Event`, in the terms of this layer.
#[derive(Clone)]
pub(crate) enum StatusEvent {
    Scan(Vec<Arc<PluginRecord>>),
    Changed(Change, Arc<PluginRecord>),
    Crashed(Arc<PluginRecord>, String),
}

impl StatusEvent {
    /// Its `type` in JSON.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Scan(_) => "scan",
            Self::Changed(Change::Add, _) => "add",
            Self::Changed(Change::Update, _) => "update",
            Self::Changed(Change::Remove, _) => "remove",
            Self::Changed(Change::Building, _) => "building",
            Self::Changed(Change::Failed, _) => "failed",
            Self::Changed(Change::Skipped, _) => "skipped",
            Self::Changed(Change::Status, _) => "status",
            Self::Crashed(..) => "crashed",
        }
    }

    /// Roughly how many bytes it keeps in memory.
    fn weight(&self) -> usize {
        let (Self::Changed(_, plugin) | Self::Crashed(plugin, _)) = self else {
            return 0;
        };
        // A source is counted when it arrives; the events until the next one share it.
        let is_new = matches!(self, Self::Changed(Change::Add | Change::Update, _));
        let sources = plugin
            .serving_source
            .iter()
            .filter(|_| is_new)
            .chain(&plugin.failed_source);
        let files = sources
            .flat_map(Snapshot::files)
            .map(|(_, file)| file.bytes().len());
        plugin.info.error.as_ref().map_or(0, String::len) + files.sum::<usize>()
    }
}

impl Serialize for StatusEvent {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Written<'a> {
            r#type: &'static str,
            #[serde(flatten)]
            plugin: Option<&'a PluginInfo>,
            #[serde(skip_serializing_if = "Option::is_none")]
            plugins: Option<Vec<&'a PluginInfo>>,
        }
        let crashed;
        let (plugin, plugins) = match self {
            Self::Scan(all) => (None, Some(all.iter().map(|plugin| &plugin.info).collect())),
            Self::Changed(_, plugin) => (Some(&plugin.info), None),
            Self::Crashed(plugin, reason) => {
                let error = Some(reason.clone());
                crashed = PluginInfo {
                    error,
                    diagnostics: Vec::new(),
                    ..plugin.info.clone()
                };
                (Some(&crashed), None)
            }
        };
        Written {
            r#type: self.kind(),
            plugin,
            plugins,
        }
        .serialize(serializer)
    }
}

#[derive(Default)]
pub(crate) struct StatusStore {
    state: Mutex<State>,
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    plugins: BTreeMap<Name, Arc<PluginRecord>>,
    sources: Vec<SourceHealth>,
    /// Each with its weight.
    history: VecDeque<(StatusEvent, usize)>,
    weight: usize,
    /// The number of the newest event, from 1.
    latest: u64,
    /// The manifest's plugins in its order, and those of them that it requires.
    order: Vec<Name>,
    required: Vec<Name>,
    /// A source whose plugins are not accounted for yet.
    unread: Option<String>,
    start_error: Option<StartError>,
    is_first_scan_done: bool,
    is_closed: bool,
}

impl StatusStore {
    pub fn plugin(&self, name: &str) -> Option<Arc<PluginRecord>> {
        self.state.lock().plugins.get(name).cloned()
    }

    pub fn plugins(&self) -> Vec<Arc<PluginRecord>> {
        self.state.lock().all()
    }

    pub fn health(&self) -> Health {
        let state = self.state.lock();
        Health {
            readiness: state.readiness(),
            sources: state.sources.clone(),
        }
    }

    /// Wakes whenever anything here changes.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Waits for the first scan to be done, for a required plugin to fail, or for the end.
    pub async fn first_scan(&self) -> Result<(), StartError> {
        let mut changes = self.changes();
        loop {
            {
                let state = self.state.lock();
                if let Some(error) = &state.start_error {
                    return Err(error.clone());
                }
                if state.is_first_scan_done || state.is_closed {
                    return Ok(());
                }
            }
            if changes.changed().await.is_err() {
                return Ok(());
            }
        }
    }

    /// Records a plugin's new state, and the event that tells of it.
    pub fn announce(&self, change: Change, plugin: Arc<PluginRecord>) {
        self.change(|state| {
            match plugin.info.status {
                Status::Removed => state.plugins.remove(&plugin.info.name),
                _ => state
                    .plugins
                    .insert(plugin.info.name.clone(), plugin.clone()),
            };
            state.record(StatusEvent::Changed(change, plugin));
        });
    }

    pub fn crashed(&self, name: &str, reason: &str) {
        self.change(|state| {
            if let Some(plugin) = state.plugins.get(name) {
                state.record(StatusEvent::Crashed(plugin.clone(), reason.to_owned()));
            }
        });
    }

    pub fn set_sources(&self, sources: Vec<SourceHealth>) {
        if self.state.lock().sources != sources {
            self.change(|state| state.sources = sources);
        }
    }

    pub fn set_unread(&self, source: Option<&str>) {
        if self.state.lock().unread.as_deref() != source {
            self.change(|state| state.unread = source.map(String::from));
        }
    }

    pub fn set_manifest(&self, manifest: Option<&Manifest>) {
        let entries = manifest.map_or(&[][..], Manifest::entries);
        let required = entries.iter().filter(|entry| entry.is_required);
        self.change(|state| {
            state.order = entries.iter().map(|entry| entry.name.clone()).collect();
            state.required = required.map(|entry| entry.name.clone()).collect();
        });
    }

    /// The first such error stands.
    pub fn fail_start(&self, error: StartError) {
        self.change(|state| {
            state.start_error.get_or_insert(error);
        });
    }

    pub fn finish_first_scan(&self) {
        self.change(|state| state.is_first_scan_done = true);
    }

    pub fn close(&self) {
        self.change(|state| state.is_closed = true);
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changes.send_replace(());
    }
}

impl State {
    fn readiness(&self) -> Readiness {
        if self.is_closed {
            return Readiness::Stopped;
        }
        if !self.is_first_scan_done {
            return Readiness::Scanning;
        }
        for name in &self.required {
            match self.plugins.get(name).and_then(|plugin| plugin.info.health) {
                Some(PluginHealth::Ok) => {}
                Some(_) => return Readiness::Unhealthy(name.clone()),
                None => return Readiness::Missing(name.clone()),
            }
        }
        self.unread
            .clone()
            .map_or(Readiness::Ready, Readiness::Unread)
    }

    /// In the manifest's order, or else by name.
    fn all(&self) -> Vec<Arc<PluginRecord>> {
        let positions = BTreeMap::from_iter(self.order.iter().zip(0..));
        let mut all = Vec::from_iter(self.plugins.values().cloned());
        all.sort_by_key(|plugin| positions.get(&plugin.info.name));
        all
    }

    fn record(&mut self, event: StatusEvent) {
        // No single event may push out those that a prompt subscriber has yet to read.
        let weight = event.weight().min(KEPT_BYTES / 16);
        self.history.push_back((event, weight));
        self.weight += weight;
        self.latest += 1;
        while self.history.len() > KEPT_EVENTS || self.weight > KEPT_BYTES {
            self.weight -= self.history.pop_front().map_or(0, |(_, weight)| weight);
        }
    }

    /// The event after the one numbered `position`, with its own number. If that is not known,
    /// a scan stands for everything so far.
    fn after(&self, position: Option<u64>) -> Option<(u64, StatusEvent)> {
        if !self.is_first_scan_done || position == Some(self.latest) {
            return None;
        }
        let next = position.and_then(|position| {
            let behind = usize::try_from(self.latest.checked_sub(position)?).ok()?;
            let (event, _) = &self.history[self.history.len().checked_sub(behind)?];
            Some((position + 1, event.clone()))
        });
        next.or_else(|| Some((self.latest, StatusEvent::Scan(self.all()))))
    }
}

/// One reader's place in the history.
pub(crate) struct Subscription {
    store: Arc<StatusStore>,
    changes: watch::Receiver<()>,
    /// The number of the last event given out; `None` when a scan is owed.
    pub position: Option<u64>,
}

impl Subscription {
    pub fn new(store: Arc<StatusStore>, position: Option<u64>) -> Self {
        Self {
            changes: store.changes(),
            store,
            position,
        }
    }

    /// The next event, or `None` after the end. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<StatusEvent> {
        loop {
            let (next, is_closed) = {
                let state = self.store.state.lock();
                (state.after(self.position), state.is_closed)
            };
            match next {
                Some((position, event)) => {
                    self.position = Some(position);
                    return Some(event);
                }
                None if is_closed => return None,
                None => self.changes.changed().await.ok()?,
            }
        }
    }
}
