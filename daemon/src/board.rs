//! What the supervisor has made known: every plugin's state, and the recent events.
//!
//! Both change under one lock, so a scan and the events after it never overlap or leave a gap.
//! Subscribers read at their own pace from one shared history, and cost the writer nothing.

use crate::metrics::Metrics;
use crate::{Event, Name, Plugin, StartError, Status};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};
use tokio::sync::watch;

const KEPT_EVENTS: usize = 1024;
/// Events hold sources and diagnostics, so fewer are kept when those are large.
const KEPT_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(crate) struct Board {
    state: Mutex<State>,
    changes: watch::Sender<()>,
    pub metrics: Metrics,
}

#[derive(Default)]
struct State {
    plugins: BTreeMap<Name, Plugin>,
    sources: Vec<SourceHealth>,
    /// Each with its weight in bytes.
    history: VecDeque<(Event, usize)>,
    weight: usize,
    /// The number of the newest event, from 1.
    latest: u64,
    /// The manifest's plugins, and whether each is required.
    order: Vec<(Name, bool)>,
    /// Why the start has failed.
    failure: Option<String>,
    is_settled: bool,
    is_closed: bool,
}

/// How one source fares.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SourceHealth {
    pub id: String,
    /// Why it cannot be read.
    pub error: Option<String>,
    /// What in it was passed over.
    pub notes: Vec<String>,
    /// How far into the source's changes the plugins' states have got.
    #[serde(skip)]
    pub position: Option<u64>,
}

impl Board {
    pub fn plugin(&self, name: &str) -> Option<Plugin> {
        self.state.lock().plugins.get(name).cloned()
    }

    pub fn plugins(&self) -> Vec<Plugin> {
        self.state.lock().all()
    }

    pub fn sources(&self) -> Vec<SourceHealth> {
        self.state.lock().sources.clone()
    }

    pub fn is_settled(&self) -> bool {
        self.state.lock().is_settled
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }

    /// Wakes whenever anything here changes.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Waits for the first scan to settle, for a required plugin to fail, or for the end.
    pub async fn settled(&self) -> Result<(), StartError> {
        let mut changes = self.changes();
        loop {
            let is_over = self.is_settled() || self.is_closed();
            if let Some(failure) = self.state.lock().failure.clone() {
                return Err(StartError(failure));
            }
            if is_over || changes.changed().await.is_err() {
                return Ok(());
            }
        }
    }

    /// A required plugin that does not serve.
    pub fn missing(&self) -> Option<Name> {
        let state = self.state.lock();
        let serves = |name: &Name| {
            state.plugins.get(name).is_some_and(|plugin| plugin.info.serving.is_some())
        };
        state
            .order
            .iter()
            .find(|(name, is_required)| *is_required && !serves(name))
            .map(|(name, _)| name.clone())
    }

    /// The event after the one numbered `position`, with its own number. If that is not known,
    /// a scan stands for everything so far.
    pub fn after(&self, position: Option<u64>) -> Option<(u64, Event)> {
        let state = self.state.lock();
        if !state.is_settled || position == Some(state.latest) {
            return None;
        }
        let next = position.and_then(|position| {
            let behind = usize::try_from(state.latest.checked_sub(position)?).ok()?;
            let (event, _) = &state.history[state.history.len().checked_sub(behind)?];
            Some((position + 1, event.clone()))
        });
        next.or_else(|| Some((state.latest, Event::Scan(state.all()))))
    }

    /// Records a plugin's new state, and the event that tells of it.
    pub fn announce(&self, event: Event) {
        self.change(|state| {
            if let Some(plugin) = event.plugin() {
                match plugin.info.status {
                    Status::Removed => state.plugins.remove(plugin.name()),
                    _ => state.plugins.insert(plugin.info.name.clone(), plugin.clone()),
                };
            }
            state.record(event);
        });
    }

    pub fn crashed(&self, name: &str, reason: &str) {
        self.change(|state| {
            if let Some(plugin) = state.plugins.get(name) {
                state.record(Event::Crashed(plugin.clone(), reason.to_owned()));
            }
        });
    }

    pub fn set_sources(&self, sources: Vec<SourceHealth>) {
        if self.state.lock().sources != sources {
            self.change(|state| state.sources = sources);
        }
    }

    pub fn set_order(&self, order: Vec<(Name, bool)>) {
        self.change(|state| state.order = order);
    }

    pub fn fail(&self, reason: String) {
        self.change(|state| state.failure = state.failure.take().or(Some(reason)));
    }

    pub fn settle(&self) {
        self.change(|state| state.is_settled = true);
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
    /// In the manifest's order, or else by name.
    fn all(&self) -> Vec<Plugin> {
        let places =
            BTreeMap::from_iter(self.order.iter().zip(0..).map(|((name, _), place)| (name, place)));
        let mut all = Vec::from_iter(self.plugins.values().cloned());
        all.sort_by_key(|plugin| places.get(&plugin.info.name));
        all
    }

    fn record(&mut self, event: Event) {
        let weight = event.plugin().map_or(0, |plugin| {
            // A source is counted when it arrives; the events until the next one share it.
            let is_new = matches!(event, Event::Add(_) | Event::Update(_));
            let files = plugin
                .source
                .iter()
                .filter(|_| is_new)
                .chain(&plugin.failed)
                .flat_map(|source| source.files());
            let error = plugin.info.error.as_ref().map_or(0, String::len);
            error + files.map(|(_, file)| file.bytes().len()).sum::<usize>()
        });
        // No single event may push out those that a prompt subscriber has yet to read.
        let weight = weight.min(KEPT_BYTES / 16);
        self.history.push_back((event, weight));
        self.weight += weight;
        self.latest += 1;
        while self.history.len() > KEPT_EVENTS || self.weight > KEPT_BYTES {
            self.weight -= self.history.pop_front().map_or(0, |(_, weight)| weight);
        }
    }
}
