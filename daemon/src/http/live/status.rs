//! What a plugin's open pages are told: its version, its build, and its last failed request.

use crate::http::api::Api;
use crate::system::terminal::Terminal;
use axum::response::sse::Event;
use futures_util::{Stream, stream};
use replug_core::{BuildObserver, Name, Plugin, Status};
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::watch;

/// What pages show that the core's status does not have.
#[derive(Clone, Default)]
pub struct LivePages(watch::Sender<BTreeMap<Name, Activity>>);

#[derive(Default)]
struct Activity {
    /// What its build is doing.
    doing: Option<String>,
    failure: Option<Failure>,
}

#[derive(Clone, PartialEq, Serialize)]
struct Failure {
    /// Counted from 1. A page shows only those that came after it was asked for.
    number: u64,
    version: Option<String>,
    text: String,
}

/// How things stood when a page was asked for.
pub(super) struct Seen {
    pub version: Option<String>,
    pub failures: u64,
}

/// One event of the stream. `console/live.js` reads it.
#[derive(PartialEq, Serialize)]
struct PageStatus {
    plugin: Name,
    /// Changes with each reload, and with each run of the daemon. Absent while nothing serves.
    version: Option<String>,
    /// Present during a build, and empty until that has something to say.
    building: Option<String>,
    /// Why the newest source does not serve.
    error: Option<String>,
    failure: Option<Failure>,
}

impl LivePages {
    /// Follows builds for the pages, and passes them on to the terminal.
    pub fn observer(&self, terminal: Option<Terminal>) -> impl BuildObserver + use<> {
        Observer(self.clone(), terminal)
    }

    pub(super) fn seen(&self, api: &Api, plugin: &Name) -> Seen {
        let all = self.0.borrow();
        let failure = all
            .get(plugin)
            .and_then(|activity| activity.failure.as_ref());
        Seen {
            version: version(api, plugin),
            failures: failure.map_or(0, |failure| failure.number),
        }
    }

    pub(super) fn add_failure(&self, plugin: &Name, seen: &Seen, text: String) {
        self.0.send_modify(|all| {
            let failure = &mut all.entry(plugin.clone()).or_default().failure;
            let number = failure.as_ref().map_or(1, |last| last.number + 1);
            let version = seen.version.clone();
            *failure = Some(Failure {
                number,
                version,
                text,
            });
        });
    }

    /// The plugin's status now, and again whenever it differs.
    pub(super) fn follow(&self, api: Arc<Api>, plugin: Name) -> impl Stream<Item = Event> + use<> {
        let start = (self.0.subscribe(), api.replug.changes(), None);
        stream::unfold(start, move |(mut activity, mut changes, last)| {
            let (api, plugin) = (api.clone(), plugin.clone());
            async move {
                loop {
                    let now =
                        PageStatus::of(&api, &plugin, activity.borrow_and_update().get(&plugin));
                    if last.as_ref() != Some(&now) {
                        let event = Event::default().json_data(&now).ok()?;
                        return Some((event, (activity, changes, Some(now))));
                    }
                    tokio::select! {
                        changed = activity.changed() => changed.ok()?,
                        () = changes.changed() => {}
                    }
                }
            }
        })
    }
}

impl PageStatus {
    fn of(api: &Api, name: &Name, activity: Option<&Activity>) -> Self {
        let plugin = api.replug.plugin(name);
        let info = plugin.as_ref().map(|plugin| plugin.info());
        let doing = activity.and_then(|activity| activity.doing.clone());
        let is_building = info.is_some_and(|info| info.status == Status::Building);
        Self {
            plugin: name.clone(),
            version: version(api, name),
            building: is_building.then(|| doing.unwrap_or_default()),
            error: match info {
                Some(info) => info
                    .error
                    .clone()
                    .map(|error| error + &last_words(plugin.as_ref())),
                None => Some("there is no plugin of this name now".into()),
            },
            failure: activity.and_then(|activity| activity.failure.clone()),
        }
    }
}

/// The end of the log of a plugin whose worker exited as it started. Only that says why, as when clap
/// misses an argument.
fn last_words(plugin: Option<&Plugin>) -> String {
    const LINES: usize = 10;
    let has_exited = |plugin: &&Plugin| {
        plugin
            .info()
            .error
            .as_ref()
            .is_some_and(|error| error.contains("exited with code"))
    };
    let log = plugin
        .filter(has_exited)
        .map(Plugin::log)
        .unwrap_or_default();
    let last = &log[log.len().saturating_sub(LINES)..];
    String::from_iter(last.iter().map(|line| format!("\n  {}", line.message)))
}

fn version(api: &Api, name: &Name) -> Option<String> {
    let plugin = api.replug.plugin(name)?;
    let info = plugin.info();
    Some(format!("{}-{}", info.loaded_at?, info.generation))
}

struct Observer(LivePages, Option<Terminal>);

impl BuildObserver for Observer {
    fn progress(&self, plugin: &Name, doing: Option<&str>) {
        let Self(pages, terminal) = self;
        pages.0.send_modify(|all| {
            all.entry(plugin.clone()).or_default().doing = doing.map(String::from)
        });
        if let Some(terminal) = terminal {
            terminal.progress(plugin, doing);
        }
    }

    fn diagnostics(&self, plugin: &Name, rendered: &str) -> bool {
        self.1
            .as_ref()
            .is_some_and(|terminal| terminal.diagnostics(plugin, rendered))
    }
}
