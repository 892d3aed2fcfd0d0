//! Turns a change that the reconciler decided into an event and a line in the log.

use super::{Jobs, Offer, Supervisor};
use crate::reconciler::{Change, Standing};
use crate::registry::LIFECYCLE;
use crate::text::{one_line, printable};
use crate::{Event, Events, Name, Plugin, PluginInfo, Status};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

impl Supervisor {
    pub(super) fn announce(&mut self, name: &Name, change: Change) {
        let plugin = self.describe(name);
        self.log(&plugin.info, change);
        if let (Change::Skipped, Some(on_skipped)) = (change, &self.callbacks.on_skipped) {
            super::guarded(|| on_skipped(name, plugin.info.error.as_deref().unwrap_or_default()));
        }
        if plugin.info.status == Status::Removed {
            self.registry.unlist(name);
        }
        self.jobs.board.announce(match change {
            Change::Building => Event::Building(plugin.clone()),
            Change::Add => Event::Add(plugin.clone()),
            Change::Update => Event::Update(plugin.clone()),
            Change::Remove => Event::Remove(plugin.clone()),
            Change::Failed => Event::Failed(plugin.clone()),
            Change::Skipped => Event::Skipped(plugin.clone()),
            Change::Status => Event::Status(plugin.clone()),
        });
    }

    /// Tells of new sources that changed no decision: one that is refused for the same reason as
    /// the last, or the same version from another place.
    pub(super) fn announce_offers_since(&mut self, before: &BTreeMap<Name, Offer>) {
        let changed = self.offers.iter().filter(|(name, offer)| {
            before.get(*name).is_some_and(|old| {
                (old.digest(), old.stands_for(), &old.source)
                    != (offer.digest(), offer.stands_for(), &offer.source)
            })
        });
        let untold = changed.filter_map(|(name, offer)| {
            let Plugin { info: told, stands_for, .. } = self.jobs.board.plugin(name)?;
            let change =
                if told.status == Status::Skipped { Change::Skipped } else { Change::Status };
            (told.digest != offer.digest()
                || stands_for != offer.stands_for()
                || told.source != *offer.source)
                .then(|| (name.clone(), change))
        });
        for (name, change) in Vec::from_iter(untold) {
            self.announce(&name, change);
        }
    }

    fn describe(&self, name: &Name) -> Plugin {
        let slot = self.registry.list(name);
        let mut info = PluginInfo::new(name.clone());
        info.generation = slot.generations.load(Ordering::Relaxed);
        if let Some(offer) = self.offers.get(name) {
            info.digest = offer.digest();
            info.source = offer.source.to_string();
        }
        (info.status, info.error) = match self.reconciler.plugin(name).map(|p| &p.standing) {
            None => (Status::Removed, None),
            Some(Standing::Building) => (Status::Building, None),
            Some(Standing::Ready) => (Status::Ready, None),
            Some(Standing::Skipped(reason)) => (Status::Skipped, Some(reason.clone())),
            Some(Standing::Failed(failure)) => {
                info.diagnostics = failure.diagnostics.clone();
                (Status::Failed, Some(failure.message.clone()))
            }
        };
        let serving = self.serving.get(name);
        if let Some(serving) = serving {
            info.serving = Some(serving.snapshot.digest());
            info.loaded_at = Some(serving.loaded_at);
            info.reload_ms = Some(serving.took.as_millis() as u64);
            info.commands = serving.generation.description.commands.clone();
            let patterns = serving.generation.description.subscriptions.iter().flatten();
            info.subscriptions = patterns.map(|pattern| pattern.text.clone()).collect();
            info.metadata = serving.generation.metadata.clone();
        }
        let offer = self.offers.get(name).filter(|_| info.status == Status::Failed);
        let old_place = || Some(&self.store.last_good().get(name)?.place);
        Plugin {
            place: self.offers.get(name).map(|offer| &offer.place).or_else(old_place).cloned(),
            stands_for: self.offers.get(name).and_then(Offer::stands_for),
            failed: offer.and_then(|offer| offer.found.clone().ok()),
            info: Arc::new(info),
            source: serving.map(|serving| serving.snapshot.clone()),
            slot,
        }
    }

    fn log(&mut self, info: &PluginInfo, change: Change) {
        let PluginInfo { name, generation, .. } = info;
        let error = info.error.as_deref().unwrap_or_default();
        let kept = match info.serving {
            Some(_) => format!(" (generation {generation} still serves)"),
            None => String::new(),
        };
        match change {
            Change::Add | Change::Update => {
                let verb = if change == Change::Add { "loaded" } else { "reloaded" };
                let took = show(Duration::from_millis(info.reload_ms.unwrap_or(0)));
                let digest = info.serving.map(|digest| digest.short()).unwrap_or_default();
                let cause = match self.serving.get(name).and_then(|now| now.changes.as_deref()) {
                    Some(files) => format!(": {} changed", one_line(files)),
                    None => String::new(),
                };
                tracing::info!(
                    "{name} {verb} in {took} (generation {generation}, {digest}){cause}"
                );
            }
            Change::Remove => tracing::info!("{name} removed"),
            Change::Failed => {
                let observer = self.jobs.observer.as_ref().zip(self.coloured_error.take());
                if observer.is_some_and(|(observer, text)| observer.diagnostics(name, &text)) {
                    tracing::error!("{name} failed to build{kept}");
                } else {
                    let indented = printable(error).replace('\n', "\n    ");
                    tracing::error!("{name} failed{kept}: {indented}");
                }
            }
            Change::Skipped => tracing::warn!("{name} skipped{kept}: {}", one_line(error)),
            Change::Building | Change::Status => tracing::debug!("{name} is {}", info.status),
        }
    }
}

/// Publishes the lifecycle events on the bus.
pub(super) async fn relay(jobs: Arc<Jobs>) {
    let mut events = Events::new(jobs.board.clone(), None);
    while let Some(event) = events.recv().await {
        let data = || serde_json::value::to_raw_value(&event).expect("an event is plain data");
        jobs.registry.distribute(&format!("{LIFECYCLE}{}", event.kind()), data, None);
    }
}

fn show(time: Duration) -> String {
    match time.as_millis() {
        millis @ ..2000 => format!("{millis} ms"),
        _ => format!("{:.1} s", time.as_secs_f32()),
    }
}
