//! Puts new rules or a new manifest into force, and checks that the required plugins serve.

use super::Supervisor;
use super::admission::Admission;
use super::inbox::{Inbox, SupervisorMessage};
use crate::control::policy::{Policy, Rules};
use crate::control::trust::manifest::Manifest;
use crate::model::error::{StartError, StartErrorKind};
use replug_watcher::Name;
use replug_watcher::text::one_line;
use std::sync::Arc;
use std::time::Duration;

/// One small file is simply read again, which notices every way of replacing it.
const MANIFEST_POLL: Duration = Duration::from_millis(500);

impl Supervisor {
    pub(super) fn set_rules(&mut self, rules: Rules) {
        let policy = Policy {
            rules,
            ..self.admission.policy.clone()
        };
        self.admission = Admission::new(policy, self.registry.limits().max_plugins);
        self.apply_rules();
    }

    pub(super) fn set_manifest(&mut self, manifest: Manifest) {
        let mut rules = self.admission.policy.rules.clone();
        // The rules may have been replaced since this was read.
        if let Some(path) = rules.manifest.as_ref().and_then(Manifest::file)
            && manifest.file() == Some(path)
        {
            tracing::info!("{} has changed", path.display());
            rules.manifest = Some(manifest);
            self.set_rules(rules);
        }
    }

    pub(super) fn apply_rules(&mut self) {
        let Rules {
            overrides,
            manifest,
            ..
        } = &self.admission.policy.rules;
        self.manifest_watch.abort_all();
        if let Some(manifest) = manifest {
            self.manifest_watch
                .spawn(watch_manifest(manifest.clone(), self.inbox.clone()));
        }
        let configured = overrides
            .iter()
            .map(|(name, own)| (name.clone(), own.settings.clone()));
        self.registry
            .environment
            .configured
            .store(Arc::new(configured.collect()));
        for (name, serving) in &self.serving {
            if let Err(error) = self
                .registry
                .slot(name)
                .settings
                .review(&serving.generation.metadata.settings)
            {
                tracing::error!("{name}: {}", one_line(&error.to_string()));
            }
        }
        let entries = manifest.as_ref().map_or(&[][..], Manifest::entries);
        let required = entries.iter().filter(|entry| entry.is_required);
        self.status.set_manifest(
            entries.iter().map(|entry| entry.name.clone()).collect(),
            required.map(|entry| entry.name.clone()).collect(),
        );
        let folders = manifest
            .as_ref()
            .map_or(vec![String::new()], Manifest::folders);
        self.sources.watch(
            folders,
            self.registry.limits().source(),
            &self.data_dir,
            &self.inbox,
        );
        self.reconcile();
    }

    /// A plugin of the first scan serves or has failed: the `nth`, of `total`.
    pub(super) fn tried(&self, name: &Name, nth: usize, total: usize) {
        let Some(plugin) = self.status.plugin(name) else {
            return;
        };
        if let Some(on_progress) = &self.callbacks.on_progress {
            super::catch_panic(|| on_progress(plugin.clone(), nth, total));
        }
        if plugin.info.serving.is_none() && self.admission.policy.trust().is_required(name) {
            let reason = plugin.info.error.as_deref().unwrap_or_default();
            let message = format!("the required plugin {name} cannot serve: {reason}");
            self.status
                .fail_start(StartError::new(StartErrorKind::RequiredPlugin, message));
        }
    }
}

/// Ends once it has sent a manifest that differs from `current`, or if that came from no file.
async fn watch_manifest(current: Manifest, inbox: Inbox) {
    let Some(path) = current.file() else { return };
    let mut logged_error = None;
    loop {
        tokio::time::sleep(MANIFEST_POLL).await;
        let file = path.to_owned();
        match tokio::task::spawn_blocking(move || Manifest::read(file)).await {
            Ok(Ok(manifest)) if manifest != current => {
                return inbox.send(SupervisorMessage::Manifest(manifest));
            }
            Ok(Ok(_)) => logged_error = None,
            Ok(Err(error)) => {
                let error = error.to_string();
                if logged_error.as_ref() != Some(&error) {
                    tracing::warn!("{}; the previous manifest stays in force", one_line(&error));
                }
                logged_error = Some(error);
            }
            // The runtime is stopping.
            Err(_) => return,
        }
    }
}
