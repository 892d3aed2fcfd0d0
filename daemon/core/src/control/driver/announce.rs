//! Tells subscribers, the host's callbacks and the log what the machine has decided.

use super::building::BuildObserver;
use crate::control::machine::messages::Change;
use crate::control::machine::plugin::Plugin;
use crate::control::machine::version::{Offer, VersionStatus};
use crate::control::status::{PluginRecord, StatusStore, Subscription};
use crate::dispatch::registry::Registry;
use crate::dispatch::slot::Slot;
use crate::model::error::{StartError, StartErrorKind};
use crate::model::health::PluginHealth;
use crate::model::info::{PluginInfo, Status};
use replug_watcher::Name;
use replug_watcher::text::{one_line, printable};
use std::sync::Arc;
use std::time::Duration;

pub(crate) type OnProgress = Box<dyn Fn(Arc<PluginRecord>, usize, usize) + Send>;
pub(crate) type OnSkipped = Box<dyn Fn(&str, &str) + Send>;

#[derive(Default)]
pub(crate) struct Callbacks {
    pub on_progress: Option<OnProgress>,
    pub on_skipped: Option<OnSkipped>,
}

pub(super) struct Announcer {
    pub status: Arc<StatusStore>,
    pub callbacks: Callbacks,
    pub observer: Option<Arc<dyn BuildObserver>>,
}

impl Announcer {
    /// `plugin` is the machine's record, if it still has one.
    pub fn announce(&self, change: Change, record: PluginRecord, plugin: Option<&Plugin>) {
        let info = &record.info;
        self.log(info, change, plugin);
        self.log_health(info);
        if let (Change::Skipped, Some(on_skipped)) = (change, &self.callbacks.on_skipped) {
            catch_panic(|| on_skipped(&info.name, info.error.as_deref().unwrap_or_default()));
        }
        self.status.announce(change, Arc::new(record));
    }

    /// A plugin of the first scan serves or has failed: the `nth`, of `total`.
    pub fn tried(&self, name: &Name, nth: usize, total: usize, is_required: bool) {
        let Some(plugin) = self.status.plugin(name) else {
            return;
        };
        if let Some(on_progress) = &self.callbacks.on_progress {
            catch_panic(|| on_progress(plugin.clone(), nth, total));
        }
        if plugin.info.serving.is_none() && is_required {
            let reason = plugin.info.error.as_deref().unwrap_or_default();
            let message = format!("the required plugin {name} cannot serve: {reason}");
            self.status
                .fail_start(StartError::new(StartErrorKind::RequiredPlugin, message));
        }
    }

    fn log_health(&self, info: &PluginInfo) {
        let before = self
            .status
            .plugin(&info.name)
            .and_then(|told| told.info.health);
        let (name, reason) = (
            &info.name,
            info.health_reason.as_deref().unwrap_or_default(),
        );
        match info.health {
            _ if info.health == before => {}
            Some(PluginHealth::Ok) if before.is_some() => tracing::info!("{name} is well again"),
            Some(PluginHealth::Ok) | None => {}
            Some(health) => tracing::error!("{name} is {health}: {}", one_line(reason)),
        }
    }

    fn log(&self, info: &PluginInfo, change: Change, plugin: Option<&Plugin>) {
        let PluginInfo {
            name, generation, ..
        } = info;
        let error = info.error.as_deref().unwrap_or_default();
        let kept = match info.serving {
            Some(_) => format!(" (generation {generation} still serves)"),
            None => String::new(),
        };
        match change {
            Change::Add | Change::Update => {
                let verb = if change == Change::Add {
                    "loaded"
                } else {
                    "reloaded"
                };
                let took = show(Duration::from_millis(info.reload_ms.unwrap_or(0)));
                let digest = info
                    .serving
                    .map(|digest| digest.short())
                    .unwrap_or_default();
                let cause = match plugin.and_then(|plugin| plugin.serving()?.changes.as_deref()) {
                    Some(files) => format!(": {} changed", one_line(files)),
                    None => String::new(),
                };
                tracing::info!(
                    "{name} {verb} in {took} (generation {generation}, {digest}){cause}"
                );
            }
            Change::Remove => tracing::info!("{name} removed"),
            Change::Failed if self.show_in_colour(name, plugin) => {
                tracing::error!("{name} failed to build{kept}")
            }
            Change::Failed => {
                let indented = printable(error).replace('\n', "\n    ");
                tracing::error!("{name} failed{kept}: {indented}");
            }
            Change::Skipped => tracing::warn!("{name} skipped{kept}: {}", one_line(error)),
            Change::Building | Change::Status => tracing::debug!("{name} is {}", info.status),
        }
    }

    /// Offers a failed build's text to the observer. True if that has shown it.
    fn show_in_colour(&self, name: &Name, plugin: Option<&Plugin>) -> bool {
        let Some(VersionStatus::Failed(error)) = plugin.map(Plugin::status) else {
            return false;
        };
        let shown = self.observer.as_ref().zip(error.rendered.as_ref());
        shown.is_some_and(|(observer, rendered)| observer.diagnostics(name, rendered))
    }
}

/// What is to be known of the plugin in `slot`, from the machine's record and from what serves.
pub(super) fn describe(slot: Arc<Slot>, plugin: Option<&Plugin>) -> PluginRecord {
    let (offer, serving) = (
        plugin.and_then(Plugin::offer),
        plugin.and_then(Plugin::serving),
    );
    let mut info = PluginInfo::new(slot.resources().name.clone());
    info.generation = slot.resources().generations();
    if let Some(offer) = offer {
        (info.digest, info.source) = (offer.digest(), offer.source.to_string());
    }
    (info.status, info.error) = match plugin.map(Plugin::status) {
        None | Some(VersionStatus::Removed) => (Status::Removed, None),
        Some(VersionStatus::Building) => (Status::Building, None),
        Some(VersionStatus::Ready) => (Status::Ready, None),
        Some(VersionStatus::Skipped(reason)) => (Status::Skipped, Some(reason.clone())),
        Some(VersionStatus::Failed(error)) => {
            info.diagnostics = error.diagnostics.clone();
            (Status::Failed, Some(error.message.clone()))
        }
    };
    if let Some((serving, generation)) = serving.zip(slot.serving().ok()) {
        let description = generation.description();
        info.serving = Some(serving.built.snapshot.digest());
        info.health = Some(serving.vitals.health());
        info.health_reason = serving
            .vitals
            .trouble
            .as_ref()
            .map(|trouble| trouble.reason.clone());
        info.loaded_at = Some(serving.loaded_at);
        info.reload_ms = Some(serving.took.as_millis() as u64);
        info.set_aside.clone_from(&serving.set_aside);
        info.commands = description.commands.clone();
        let patterns = description.subscriptions.iter().flatten();
        info.subscriptions = patterns.map(|pattern| pattern.text.clone()).collect();
        info.routes = generation.route_names().map(String::from).collect();
        info.schedules = slot.schedules();
        info.metadata = generation.metadata().clone();
    }
    let failed = offer.filter(|_| info.status == Status::Failed);
    PluginRecord {
        name_in_source: plugin.and_then(Plugin::place).cloned(),
        stands_for: offer.and_then(Offer::stands_for),
        failed_source: failed.and_then(|offer| offer.found.clone().ok()),
        serving_source: serving.map(|serving| serving.built.snapshot.clone()),
        info,
        slot,
    }
}

/// Publishes the lifecycle events on the bus.
pub(super) async fn relay(status: Arc<StatusStore>, registry: Arc<Registry>) {
    let mut events = Subscription::new(status, None);
    while let Some(event) = events.next().await {
        let data = || serde_json::value::to_raw_value(&event).expect("an event is plain data");
        registry.bus.publish_lifecycle(event.kind(), data);
    }
}

/// Runs the host's code, whose panic must not end the driver.
fn catch_panic(callback: impl FnOnce()) {
    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(callback));
}

fn show(time: Duration) -> String {
    match time.as_millis() {
        millis @ ..2000 => format!("{millis} ms"),
        _ => format!("{:.1} s", time.as_secs_f32()),
    }
}
