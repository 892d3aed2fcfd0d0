//! Turns a change that the reconciler decided into an event and a line in the log.

use super::Supervisor;
use super::sources::Candidate;
use crate::control::reconciler::{Change, Input, VersionStatus};
use crate::control::status::{PluginRecord, StatusStore, Subscription};
use crate::dispatch::registry::Registry;
use crate::model::health::PluginHealth;
use crate::model::info::{PluginInfo, Status};
use replug_watcher::Name;
use replug_watcher::text::{one_line, printable};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

impl Supervisor {
    pub(super) fn announce(&mut self, name: &Name, change: Change) {
        let plugin = self.describe(name);
        self.log(&plugin.info, change);
        self.log_health(&plugin.info);
        if let (Change::Skipped, Some(on_skipped)) = (change, &self.callbacks.on_skipped) {
            super::catch_panic(|| {
                on_skipped(name, plugin.info.error.as_deref().unwrap_or_default())
            });
        }
        if plugin.info.status == Status::Removed {
            self.registry.remove(name);
        }
        self.status.announce(change, Arc::new(plugin));
    }

    pub(super) fn health_changed(&mut self, name: Name) {
        let (Some(serving), Some(told)) = (self.serving.get(&name), self.status.plugin(&name))
        else {
            return;
        };
        let (health, reason) = serving.generation.health();
        let has_durable_state = !serving.generation.description.durable.is_empty();
        if serving.generation.is_lost() {
            return self.step(Input::Lost(name));
        }
        if (told.info.health, &told.info.health_reason) != (Some(health), &reason) {
            self.announce(&name, Change::Status);
        }
        if has_durable_state {
            self.publish_sources();
        }
        self.review_probation(&name);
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

    /// Tells of new sources that changed no decision: one that is refused for the same reason as
    /// the last, or the same version from another place.
    pub(super) fn announce_candidates_since(&mut self, before: &BTreeMap<Name, Candidate>) {
        let mut unannounced = Vec::new();
        for (name, candidate) in &self.candidates {
            let now = (
                candidate.digest(),
                candidate.stands_for(),
                &*candidate.source,
            );
            if before
                .get(name)
                .is_none_or(|old| (old.digest(), old.stands_for(), &*old.source) == now)
            {
                continue;
            }
            if let Some(told) = self.status.plugin(name)
                && (told.info.digest, told.stands_for, &*told.info.source) != now
            {
                let change = if told.info.status == Status::Skipped {
                    Change::Skipped
                } else {
                    Change::Status
                };
                unannounced.push((name.clone(), change));
            }
        }
        for (name, change) in unannounced {
            self.announce(&name, change);
        }
    }

    fn describe(&self, name: &Name) -> PluginRecord {
        let (slot, candidate, serving) = (
            self.registry.slot(name),
            self.candidates.get(name),
            self.serving.get(name),
        );
        let mut info = PluginInfo::new(name.clone());
        info.generation = slot.generations.load(Ordering::Relaxed);
        if let Some(candidate) = candidate {
            info.digest = candidate.digest();
            info.source = candidate.source.to_string();
        }
        (info.status, info.error) = match self.reconciler.status(name) {
            None => (Status::Removed, None),
            Some(VersionStatus::Building) => (Status::Building, None),
            Some(VersionStatus::Ready) => (Status::Ready, None),
            Some(VersionStatus::Skipped(reason)) => (Status::Skipped, Some(reason.clone())),
            Some(VersionStatus::Failed(error)) => {
                info.diagnostics = error.diagnostics.clone();
                (Status::Failed, Some(error.message.clone()))
            }
        };
        if let Some(serving) = serving {
            let description = &serving.generation.description;
            info.serving = Some(serving.built.snapshot.digest());
            let (health, reason) = serving.generation.health();
            (info.health, info.health_reason) = (Some(health), reason);
            info.loaded_at = Some(serving.loaded_at);
            info.reload_ms = Some(serving.took.as_millis() as u64);
            info.commands = description.commands.clone();
            let patterns = description.subscriptions.iter().flatten();
            info.subscriptions = patterns.map(|pattern| pattern.text.clone()).collect();
            info.routes = serving.generation.route_names();
            info.schedules = serving.generation.schedules();
            info.metadata = serving.generation.metadata.clone();
        }
        let failed = candidate.filter(|_| info.status == Status::Failed);
        let old_place = || Some(&self.data_dir.last_good().get(name)?.place);
        PluginRecord {
            name_in_source: candidate
                .map(|candidate| &candidate.place)
                .or_else(old_place)
                .cloned(),
            stands_for: candidate.and_then(Candidate::stands_for),
            failed_source: failed.and_then(|candidate| candidate.found.clone().ok()),
            serving_source: serving.map(|serving| serving.built.snapshot.clone()),
            info,
            slot,
        }
    }

    fn log(&self, info: &PluginInfo, change: Change) {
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
                let cause = match self
                    .serving
                    .get(name)
                    .and_then(|now| now.changes.as_deref())
                {
                    Some(files) => format!(": {} changed", one_line(files)),
                    None => String::new(),
                };
                tracing::info!(
                    "{name} {verb} in {took} (generation {generation}, {digest}){cause}"
                );
            }
            Change::Remove => tracing::info!("{name} removed"),
            Change::Failed if self.show_in_colour(name) => {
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
    fn show_in_colour(&self, name: &Name) -> bool {
        let Some(VersionStatus::Failed(error)) = self.reconciler.status(name) else {
            return false;
        };
        match (&self.jobs.observer, &error.rendered) {
            (Some(observer), Some(rendered)) => observer.diagnostics(name, rendered),
            _ => false,
        }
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

fn show(time: Duration) -> String {
    match time.as_millis() {
        millis @ ..2000 => format!("{millis} ms"),
        _ => format!("{:.1} s", time.as_secs_f32()),
    }
}
